"""The method of `fit`: seek a law, one-layer models and a two-layer one, and choose among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.laws.simplify import simplify_within
from unbraid.model.model import has_named_branches
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import Problem, Request
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.selection.criterion import Proposal, Tradeoff, noise_in_error
from unbraid.selection.ordering import in_order_of_effect
from unbraid.selection.shrinking import smaller_models
from unbraid.tabular.recipe import fit_table
from unbraid.verdict.notes.laws import BranchesDropped, BranchesMerged, ConsistentForms
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

REQUEST = Request(rank=None, degree=None, linear=False, resumable=True)
# The shares of `WORK_LIMIT` for the one-layer search, for shrinking its model, and for naming it.
_SMOOTH_SHARE, _SHRINKING_SHARE, _NAMING_SHARE = 0.6, 0.1, 0.05
# No data single out the named forms of more branches than this.
_MOST_NAMED_BRANCHES = 6


@dataclass(frozen=True)
class Selection:
    """The user's limits on the model, and the resources of the searches."""

    max_parameters: int | None
    layers: int | None
    context: Context

    def for_samples(self, samples: Samples, problem: Problem) -> Result:
        """Return the simplest model of any allowed kind that the samples support."""
        inner = self.context.nested(1.0)
        with inner.budget.limit_to(_SMOOTH_SHARE):
            smooth = fit_table(samples, problem, REQUEST, "auto", inner)
        return self.choose(smooth, [*self._named_model(smooth)])

    def choose(self, smooth: Result, rivals: list[Proposal]) -> Result:
        """Return the choice among a one-layer result, its smaller versions, and its rivals."""
        first = Proposal.of(smooth)._replace(conclude=lambda: in_order_of_effect(smooth))
        proposals = [first, *rivals]
        exact = [each for each in proposals if each.status is Status.EXACT]
        if not any(map(self._is_small_enough, exact)):
            proposals += self._smaller_models(smooth)
        tradeoff = Tradeoff.of(proposals, noise_in_error(smooth))
        chosen = tradeoff.choose(self.max_parameters)
        result = chosen.conclude()
        front = (Proposal.of(result) if each is chosen else each for each in tradeoff.front)
        return replace_fields(
            result,
            trials=tuple(each.to_trial() for each in front),
            provenance=replace(result.provenance, search=None, is_selected=True),
        )

    def _is_small_enough(self, proposal: Proposal) -> bool:
        return self.max_parameters is None or proposal.size <= self.max_parameters

    def _smaller_models(self, smooth: Result) -> list[Proposal]:
        """Return smaller one-layer models. After a stop, only the limit on size is worth a wait."""
        context = self.context
        if context.budget.stop is not None:
            if self._is_small_enough(Proposal.of(smooth)):
                return []
            context = context._replace(budget=Budget()).nested(0)
        else:
            context = context.nested(_SHRINKING_SHARE)
        with one_thread(), np.errstate(all="ignore"):
            return [*smaller_models(smooth, context)]

    def _named_model(self, smooth: Result) -> Iterator[Proposal]:
        """Yield the simplified model, if it is exact or the data single out its forms."""
        budget = self.context.budget
        if budget.stop is not None or not 0 < smooth.model.rank <= _MOST_NAMED_BRANCHES:
            return
        ordered = in_order_of_effect(smooth)
        named = simplify_within(ordered, budget.nested(_NAMING_SHARE))
        if named.model is ordered.model or any(g.has_knots for g in named.model.branches):
            return
        forms = [note.forms for note in named.typed_notes if isinstance(note, ConsistentForms)]
        is_unambiguous = has_named_branches(named.model) and all(len(f) == 1 for f in forms)
        if named.status is Status.EXACT or (is_unambiguous and _is_defined_on_box(named)):
            # The user has never seen the model that it came from.
            history = BranchesDropped | BranchesMerged
            notes = tuple(note for note in named.typed_notes if not isinstance(note, history))
            yield Proposal.of(replace_fields(named, typed_notes=notes), is_formula=True)


def _is_defined_on_box(result: Result) -> bool:
    """Return whether every branch has a value for all inputs within their fitted ranges."""
    model = result.model.unscaled
    assert model.bounds is not None
    ends = np.sort(model.bounds[:, :, None] * model.V, axis=0).sum(axis=1)
    with np.errstate(all="ignore"):
        return all(
            np.isfinite(g.evaluate(x)).all() for g, x in zip(model.branches, ends.T, strict=True)
        )

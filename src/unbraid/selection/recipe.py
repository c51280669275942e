"""The method of `fit`: seek a law, one-layer models and a two-layer one, and choose among them."""

from dataclasses import dataclass, replace

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import Problem, Request
from unbraid.problem.grouping import detect_groups, group_by_drift
from unbraid.problem.holdout import from_samples
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.selection import proposals
from unbraid.selection.criterion import Entrant, Tradeoff, noise_in_error
from unbraid.selection.ordering import in_order_of_effect
from unbraid.selection.shrinking import smaller_models
from unbraid.tabular.notes import NOTES_ON_ROWS
from unbraid.tabular.outliers import with_outliers
from unbraid.tabular.recipe import fit_table, rows_behind
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.formulas import NoLawFound
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

REQUEST = Request(rank=None, degree=None, linear=False, resumable=True)
# The shares of `WORK_LIMIT` for the one-layer search, and for shrinking its model.
_SMOOTH_SHARE, _SHRINKING_SHARE = 0.5, 0.1


@dataclass(frozen=True)
class Selection:
    """The user's limits on the model, and the resources of the searches."""

    max_parameters: int | None
    layers: int | None
    context: Context

    def for_samples(self, samples: Samples, problem: Problem) -> Result:
        """Return the simplest model of any allowed kind for the samples, which `problem` splits."""
        if self.layers == 1:
            smooth = self._smooth_result(samples, problem)
            named = proposals.propose_named_branches(smooth, self.context)
            return self.for_one_layer(smooth, [*named])
        rows = detect_groups(samples)
        split = problem if rows is samples else from_samples(rows, REQUEST)
        law = proposals.seek_law(split, self.layers, self.context)
        if law.result and self._is_settled_by(law.result, law.is_confirmed, rows):
            branches = proposals.propose_exact_branches(law.result, split, self.context)
            exact = [*branches, Entrant.of(with_notes(law.result, *law.notes), is_formula=True)]
            return self._choose(Tradeoff.of(exact, 0 * law.result.error))
        return self._among_all_kinds(samples, self._smooth_result(samples, problem), law)

    def _is_settled_by(self, law: Result, is_confirmed: bool, rows: Samples) -> bool:
        """Return whether a law is allowed and confirmed, and its residuals do not drift."""
        if not (is_confirmed and self._allows(Entrant.of(law))):
            return False
        residuals = rows.values - law.model.values_at(rows.points)
        return law.error.max() <= LOOSEST_EXACT or group_by_drift(rows, residuals) is rows

    def for_one_layer(self, smooth: Result, rivals: list[Entrant]) -> Result:
        """Return the choice among a one-layer result, its smaller versions, and its rivals."""
        return self._choose(self._tradeoff(smooth, rivals))

    def _smooth_result(self, samples: Samples, problem: Problem) -> Result:
        inner = self.context.nested(1.0)
        with inner.budget.limit_to(_SMOOTH_SHARE):
            return fit_table(samples, problem, REQUEST, "auto", inner)

    def _among_all_kinds(
        self, samples: Samples, smooth: Result, law: proposals.LawOutcome
    ) -> Result:
        """Return the choice among the smooth result, a formula, and two layers if none passes."""
        context, problem = self.context, from_samples(rows_behind(smooth, samples), REQUEST)
        if len(smooth.outliers) and context.budget.stop is None:
            # A few gross errors are enough to hide a law.
            law = proposals.seek_law(problem, self.layers, context)
        layered = [*proposals.propose_law(law.result, smooth)]
        named = [*proposals.propose_named_branches(smooth, context)]
        if not any(each.status is Status.EXACT for each in (*layered, *named)):
            layered += proposals.propose_two_layers(problem, smooth, context)
        layered = [
            Entrant.of(_with_findings_on_rows(each.conclude(), smooth), is_formula=each.is_formula)
            for each in layered
        ]
        tradeoff = self._tradeoff(smooth, [*named, *layered])
        notes: list[Note] = [note for note in law.notes if not isinstance(note, NoLawFound)]
        best = tradeoff.simplest
        if not (best.is_formula or best.status is Status.EXACT or context.budget.cut_short_by):
            refusals = [note for note in law.notes if isinstance(note, NoLawFound)]
            notes += refusals or [NoLawFound(samples.outputs)]
        return with_notes(self._choose(tradeoff), *notes)

    def _tradeoff(self, smooth: Result, rivals: list[Entrant]) -> Tradeoff:
        """Compare a one-layer result with its rivals, and with its smaller versions if need be."""
        found = [*rivals, Entrant.of(smooth)._replace(conclude=lambda: in_order_of_effect(smooth))]
        if not any(each.status is Status.EXACT and self._allows(each) for each in found):
            found += self._smaller_models(smooth)
        return Tradeoff.of(found, noise_in_error(smooth))

    def _choose(self, tradeoff: Tradeoff) -> Result:
        """Return the result of the chosen entrant, with the trade-off as its trials."""
        chosen = tradeoff.choose(self.max_parameters)
        result = chosen.conclude()
        front = (Entrant.of(result) if each is chosen else each for each in tradeoff.front)
        return replace_fields(
            result,
            trials=tuple(each.to_trial() for each in front),
            n_coefficients=None if result.provenance.from_samples else result.n_coefficients,
            provenance=replace(result.provenance, search=None, is_selected=True),
        )

    def _allows(self, entrant: Entrant) -> bool:
        return self.max_parameters is None or entrant.size <= self.max_parameters

    def _smaller_models(self, smooth: Result) -> list[Entrant]:
        """Return smaller one-layer models. After a stop, only the limit on size is worth a wait."""
        with one_thread(), np.errstate(all="ignore"):
            found = list[Entrant]()
            if self.context.budget.stop is None:
                found += smaller_models(smooth, self.context.nested(_SHRINKING_SHARE))
            is_any_allowed = any(map(self._allows, [Entrant.of(smooth), *found]))
            if self.context.budget.stop is not None and not is_any_allowed:
                found += smaller_models(smooth, self.context._replace(budget=Budget().nested(0)))
        return found


def _with_findings_on_rows(result: Result, smooth: Result) -> Result:
    """Return a layered result with the outliers, groups and faults that the smooth search found."""
    notes = (note for note in smooth.typed_notes if isinstance(note, NOTES_ON_ROWS))
    evidence = replace(result.provenance, warning=smooth.provenance.warning)
    result = replace_fields(with_notes(result, *notes), provenance=evidence)
    return with_outliers(result, smooth.outliers)

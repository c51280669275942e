"""The rivals of a smooth one-layer model, and the evidence that each must bring."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.discovery.laws import Laws, find_laws
from unbraid.functions.frozen import replace_fields
from unbraid.laws.simplify import simplify_within
from unbraid.layered.conclusion import layered_result
from unbraid.layered.search import search_two_layers
from unbraid.model.layered import LayeredModel
from unbraid.model.model import has_named_branches
from unbraid.numerics.threads import one_thread
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.search.context import Context
from unbraid.selection.criterion import Entrant, measured_error, noise_in_error
from unbraid.selection.ordering import in_order_of_effect
from unbraid.static.setup import Setup
from unbraid.static.solve import solve
from unbraid.tabular.levels import swings_between_levels
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.laws import BranchesDropped, BranchesMerged, ConsistentForms
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

# The search for a law may take this share of `max_time`.
_LAW_TIME_SHARE = 1 / 3
# The share of `WORK_LIMIT` for naming branches, and for decoupling a law that is a polynomial.
_MINOR_SHARE = 0.05
# No data single out the named forms of more branches than this.
_MOST_NAMED_BRANCHES = 6
# Rounding errors follow the values, so those of a few held-out rows can be this much larger.
_ROUNDING_RATIO = 10
# A noisy law needs no rival if it rests on this many rows, has at most this error, and leaves no
# residual of this many standard deviations.
_AMPLE_ROWS, _SLIGHT_NOISE, _OUTLYING = 200, 0.1, 4.5


class LawOutcome(NamedTuple):
    """The result for a formula, if one was found, and the notes of the search."""

    result: Result | None = None
    notes: tuple[Note, ...] = ()
    # Whether it matches the held-out rows too: to their rounding, or to slight and plain noise.
    is_confirmed: bool = False


def seek_law(problem: Problem, most_layers: int | None, context: Context) -> LawOutcome:
    """Search the fitted rows for a formula, and test it on the held-out rows."""
    rows, laws = problem.fitted, Laws(None)
    with one_thread(), context.budget.within_time(_LAW_TIME_SHARE):
        laws = find_laws(rows, context)
    if laws.expressions is None:
        return LawOutcome(notes=laws.notes)
    model = LayeredModel.from_expressions(
        laws.expressions, inputs=rows.inputs, outputs=rows.outputs, bounds=problem.bounds
    )
    is_too_deep = most_layers is not None and len(model.layers) > most_layers
    if is_too_deep or swings_between_levels(model.values_at, problem.points):
        return LawOutcome(notes=laws.notes)
    result = layered_result(model, problem, context, refit=True)
    if not np.isfinite(result.error).all():
        return LawOutcome(notes=laws.notes)
    fitted = validation.at_least_fitted_error(0 * result.error, model, problem)
    limit = np.maximum(_ROUNDING_RATIO * fitted, validation.exact_tolerance(problem))
    is_confirmed = laws.is_exact and bool(
        (validation.held_out_error(model, problem) <= limit).all()
    )
    return LawOutcome(result, laws.notes, is_confirmed or _leaves_slight_noise(result, problem))


def _leaves_slight_noise(law: Result, problem: Problem) -> bool:
    """Return whether a law's residuals are small and free of outliers, on ample plain rows.

    No smooth function predicts them, so the search for a smooth model could gain nothing.
    """
    scores, rows = law.predictor.scores, problem.fitted
    is_plain = rows.jacobians is None and not rows.grouping and len(rows) >= _AMPLE_ROWS
    is_slight = law.error.max() <= _SLIGHT_NOISE and np.max(law.predictor.factor) == 1
    return bool(is_plain and is_slight and scores is not None and scores.max() < _OUTLYING)


def propose_law(law: Result | None, smooth: Result) -> Iterator[Entrant]:
    """Yield the law, unless the smooth model predicts the same rows clearly better."""
    # The stated error of the smooth model may be too cautious a standard for a formula.
    limit = measured_error(smooth) * (1 + 2 * noise_in_error(smooth))
    if law is not None and (law.status is Status.EXACT or (law.error <= limit).all()):
        yield Entrant.of(law, is_formula=True)


def propose_exact_branches(law: Result, problem: Problem, context: Context) -> Iterator[Entrant]:
    """Yield the decoupling of an exact law that is a polynomial, if that may be smaller."""
    most = law.model.n_parameters // (len(law.model.inputs) + len(law.model.outputs) + 1)
    request, inner = Request(None, None, False, max_rank=most), context.nested(_MINOR_SHARE)
    if most and Setup.of(problem, request, inner.budget).tensors.exact_degree is not None:
        result = solve(problem, request, inner)
        if result.status is Status.EXACT:
            yield from propose_named_branches(result, context)
            yield Entrant.of(in_order_of_effect(result))


def propose_named_branches(smooth: Result, context: Context) -> Iterator[Entrant]:
    """Yield the simplified model, if it is exact or the data single out its forms."""
    if context.budget.stop is not None or not 0 < smooth.model.rank <= _MOST_NAMED_BRANCHES:
        return
    ordered = in_order_of_effect(smooth)
    named = simplify_within(ordered, context.budget.nested(_MINOR_SHARE), needs_every_name=True)
    if named.model is ordered.model or any(g.has_knots for g in named.model.branches):
        return
    forms = [note.forms for note in named.typed_notes if isinstance(note, ConsistentForms)]
    is_unambiguous = has_named_branches(named.model) and all(len(f) == 1 for f in forms)
    if named.status is Status.EXACT or (is_unambiguous and _is_defined_on_box(named)):
        # The user has never seen the model that it came from.
        history = BranchesDropped | BranchesMerged
        notes = tuple(note for note in named.typed_notes if not isinstance(note, history))
        yield Entrant.of(replace_fields(named, typed_notes=notes), is_formula=True)


def _is_defined_on_box(result: Result) -> bool:
    """Return whether every branch has a value for all inputs within their fitted ranges."""
    model = result.model.unscaled
    assert model.bounds is not None
    ends = np.sort(model.bounds[:, :, None] * model.V, axis=0).sum(axis=1)
    with np.errstate(all="ignore"):
        values = (g.evaluate(x) for g, x in zip(model.branches, ends.T, strict=True))
        return all(np.isfinite(each).all() for each in values)


def propose_two_layers(problem: Problem, smooth: Result, context: Context) -> Iterator[Entrant]:
    """Yield a smooth model of two layers, if it predicts the held-out rows better than one does.

    Where its lead may be luck, the error of one layer is stated for it, so that only a smaller
    size can make it the choice.
    """
    if (model := search_two_layers(problem, smooth, context)) is None:
        return
    result = layered_result(model, problem, context, refit=True)
    if np.prod(result.error / np.maximum(smooth.error, validation.EXACT)) < 1:
        upper = result.error * (1 + 1 / np.sqrt(2 * result.sampling_check.freedom))
        error = np.where(smooth.error < upper, np.maximum(smooth.error, result.error), result.error)
        yield Entrant.of(replace_fields(result, error=error))

"""The method for samples: each step guards the search against one way in which tables mislead."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples
from unbraid.functions.scales import transformed
from unbraid.problem.definition import Problem, Request
from unbraid.problem.grouping import grouped, with_drift
from unbraid.problem.holdout import from_samples
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.search.context import Context
from unbraid.static import recipe as static
from unbraid.static.noisy.recipe import rough_approximation
from unbraid.static.solve import Recipe, attempt, solve
from unbraid.tabular import scales
from unbraid.tabular.gradients import trusted, with_sound_jacobians
from unbraid.tabular.levels import between_levels, with_error_between
from unbraid.tabular.notes import notes_on_table
from unbraid.tabular.outliers import without_outliers
from unbraid.verdict.notes.tables import FewLevels
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

# The share of the budget for a fit that only tests suspect rows.
_SKETCH = 0.1


def from_table(
    samples: Samples,
    problem: Problem,
    request: Request,
    given: Mapping[str, str] | str | None,
    context: Context,
) -> Result:
    """The result for `samples`, of which `problem` is the split. `given` is the option `scales`."""
    if not given and (result := attempt(problem, request, context, static.at_once)):
        return _at_new_levels(result, request)
    rows = grouped(samples)
    result = _searched(rows, problem if rows is samples else None, request, given, context)
    may_drift = result.error.max() > LOOSEST_EXACT and context.budget.stop is None
    if may_drift and (stretches := _with_drift_of(result, rows)) is not rows:
        again = _searched(stretches, None, request, given, context)
        result = result if context.budget.stop else again
    return _at_new_levels(with_notes(result, *notes_on_table(result, given)), request)


def _with_drift_of(result: Result, samples: Samples) -> Samples:
    """Return the samples in stretches, if the residuals of this result drift along the rows."""
    inner = transformed(revised(samples, jacobians=None), result.model.scales)
    return with_drift(samples, inner.values - result.model.unscaled.values_at(inner.points))


def _at_new_levels(result: Result, request: Request) -> Result:
    """Return the result with the error between the levels of its inputs, if that is larger."""
    if result.status is Status.EXACT or (levels := between_levels(result)) is None:
        return result
    note = FewLevels(levels.inputs, levels.at_levels.max(), levels.between.max())
    result = with_notes(result, note)
    # `tol` limits what was measured, and this is only an estimate.
    if request.tol is not None:
        return result
    return with_error_between(result, levels)


def _searched(
    samples: Samples,
    problem: Problem | None,
    request: Request,
    given: Mapping[str, str] | str | None,
    context: Context,
) -> Result:
    """Return the result without any outliers. `problem` is the samples' split, if that is made."""

    def fitted(rows: Samples, thorough: bool) -> Result:
        asked = replace(request, thorough=thorough)
        if not given and rows is samples and problem is not None:
            return with_sound_jacobians(samples, problem, asked, context, static.searched)
        return _on_scales(rows, asked, given, context, static.recipe)

    def sketched(rows: Samples, like: Result) -> Result:
        logs = like.model.scales
        inner = transformed(trusted(rows, like), logs)
        method = partial(rough_approximation, like=like.model.unscaled)
        split = from_samples(inner, request)
        # Only its residuals matter, so it needs no points to check it.
        whole = replace(split, fitted=split.everything, bulk=None)
        rough = solve(whole, request, context.nested(_SKETCH), method, refit=False)
        return scales.in_users_units(rough, logs, rows)

    enough = partial(from_samples, request=request)
    return without_outliers(samples, fitted, sketched, context.budget, enough)


def _on_scales(
    samples: Samples,
    request: Request,
    given: Mapping[str, str] | str | None,
    context: Context,
    method: Recipe,
) -> Result:
    """The result in the user's units, of a search on the given scales or on the best ones."""
    logs, pilot = given or {}, None
    if isinstance(logs, str):
        logs, pilot = scales.chosen(samples, request, context)
    inner = transformed(samples, logs)
    found = []
    if pilot is None or context.budget.stop is None:
        problem = from_samples(inner, request)
        found.append(with_sound_jacobians(inner, problem, request, context, method))
    if pilot is not None and context.budget.stop is not None:
        found.append(pilot.result(context))
    return scales.in_users_units(min(found, key=lambda r: r.error.max()), logs, samples)

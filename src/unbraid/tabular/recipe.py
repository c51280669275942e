"""The method for samples: each step guards the search against one way in which tables mislead."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from unbraid.functions.samples import Samples
from unbraid.functions.scales import transformed
from unbraid.problem.definition import Problem, Request
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.static import recipe as static
from unbraid.static.noisy.recipe import rough_approximation
from unbraid.static.solve import Recipe, attempt, solve
from unbraid.tabular import notes, scales
from unbraid.tabular.gradients import trusted, with_sound_jacobians
from unbraid.tabular.outliers import without_outliers
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result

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
        return result

    def fitted(rows: Samples, thorough: bool) -> Result:
        asked = replace(request, thorough=thorough)
        if not given and rows is samples:
            return with_sound_jacobians(samples, problem, asked, context, static.searched)
        return _on_scales(rows, asked, given, context, static.recipe)

    def sketched(rows: Samples, like: Result) -> Result:
        logs = like.model.scales
        inner = transformed(trusted(rows, like), logs)
        method = partial(rough_approximation, like=like.model._inner)
        split = from_samples(inner, request)
        # Only its residuals matter, so it needs no points to check it.
        whole = replace(split, fitted=split.everything, bulk=None)
        rough = solve(whole, request, context.nested(_SKETCH), method, refit=False)
        return scales.in_users_units(rough, logs, rows)

    enough = partial(from_samples, request=request)
    result = without_outliers(samples, fitted, sketched, context.budget, enough)
    return with_notes(result, *notes.on_the_table(result, advise=given is None))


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

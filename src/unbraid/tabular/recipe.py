"""The method for samples: each step guards the search against one way in which tables mislead."""

from collections.abc import Mapping
from functools import partial

from unbraid.functions.samples import Samples
from unbraid.functions.scales import transformed
from unbraid.problem.definition import Problem, Request
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.static import recipe as static
from unbraid.static.solve import Recipe, attempt
from unbraid.tabular import notes, scales
from unbraid.tabular.gradients import with_sound_jacobians
from unbraid.tabular.outliers import without_outliers
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result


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

    def fitted(rows: Samples) -> Result:
        if not given and rows is samples:
            return with_sound_jacobians(samples, problem, request, context, static.searched)
        return _on_scales(rows, request, given, context, static.recipe)

    result = without_outliers(
        samples, fitted, context.budget, partial(from_samples, request=request)
    )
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

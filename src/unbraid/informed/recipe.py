"""The method under what a user knows: which combinations work, and which fit serves each."""

from collections.abc import Callable, Mapping

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.informed.family_fit import FamilyOptions, fit_family
from unbraid.informed.monotone_fit import made_monotone
from unbraid.informed.phases import survey_without_periods
from unbraid.informed.wrapping import informed_result, on_circle
from unbraid.model.knowledge import Knowledge
from unbraid.numerics.linalg import rms
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import Problem, Request
from unbraid.problem.holdout import from_samples, samples_of
from unbraid.search.context import Context
from unbraid.tabular.recipe import rows_behind
from unbraid.verdict.assess import missed_tolerance
from unbraid.verdict.notes.knowledge import DataNotPeriodic
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

# Gives the least-squares result, without any constraint, for some samples and their split.
FreeSearch = Callable[[Samples, Problem], Result]
# The data disagree with a period if it raises the error by this factor, and to more than this.
_FAR_WORSE, _NOTABLE_ERROR = 2.0, 0.01


def knowledge_of(monotone: object, periodic: object, family: object, request: Request) -> Knowledge:
    """Return the knowledge in a call's options, or refuse what cannot go with its request."""
    if isinstance(family, str) and family == "multinomial":
        raise InputError("for more than two classes, use unbraid.sklearn.DecoupledClassifier")
    return require_compatible(Knowledge.of(monotone, periodic, family), request)


def require_compatible(known: Knowledge, request: Request) -> Knowledge:
    """Return the knowledge, or raise an error that names the option with which it cannot work."""
    if known.monotone and (request.degree or request.basis not in ("auto", "spline")):
        option = "degree" if request.degree else f'basis="{request.basis}"'
        raise InputError(
            f"monotone cannot be used with {option}: it needs splines, whose slopes stay bounded "
            "beyond the samples"
        )
    if known.family != "gaussian" and request.tol is not None:
        raise InputError(
            f'family="{known.family}" cannot be used with tol, since no model removes the scatter '
            "of labels or counts; limit the size with max_rank"
        )
    if known.family != "gaussian" and request.basis not in ("auto", "spline", "polynomial"):
        raise InputError(f'family="{known.family}" cannot be used with basis="{request.basis}"')
    return known


def fit_informed(
    source: Polynomial | Samples,
    problem: Problem,
    known: Knowledge,
    options: FamilyOptions,
    search: FreeSearch,
    context: Context,
) -> Result:
    """Return the result under this knowledge. A polynomial stands for its problem's samples."""
    source = samples_of(source, problem)
    require_usable(source, known, options.scales)
    if known.family != "gaussian":
        return fit_family(source, known, options, context)
    phases, plain_error = survey_without_periods(source, known, options.request, context)
    samples = on_circle(source, known, phases)
    problem = from_samples(samples, options.request)
    result = search(samples, problem)
    if (error := float(rms(result.error))) > max(_FAR_WORSE * plain_error, _NOTABLE_ERROR):
        result = with_notes(result, DataNotPeriodic(tuple(known.periodic), plain_error, error))
    if known.monotone:
        result = _monotone_result(result, samples, known, options, context)
    return informed_result(result, source, known, phases)


def require_usable(samples: Samples, known: Knowledge, scales: object) -> None:
    """Raise an error if the knowledge names no numeric input, or does not suit these samples."""
    known.require_inputs(samples.inputs, samples.categories)
    logs = scales if isinstance(scales, Mapping) else {}
    for name in (name for name in logs if name in known.periodic):
        raise InputError(f"{name} cannot be both periodic and on a log scale")
    if known.family == "gaussian":
        return
    option = f'family="{known.family}"'
    for name in (name for name in logs if name in samples.outputs):
        raise InputError(f"{option} gives {name} its own scale, so leave it out of scales")
    if samples.sigma is not None:
        raise InputError(f"{option} cannot be used with sigma, since the family sets the variance")
    if samples.jacobians is not None:
        raise InputError(f"{option} cannot be used with Jacobians; labels and counts have none")


def _monotone_result(
    free: Result, samples: Samples, known: Knowledge, options: FamilyOptions, context: Context
) -> Result:
    """Return the monotone result. If that has too many parameters, smaller trials are refitted."""
    rows, limit = rows_behind(free, samples), options.max_parameters
    smaller = [t for t in free.trials[::-1] if limit and t.n_parameters < free.model.n_parameters]
    for start in [free, *(replace_fields(free, model=t.model, error=t.error) for t in smaller)]:
        with one_thread(), np.errstate(all="ignore"):
            result = made_monotone(start, rows, known, options.request.most, context.budget)
        if limit is None or result.model.n_parameters <= limit:
            break
    else:
        raise InputError(
            f"max_parameters is {limit}, but the smallest monotone model that was found has "
            f"{result.model.n_parameters} parameters; allow at least that many"
        )
    if result.model is free.model or not (
        missed := missed_tolerance(result.error, options.request.tol)
    ):
        return result
    return replace_fields(result, status=Status.MISSED, typed_notes=(missed, *result.typed_notes))

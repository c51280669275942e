"""The public `sample`, which evaluates any callable and returns `Samples`."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError, RepeatabilityWarning, warn_at_caller
from unbraid.functions import checks, labels
from unbraid.functions.blackbox import autodiff, design, modules, repeatability
from unbraid.functions.blackbox.calls import Caller, Failure
from unbraid.functions.blackbox.recognition import FRAMEWORKS
from unbraid.functions.blackbox.survey import Survey
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import Array
from unbraid.numerics.workers import Workers

# 1,024 Sobol points, and 128 toward the corners.
_DEFAULT_COUNT = 1152

Function = Callable[..., Any]
Bounds = tuple[ArrayLike, ArrayLike]


class SamplingError(InputError):
    """The function failed at `point`. `samples` holds the results until then, or is None."""

    point: Array
    samples: Samples | None


def sample(
    function: Function,
    bounds: Bounds | None = None,
    *,
    jacobian: Function | Literal["differences", "torch", "jax", False] | None = None,
    points: ArrayLike | None = None,
    count: int | None = None,
    vectorised: bool | None = None,
    inputs: Iterable[str] | None = None,
    outputs: Iterable[str] | None = None,
    resume: Samples | None = None,
    skip_failures: bool = False,
    seed: int = 0,
    n_jobs: int | None = 1,
) -> Samples:
    """Evaluate `function` and its Jacobian, never outside the bounds.

    Args:
        function: Takes one point (m,) or several (N, m). It may be a PyTorch module.
        bounds: `(low, high)`. With `points`, None stands for the box that holds them.
        jacobian: A function like `function` that gives (n, m) for each point, the name of a way to
            differentiate, or False for values alone. None takes `function.jacobian` if there is
            one, then PyTorch or JAX for their own functions, and then finite differences, which
            cost 2 m more evaluations for each point.
        points: (N, m), instead of Sobol points.
        count: The number of Sobol points, by default 1,152.
        vectorised: Whether the functions take several points. None finds out by trying.
        inputs: The names of the inputs. They also give m, if the bounds are numbers.
        outputs: The names of the outputs.
        resume: Samples from an earlier call, which are not evaluated again.
        skip_failures: Leave out a point or a derivative that fails, and go on.
        seed: Seeds the points.
        n_jobs: Workers that evaluate the function, as in joblib. Each gets a copy of it.

    Warns:
        RepeatabilityWarning: The function gave another answer when it was asked again.

    Raises:
        SamplingError: A call failed. The error holds the point, and the samples until then. After
            Ctrl-C, the `KeyboardInterrupt` has the same attribute `samples`.

    >>> unbraid.sample(lambda u: np.sin(u[0] * u[1]), ([0, 0], [1, 2]), count=20)
    <Samples: 20 points, 2 inputs, 1 output, with Jacobians>
    """
    return sample_within(
        *(None, function, bounds, jacobian, points, count, vectorised),
        *(inputs, outputs, resume, skip_failures, seed, n_jobs),
    )


def sample_within(
    most_slopes: int | None,
    function: Function,
    bounds: Bounds | None = None,
    jacobian: Any = None,
    points: ArrayLike | None = None,
    count: int | None = None,
    vectorised: bool | None = None,
    inputs: Iterable[str] | None = None,
    outputs: Iterable[str] | None = None,
    resume: Samples | None = None,
    skip_failures: bool = False,
    seed: int = 0,
    n_jobs: int | None = 1,
) -> Samples:
    """Do as `sample` does, but raise `TooManySlopes` if the Jacobians would have more entries."""
    if not callable(function):
        raise InputError(f"function must be callable, not {type(function).__name__}")
    if not (
        jacobian is None or jacobian is False or callable(jacobian) or _is_method_name(jacobian)
    ):
        raise InputError(
            'jacobian must be a function, "differences", "torch", "jax" or False, '
            f"not {jacobian!r:.40}"
        )
    if not (resume is None or isinstance(resume, Samples)):
        raise InputError(f"resume must be Samples, not {type(resume).__name__}")
    vectorised = None if vectorised is None else checks.validate_flag(vectorised, "vectorised")
    names = (
        _variable_names(function, "inputs", inputs),
        _variable_names(function, "outputs", outputs),
    )
    if points is not None and names[0] is None:
        names = labels.own_names(points), names[1]
    elif points is not None and names[0] is not None:
        # Names that are given here may as well be new ones for the frame's columns.
        points = (
            checks.match_inputs(points, names[0], names[1] or ())
            if inputs is None
            else labels.select_columns(points, names[0], "points", warn=False)
        )
    U, box, probes = _choose_points(
        function, bounds, points, count, names[0], checks.seeded_generator(seed)
    )
    skip, workers = (
        checks.validate_flag(skip_failures, "skip_failures"),
        Workers(checks.job_count(n_jobs)),
    )
    survey = Survey(U, box, probes, names, skip, workers, most_slopes)
    if resume is not None:
        survey.resume(resume, with_jacobians=jacobian is not False)
    try:
        notes = _fill_survey(survey, function, jacobian, vectorised)
    except Failure as failure:
        raise _sampling_error(failure, survey) from failure.__cause__
    except BaseException as stop:
        stop.samples = survey.samples()  # type: ignore[attr-defined]
        raise
    samples = survey.samples()
    assert samples is not None
    return replace_fields(samples, notes=tuple(notes))


def _is_method_name(jacobian: object) -> bool:
    return isinstance(jacobian, str) and jacobian in ("differences", *FRAMEWORKS)


def _fill_survey(
    survey: Survey, function: Function, jacobian: Any, vectorised: bool | None
) -> list[str]:
    """Evaluate the function at the survey's points, and return notes on how that was done."""
    if jacobian is None and callable(method := getattr(function, "jacobian", None)):
        jacobian = method
    survey.has_derived_jacobians = not callable(jacobian)
    with modules.Guard(function, jacobian) as guard:
        with guard.watch_calls():
            plan = autodiff.plan_calls(function, jacobian, vectorised, survey, guard)
        # Undo the trial calls, so that sampling starts from the user's state and any drift shows.
        guard.restore()
        values = Caller(plan.values, "the function", vectorised, plan.precision)
        try:
            if (slopes := plan.jacobians) is None:
                survey.run(values, differences=jacobian is not False)
            elif callable(jacobian):
                survey.run(values, lambda: Caller(slopes, "jacobian", vectorised))
            else:
                name = 'automatic differentiation (jacobian="differences" avoids it)'
                survey.run(values, lambda: Caller(slopes, name, values.vectorised))
            if survey.first_failure is not None and survey.samples() is None:
                raise survey.first_failure
        except Failure as failure:
            explained = repeatability.explain_failure(failure, plan.values, survey.U, plan.networks)
            raise explained from failure.__cause__
        problems = repeatability.find_problems(
            values, survey, plan.networks, cheap=plan.in_framework
        )
    for problem in problems:
        warn_at_caller(problem, RepeatabilityWarning)
    return [*plan.notes, *problems]


def _variable_names(
    function: object, kind: str, given: Iterable[str] | None
) -> tuple[str, ...] | None:
    """Return the given names, or else those of a polynomial or a model, or else None."""
    names = getattr(function, kind, None)
    if given is None and isinstance(names, tuple) and all(isinstance(name, str) for name in names):
        return names
    return None if given is None else checks.name_list(given, kind)


def _choose_points(
    function: Function,
    bounds: Bounds | None,
    points: ArrayLike | None,
    count: int | None,
    names: tuple[str, ...] | None,
    rng: np.random.Generator,
) -> tuple[Array, tuple[Array, Array], int]:
    """Return the points (N, m), their bounds, and how many of the last are corner probes."""
    if points is None:
        if bounds is None:
            raise InputError("a function needs bounds=(low, high), or points, to be sampled")
        m = _count_inputs(function, bounds, names)
        low, high = checks.validate_bounds(bounds, checks.variable_names(names, None, m, 1)[0])
        count = _DEFAULT_COUNT if count is None else checks.whole_number(count, "count", 1)
        U, probes = design.sobol_points(low, high, count, rng)
        return U, (low, high), probes
    if count is not None:
        raise InputError("give either points or count, not both")
    U = checks.real_array(points, "points")
    U = checks.array_of_shape(U[:, None] if U.ndim == 1 else U, "points", points=None, inputs=None)
    if U.size == 0:
        raise InputError("too few points: points is empty")
    inputs = checks.variable_names(names, None, U.shape[1], 1)[0]
    box = (
        (U.min(axis=0), U.max(axis=0)) if bounds is None else checks.validate_bounds(bounds, inputs)
    )
    checks.require_within(U, *box)
    return U, box, 0


def _count_inputs(function: Function, bounds: Any, names: tuple[str, ...] | None) -> int:
    """Infer the number of inputs from the names, the bounds or the function itself."""
    if names is not None:
        return len(names)
    if not isinstance(bounds, Iterable):
        return 1
    if sizes := [end.size for given in bounds if (end := checks.real_array(given, "bounds")).ndim]:
        return max(*sizes, 1)
    if isinstance(function, np.ufunc):
        return 1
    if modules.is_module(function) and (width := modules.input_width(function)):
        return width
    raise InputError(
        "the bounds do not show how many inputs the function has; give arrays, such as "
        "([-1, -1], [1, 1]), or name the inputs"
    )


def _sampling_error(failure: Failure, survey: Survey) -> SamplingError:
    """Return the `SamplingError` for a failure, with the samples taken until then."""
    samples = survey.samples()
    message = f"at the point {failure.point.tolist()}, {failure}"
    if samples is not None:
        message += (
            f". This error's `samples` holds the {format_count(len(samples), 'point')} done so "
            "far: pass them as resume=, with skip_failures=True to go on past failures"
        )
    error = SamplingError(message)
    error.point, error.samples = np.array(failure.point), samples
    return error

"""The main call, `decouple`, which takes a function and returns a checked model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from unbraid.classical import method as paper
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.levels import samples_to_fit
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.informed.family_fit import FamilyOptions
from unbraid.informed.recipe import fit_informed, knowledge_of
from unbraid.numerics.workers import Workers
from unbraid.problem import arguments
from unbraid.problem.definition import Problem, Request
from unbraid.problem.holdout import from_samples, samples_of
from unbraid.progress import Bar, Listener, progress_listener
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.static.recipe import recipe
from unbraid.static.solve import Recipe, solve
from unbraid.static.units import check_on_unit_box
from unbraid.tabular.recipe import fit_table
from unbraid.tabular.scales import validate_scales_option
from unbraid.verdict.outcome import warn_and_mark_stop, with_categories, with_notes
from unbraid.verdict.result import Result
from unbraid.wide.given_start import own_start, start_for


def decouple(
    source: Polynomial | Samples | Callable[..., Any] | object,
    rank: int | None = None,
    *,
    degree: int | None = None,
    basis: str = "auto",
    linear: bool = False,
    scales: Literal["auto"] | Mapping[str, str] | None = None,
    monotone: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
    family: Literal["gaussian", "binomial", "poisson"] | None = None,
    start: object = None,
    tol: float | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    points: ArrayLike | None = None,
    method: Literal["auto", "cpd"] = "auto",
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
    n_jobs: int | None = 1,
) -> Result:
    """Rewrite `source` as offset + linear u + W g(V^T u), and check the answer.

    Args:
        source: A `Polynomial`, `Samples`, or any function, which is then passed to `sample`.
            An object of SymPy, scikit-learn, PySINDy or numpoly is converted, as by `read`.
        rank: The most branches to use; fewer come back if fewer are exact. None finds the rank.
        degree: The highest degree of a branch, which is then a polynomial. None takes a
            polynomial's own degree, and finds one for samples.
        basis: The kind of branch: "polynomial", "spline" or "auto". The last gives polynomials for
            a polynomial, and for anything else whichever kind the samples favour.
        linear: Fit a free linear term beside the branches.
        scales: For samples or a function. "auto" chooses a logarithm, or none, for each input and
            output, and a mapping such as `{"speed": "log"}` sets them. With any logarithm the
            model is a `ScaledModel`, which takes and returns the same units as the source.
        monotone: Inputs in which every output must only rise or only fall, at every point, as in
            `{"age": "increasing", "wear": "decreasing"}`.
        periodic: Inputs with an exact period, as in `{"angle": 360}`.
        family: "binomial" for labels of 0 and 1, or "poisson" for counts. The model is fitted by
            that likelihood, and gives probabilities or rates. With any of these three options it is
            an `InformedModel`.
        start: A model, a result, or a PyTorch block of `Linear`, an activation and `Linear`, to
            refit to the source. It gives the rank and the scales, unless `rank` is given too.
        tol: Use the fewest branches with which no output's error is above this.
        max_rank: The most branches that the search may try.
        max_time: Seconds after which the best model so far comes back, as it does on Ctrl-C.
        bounds: `(low, high)`, the box on which a polynomial or a function is fitted and checked.
            None reads a box about 0 from a polynomial's coefficients. Samples must lie within it.
        points: (N, m), where a polynomial or a function is fitted and checked instead.
        method: "auto" is the default solver, and "cpd" the paper's method.
        seed: Seeds the starts. The same seed gives the same result.
        progress: True for a bar on standard error, a bar like tqdm's, or a function that is called
            with a `Progress` as the solver works.
        n_jobs: Workers for restarts, folds, choices of scale and a function's evaluations, as in
            joblib: -1 is all, and None follows `joblib.parallel_config`. The result is the same
            for any number.

    Warns:
        ToleranceWarning: No model met `tol`.
        JacobianWarning: The Jacobians of the samples disagree with their values.

    Raises:
        InputError: An argument cannot be used, or "cpd" cannot work on this function.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = 2*x^3 + 6*x*y^2"))
    >>> print(result.model)
    x1 = x + y
    x2 = x - y
    ...
    f = g1(x1) + g2(x2)
    """
    request = arguments.build_request(rank, degree, basis, linear, tol, max_rank)
    arguments.require_choice(method, "method", ("auto", "cpd"))
    known = knowledge_of(monotone, periodic, family, request)
    if method == "cpd" and not known.is_empty:
        raise InputError('method="cpd" cannot be used with monotone, periodic or family')
    if start is not None and (method == "cpd" or not known.is_empty or scales is not None):
        raise InputError(
            'start cannot be used with scales, monotone, periodic, family or method="cpd"'
        )

    def solver(function: Polynomial | Samples, problem: Problem, context: Context) -> Result:
        logs = validate_scales_option(scales, function, method)
        if start is not None:
            return _refit(start, function, problem, request, context)
        if not known.is_empty:
            options = FamilyOptions(request, logs)

            def search(samples: Samples, split: Problem) -> Result:
                return fit_table(samples, split, request, logs, context)

            return fit_informed(function, problem, known, options, search, context)
        on_own_box = isinstance(function, Polynomial) and bounds is None and points is None
        if method == "cpd":
            paper.require_unweighted(function)
            result = solve_plainly(problem, request, context, on_own_box, paper.recipe)
            return paper.with_advice(result, problem)
        if isinstance(function, Samples):
            own = None if logs else own_start(source, problem, request)
            return fit_table(function, problem, replace(request, start=own), logs, context)
        return solve_plainly(problem, request, context, on_own_box)

    return solve_source(source, request, solver, max_time, bounds, points, seed, progress, n_jobs)


def _refit(
    start: object,
    function: Polynomial | Samples,
    problem: Problem,
    request: Request,
    context: Context,
) -> Result:
    """Return the result of refitting the model `start`, at its own rank unless one is asked for."""
    samples = samples_of(function, problem)
    model, logs = start_for(start, samples, request.most)
    rank = (request.most and request.rank) or (model.rank if request.tol is None else 0)
    request = replace(request, rank=rank or None, start=model)
    return fit_table(samples, from_samples(samples, request), request, logs or None, context)


def solve_plainly(
    problem: Problem, request: Request, context: Context, on_own_box: bool, stages: Recipe = recipe
) -> Result:
    """Return the result of one search, checked further if the box is a polynomial's own."""
    result = solve(problem, request, context, stages, refit=stages is recipe)
    if on_own_box:
        with context.budget.stoppable():
            result = check_on_unit_box(result, problem, request, context, stages)
    return result


def solve_source(
    source: object,
    request: Request,
    solver: Callable[[Polynomial | Samples, Problem, Context], Result],
    max_time: float | None,
    bounds: tuple[ArrayLike, ArrayLike] | None,
    points: ArrayLike | None,
    seed: int,
    progress: Listener | Bar | bool | None,
    n_jobs: int | None,
) -> Result:
    """Pose the problem of a public call, run `solver` on it, and issue the result's warnings."""
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    rng, workers = checks.seeded_generator(seed), Workers(checks.job_count(n_jobs))
    if isinstance(source, Samples):
        source, bounds = samples_to_fit(source, bounds), None

    with progress_listener(progress) as listener:
        context = Context(budget := Budget(listener, seconds), rng, workers)
        function, problem = arguments.pose_problem(source, bounds, points, request, n_jobs)
        result = solver(function, problem, context)

    if callable(source) and isinstance(function, Samples):
        result = with_notes(result, *function.notes)
    if isinstance(function, Samples):
        result = with_categories(result, function.categories)
    return warn_and_mark_stop(result, budget.cut_short_by, stacklevel=4)

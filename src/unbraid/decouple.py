"""The job: from a function to a checked model."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

from numpy.typing import ArrayLike

from unbraid.classical import method as paper
from unbraid.errors import JacobianWarning, ToleranceWarning
from unbraid.functions import checks
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.rational import rounded
from unbraid.numerics.threads import threads_for
from unbraid.numerics.workers import Workers
from unbraid.problem import arguments, validation
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import from_samples
from unbraid.progress import Bar, Listener, listening
from unbraid.search.budget import Budget
from unbraid.static.conclusion import as_stopped, judge
from unbraid.static.exact.rational import rational_answer
from unbraid.static.gradients import sound_with_the_jacobians
from unbraid.static.noisy.refit import refitted
from unbraid.static.recipe import Search
from unbraid.static.restore import with_range
from unbraid.static.setup import Workspace
from unbraid.static.units import sound_in_the_users_units
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status


def decouple(
    source: Polynomial | Samples | Callable[..., Any] | object,
    rank: int | None = None,
    *,
    degree: int | None = None,
    basis: Literal["auto", "polynomial", "spline"] = "auto",
    linear: bool = False,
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
        basis: The kind of branch. "auto" gives polynomials for a polynomial, and for anything else
            whichever kind the samples favour.
        linear: Fit a free linear term beside the branches.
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
        n_jobs: Workers for restarts and for a function's evaluations, as in joblib: -1 is all, and
            None follows `joblib.parallel_config`. The result is the same for any number.

    Warns:
        ToleranceWarning: No model met `tol`.
        JacobianWarning: The Jacobians of the samples disagree with their values.

    Raises:
        InputError: An argument cannot be used, or "cpd" cannot work on this function.
    """
    request = arguments.request(rank, degree, basis, linear, tol, max_rank)
    arguments.require_choice(method, "method", ("auto", "cpd"))
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    rng, workers = checks.generator(seed), Workers(checks.job_count(n_jobs))

    with listening(progress) as listener:
        budget = Budget(listener, seconds)
        function, problem = arguments.posed(source, bounds, points, request, n_jobs)
        if method == "cpd":
            paper.require_unweighted(function)

        def solve(problem: Problem) -> Result:
            with threads_for(problem.fitted.values.size * (1 + len(problem.fitted.inputs))):
                space = Workspace(
                    problem,
                    request,
                    tolerance=validation.fit_tolerance(problem),
                    measure=validation.worst_error,
                    rng=rng,
                    budget=budget,
                    workers=workers,
                )
                return _solve(function, space, method)

        def solve_anew(samples: Samples, share: float) -> Result:
            budget.renew(share)
            other = solve(from_samples(samples, request))
            budget.pass_on_a_stop()
            return other

        result = solve(problem)
        with budget.stoppable():
            budget.pass_on_a_stop()
            if isinstance(function, Polynomial):
                unbounded = bounds is None and points is None
                if unbounded and result.status is Status.EXACT and not result.proved:
                    result = sound_in_the_users_units(result, function, problem, request, solve)
            elif result._evidence.unchecked_jacobians and method == "auto":
                result = sound_with_the_jacobians(result, function, problem, request, solve_anew)
    if callable(source) and isinstance(function, Samples):
        result = revised(result, notes=(*result.notes, *function.notes))
    if result._evidence.warning:
        warnings.warn(result._evidence.warning, JacobianWarning, stacklevel=2)
    if budget.stop is not None:
        return as_stopped(result, budget.stop)
    if result.status is Status.MISSED:
        warnings.warn(result.notes[0], ToleranceWarning, stacklevel=2)
    return result


def _solve(source: Polynomial | Samples, space: Workspace, method: str) -> Result:
    with space.budget.stoppable():
        if method == "cpd":
            paper.run(space)
        else:
            Search(space).run()
        return _concluded(source, space, method)
    # A stop, at any point above, leaves the best fit so far in the workspace.
    return _concluded(source, space, method)


def _concluded(source: Polynomial | Samples, space: Workspace, method: str) -> Result:
    answer, problem = space.best_so_far(), space.problem
    model, advice = space.model(answer), [paper.REMARK] if method == "cpd" else []
    may_go_on = space.budget.stop is None and not answer.degenerate
    limit = validation.exact_tolerance(problem)
    if isinstance(source, Polynomial) and answer.error <= space.tolerance and may_go_on:
        rational = rational_answer(source, answer, model, space)
        # Far from 0, plain powers can lose the digits that a centred branch keeps.
        if rational is not None:
            proved = with_range(rounded(rational, source), problem)
            if (error := validation.held_out_error(proved, problem)).max() <= limit:
                return judge(answer, proved, error, space, advice, rational=rational)
    error = validation.held_out_error(model, problem)
    more_to_use = not problem.whole_box or problem.covariance is not None
    if may_go_on and more_to_use and method == "auto" and error.max() > limit:
        with space.budget.extended():
            return judge(answer, model, error, space, advice, final=refitted(answer, space))
    return judge(answer, model, error, space, advice)

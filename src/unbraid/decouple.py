"""The job: from a function to a checked model."""

import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from unbraid.classical import method as paper
from unbraid.errors import InputError, ToleranceWarning
from unbraid.fit import problem as problems
from unbraid.fit.effort import Effort
from unbraid.fit.problem import MAX_DEGREE, Problem, Request
from unbraid.fit.readable import rational_answer
from unbraid.fit.restore import with_range
from unbraid.fit.search import Search
from unbraid.fit.workspace import Workspace
from unbraid.functions import checks
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.rational import rounded
from unbraid.numerics.threads import threads_for
from unbraid.progress import Bar, Listener, listening
from unbraid.verdict import check
from unbraid.verdict.judge import as_stopped, judge
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status
from unbraid.verdict.units import sound_in_the_users_units


def decouple(
    source: Polynomial | Samples,
    rank: int | None = None,
    *,
    degree: int | None = None,
    basis: Literal["auto", "polynomial"] = "auto",
    linear: bool = False,
    tol: float | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    method: Literal["auto", "cpd"] = "auto",
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> Result:
    """Rewrite `source` as offset + linear u + W g(V^T u), and check the answer.

    Args:
        source: The function, as a `Polynomial` or as `Samples`.
        rank: The most branches to use; fewer come back if fewer are exact. None finds the rank.
        degree: The highest degree of a branch. None takes a polynomial's own degree, and searches
            upward for samples.
        basis: The kind of branch. Both choices give polynomials.
        linear: Fit a free linear term beside the branches.
        tol: Use the fewest branches with which no output's error is above this.
        max_rank: The most branches that the search may try.
        max_time: Seconds after which the best model so far comes back, as it does on Ctrl-C.
        bounds: `(low, high)`, the box on which a polynomial is fitted and checked. None reads a box
            about 0 from its coefficients. Samples must lie within it.
        method: "auto" is the default solver, and "cpd" the paper's method.
        seed: Seeds the starts. The same seed gives the same result.
        progress: True for a bar on standard error, a bar like tqdm's, or a function that is called
            with a `Progress` as the solver works.

    Warns:
        ToleranceWarning: No model met `tol`.

    Raises:
        InputError: An argument cannot be used, or "cpd" cannot work on this function.
    """
    request = _request(rank, degree, linear, tol, max_rank)
    _require_choice(basis, "basis", ("auto", "polynomial"))
    _require_choice(method, "method", ("auto", "cpd"))
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    rng = checks.generator(seed)

    with listening(progress) as listener:
        effort = Effort(listener, seconds)

        def solve(problem: Problem) -> Result:
            with threads_for(problem.fitted.values.size * (1 + len(problem.fitted.inputs))):
                return _solve(source, problem, request, method, rng, effort)

        problem = _problem(source, bounds, request)
        result = solve(problem)
        unbounded = bounds is None and result.status is Status.EXACT and not result.proved
        if isinstance(source, Polynomial) and unbounded and effort.stop is None:
            with effort.stoppable():
                result = sound_in_the_users_units(result, source, problem, request, solve)
    if effort.stop is not None:
        return as_stopped(result, effort.stop)
    if result.status is Status.MISSED:
        warnings.warn(result.notes[0], ToleranceWarning, stacklevel=2)
    return result


def _solve(
    source: Polynomial | Samples,
    problem: Problem,
    request: Request,
    method: str,
    rng: np.random.Generator,
    effort: Effort,
) -> Result:
    space = Workspace(
        problem,
        request,
        tolerance=check.fit_tolerance(problem),
        measure=lambda model: check.worst_error(model, problem),
        rng=rng,
        effort=effort,
    )
    advice = [paper.REMARK] if method == "cpd" else []
    with effort.stoppable():
        if method == "cpd":
            paper.run(space)
        else:
            Search(space).run()
        return _concluded(source, space, advice)
    # A stop, at any point above, leaves the best fit so far in the workspace.
    return _concluded(source, space, advice)


def _concluded(source: Polynomial | Samples, space: Workspace, advice: list[str]) -> Result:
    answer = space.best_so_far()
    model = space.model(answer)
    exact = answer.error <= space.tolerance and not answer.degenerate
    if isinstance(source, Polynomial) and exact and space.effort.stop is None:
        rational = rational_answer(source, answer, model, space)
        # Far from 0, plain powers can lose the digits that a centred branch keeps.
        if rational is not None:
            result = judge(
                answer,
                with_range(rounded(rational, source), space.problem),
                rational,
                space,
                advice,
            )
            if result.error.max() <= check.exact_tolerance(space.problem):
                return result
    return judge(answer, model, None, space, advice)


def _request(
    rank: int | None, degree: int | None, linear: bool, tol: float | None, max_rank: int | None
) -> Request:
    if not isinstance(linear, bool | np.bool_):
        raise InputError(f"linear must be True or False, not {linear!r}")
    request = Request(
        rank=None if rank is None else checks.whole_number(rank, "rank", 1),
        degree=None if degree is None else checks.whole_number(degree, "degree", 1, MAX_DEGREE),
        linear=bool(linear),
        tol=None if tol is None else checks.positive_number(tol, "tol"),
        max_rank=None if max_rank is None else checks.whole_number(max_rank, "max_rank", 1),
    )
    if request.rank and request.max_rank and request.rank > request.max_rank:
        raise InputError(f"rank is {rank}, which is above max_rank, {max_rank}; give only one")
    return request


def _require_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def _problem(
    source: object, bounds: tuple[ArrayLike, ArrayLike] | None, request: Request
) -> Problem:
    if isinstance(source, Polynomial):
        return problems.from_polynomial(source, bounds, request)
    if not isinstance(source, Samples):
        advice = "; for formulas use Polynomial.parse, and for a file unbraid.read"
        raise InputError(
            f"source must be a Polynomial or Samples, not {type(source).__name__}"
            + advice * isinstance(source, str)
        )
    if bounds is not None:
        low, high = checks.box(bounds, source.inputs)
        outside = np.argwhere((source.points < low) | (source.points > high))
        if len(outside):
            row, column = outside[0]
            raise InputError(
                f"points[{row}, {column}] lies outside the bounds; Samples are fitted at all their "
                "own points, so leave out either that point or the bounds"
            )
    return problems.from_samples(source, request)

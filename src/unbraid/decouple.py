"""The job: from a function to a checked model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from unbraid.classical import method as paper
from unbraid.errors import InputError
from unbraid.fit import problem as problems
from unbraid.fit.effort import Effort, Progress
from unbraid.fit.objective import Fit, Objective
from unbraid.fit.problem import MAX_DEGREE, Problem, Request
from unbraid.fit.restore import Branches, restore
from unbraid.fit.scaling import scale
from unbraid.fit.search import Search
from unbraid.functions import checks
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.numerics.threads import threads_for
from unbraid.verdict.judge import fit_tolerance, judge
from unbraid.verdict.result import Result, Status
from unbraid.verdict.units import sound_in_the_users_units


def decouple(
    source: Polynomial | Samples,
    rank: int | None = None,
    *,
    degree: int | None = None,
    basis: Literal["auto", "polynomial"] = "auto",
    linear: bool = False,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    method: Literal["auto", "cpd"] = "auto",
    seed: int = 0,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Rewrite `source` as offset + linear u + W g(V^T u), and check the answer.

    Args:
        source: The function, as a `Polynomial` or as `Samples`.
        rank: The most branches to use; fewer come back if fewer are exact. None searches upward.
        degree: The highest degree of a branch. None takes a polynomial's own degree, and searches
            upward for samples.
        basis: The kind of branch. Both choices give polynomials.
        linear: Fit a free linear term beside the branches.
        bounds: `(low, high)`, the box on which a polynomial is fitted and checked. None takes the
            box about 0 in which its terms are most alike in size. Samples must lie within it.
        method: "auto" is the default solver, and "cpd" the paper's method.
        seed: Seeds the starts. The same seed gives the same result.
        progress: Called with a `Progress` as the solver works.

    Raises:
        InputError: An argument cannot be used, or "cpd" cannot work on this function.
    """
    request = _request(rank, degree, linear)
    _require_choice(basis, "basis", ("auto", "polynomial"))
    _require_choice(method, "method", ("auto", "cpd"))
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function or None, not {progress!r}")
    rng = checks.generator(seed)

    def solve(problem: Problem) -> Result:
        return _solve(problem, request, method, rng, Effort(progress))

    problem = _problem(source, bounds, request)
    result = solve(problem)
    if isinstance(source, Polynomial) and bounds is None and result.status is Status.EXACT:
        return sound_in_the_users_units(result, source, problem, request, solve)
    return result


def _solve(
    problem: Problem, request: Request, method: str, rng: np.random.Generator, effort: Effort
) -> Result:
    tolerance, linear = fit_tolerance(problem), request.linear
    with threads_for(problem.fitted.values.size * (1 + len(problem.fitted.inputs))):
        data, scaling = scale(problem.fitted, linear)
        if method == "cpd":
            known = None if problem.polynomial is None else problem.polynomial.degree
            found = paper.run(
                data, replace(request, degree=request.degree or known), tolerance, rng, effort
            )
            objective = Objective(data, found.powers.shape[1] - 1, linear, effort)
            fit, remarks = Fit(objective, found.V, found.W), [paper.REMARK]
        else:
            search = Search(problem, request, (data, scaling), tolerance, rng, effort)
            fit = search.run()
            found = Branches(fit.V, fit.W, fit.objective.basis.powers(fit.X, fit.C))
            remarks = search.remarks(fit)
        model = restore(found, problem, scaling, linear)
        return judge(model, problem, request, fit, remarks)


def _request(rank: int | None, degree: int | None, linear: bool) -> Request:
    if not isinstance(linear, bool | np.bool_):
        raise InputError(f"linear must be True or False, not {linear!r}")
    return Request(
        rank=None if rank is None else checks.whole_number(rank, "rank", 1),
        degree=None if degree is None else checks.whole_number(degree, "degree", 1, MAX_DEGREE),
        linear=bool(linear),
    )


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

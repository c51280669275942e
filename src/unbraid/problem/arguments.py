"""Checks the arguments of `decouple`, and turns them into a request and a problem."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks, foreign
from unbraid.functions.blackbox.sampling import Bounds, sample, sample_within
from unbraid.functions.formula import Formula
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples, has_gaps
from unbraid.limits import TooManySlopes
from unbraid.model.basis import BASES
from unbraid.numerics.threads import one_thread
from unbraid.problem.coverage import blind_spot
from unbraid.problem.definition import MAX_DEGREE, Problem, Request
from unbraid.problem.holdout import from_samples
from unbraid.problem.sampling import from_polynomial, from_polynomial_at

# A function whose Jacobians would have more entries than this gives only a few of them, for a
# start, and so many values for each input.
_MOST_SLOPES, _FEW_JACOBIANS, _VALUES_PER_INPUT = 60_000_000, 8, 20


def build_request(
    rank: int | None,
    degree: int | None,
    basis: str,
    linear: bool,
    tol: float | None,
    max_rank: int | None,
) -> Request:
    """Check the options of `decouple`, and return them as a `Request`."""
    require_choice(basis, "basis", tuple(BASES))
    request = Request(
        rank=None if rank is None else checks.whole_number(rank, "rank", 1),
        degree=None if degree is None else checks.whole_number(degree, "degree", 1, MAX_DEGREE),
        linear=checks.validate_flag(linear, "linear"),
        tol=None if tol is None else checks.positive_number(tol, "tol"),
        max_rank=None if max_rank is None else checks.whole_number(max_rank, "max_rank", 1),
        basis=basis,
    )
    if request.rank and request.max_rank and request.rank > request.max_rank:
        raise InputError(f"rank is {rank}, which is above max_rank, {max_rank}; give only one")
    if not request.allows_polynomials and degree is not None:
        raise InputError(f'degree is for polynomial branches; with basis="{basis}", leave it out')
    return request


def require_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    """Raise unless the argument called `name` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def pose_problem(
    source: object,
    bounds: Bounds | None,
    points: ArrayLike | None,
    request: Request,
    n_jobs: int | None,
) -> tuple[Polynomial | Samples, Problem]:
    """Return the source as a polynomial or as samples, and the problem of fitting it.

    A function is sampled here. So is a polynomial whose `points` lie in a plane.
    """
    if not isinstance(source, Polynomial | Samples) and _is_foreign(source):
        source = foreign.convert(source)
    if isinstance(source, Polynomial):
        with one_thread():
            return _pose_polynomial(source, bounds, points, request)
    if isinstance(source, Samples):
        if points is not None:
            raise InputError("points is for a polynomial or a function; Samples have their own")
        if bounds is not None:
            checks.require_within(source.points, *checks.validate_bounds(bounds, source.inputs))
        return source, from_samples(source, request)
    if hasattr(source, "simulate") and not callable(source):
        raise InputError(f"a {type(source).__name__} is dynamic; decouple it with unbraid.dynamics")
    if not callable(source):
        message = f"source must be a Polynomial, Samples or a function, not {type(source).__name__}"
        if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
            message += "; for formulas use Polynomial.parse, and for a file or a table unbraid.read"
        raise InputError(message)
    try:
        samples = sample_within(_MOST_SLOPES, source, bounds, points=points, n_jobs=n_jobs)
    except TooManySlopes as refusal:
        return _pose_wide_function(source, bounds, points, request, n_jobs, refusal.samples)  # type: ignore[attr-defined]
    problem = from_samples(samples, request)
    return samples, replace(problem, formula=source) if isinstance(source, Formula) else problem


def _pose_wide_function(
    function: Callable[..., Any],
    bounds: Bounds | None,
    points: ArrayLike | None,
    request: Request,
    n_jobs: int | None,
    begun: Samples,
) -> tuple[Samples, Problem]:
    """Return ample values of a function and their problem, which has just a few Jacobians."""
    count = _VALUES_PER_INPUT * max(len(begun.inputs), 100) if points is None else None
    samples = sample(function, bounds, points=points, count=count, jacobian=False, n_jobs=n_jobs)
    box = samples.points.min(axis=0), samples.points.max(axis=0)
    few = sample(function, box, points=samples.points[:_FEW_JACOBIANS], n_jobs=n_jobs)
    is_whole = few.jacobians is not None and not has_gaps(few)
    return samples, replace(from_samples(samples, request), few_jacobians=few if is_whole else None)


def _is_foreign(source: object) -> bool:
    """Return whether `source` is another package's object that should be converted.

    A callable is sampled as a function instead, unless it is a polynomial or a symbolic expression.
    """
    return foreign.is_convertible(source) and (
        not callable(source) or hasattr(source, "exponents") or hasattr(source, "free_symbols")
    )


def _pose_polynomial(
    source: Polynomial, bounds: Bounds | None, points: ArrayLike | None, request: Request
) -> tuple[Polynomial | Samples, Problem]:
    """Return the source and the problem for a polynomial, at the user's `points` if given."""
    if source.covariance is not None and (points is not None or not request.allows_polynomials):
        raise InputError(
            "a polynomial with a covariance is fitted to its coefficients, so it takes neither "
            'points nor a basis that is not polynomial, such as basis="spline"'
        )
    if points is None:
        return source, from_polynomial(source, bounds, request)
    U = np.asarray(checks.input_rows(source, points)[0])
    if bounds is not None:
        checks.require_within(U, *checks.validate_bounds(bounds, source.inputs))
    problem = from_polynomial_at(source, U, request)
    if blind_spot(problem, 1) is None:
        return source, problem
    # The points lie in a plane. Derivatives across it would only cost branches, so drop them all.
    samples = Samples(U, source(U), inputs=source.inputs, outputs=source.outputs)
    return samples, from_samples(samples, request)

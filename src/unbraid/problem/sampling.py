"""Turns a polynomial into a problem, by sampling it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks, monomials
from unbraid.functions.balance import balanced_box
from unbraid.functions.covariance import MAX_COEFFICIENTS
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.functions.samples import Samples
from unbraid.numerics.linalg import Array, IntArray
from unbraid.problem.definition import (
    CHECK_POINTS,
    MAX_DEGREE,
    POINT_STREAM,
    Problem,
    Request,
    ample_points,
    draw_points,
)
from unbraid.problem.holdout import from_samples, split_samples

# Splines have many coefficients, and their ends need points too.
_SPLINE_POINTS = 3000


def from_polynomial(
    source: Polynomial, bounds: tuple[ArrayLike, ArrayLike] | None, request: Request
) -> Problem:
    """Return the problem of fitting a polynomial at random points in `bounds` or a default box."""
    m, n = len(source.inputs), len(source.outputs)
    polynomial, constant = _split_off_constant(source, request)
    # Any other box would magnify the rounding of the small coefficients.
    if bounds is None and request.is_open_ended:
        rounding = rounding_steps(polynomial.coefficients)
        bounds = (-1, 1) if rounding and rounding.fixed_place else None
    low, high = (
        balanced_box(source) if bounds is None else checks.validate_bounds(bounds, source.inputs)
    )

    rank = min(request.rank or max(m, n), n * len(polynomial.exponents))
    count = ample_points(m, rank, request.degree or source.degree)
    count = count if request.allows_polynomials else max(count, _SPLINE_POINTS)
    with np.errstate(all="ignore"):
        points = draw_points(low, high, count + CHECK_POINTS, POINT_STREAM)
    covariance = None if source.covariance is None else _full_covariance(source, request)
    if covariance is not None:
        # Values determine the coefficients without a loss of digits only on a box centred at 0.
        reach, count = np.maximum(-low, high), max(count, 2 * len(covariance[0]))
        points = np.vstack(
            [draw_points(-reach, reach, count, POINT_STREAM + 2), points[-CHECK_POINTS:]]
        )
    samples, magnitudes = _sample_polynomial(polynomial, points)
    held = np.arange(len(points)) >= count
    problem = split_samples(samples, held, ~held, magnitudes, (low, high))
    return replace(
        problem,
        source=source,
        polynomial=polynomial,
        constant=constant,
        whole_box=True,
        covariance=covariance,
    )


def from_polynomial_at(source: Polynomial, points: Array, request: Request) -> Problem:
    """Return the problem of fitting a polynomial at the user's own `points`."""
    polynomial, constant = _split_off_constant(source, request)
    samples, magnitudes = _sample_polynomial(polynomial, points)
    request = replace(request, degree=request.degree or source.degree)
    problem = from_samples(samples, request, magnitudes)
    return replace(problem, source=source, polynomial=polynomial, constant=constant)


def _split_off_constant(source: Polynomial, request: Request) -> tuple[Polynomial, Array]:
    """Return the polynomial without its constant term, and that term. Refuse too high a degree."""
    if request.degree is None and source.degree > MAX_DEGREE:
        raise InputError(
            f"the polynomial has degree {source.degree}, but branches may have at most degree "
            f"{MAX_DEGREE}; give a lower degree to approximate it"
        )
    varying = source.exponents.any(axis=1)
    E, C = source.exponents[varying], source.coefficients[:, varying]
    constant = source.coefficients[:, ~varying].sum(axis=1)
    return Polynomial(E, C, inputs=source.inputs, outputs=source.outputs), constant


def _sample_polynomial(polynomial: Polynomial, points: Array) -> tuple[Samples, Array]:
    """Return samples of the polynomial, and the sum of its terms' magnitudes (N, n) at each."""
    with np.errstate(all="ignore"):
        values, jacobians = polynomial(points), polynomial.jacobian(points)
        absolute = Polynomial(polynomial.exponents, np.abs(polynomial.coefficients))
        magnitudes = absolute(np.abs(points))
    if not (np.isfinite(magnitudes).all() and np.isfinite(jacobians).all()):
        raise InputError("the polynomial overflows within the bounds; narrow them or rescale it")
    checks.require_safe_magnitude(values, "the polynomial's values")
    inputs, outputs = polynomial.inputs, polynomial.outputs
    return Samples(points, values, jacobians, inputs=inputs, outputs=outputs), magnitudes


def _full_covariance(source: Polynomial, request: Request) -> tuple[IntArray, Array]:
    """Return the exponents of all monomials up to the degree, and their coefficients' covariance.

    A model has every such monomial. Those that the source lacks get no variance.
    """
    assert source.covariance is not None
    m, n, degree = len(source.inputs), len(source.outputs), max(request.degree or 1, source.degree)
    if (size := n * monomials.count(m, degree)) > MAX_COEFFICIENTS:
        raise InputError(
            f"a fit with a covariance weighs all {size:,} coefficients up to degree {degree}, but "
            f"at most {MAX_COEFFICIENTS:,} are allowed; decouple the samples behind them instead"
        )
    exponents = monomials.up_to(m, degree)
    places = {tuple(row): place for place, row in enumerate(exponents)}
    listed = np.array([places[tuple(row)] for row in source.exponents])
    listed = (listed + len(exponents) * np.arange(n)[:, None]).ravel()
    covariance = np.zeros((size, size))
    covariance[np.ix_(listed, listed)] = source.covariance
    return exponents, covariance

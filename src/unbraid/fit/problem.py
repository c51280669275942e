"""Turns either kind of source into points to fit and points kept back for the check."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.fit.scaling import variation
from unbraid.functions import checks, monomials
from unbraid.functions.balance import balanced_box
from unbraid.functions.covariance import MAX_COEFFICIENTS
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import Exact, as_fractions, rounding_steps
from unbraid.functions.samples import Samples, changed, informative, joined, shares, subset
from unbraid.functions.text import counted
from unbraid.numerics.linalg import EPSILON, Array, IntArray, nonzero, rms

# Beyond this degree, plain powers of x cannot hold a branch to the accuracy of an exact answer.
MAX_DEGREE = 30

_LEAST_POINTS = 300
_MOST_POINTS = 5000
# Splines have many coefficients, and their ends need points too.
_SPLINE_POINTS = 3000
# A search among samples needs no more of them than this, in all or for each input.
_SEARCH_POINTS = (5000, 200)
_CHECK_POINTS = 200
# Points near the corners are there to hold the ends of the branches, not to pull the rest.
_PROBE_WEIGHT = 0.03
# A few points show whether a model is exact, but it takes many to measure an error to 2%.
_MEASURING_POINTS = 10_000
_MEASURING_TERMS = 30_000_000
_HELD_OUT_SHARE = 8
LEAST_HELD_OUT = 2
# Points that agree to this many digits of their spread are one point, and stay on one side.
_DISTINCT_DIGITS = 7
# The points belong to the problem and not to the seed, so that all seeds minimise the same misfit.
_POINT_STREAM = 14104060


@dataclass(frozen=True)
class Problem:
    fitted: Samples
    held_out: Samples
    bounds: tuple[Array, Array]
    spread: Array  # (n,): each output's standard deviation, or its level if it is constant
    rounding: float  # the relative error with which the values themselves are known
    polynomial: Polynomial | None  # the source, less `constant`
    constant: Array  # (n,): taken off before sampling, where it would only cost digits
    whole_box: bool  # whether the points stand for all that lies within the bounds
    covariance: tuple[IntArray, Array] | None = None  # of all monomials up to the degree

    @cached_property
    def everything(self) -> Samples:
        return joined(self.fitted, self.held_out)

    @cached_property
    def fractions(self) -> Exact | None:
        """The polynomial's coefficients, if all are short fractions or decimals."""
        return None if self.polynomial is None else as_fractions(self.polynomial.coefficients)

    @cached_property
    def measuring_points(self) -> tuple[Array, Array, Array]:
        """More points of the polynomial that the fit did not use, the values, and their spread."""
        assert self.polynomial is not None
        affordable = _MEASURING_TERMS // max(len(self.polynomial.exponents), 1)
        count = int(np.clip(affordable, _CHECK_POINTS, _MEASURING_POINTS))
        points = _drawn(*self.bounds, count, _POINT_STREAM + 1)
        values = self.polynomial(points)
        spread = variation(values)
        return points, values, np.where(spread > 0, spread, self.spread)


@dataclass(frozen=True)
class Request:
    """What the user asked for. None leaves it to the search."""

    rank: int | None
    degree: int | None
    linear: bool
    tol: float | None = None
    max_rank: int | None = None
    basis: str = "auto"

    @property
    def most(self) -> int | None:
        """The highest rank allowed."""
        return self.rank or self.max_rank

    @property
    def unaided(self) -> bool:
        """Whether it is for the search to say how small an error is small enough."""
        return self.rank is None and self.tol is None


def from_polynomial(
    source: Polynomial, bounds: tuple[ArrayLike, ArrayLike] | None, request: Request
) -> Problem:
    m, n = len(source.inputs), len(source.outputs)
    polynomial, constant = _varying_part(source, request)
    # Any other box would magnify the rounding of the small coefficients.
    if bounds is None and request.unaided:
        rounding = rounding_steps(polynomial.coefficients)
        bounds = (-1, 1) if rounding and rounding.fixed_place else None
    low, high = balanced_box(source) if bounds is None else checks.box(bounds, source.inputs)

    rank = min(request.rank or max(m, n), n * len(polynomial.exponents))
    count = ample_points(m, rank, request.degree or source.degree)
    count = max(count, _SPLINE_POINTS) if request.basis == "spline" else count
    with np.errstate(all="ignore"):
        points = _drawn(low, high, count + _CHECK_POINTS, _POINT_STREAM)
    covariance = None if source.covariance is None else _over_all_monomials(source, request)
    if covariance is not None:
        # Only about 0 do values give plain coefficients back without a loss of digits.
        reach, count = np.maximum(-low, high), max(count, 2 * len(covariance[0]))
        points = np.vstack(
            [_drawn(-reach, reach, count, _POINT_STREAM + 2), points[-_CHECK_POINTS:]]
        )
    samples, levels = _sampled(polynomial, points)
    problem = _split(samples, np.arange(len(points)) >= count, levels, (low, high))
    return replace(
        problem, polynomial=polynomial, constant=constant, whole_box=True, covariance=covariance
    )


def at_points(source: Polynomial, points: Array, request: Request) -> Problem:
    polynomial, constant = _varying_part(source, request)
    samples, levels = _sampled(polynomial, points)
    problem = from_samples(
        samples, replace(request, degree=request.degree or source.degree), levels
    )
    return replace(problem, polynomial=polynomial, constant=constant)


def _varying_part(source: Polynomial, request: Request) -> tuple[Polynomial, Array]:
    if request.degree is None and source.degree > MAX_DEGREE:
        raise InputError(
            f"the polynomial has degree {source.degree}, but branches may have at most degree "
            f"{MAX_DEGREE}; give a lower degree to approximate it"
        )
    varying = source.exponents.any(axis=1)
    E, C = source.exponents[varying], source.coefficients[:, varying]
    constant = source.coefficients[:, ~varying].sum(axis=1)
    return Polynomial(E, C, inputs=source.inputs, outputs=source.outputs), constant


def _sampled(polynomial: Polynomial, points: Array) -> tuple[Samples, Array]:
    """Also the sizes of the numbers from which the values were computed."""
    with np.errstate(all="ignore"):
        values, jacobians = polynomial(points), polynomial.jacobian(points)
        levels = Polynomial(polynomial.exponents, np.abs(polynomial.coefficients))(np.abs(points))
    if not (np.isfinite(levels).all() and np.isfinite(jacobians).all()):
        raise InputError("the polynomial overflows within the bounds; narrow them or rescale it")
    checks.require_moderate(values, "the polynomial's values")
    inputs, outputs = polynomial.inputs, polynomial.outputs
    return Samples(points, values, jacobians, inputs=inputs, outputs=outputs), levels


def _over_all_monomials(source: Polynomial, request: Request) -> tuple[IntArray, Array]:
    """A model has every monomial up to its degree. Those that the source lacks have no variance."""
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


def ample_points(inputs: int, rank: int, degree: int) -> int:
    """Enough points, with their Jacobians, to determine a model well."""
    return int(np.clip(4 * rank * (1 + degree / (inputs + 1)), _LEAST_POINTS, _MOST_POINTS))


def _drawn(low: Array, high: Array, count: int, stream: int) -> Array:
    unit = np.random.default_rng(stream).random((count, len(low)))
    return low * (1 - unit) + high * unit


def from_samples(source: Samples, request: Request, levels: Array | None = None) -> Problem:
    _require_usable(source)
    source = informative(source)
    U = source.points
    if source._probes:
        probes = np.arange(len(U)) >= len(U) - source._probes
        source = changed(source, weights=np.where(probes, _PROBE_WEIGHT, 1.0))
    positions = np.round((U - U[0]) / nonzero(variation(U)), _DISTINCT_DIGITS) + 0.0
    labels = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    distinct = int(labels.max()) + 1
    least = points_needed(source, request.rank or 1, request.degree or 1, request.linear)
    if distinct < least + LEAST_HELD_OUT:
        raise InputError(_too_few(source, request, distinct, least))
    order = np.random.default_rng(_POINT_STREAM).permutation(distinct)
    order = order[~np.isin(order, labels[len(U) - source._probes :])]
    searched = max(_SEARCH_POINTS[0], _SEARCH_POINTS[1] * U.shape[1], 4 * least)
    count = max(LEAST_HELD_OUT, len(order) // _HELD_OUT_SHARE, distinct - searched)
    held = np.isin(labels, order[: min(count, distinct - least)])
    _require_weight_on_both_sides(source, held)
    bounds = U.min(axis=0), U.max(axis=0)
    return _split(source, held, source.values if levels is None else levels, bounds)


def _require_weight_on_both_sides(source: Samples, held: np.ndarray) -> None:
    if source.weights is not None and source.weights.ndim == 2:
        covered = source.weights[held].any(axis=0) & source.weights[~held].any(axis=0)
        if not covered.all():
            name = source.outputs[np.argmin(covered)]
            raise InputError(f"too few points have a weight for {name} to fit it and to check it")


def _require_usable(source: Samples) -> None:
    for name in ("points", "values", "jacobians"):
        if (array := getattr(source, name)) is not None:
            checks.require_moderate(array, name)
    if source.jacobians is not None:
        # A missing entry is not zero, here as elsewhere.
        unfilled = (variation(source.values) > 0) & ~source.jacobians.any(axis=(0, 2))
        if unfilled.any():
            j = np.argmax(unfilled)
            raise InputError(
                f"jacobians[:, {j}] is all zero, but the values of {source.outputs[j]} vary; "
                "fill the Jacobians in, or leave them out"
            )


def points_needed(samples: Samples, rank: int, degree: int, linear: bool) -> int:
    """The fewest points that give as many equations as the model has unknowns."""
    m, n = len(samples.inputs), len(samples.outputs)
    equations = 1.0
    if samples.jacobians is not None and (gaps := np.isnan(samples.jacobians)).any():
        equations += m * (1 - float(gaps.mean()))
    elif samples.jacobians is not None:
        # One Jacobian shows the subspaces of V and W; further points inform only within them.
        m, n = min(m, rank), min(n, rank)
        equations += m
    unknowns = rank * (m + n - 2 + degree) + n + linear * n * m
    unknowns = min(unknowns, n * monomials.count(m, degree))
    for_one_branch = (degree + 1) / min(equations, 2)
    return max(2, math.ceil(unknowns / (n * equations)), math.ceil(for_one_branch))


def _too_few(source: Samples, request: Request, distinct: int, least: int) -> str:
    wanted = "any model" if request.rank is None else f"a model of rank {request.rank}"
    wanted += "" if request.degree is None else f" with branches of degree {request.degree}"
    repeats = f" among the {len(source)} rows" if distinct < len(source) else ""
    message = (
        f"too few points: {counted(distinct, 'distinct point')}{repeats}, but {wanted} needs at "
        f"least {least + LEAST_HELD_OUT} ({least} to fit it and {LEAST_HELD_OUT} to check it)"
    )
    if len(source) < source.points.shape[1] == source.values.shape[1]:
        message += "; if your points are columns, transpose points and values"
    return message


def _split(
    samples: Samples, held: np.ndarray, levels: Array, bounds: tuple[Array, Array]
) -> Problem:
    """`levels` (N, n) are the sizes of the numbers from which the values were computed."""
    U, Y = samples.points, samples.values
    fitted, held_out = subset(samples, ~held), subset(samples, held)
    spread = variation(Y)
    if samples.weights is not None:
        centred = Y - Y[0] - np.sum(shares(samples) * (Y - Y[0]), axis=0)
        spread = rms(centred * np.sqrt(shares(samples) * len(Y))) * (spread > 0)
    spread = np.where(spread > 0, spread, nonzero(np.abs(Y[0])))
    moving = variation(U) > 0
    ratios = np.concatenate([rms(levels) / spread, rms(U)[moving] / variation(U)[moving]])
    low, high = map(checks.read_only, bounds)
    rounding = max(EPSILON * float(ratios.max()), samples._rounding)
    return Problem(
        fitted, held_out, (low, high), spread, rounding, None, np.zeros(Y.shape[1]), False
    )

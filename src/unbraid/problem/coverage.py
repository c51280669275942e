"""Finds blind spots that the held-out samples share with the fitted ones.

Points in a plane, on a circle, on the axes or on a coarse grid are all zeros of some polynomial.
Any multiple of it could be added to the function unseen, so agreement there proves little.
"""

from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from unbraid.functions import monomials
from unbraid.functions.categories import numeric_inputs
from unbraid.functions.samples import Samples, has_gaps, point_moments
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import (
    ACCUMULATED_ROUNDING,
    Array,
    column_means,
    column_std,
    eigenvalues_exceed,
    min_and_max,
    safe_divisor,
    thin_svd,
    unit_columns,
)
from unbraid.problem.definition import EXAMINED_ROWS, Problem
from unbraid.problem.scaling import FLAT

# Limits on the search for a polynomial that vanishes at all the points. Beyond this degree,
# ordinary points with heavy tails would look like the zeros of one.
_MAX_DEGREE = 6
_MAX_TERMS = 300
# An estimated reciprocal condition number above this is safely clear of rounding and `FLAT`.
_REGULAR = 1e-7
# Standardised inputs are collinear if a unit combination of them has a smaller standard deviation.
_COLLINEAR = 0.05


def blind_spot(problem: Problem, degree: int) -> str | None:
    """Return a clause on why the samples cannot check a polynomial of this degree, or None."""
    if _is_clearly_covered(problem.fitted, degree):
        return None
    U, J = problem.points, problem.fitted.jacobians
    if waves := [problem.fitted.inputs.index(name) for name in problem.fitted.waves]:
        # Nothing lies off a circle, so what has to be covered is its angle.
        U = np.array(U)
        U[:, waves[::2]], U[:, waves[1::2]], J = (
            np.arctan2(U[:, waves[1::2]], U[:, waves[::2]]),
            0,
            None,
        )
    spread = column_std(U)
    relevant = (spread > 0) & ~np.isin(problem.fitted.inputs, problem.fitted.shifted_waves)
    if J is not None and not relevant.all():
        relevant |= np.nan_to_num(J).any(axis=(0, 1))
    # An indicator has no values between its two.
    inputs = problem.fitted.inputs
    relevant &= np.isin(inputs, numeric_inputs(inputs, problem.fitted.categories))
    # Jacobians with gaps may lack just the entries that would show what the values miss.
    J = None if has_gaps(problem.fitted) else J
    Z = ((U - U[0]) / safe_divisor(spread))[:, relevant]
    if Z.size == 0:
        return None
    ordered = np.sort(Z.T)
    counts = 1 + (ordered[:, 1:] != ordered[:, :-1]).sum(axis=1)
    names = compress(inputs, relevant)
    for name, count in zip(names, counts.tolist(), strict=True):
        if count * (1 if J is None else 2) <= degree:
            return f"{name} takes only {format_count(count, 'value')}, too few for degree {degree}"
    Z = Z if counts.max() == len(Z) else np.unique(Z, axis=0)
    white, sizes, _ = thin_svd(Z - column_means(Z))
    spanned = int(np.sum(sizes > FLAT * np.sqrt(len(Z))))
    if spanned < min(Z.shape[1], len(Z) - 1):
        return f"they vary in only {spanned} of the {Z.shape[1]} input directions"
    order = _highest_tested_degree(spanned, degree)
    if order > 1 and _has_vanishing_polynomial(white[:, :spanned], order, J is not None):
        return f"a polynomial of degree {order} or less vanishes at all of them"
    return None


def is_confounded(problem: Problem) -> bool:
    """Return whether a table has inputs that are nearly collinear, or two-valued and numeric."""
    return not problem.whole_box and bool(two_level_inputs(problem) or collinear_inputs(problem))


def two_level_inputs(problem: Problem) -> list[str]:
    """Return the names of the numeric inputs that take only two values and have no known slopes."""
    samples, U = problem.fitted, problem.points
    low, high = min_and_max(U)
    unseen = ((low == U) | (high == U)).all(axis=0) & (low < high)
    if samples.jacobians is not None:
        unseen &= np.isnan(samples.jacobians).all(axis=(0, 1))
    smooth = numeric_inputs(samples.inputs, samples.categories)
    return [name for name in compress(samples.inputs, unseen) if name in smooth]


def collinear_inputs(problem: Problem) -> list[str]:
    """Return the names of nearly collinear inputs, given over twice as many points as inputs."""
    U = problem.points[:EXAMINED_ROWS]
    varies = (spread := column_std(U)) > 0
    Z = ((U - column_means(U)) / safe_divisor(spread))[:, varies]
    if not 0 < 2 * Z.shape[1] < len(Z):
        return []
    if eigenvalues_exceed(correlations := Z.T @ Z / len(Z), _COLLINEAR**2):
        return []
    sizes, axes = np.linalg.eigh(correlations)
    parts = np.sum(axes[:, sizes < _COLLINEAR**2] ** 2, axis=1)
    return [*compress(compress(problem.fitted.inputs, varies), parts > _COLLINEAR**2)]


def _highest_tested_degree(inputs: int, degree: int) -> int:
    order = min(degree, _MAX_DEGREE)
    while monomials.count(inputs, order) > _MAX_TERMS:
        order -= 1
    return order


def _is_clearly_covered(samples: Samples, degree: int) -> bool:
    """Return whether the first few points already rule out a blind spot, as random points do.

    If a polynomial vanishes along with its gradient, so does one of a lower degree.
    """
    U, (mean, spread) = samples.points, point_moments(samples)
    with_gradients = samples.jacobians is not None and not has_gaps(samples)
    order = max(_highest_tested_degree(U.shape[1], degree) - (1 if with_gradients else 0), 1)
    terms = monomials.count(U.shape[1], order)
    if len(U) < max(terms, degree + 1) or not (U.size and all(spread.tolist())):
        return False
    if not all(len(set(column)) > degree for column in U[: 2 * degree + 1].T.tolist()):
        return False
    square = monomials.table((U[:terms] - mean) / spread, order)
    probes = _random_right_sides(terms)
    limit = np.vdot(probes, probes) / (_REGULAR**2 * np.vdot(square.T, square.T))
    *_, solutions, singular = lapack.dgesv(square, probes, overwrite_a=True)
    return not singular and bool(np.vdot(solutions.T, solutions.T) < limit)


@lru_cache(maxsize=8)
def _random_right_sides(size: int) -> Array:
    """Return random right-hand sides, one of which a near-singular matrix is sure to magnify."""
    return np.random.default_rng(0).standard_normal((size, 3))


def has_collinear_inputs(points: Array) -> bool:
    """Return whether some input that varies is nearly a linear combination of the others."""
    spread = column_std(points)
    Z = ((points - column_means(points)) / safe_divisor(spread))[:, spread > 0]
    return bool(Z.size and np.linalg.svd(Z, compute_uv=False)[-1] < _COLLINEAR * np.sqrt(len(Z)))


def _has_vanishing_polynomial(Z: Array, degree: int, with_gradients: bool) -> bool:
    """Return whether the points Z lie on the zero set of a polynomial of at most this degree.

    The test is that their Vandermonde matrix is rank-deficient, so merely having few points does
    not count. If `with_gradients` is set, the polynomial's gradient must vanish at the points too.
    """
    if len(Z) > EXAMINED_ROWS:
        Z = Z[np.random.default_rng(0).permutation(len(Z))[:EXAMINED_ROWS]]
    Z = Z / np.abs(Z).max()
    E, table = monomials.up_to(Z.shape[1], degree), monomials.table(Z, degree)
    if _rank(table) == min(table.shape):
        return False
    if not with_gradients:
        return True
    lowered = (np.maximum(E - unit, 0) for unit in np.eye(Z.shape[1], dtype=np.int64))
    slopes = [monomials.Monomials(L)(Z) * powers for L, powers in zip(lowered, E.T, strict=True)]
    return _rank(np.vstack([table, *slopes])) < len(E)


def _rank(table: Array) -> int:
    values = np.linalg.svd(unit_columns(table), compute_uv=False)
    return int(np.sum(values > ACCUMULATED_ROUNDING * values[0]))

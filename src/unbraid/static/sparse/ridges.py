"""A polynomial as a sum of ridge polynomials, and ways to write the same sum with fewer.

    f(u) = sum_i w_i sum_k C[i, k] (v_i.u)^k

No points are involved. In the Bombieri inner product, the terms of degree k have the Gram matrix
(W^T W) * (V^T V)^k, whose null space holds all the ways in which they can replace each other.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import ROUNDING_EIGENVALUE, Array, IntArray, safe_divisor
from unbraid.search.budget import Budget
from unbraid.tensor import waring

# A number that is this small, relative to comparable ones, is a zero with rounding error.
ZERO = 1e-10
# A ratio that needs a larger denominator is no simpler than an irrational one.
_DENOMINATOR = 100


class Ridges(NamedTuple):
    """A sum of ridge polynomials, with coefficients C (r, degree + 1).

    The columns of V (m, r) and W (n, r) have unit length, and a positive first nonzero entry.
    """

    V: Array
    W: Array
    C: Array

    @classmethod
    def of(cls, V: Array, W: Array, C: Array) -> "Ridges":
        """Return the sum with these nonzero directions, which may have any length and sign."""
        (V, a), (W, b) = _normalise(V), _normalise(W)
        return cls(V, W, C * b[:, None] * a[:, None] ** np.arange(C.shape[1]))

    @classmethod
    def of_terms(cls, exponents: IntArray, coefficients: Array) -> "Ridges":
        """Return the sum of the Waring decompositions of a polynomial's terms.

        `exponents` is (terms, m), and `coefficients` is (n, terms).
        """
        (n, _), orders = coefficients.shape, np.arange(exponents.sum(axis=1).max() + 1)
        parts = [
            cls(np.zeros((exponents.shape[1], 0)), np.zeros((n, 0)), np.zeros((0, len(orders))))
        ]
        present = coefficients.any(axis=0)
        for powers, w in zip(exponents[present], coefficients.T[present], strict=True):
            grid, c = waring.decompose_monomial(tuple(powers[powers > 0].tolist()))
            V = np.zeros((len(powers), len(c)))
            V[powers > 0] = grid
            parts.append(cls.of(V, np.outer(w, c**0), np.outer(c, orders == powers.sum())))
        return concatenate(parts)

    @property
    def rank(self) -> int:
        return len(self.C)

    @property
    def widths(self) -> IntArray:
        """Return the number of inputs in each ridge."""
        return np.count_nonzero(self.V, axis=0)

    @property
    def heights(self) -> Array:
        """Return about how many digits each column of V takes, written in whole numbers."""
        ratios = np.abs(self.V / np.abs(self.V).max(axis=0, initial=0.0)).round(9)
        return np.array([sum(map(_digits, v[v > 0].tolist())) for v in ratios.T])

    def select(self, kept: np.ndarray | list[int]) -> "Ridges":
        """Return the sum of the `kept` ridges."""
        return Ridges(self.V[:, kept], self.W[:, kept], self.C[kept])

    def derivative(self, powers: IntArray) -> Array:
        """Return the linear part (n, m) of the derivative with these powers, up to a factor."""
        used = powers > 0
        weights = self.C[:, powers.sum() + 1] * (self.V[used].T ** powers[used]).prod(axis=1)
        return zero_small_entries(self.W * weights @ self.V.T, np.abs(weights).max(initial=0.0))


def concatenate(parts: Iterable[Ridges]) -> Ridges:
    """Return the sum of all the ridges in `parts`."""
    V, W, C = zip(*parts, strict=True)
    return Ridges(np.hstack(V), np.hstack(W), np.vstack(C))


def zero_small_entries(A: Array, scale: Array | float) -> Array:
    """Return A with zeros for the entries that are negligible beside `scale`."""
    return np.where(np.abs(A) > ZERO * scale, A, 0.0)


def column_keys(columns: Array) -> list[bytes]:
    """Return a hashable key for each column, equal for unit columns that differ by rounding."""
    return [column.tobytes() for column in columns.T.round(9) + 0.0]


def merge_parallel(ridges: Ridges) -> Ridges:
    """Return the same sum, with the fewest ridges along each direction, and the fewest lines."""
    groups: dict[bytes, list[int]] = {}
    for i, label in enumerate(column_keys(ridges.V)):
        groups.setdefault(label, []).append(i)
    parts = [ridges.select([group[0] for group in groups.values() if len(group) == 1])]
    for shared in (ridges.select(group) for group in groups.values() if len(group) > 1):
        sizes = safe_divisor(np.abs(shared.C).max(axis=0))
        W, C = _rank_factorisation(shared.W @ shared.C[:, ::-1] / sizes[::-1])
        parts.append(Ridges.of(shared.V[:, [0] * len(C)], W, C[:, ::-1] * sizes))
    ridges = concatenate(parts)
    straight = np.count_nonzero(ridges.C[:, 2:], axis=1) == 0
    if np.count_nonzero(straight) > 1:
        lines = ridges.select(straight)
        slopes = lines.W * lines.C[:, 1] @ lines.V.T
        W, rows = _rank_factorisation(slopes / safe_divisor(np.abs(lines.C).max()))
        if len(rows) < lines.rank:
            C = np.abs(lines.C).max(axis=0) * np.ones((len(rows), 1))
            return concatenate([ridges.select(~straight), Ridges.of(rows.T, W, C)])
    return ridges


def eliminate_redundant(ridges: Ridges, order: IntArray, budget: Budget) -> Ridges:
    """Return the same sum without each ridge, taken in `order`, that the rest can replace."""
    V, W, C = ridges.V, ridges.W, np.array(ridges.C.T)
    degrees, sizes = np.flatnonzero(C.any(axis=1)), np.abs(C).max(axis=1, keepdims=True)
    budget.spend(50 * len(degrees) * ridges.rank**3)
    values, vectors = np.linalg.eigh(W.T @ W * (V.T @ V) ** degrees[:, None, None])
    null = vectors * (values < ROUNDING_EIGENVALUE * ridges.rank * values[:, -1:])[:, None]
    projectors, c, zero = null @ null.swapaxes(1, 2), C[degrees], ZERO * sizes[degrees, 0]
    for i in order.tolist():
        free = projectors[:, i, i] > ZERO
        if (free | (np.abs(c[:, i]) <= zero)).all():
            for k in np.flatnonzero(free):
                change = projectors[k, i] / projectors[k, i, i]
                c[k] -= c[k, i] * change
                projectors[k] -= change[:, None] * projectors[k, i]
            c[:, i] = 0.0
    C[degrees] = c
    C = zero_small_entries(C, sizes)
    return Ridges(V, W, C.T).select(np.flatnonzero(C.any(axis=0)))


def _normalise(columns: Array) -> tuple[Array, Array]:
    """Return unit columns whose first nonzero entries are positive, and their divisors."""
    columns = zero_small_entries(columns, np.abs(columns).max(axis=0))
    leading = columns[(columns != 0).argmax(axis=0), np.arange(columns.shape[1])]
    scales = np.linalg.norm(columns, axis=0) * np.sign(leading)
    return columns / scales, scales


def _rank_factorisation(A: Array) -> tuple[Array, Array]:
    """Return the fewest columns and rows whose product is A, which has entries of order 1.

    Gaussian elimination is used because it keeps zeros and simple ratios.
    """
    columns, rows = np.zeros((len(A), 0)), np.zeros((0, A.shape[1]))
    A = zero_small_entries(A, 1.0)
    if np.linalg.matrix_rank(A, ZERO) == len(used := np.flatnonzero(A.any(1))):
        return np.eye(len(A))[:, used], A[used]
    while A.any():
        i, j = np.unravel_index(np.abs(A).argmax(), A.shape)
        columns, rows = np.column_stack([columns, A[:, j] / A[i, j]]), np.vstack([rows, A[i]])
        A = zero_small_entries(A - np.outer(columns[:, -1], A[i]), 1.0)
    return columns, rows


@lru_cache(maxsize=4096)
def _digits(ratio: float) -> float:
    """Return about how many digits a ratio takes as a fraction, with a cap if it is not simple."""
    fraction = Fraction(ratio).limit_denominator(_DENOMINATOR)
    simple = fraction and math.isclose(fraction, ratio, abs_tol=1e-8)
    return math.log10(fraction.numerator * fraction.denominator if simple else _DENOMINATOR**2)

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

from unbraid.numerics.linalg import Array, IntArray, nonzero
from unbraid.search.budget import Budget
from unbraid.tensor import waring
from unbraid.varpro.identifiability import DEPENDENT

# Numbers that are this small beside their like are what rounding leaves of a zero.
ZERO = 1e-10
# A ratio that needs a larger denominator is no simpler than an irrational one.
_DENOMINATOR = 100


class Ridges(NamedTuple):
    """Unit columns V (m, r) and W (n, r) with positive first entries, and C (r, degree + 1)."""

    V: Array
    W: Array
    C: Array

    @classmethod
    def of(cls, V: Array, W: Array, C: Array) -> "Ridges":
        """From directions of any length and sign, none of them zero."""
        (V, a), (W, b) = _normalised(V), _normalised(W)
        return cls(V, W, C * b[:, None] * a[:, None] ** np.arange(C.shape[1]))

    @classmethod
    def of_terms(cls, exponents: IntArray, coefficients: Array) -> "Ridges":
        """The sum of the Waring decompositions of these terms, (terms, m) and (n, terms)."""
        (n, _), orders = coefficients.shape, np.arange(exponents.sum(axis=1).max() + 1)
        parts = [
            cls(np.zeros((exponents.shape[1], 0)), np.zeros((n, 0)), np.zeros((0, len(orders))))
        ]
        present = coefficients.any(axis=0)
        for powers, w in zip(exponents[present], coefficients.T[present], strict=True):
            grid, c = waring.of_monomial(tuple(powers[powers > 0].tolist()))
            V = np.zeros((len(powers), len(c)))
            V[powers > 0] = grid
            parts.append(cls.of(V, np.outer(w, c**0), np.outer(c, orders == powers.sum())))
        return joined(parts)

    @property
    def rank(self) -> int:
        return len(self.C)

    @property
    def widths(self) -> IntArray:
        """How many inputs each ridge has."""
        return np.count_nonzero(self.V, axis=0)

    @property
    def heights(self) -> Array:
        """About how many digits each column of V takes, in whole numbers."""
        ratios = np.abs(self.V / np.abs(self.V).max(axis=0, initial=0.0)).round(9)
        return np.array([sum(map(_digits, v[v > 0].tolist())) for v in ratios.T])

    def keeping(self, kept: np.ndarray | list[int]) -> "Ridges":
        return Ridges(self.V[:, kept], self.W[:, kept], self.C[kept])

    def derivative(self, powers: IntArray) -> Array:
        """(n, m): up to a factor, the linear part of the derivative with these powers."""
        used = powers > 0
        weights = self.C[:, powers.sum() + 1] * (self.V[used].T ** powers[used]).prod(axis=1)
        return cleaned(self.W * weights @ self.V.T, np.abs(weights).max(initial=0.0))


def joined(parts: Iterable[Ridges]) -> Ridges:
    V, W, C = zip(*parts, strict=True)
    return Ridges(np.hstack(V), np.hstack(W), np.vstack(C))


def cleaned(A: Array, scale: Array | float) -> Array:
    return np.where(np.abs(A) > ZERO * scale, A, 0.0)


def labels(columns: Array) -> list[bytes]:
    """Equal for unit columns that differ only by rounding."""
    return [column.tobytes() for column in columns.T.round(9) + 0.0]


def merged(ridges: Ridges) -> Ridges:
    """The same sum, in which ridges that share a direction, and all the lines, are fewest."""
    groups: dict[bytes, list[int]] = {}
    for i, label in enumerate(labels(ridges.V)):
        groups.setdefault(label, []).append(i)
    parts = [ridges.keeping([group[0] for group in groups.values() if len(group) == 1])]
    for shared in (ridges.keeping(group) for group in groups.values() if len(group) > 1):
        sizes = nonzero(np.abs(shared.C).max(axis=0))
        W, C = _skeleton(shared.W @ shared.C[:, ::-1] / sizes[::-1])
        parts.append(Ridges.of(shared.V[:, [0] * len(C)], W, C[:, ::-1] * sizes))
    ridges = joined(parts)
    straight = np.count_nonzero(ridges.C[:, 2:], axis=1) == 0
    if np.count_nonzero(straight) > 1:
        lines = ridges.keeping(straight)
        W, rows = _skeleton(lines.W * lines.C[:, 1] @ lines.V.T / nonzero(np.abs(lines.C).max()))
        if len(rows) < lines.rank:
            C = np.abs(lines.C).max(axis=0) * np.ones((len(rows), 1))
            return joined([ridges.keeping(~straight), Ridges.of(rows.T, W, C)])
    return ridges


def eliminated(ridges: Ridges, order: IntArray, budget: Budget) -> Ridges:
    """The same sum, without each ridge in turn that those which remain can stand in for."""
    V, W, C = ridges.V, ridges.W, np.array(ridges.C.T)
    degrees, sizes = np.flatnonzero(C.any(axis=1)), np.abs(C).max(axis=1, keepdims=True)
    budget.spend(50 * len(degrees) * ridges.rank**3)
    values, vectors = np.linalg.eigh(W.T @ W * (V.T @ V) ** degrees[:, None, None])
    null = vectors * (values < DEPENDENT * ridges.rank * values[:, -1:])[:, None]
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
    C = cleaned(C, sizes)
    return Ridges(V, W, C.T).keeping(np.flatnonzero(C.any(axis=0)))


def _normalised(columns: Array) -> tuple[Array, Array]:
    """Unit columns whose first nonzero entries are positive, and what they were divided by."""
    columns = cleaned(columns, np.abs(columns).max(axis=0))
    leading = columns[(columns != 0).argmax(axis=0), np.arange(columns.shape[1])]
    scales = np.linalg.norm(columns, axis=0) * np.sign(leading)
    return columns / scales, scales


def _skeleton(A: Array) -> tuple[Array, Array]:
    """The fewest columns and rows whose product is A, whose entries are of about unit size.

    This is Gaussian elimination, which keeps zeros and simple ratios.
    """
    columns, rows = np.zeros((len(A), 0)), np.zeros((0, A.shape[1]))
    if np.linalg.matrix_rank(A := cleaned(A, 1.0), ZERO) == len(used := np.flatnonzero(A.any(1))):
        return np.eye(len(A))[:, used], A[used]
    while A.any():
        i, j = np.unravel_index(np.abs(A).argmax(), A.shape)
        columns, rows = np.column_stack([columns, A[:, j] / A[i, j]]), np.vstack([rows, A[i]])
        A = cleaned(A - np.outer(columns[:, -1], A[i]), 1.0)
    return columns, rows


@lru_cache(maxsize=4096)
def _digits(ratio: float) -> float:
    fraction = Fraction(ratio).limit_denominator(_DENOMINATOR)
    simple = fraction and math.isclose(fraction, ratio, abs_tol=1e-8)
    return math.log10(fraction.numerator * fraction.denominator if simple else _DENOMINATOR**2)

"""The bases in which branches are fitted: Legendre polynomials, and P-splines.

A basis is a series of functions, numbered by order. Order 0 is the constant and order 1 the line.
A branch has the orders from `lowest` up to its own highest; those below `lowest` are left to the
model's offset and linear term. For a polynomial the highest order is the degree.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebder

from unbraid.model import spline
from unbraid.model.branch import shifted_powers
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, IntArray, extremes, nonzero

# The knots reach a little past the arguments, which then have room to move.
_REACH = 1.04
# A new spline starts no finer than this, since a fine one finds its direction less easily.
_NEW_SIZE = 10
# Higher powers swing widely past the last sample.
TAME_DEGREE = 5
_ORDERS = np.arange(3)[:, None]


class Layout(NamedTuple):
    """What each branch keeps while its directions move. The last axis runs over the branches."""

    orders: IntArray  # the highest of each branch
    spans: Array  # (2, r): the ends of a spline's knots, or a polynomial's range if that is fixed
    smoothing: Array  # the weight of a spline's roughness

    def keeping(self, kept: np.ndarray) -> "Layout":
        return Layout(self.orders[kept], self.spans[:, kept], self.smoothing[kept])

    def joined(self, other: "Layout") -> "Layout":
        return Layout._make(map(np.hstack, zip(self, other, strict=True)))


@dataclass(frozen=True)
class _Basis:
    highest: int
    lowest: int

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickled results may know `highest` by its older name."""
        vars(self).update({"highest" if key == "degree" else key: x for key, x in state.items()})

    @property
    def size(self) -> int:
        return self.highest - self.lowest + 1


@dataclass(frozen=True)
class PolynomialBasis(_Basis):
    """Legendre polynomials, stretched over the range of each branch's arguments."""

    @property
    def degree(self) -> int:
        return self.highest

    def layout(self, X: Array) -> Layout:
        rank = X.shape[1]
        return Layout(np.full(rank, self.highest), np.zeros((2, rank)), np.zeros(rank))

    def tabulate(self, X: Array, layout: Layout | None = None) -> tuple[Array, Array, Array]:
        """Values and two derivatives at the arguments X (N, r), each (r, N, size).

        The orders above each branch's own degree are zero.
        """
        middle, half = _stretch(X, layout)
        # The points run fastest in memory, since all later work sums or mixes along them.
        chebyshev = np.empty((self.highest + 1, *X.shape[::-1]))
        chebyshev[0] = 1.0
        doubled = (X.T - middle[:, None]) * (2 / half)[:, None]
        chebyshev[1:2] = doubled / 2
        for k in range(2, self.highest + 1):
            np.multiply(doubled, chebyshev[k - 1], out=chebyshev[k])
            chebyshev[k] -= chebyshev[k - 2]
        operators = _operators(self)[:, None] / (half**_ORDERS)[:, :, None, None]
        if layout is not None and layout.orders.min(initial=self.highest) < self.highest:
            used = np.arange(self.lowest, self.highest + 1) <= layout.orders[:, None]
            operators *= used[:, :, None]
        values, slopes, curvatures = (operators @ chebyshev.swapaxes(0, 1)).swapaxes(2, 3)
        return values, slopes, curvatures

    def penalties(self, layout: Layout) -> Array:
        """(r, size): what the square of each coefficient adds to the squared error."""
        return np.zeros((len(layout.orders), self.size))

    def curves(self, X: Array, C: Array, layout: Layout) -> Array:
        """The branches with coefficients C (r, size) in plain powers of x, (r, degree + 1)."""
        middle, half = _stretch(X, layout)
        stretched = C @ _to_powers(self) / half[:, None] ** np.arange(self.highest + 1)
        return shifted_powers(stretched, -middle)


def _legendre_series(basis: PolynomialBasis, times_x: Array) -> Array:
    """(size, degree + 1): the functions in a basis where `c @ times_x` multiplies by x."""
    series = np.zeros((basis.highest + 2, basis.highest + 1))
    series[0, 0] = 1.0
    for k in range(basis.highest):
        series[k + 1] = ((2 * k + 1) * series[k] @ times_x - k * series[k - 1]) / (k + 1)
    orders = np.arange(basis.lowest, basis.highest + 1)
    return series[orders] * np.sqrt(2 * orders + 1)[:, None]


@cache
def _operators(basis: PolynomialBasis) -> Array:
    """From Chebyshev polynomials, whose recurrence is the cheapest, to values and derivatives."""
    count = basis.highest + 1
    times_x = (np.eye(count, k=1) + np.eye(count, k=-1)) / 2
    times_x[0] *= 2
    derivative = np.zeros((count, count))
    derivative[:, :-1] = chebder(np.eye(count), axis=1)
    values = _legendre_series(basis, times_x)
    return np.array([values, values @ derivative, values @ derivative @ derivative])


@cache
def _to_powers(basis: PolynomialBasis) -> Array:
    return _legendre_series(basis, np.eye(basis.highest + 1, k=1))


@dataclass(frozen=True)
class SplineBasis(_Basis):
    """P-splines: cubic B-splines on equal pieces, with a penalty on second differences.

    A branch whose highest order is k has k + 1 coefficients, on k - 2 pieces, and linear tails. The
    functions are the mixtures of B-splines that make the penalty diagonal, ordered by roughness.
    `smoothing` is the penalty's weight in a new branch.
    """

    smoothing: float
    degree = SplineBranch.degree

    def layout(self, X: Array) -> Layout:
        middle, half = _range(X)
        rank, spans = X.shape[1], middle + np.outer([-1, 1], _REACH * half)
        orders = np.full(rank, min(self.highest, _NEW_SIZE))
        return Layout(orders, spans, np.full(rank, self.smoothing))

    def tabulate(self, X: Array, layout: Layout) -> tuple[Array, Array, Array]:
        tables = np.zeros((3, X.shape[1], len(X), self.size))
        for i, (order, (low, high)) in enumerate(zip(layout.orders, layout.spans.T, strict=True)):
            powers = _modes(order).powers[:, :, self.lowest :]
            for table, part in zip(
                tables, spline.tabulated(powers, X[:, i], low, high), strict=True
            ):
                table[i, :, : part.shape[1]] = part
        return tables[0], tables[1], tables[2]

    def penalties(self, layout: Layout) -> Array:
        roughness = np.zeros((len(layout.orders), self.highest + 1))
        for row, order in zip(roughness, layout.orders, strict=True):
            row[: order + 1] = _modes(order).roughness
        return roughness[:, self.lowest :] * layout.smoothing[:, None]

    def curves(self, X: Array, C: Array, layout: Layout) -> tuple[SplineBranch, ...]:
        mixtures = (_modes(order).mixtures[:, self.lowest :] for order in layout.orders)
        return tuple(
            SplineBranch(mixture @ c[: mixture.shape[1]], low=low, high=high)
            for mixture, c, (low, high) in zip(mixtures, C, layout.spans.T, strict=True)
        )


Basis = PolynomialBasis | SplineBasis


class _Modes(NamedTuple):
    mixtures: Array  # (K, K): a column of B-spline coefficients for each order
    powers: Array
    roughness: Array  # (K,): about the integral of the squared curvature, on a span of length 1


@cache
def _modes(highest: int) -> _Modes:
    count = highest + 1
    plain = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 2, increasing=True))[0]
    differences = np.diff(np.eye(count), 2, axis=0)
    _, sizes, rough = scipy.linalg.svd(differences, full_matrices=False)
    mixtures = np.hstack([plain, rough[::-1].T]) * np.sqrt(count)
    roughness = np.r_[np.zeros(2), sizes[::-1] ** 2 * count * (count - 3.0) ** 3]
    return _Modes(mixtures, spline.piece_powers(mixtures), roughness)


def on_span(basis: Basis, x: Array, layout: Layout) -> list[Array]:
    """The tables, each (N, size), of a single branch that has a span."""
    return [table[0] for table in basis.tabulate(x[:, None], layout)]


def _stretch(X: Array, layout: Layout | None) -> tuple[Array, Array]:
    return _range(layout.spans if layout is not None and np.count_nonzero(layout.spans) else X)


def _range(X: Array) -> tuple[Array, Array]:
    low, high = extremes(X)
    return (high + low) / 2, nonzero((high - low) / 2)

"""The bases in which branches are fitted: their protocol, Legendre polynomials and splines.

A basis is a series of functions, numbered by order. Order 0 is the constant and order 1 the line.
A branch has the orders from `lowest` up to its own highest; those below `lowest` are left to the
model's offset and linear term. For a polynomial the highest order is the degree.

For a fit with priors, a basis also has numbered kernels. Each gives the `variances` of the orders
above the line. It has `neighbours`, and a `covariance` in the functions of any other kernel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebder

from unbraid.model import kernels
from unbraid.model.branch import shift_polynomial
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.model.tabulation import SplineTables, Tables, Tabulation, stacked_modes
from unbraid.numerics.linalg import Array, IntArray, min_and_max, safe_divisor

# A branch's span is at least, and a spline's at most, this many times the range of its arguments.
_REACH, _FAR = 1.04, 2.2
# Higher powers swing widely past the last sample.
MAX_SAFE_DEGREE = 5
_ORDERS = np.arange(3)[:, None]


class Layout(NamedTuple):
    """The size, span and prior of each branch, which stay fixed while its directions are fitted.

    The last axis of each array runs over the branches.
    """

    orders: IntArray  # the highest of each branch
    spans: Array  # (2, r): the range of each branch's functions; zeros if a polynomial's is free
    kernels: IntArray  # the prior's shape: the number of a kernel, or a polynomial's degree

    def keeping(self, kept: np.ndarray) -> "Layout":
        return Layout(self.orders[kept], self.spans[:, kept], self.kernels[kept])

    def joined(self, other: "Layout") -> "Layout":
        return Layout._make(map(np.hstack, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Basis(Protocol):
    """The functions of the orders from `lowest` to `highest`. `BASES` lists the classes.

    A basis is a frozen dataclass that inherits from this class, and writes the methods that have no
    body here. By default it has two kernels: that of a straight branch, and `first_kernel`.
    """

    highest: int
    lowest: int

    # Whether this is the basis of exact fits, in which a kernel's number is a degree.
    is_polynomial: ClassVar[bool] = False
    # Whether the branches are splines in the modes of `model.kernels`. Only then are shorter length
    # scales sought, gaps in the data bridged, and knots removed.
    has_knots: ClassVar[bool] = False
    line: ClassVar[int] = 0  # the kernel of a straight branch
    # The kernel and the highest order with which a branch starts, unless it is a polynomial.
    first_kernel: ClassVar[int] = 1
    first_order: ClassVar[int] = 7

    def __hash__(self) -> int:
        return hash((self.highest, self.lowest))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickled basis, in which `highest` may have its former name."""
        vars(self).update({"highest" if key == "degree" else key: x for key, x in state.items()})

    @property
    def size(self) -> int:
        """Return the number of functions."""
        return self.highest - self.lowest + 1

    @property
    def degree(self) -> int:
        """Return the highest power of a polynomial, or 3 for any other basis."""
        return self.highest if self.is_polynomial else SplineBranch.degree

    def tabulate(self, X: Array, layout: Layout) -> Tabulation:
        """Return the values and two derivatives at the arguments X (N, r), each (r, N, size).

        The orders above each branch's own highest are zero.
        """

    def variances(self, kernel: int) -> Array:
        """Return the prior variance of every order from 0 up, for a curve of unit amplitude.

        Those of orders 0 and 1 are not used. For the kernel `line`, all the others are 0.
        """

    def curves(self, X: Array, C: Array, layout: Layout) -> Array | tuple[Branch, ...]:
        """Return the branches with the coefficients C (r, size), or a polynomial's powers."""

    def layout(self, X: Array) -> Layout:
        """Return the layout of new branches with the arguments X (N, r)."""
        rank = X.shape[1]
        return Layout(np.full(rank, self.highest), _spans(X), np.full(rank, self.first_kernel))

    def spans(self, X: Array, corners: Array) -> Array:
        """Return spans (2, r) for the arguments X, which over the whole box reach the `corners`."""
        return _spans(X)

    def neighbours(self, kernel: int, most: int, series: int) -> tuple[int, ...]:
        """Return the curved kernels that a branch may take next, given its present `kernel`.

        `most` is the highest degree of a polynomial, and `series` is for `kernels.neighbours`.
        """
        return (self.first_kernel,)

    def covariance(self, kernel: int, within: int) -> Array:
        """Return the prior covariance under `kernel` of the orders of the kernel `within`."""
        return np.diag(self.variances(kernel))


@dataclass(frozen=True)
class PolynomialBasis(Basis):
    """Legendre polynomials, stretched over the range of each branch's arguments."""

    is_polynomial = True
    line = 1

    def layout(self, X: Array) -> Layout:
        degrees = np.full(X.shape[1], self.highest)
        return Layout(degrees, np.zeros((2, len(degrees))), degrees)

    def tabulate(self, X: Array, layout: Layout | None = None) -> Tabulation:
        middle, half = _mapped_range(X, layout)
        # The points run fastest in memory, since all later work sums or mixes along them.
        chebyshev = np.empty((self.highest + 1, *X.shape[::-1]))
        chebyshev[0] = 1.0
        doubled = (X.T - middle[:, None]) * (2 / half)[:, None]
        chebyshev[1:2] = doubled / 2
        for k in range(2, self.highest + 1):
            np.multiply(doubled, chebyshev[k - 1], out=chebyshev[k])
            chebyshev[k] -= chebyshev[k - 2]
        operators = _chebyshev_maps(self)[:, None] / (half**_ORDERS)[:, :, None, None]
        if layout is not None and layout.orders.min(initial=self.highest) < self.highest:
            used = np.arange(self.lowest, self.highest + 1) <= layout.orders[:, None]
            operators *= used[:, :, None]
        return Tables((operators @ chebyshev.swapaxes(0, 1)).swapaxes(2, 3))

    def variances(self, kernel: int) -> Array:
        """Return prior variances that are equal from order 2 to the degree, and 0 for two more."""
        return np.r_[0, 0, np.full(kernel - 1, 1 / max(kernel - 1, 1)), 0, 0]

    def neighbours(self, kernel: int, most: int, series: int) -> tuple[int, ...]:
        return tuple(range(max(kernel - 1, 2), min(kernel + 2, most) + 1))

    def covariance(self, kernel: int, within: int) -> Array:
        return np.diag(np.pad(self.variances(kernel), (0, 1))[: within + 3])

    def curves(self, X: Array, C: Array, layout: Layout) -> Array:
        """Return the branches with coefficients C (r, size) in powers of x, as (r, degree + 1)."""
        middle, half = _mapped_range(X, layout)
        stretched = C @ _to_powers(self) / half[:, None] ** np.arange(self.highest + 1)
        return shift_polynomial(stretched, -middle)


def _legendre_series(basis: PolynomialBasis, times_x: Array) -> Array:
    """Return the functions (size, degree + 1) in a basis where `times_x` multiplies by x."""
    series = np.zeros((basis.highest + 2, basis.highest + 1))
    series[0, 0] = 1.0
    for k in range(basis.highest):
        series[k + 1] = ((2 * k + 1) * series[k] @ times_x - k * series[k - 1]) / (k + 1)
    orders = np.arange(basis.lowest, basis.highest + 1)
    return series[orders] * np.sqrt(2 * orders + 1)[:, None]


@cache
def _chebyshev_maps(basis: PolynomialBasis) -> Array:
    """Return the maps from Chebyshev polynomials, which are cheapest, to values and derivatives."""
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
class SplineBasis(Basis):
    """Cubic splines on fine equal pieces, with linear tails, in the modes of a kernel."""

    has_knots = True
    line = kernels.LINE
    first_kernel = kernels.FIRST

    def tabulate(self, X: Array, layout: Layout) -> Tabulation:
        branches = tuple(zip(layout.kernels.tolist(), layout.orders.tolist(), strict=True))
        return SplineTables(X, layout.spans, stacked_modes(branches, self.lowest, self.size))

    def spans(self, X: Array, corners: Array) -> Array:
        """Return spans (2, r) that reach past the arguments toward the `corners` of the box."""
        near, far = _spans(X), _spans(X, _FAR)
        return np.clip(corners, [far[0], near[1]], [near[0], far[1]])

    def variances(self, kernel: int) -> Array:
        return kernels.modes(kernel).variances

    def neighbours(self, kernel: int, most: int, series: int) -> tuple[int, ...]:
        return kernels.neighbours(kernel, series)

    def covariance(self, kernel: int, within: int) -> Array:
        return kernels.covariance(kernel, within)

    def curves(self, X: Array, C: Array, layout: Layout) -> tuple[SplineBranch, ...]:
        found = []
        for c, (order, (low, high), kernel) in zip(C, _layout_of_each_branch(layout), strict=True):
            mixtures = kernels.modes(kernel).mixtures[:, self.lowest : order + 1]
            found.append(SplineBranch(mixtures @ c[: mixtures.shape[1]], low=low, high=high))
        return tuple(found)


# The names that `basis=` takes. With "auto", polynomials are tried as well.
BASES: dict[str, type[Basis]] = {
    "auto": SplineBasis,
    "polynomial": PolynomialBasis,
    "spline": SplineBasis,
}


def _spans(X: Array, reach: float = _REACH) -> Array:
    """Return ranges (2, r) that reach a little past the arguments, to leave them room to move."""
    middle, half = _middle_and_half_width(X)
    return middle + np.outer([-1, 1], reach * half)


def _layout_of_each_branch(layout: Layout) -> Iterator[tuple[int, Array, int]]:
    return zip(layout.orders.tolist(), layout.spans.T, layout.kernels.tolist(), strict=True)


def tabulate_one_branch(basis: Basis, x: Array, layout: Layout) -> list[Array]:
    """Return the values and two derivatives, each (N, size), of one branch's basis at x."""
    return [table[0] for table in basis.tabulate(x[:, None], layout)]


def _mapped_range(X: Array, layout: Layout | None) -> tuple[Array, Array]:
    return _middle_and_half_width(
        layout.spans if layout is not None and np.count_nonzero(layout.spans) else X
    )


def _middle_and_half_width(X: Array) -> tuple[Array, Array]:
    low, high = min_and_max(X)
    return (high + low) / 2, safe_divisor((high - low) / 2)

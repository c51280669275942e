"""Gaussian-process priors for a spline, as Karhunen-Loeve expansions in B-splines.

    g(t) = c_0 + c_1 t + sum over k of c_k mode_k(t),      c_k ~ N(0, amplitude * variance_k)

for t across the branch's span. The modes are the eigenvectors of a stationary kernel, once the
constant and the line are projected out. A smooth branch needs few, however fine the knots are.

Kernels are numbered. Number 0 is a straight line. Then each length, from long to short, has a
Gaussian kernel for analytic functions, and a Matern kernel of order 5/2 for rougher ones. Short
kernels have finer knots, which halve those of the longer ones.

That series comes three times. In the second and the third, the kernel is stationary in the
logarithm of the distance from one end. Those suit a branch that is steep there and flat elsewhere,
for which a stationary kernel would have to be short everywhere.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import (
    ROUNDING_EIGENVALUE,
    Array,
    min_and_max,
    safe_divisor,
    symmetric_eigenpairs,
)

LINE = 0
# As shares of the span.
_LENGTHS = 2.0 ** np.arange(1.5, -8, -0.5)
_SERIES = 2 * len(_LENGTHS)
# A Gaussian kernel of a third of the span, with which a new branch starts.
FIRST = 13


class Modes(NamedTuple):
    """The eigenfunctions of a kernel, and the prior variance of each one's coefficient."""

    mixtures: Array  # a column of B-spline coefficients for each mode, with an RMS of 1
    variances: Array  # 0 for the constant and the line; the rest add up to 1


def length(kernel: int) -> float:
    """Return the kernel's length scale as a share of the span. A line has that of a new branch."""
    return float(_LENGTHS[((kernel or FIRST) - 1) % _SERIES // 2])


def octaves() -> range:
    """Return Gaussian kernels whose lengths halve, from about that of a new branch on."""
    return range(FIRST + 2, _SERIES, 4)


def suitable_series(X: Array) -> list[int]:
    """Return, for each column of arguments, 1 or 2 if they crowd at that end, and otherwise 0."""
    low, high = min_and_max(X)
    middle = (X.mean(axis=0) - low) / safe_divisor(high - low)
    return [1 if share < 1 / 4 else 2 if share > 3 / 4 else 0 for share in middle.tolist()]


def neighbours(kernel: int, series: int) -> tuple[int, ...]:
    """Return this kernel, those that are much like it, and one of the `series` that may suit."""
    if kernel == LINE:
        return FIRST - 4, FIRST, FIRST + 4
    first, k = (kernel - 1) // _SERIES * _SERIES, (kernel - 1) % _SERIES + 1
    # A Matern kernel is as wiggly as a Gaussian one that is shorter.
    others = (k - 1, k - 3) if k % 2 else (k + 1, k + 3)
    own = (first + j for j in (k, k - 2, k + 2, k - 6, k - 4, *others) if 0 < j <= _SERIES)
    if first:
        return *own, k
    return (*own, max(min(k - 4, FIRST), 1) + series * _SERIES) if series else tuple(own)


@cache
def modes(kernel: int) -> Modes:
    """Return a kernel's modes. A line gets those of a new branch, to test it for curvature."""
    pieces = 2 ** int(np.clip(np.ceil(2.5 - np.log2(length(kernel))), 7, 10))
    t, rough = np.linspace(0, 1, pieces + 3), (kernel or FIRST) % 2 == 0
    warped = (t, np.log1p(99 * t) / np.log(100), np.log1p(99 - 99 * t) / np.log(100))
    s = warped[max(kernel - 1, 0) // _SERIES]
    d = np.abs(s[:, None] - s) / length(kernel)
    logs = np.log1p(5**0.5 * d + 5 * d**2 / 3) - 5**0.5 * d if rough else -(d**2) / 2
    plain, rest = np.hsplit(np.linalg.qr(np.vander(t, 2, increasing=True), "complete")[0], [2])
    values, vectors = symmetric_eigenpairs(rest.T @ np.expm1(logs) @ rest)
    variances = np.maximum(values[::-1] / values.sum(), ROUNDING_EIGENVALUE)[: pieces * 7 // 16 - 2]
    vectors = vectors[:, ::-1][:, : np.count_nonzero(variances > ROUNDING_EIGENVALUE)]
    mixtures = np.hstack([plain, rest @ vectors]) * np.sqrt(len(t))
    variances = np.r_[0, 0, variances[: vectors.shape[1]] * (kernel != LINE)]
    return Modes(mixtures, variances)


@cache
def covariance(kernel: int, within: int) -> Array:
    """Return the covariance that `kernel` gives the coefficients of the modes of `within`."""
    own, others = modes(kernel), modes(within).mixtures
    count = max(len(own.mixtures), len(others))
    mixtures, others = on_finer_knots(own.mixtures, count), on_finer_knots(others, count)
    root = np.linalg.solve(others.T @ others, others.T @ mixtures) * np.sqrt(own.variances)
    return root @ root.T


def on_finer_knots(coefficients: Array, count: int) -> Array:
    """Return the same splines in `count` B-splines, by halving each piece as often as needed."""
    while len(coefficients) < count:
        c, coefficients = coefficients, np.empty((2 * len(coefficients) - 3, coefficients.shape[1]))
        coefficients[::2], coefficients[1::2] = (
            (c[:-1] + c[1:]) / 2,
            (c[:-2] + 6 * c[1:-1] + c[2:]) / 8,
        )
    return coefficients

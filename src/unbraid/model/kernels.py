"""Gaussian-process priors for a spline, as Karhunen-Loeve expansions in B-splines.

    g(t) = c_0 + c_1 t + sum over k of c_k mode_k(t),      c_k ~ N(0, amplitude * variance_k)

for t across the branch's span. The modes are the eigenvectors of a stationary kernel, once the
constant and the line are projected out. A smooth branch needs few, however fine the knots are.

Kernels are numbered. Number 0 is a straight line. Then each length, from long to short, has a
Gaussian kernel for analytic functions, and a Matern kernel of order 5/2 for rougher ones.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array, symmetric_eigenpairs

LINE = 0
MOST_MODES = 56
B_SPLINES = 131
# As shares of the span.
_LENGTHS = 2.0 ** np.arange(1.5, -6, -0.5)
# A Gaussian kernel of a third of the span, with which a new branch starts.
FIRST = 13
# Relatively smaller eigenvalues are rounding.
_RESOLVED = 1e-14


class Modes(NamedTuple):
    mixtures: Array  # a column of B-spline coefficients for each mode, with an RMS of 1
    variances: Array  # 0 for the constant and the line; the rest add up to 1


def neighbours(kernel: int) -> tuple[int, ...]:
    """This kernel, those a step longer and shorter, and the other kind at about its length."""
    if kernel == LINE:
        return FIRST - 4, FIRST, FIRST + 4
    # A Matern kernel is as wiggly as a Gaussian one that is shorter.
    others = (kernel - 1, kernel - 3) if kernel % 2 else (kernel + 1, kernel + 3)
    return tuple(
        k
        for k in (kernel, kernel - 2, kernel + 2, kernel - 6, kernel - 4, *others)
        if 0 < k <= 2 * len(_LENGTHS)
    )


@cache
def modes(kernel: int) -> Modes:
    """A line has the modes of a new branch, with which to test it for curvature."""
    t = np.linspace(0, 1, B_SPLINES)
    rung, rough = divmod((kernel or FIRST) - 1, 2)
    d = np.abs(t[:, None] - t) / _LENGTHS[rung]
    logs = np.log1p(5**0.5 * d + 5 * d**2 / 3) - 5**0.5 * d if rough else -(d**2) / 2
    plain, rest = np.hsplit(np.linalg.qr(np.vander(t, 2, increasing=True), "complete")[0], [2])
    values, vectors = symmetric_eigenpairs(rest.T @ np.expm1(logs) @ rest)
    variances = np.maximum(values[::-1] / values.sum(), _RESOLVED)[: MOST_MODES - 2]
    vectors = vectors[:, ::-1][:, : np.count_nonzero(variances > _RESOLVED)]
    mixtures = np.hstack([plain, rest @ vectors]) * np.sqrt(len(t))
    variances = np.r_[0, 0, variances[: vectors.shape[1]] * (kernel != LINE)]
    return Modes(mixtures, variances)


@cache
def covariance(kernel: int, within: int) -> Array:
    """The covariance that `kernel` gives the coefficients of the modes of `within`."""
    own = modes(kernel)
    root = modes(within).mixtures.T @ own.mixtures * np.sqrt(own.variances) / B_SPLINES
    return root @ root.T

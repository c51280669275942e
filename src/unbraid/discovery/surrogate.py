"""A small kriging model, whose gradients show a table's structure before any formula is tried."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from unbraid.numerics.linalg import Array, mean_and_std, rms, safe_divisor

# The correlation lengths that are tried, in units of the RMS distance over the root of 2.
_LENGTHS = 0.5, 1.0, 2.0, 4.0
_NUGGETS = 10.0 ** np.arange(-11, 2)


class Kriging(NamedTuple):
    """A surrogate at its own N points."""

    gradients: Array  # (N, m)
    values: Array  # (N,)
    residuals: Array  # (N,): each is that of the model without its point


def fit_kriging(X: Array, y: Array) -> Kriging:
    """Return the Gaussian-kernel model of least leave-one-out error, by length and nugget."""
    mean, sizes = mean_and_std(X)
    sizes = safe_divisor(sizes) * X.shape[1] ** 0.5
    Z, centred, fits = (X - mean) / sizes, y - y.mean(), []
    squares = cdist(Z, Z, "sqeuclidean")
    for length in _LENGTHS:
        K = np.exp(-squares / (2 * length**2))
        spectrum, axes, _ = lapack.dsyevd(K)
        inverses = 1 / (np.maximum(spectrum, 0)[:, None] + _NUGGETS)
        weights = axes @ ((centred @ axes)[:, None] * inverses)
        residuals = weights / (axes**2 @ inverses)
        best = int(np.abs(residuals).mean(axis=0).argmin())
        values = K @ weights[:, best]
        slopes = (K @ (weights[:, [best]] * Z) - values[:, None] * Z) / (length**2 * sizes)
        fits.append(Kriging(slopes, values + y.mean(), residuals[:, best]))
    return min(fits, key=lambda fit: np.abs(fit.residuals).mean())


def predictable_share(X: Array, residuals: Array) -> float:
    """Return the share of the residuals' variance that a smooth function of X predicts."""
    return float(1 - (rms(fit_kriging(X, residuals).residuals) / safe_divisor(rms(residuals))) ** 2)

"""Tests a residual for white noise, by its largest singular value and the Marchenko-Pastur edge.

Each branch adds a term of rank one to the matrix that has a flattened Jacobian in each row. So a
branch that is missing or wrong shows as a singular value of the residual, above those of noise.
"""

import numpy as np

from unbraid.numerics.linalg import Array, eigenvalues_exceed, nonzero, rms
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit

# Rows and columns for each branch, with fewer of which a poor fit's residual could pass for noise.
_ROOM = 3
# The largest singular value of noise, squared, stays within this factor of its limit for large
# sizes, even where the fit has spread a noisy entry's error over quiet ones.
_EDGE = 1.3
# Each branch must explain this many times more than any that the residual could still hold.
_FIRM = 4.0


def leaves_only_noise(fit: Fit) -> bool:
    data, residual = fit.objective.data, fit.residual.jacobians
    if data.seen is not None or not 0 < _ROOM * fit.rank <= min(residual.shape):
        return False
    # Noise may be larger in some entries and at some points.
    even = residual / nonzero(rms(residual))
    even /= nonzero(rms(even.T))[:, None]
    if not _norm_below(even, _EDGE * np.sqrt(even.shape).sum() ** 2):
        return False
    # That also hides a branch in a single entry, but none that is worth one of the fit's own.
    weighed = fit.objective.metric.whitened(fit.residual)[-residual.size :].reshape(residual.shape)
    return _norm_below(weighed, moves.losses(fit).min() / _FIRM)


def _norm_below(A: Array, squared: float) -> bool:
    return eigenvalues_exceed(-(A @ A.T if len(A) < A.shape[1] else A.T @ A), -squared)

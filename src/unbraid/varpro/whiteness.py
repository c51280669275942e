"""Tests a residual for white noise, by its largest singular value and the Marchenko-Pastur edge.

Each branch adds a term of rank one to the matrix that has a flattened Jacobian in each row. So a
branch that is missing or wrong shows as a singular value of the residual, above those of noise.
"""

import numpy as np

from unbraid.numerics.linalg import Array, eigenvalues_exceed, rms, safe_divisor
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit

# The test needs this many rows and columns for each branch, or a poor fit could pass it.
_SIZE_PER_BRANCH = 3
# The largest squared singular value of noise stays within this factor of its asymptotic value, even
# where the fit has spread a noisy entry's error over quiet ones.
_EDGE_MARGIN = 1.3
# Each branch must explain this many times more than any that the residual could still hold.
_BRANCH_MARGIN = 4.0


def leaves_only_noise(fit: Fit) -> bool:
    """Return whether the residual Jacobians look like white noise, with no branch left in them."""
    data, residual = fit.objective.data, fit.residual.jacobians
    if data.seen is not None or not 0 < _SIZE_PER_BRANCH * fit.rank <= min(residual.shape):
        return False
    # Noise may be larger in some entries and at some points.
    levelled = residual / safe_divisor(rms(residual))
    levelled /= safe_divisor(rms(levelled.T))[:, None]
    if not _is_norm_below(levelled, _EDGE_MARGIN * np.sqrt(levelled.shape).sum() ** 2):
        return False
    # Levelling also hides a branch in a single entry, so compare with the weakest branch too.
    whitened = fit.objective.metric.whiten(fit.residual)[-residual.size :].reshape(residual.shape)
    return _is_norm_below(whitened, moves.removal_losses(fit).min() / _BRANCH_MARGIN)


def _is_norm_below(A: Array, squared_limit: float) -> bool:
    """Return whether the squared spectral norm of A is below the limit."""
    return eigenvalues_exceed(-(A @ A.T if len(A) < A.shape[1] else A.T @ A), -squared_limit)

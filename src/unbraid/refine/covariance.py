"""The covariance of the fitted parameters of a chain, to first order."""

from typing import NamedTuple, Self

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor, symmetric_eigenpairs
from unbraid.refine.fit import ChainFit

# The data leave free any direction in which the scaled Gram matrix has a smaller eigenvalue.
_NULL_EIGENVALUE = 1e-11
# They leave free any quantity that has more than this share of its squared gradient in those.
_NULL_SHARE = 1e-6


class ParameterCovariance(NamedTuple):
    """Two estimates of the covariance of P parameters.

    The classical estimate takes the likelihood's variances as right, up to a common factor. The
    sandwich estimate needs only independent rows, but is often too small when those are few. So a
    standard error is the larger of the two that they give.
    """

    # The arrays measure each parameter in this unit (P,), which gives the Gram matrix a unit
    # diagonal. It is 0 for a fixed parameter.
    units: Array
    classical: Array  # (P, P)
    sandwich: Array  # (P, P)
    null: Array  # (P, k): an orthonormal basis of the directions that the data leave free

    @classmethod
    def of(cls, fit: ChainFit) -> Self:
        """Return the covariance at a fit that has converged, and has more values than unknowns."""
        free, size = fit.unknowns.free, fit.predictions.size
        values, axes, scales = scaled_eigenpairs(size * fit.unconstrained_equations().gram)
        is_known, units = values > _NULL_EIGENVALUE, np.zeros(len(free))
        directions = np.zeros((len(free), len(values)))
        directions[free], units[free] = axes, 1 / scales
        root = directions[:, is_known] / np.sqrt(values[is_known])

        residuals, weights = fit.likelihood.residuals_and_weights(fit.predictions)
        count = np.count_nonzero(np.broadcast_to(weights, residuals.shape))
        spare = max(count - is_known.sum(), 1)
        (dense, F, vectors), scores = fit.derivatives(), residuals * weights
        gradients = np.c_[np.einsum("ik,ikq->iq", scores, dense), F * (scores @ vectors.T)]
        influences = gradients / scales @ root[free] @ root.T
        classical = np.sum(residuals * scores) / spare * root @ root.T
        sandwich = count / spare * influences.T @ influences
        return cls(units, classical, sandwich, directions[:, ~is_known])

    def select(self, indices: np.ndarray) -> Self:
        """Return the covariance of the parameters with these indices."""
        square = np.ix_(indices, indices)
        return type(self)(
            self.units[indices], self.classical[square], self.sandwich[square], self.null[indices]
        )

    def standard_errors(self, gradients: Array) -> Array:
        """Return the errors of quantities with these gradients (k, P), infinite for free ones."""
        scaled = gradients * self.units
        variances = [np.sum(scaled @ C * scaled, axis=1) for C in (self.classical, self.sandwich)]
        unknown = np.sum((scaled @ self.null) ** 2, axis=1) / safe_divisor(
            np.sum(scaled**2, axis=1)
        )
        errors = np.sqrt(np.abs(variances).max(axis=0))
        return np.where((unknown <= _NULL_SHARE) & np.isfinite(errors), errors, np.inf)


def scaled_eigenpairs(gram: Array) -> tuple[Array, Array, Array]:
    """Scale a Gram matrix to a unit diagonal, and return its eigenvalues, vectors and scales."""
    gram = np.nan_to_num(gram, posinf=0, neginf=0)
    scales = np.sqrt(np.maximum(gram.diagonal(), 1e-200))
    return *symmetric_eigenpairs(gram / scales / scales[:, None]), scales

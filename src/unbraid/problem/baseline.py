"""The cross-validated error of a plain regression, with which a model's error is compared."""

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.samples import Samples, normalised_weights
from unbraid.functions.scales import exponentials
from unbraid.numerics.linalg import (
    CHUNK_ELEMENTS,
    Array,
    IntArray,
    column_norms,
    column_space,
    column_std,
    safe_divisor,
)
from unbraid.problem.holdout import group_labels

_MAX_TERMS = 300


def _orthonormal_basis(table: Array) -> Array:
    """Return an orthonormal basis of the columns. For a large table the row space is quicker."""
    large = table.size > CHUNK_ELEMENTS
    axes, sizes = column_space(table.T if large else table)
    kept = sizes > 1e-9 * sizes.max(initial=0)
    return table @ (axes[:, kept] / sizes[kept]) if large else axes[:, kept]


def _left_out_residuals(Q: Array, residuals: Array, labels: IntArray) -> Array:
    """Return the residuals of a fit to orthonormal columns Q, had each group been left out."""
    left_out, sizes = np.empty_like(residuals), np.bincount(labels)
    order = labels.argsort(kind="stable")
    for size in np.unique(sizes):
        rows = order[sizes[labels[order]] == size].reshape(-1, size)
        axes, leverage_roots, _ = np.linalg.svd(Q[rows], full_matrices=False)
        inflation = 1 / np.maximum(1 - leverage_roots**2, 1e-9) - 1
        along = axes.swapaxes(1, 2) @ residuals[rows]
        left_out[rows] = residuals[rows] + axes @ (inflation[:, :, None] * along)
    return left_out


def regression_error(
    U: Array, Z: Array, Y: Array, samples: Samples, degree: int = 1, logs: np.ndarray | None = None
) -> Array:
    """Return the cross-validated relative error (n,) in Y of a polynomial regression on U.

    The regression is for Z, which is Y with the logarithms of the columns in `logs`. Each group of
    rows is left out in turn, or else each distinct point. With too many terms the error is
    infinite.
    """
    terms = monomials.count(U.shape[1], degree)
    if terms + 2 > len(U) or (degree > 1 and terms > _MAX_TERMS):
        return np.full(Y.shape[1], np.inf)
    table = monomials.table((U - U.mean(axis=0)) / safe_divisor(column_std(U)), degree)
    weights = normalised_weights(samples)
    roots = np.sqrt(weights.min(axis=1, keepdims=True))
    Q, centred = _orthonormal_basis(table * roots), (Z - Z[0]) * roots
    residuals = _left_out_residuals(Q, centred - Q @ (Q.T @ centred), group_labels(samples))
    guesses = Z - residuals / safe_divisor(roots)
    with np.errstate(all="ignore"):
        errors = (guesses if logs is None else exponentials(guesses, logs)) - Y
        spread = column_norms((Y - np.sum(weights * Y, axis=0)) * roots)
        return np.nan_to_num(column_norms(errors * roots) / spread, nan=np.inf)

"""The active subspace: the eigenvectors of the mean outer product of the gradient."""

from itertools import islice

import numpy as np

from unbraid.importance.box import BATCH, Box
from unbraid.importance.swaps import swaps_of
from unbraid.model.canonical import pivots
from unbraid.numerics.linalg import Array, row_chunks, safe_divisor

# The most batches of points, and the most entries in all their Jacobians.
_MOST_BATCHES, _MOST_ENTRIES = 16, 1e7


def active_subspace(box: Box) -> tuple[Array, Array]:
    """Return the falling eigenvalues of E[J^T J], and eigenvectors with largest entry positive."""
    m = len(box.low)
    eigenvalues, directions = np.zeros(m), np.eye(m)
    if not box.columns:
        return eigenvalues, directions
    C = _gradient_covariance(box)
    if not (used := C.any(axis=0)).any():
        return eigenvalues, directions
    values, vectors = np.linalg.eigh(C[np.ix_(used, used)])
    eigenvalues[: len(values)] = np.maximum(values[::-1], 0)
    directions = np.hstack([directions[:, used] @ vectors[:, ::-1], directions[:, ~used]])
    return eigenvalues, directions * np.sign(directions[pivots(directions), np.arange(m)]) + 0.0


def _gradient_covariance(box: Box) -> Array:
    """Return E[J^T J] (m, m) per varying output, for inputs in [-1, 1] and unit output variance."""
    model, (into, out) = box.model, box.model.log_masks
    n, m = len(model.outputs), len(model.inputs)
    count = 2 ** int(np.log2(np.clip(_MOST_ENTRIES / (BATCH * n * m), 1, _MOST_BATCHES)))
    Z = np.hstack([*islice(box.batches(1), count)])
    swaps, C = swaps_of(model, Z), np.zeros((m, m))
    widths = safe_divisor(np.ptp(swaps.values, axis=1))
    spreads = safe_divisor(np.std(swaps.values / widths[:, None], axis=1)) * widths
    left = np.where(out, swaps.values.T, 1) * ~swaps.constant / spreads
    for rows in row_chunks(Z.shape[1], n * m):
        points = Z.T[rows]
        right = box.half_widths * np.exp(-points, np.ones_like(points), where=into)
        J = model.unscaled.jacobians_at(points) * left[rows, :, None] * right[:, None]
        C += J.reshape(-1, m).T @ J.reshape(-1, m)
    return C / (Z.shape[1] * max(np.count_nonzero(~swaps.constant), 1))

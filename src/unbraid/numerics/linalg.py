"""Small dense kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
IntArray = NDArray[np.int64]

EPSILON = float(np.finfo(float).eps)

# Elements in a temporary array: large enough for BLAS to run at speed, small enough to be harmless.
CHUNK_ELEMENTS = 2_000_000


def chunks(rows: int, width: int) -> list[slice]:
    """Slices that cover `rows`, each small enough for a temporary of that `width`."""
    size = max(1, CHUNK_ELEMENTS // max(width, 1))
    return [slice(start, start + size) for start in range(0, rows, size)]


def rms(A: Array) -> Array:
    """Root mean square along the first axis, safe from overflow and underflow."""
    peak = nonzero(np.abs(A).max(axis=0, initial=0.0))
    return peak * np.sqrt(np.sum((A / peak) ** 2, axis=0) / max(len(A), 1))


def average(A: Array) -> Array:
    """Mean along the first axis. A plain sum of many nearly equal rows would lose digits."""
    return A[0] + (A - A[0]).mean(axis=0)


def deviation(A: Array) -> Array:
    """Standard deviation along the first axis; exactly 0 for a constant column."""
    return rms(A - average(A))


def nonzero(sizes: Array) -> Array:
    """`sizes` with 1 in place of 0, fit to divide by."""
    return np.where(sizes == 0, 1.0, sizes)


def column_norms(A: Array) -> Array:
    """Euclidean norms along the first axis, safe from overflow and underflow."""
    return rms(A) * np.sqrt(len(A))


def unit_columns(A: Array) -> Array:
    return A / nonzero(column_norms(A))


def cosines(A: Array) -> Array:
    """The cosines of the angles between the columns."""
    unit = unit_columns(A)
    return unit.T @ unit


def khatri_rao(A: Array, B: Array) -> Array:
    """(p, r), (q, r) -> (p q, r): column i is the flattened outer product of the columns i."""
    return (A[:, None, :] * B).reshape(len(A) * len(B), A.shape[1])


def unfold(T: Array, mode: int) -> Array:
    """The matrix with one row for each index of `mode`."""
    moved = np.moveaxis(T, mode, 0)
    return moved.reshape(len(moved), int(np.prod(moved.shape[1:])))


def column_space(A: Array) -> tuple[Array, Array]:
    """Left singular vectors and singular values, without the cost of the right ones."""
    if A.shape[1] > 2 * A.shape[0] > 0:
        A = np.asarray(np.linalg.qr(A.T, mode="r")).T
    vectors, values, _ = np.linalg.svd(A, full_matrices=False)
    return vectors, values


def least_squares(A: Array, b: Array) -> Array:
    """A least-squares solution that the scale of the columns does not disturb, refined once."""
    sizes = nonzero(rms(A))
    scaled = A / sizes
    x = np.linalg.lstsq(scaled, b, rcond=None)[0]
    x += np.linalg.lstsq(scaled, b - scaled @ x, rcond=None)[0]
    return (x.T / sizes).T

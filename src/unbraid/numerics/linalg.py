"""Small dense kernels.

On small arrays the cost of a call exceeds that of its arithmetic. So these kernels call LAPACK
directly, sum by matrix products, and try a cheap way before the one that always works.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, lapack

Array = NDArray[np.floating[Any]]
IntArray = NDArray[np.int64]

EPSILON = float(np.finfo(float).eps)
# The relative size that rounding errors can add up to in a computed result.
ACCUMULATED_ROUNDING = 1e-13
# Eigenvalues of a Gram or covariance matrix below this share of the largest are rounding.
ROUNDING_EIGENVALUE = 1e-14

# Elements in a temporary array: large enough for BLAS to run at speed, small enough to be harmless.
CHUNK_ELEMENTS = 500_000
# Elements in a temporary of elementwise work, which is fastest while those fit in the CPU cache.
CACHE_ELEMENTS = 40_000

# Sums of squares in this range have neither overflowed nor lost digits to underflow.
_SAFE_SQUARES = (1e-280, 1e280)
# A Gram matrix gives singular values to five digits or more down to this share of the largest.
_GRAM_RESOLUTION = 1e-5
# Below this many multiplications, an SVD costs less than trying to avoid it.
_CHEAP_SVD = 40_000
# Up to this many columns, pivoted QR finds a column space faster than the Gram matrix does.
_MAX_QR_COLUMNS = 40
# Numbers that vary by at most this many times EPSILON, relative to their size, count as constant.
CONSTANT_ULPS = 8
_ONES = np.ones(1 << 15)


def row_chunks(rows: int, width: int, elements: int = CHUNK_ELEMENTS) -> list[slice]:
    """Return slices that cover `rows` rows, with `elements` // `width` rows each, or else one."""
    size = max(1, elements // max(width, 1))
    return [slice(start, start + size) for start in range(0, rows, size)]


def column_sums(A: Array) -> Array:
    """Return the sum along the first axis, by a matrix product where that is faster."""
    short = A.ndim == 2 and A.size and len(A) <= len(_ONES)
    return _ONES[: len(A)].dot(A) if short else A.sum(axis=0)


def column_norms(A: Array) -> Array:
    """Return the Euclidean norms along the first axis, safe from overflow and underflow."""
    squares = np.einsum("i...,i...->...", A, A)
    listed = squares.ravel().tolist()
    if not listed or (_SAFE_SQUARES[0] < min(listed) and sum(listed) < _SAFE_SQUARES[1]):
        return np.sqrt(squares)
    peak = safe_divisor(np.abs(A).max(axis=0, initial=0.0))
    peak = np.where(np.isinf(peak), 1.0, peak)
    with np.errstate(over="ignore"):
        return peak * np.sqrt(np.sum((A / peak) ** 2, axis=0))


def rms(A: Array) -> Array:
    """Return the root mean square along the first axis."""
    return column_norms(A) / max(len(A), 1) ** 0.5


def column_means(A: Array) -> Array:
    """Return the mean along the first axis, without losing digits if the rows are nearly equal."""
    return A[0] + column_sums(A - A[0]) / len(A)


def mean_and_std(A: Array) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation. The latter is 0 if it is only rounding."""
    if A.size <= CHUNK_ELEMENTS:
        centred = A - A[0]
        mean = column_sums(centred) / len(A)
        centred -= mean
        std = rms(centred)
    else:
        parts = [A[rows] for rows in row_chunks(len(A), A.size // len(A), CACHE_ELEMENTS)]
        mean = np.sum([column_sums(part - A[0]) for part in parts], axis=0) / len(A)
        norms = np.array([column_norms(part - A[0] - mean) for part in parts])
        std = column_norms(norms) / len(A) ** 0.5
    return A[0] + mean, std * (std > CONSTANT_ULPS * EPSILON * np.abs(A[0]))


def column_std(A: Array) -> Array:
    """Return each column's standard deviation, or 0 if the column varies only by rounding."""
    return mean_and_std(A)[1]


def min_and_max(A: Array) -> tuple[Array, Array]:
    """Return the minimum and the maximum of each column."""
    if A.size > CHUNK_ELEMENTS and len(A) > 2:
        halves = np.array([*min_and_max(A[: len(A) // 2]), *min_and_max(A[len(A) // 2 :])])
        return halves.min(axis=0), halves.max(axis=0)
    columns = np.ascontiguousarray(A.T)
    return columns.min(axis=1), columns.max(axis=1)


def all_differ(x: np.ndarray) -> bool:
    """Return whether no two entries of the vector `x` are equal."""
    ordered = np.sort(x)
    return not np.count_nonzero(ordered[1:] == ordered[:-1])


def safe_divisor(sizes: Array) -> Array:
    """Return `sizes` with 1 in place of each 0, so that it is safe to divide by."""
    return sizes + (sizes == 0)


def unit_columns(A: Array) -> Array:
    """Return A with each nonzero column scaled to a Euclidean norm of 1."""
    return A / safe_divisor(column_norms(A))


def column_cosines(A: Array) -> Array:
    """Return the matrix of cosines of the angles between the columns of A."""
    unit = unit_columns(A)
    return unit.T @ unit


def khatri_rao(A: Array, B: Array) -> Array:
    """Return the columnwise Kronecker product (p q, r) of A (p, r) and B (q, r)."""
    return (A[:, None, :] * B).reshape(len(A) * len(B), A.shape[1])


def unfold(T: Array, mode: int) -> Array:
    """Return the unfolding of the tensor T: a matrix with one row for each index of `mode`."""
    moved = T.transpose(mode, *range(mode), *range(mode + 1, T.ndim)) if mode else T
    return moved.reshape(len(moved), math.prod(moved.shape[1:]))


def eigenvalues_exceed(symmetric: Array, floor: Array | float) -> bool:
    """Return whether `symmetric` - diag(floor) is positive definite, by a Cholesky attempt."""
    shifted = symmetric.copy()
    shifted.ravel()[:: len(shifted) + 1] -= floor
    return not shifted.size or not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]


def symmetric_eigenpairs(A: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's ascending eigenvalues, and its eigenvectors as columns."""
    # SciPy up to 1.13.0 gives divide and conquer too little workspace for a 1 x 1 matrix.
    return eigh(A, driver="evd" if len(A) > 1 else "ev")


def thin_svd(A: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition of A, as U, s and V^T."""
    if A.size:
        left, values, right, failed = lapack.dgesdd(A, full_matrices=False)
        if not failed:
            return left, values, right
    return np.linalg.svd(A, full_matrices=False)


def orthonormalise(A: Array) -> Array:
    """Return Q of the thin factorisation A = Q R. A must have no more columns than rows."""
    if not A.size:
        return A
    work = 32 * A.shape[1]
    reflectors, factors = lapack.dgeqrf(A, lwork=work)[:2]
    return lapack.dorgqr(reflectors, factors, lwork=work, overwrite_a=True)[0]


def column_space(A: Array, rounding: float = 0.0) -> tuple[Array, Array]:
    """Return the left singular vectors and the singular values of A.

    Trailing singular values whose joint norm is at most `rounding` may be left out. The squares of
    the entries of A must not overflow.
    """
    is_costly = A.size * min(A.shape) > _CHEAP_SVD
    if rounding and 0 < 2 * A.shape[1] < len(A) and A.shape[1] <= _MAX_QR_COLUMNS:
        return _column_space_by_pivots(A, rounding)
    if is_costly and (from_gram := _column_space_by_gram(A, rounding)):
        return from_gram
    if is_costly and A.shape[1] > 2 * len(A):
        A = np.asarray(np.linalg.qr(A.T, mode="r")).T
    # LAPACK is faster on a tall matrix than on a wide one.
    if A.shape[1] > len(A):
        _, values, vectors = thin_svd(A.T)
        return vectors.T, values
    return thin_svd(A)[:2]


def _column_space_by_pivots(A: Array, rounding: float) -> tuple[Array, Array]:
    """Return `column_space` of a tall matrix, from a truncated QR factorisation with pivoting."""
    reflectors, _, factors, _, _ = lapack.dgeqp3(A)
    size = A.shape[1]
    # No column of what is left after a pivot is longer than that pivot.
    rank = int(np.count_nonzero(np.abs(reflectors.diagonal()) > rounding / size**0.5)) or 1
    left, values, _ = thin_svd(reflectors[:rank] * (np.arange(rank)[:, None] <= np.arange(size)))
    return lapack.dorgqr(reflectors[:, :rank], factors[:rank])[0] @ left, values


def _column_space_by_gram(A: Array, rounding: float) -> tuple[Array, Array] | None:
    """Return `column_space` from the Gram matrix, or None if that leaves the rank in doubt."""
    wide = A.shape[1] > len(A)
    rows = A if wide else A.T
    gram = rows @ rows.T
    floor = _GRAM_RESOLUTION**2 * gram.trace()
    _, pivots, rank, _ = lapack.dpstrf(gram, tol=floor)
    if rank == len(gram) and wide:
        squares, vectors = np.linalg.eigh(gram)
        return (vectors[:, ::-1], np.sqrt(squares[::-1])) if squares[0] > floor else None
    if not 0 < rank < len(gram) or not rounding:
        return None
    basis = orthonormalise(rows[pivots[:rank] - 1].T)
    mixtures = rows @ basis
    rest = mixtures @ basis.T
    rest -= rows
    if not np.vdot(rest, rest) <= rounding**2:
        return None
    left, values, right = thin_svd(mixtures)
    return (left if wide else basis @ right.T), values


def least_squares(A: Array, b: Array) -> Array:
    """Solve A x = b by least squares, with column scaling and a step of iterative refinement."""
    sizes = safe_divisor(rms(A))
    scaled = A / sizes
    x = np.linalg.lstsq(scaled, b, rcond=None)[0]
    x += np.linalg.lstsq(scaled, b - scaled @ x, rcond=None)[0]
    return (x.T / sizes).T

"""Local identifiability and condition numbers, from the null space of a fit's Gram matrix.

Each branch's unknowns are changed so that its own Gram matrix is the identity, without the two
scalings. What remains off the diagonal is how well the other branches can imitate its changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbraid.numerics.linalg import (
    ROUNDING_EIGENVALUE,
    Array,
    column_cosines,
    safe_divisor,
    symmetric_eigenpairs,
)
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.varpro.fit import Fit

# The Gram matrix and its inverse take about 1 GB and some seconds at this size.
MAX_UNKNOWNS = 6000
# The Gram matrix squares singular values, so those below this are measured again without it.
_RESOLVED = 1e-3
# Singular values below the first are zero, and those within the second factor of it may be.
_NULL, _UNCLEAR = 1e-10, 100
# An error in the factors raises a zero singular value to this many times that error, up to a limit.
_LIFT, _MAX_LIFTED_ZERO = 100, 3e-7
# The points determine a branch by itself if its scaled Gram block has no eigenvalue below this.
_LEAST_BLOCK_EIGENVALUE = 1e-11


class NullSpace(NamedTuple):
    """The ways to change a fit that leave its function the same, to first order."""

    motions: Array  # (count, r, unknowns of a branch): the changes that turn a column of V or W
    branches: tuple[int, ...]  # the branches whose columns those changes turn
    certain: bool  # whether the count is clear of rounding
    condition: Array  # (r,): relative change in each term over that in the function, at worst


def free_coefficients(V: Array, W: Array, k: int) -> Array:
    """Return an orthonormal basis (r, count) of the vanishing combinations of terms w_i x_i^k.

    The terms are taken with unit directions.
    """
    values, vectors = np.linalg.eigh(column_cosines(W) * column_cosines(V) ** k)
    return vectors[:, values < ROUNDING_EIGENVALUE * values.max(initial=0.0)]


def null_space(fit: Fit, error: float) -> NullSpace | None:
    """Return the changes to a fit that leave its function the same, and each branch's condition.

    `error` is the relative error of the fit. The result is None if the fit is too large to examine,
    or if its points are too few to determine even one branch.
    """
    objective, r = fit.objective, fit.rank
    width, size = objective.m + objective.basis.size + objective.n, objective.basis.size
    if r * width > MAX_UNKNOWNS:
        return None
    gram = fit.gram().reshape(r, width, r, width)
    if (axes := _branch_axes(fit, np.einsum("ikil->ikl", gram))) is None:
        return None
    gram = np.einsum("ika,ikjl,jlb->iajb", axes, gram, axes, optimize=True)

    def change(motion: Array) -> Array:
        return objective.metric.whiten(fit.linear_change((axes @ motion.reshape(r, -1, 1)).ravel()))

    inverse, vectors, values = _split_spectrum(gram.reshape(r * (width - 2), -1), change)
    zero = float(np.clip(_LIFT * error, _NULL, _MAX_LIFTED_ZERO))
    is_nonzero = values > zero
    inverse += vectors[:, is_nonzero] / values[is_nonzero] ** 2 @ vectors[:, is_nonzero].T
    null, gap = vectors[:, ~is_nonzero], values[is_nonzero].min(initial=_RESOLVED)
    # The null space is known only as well as it stands apart from the rest.
    resolution = float(np.clip(_UNCLEAR * values[~is_nonzero].max(initial=1e-14) / gap, 1e-8, 1e-2))

    turning = null.reshape(r, width - 2, -1)[:, size:].reshape(len(null) - r * size, null.shape[1])
    _, lengths, mixtures = np.linalg.svd(turning, full_matrices=False)
    motions = (mixtures[lengths > resolution] @ null.T).reshape(-1, r, width - 2)
    involved = np.linalg.norm(motions[:, :, size:], axis=(0, 2)) > resolution

    blocks = np.einsum("iaib->iab", inverse.reshape(gram.shape))
    terms, whole = safe_divisor(fit.term_norms), objective.size
    condition = np.sqrt(np.abs(np.linalg.eigvalsh(blocks)[:, -1])) * whole / terms
    return NullSpace(
        np.einsum("ika,cia->cik", axes, motions),
        tuple(np.flatnonzero(involved).tolist()),
        bool(gap > _UNCLEAR * values[~is_nonzero].max(initial=_NULL)),
        np.where(involved, np.inf, condition),
    )


def _branch_axes(fit: Fit, blocks: Array) -> Array | None:
    """Return changes (r, width, width - 2) of each branch that have orthonormal effects.

    The first ones change its coefficients alone. The result is None if a block is singular.
    """
    m, n, size = fit.objective.m, fit.objective.n, fit.objective.basis.size
    axes = np.zeros((fit.rank, m + size + n, m + size + n - 2))
    axes[:, m:-n, :size] = np.eye(size)
    axes[:, :m, size : size + m - 1] = np.linalg.qr(fit.V.T[:, :, None], "complete")[0][:, :, 1:]
    axes[:, -n:, size + m - 1 :] = np.linalg.qr(fit.W.T[:, :, None], "complete")[0][:, :, 1:]
    reduced = axes.swapaxes(1, 2) @ blocks @ axes
    scales = safe_divisor(np.sqrt(np.abs(np.einsum("ikk->ik", reduced))))[:, None, :]
    reduced = reduced / scales / scales.swapaxes(1, 2)
    if np.linalg.eigvalsh(reduced).min() < _LEAST_BLOCK_EIGENVALUE:
        return None
    return axes / scales @ np.linalg.inv(np.linalg.cholesky(reduced)).swapaxes(1, 2)


def _split_spectrum(gram: Array, change: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """Return the inverse of `gram` on its large eigenvalues, and the remaining singular pairs.

    Only the lower triangle of the inverse is valid. The small singular values and their vectors are
    measured through `change`, which applies J, so that they are not squared.
    """
    factor, failed = lapack.dpotrf(gram, lower=True)
    if not failed:
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        if np.trace(inverse) < 1 / _NULL:
            return inverse, np.zeros((len(gram), 0)), np.zeros(0)
    squares, vectors = symmetric_eigenpairs(gram)
    large = squares > _RESOLVED**2
    inverse, vectors = vectors[:, large] / squares[large] @ vectors[:, large].T, vectors[:, ~large]
    rows, count = None, max(EXAMINED_ROWS, 3 * vectors.shape[1])
    images = np.zeros((count, vectors.shape[1]))
    for image, vector in zip(images.T, vectors.T, strict=True):
        flat = change(vector)
        rows = np.random.default_rng(0).permutation(len(flat))[:count] if rows is None else rows
        image[: len(rows)] = flat[rows] * np.sqrt(len(flat) / len(rows))
    _, values, mixtures = np.linalg.svd(images, full_matrices=False)
    return inverse, vectors @ mixtures.T, values

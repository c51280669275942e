"""Step 7: what the Gram matrix of a fit says of how firmly the function holds each branch.

Each branch's unknowns are changed so that its own Gram matrix is the identity, without the two
scalings. What remains off the diagonal is how well the other branches can imitate its changes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from unbraid.fit.objective import Fit
from unbraid.numerics.linalg import Array, nonzero

# The Gram matrix and its inverse take about 1 GB and some seconds at this size.
MAX_UNKNOWNS = 6000
# Eigenvalues below the first are rounding. Up to the second, they may be either.
_NULL, _CLEAR = 1e-13, 1e-11
# A free motion of unit length involves a branch if it has a part this large there.
_INVOLVED = 1e-4


class Slack(NamedTuple):
    """The ways to change a fit that leave its function the same, to first order."""

    motions: Array  # (count, r, unknowns of a branch): those that turn a column of V or W
    branches: tuple[int, ...]  # whose columns they turn
    certain: bool  # whether the count is clear of rounding
    condition: Array  # (r,): relative change in each term over that in the function, at worst


def slack(fit: Fit) -> Slack | None:
    """None if the fit is too large to examine, or its points too few to fix even one branch."""
    objective, r = fit.objective, fit.rank
    width, size = objective.m + objective.basis.size + objective.n, objective.basis.size
    if r * width > MAX_UNKNOWNS:
        return None
    gram = fit.gram().reshape(r, width, r, width)
    if (axes := _own_axes(fit, np.einsum("ikil->ikl", gram))) is None:
        return None
    gram = np.einsum("ika,ikjl,jlb->iajb", axes, gram, axes, optimize=True)
    inverse, null, certain = _inverse_and_null_space(gram.reshape(r * (width - 2), -1))

    turning = null.reshape(r, width - 2, -1)[:, size:].reshape(
        r * (width - 2 - size), null.shape[1]
    )
    _, lengths, mixtures = np.linalg.svd(turning, full_matrices=False)
    motions = (mixtures[lengths > _INVOLVED] @ null.T).reshape(-1, r, width - 2)
    involved = np.linalg.norm(motions[:, :, size:], axis=(0, 2)) > _INVOLVED

    own = np.einsum("iaib->iab", inverse.reshape(gram.shape))
    terms = nonzero(np.sqrt(np.abs(np.diag(fit.term_gram))))
    condition = np.sqrt(np.abs(np.linalg.eigvalsh(own)[:, -1])) * objective.target.norm() / terms
    return Slack(
        np.einsum("ika,cia->cik", axes, motions),
        tuple(np.flatnonzero(involved).tolist()),
        certain,
        np.where(involved, np.inf, condition),
    )


def _own_axes(fit: Fit, blocks: Array) -> Array | None:
    """(r, width, width - 2): changes of each branch that are orthonormal in their effect.

    The first ones change its coefficients alone.
    """
    m, n, size = fit.objective.m, fit.objective.n, fit.objective.basis.size
    axes = np.zeros((fit.rank, m + size + n, m + size + n - 2))
    axes[:, m:-n, :size] = np.eye(size)
    axes[:, :m, size : size + m - 1] = np.linalg.qr(fit.V.T[:, :, None], "complete")[0][:, :, 1:]
    axes[:, -n:, size + m - 1 :] = np.linalg.qr(fit.W.T[:, :, None], "complete")[0][:, :, 1:]
    own = axes.swapaxes(1, 2) @ blocks @ axes
    scales = nonzero(np.sqrt(np.abs(np.einsum("ikk->ik", own))))[:, None, :]
    own = own / scales / scales.swapaxes(1, 2)
    if np.linalg.eigvalsh(own).min() < _CLEAR:
        return None
    return axes / scales @ np.linalg.inv(np.linalg.cholesky(own)).swapaxes(1, 2)


def _inverse_and_null_space(gram: Array) -> tuple[Array, Array, bool]:
    """Only the lower triangle of the inverse is filled."""
    factor, failed = lapack.dpotrf(gram, lower=True)
    if not failed:
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        if np.trace(inverse) < 1 / _CLEAR:
            return inverse, np.zeros((len(gram), 0)), True
    values, vectors = scipy.linalg.eigh(gram, driver="evd")
    held = values > _CLEAR
    inverse = vectors[:, held] / values[held] @ vectors[:, held].T
    return inverse, vectors[:, ~held], bool((values[~held] < _NULL * values[-1]).all())

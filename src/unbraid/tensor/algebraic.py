"""CP decomposition by linear algebra alone: exact on exact data, and a start otherwise.

Write T as slices T[k] = B diag(A[k]) C^T. If A has full column rank r, the slices span the r
rank-one matrices b_i c_i^T, and the task is to find the mixtures of slices that have rank one.

- If B has full column rank too, they are the eigenvectors of a pencil of two mixtures of slices.
- Otherwise, all their 2x2 minors vanish. That is linear in the products of the mixing weights, and
  two solutions form a pencil with the same eigenvectors (De Lathauwer, 2006).
"""

import math

import numpy as np
import scipy.linalg

from unbraid.numerics.linalg import Array, column_space, khatri_rao, unfold

Factors = tuple[Array, Array, Array]

# The minors take r^4 numbers and an eigenproblem of order r^2 / 2: 300 MB and 3 s at this rank.
MAX_RANK_FOR_MINORS = 75


class Subspaces:
    """A three-way array with the dominant subspaces of its modes, found once for every rank."""

    def __init__(self, T: Array, negligible: float) -> None:
        """Singular values up to `negligible` count as zero."""
        self.T = T
        spectra = [column_space(unfold(T, mode)) for mode in range(3)]
        self.singular_values = [values for _, values in spectra]
        self.bases = [vectors[:, values > negligible] for vectors, values in spectra]

    @property
    def least_rank(self) -> int:
        """The largest rank of an unfolding. No exact decomposition has fewer terms."""
        return max(basis.shape[1] for basis in self.bases)

    def least_rank_within(self, error: float) -> int:
        """No decomposition with fewer terms comes this close to T."""
        tails = (np.sqrt(np.cumsum(values[::-1] ** 2)) for values in self.singular_values)
        return max(int(np.sum(tail > error)) for tail in tails)

    def core(self, most: int) -> tuple[Array, list[Array]]:
        """T in at most `most` coordinates for each mode, and the bases of those coordinates."""
        bases = [basis[:, :most] for basis in self.bases]
        core = self.T
        for basis in bases:
            core = np.tensordot(core, basis, axes=(0, 0))
        return core, bases

    def decompose(self, rank: int, rng: np.random.Generator) -> Factors | None:
        """Factors with `rank` columns, or None where neither method applies."""
        core, bases = self.core(rank)
        order = np.argsort([-size for size in core.shape], kind="stable")
        found = _decompose_core(core.transpose(order), rank, rng)
        if found is None:
            return None
        A, B, C = (basis @ found[at] for basis, at in zip(bases, np.argsort(order), strict=True))
        return A, B, C


def minors_suffice(rank: int, rows: int, columns: int) -> bool:
    """Whether matrices of this size have enough 2x2 minors to separate `rank` terms."""
    return math.comb(rank, 2) <= math.comb(rows, 2) * math.comb(columns, 2)


def nearest_rank_one(matrices: Array) -> tuple[Array, Array]:
    """(r, p, q) -> unit columns (p, r) and (q, r)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left[:, :, 0].T, right[:, 0, :].T


def _decompose_core(core: Array, rank: int, rng: np.random.Generator) -> Factors | None:
    """For a core whose dimensions descend."""
    slices, rows, columns = core.shape
    if slices < rank or columns == 0:
        return None
    if columns == 1:
        left, values, right = np.linalg.svd(core[:, :, 0], full_matrices=False)
        return (left * values, right.T, np.ones((1, rank))) if rows == rank else None
    if rows == rank:
        pencil = (core @ rng.standard_normal((columns, 2))).T
        mixing = _eigenvectors(pencil[0], pencil[1])
    elif rank <= MAX_RANK_FOR_MINORS and minors_suffice(rank, rows, columns):
        core_basis = np.linalg.qr(unfold(core, 0).T)[0].T.reshape(core.shape)
        first, second = _vanishing_minors(core_basis, rng)
        return _factors(core, core_basis, second @ _eigenvectors(first, second))
    else:
        return None
    return _factors(core, core, mixing)


def _factors(core: Array, slices: Array, mixing: Array) -> Factors | None:
    if not np.isfinite(mixing).all():
        return None
    B, C = nearest_rank_one(np.tensordot(mixing, slices, axes=(0, 0)))
    A = np.linalg.lstsq(khatri_rao(B, C), unfold(core, 0).T, rcond=None)[0].T
    return A, B, C


def _eigenvectors(first: Array, second: Array) -> Array:
    """Real eigenvectors of a pencil; for a complex pair, a real basis of the pair's plane."""
    with np.errstate(all="ignore"):
        (alpha, _), vectors = scipy.linalg.eig(first, second, homogeneous_eigvals=True)
    return np.where(alpha.imag < 0, vectors.imag, vectors.real)


def _vanishing_minors(E: Array, rng: np.random.Generator) -> Array:
    """Two symmetric S for which the sum of S[s, t] minors(E[s], E[t]) is zero.

    The minors are never formed. For orthonormal slices, the inner product of minors(E_s, E_t)
    and minors(E_u, E_v) follows from traces of products of the small matrices E_s^T E_u.
    """
    r = len(E)
    products = np.einsum("sac,uad->sucd", E, E, optimize=True)
    traces = products.reshape(r * r, -1) @ products.swapaxes(2, 3).reshape(r * r, -1).T
    traces = traces.reshape(r, r, r, r)
    s, t = np.triu_indices(r)
    gram = -traces[s[:, None], s, t[:, None], t] - traces[s[:, None], t, t[:, None], s]
    gram[np.diag_indices_from(gram)] += 1 + (s == t)
    weights = np.where(s == t, np.sqrt(0.5), 1.0)
    gram *= np.outer(weights, weights)
    null = scipy.linalg.eigh(gram, subset_by_index=(0, r - 1), overwrite_a=True)[1]
    pair = np.zeros((2, r, r))
    pair[:, s, t] = rng.standard_normal((2, r)) @ null.T * weights
    return pair + pair.swapaxes(1, 2)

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
from scipy.linalg import lapack

from unbraid.numerics.linalg import (
    ROUNDING_EIGENVALUE,
    Array,
    column_space,
    khatri_rao,
    orthonormalise,
    thin_svd,
    unfold,
    unit_columns,
)
from unbraid.numerics.optimiser import cholesky_solver

Factors = tuple[Array, Array, Array]

# The minors give an eigenproblem of order r^2 / 2: up to 200 MB and 3 s at this rank.
MAX_RANK_FOR_MINORS = 75
# A decomposition with a relative error this small is exact, so its rank suffices.
EXACT_CPD = 1e-11
# Relative to the norm of a tensor, a component this small is rounding error.
_ROUNDING = 1e-14
# The shift and the number of steps of an inverse iteration.
_SHIFT, _ITERATIONS = 1e-12, 2
# Alternating least squares makes up to this many sweeps, while each leaves less than this share of
# the squared error and the relative error is above `_SWEEP_GOAL`.
_SWEEPS, _SWEEP_RATIO = 30, 0.8
_SWEEP_GOAL = 2.5e-15
# Pencils are tried, up to this number, until one is exact or two agree on the error to this share.
_PENCILS, _SAME_ERROR = 5, 0.1
# For each update of a sweep: the mode that is solved for, and the two that are held fixed.
_SWEEP_MODES = ((0, 1, 2), (1, 0, 2), (2, 0, 1))


class Subspaces:
    """A three-way array with its higher-order SVD, which is computed once for all ranks."""

    def __init__(self, T: Array, negligible: float) -> None:
        """Compute the SVD of each unfolding. Singular values up to `negligible` count as zero."""
        self.T, self.singular_values, self.bases = T, [], []
        rounding = min(_ROUNDING * math.sqrt(np.vdot(T, T)), negligible)
        # Each mode is compressed before the next is examined, without the loss of any digit.
        for _ in range(3):
            matrix = unfold(T, 0)
            vectors, values = column_space(matrix, rounding)
            self.singular_values.append(values)
            self.bases.append(vectors[:, : np.count_nonzero(values > negligible)])
            kept = vectors[:, : np.count_nonzero(values > rounding / 10)]
            T = (matrix.T @ kept).reshape(*T.shape[1:], kept.shape[1])
        self._core = T

    @property
    def least_rank(self) -> int:
        """Return a lower bound on the tensor's rank: the largest rank of an unfolding."""
        return max(basis.shape[1] for basis in self.bases)

    def least_rank_within(self, error: float) -> int:
        """Return a lower bound on the rank of any tensor within the distance `error` of T."""
        tails = (np.sqrt(np.cumsum(values[::-1] ** 2)) for values in self.singular_values)
        return max(int(np.sum(tail > error)) for tail in tails)

    def core(self, max_size: int) -> tuple[Array, list[Array]]:
        """Return the Tucker core, cut to `max_size` along each mode, and each mode's basis."""
        bases = [basis[:, :max_size] for basis in self.bases]
        return self._core[tuple(slice(basis.shape[1]) for basis in bases)], bases

    def decompose(self, rank: int, rng: np.random.Generator) -> Factors | None:
        """Return CP factors with `rank` columns, or None if neither algebraic method applies."""
        core, bases = self.core(rank)
        order = sorted(range(3), key=lambda mode: -core.shape[mode])
        factors = _decompose_core(core.transpose(order), rank, rng)
        if factors is None:
            return None
        A, B, C = (basis @ factors[order.index(mode)] for mode, basis in enumerate(bases))
        return A, B, C


def minors_suffice(rank: int, rows: int, columns: int) -> bool:
    """Return whether there are enough 2x2 minors for `rank` terms: a necessary condition only."""
    return math.comb(rank, 2) <= math.comb(rows, 2) * math.comb(columns, 2)


def nearest_rank_one(matrices: Array) -> tuple[Array, Array]:
    """Return the leading singular vectors, (p, r) and (q, r), of a stack of matrices (r, p, q)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left[:, :, 0].T, right[:, 0, :].T


def _decompose_core(core: Array, rank: int, rng: np.random.Generator) -> Factors | None:
    """Return the CP factors of a core tensor whose dimensions descend, or None on failure."""
    slices, rows, columns = core.shape
    if slices < rank or columns == 0:
        return None
    if columns == 1:
        left, values, right = thin_svd(core[:, :, 0])
        return (left * values, right.T, np.ones((1, rank))) if rows == rank else None
    if rows == rank:
        mixed, family = core, core
    elif rank <= MAX_RANK_FOR_MINORS and minors_suffice(rank, rows, columns):
        mixed = orthonormalise(unfold(core, 0).T).T.reshape(core.shape)
        family = _vanishing_minors(mixed, rng)
    else:
        return None
    best, best_error = None, math.inf
    # Under noise, a pencil with two close eigenvalues confuses their terms. Another will not.
    for _ in range(_PENCILS):
        first, second = (family @ rng.standard_normal((family.shape[2], 2))).T
        mixing = _pencil_eigenvectors(first, second)
        if not np.isfinite(mixing).all():
            continue
        mixing = mixing if family is core else second @ mixing
        factors, error = _factors_from_mixing(core, mixed, mixing)
        confirmed = math.isclose(error, best_error, rel_tol=_SAME_ERROR)
        if error < best_error:
            best, best_error = factors, error
        if confirmed or best_error < EXACT_CPD:
            break
    return best


def _factors_from_mixing(core: Array, slices: Array, mixing: Array) -> tuple[Factors, float]:
    """Return CP factors and their relative error, given the `mixing` that makes slices rank one."""
    matrices = (mixing.T @ unfold(slices, 0)).reshape(slices.shape)
    # They are nearly of rank one, so a step of power iteration from the longest row is enough.
    longest = np.einsum("ipq,ipq->ip", matrices, matrices).argmax(axis=1)
    B = (matrices @ matrices[np.arange(len(matrices)), longest, :, None])[:, :, 0]
    C = (B[:, None] @ matrices)[:, 0]
    return _refine_by_als(core, unit_columns(B.T), unit_columns(C.T))


def _refine_by_als(core: Array, B: Array, C: Array) -> tuple[Factors, float]:
    """Refine B and C by alternating least squares, and return all factors and the relative error.

    This regains the accuracy that the pencil lost to close eigenvalues. Each update solves for a
    correction from the residual, so normal equations cost no digits.
    """
    factors = [np.zeros((len(core), B.shape[1])), B, C]
    grams = [F.T @ F for F in factors]
    unfoldings = [unfold(core, mode) for mode in range(3)]
    core_squares = before = squares = np.vdot(core, core)
    for update in range(3 * _SWEEPS + 1):
        mode, first, second = _SWEEP_MODES[update % 3]
        others = khatri_rao(factors[first], factors[second])
        residual = unfoldings[mode] - factors[mode] @ others.T
        if mode == 0 and update:
            squares = np.vdot(residual, residual)
            if not _SWEEP_GOAL**2 * core_squares < squares < _SWEEP_RATIO * before:
                break
            before = squares
        _, step, failed = lapack.dposv(grams[first] * grams[second], (residual @ others).T)
        if failed:
            factors[mode] = np.linalg.lstsq(others, unfoldings[mode].T, rcond=None)[0].T
            break
        factors[mode] = F = factors[mode] + step.T
        grams[mode] = F.T @ F
        if not update:
            residual -= F @ others.T
            if (squares := np.vdot(residual, residual)) <= _SWEEP_GOAL**2 * core_squares:
                break
    return (factors[0], factors[1], factors[2]), math.sqrt(squares / core_squares)


def _pencil_eigenvectors(first: Array, second: Array) -> Array:
    """Return real eigenvectors of a pencil. A complex pair gives a real basis of its plane."""
    *_, vectors, _, failed = lapack.dggev(first, second, compute_vl=False)
    return np.full_like(vectors, np.nan) if failed else vectors


def _vanishing_minors(E: Array, rng: np.random.Generator) -> Array:
    """Return r symmetric S, stacked on the last axis, with sum S[s, t] minors(E[s], E[t]) = 0.

    The minors are never formed. For orthonormal slices, the inner product of minors(E_s, E_t) and
    minors(E_u, E_v) follows from traces of products of the small matrices E_s^T E_u.
    """
    r, columns = len(E), unfold(E, 1)
    products = (columns.T @ columns).reshape((r, E.shape[2]) * 2).swapaxes(1, 2)
    rows, turned = products.reshape(r, r, -1), products.swapaxes(2, 3).reshape(r * r, -1)
    s, t = np.tri(r, dtype=bool).T.nonzero()
    gram = np.empty((len(s), len(s)))
    end, above, below = 0, s * r + t, t * r + s
    for first in range(r):
        traces = (turned[first * r :] @ rows[first].T).reshape(r - first, r * r)
        part = gram[end : (end := end + r - first)]
        np.add(traces.take(above, axis=1), traces.take(below, axis=1), out=part)
    weights = np.where(s == t, np.sqrt(0.5), 1.0)
    gram *= weights
    gram *= -weights[:, None]
    gram.ravel()[:: len(gram) + 1] += 1
    null = _smallest_eigenvectors(gram, r, rng)
    halves = np.zeros((r, r, r))
    halves[s, t] = null * weights[:, None]
    return halves + halves.swapaxes(0, 1)


def _smallest_eigenvectors(gram: Array, count: int, rng: np.random.Generator) -> Array:
    """Return a basis of the eigenvectors of `gram` with the `count` smallest eigenvalues.

    Inverse iteration is tried first. It is ten times faster on exact data, where those are zero.
    """
    vectors: Array = rng.standard_normal((len(gram), count))
    if solver := cholesky_solver(gram, _SHIFT):
        for _ in range(_ITERATIONS):
            vectors = solver(vectors)
        vectors = orthonormalise(vectors)
        if np.abs(gram @ vectors).max() < ROUNDING_EIGENVALUE:
            return vectors
    return scipy.linalg.eigh(gram, subset_by_index=(0, count - 1), overwrite_a=True)[1]

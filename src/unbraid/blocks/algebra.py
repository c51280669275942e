"""Simultaneous block diagonalisation of Hessians by congruence, through their centraliser.

The matrices X with H X = X^T H for every Hessian H form an algebra. The invariant subspaces of a
member are spaces of directions that no Hessian couples, and the blocks' V are their duals.
"""

import itertools

import numpy as np
import scipy.linalg

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import (
    Array,
    column_space,
    orthonormalise,
    safe_divisor,
    symmetric_eigenpairs,
    unfold,
)

# Relative sizes below these are rounding: of a Hessian in some direction, of H X - X^T H as its
# Gram matrix resolves it, and of the coupling that a split leaves.
_UNUSED, _COMMUTES, _UNCOUPLED = 1e-12, 3e-7, 1e-7
# Parts that are this many times their sum come from a repeated eigenvalue that rounding has split.
_CANCELS = 1e3
# Random members of the algebra that are drawn for one split.
_DRAWS = 40
# Directions that are this weak, relative to the strongest, may hold only noise.
_FAINT = 0.1
# How many gaps in the spectrum, or members, are tested, and how many slices are kept per input.
_TESTED, _SLICES = 4, 4


def hessian_slices(polynomial: Polynomial, sizes: Array) -> Array:
    """Return the coefficients (K, n, m, m) of the Hessians in u / sizes, one for each monomial.

    They are weighted as the entries of a symmetric tensor are.
    """
    E, m = polynomial.exponents, len(sizes)
    entries = polynomial.coefficients * np.exp(E @ np.log(sizes)) / monomials.multinomials(E)
    pairs = [(a, b) for a in range(m) for b in range(a + 1)]
    terms = [np.flatnonzero((E[:, a] > (a == b)) & (E[:, b] > 0)) for a, b in pairs]
    a, b = np.repeat(np.reshape(pairs, (-1, 2)), list(map(len, terms)), axis=0).T
    every = np.concatenate([np.zeros(0, dtype=int), *terms])
    unit = np.eye(m, dtype=E.dtype)
    rests, places = np.unique(E[every] - unit[a] - unit[b], axis=0, return_inverse=True)
    H = np.zeros((len(rests), len(entries), m, m))
    H[places.ravel(), :, a, b] = H[places.ravel(), :, b, a] = entries[:, every].T
    return H * np.sqrt(monomials.multinomials(rests))[:, None, None, None]


def condense(H: Array) -> Array:
    """Return orthogonal slices (K, m, m) with H's Gram matrix, scaled to a joint norm of 1."""
    m = H.shape[-1]
    if not H.any():
        return np.zeros((0, m, m))
    vectors, sizes = column_space(H.reshape(-1, m * m).T / np.abs(H).max())
    kept = sizes > _UNUSED * sizes[0]
    return (vectors * sizes / np.linalg.norm(sizes)).T[kept].reshape(-1, m, m)


def _curved_directions(H: Array) -> tuple[Array, Array]:
    """Return the directions in which the slices H are not zero, and their singular values."""
    vectors, sizes = column_space(unfold(H, 1))
    used = sizes > _UNUSED * sizes[0]
    return vectors[:, used], sizes[used]


def _centraliser_basis(H: Array) -> tuple[Array, Array]:
    """Return a basis (m^2, m, m) of all X, by rising misfit in H X = X^T H, and each misfit."""
    m = H.shape[-1]
    flat = H.reshape(len(H), m * m)
    crossed = (flat.T @ flat).reshape(m, m, m, m).transpose(1, 2, 3, 0).reshape(m * m, m * m)
    squares, vectors = symmetric_eigenpairs(
        np.kron(np.einsum("kab,kbc->ac", H, H), np.eye(m)) - crossed
    )
    return vectors.T.reshape(-1, m, m), np.sqrt(np.abs(squares) / np.vdot(H, H))


def dimension(H: Array) -> int:
    """Return the dimension of the algebra of the slices H, on the directions that they use."""
    return int(np.count_nonzero(_centraliser_basis(_whiten(H)[0])[1] < _COMMUTES)) if H.any() else 0


def _whiten(H: Array) -> tuple[Array, Array]:
    """Return the slices in coordinates x = V^T u where no direction is weak or unused, and V."""
    vectors, sizes = _curved_directions(H)
    inner = vectors / np.sqrt(sizes)
    return condense(inner.T @ H @ inner), vectors * np.sqrt(sizes)


def _invariant_subspaces(X: Array, count: int) -> list[Array] | None:
    """Return X's real invariant subspaces for `count` clusters of eigenvalues, or None."""
    values = np.linalg.eigvals(X)
    points = values.real + 1j * np.abs(values.imag)
    distances, labels = np.abs(points[:, None] - points), np.arange(len(X))
    while len(set(labels)) > count:
        i, j = divmod(int(np.where(labels[:, None] == labels, np.inf, distances).argmin()), len(X))
        labels[labels == labels[j]] = labels[i]

    def subspace(label: int) -> Array:
        def chosen(real: float, imaginary: float) -> bool:
            return bool(labels[np.abs(points - complex(real, abs(imaginary))).argmin()] == label)

        _, vectors, size = scipy.linalg.schur(X, sort=chosen)
        return vectors[:, :size]

    try:
        spaces = [subspace(label) for label in np.unique(labels).tolist()]
    except np.linalg.LinAlgError:  # The clusters are too close to be told apart.
        return None
    is_complete = sum(space.shape[1] for space in spaces) == len(X)
    return spaces if is_complete and all(space.size for space in spaces) else None


def _evaluate_split(H: Array, spaces: list[Array] | None) -> tuple[float, list[Array]]:
    """Return the share of H that a split into `spaces` leaves out (inf if unusable), and each V."""
    if spaces is None or np.linalg.cond(P := np.hstack(spaces)) > 1 / _UNCOUPLED:
        return np.inf, []
    duals = np.split(np.linalg.inv(P).T, np.cumsum([s.shape[1] for s in spaces])[:-1], axis=1)
    parts = [V @ (S.T @ H @ S) @ V.T for S, V in zip(spaces, duals, strict=True)]
    norm = np.linalg.norm(H)
    if max(map(np.linalg.norm, parts)) > _CANCELS * norm:
        return np.inf, []
    return float(np.linalg.norm(H - sum(parts)) / norm), duals


def finest_split(H: Array, rng: np.random.Generator) -> list[Array]:
    """Return the V of each finest block of exact slices H. Linear directions are in no block."""
    if not H.any():
        return []
    H, V = _whiten(H)
    members, distances = _centraliser_basis(H)
    algebra = members[distances < _COMMUTES]
    for _ in range(_DRAWS if len(algebra) > 1 else 0):
        member = np.tensordot(rng.standard_normal(len(algebra)), algebra, 1)
        spaces = _invariant_subspaces(member, 2)
        left_out, duals = _evaluate_split(H, spaces)
        if spaces and left_out < _UNCOUPLED:
            parts = zip(spaces, duals, strict=True)
            return [
                orthonormalise(V @ D @ B) for S, D in parts for B in finest_split(S.T @ H @ S, rng)
            ]
    return [orthonormalise(V)]


def candidate_splits(H: Array, rng: np.random.Generator) -> list[tuple[float, list[Array]]]:
    """Return likely splits of noisy slices H, as pairs of the share left out and each V.

    A weak direction may be noise, or the small difference between blocks that nearly overlap. So
    the algebra is sought with and without the weakest, and with and without whitening.
    """
    H, (vectors, sizes), splits = H[: _SLICES * H.shape[-1]], _curved_directions(H), []
    drops = np.where(sizes[1:] < _FAINT * sizes[0], sizes[:-1] / sizes[1:], 0)
    ranks = {len(sizes), *(int(at) + 1 for at in np.argsort(-drops)[:2] if drops[at])}
    for m, power in itertools.product(sorted(ranks), (0, 0.5, 1)):
        inward, outward = (vectors[:, :m] * sizes[:m] ** p for p in (-power, power))
        inner = condense(inward.T @ H @ inward)
        members, distances = _centraliser_basis(inner)
        gaps = distances[2 : m + 1] / np.maximum(distances[1:m], _COMMUTES)
        counts = list(2 + np.argsort(-gaps)[:_TESTED])
        if m < len(vectors) and not power:
            counts.append(1)
        for count in counts:
            if duals := _approximate_split(inner, members[:count], rng):
                blocks = [orthonormalise(outward @ V) for V in duals]
                splits.append((float(np.linalg.norm(remainder(H, blocks))), blocks))
    return splits


def _approximate_split(H: Array, members: Array, rng: np.random.Generator) -> list[Array]:
    """Return the V of the best split found into as many blocks as there are `members`."""
    draws = np.tensordot(rng.standard_normal((_DRAWS, len(members))), members, 1)
    # Only the members whose eigenvalues cluster best are worth the test.
    values = np.sort(np.linalg.eigvals(draws).real)
    gaps = np.sort(np.diff(values, append=np.inf))[:, -len(members)]
    gaps /= safe_divisor(np.ptp(values, axis=1))
    tested = draws[np.argsort(-gaps)[:_TESTED]]
    splits = (_evaluate_split(H, _invariant_subspaces(X, len(members))) for X in tested)
    return min(splits, key=lambda split: split[0])[1]


def remainder(H: Array, blocks: list[Array]) -> Array:
    """Return the part of the slices H that no Hessians of `blocks` can explain."""
    m = H.shape[-1]
    products = [
        np.outer(a, b) + np.outer(b, a)
        for V in blocks
        for a, b in itertools.combinations_with_replacement(V.T, 2)
    ]
    Q, flat = orthonormalise(np.reshape(products[: m * m], (-1, m * m)).T), H.reshape(len(H), m * m)
    return (flat - flat @ Q @ Q.T).reshape(H.shape)


def extended_splits(H: Array, blocks: list[Array]) -> list[list[Array]]:
    """Return splits with one more variable, alone or in a block, by rising remainder in H."""
    rest, options = remainder(H, blocks), []
    # A block of its own leaves slices of rank one, and a larger block couples to its old variables.
    values, vectors = np.linalg.eigh(condense(rest)[:_TESTED])
    for direction in vectors[np.arange(len(values)), :, np.abs(values).argmax(axis=1)]:
        options.append([*blocks, direction[:, None]])
    alone = min(options, key=lambda option: np.linalg.norm(remainder(H, option)), default=None)
    options = [alone] if alone else []
    for b, V in enumerate(blocks):
        if V.shape[1] < len(V):
            coupling = unfold(rest @ V, 1)
            direction = column_space(coupling - V @ (V.T @ coupling))[0][:, :1]
            grown = orthonormalise(np.hstack([V, direction]))
            options.append([*blocks[:b], grown, *blocks[b + 1 :]])
    return sorted(options, key=lambda option: np.linalg.norm(remainder(H, option)))

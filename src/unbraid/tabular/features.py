"""Tells a sharp feature from outliers: neighbouring rows show a feature too.

Two rows are linked if they are neighbours, and a model misses both on the same side and by similar
amounts. Linked rows form a feature if scattered errors would seldom fall into so long a chain.
"""

from collections.abc import Iterator

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, chunks, nonzero, variation
from unbraid.problem.definition import EXAMINED_ROWS

# The share of a row's miss that its neighbour must show, and the most that chance may explain.
_SHOULDER, _CHANCE = 0.05, 0.01


def in_features(rows: IntArray, misses: Array, U: Array, views: Array) -> np.ndarray:
    """Return a mask of the points U that belong to features, among the poorly fitted `rows`.

    `misses` (N, n) have their signs. Rows may be neighbours in space, or in a column of `views`.
    """
    # Imported here because they are slow to load, and most programs never need them.
    from scipy.sparse import coo_array, csgraph

    N, found = len(U), np.zeros(len(U), dtype=bool)
    sizes, is_poor = np.linalg.norm(misses, axis=1), np.isin(np.arange(N), rows)
    neighbourhoods = [*_neighbours(rows, U, views)]
    for near in neighbourhoods:
        own, other = np.repeat(rows, near.shape[1]), near.ravel()
        products = np.sum(misses[own] * misses[other], axis=1)
        linked = is_poor[other] & (products > _SHOULDER * np.maximum(sizes[own], sizes[other]) ** 2)
        links = coo_array((linked[linked], (own[linked], other[linked])), (N, N))
        chains = csgraph.connected_components(links, directed=False)[1]
        lengths = np.bincount(chains)[chains]
        # Half of the other poorly fitted rows are on the same side.
        chance = min(near.shape[1] * (len(rows) - 1) / (4 * N), 1)
        found |= len(neighbourhoods) * len(rows) * chance ** (lengths - 1) < _CHANCE
    return found


def _neighbours(rows: IntArray, U: Array, views: Array) -> Iterator[IntArray]:
    """Yield the neighbours (rows, K) of each row: along each distinct view, and then in space."""
    N, shuffled = len(U), np.random.default_rng(0).permutation(len(U))
    for x in views.T if U.shape[1] > 1 else U.T:
        order = shuffled[np.argsort(x[shuffled], kind="stable")]
        places = np.argsort(order)[rows, None] + np.array([-1, 1])
        yield order[np.clip(places, 0, N - 1)]
    if U.shape[1] > 1 and len(rows) * N <= EXAMINED_ROWS**2:
        Z, parts = (U - U[0]) / nonzero(variation(U)), []
        for at in chunks(len(rows), N):
            distances = np.sum(Z**2, axis=1) - 2 * Z[rows[at]] @ Z.T
            distances[np.arange(len(distances)), rows[at]] = np.inf
            parts.append(np.argpartition(distances, 4, axis=1)[:, :4])
        yield np.vstack(parts)

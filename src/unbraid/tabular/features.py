"""Tells a sharp feature from outliers: a feature leaves large residuals at neighbouring rows too.

Two rows are linked if they are neighbours whose residuals have the same sign and similar sizes.
Linked rows form a feature if scattered errors would seldom fall into so long a chain.
"""

from collections.abc import Iterator

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, column_std, row_chunks, safe_divisor
from unbraid.problem.definition import EXAMINED_ROWS

# The probability that an outlier is found in clean data, or that scattered ones pass for a feature.
FALSE_ALARM_RATE = 0.002
# A linked neighbour has at least this share of a row's residual.
_NEIGHBOUR_SHARE = 0.05


def feature_mask(rows: IntArray, residuals: Array, U: Array, views: Array) -> np.ndarray:
    """Return a mask of the points U that belong to features, among the poorly fitted `rows`.

    `residuals` (N, n) are signed. Rows may be neighbours in space, or in a column of `views`.
    """
    # Imported here because they are slow to load, and most programs never need them.
    from scipy.sparse import coo_array, csgraph

    N, is_feature = len(U), np.zeros(len(U), dtype=bool)
    sizes, is_poor = np.linalg.norm(residuals, axis=1), np.isin(np.arange(N), rows)
    neighbourhoods = [*_neighbours(rows, U, views)]
    for near in neighbourhoods:
        origin, other = np.repeat(rows, near.shape[1]), near.ravel()
        products = np.sum(residuals[origin] * residuals[other], axis=1)
        linked = is_poor[other] & (
            products > _NEIGHBOUR_SHARE * np.maximum(sizes[origin], sizes[other]) ** 2
        )
        links = coo_array((linked[linked], (origin[linked], other[linked])), (N, N))
        chains = csgraph.connected_components(links, directed=False)[1]
        lengths = np.bincount(chains)[chains]
        # Half of the other poorly fitted rows are on the same side.
        chance = min(near.shape[1] * (len(rows) - 1) / (4 * N), 1)
        is_feature |= len(neighbourhoods) * len(rows) * chance ** (lengths - 1) < FALSE_ALARM_RATE
    return is_feature


def _neighbours(rows: IntArray, U: Array, views: Array) -> Iterator[IntArray]:
    """Yield the neighbours (rows, K) of each row: along each distinct view, and then in space."""
    N, shuffled = len(U), np.random.default_rng(0).permutation(len(U))
    for x in views.T if U.shape[1] > 1 else U.T:
        order = shuffled[np.argsort(x[shuffled], kind="stable")]
        places = np.argsort(order)[rows, None] + np.array([-1, 1])
        yield order[np.clip(places, 0, N - 1)]
    if U.shape[1] > 1 and len(rows) * N <= EXAMINED_ROWS**2:
        Z, parts = (U - U[0]) / safe_divisor(column_std(U)), []
        for at in row_chunks(len(rows), N):
            distances = np.sum(Z**2, axis=1) - 2 * Z[rows[at]] @ Z.T
            distances[np.arange(len(distances)), rows[at]] = np.inf
            parts.append(np.argpartition(distances, 4, axis=1)[:, :4])
        yield np.vstack(parts)

"""Finds replicates: rows whose points agree in every input, if not to the last digit."""

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, column_std, safe_divisor
from unbraid.problem.definition import CHECK_POINTS, EXAMINED_ROWS

# The distance between replicates is this many times smaller than that to the next point, and than
# the standard deviation of an input.
_SEPARATION = 5


def replicate_labels(points: Array, rows: IntArray) -> IntArray | None:
    """Label `rows` of distinct points by cluster of replicates; return None if most are alone."""
    some = points[np.random.default_rng(0).permutation(rows)[:EXAMINED_ROWS]]
    origin, spread = points[rows[0]], safe_divisor(column_std(some))
    if (radius := _replicate_radius((some - origin) / spread)) is None:
        return None
    Z = (points[rows] - origin) / spread
    # Imported here because they are slow to load, and most tables never need them.
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    # One point stands for each cell of a fine grid, so that large sites cost little.
    _, firsts, cells = np.unique(np.rint(Z / radius), True, True, axis=0)
    count = len(firsts)
    near = KDTree(Z[firsts]).query(Z[firsts], 2 * _SEPARATION, distance_upper_bound=2 * radius)[1]
    rows, columns = np.nonzero(near < count)
    links = coo_array((np.ones(len(rows)), (rows, near[rows, columns])), (count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][cells.ravel()])


def _replicate_radius(Z: Array) -> float | None:
    """Return the typical width of a cluster, if most points' sorted distances jump past one."""
    if len(Z) <= 2 * _SEPARATION:
        return None
    queries, norms = Z[: CHECK_POINTS // 4], np.sum(Z**2, axis=1)
    squares = norms[: len(queries), None] + norms - 2 * queries @ Z.T
    # The floor is the rounding error of a squared distance that is computed from inner products.
    distances = np.sqrt(np.maximum(np.sort(squares, axis=1)[:, 1:], 1e-14 * norms.max()))
    jumps = distances[:, 1:] / distances[:, :-1] * (distances[:, :-1] < _SEPARATION**-1)
    is_clustered = jumps.max(axis=1) > _SEPARATION
    widths = distances[np.arange(len(queries)), jumps.argmax(axis=1)][is_clustered]
    return float(np.quantile(widths, 0.9)) if 2 * len(widths) > len(queries) else None

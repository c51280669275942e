"""Kruskal's sufficient condition for the factors to be unique, up to order and scale."""

from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.tensor.kruskal import kruskal_rank_range


def kruskal_rank(matrix: ArrayLike) -> int:
    """Return the largest k for which every k columns are linearly independent.

    Every subset of columns has to be examined, so a matrix with too many subsets is refused.

    >>> unbraid.classical.kruskal_rank([[1, 0, 1], [0, 1, 1]])
    2
    """
    low, high = kruskal_rank_range(checks.array_of_shape(matrix, "matrix", rows=None, columns=None))
    if low < high:
        raise InputError(
            f"matrix has too many subsets of columns to check; its Kruskal rank is {low} to {high}"
        )
    return low


def kruskal_condition(V: ArrayLike, W: ArrayLike, H: ArrayLike) -> bool:
    """Return whether k_V + k_W + k_H >= 2r + 2. That fails for r = 1, though one term is unique.

    >>> unbraid.classical.kruskal_condition(np.eye(2), np.eye(2), [[1, 2], [3, 4]])
    True
    """
    V = checks.array_of_shape(V, "V", inputs=None, branches=None)
    r = V.shape[1]
    W = checks.array_of_shape(W, "W", outputs=None, branches=r)
    H = checks.array_of_shape(H, "H", points=None, branches=r)
    low, high = map(sum, zip(*map(kruskal_rank_range, (V, W, H)), strict=True))
    if low < 2 * r + 2 <= high:
        raise InputError(
            "the factors have too many subsets of columns to check: their Kruskal ranks add up "
            f"to between {low} and {high}, and the condition needs {2 * r + 2}"
        )
    return low >= 2 * r + 2


def simplified_kruskal_condition(m: int, n: int, rank: int) -> bool:
    """Return whether min(m, r) + min(n, r) >= r + 2.

    This is Kruskal's condition for generic factors and N >= r points.

    >>> unbraid.classical.simplified_kruskal_condition(3, 3, 4)
    True
    """
    m, n = checks.whole_number(m, "m", 1), checks.whole_number(n, "n", 1)
    r = checks.whole_number(rank, "rank", 1)
    return min(m, r) + min(n, r) >= r + 2

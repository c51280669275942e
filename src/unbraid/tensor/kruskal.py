"""Kruskal ranks, and conditions under which a CP decomposition is unique."""

import itertools
import math

import numpy as np

from unbraid.numerics.linalg import Array, column_cosines, unit_columns
from unbraid.tensor.algebraic import MAX_RANK_FOR_MINORS, minors_suffice

# Unit columns whose smallest singular value is below this count as dependent. Computed factors
# carry errors well above rounding, and a missed dependence would prove a falsehood.
DEPENDENCE_TOLERANCE = 1e-8

# Entries in all the subsets that one call may examine: a few seconds' work.
_MAX_ENTRIES = 30_000_000
_BATCH = 2000


def rank(A: Array) -> int:
    """Return the numerical rank of A, after scaling its columns to unit norm."""
    return int(np.sum(np.linalg.svd(unit_columns(A), compute_uv=False) > DEPENDENCE_TOLERANCE))


def kruskal_rank_range(A: Array, allowance: int = _MAX_ENTRIES) -> tuple[int, int]:
    """Return a lower and an upper bound on the largest k for which any k columns are independent.

    They are equal unless the subsets to examine have more entries than `allowance`.
    """
    columns = A.shape[1]
    low, high = 0, rank(A)
    if high == columns:
        return high, high
    R = np.linalg.qr(unit_columns(A))[1]
    # Most matrices reach their rank, so that is tried first; then sizes are tried from below.
    for size in (high, *range(1, high)):
        entries = math.comb(columns, size) * size * len(R)
        if low < size <= high and entries <= allowance:
            allowance -= entries
            low, high = (size, high) if _all_independent(R, size) else (low, size - 1)
    return low, high


def _all_independent(A: Array, size: int) -> bool:
    """Return whether every set of `size` columns of A, which have unit norm, is independent."""
    subsets = itertools.combinations(range(A.shape[1]), size)
    while batch := list(itertools.islice(subsets, _BATCH)):
        if (
            np.linalg.svd(A.T[np.array(batch)], compute_uv=False)[:, -1].min()
            <= DEPENDENCE_TOLERANCE
        ):
            return False
    return True


def is_provably_unique(A: Array, B: Array, C: Array) -> bool:
    """Return whether De Lathauwer's or Kruskal's condition proves uniqueness, or the rank is 1."""
    r = A.shape[1]
    if r <= 1:
        return True
    (low, first), (middle, second), (high, _) = sorted(
        ((rank(F), F) for F in (A, B, C)), key=lambda pair: pair[0]
    )
    # Two factors of full rank leave Kruskal's condition asking only for no parallel columns.
    if middle == r:
        return low > 1 and _all_independent(np.linalg.qr(unit_columns(first))[1], 2)
    # With one factor of full rank, Kruskal's condition implies De Lathauwer's, so test the latter.
    if high == r and r <= MAX_RANK_FOR_MINORS:
        return minors_suffice(r, low, middle) and _minors_independent(first, second)
    if low + middle + high < 2 * r + 2:
        return False
    return sum(kruskal_rank_range(F)[0] for F in (A, B, C)) >= 2 * r + 2


def _minors_independent(A: Array, B: Array) -> bool:
    """Return whether the Khatri-Rao product of the second compounds has full column rank."""
    s, t = np.triu_indices(A.shape[1], 1)
    gram = np.ones((len(s), len(s)))
    for G in (column_cosines(A), column_cosines(B)):
        gram *= G[np.ix_(s, s)] * G[np.ix_(t, t)] - G[np.ix_(s, t)] * G[np.ix_(t, s)]
    # A Gram matrix squares singular values, and its own rounding hides those below 1e-7.
    return bool(np.linalg.eigvalsh(gram)[0] > 1e-12)

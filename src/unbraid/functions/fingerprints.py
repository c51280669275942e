"""Hashes of a table's rows, for finding equal rows in bounded memory."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, row_chunks

# The steps of the SplitMix64 finaliser: a shift, and then a factor.
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def fingerprints(table: Callable[[slice], Array], count: int) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each of `count` rows. `table(rows)` gives a slice of the rows.

    Among a million different rows, two share a fingerprint about once in 40 million tables.
    """
    width = table(slice(1)).shape[1]
    salts = np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64)
    hashes = np.empty(count, dtype=np.uint64)
    for rows in row_chunks(count, width, CACHE_ELEMENTS):
        # Equal numbers can differ in their bits: 0 and -0, and one NaN and another.
        numbers = table(rows) + 0.0
        numbers[np.isnan(numbers)] = np.nan
        bits = numbers.view(np.uint64) + salts
        for shift, factor in _MIXING:
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        hashes[rows] = bits.sum(axis=1)
    return hashes

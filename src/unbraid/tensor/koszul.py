"""Koszul flattenings, which bound the rank of a tensor beyond its largest dimension.

Mix the slices into 2p + 1 matrices, and lay them out with signs as the exterior product lays out a
vector. The result is linear in the tensor, and has rank C(2p, p) for a tensor of rank one
(Landsberg and Ottaviani).
"""

import itertools
import math

import numpy as np

from unbraid.numerics.linalg import Array


def rank_of_one_term(p: int) -> int:
    """Return the rank of the Koszul flattening of a generic tensor of rank one."""
    return math.comb(2 * p, p)


def block_count(p: int) -> int:
    """Return the number of block rows of the flattening, which equals that of block columns."""
    return math.comb(2 * p + 1, p)


def flattening(slices: Array, p: int, rng: np.random.Generator) -> Array:
    """Return the Koszul flattening of 2p + 1 or more `slices`, with at most the tensor's norm."""
    count, rows, columns = slices.shape
    mixing = np.linalg.qr(rng.standard_normal((count, 2 * p + 1)))[0]
    mixed = np.tensordot(mixing, slices, axes=(0, 0)) / math.sqrt(p + 1)
    smaller = {s: at for at, s in enumerate(itertools.combinations(range(2 * p + 1), p))}
    matrix = np.zeros((block_count(p), rows, block_count(p), columns))
    for row, subset in enumerate(itertools.combinations(range(2 * p + 1), p + 1)):
        for place, index in enumerate(subset):
            rest = subset[:place] + subset[place + 1 :]
            matrix[row, :, smaller[rest]] = (-1) ** place * mixed[index]
    return matrix.reshape(block_count(p) * rows, -1)

"""The splines of all the branches as one table, which is evaluated without a loop over them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from unbraid.model.spline import LOCAL_POWERS, SplineBranch
from unbraid.numerics.linalg import Array, min_and_max, safe_divisor


class SplineTable(NamedTuple):
    """The coefficients (r, K) of r cubic splines, which have equal pieces from `low` to `high`."""

    low: Array
    high: Array
    coefficients: Array

    @classmethod
    def through(cls, curves: Callable[[Array], Array], Z: Array, pieces: int) -> Self:
        """Return the splines over the arguments Z (N, r) that are nearest to these curves."""
        low, high = min_and_max(Z)
        high, t = low + safe_divisor(high - low), np.linspace(0, 1, 4 * pieces + 1)
        basis = SplineBranch(np.zeros(pieces + 3), low=0, high=1).design_matrix(t)[0]
        return cls(low, high, (np.linalg.pinv(basis) @ curves(low + np.outer(t, high - low))).T)

    @property
    def pieces(self) -> int:
        return int(self.coefficients.shape[1]) - 3

    def values_at(self, Z: Array) -> Array:
        """Return the values (N, r) at the arguments Z."""
        return SplinesAtPoints(self, Z).values

    def branches(self) -> list[SplineBranch]:
        rows = zip(self.coefficients, self.low, self.high, strict=True)
        return [SplineBranch(c, low=low, high=high) for c, low, high in rows]


class SplinesAtPoints:
    """Some splines at the arguments Z (N, r), with their derivatives by Z and by coefficients."""

    def __init__(self, splines: SplineTable, Z: Array) -> None:
        self._shape, pieces = splines.coefficients.shape, splines.pieces
        self._widths = (splines.high - splines.low) / pieces
        position = (Z - splines.low) / self._widths
        within = np.clip(position, 0, pieces)
        piece = np.minimum(np.nan_to_num(within).astype(np.int32), pieces - 1)
        self._t, self._beyond = within - piece, position - within
        self._first = piece + self._shape[1] * np.arange(self._shape[0], dtype=np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(splines.coefficients.ravel(), 4)
        a, b, c, d = (row[self._first] for row in LOCAL_POWERS[:, 1] @ windows.T)
        self._steps = b + self._t * (2 * c + 3 * self._t * d)
        self.values = a + self._t * (b + self._t * (c + self._t * d)) + self._beyond * self._steps

    @property
    def slopes(self) -> Array:
        """Return the derivatives (N, r) by the arguments."""
        return self._steps / self._widths

    @cached_property
    def basis(self) -> sparse.csr_matrix:
        """Return the derivatives (N r, r K) of the values by the coefficients."""
        t, beyond = self._t.ravel(), self._beyond.ravel()
        powers = np.c_[np.ones(len(t)), t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)]
        columns = self._first.reshape(-1, 1) + np.arange(4, dtype=np.int32)
        entries = (powers @ LOCAL_POWERS[:, 1]).ravel(), columns.ravel(), 4 * np.arange(len(t) + 1)
        return sparse.csr_matrix(entries, shape=(len(t), self._shape[0] * self._shape[1]))

    def grams(self, weights: Array) -> Array:
        """Return each branch's Gram matrix (r, K, K) of B-splines, for the rows' `weights` (N,)."""
        (r, K), entries = self._shape, self.basis.data.reshape(-1, 4)
        first, grams = self._first.ravel(), np.zeros((r * K, K))
        weighted = entries * np.repeat(weights, r)[:, None]
        rows = np.flatnonzero(np.arange(r * K) % K < K - 3)
        for i, j in zip(*np.triu_indices(4), strict=True):
            sums = np.bincount(first, weighted[:, i] * entries[:, j], r * K)[rows]
            grams[rows + i, rows % K + j] += sums
            grams[rows + j, rows % K + i] += sums * (i != j)
        return grams.reshape(r, K, K)

"""The functions of a basis at each branch's arguments, with their first two derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from unbraid.model import kernels
from unbraid.model.spline import PIECE_POWERS
from unbraid.numerics.linalg import Array


def combine_table(table: Array, C: Array) -> Array:
    """Return the branches' values (N, r), from a basis table (r, N, size) and coefficients C."""
    return (table @ C[:, :, None])[:, :, 0].T


class Tabulation(ABC):
    """Basis tables, of which item k (r, N, size) has the k-th derivatives and `size` entries."""

    size: int

    @abstractmethod
    def __getitem__(self, derivative: int) -> Array: ...

    def __iter__(self) -> Iterator[Array]:
        return (self[derivative] for derivative in range(3))

    def mixed(self, derivative: int, C: Array) -> Array:
        """Return this derivative (N, r) of the branches with the coefficients C (r, size)."""
        return combine_table(self[derivative], C)


class Tables(Tabulation):
    """A tabulation whose three tables were all computed in advance."""

    def __init__(self, tables: Array) -> None:
        self._tables, self.size = tables, tables[0].size

    def __getitem__(self, derivative: int) -> Array:
        return self._tables[derivative]


class SplineTables(Tabulation):
    """A tabulation of splines that makes each table when first needed, as a matrix product.

    The first factor is sparse, and has the four B-splines that are not zero at each argument. The
    second has the `modes` (r, B-splines, size) in B-splines.
    """

    def __init__(self, X: Array, spans: Array, modes: Array) -> None:
        (rank, count, size), (low, high) = modes.shape, spans[:, :, None]
        self._modes, self._shape, self.size = modes, (rank, len(X), size), X.size * size
        self._rate = (count - 3) / (high - low)
        position = (X.T - low) * self._rate
        piece = np.fmin(np.fmax(position, 0), count - 4).astype(np.int32)
        self._t = position - piece
        # Past the ends, each power of t goes on along its tangent at this point.
        self._inside = np.minimum(np.maximum(self._t, 0), 1)
        piece += np.arange(0, rank * count, count, dtype=np.int32)[:, None]
        self._columns = np.empty((piece.size, 4), dtype=np.int32)
        for k in range(4):
            np.add(piece.ravel(), k, out=self._columns[:, k])
        self._made: dict[int, Array] = {}
        self._sparse: Any = None

    def __getitem__(self, derivative: int) -> Array:
        if derivative not in self._made:
            modes = self._modes.reshape(-1, self._shape[2])
            self._made[derivative] = (self._b_splines(derivative) @ modes).reshape(self._shape)
        return self._made[derivative]

    def mixed(self, derivative: int, C: Array) -> Array:
        if derivative in self._made:
            return super().mixed(derivative, C)
        coefficients = (self._modes @ C[:, :, None]).ravel()
        return (self._b_splines(derivative) @ coefficients).reshape(self._shape[:2]).T

    def _b_splines(self, derivative: int) -> Any:
        """Return this derivative of the B-splines, in a sparse matrix that each call reuses."""
        # Imported here because it is slow to load, and exact models never need it.
        from scipy.sparse import csr_array

        t, s, rate = self._t, self._inside, self._rate
        powers = np.zeros((4, *t.shape))
        if derivative == 0:
            powers[0], powers[1] = 1, t
            powers[2], powers[3] = s * (2 * t - s), s * s * (3 * t - 2 * s)
        elif derivative == 1:
            powers[1], powers[2], powers[3] = rate, 2 * rate * s, 3 * rate * s * s
        else:
            powers[2] = 2 * rate**2 * (s == t)
            powers[3] = 3 * s * powers[2]
        values = powers.reshape(4, -1).T @ PIECE_POWERS
        if self._sparse is None:
            starts = np.arange(0, values.size + 1, 4, dtype=np.int32)
            shape = t.size, len(self._modes) * self._modes.shape[1]
            self._sparse = csr_array((values.ravel(), self._columns.ravel(), starts), shape)
        self._sparse.data = values.ravel()
        return self._sparse


@lru_cache(maxsize=16)
def stacked_modes(branches: tuple[tuple[int, int], ...], lowest: int, size: int) -> Array:
    """Return each branch's modes from `lowest` to its highest order, as (r, B-splines, size)."""
    count = max(len(kernels.modes(kernel).mixtures) for kernel, _ in branches or [(0, 0)])
    found = np.zeros((len(branches), count, size))
    for own, (kernel, order) in zip(found, branches, strict=True):
        mixtures = kernels.modes(kernel).mixtures[:, lowest : order + 1]
        own[:, : mixtures.shape[1]] = kernels.on_finer_knots(mixtures, count)
    return found

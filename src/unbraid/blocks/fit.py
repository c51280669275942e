"""Variable projection for blocks: V moves, and the coefficients are solved for at each V.

Each block has its monomials from degree 2 up, with coefficients of their own in every output. The
constant and the linear part are shared, and are handed out to the blocks only at the end.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from unbraid.functions import monomials
from unbraid.numerics.linalg import Array, column_norms, nonzero, orthonormal
from unbraid.numerics.optimiser import DenseEquations
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget

# Blocks that overlap have monomials that depend on each other, and this picks a small solution.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Rows:
    """The equations: one for each point's values, and then one for each of its derivatives.

    A complex point gives two, for the real and the imaginary part.
    """

    data: Data
    budget: Budget
    room: int | None = None  # of a polynomial: its coefficients in each output

    @cached_property
    def gains(self) -> Array:
        """A row counts only as far as every output weighs it and has it."""
        U, J, weights, seen = self.data.U, self.data.J, self.data.weights, self.data.seen
        own = np.ones(len(U)) if weights is None else np.sqrt(weights.min(axis=1))
        known = np.ones(U.shape) if seen is None else seen.all(axis=1)
        return (own if J is None else np.r_[own, (own[:, None] * known).ravel()])[:, None]

    @cached_property
    def target(self) -> Array:
        Y, J = self.data.Y, self.data.J
        return self.stacked(Y, None if J is None else J.swapaxes(1, 2))

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.gains)) * (1 + np.iscomplexobj(self.data.U))

    def stacked(self, values: Array, slopes: Array | None) -> Array:
        """The weighted equations, from columns of values (N, k) and of derivatives (N, m, k)."""
        rows = values
        if slopes is not None:
            rows = np.vstack([values, slopes.reshape(self.data.U.size, -1)])
        rows = rows * self.gains
        return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(self.data.U) else rows

    def table(self, V: Array, degree: int, shift: Array | float = 0.0) -> Array:
        """The design matrix of the monomials of x = V^T u + shift, in the order of `up_to`."""
        table = monomials.table(self.data.U @ V + shift, degree)
        if self.data.J is None:
            return self.stacked(table, None)
        lower, factors = monomials.derivatives(V.shape[1], degree)
        return self.stacked(table, V @ (table[:, lower] * factors))


def _differentiated(C: Array, size: int, degree: int) -> Array:
    """(terms, ...) -> (terms, size, ...): the coefficients of the gradient."""
    lower, factors = monomials.derivatives(size, degree)
    gradient = np.zeros((len(C), size, *C.shape[1:]))
    for i, (places, powers) in enumerate(zip(lower, factors, strict=True)):
        gradient[places[powers > 0], i] = (C.T * powers).T[powers > 0]
    return gradient


def terms_of(sizes: Sequence[int], m: int, degree: int) -> int:
    return 1 + m + sum(monomials.count(size, degree) - 1 - size for size in sizes)


class BlockFit:
    def __init__(
        self,
        rows: Rows,
        blocks: Sequence[Array],
        degree: int,
        shifts: Sequence[Array] | None = None,
    ) -> None:
        self.rows, self.blocks, self.degree = rows, list(blocks), degree
        self.sizes, m = [V.shape[1] for V in blocks], rows.data.U.shape[1]
        moved: Sequence[Array | float] = shifts or [0.0] * len(blocks)
        pairs = zip(blocks, moved, strict=True)
        tables = [rows.table(V, degree, x)[:, 1 + V.shape[1] :] for V, x in pairs]
        self.design = np.hstack([rows.table(np.eye(m), 1), *tables])
        ends = np.cumsum([1 + m, *(table.shape[1] for table in tables)]).tolist()
        self.places = list(itertools.starmap(slice, itertools.pairwise(ends)))
        norms = nonzero(column_norms(self.design))
        ridged = np.vstack([self.design / norms, _RIDGE * np.eye(len(norms))])
        Q, R = scipy.linalg.qr(ridged, mode="economic", check_finite=False)
        self._Q = Q[: len(self.design)]
        self.C = scipy.linalg.solve_triangular(R, self._Q.T @ rows.target) / norms[:, None]
        self.residual = rows.target - self.design @ self.C
        self.error = float(np.linalg.norm(self.residual) / (np.linalg.norm(rows.target) or 1))
        rows.budget.spend(3 * self.design.size * len(norms))

    @property
    def rank(self) -> int:
        return len(self.blocks)

    @property
    def parameters(self) -> int:
        m = self.rows.data.U.shape[1]
        return self.C.size + sum(size * (m - size) for size in self.sizes)

    @property
    def noise(self) -> float:
        """The error, with what the parameters have taken up of it put back."""
        equations = self.rows.count * self.C.shape[1]
        return self.error * (equations / max(equations - self.parameters, 1)) ** 0.5

    @property
    def spare_equations(self) -> float:
        """The independent equations that are left to test it."""
        return (self.rows.room or self.rows.count) * self.C.shape[1] - self.parameters

    @cached_property
    def shares(self) -> Array:
        """The size of each block's curved part, beside that of the function."""
        affine = self._Q[:, : self.places[0].start] if self.places else self._Q
        parts = (self.design[:, place] @ self.C[place] for place in self.places)
        sizes = [np.linalg.norm(part - affine @ (affine.T @ part)) for part in parts]
        return np.array(sizes) / (np.linalg.norm(self.rows.target) or 1)

    def coefficients(self, block: int) -> Array:
        """(terms, n), over all the monomials up to the degree."""
        return np.pad(self.C[self.places[block]], [(1 + self.sizes[block], 0), (0, 0)])

    def normal_equations(self) -> DenseEquations:
        rows, U = self.rows, self.rows.data.U
        size, scale = U.shape[1] * sum(self.sizes), np.linalg.norm(rows.target)
        gram, descent = np.zeros((size, size)), np.zeros(size)
        tables = [monomials.table(U @ V, self.degree) for V in self.blocks]
        for j, residual in enumerate(self.residual.T):
            D = np.hstack([self._turned(b, table, j) for b, table in enumerate(tables)]) / scale
            explained = self._Q.T @ D
            gram += D.T @ D - explained.T @ explained
            descent += residual @ D / scale
        rows.budget.spend(1.5 * self.residual.size * size * (size + len(self.C)))
        return DenseEquations(gram, descent, np.full(size, gram.trace() / size or 1.0))

    def _turned(self, block: int, table: Array, output: int) -> Array:
        """The derivatives of one output's rows by the entries of the block's V, in order."""
        U, V, size = self.rows.data.U, self.blocks[block], self.sizes[block]
        gradient = _differentiated(self.coefficients(block)[:, output], size, self.degree)
        slopes = table @ gradient
        values = (U[:, :, None] * slopes[:, None]).reshape(len(U), -1)
        if self.rows.data.J is None:
            return self.rows.stacked(values, None)
        curvatures = V @ np.tensordot(table, _differentiated(gradient, size, self.degree), 1)
        mixed = curvatures[:, :, None] * U[:, None, :, None]
        mixed += np.eye(len(V))[:, :, None] * slopes[:, None, None]
        return self.rows.stacked(values, mixed.reshape(*U.shape, -1))

    def moved(self, step: Array) -> "BlockFit":
        steps = np.split(step, np.cumsum([V.size for V in self.blocks])[:-1])
        pairs = zip(self.blocks, steps, strict=True)
        blocks = [orthonormal(V + s.reshape(V.shape)) for V, s in pairs]
        return BlockFit(self.rows, blocks, self.degree)

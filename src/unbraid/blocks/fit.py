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
from unbraid.numerics.linalg import Array, column_norms, orthonormalise, safe_divisor
from unbraid.numerics.optimiser import DenseEquations
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget

# Blocks that overlap have monomials that depend on each other, and this picks a small solution.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Rows:
    """The least-squares equations: one for each point's value, and one for each derivative there.

    A complex point gives two equations, for the real and the imaginary part.
    """

    data: Data
    budget: Budget
    max_independent: int | None = None  # a source polynomial's coefficients in each output

    @cached_property
    def root_weights(self) -> Array:
        """Return the square root of each equation's weight, as a column.

        An equation has the least of its weights in the outputs, and none if an output lacks it.
        """
        U, J, weights, seen = self.data.U, self.data.J, self.data.weights, self.data.seen
        roots = np.ones(len(U)) if weights is None else np.sqrt(weights.min(axis=1))
        known = np.ones(U.shape) if seen is None else seen.all(axis=1)
        return (roots if J is None else np.r_[roots, (roots[:, None] * known).ravel()])[:, None]

    @cached_property
    def target(self) -> Array:
        """Return the weighted right-hand sides, with a column for each output."""
        Y, J = self.data.Y, self.data.J
        return self.stack(Y, None if J is None else J.swapaxes(1, 2))

    @cached_property
    def count(self) -> int:
        """Return the number of real equations in each output that have weight."""
        return int(np.count_nonzero(self.root_weights)) * (2 if np.iscomplexobj(self.data.U) else 1)

    def stack(self, values: Array, slopes: Array | None) -> Array:
        """Stack values (N, k) and derivatives (N, m, k) into k columns of weighted equations."""
        rows = values
        if slopes is not None:
            rows = np.vstack([values, slopes.reshape(self.data.U.size, -1)])
        rows = rows * self.root_weights
        return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(self.data.U) else rows

    def table(self, V: Array, degree: int, shift: Array | float = 0.0) -> Array:
        """Return the design matrix of the monomials of V^T u + shift, ordered as by `up_to`."""
        table = monomials.table(self.data.U @ V + shift, degree)
        if self.data.J is None:
            return self.stack(table, None)
        lower, factors = monomials.derivatives(V.shape[1], degree)
        return self.stack(table, V @ (table[:, lower] * factors))


def _gradient_coefficients(C: Array, size: int, degree: int) -> Array:
    """Return the coefficients (terms, size, ...) of the gradient of polynomials C (terms, ...)."""
    lower, factors = monomials.derivatives(size, degree)
    gradient = np.zeros((len(C), size, *C.shape[1:]))
    for i, (places, powers) in enumerate(zip(lower, factors, strict=True)):
        gradient[places[powers > 0], i] = (C.T * powers).T[powers > 0]
    return gradient


def count_terms(sizes: Sequence[int], m: int, degree: int) -> int:
    """Return the number of coefficients in each output for blocks of these sizes in m inputs."""
    return 1 + m + sum(monomials.count(size, degree) - 1 - size for size in sizes)


class BlockFit:
    """The least-squares fit of polynomials of `degree` in x = V^T u + shift, one for each block V.

    `C` (terms, n) holds the constant, the m linear terms, and then each block's nonlinear terms, in
    the rows that its slice in `places` gives. `error` is the relative norm of the residual.
    """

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
        norms = safe_divisor(column_norms(self.design))
        ridged = np.vstack([self.design / norms, _RIDGE * np.eye(len(norms))])
        Q, R = scipy.linalg.qr(ridged, mode="economic", check_finite=False)
        self._Q = Q[: len(self.design)]
        self.C = scipy.linalg.solve_triangular(R, self._Q.T @ rows.target) / norms[:, None]
        self.residual = rows.target - self.design @ self.C
        self.error = float(np.linalg.norm(self.residual) / (np.linalg.norm(rows.target) or 1))
        rows.budget.spend(3 * self.design.size * len(norms))

    @property
    def rank(self) -> int:
        """Return the number of blocks."""
        return len(self.blocks)

    @property
    def parameters(self) -> int:
        """Return the number of coefficients, plus the degrees of freedom of the blocks' spans."""
        m = self.rows.data.U.shape[1]
        return self.C.size + sum(size * (m - size) for size in self.sizes)

    @property
    def noise(self) -> float:
        """Return the relative error, corrected for the degrees of freedom that the fit uses."""
        equations = self.rows.count * self.C.shape[1]
        return self.error * (equations / max(equations - self.parameters, 1)) ** 0.5

    @property
    def spare_equations(self) -> float:
        """Return the residual degrees of freedom: independent equations less parameters."""
        return (self.rows.max_independent or self.rows.count) * self.C.shape[1] - self.parameters

    @cached_property
    def shares(self) -> Array:
        """Return the norm of each block's nonlinear part, relative to that of the function."""
        affine = self._Q[:, : self.places[0].start] if self.places else self._Q
        parts = (self.design[:, place] @ self.C[place] for place in self.places)
        sizes = [np.linalg.norm(part - affine @ (affine.T @ part)) for part in parts]
        return np.array(sizes) / (np.linalg.norm(self.rows.target) or 1)

    def coefficients(self, block: int) -> Array:
        """Return a block's coefficients (terms, n) for all monomials, with 0 below degree 2."""
        return np.pad(self.C[self.places[block]], [(1 + self.sizes[block], 0), (0, 0)])

    def normal_equations(self) -> DenseEquations:
        rows, U = self.rows, self.rows.data.U
        size, scale = U.shape[1] * sum(self.sizes), np.linalg.norm(rows.target)
        gram, descent = np.zeros((size, size)), np.zeros(size)
        tables = [monomials.table(U @ V, self.degree) for V in self.blocks]
        for j, residual in enumerate(self.residual.T):
            parts = [self._derivatives_by_V(b, table, j) for b, table in enumerate(tables)]
            D = np.hstack(parts) / scale
            explained = self._Q.T @ D
            gram += D.T @ D - explained.T @ explained
            descent += residual @ D / scale
        rows.budget.spend(1.5 * self.residual.size * size * (size + len(self.C)))
        return DenseEquations(gram, descent, np.full(size, gram.trace() / size or 1.0))

    def _derivatives_by_V(self, block: int, table: Array, output: int) -> Array:
        """Return the derivatives of one output's equations by the entries of one block's V."""
        U, V, size = self.rows.data.U, self.blocks[block], self.sizes[block]
        gradient = _gradient_coefficients(self.coefficients(block)[:, output], size, self.degree)
        slopes = table @ gradient
        values = (U[:, :, None] * slopes[:, None]).reshape(len(U), -1)
        if self.rows.data.J is None:
            return self.rows.stack(values, None)
        curvatures = V @ np.tensordot(table, _gradient_coefficients(gradient, size, self.degree), 1)
        mixed = curvatures[:, :, None] * U[:, None, :, None]
        mixed += np.eye(len(V))[:, :, None] * slopes[:, None, None]
        return self.rows.stack(values, mixed.reshape(*U.shape, -1))

    def moved(self, step: Array) -> "BlockFit":
        steps = np.split(step, np.cumsum([V.size for V in self.blocks])[:-1])
        pairs = zip(self.blocks, steps, strict=True)
        blocks = [orthonormalise(V + s.reshape(V.shape)) for V, s in pairs]
        return BlockFit(self.rows, blocks, self.degree)

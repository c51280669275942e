"""The terms w_i g_i(v_i^T u) at an objective's points, and their derivatives by the unknowns."""

from functools import cached_property, partial

import numpy as np

from unbraid.model.basis import Layout
from unbraid.model.tabulation import combine_table
from unbraid.numerics.cache import CachedTable
from unbraid.numerics.linalg import Array, IntArray, khatri_rao, unit_columns
from unbraid.varpro import implicit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective

# The work of a product with the Gram matrix, for each point and branch: per basis function, and per
# entry of a Jacobian if the Jacobians are formed; and otherwise per input, output and branch.
_WORK, _IMPLICIT_WORK = 10, 50
_ALL = slice(None)


class RidgeTerms:
    """Unit directions V (m, r) and W (n, r), and coefficients C (r, size) that a subclass sets.

    `layout` holds each branch's degree, and a spline's span and kernel. As unknowns, each
    branch in turn lists its v, its coefficients and its w. J is the matrix of derivatives by them.
    """

    C: Array

    def __init__(self, objective: Objective, V: Array, W: Array, layout: Layout | None) -> None:
        self.objective, basis = objective, objective.basis
        self.V, self.W = unit_columns(V), unit_columns(W)
        self.rank = V.shape[1]
        self.X = (self.V.T @ objective.U.T).T
        self.layout = basis.layout(self.X) if layout is None else layout
        self.orders = self.layout.orders
        self._tables = CachedTable(
            partial(basis.tabulate, self.X, self.layout), objective.data.cache
        )
        self.pairs = khatri_rao(self.W, self.V)

    @property
    def table(self) -> Array:
        """Return the basis functions (r, N, size) at each branch's arguments."""
        return self._tables()[0]

    @property
    def slopes(self) -> Array:
        """Return the basis functions' derivatives (r, N, size). Without Jacobians, N is 0."""
        return self.table[:, :0] if self.objective.data.J is None else self._tables()[1]

    @property
    def unknowns(self) -> int:
        """Return the total number of entries in V, C and W."""
        return self.V.size + self.C.size + self.W.size

    @cached_property
    def branch_values(self) -> tuple[Array, Array, Array]:
        """Return g, g' and g'' at the points, each (N, r). Without Jacobians, g'' has no rows."""
        tables = self._tables()
        G, H = tables.mixed(0, self.C), tables.mixed(1, self.C)
        return G, H, H[:0] if self.objective.data.J is None else tables.mixed(2, self.C)

    def _signal_of(self, C: Array) -> Signal:
        return self.signal(combine_table(self.table, C), combine_table(self.slopes, C))

    def signal(self, G: Array, H: Array, branches: np.ndarray | slice = _ALL) -> Signal:
        """Return the values and Jacobians of these branches, from their values G and slopes H."""
        W, pairs = self.W[:, branches], self.pairs[:, branches]
        return Signal(G @ W.T, H[self.objective.with_jacobians] @ pairs.T)

    def project_on_branches(self, signal: Signal) -> tuple[Array, Array]:
        """Return the values along each w_i and the Jacobians along each w_i v_i^T, both (N, r)."""
        return (self.W.T @ signal.values.T).T, (self.pairs.T @ signal.jacobians.T).T

    def _coefficient_descent(self, values: Array, slopes: Array) -> Array:
        """Return the part (r, size) of J^T signal for C, from the signal's branch projections."""
        descent = (values.T[:, None, :] @ self.table)[:, 0]
        return descent + (slopes.T[:, None, :] @ self.slopes)[:, 0] if len(slopes) else descent

    def derivatives(self, branches: slice = _ALL, inputs: IntArray | slice = _ALL) -> Derivatives:
        """Return the model's derivatives by the unknowns of these branches.

        Without Jacobians, `inputs` may leave out any inputs whose rows of V are zero.
        """
        U, rows = self.objective.U[:, inputs], self.objective.with_jacobians
        _, H, H2 = (A.T[branches] for A in self.branch_values)
        values = derivative_functions(H, U, self.table[branches])
        slopes = derivative_functions(H2, U[rows], self.slopes[branches])
        V, W = self.V[inputs, branches], self.W[:, branches]
        return Derivatives(V, W, values, slopes, self.C[branches])

    def gram(self, branches: slice = _ALL) -> Array:
        """Return J^T J for the unknowns of these branches."""
        return self._gram_of(self.derivatives(branches))

    def _gram_of(self, derivatives: Derivatives) -> Array:
        full, (r, N, q) = self.objective.gram(derivatives), derivatives.values.shape
        size, order = min(r * q, len(full)), len(full)
        self.objective.budget.spend(2 * N * size**2 + order**3 / 3 + 200 * full.size)
        return full

    def _diagonal_blocks(self) -> Array:
        if (factors := self.objective.metric.factors) is None:
            return np.array([self.gram(slice(i, i + 1)) for i in range(self.rank)])
        derivatives = self.derivatives().minus_means(factors.points[0])
        blocks = implicit.diagonal_blocks(derivatives, *factors)
        self.objective.budget.spend(blocks.size * (4 * len(self.X) + 1000))
        return blocks

    def _gram_product(self, step: Array) -> Array:
        """Return J^T J step, without forming the matrix."""
        objective, metric = self.objective, self.objective.metric
        objective.budget.spend(_WORK * (self.table.size + self.slopes.size), overhead=False)
        work = _IMPLICIT_WORK * (objective.m + objective.n + self.rank)
        if metric.factors is None or objective.data.J is None or work > _WORK * len(self.pairs):
            return self.adjoint(metric.weigh(self.linear_change(step)))
        dV, dC, dW = self.split(step)
        (G, H, H2), dX = self.branch_values, objective.U @ dV
        values = (H * dX + combine_table(self.table, dC)) @ self.W.T + G @ dW.T
        (point_weights, _), entry_weights = metric.factors
        values -= np.average(values, axis=0, weights=point_weights)
        values *= entry_weights[:, 0]
        if point_weights is not None:
            values *= point_weights[:, None]
        objective.budget.spend(work * dX.size)
        jacobians = self._jacobian_products(H2 * dX + combine_table(self.slopes, dC), dV, dW)
        return self._assemble_adjoint(values, jacobians)

    @cached_property
    def _jacobian_products(self) -> implicit.JacobianProducts:
        factors = self.objective.metric.factors
        assert factors is not None
        H, points, entries = self.branch_values[1], factors.points[1], factors.entries[:, 1:]
        return implicit.JacobianProducts(self.V, self.W, H, points, entries)

    def linear_change(self, step: Array) -> Signal:
        """Return J step: the first-order change in the model, less its affine part."""
        dV, dC, dW = self.split(step)
        G, H, H2 = self.branch_values
        dX = self.objective.U @ dV
        dH = H2 * dX[: len(H2)] + combine_table(self.slopes, dC)
        along = self.signal(H * dX + combine_table(self.table, dC), dH)
        pair_changes = khatri_rao(dW, self.V) + khatri_rao(self.W, dV)
        change = Signal(
            along.values + G @ dW.T,
            along.jacobians + H[self.objective.with_jacobians] @ pair_changes.T,
        )
        self.objective.budget.spend(_WORK * len(H) * self.pairs.size)
        return self.objective.without_affine(change)

    def adjoint(self, signal: Signal) -> Array:
        """Return J^T signal."""
        objective, H = self.objective, self.branch_values[1]
        M = (H[objective.with_jacobians].T @ signal.jacobians).reshape(-1, objective.n, objective.m)
        on_V, on_W = np.einsum("ija,ji->ai", M, self.W), np.einsum("ija,ai->ji", M, self.V)
        jacobians = implicit.JacobianAdjoint(self.project_on_branches(signal)[1], on_V, on_W)
        return self._assemble_adjoint(signal.values, jacobians)

    def _assemble_adjoint(self, values: Array, jacobians: implicit.JacobianAdjoint) -> Array:
        """Return J^T signal, from the signal's values and the parts that its Jacobians give."""
        (G, H, H2), a, b = self.branch_values, (self.W.T @ values.T).T, jacobians.along
        dV = (H * a + H2 * b if len(b) else H * a).T @ self.objective.U + jacobians.on_V.T
        dW = G.T @ values + jacobians.on_W.T
        return np.hstack([dV, self._coefficient_descent(a, b), dW]).ravel()

    def split(self, step: Array) -> tuple[Array, Array, Array]:
        """Return the parts of a step for V, C and W."""
        rows, m, n = step.reshape(self.rank, -1), self.objective.m, self.objective.n
        return rows[:, :m].T, rows[:, m:-n], rows[:, -n:].T


def derivative_functions(H: Array, U: Array, table: Array) -> Array:
    """Return each branch's H times the inputs, followed by its table, as (r, N, m + size)."""
    (r, N, size), m = table.shape, U.shape[1]
    functions = np.empty((r, m + size, N))
    np.multiply(H[:, None], np.ascontiguousarray(U.T), out=functions[:, :m])
    functions[:, m:] = table.swapaxes(1, 2)
    return functions.swapaxes(1, 2)

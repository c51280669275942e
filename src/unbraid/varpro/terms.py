"""The terms w_i g_i(v_i^T u) at an objective's points, and their derivatives by the unknowns."""

from functools import cached_property, partial

import numpy as np

from unbraid.model.basis import Layout
from unbraid.model.tabulation import mix
from unbraid.numerics.cache import Cached
from unbraid.numerics.linalg import Array, IntArray, khatri_rao, unit_columns
from unbraid.varpro import implicit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective

# A product's work for each point and branch: for each entry of a Jacobian if it forms them, and for
# each input, output and branch if it does not.
_WORK, _IMPLICIT_WORK = 10, 50
_ALL = slice(None)


class Terms:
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
        self._tables = Cached(partial(basis.tabulate, self.X, self.layout), objective.data.cache)
        self.pairs = khatri_rao(self.W, self.V)

    @property
    def table(self) -> Array:
        """(r, N, size): the basis at each branch's arguments."""
        return self._tables()[0]

    @property
    def slopes(self) -> Array:
        """The same for the derivatives, with no points if there are no Jacobians."""
        return self.table[:, :0] if self.objective.data.J is None else self._tables()[1]

    @property
    def unknowns(self) -> int:
        return self.V.size + self.C.size + self.W.size

    @cached_property
    def branch_values(self) -> tuple[Array, Array, Array]:
        """g, g' and g'' at the points, each (N, r). Only Jacobians need any points of the last."""
        tables = self._tables()
        G, H = tables.mixed(0, self.C), tables.mixed(1, self.C)
        return G, H, H[:0] if self.objective.data.J is None else tables.mixed(2, self.C)

    def _signal_of(self, C: Array) -> Signal:
        return self.signal(mix(self.table, C), mix(self.slopes, C))

    def signal(self, G: Array, H: Array, branches: np.ndarray | slice = _ALL) -> Signal:
        """What these branches give, if they have the values G and the slopes H."""
        W, pairs = self.W[:, branches], self.pairs[:, branches]
        return Signal(G @ W.T, H[self.objective.with_jacobians] @ pairs.T)

    def per_branch(self, signal: Signal) -> tuple[Array, Array]:
        """The values along each w_i and the Jacobians along each w_i v_i^T, both (N, r)."""
        return (self.W.T @ signal.values.T).T, (self.pairs.T @ signal.jacobians.T).T

    def _coefficient_descent(self, a: Array, b: Array) -> Array:
        descent = (a.T[:, None, :] @ self.table)[:, 0]
        return descent + (b.T[:, None, :] @ self.slopes)[:, 0] if len(b) else descent

    def derivatives(self, branches: slice = _ALL, inputs: IntArray | slice = _ALL) -> Derivatives:
        """By the unknowns of these branches. Without Jacobians, idle `inputs` may be left out."""
        U, rows = self.objective.U[:, inputs], self.objective.with_jacobians
        _, H, H2 = (A.T[branches] for A in self.branch_values)
        values = functions_of(H, U, self.table[branches])
        slopes = functions_of(H2, U[rows], self.slopes[branches])
        V, W = self.V[inputs, branches], self.W[:, branches]
        return Derivatives(V, W, values, slopes, self.C[branches])

    def gram(self, branches: slice = _ALL) -> Array:
        """J^T J for the unknowns of these branches."""
        return self._gram_of(self.derivatives(branches))

    def _gram_of(self, derivatives: Derivatives) -> Array:
        full, (r, N, q) = self.objective.gram(derivatives), derivatives.values.shape
        size, order = min(r * q, len(full)), len(full)
        self.objective.budget.spend(2 * N * size**2 + order**3 / 3 + 200 * full.size)
        return full

    def _own_blocks(self) -> Array:
        if (factors := self.objective.metric.factors) is None:
            return np.array([self.gram(slice(i, i + 1)) for i in range(self.rank)])
        derivatives = self.derivatives().about_means(factors.points[0])
        own = implicit.own_blocks(derivatives, *factors)
        self.objective.budget.spend(own.size * (4 * len(self.X) + 1000))
        return own

    def _product(self, step: Array) -> Array:
        """J^T J step, without the matrix."""
        objective, metric = self.objective, self.objective.metric
        work = _IMPLICIT_WORK * (objective.m + objective.n + self.rank)
        if metric.factors is None or objective.data.J is None or work > _WORK * len(self.pairs):
            return self.adjoint(metric.weighed(self.change(step)))
        dV, dC, dW = self.split(step)
        (G, H, H2), dX = self.branch_values, objective.U @ dV
        values = (H * dX + mix(self.table, dC)) @ self.W.T + G @ dW.T
        values -= np.average(values, axis=0, weights=metric.factors.points[0])
        values *= metric.factors.entries[:, 0]
        if metric.factors.points[0] is not None:
            values *= metric.factors.points[0][:, None]
        objective.budget.spend(work * dX.size)
        return self._pulled(values, self._jacobian_products(H2 * dX + mix(self.slopes, dC), dV, dW))

    @cached_property
    def _jacobian_products(self) -> implicit.JacobianProducts:
        factors = self.objective.metric.factors
        assert factors is not None
        H, points, entries = self.branch_values[1], factors.points[1], factors.entries[:, 1:]
        return implicit.JacobianProducts(self.V, self.W, H, points, entries)

    def change(self, step: Array) -> Signal:
        """J step."""
        dV, dC, dW = self.split(step)
        G, H, H2 = self.branch_values
        dX = self.objective.U @ dV
        dH = H2 * dX[: len(H2)] + mix(self.slopes, dC)
        along = self.signal(H * dX + mix(self.table, dC), dH)
        turned = khatri_rao(dW, self.V) + khatri_rao(self.W, dV)
        change = Signal(
            along.values + G @ dW.T, along.jacobians + H[self.objective.with_jacobians] @ turned.T
        )
        self.objective.budget.spend(_WORK * len(H) * self.pairs.size)
        return self.objective.without_affine(change)

    def adjoint(self, signal: Signal) -> Array:
        """J^T signal."""
        objective, H = self.objective, self.branch_values[1]
        M = (H[objective.with_jacobians].T @ signal.jacobians).reshape(-1, objective.n, objective.m)
        on_V, on_W = np.einsum("ija,ji->ai", M, self.W), np.einsum("ija,ai->ji", M, self.V)
        return self._pulled(signal.values, implicit.Pulls(self.per_branch(signal)[1], on_V, on_W))

    def _pulled(self, values: Array, jacobians: implicit.Pulls) -> Array:
        (G, H, H2), a, b = self.branch_values, (self.W.T @ values.T).T, jacobians.along
        dV = (H * a + H2 * b if len(b) else H * a).T @ self.objective.U + jacobians.on_V.T
        dW = G.T @ values + jacobians.on_W.T
        return np.hstack([dV, self._coefficient_descent(a, b), dW]).ravel()

    def split(self, step: Array) -> tuple[Array, Array, Array]:
        """A step's parts for V, C and W."""
        rows, m, n = step.reshape(self.rank, -1), self.objective.m, self.objective.n
        return rows[:, :m].T, rows[:, m:-n], rows[:, -n:].T


def functions_of(H: Array, U: Array, table: Array) -> Array:
    """(r, N, m + size): each branch's H times the inputs, and then its table."""
    (r, N, size), m = table.shape, U.shape[1]
    functions = np.empty((r, m + size, N))
    np.multiply(H[:, None], np.ascontiguousarray(U.T), out=functions[:, :m])
    functions[:, m:] = table.swapaxes(1, 2)
    return functions.swapaxes(1, 2)

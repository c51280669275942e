"""Steps 3 and 4: the misfit to values and Jacobians, as a function of V and W alone.

The branch coefficients are solved anew at each V and W (variable projection), and the offset and
the linear term are projected out of the residual, so the optimiser sees none of them.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.fit import gram
from unbraid.fit.effort import Effort
from unbraid.fit.scaling import Data
from unbraid.functions import monomials
from unbraid.model.basis import PolynomialBasis
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import EPSILON, Array, IntArray, khatri_rao, unit_columns

# Relative ridge on the coefficients. It settles those that the data leave free, and refinement
# removes its effect on the rest.
_RIDGE = 1e-12
# The normal equations lose digits that matter only once the error is this small.
_REFINE_BELOW = 1e-4
_REFINEMENTS = 4
# How strongly a branch is damped follows its norm, down to this fraction of the largest. That
# found weak branches more often than equal damping, or than damping by the squared norm.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Signal:
    """Values (N, n) and flattened Jacobians (N, n m). With no Jacobians the second has no rows."""

    values: Array
    jacobians: Array

    def __sub__(self, other: "Signal") -> "Signal":
        return Signal(self.values - other.values, self.jacobians - other.jacobians)

    def norm(self) -> float:
        return float(np.hypot(np.linalg.norm(self.values), np.linalg.norm(self.jacobians)))


class Objective:
    """What stays fixed while V and W move."""

    def __init__(self, data: Data, degree: int, linear: bool, effort: Effort) -> None:
        (N, self.m), self.n = data.U.shape, data.Y.shape[1]
        self.U = data.U
        self.basis = PolynomialBasis(degree, lowest=2 if linear else 1)
        self.effort = effort
        J = np.zeros((0, self.n * self.m)) if data.J is None else data.J.reshape(N, self.n * self.m)
        self.with_jacobians = slice(len(J))
        # K with K^T K inverse to the Gram matrix of the linear functions; no rows if not wanted.
        self.linear_root = np.zeros((0, self.m))
        if linear:
            sizes, axes = np.linalg.eigh(self.U.T @ self.U + len(J) * np.eye(self.m))
            used = sizes > 1e-12 * N
            self.linear_root = (axes[:, used] / np.sqrt(sizes[used])).T
        self.target = self.without_affine(Signal(data.Y, J))

    @property
    def equations(self) -> int:
        return self.target.values.size + self.target.jacobians.size

    @property
    def coefficients(self) -> int:
        """Those of a coupled polynomial of this degree, without the offset and the linear term."""
        counts = (monomials.count(self.m, k) for k in (self.basis.degree, self.basis.lowest - 1))
        return self.n * operator.sub(*counts)

    def without_affine(self, signal: Signal) -> Signal:
        """What remains of `signal` after the best offset and linear term."""
        values, jacobians = signal.values - signal.values.mean(axis=0), signal.jacobians
        if len(self.linear_root):
            overlap = values.T @ self.U + jacobians.sum(axis=0).reshape(self.n, self.m)
            linear = overlap @ self.linear_root.T @ self.linear_root
            values, jacobians = values - self.U @ linear.T, jacobians - linear.ravel()
        return Signal(values, jacobians)

    def gram(self, V: Array, values: Array, slopes: Array, turning: Array | None = None) -> Array:
        rows = self.with_jacobians
        return gram.scalar_gram(self.U, V, values, slopes[:, rows], turning, self.linear_root)


class Fit:
    """Unit directions V (m, r) and W (n, r), with the best coefficients C (r, size) for them.

    `degrees` (r,) holds branches below the degree of the basis. `restraint` adds that multiple of
    the terms' squared norms to the squared error, which keeps them from growing and cancelling.

    As unknowns of the optimiser, each branch in turn lists its v, its coefficients and its w.
    """

    def __init__(
        self,
        objective: Objective,
        V: Array,
        W: Array,
        degrees: IntArray | None = None,
        restraint: float = 0.0,
    ) -> None:
        self.objective, self.restraint = objective, restraint
        self.V, self.W = unit_columns(V), unit_columns(W)
        self.rank = V.shape[1]
        self.X = objective.U @ self.V
        self.degrees = np.full(self.rank, objective.basis.degree) if degrees is None else degrees
        self.table, self.slopes, self.curvatures = objective.basis.tabulate(self.X, degrees)
        self.pairs = khatri_rao(self.W, self.V)
        self.C = np.zeros((self.rank, objective.basis.size))
        self.residual = objective.target
        self.error = self.residual.norm()
        self.solver: Callable[[Array], Array] | None = None
        if self.C.size:
            self._solve_coefficients()
        objective.effort.spend(len(self.X) * (self.C.size**2 + 4 * self.pairs.size))

    def _solve_coefficients(self) -> None:
        scalar = self.objective.gram(self.V, self.table, self.slopes)
        scalar *= (self.W.T @ self.W)[:, None, :, None]
        self.coefficient_gram = scalar.reshape(self.C.size, self.C.size)
        ridge = _RIDGE * (np.abs(np.diag(self.coefficient_gram)) + 1e-3 * len(self.X))
        own = np.einsum("ikil->ikl", scalar)
        self.solver = optimiser.cholesky_solver(self._restrained(self.coefficient_gram), ridge)
        if self.solver is None:
            return
        for _ in range(1 + _REFINEMENTS):
            descent = self._coefficient_descent(*self._per_branch(self.residual))
            C = self.C + self.solver(descent.ravel()).reshape(self.C.shape)
            signal = self._signal(_mix(self.table, C), _mix(self.slopes, C))
            residual = self.objective.target - self.objective.without_affine(signal)
            penalty = self.restraint and self.restraint * np.einsum("ik,ikl,il", C, own, C)
            error, before = math.hypot(residual.norm(), math.sqrt(abs(penalty))), self.error
            if error < before:
                self.C, self.residual, self.error = C, residual, error
            if self.restraint or not error < min(_REFINE_BELOW, before / 2):
                return

    def _restrained(self, gram: Array) -> Array:
        """The terms' own Gram matrices are the diagonal blocks of that of their sum."""
        if not self.restraint:
            return gram
        blocks = gram.reshape((self.rank, len(gram) // self.rank) * 2)
        factors = 1 + self.restraint * np.eye(self.rank)
        return (blocks * factors[:, None, :, None]).reshape(gram.shape)

    @property
    def parameters(self) -> int:
        """Those of the branches, without the offset and the linear term."""
        objective = self.objective
        return int(np.sum(objective.m + objective.n - 1 + self.degrees - objective.basis.lowest))

    def restrained(self, restraint: float) -> "Fit":
        return Fit(self.objective, self.V, self.W, self.degrees, restraint)

    def moved(self, step: Array) -> "Fit":
        dV, _, dW = self._split(step)
        return Fit(self.objective, self.V + dV, self.W + dW, self.degrees, self.restraint)

    @cached_property
    def branch_values(self) -> tuple[Array, Array, Array]:
        """g, g' and g'' at the points, each (N, r)."""
        return _mix(self.table, self.C), _mix(self.slopes, self.C), _mix(self.curvatures, self.C)

    @cached_property
    def term_gram(self) -> Array:
        """Inner products (r, r) of the terms w_i g_i(v_i^T u)."""
        return self.term_products(self.C)

    @property
    def term_norms(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.term_gram)))

    def term_products(self, C: Array) -> Array:
        """The same for other coefficients."""
        if C.size == 0:
            return np.zeros((self.rank, self.rank))
        return np.einsum("ik,ikjl,jl->ij", C, self.coefficient_gram.reshape(C.shape * 2), C)

    @property
    def cancellation(self) -> float:
        return float(self.cancellations.max(initial=1.0))

    @cached_property
    def cancellations(self) -> Array:
        return gram.cancellations(self.term_gram)

    def normal_equations(self) -> optimiser.NormalEquations:
        objective = self.objective
        descent = self._adjoint(self.residual)
        sizes = self.term_norms
        sizes = np.maximum(sizes, _LEAST_WEIGHT * sizes.max() + EPSILON)
        damped = np.repeat([1.0, 0.0, 1.0], [objective.m, objective.basis.size, objective.n])
        weights = np.outer(sizes, damped).ravel()
        if len(descent) <= optimiser.DENSE_LIMIT:
            full = self.gram()
            own = np.einsum("ikil->ikl", full.reshape((self.rank, len(damped)) * 2))
            descent -= self._pull(own)
            return optimiser.DenseEquations(self._restrained(full), descent, weights)
        own = np.array([self.gram(slice(i, i + 1)) for i in range(self.rank)])

        def product(step: Array) -> Array:
            pull = self.restraint * own @ step.reshape(self.rank, -1, 1) if self.restraint else 0.0
            return self._product(step) + np.ravel(pull)

        return optimiser.IterativeEquations(product, [own], descent - self._pull(own), weights)

    def _pull(self, own: Array) -> Array:
        """Half the gradient of the restraint, from the diagonal blocks of the Gram matrix."""
        by_coefficients = own[:, :, self.objective.m : -self.objective.n]
        return self.restraint * (by_coefficients @ self.C[:, :, None]).ravel()

    def gram(self, branches: slice = slice(None)) -> Array:
        """J^T J for the unknowns of these branches."""
        objective = self.objective
        _, H, H2 = (A[:, branches] for A in self.branch_values)
        values = np.concatenate([H.T[:, :, None] * objective.U, self.table[branches]], axis=2)
        slopes = np.concatenate([H2.T[:, :, None] * objective.U, self.slopes[branches]], axis=2)
        scalar = objective.gram(self.V[:, branches], values, slopes, H[objective.with_jacobians])
        full = gram.with_outputs(scalar, self.W[:, branches], self.C[branches])
        objective.effort.spend(2 * len(H) * scalar.size + len(full) ** 3 / 3 + 200 * full.size)
        return full

    def _product(self, step: Array) -> Array:
        """J^T J step, without the matrix."""
        return self._adjoint(self.change(step))

    def change(self, step: Array) -> Signal:
        """J step."""
        dV, dC, dW = self._split(step)
        G, H, H2 = self.branch_values
        dX = self.objective.U @ dV
        along = self._signal(H * dX + _mix(self.table, dC), H2 * dX + _mix(self.slopes, dC))
        turned = khatri_rao(dW, self.V) + khatri_rao(self.W, dV)
        change = Signal(
            along.values + G @ dW.T, along.jacobians + H[self.objective.with_jacobians] @ turned.T
        )
        self.objective.effort.spend(10 * len(H) * self.pairs.size)
        return self.objective.without_affine(change)

    def _signal(self, G: Array, H: Array) -> Signal:
        return Signal(G @ self.W.T, H[self.objective.with_jacobians] @ self.pairs.T)

    def _per_branch(self, signal: Signal) -> tuple[Array, Array]:
        """The values along each w_i and the Jacobians along each w_i v_i^T, both (N, r)."""
        slopes = np.zeros_like(self.X)
        slopes[self.objective.with_jacobians] = signal.jacobians @ self.pairs
        return signal.values @ self.W, slopes

    def _coefficient_descent(self, a: Array, b: Array) -> Array:
        return (a.T[:, None, :] @ self.table + b.T[:, None, :] @ self.slopes)[:, 0]

    def _adjoint(self, signal: Signal) -> Array:
        """J^T signal."""
        objective = self.objective
        G, H, H2 = self.branch_values
        a, b = self._per_branch(signal)
        M = (H[objective.with_jacobians].T @ signal.jacobians).reshape(-1, objective.n, objective.m)
        dV = (H * a + H2 * b).T @ objective.U + np.einsum("ija,ji->ia", M, self.W)
        dW = G.T @ signal.values + np.einsum("ija,ai->ij", M, self.V)
        return np.hstack([dV, self._coefficient_descent(a, b), dW]).ravel()

    def _split(self, step: Array) -> tuple[Array, Array, Array]:
        rows, m, n = step.reshape(self.rank, -1), self.objective.m, self.objective.n
        return rows[:, :m].T, rows[:, m:-n], rows[:, -n:].T


def _mix(table: Array, C: Array) -> Array:
    """(r, N, size), (r, size) -> (N, r)."""
    return (table @ C[:, :, None])[:, :, 0].T

"""Steps 3 and 4: the misfit to values and Jacobians, as a function of V and W alone.

The branch coefficients are solved anew at each V and W (variable projection), and the offset and
the linear term are projected out of the residual, so the optimiser sees none of them.
"""

import math
import operator
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from unbraid.fit import implicit
from unbraid.fit.effort import Effort
from unbraid.fit.gram import Derivatives, cancellations
from unbraid.fit.metric import EntryMetric, Metric, Signal
from unbraid.fit.scaling import Data
from unbraid.fit.shelf import Tables
from unbraid.functions import monomials
from unbraid.model.basis import Basis, Layout, SplineBasis
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import EPSILON, Array, eigenvalues_exceed, khatri_rao, unit_columns

# Relative ridge on the coefficients. It settles those that the data leave free, and refinement
# removes its effect on the rest.
_RIDGE = 1e-12
# The normal equations lose digits that matter only once the error is this small.
_REFINE_BELOW = 1e-4
_REFINEMENTS, _REFINED = 4, 4e-15
# A refinement is worth its cost if it is to take this share off the squared error.
_LEAST_GAIN = 0.1
# How strongly a branch is damped follows its norm, down to this fraction of the largest. That
# found weak branches more often than equal damping, or than damping by the squared norm.
_LEAST_WEIGHT = 1e-6
# A length is held this many times more firmly than the data hold a direction.
_FIRM = 100
_OF_DIRECTIONS = (
    *("objective", "V", "W", "rank", "X", "pairs", "layout", "degrees", "penalties"),
    *("_tables", "coefficient_gram"),
)


class Objective:
    """What stays fixed while V and W move."""

    def __init__(
        self, data: Data, basis: Basis, effort: Effort, metric: Metric | None = None
    ) -> None:
        (N, self.m), self.n = data.U.shape, data.Y.shape[1]
        self.data, self.U, self.basis, self.effort = data, data.U, basis, effort
        self.metric = metric or EntryMetric(data, linear=basis.lowest > 1)
        J = np.zeros((0, self.n * self.m)) if data.J is None else data.J.reshape(N, self.n * self.m)
        self.with_jacobians = slice(len(J))
        self.observed = Signal(data.Y, J)
        self.affine = self.metric.affine(self.observed)
        self.target = self.without_affine(self.observed, self.affine)
        self.size = self.metric.norm(self.target)

    @cached_property
    def weighed_target(self) -> Signal:
        return self.metric.weighed(self.target)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.data, self.basis, self.effort, self.metric)

    def with_basis(self, basis: Basis) -> "Objective":
        return Objective(self.data, basis, self.effort, self.metric)

    def with_metric(self, metric: Metric) -> "Objective":
        return Objective(self.data, self.basis, self.effort, metric)

    @property
    def equations(self) -> int:
        seen, weights = self.data.seen, self.data.weights
        absent = 0 if weights is None else int(np.sum(weights == 0))
        return (
            self.data.Y.size
            - absent
            + (self.target.jacobians.size if seen is None else int(seen.sum()))
        )

    @property
    def coefficients(self) -> int:
        """Those of a coupled polynomial of this degree, without the offset and the linear term."""
        counts = (monomials.count(self.m, k) for k in (self.basis.degree, self.basis.lowest - 1))
        return self.n * operator.sub(*counts)

    def without_affine(self, signal: Signal, affine: Array | None = None) -> Signal:
        """What remains of `signal` after this offset and linear term, or else the best ones."""
        affine = self.metric.affine(signal) if affine is None else affine
        values, jacobians, linear = signal.values - affine[:, 0], signal.jacobians, affine[:, 1:]
        if linear.size:
            values, jacobians = values - self.U @ linear.T, jacobians - linear.ravel()
        return Signal(values, jacobians)

    def gram(self, derivatives: Derivatives) -> Array:
        total = self.metric.gram(derivatives)
        self.effort.spend(self.metric.extra_rows * total.size, overhead=False)
        return total


class Fit:
    """Unit directions V (m, r) and W (n, r), with the best coefficients C (r, size) for them.

    `layout` holds each branch's degree, and a spline's knots and smoothing. `restraint` adds that
    multiple of the terms' squared norms to the squared error, which keeps them from growing and
    cancelling. `error` includes the restraint and the roughness, and `misfit` does not.

    As unknowns of the optimiser, each branch in turn lists its v, its coefficients and its w.
    """

    def __init__(
        self,
        objective: Objective,
        V: Array,
        W: Array,
        layout: Layout | None = None,
        restraint: float = 0.0,
        C: Array | None = None,
    ) -> None:
        """Coefficients `C` are taken as they are, and need unit directions."""
        self.objective, basis = objective, objective.basis
        self.V, self.W = unit_columns(V), unit_columns(W)
        self.rank = V.shape[1]
        self.X = (self.V.T @ objective.U.T).T
        self.layout = basis.layout(self.X) if layout is None else layout
        self.degrees, self.penalties = self.layout.degrees, basis.penalties(self.layout)
        self._tables = Tables(partial(basis.tabulate, self.X, self.layout), objective.data.shelf)
        self.pairs = khatri_rao(self.W, self.V)
        self._fit_coefficients(restraint, C)

    @property
    def table(self) -> Array:
        """(r, N, size): the basis at each branch's arguments."""
        return self._tables()[0]

    @property
    def slopes(self) -> Array:
        return self._tables()[1]

    def _fit_coefficients(self, restraint: float, given: Array | None = None) -> None:
        objective, self.restraint = self.objective, restraint
        self.C: Array = np.zeros((self.rank, objective.basis.size))
        self.residual, self._own_affine = objective.target, 0 * objective.affine
        self.error = self.misfit = objective.size
        self.solver: Callable[[Array], Array] | None = None
        if given is not None:
            self._take(given, math.inf)
        elif self.C.size:
            self._solve_coefficients()
        objective.effort.spend(len(self.X) * (self.C.size**2 + 4 * self.pairs.size))

    @cached_property
    def coefficient_gram(self) -> Array:
        if self.C.size == 0:
            return np.zeros((0, 0))
        slopes = self.slopes[:, self.objective.with_jacobians]
        return self.objective.gram(Derivatives(self.V, self.W, self.table, slopes))

    def _solve_coefficients(self) -> None:
        gram = self.coefficient_gram
        ridge = _RIDGE * (np.abs(gram.diagonal()) + 1e-3 * len(self.X))
        shift = ridge + self.penalties.ravel()
        self.solver = optimiser.cholesky_solver(self._restrained(gram), shift)
        if self.solver is None:
            return
        for refinement in range(1 + _REFINEMENTS):
            descent = self._coefficient_descent(*self.per_branch(self.weighed_residual))
            descent -= self.penalties * self.C
            step = self.solver(descent.ravel())
            if refinement and step @ descent.ravel() < _LEAST_GAIN * self.error**2:
                return
            if not self._take(self.C + step.reshape(self.C.shape), before := self.error):
                return
            if self.restraint or not _REFINED < self.error < min(_REFINE_BELOW, before / 2):
                return

    def _take(self, C: Array, limit: float) -> bool:
        """Adopt these coefficients if their error is below the limit."""
        objective = self.objective
        affine = objective.metric.affine(signal := self._signal_of(C))
        residual = objective.target - objective.without_affine(signal, affine)
        penalty = self.restraint and self.restraint * self.term_products(C).trace()
        misfit = objective.metric.norm(residual)
        error = math.hypot(misfit, math.sqrt(abs(penalty) + np.vdot(self.penalties * C, C)))
        if error < limit:
            self.C, self.residual, self.error, self.misfit = C, residual, error, misfit
            self._own_affine = affine
        return error < limit

    @property
    def weighed_residual(self) -> Signal:
        objective, unfitted = self.objective, self.residual is self.objective.target
        return objective.weighed_target if unfitted else objective.metric.weighed(self.residual)

    def _signal_of(self, C: Array) -> Signal:
        return self._signal(_mix(self.table, C), _mix(self.slopes, C))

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
        each = objective.m + objective.n - 1 - objective.basis.lowest
        return self.rank * each + sum(self.degrees.tolist())

    @property
    def unknowns(self) -> int:
        return self.V.size + self.C.size + self.W.size

    @property
    def spare_equations(self) -> float:
        objective = self.objective
        affine = objective.n * (1 + objective.m * (objective.basis.lowest > 1))
        return objective.equations - affine - self.effective_parameters

    @property
    def has_splines(self) -> bool:
        return isinstance(self.objective.basis, SplineBasis)

    @cached_property
    def curvature_freedom(self) -> Array:
        """(r,): how many of each branch's penalised coefficients the smoothing leaves free."""
        if self.solver is None or not self.penalties.any():
            return np.zeros(self.rank)
        variances = np.diag(self.solver(np.eye(self.C.size))).reshape(self.C.shape)
        return np.sum((self.penalties > 0) * np.clip(1 - variances * self.penalties, 0, 1), axis=1)

    @property
    def effective_parameters(self) -> float:
        penalised = int(np.count_nonzero(self.penalties))
        return self.parameters + (penalised and self.curvature_freedom.sum() - penalised)

    @property
    def affine(self) -> Array:
        """The offset and any linear term that go with the branches, (n, 1) or (n, 1 + m)."""
        objective = self.objective
        # The second term restores the digits that a sum over many points loses.
        return objective.affine - self._own_affine + objective.metric.affine(self.residual)

    @cached_property
    def plain_error(self) -> float:
        """The misfit if every value and every known entry of a Jacobian weighed the same."""
        data, values, jacobians = self.objective.data, self.residual.values, self.residual.jacobians
        values = values if data.weights is None else values * (data.weights > 0)
        known = jacobians if data.seen is None else jacobians[data.seen.reshape(jacobians.shape)]
        return math.sqrt(np.vdot(values, values) + np.vdot(known, known))

    def restrained(self, restraint: float) -> "Fit":
        other = object.__new__(Fit)
        # The tables and their Gram matrix do not depend on the restraint.
        other.__dict__.update({name: getattr(self, name) for name in _OF_DIRECTIONS})
        other._fit_coefficients(restraint)
        return other

    def moved(self, step: Array) -> "Fit":
        dV, _, dW = self.split(step)
        return Fit(self.objective, self.V + dV, self.W + dW, self.layout, self.restraint)

    @cached_property
    def branch_values(self) -> tuple[Array, Array, Array]:
        """g, g' and g'' at the points, each (N, r)."""
        G, H, H2 = (_mix(table, self.C) for table in self._tables())
        return G, H, H2

    @cached_property
    def term_gram(self) -> Array:
        """Inner products (r, r) of the terms w_i g_i(v_i^T u)."""
        return self.term_products(self.C)

    @property
    def term_norms(self) -> Array:
        return np.sqrt(np.abs(self.term_gram.diagonal()))

    def term_products(self, C: Array) -> Array:
        """The same for other coefficients."""
        if C.size == 0:
            return np.zeros((self.rank, self.rank))
        rows = C[:, None] @ self.coefficient_gram.reshape(*C.shape, -1)
        return np.einsum("ijl,jl->ij", rows.reshape(-1, *C.shape), C)

    def cancels_beyond(self, factor: float) -> bool:
        """No sum of terms is shorter, beside one of them, than their least eigenvalue allows."""
        calm = eigenvalues_exceed(self.term_gram, self.term_gram.diagonal() / factor**2)
        return not calm and self.cancellation > factor

    @property
    def cancellation(self) -> float:
        return float(self.cancellations.max(initial=1.0))

    @cached_property
    def cancellations(self) -> Array:
        return cancellations(self.term_gram)

    def normal_equations(self) -> optimiser.NormalEquations:
        objective = self.objective
        sizes = self.term_norms
        sizes = np.maximum(sizes, _LEAST_WEIGHT * sizes.max() + EPSILON)
        damped = np.repeat([1.0, 0.0, 1.0], [objective.m, objective.basis.size, objective.n])
        weights = np.outer(sizes, damped).ravel()
        dense = len(weights) <= optimiser.DENSE_LIMIT
        if dense:
            full = self.gram()
            own = np.einsum("ikil->ikl", full.reshape((self.rank, len(damped)) * 2))
        else:
            own = self._own_blocks()
        added = self.restraint * own + (self.stiffness(own) if self.has_splines else 0.0)
        # Neither the restraint nor the roughness is zero where the step starts.
        pull = added[:, :, objective.m : -objective.n] @ self.C[:, :, None]
        descent = self.adjoint(self.weighed_residual) - pull.ravel()
        own += added
        if dense:
            return optimiser.DenseEquations(full, descent, weights)

        def product(step: Array) -> Array:
            return self._product(step) + (added @ step.reshape(self.rank, -1, 1)).ravel()

        plain = not (self.restraint or self.has_splines)
        return optimiser.IterativeEquations(
            self._product if plain else product, [own], descent, weights
        )

    def _own_blocks(self) -> Array:
        if (factors := self.objective.metric.factors) is None:
            return np.array([self.gram(slice(i, i + 1)) for i in range(self.rank)])
        derivatives = self.derivatives().about_means(factors.points[0])
        own = implicit.own_blocks(derivatives, *factors)
        self.objective.effort.spend(own.size * (4 * len(self.X) + 1000))
        return own

    def stiffness(self, own: Array) -> Array:
        """What to add to the Gram matrix's diagonal blocks `own`: roughness, and fixed lengths.

        Were v and w free to stretch, they could shrink the roughness without smoothing anything.
        """
        blocks, m, n = np.zeros_like(own), self.objective.m, self.objective.n
        np.einsum("ikk->ik", blocks)[:, m:-n] = self.penalties
        for place, F in ((slice(m), self.V.T), (slice(-n, None), self.W.T)):
            firmness = _FIRM * np.einsum("ikk->i", own[:, place, place])
            blocks[:, place, place] = firmness[:, None, None] * F[:, :, None] * F[:, None]
        return blocks

    def derivatives(self, branches: slice = slice(None)) -> Derivatives:
        U, rows = self.objective.U, self.objective.with_jacobians
        _, H, H2 = (A.T[branches] for A in self.branch_values)
        values = _functions(H, U, self.table[branches])
        slopes = _functions(H2[:, rows], U[rows], self.slopes[branches, rows])
        V, W = self.V[:, branches], self.W[:, branches]
        return Derivatives(V, W, values, slopes, self.C[branches])

    def gram(self, branches: slice = slice(None)) -> Array:
        """J^T J for the unknowns of these branches."""
        derivatives = self.derivatives(branches)
        full, (r, N, q) = self.objective.gram(derivatives), derivatives.values.shape
        self.objective.effort.spend(2 * N * (r * q) ** 2 + len(full) ** 3 / 3 + 200 * full.size)
        return full

    def _product(self, step: Array) -> Array:
        """J^T J step, without the matrix."""
        objective, metric = self.objective, self.objective.metric
        if metric.factors is None or objective.data.J is None:
            return self.adjoint(metric.weighed(self.change(step)))
        dV, dC, dW = self.split(step)
        (G, H, H2), dX = self.branch_values, objective.U @ dV
        values = (H * dX + _mix(self.table, dC)) @ self.W.T + G @ dW.T
        values -= np.average(values, axis=0, weights=metric.factors.points[0])
        values *= metric.factors.entries[:, 0]
        if metric.factors.points[0] is not None:
            values *= metric.factors.points[0][:, None]
        objective.effort.spend(50 * dX.size * (objective.m + objective.n + self.rank))
        return self._pulled(
            values, self._jacobian_products(H2 * dX + _mix(self.slopes, dC), dV, dW)
        )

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
        along = self._signal(H * dX + _mix(self.table, dC), H2 * dX + _mix(self.slopes, dC))
        turned = khatri_rao(dW, self.V) + khatri_rao(self.W, dV)
        change = Signal(
            along.values + G @ dW.T, along.jacobians + H[self.objective.with_jacobians] @ turned.T
        )
        self.objective.effort.spend(10 * len(H) * self.pairs.size)
        return self.objective.without_affine(change)

    def _signal(self, G: Array, H: Array) -> Signal:
        return Signal(G @ self.W.T, H[self.objective.with_jacobians] @ self.pairs.T)

    def per_branch(self, signal: Signal) -> tuple[Array, Array]:
        """The values along each w_i and the Jacobians along each w_i v_i^T, both (N, r)."""
        a = (self.W.T @ signal.values.T).T
        return a, (self.pairs.T @ signal.jacobians.T).T if len(signal.jacobians) else 0 * a

    def _coefficient_descent(self, a: Array, b: Array) -> Array:
        return (a.T[:, None, :] @ self.table + b.T[:, None, :] @ self.slopes)[:, 0]

    def adjoint(self, signal: Signal) -> Array:
        """J^T signal."""
        objective, H = self.objective, self.branch_values[1]
        M = (H[objective.with_jacobians].T @ signal.jacobians).reshape(-1, objective.n, objective.m)
        on_V, on_W = np.einsum("ija,ji->ai", M, self.W), np.einsum("ija,ai->ji", M, self.V)
        return self._pulled(signal.values, implicit.Pulls(self.per_branch(signal)[1], on_V, on_W))

    def _pulled(self, values: Array, jacobians: implicit.Pulls) -> Array:
        (G, H, H2), a, b = self.branch_values, (self.W.T @ values.T).T, jacobians.along
        dV = (H * a + H2 * b).T @ self.objective.U + jacobians.on_V.T
        dW = G.T @ values + jacobians.on_W.T
        return np.hstack([dV, self._coefficient_descent(a, b), dW]).ravel()

    def split(self, step: Array) -> tuple[Array, Array, Array]:
        """Its parts for V, C and W."""
        rows, m, n = step.reshape(self.rank, -1), self.objective.m, self.objective.n
        return rows[:, :m].T, rows[:, m:-n], rows[:, -n:].T


def _functions(H: Array, U: Array, table: Array) -> Array:
    """(r, N, m + size): each branch's H times the inputs, and then its table."""
    (r, N, size), m = table.shape, U.shape[1]
    functions = np.empty((r, m + size, N))
    np.multiply(H[:, None], np.ascontiguousarray(U.T), out=functions[:, :m])
    functions[:, m:] = table.swapaxes(1, 2)
    return functions.swapaxes(1, 2)


def _mix(table: Array, C: Array) -> Array:
    """(r, N, size), (r, size) -> (N, r)."""
    return (table @ C[:, :, None])[:, :, 0].T

"""Variable projection (Golub and Pereyra's method) for a sum of ridge functions.

    error(V, W) = min over C of  |values - W g(V^T u)|^2 + |Jacobians - W diag(g') V^T|^2

The branches are linear in their coefficients C, which are solved for at each V and W. The offset
and the linear term are projected out of the residual. The step leaves C undamped, which gives
Kaufman's approximation to the Jacobian of the projected residual.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from unbraid.model.basis import Layout
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import EPSILON, Array, eigenvalues_exceed
from unbraid.varpro.gram import Derivatives, cancellation_factors
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective
from unbraid.varpro.terms import RidgeTerms

# Relative ridge on the coefficients. It settles those that the data leave free, and refinement
# removes its effect on the rest.
_RIDGE = 1e-12
# The normal equations lose digits that matter only once the error is this small.
_REFINE_BELOW = 1e-4
_REFINEMENTS = 4
# A refinement is made only if it is predicted to take this share off the squared error.
_LEAST_GAIN = 0.1
# How strongly a branch is damped follows its norm, down to this fraction of the largest. That
# found weak branches more often than equal damping, or than damping by the squared norm.
_LEAST_WEIGHT = 1e-6
# The attributes that do not depend on the coefficients or on the penalty.
_DIRECTION_ATTRIBUTES = (
    *("objective", "V", "W", "rank", "X", "pairs", "layout", "orders"),
    *("_tables", "used", "coefficient_gram"),
)


class Fit(RidgeTerms):
    """A sum of ridge terms, with the best coefficients for its directions unless `C` is given.

    `tikhonov` adds that multiple of the terms' squared norms to the squared error, which keeps
    them from growing and cancelling. `error` includes that and any `penalties` on the squares of
    the coefficients, and `misfit` does not.
    """

    penalties: Array | float = 0.0
    used: np.ndarray | None = None  # (r, size): the orders that each branch has; None for all

    def __init__(
        self,
        objective: Objective,
        V: Array,
        W: Array,
        layout: Layout | None = None,
        tikhonov: float = 0.0,
        C: Array | None = None,
    ) -> None:
        super().__init__(objective, V, W, layout)
        self._fit_coefficients(tikhonov, C)

    def _fit_coefficients(self, tikhonov: float, given: Array | None = None) -> None:
        objective, self.tikhonov = self.objective, tikhonov
        self.C = np.zeros((self.rank, objective.basis.size))
        self.residual, self._branches_affine = objective.target, 0 * objective.affine
        self.error = self.misfit = objective.size
        self.solver: Callable[[Array], Array] | None = None
        if given is not None:
            self._adopt_if_better(given, math.inf)
        elif self.C.size:
            self._solve_coefficients()
        size = self.C.size if self.used is None else int(self.used.sum())
        objective.budget.spend(len(self.X) * (size**2 + 4 * self.pairs.size))

    @cached_property
    def coefficient_gram(self) -> Array:
        """Return the Gram matrix of the basis functions whose coefficients are `used`."""
        if self.C.size == 0:
            return np.zeros((0, 0))
        functions = Derivatives(self.V, self.W, self.table, self.slopes, None, self.used)
        return self.objective.gram(functions)

    @property
    def coefficient_weights(self) -> Array:
        """Return the diagonal of `coefficient_gram` as (r, size), with zeros for unused orders."""
        if self.used is None:
            return self.coefficient_gram.diagonal().reshape(self.C.shape)
        weights = np.zeros(self.C.shape)
        weights[self.used] = self.coefficient_gram.diagonal()
        return weights

    def _solve_coefficients(self) -> None:
        """Solve the normal equations for C, and refine the solution if it is nearly exact."""
        gram = self.coefficient_gram
        ridge = _RIDGE * (np.abs(self.coefficient_weights.ravel()) + 1e-3 * len(self.X))
        shift = ridge + np.ravel(self.penalties)
        self.solver = optimiser.cholesky_solver(self._add_tikhonov(gram), shift, self.used)
        if self.solver is None:
            return
        for refinement in range(1 + _REFINEMENTS):
            descent = self._coefficient_descent(*self.project_on_branches(self.weighted_residual))
            descent -= self.penalties * self.C
            step = self.solver(descent.ravel())
            # Taking the ridge's effect off here often saves a second pass over the points.
            step += self.solver(ridge * step)
            if refinement and step @ descent.ravel() < _LEAST_GAIN * self.error**2:
                return
            if not self._adopt_if_better(self.C + step.reshape(self.C.shape), before := self.error):
                return
            gaining = self.objective.goal < self.error < min(_REFINE_BELOW, before / 2)
            if self.tikhonov or not gaining:
                return

    def _adopt_if_better(self, C: Array, limit: float) -> bool:
        """Adopt the coefficients C if their error is below `limit`, and return whether it is."""
        objective = self.objective
        affine = objective.metric.affine(signal := self._signal_of(C))
        residual = objective.target - objective.without_affine(signal, affine)
        penalty = self.tikhonov and self.tikhonov * self.term_products(C).trace()
        misfit = objective.metric.norm(residual)
        error = math.hypot(misfit, math.sqrt(abs(penalty) + np.vdot(self.penalties * C, C)))
        if error < limit:
            self.C, self.residual, self.error, self.misfit = C, residual, error, misfit
            self._branches_affine = affine
        return error < limit

    @property
    def weighted_residual(self) -> Signal:
        """Return the residual times the metric's weights."""
        objective, unfitted = self.objective, self.residual is self.objective.target
        return objective.weighted_target if unfitted else objective.metric.weigh(self.residual)

    def _add_tikhonov(self, gram: Array) -> Array:
        """Return `gram` plus the penalty's Hessian, which is a multiple of its diagonal blocks."""
        if not self.tikhonov:
            return gram
        blocks = gram.reshape((self.rank, len(gram) // self.rank) * 2)
        factors = 1 + self.tikhonov * np.eye(self.rank)
        return (blocks * factors[:, None, :, None]).reshape(gram.shape)

    @property
    def degree(self) -> int:
        return self.objective.basis.degree

    @property
    def parameters(self) -> int:
        """Return the number of the branches' parameters, without the offset and the linear term."""
        objective = self.objective
        each = objective.m + objective.n - 1 - objective.basis.lowest
        return self.rank * each + sum(self.orders.tolist())

    @property
    def spare_equations(self) -> float:
        """Return the residual degrees of freedom: the equations less all the parameters."""
        objective = self.objective
        affine = objective.n * (1 + objective.m if objective.basis.lowest > 1 else 1)
        return objective.equations - affine - self.effective_parameters

    @property
    def is_polynomial(self) -> bool:
        return self.objective.basis.is_polynomial

    @property
    def effective_parameters(self) -> float:
        """Return the degrees of freedom of the branches. Without priors, every parameter counts."""
        return self.parameters

    @property
    def affine(self) -> Array:
        """Return the best offset (n, 1) for these branches, or with the linear term (n, 1 + m)."""
        objective = self.objective
        # The second term restores the digits that a sum over many points loses.
        return objective.affine - self._branches_affine + objective.metric.affine(self.residual)

    @cached_property
    def unweighted_error(self) -> float:
        """Return the misfit if every value and every known entry of a Jacobian weighed the same."""
        data, values, jacobians = self.objective.data, self.residual.values, self.residual.jacobians
        values = values if data.weights is None else values * (data.weights > 0)
        known = jacobians if data.seen is None else jacobians[data.seen.reshape(jacobians.shape)]
        return math.sqrt(np.vdot(values, values) + np.vdot(known, known))

    def with_tikhonov(self, tikhonov: float) -> "Fit":
        """Return the fit along the same directions, under another Tikhonov penalty."""
        other = object.__new__(Fit)
        # The tables and their Gram matrix do not depend on the penalty.
        other.__dict__.update({name: getattr(self, name) for name in _DIRECTION_ATTRIBUTES})
        other._fit_coefficients(tikhonov)
        return other

    def with_factors(self, V: Array, W: Array, layout: Layout, C: Array | None = None) -> "Fit":
        """Return a fit with other factors, and the same objective and penalty."""
        return Fit(self.objective, V, W, layout, self.tikhonov, C)

    def select(self, kept: np.ndarray) -> "Fit":
        """Return the fit with only the `kept` branches, solved for again with no penalty."""
        return Fit(self.objective, self.V[:, kept], self.W[:, kept], self.layout.keeping(kept))

    def moved(self, step: Array) -> "Fit":
        """Return the fit after a step in V and W. The coefficients are solved for again."""
        dV, _, dW = self.split(step)
        return Fit(self.objective, self.V + dV, self.W + dW, self.layout, self.tikhonov)

    @cached_property
    def term_gram(self) -> Array:
        """Return the inner products (r, r) of the terms w_i g_i(v_i^T u)."""
        return self.term_products(self.C)

    @property
    def term_norms(self) -> Array:
        return np.sqrt(np.abs(self.term_gram.diagonal()))

    def term_products(self, C: Array) -> Array:
        """Return the inner products (r, r) that the terms would have with the coefficients C."""
        if C.size == 0:
            return np.zeros((self.rank, self.rank))
        if self.used is not None:
            terms = (np.nonzero(self.used)[0] == np.arange(self.rank)[:, None]) * C[self.used]
            return terms @ self.coefficient_gram @ terms.T
        rows = C[:, None] @ self.coefficient_gram.reshape(*C.shape, -1)
        return np.einsum("ijl,jl->ij", rows.reshape(-1, *C.shape), C)

    def cancels_beyond(self, factor: float) -> bool:
        """Return whether `cancellation` exceeds `factor`, trying a cheap eigenvalue bound first."""
        mild = eigenvalues_exceed(self.term_gram, self.term_gram.diagonal() / factor**2)
        return not mild and self.cancellation > factor

    @property
    def cancellation(self) -> float:
        """Return the largest of the `cancellations`, or 1 if there are no terms."""
        return float(self.cancellations.max(initial=1.0))

    @cached_property
    def cancellations(self) -> Array:
        """Return the factor (r,) by which each term is larger than a sum in which it cancels."""
        return cancellation_factors(self.term_gram)

    def _damping(self) -> Array:
        """Return the Levenberg-Marquardt damping weight of each unknown, which is 0 for C."""
        objective, sizes = self.objective, self.term_norms
        sizes = np.maximum(sizes, _LEAST_WEIGHT * sizes.max() + EPSILON)
        damped = np.repeat([1.0, 0.0, 1.0], [objective.m, objective.basis.size, objective.n])
        return np.outer(sizes, damped).ravel()

    def normal_equations(self) -> optimiser.NormalEquations:
        """Return the Gauss-Newton equations for a step: dense, or matrix-free if they are large."""
        objective, weights = self.objective, self._damping()
        dense = len(weights) <= optimiser.DENSE_LIMIT
        if dense:
            full = self.gram()
            blocks = np.einsum("ikil->ikl", full.reshape((self.rank, len(full) // self.rank) * 2))
        else:
            blocks = self._diagonal_blocks()
        added = self.tikhonov * blocks
        # The penalty is not zero where the step starts.
        penalty_gradient = added[:, :, objective.m : -objective.n] @ self.C[:, :, None]
        descent = self.adjoint(self.weighted_residual) - penalty_gradient.ravel()
        blocks += added
        if dense:
            return optimiser.DenseEquations(full, descent, weights)

        def product(step: Array) -> Array:
            return self._gram_product(step) + (added @ step.reshape(self.rank, -1, 1)).ravel()

        return optimiser.IterativeEquations(
            product if self.tikhonov else self._gram_product, [blocks], descent, weights
        )

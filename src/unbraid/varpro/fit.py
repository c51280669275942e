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

from unbraid.model.basis import Layout, SplineBasis
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import EPSILON, Array, eigenvalues_exceed
from unbraid.varpro.gram import Derivatives, cancellations
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective
from unbraid.varpro.terms import Terms

# Relative ridge on the coefficients. It settles those that the data leave free, and refinement
# removes its effect on the rest.
_RIDGE = 1e-12
# The normal equations lose digits that matter only once the error is this small.
_REFINE_BELOW = 1e-4
_REFINEMENTS = 4
# A refinement is worth its cost if it is to take this share off the squared error.
_LEAST_GAIN = 0.1
# How strongly a branch is damped follows its norm, down to this fraction of the largest. That
# found weak branches more often than equal damping, or than damping by the squared norm.
_LEAST_WEIGHT = 1e-6
_OF_DIRECTIONS = (
    *("objective", "V", "W", "rank", "X", "pairs", "layout", "orders"),
    *("_tables", "coefficient_gram"),
)


class Fit(Terms):
    """Terms with the best coefficients for their directions, unless `C` gives others.

    `tikhonov` adds that multiple of the terms' squared norms to the squared error, which keeps
    them from growing and cancelling. `error` includes that and any `penalties` on the squares of
    the coefficients, and `misfit` does not.
    """

    penalties: Array | float = 0.0
    used: np.ndarray | None = None  # (r, size): the orders that each branch has, if few do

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
        self.residual, self._own_affine = objective.target, 0 * objective.affine
        self.error = self.misfit = objective.size
        self.solver: Callable[[Array], Array] | None = None
        if given is not None:
            self._take(given, math.inf)
        elif self.C.size:
            self._solve_coefficients()
        size = self.C.size if self.used is None else int(self.used.sum())
        objective.budget.spend(len(self.X) * (size**2 + 4 * self.pairs.size))

    @cached_property
    def coefficient_gram(self) -> Array:
        """Of the coefficients that are `used`."""
        if self.C.size == 0:
            return np.zeros((0, 0))
        functions = Derivatives(self.V, self.W, self.table, self.slopes, None, self.used)
        return self.objective.gram(functions)

    @property
    def coefficient_weights(self) -> Array:
        """(r, size): the diagonal of that, with zeros for the others."""
        if self.used is None:
            return self.coefficient_gram.diagonal().reshape(self.C.shape)
        weights = np.zeros(self.C.shape)
        weights[self.used] = self.coefficient_gram.diagonal()
        return weights

    def _solve_coefficients(self) -> None:
        gram = self.coefficient_gram
        ridge = _RIDGE * (np.abs(self.coefficient_weights.ravel()) + 1e-3 * len(self.X))
        shift = ridge + np.ravel(self.penalties)
        self.solver = optimiser.cholesky_solver(self._with_tikhonov(gram), shift, self.used)
        if self.solver is None:
            return
        for refinement in range(1 + _REFINEMENTS):
            descent = self._coefficient_descent(*self.per_branch(self.weighed_residual))
            descent -= self.penalties * self.C
            step = self.solver(descent.ravel())
            # Taking the ridge's effect off here often saves a second pass over the points.
            step += self.solver(ridge * step)
            if refinement and step @ descent.ravel() < _LEAST_GAIN * self.error**2:
                return
            if not self._take(self.C + step.reshape(self.C.shape), before := self.error):
                return
            gaining = self.objective.goal < self.error < min(_REFINE_BELOW, before / 2)
            if self.tikhonov or not gaining:
                return

    def _take(self, C: Array, limit: float) -> bool:
        """Adopt these coefficients if their error is below the limit."""
        objective = self.objective
        affine = objective.metric.affine(signal := self._signal_of(C))
        residual = objective.target - objective.without_affine(signal, affine)
        penalty = self.tikhonov and self.tikhonov * self.term_products(C).trace()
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

    def _with_tikhonov(self, gram: Array) -> Array:
        """The terms' own Gram matrices are the diagonal blocks of that of their sum."""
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
        """The number of the branches' parameters, without the offset and the linear term."""
        objective = self.objective
        each = objective.m + objective.n - 1 - objective.basis.lowest
        return self.rank * each + sum(self.orders.tolist())

    @property
    def spare_equations(self) -> float:
        objective = self.objective
        affine = objective.n * (1 + objective.m * (objective.basis.lowest > 1))
        return objective.equations - affine - self.effective_parameters

    @property
    def has_splines(self) -> bool:
        return isinstance(self.objective.basis, SplineBasis)

    @property
    def effective_parameters(self) -> float:
        return self.parameters

    @property
    def affine(self) -> Array:
        """The offset and any linear term that go with the branches, (n, 1) or (n, 1 + m)."""
        objective = self.objective
        # The second term restores the digits that a sum over many points loses.
        return objective.affine - self._own_affine + objective.metric.affine(self.residual)

    @cached_property
    def unweighted_error(self) -> float:
        """The misfit if every value and every known entry of a Jacobian weighed the same."""
        data, values, jacobians = self.objective.data, self.residual.values, self.residual.jacobians
        values = values if data.weights is None else values * (data.weights > 0)
        known = jacobians if data.seen is None else jacobians[data.seen.reshape(jacobians.shape)]
        return math.sqrt(np.vdot(values, values) + np.vdot(known, known))

    def regularised(self, tikhonov: float) -> "Fit":
        other = object.__new__(Fit)
        # The tables and their Gram matrix do not depend on the penalty.
        other.__dict__.update({name: getattr(self, name) for name in _OF_DIRECTIONS})
        other._fit_coefficients(tikhonov)
        return other

    def like(self, V: Array, W: Array, layout: Layout, C: Array | None = None) -> "Fit":
        """A fit with the same objective and penalty."""
        return Fit(self.objective, V, W, layout, self.tikhonov, C)

    def keeping(self, kept: np.ndarray) -> "Fit":
        """The fit of those branches alone."""
        return Fit(self.objective, self.V[:, kept], self.W[:, kept], self.layout.keeping(kept))

    def moved(self, step: Array) -> "Fit":
        dV, _, dW = self.split(step)
        return Fit(self.objective, self.V + dV, self.W + dW, self.layout, self.tikhonov)

    @cached_property
    def term_gram(self) -> Array:
        """Inner products (r, r) of the terms w_i g_i(v_i^T u)."""
        return self.term_products(self.C)

    @property
    def term_norms(self) -> Array:
        return np.sqrt(np.abs(self.term_gram.diagonal()))

    def term_products(self, C: Array) -> Array:
        """Inner products (r, r) of the terms, if they had the coefficients C."""
        if C.size == 0:
            return np.zeros((self.rank, self.rank))
        if self.used is not None:
            terms = (np.nonzero(self.used)[0] == np.arange(self.rank)[:, None]) * C[self.used]
            return terms @ self.coefficient_gram @ terms.T
        rows = C[:, None] @ self.coefficient_gram.reshape(*C.shape, -1)
        return np.einsum("ijl,jl->ij", rows.reshape(-1, *C.shape), C)

    def cancels_beyond(self, factor: float) -> bool:
        """No sum of terms is shorter, beside one of them, than their least eigenvalue allows."""
        mild = eigenvalues_exceed(self.term_gram, self.term_gram.diagonal() / factor**2)
        return not mild and self.cancellation > factor

    @property
    def cancellation(self) -> float:
        return float(self.cancellations.max(initial=1.0))

    @cached_property
    def cancellations(self) -> Array:
        return cancellations(self.term_gram)

    def _damping(self) -> Array:
        """How strongly each unknown is damped in a step."""
        objective, sizes = self.objective, self.term_norms
        sizes = np.maximum(sizes, _LEAST_WEIGHT * sizes.max() + EPSILON)
        damped = np.repeat([1.0, 0.0, 1.0], [objective.m, objective.basis.size, objective.n])
        return np.outer(sizes, damped).ravel()

    def normal_equations(self) -> optimiser.NormalEquations:
        objective, weights = self.objective, self._damping()
        dense = len(weights) <= optimiser.DENSE_LIMIT
        if dense:
            full = self.gram()
            own = np.einsum("ikil->ikl", full.reshape((self.rank, len(full) // self.rank) * 2))
        else:
            own = self._own_blocks()
        added = self.tikhonov * own
        # The penalty is not zero where the step starts.
        pull = added[:, :, objective.m : -objective.n] @ self.C[:, :, None]
        descent = self.adjoint(self.weighed_residual) - pull.ravel()
        own += added
        if dense:
            return optimiser.DenseEquations(full, descent, weights)

        def product(step: Array) -> Array:
            return self._product(step) + (added @ step.reshape(self.rank, -1, 1)).ravel()

        return optimiser.IterativeEquations(
            product if self.tikhonov else self._product, [own], descent, weights
        )

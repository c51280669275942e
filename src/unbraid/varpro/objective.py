"""The values and Jacobians to fit, with the offset and any linear term projected out."""

import operator
from functools import cached_property

import numpy as np

from unbraid.functions import monomials
from unbraid.model.basis import Basis
from unbraid.numerics.linalg import Array
from unbraid.numerics.optimiser import ROUNDING_ERROR
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import EntryMetric, Metric, Signal


class Objective:
    """The data, basis, metric and budget of a fit, which stay fixed while V and W move.

    `target` is the data less their best affine part, and `size` is its norm. Descents stop once the
    error is below `goal`.
    """

    def __init__(
        self,
        data: Data,
        basis: Basis,
        budget: Budget,
        metric: Metric | None = None,
        goal: float = ROUNDING_ERROR,
    ) -> None:
        (N, self.m), self.n = data.U.shape, data.Y.shape[1]
        self.data, self.U, self.basis, self.budget = data, data.U, basis, budget
        self.goal = goal
        self.metric = metric or EntryMetric(data, linear=basis.lowest > 1)
        J = np.zeros((0, self.n * self.m)) if data.J is None else data.J.reshape(N, self.n * self.m)
        self.with_jacobians = slice(len(J))
        self.observed = Signal(data.Y, J)
        self.affine = self.metric.affine(self.observed)
        self.target = self.without_affine(self.observed, self.affine)
        self.size = self.metric.norm(self.target)

    @cached_property
    def weighted_target(self) -> Signal:
        """Return the target times the metric's weights."""
        return self.metric.weigh(self.target)

    @cached_property
    def squares(self) -> Array:
        """Return the target's sum of squares (n, 1 + m) in each output's value and gradient."""
        data, Y = self.data, self.target.values
        weights = np.ones((len(Y), 1)) if data.weights is None else data.weights
        J = self.target.jacobians.reshape(-1, self.n, self.m)
        J = J if data.seen is None else J * data.seen
        on_J = np.einsum("kja,kja,kj->ja", J, J, weights[: len(J)])
        return np.column_stack([np.sum(weights * Y**2, axis=0), on_J])

    def spans(self, V: Array) -> Array:
        """Return the ranges (2, r) on which branches with unit directions V have their priors."""
        corners = np.sort(self.data.box[:, :, None] * V, axis=0).sum(axis=1)
        return self.basis.spans(self.U @ V, corners)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.data, self.basis, self.budget, self.metric, self.goal)

    def with_basis(self, basis: Basis) -> "Objective":
        """Return the objective for another basis, which must have the same lowest order."""
        other = object.__new__(Objective)
        vars(other).update(vars(self), basis=basis, goal=ROUNDING_ERROR)
        return other

    def with_metric(self, metric: Metric) -> "Objective":
        return Objective(self.data, self.basis, self.budget, metric)

    @property
    def equations(self) -> int:
        """Return the number of values with nonzero weight, plus that of known Jacobian entries."""
        seen, weights = self.data.seen, self.data.weights
        absent = 0 if weights is None else int(np.sum(weights == 0))
        derivatives = self.target.jacobians.size if seen is None else int(seen.sum())
        return self.data.Y.size - absent + derivatives

    @property
    def coefficients(self) -> int:
        """Return the number of coefficients of a coupled polynomial, less its affine part."""
        counts = (monomials.count(self.m, k) for k in (self.basis.highest, self.basis.lowest - 1))
        return self.n * operator.sub(*counts)

    def without_affine(self, signal: Signal, affine: Array | None = None) -> Signal:
        """Return `signal` less the given offset and linear term, or by default the best ones."""
        affine = self.metric.affine(signal) if affine is None else affine
        values, jacobians, linear = signal.values - affine[:, 0], signal.jacobians, affine[:, 1:]
        if linear.size:
            values, jacobians = values - self.U @ linear.T, jacobians - linear.ravel()
        return Signal(values, jacobians)

    def gram(self, derivatives: Derivatives) -> Array:
        """Return the metric's Gram matrix, and charge the budget for rows that it forms singly."""
        total = self.metric.gram(derivatives)
        self.budget.spend(self.metric.extra_rows * total.size, overhead=False)
        return total

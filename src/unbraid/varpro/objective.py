"""The values and Jacobians to fit, with the offset and any linear term projected out."""

import operator
from functools import cached_property

import numpy as np

from unbraid.functions import monomials
from unbraid.model.basis import Basis
from unbraid.numerics.linalg import Array
from unbraid.numerics.optimiser import ROUNDING
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import EntryMetric, Metric, Signal


class Objective:
    """What stays fixed while V and W move. No error below `goal` is worth any work."""

    def __init__(
        self,
        data: Data,
        basis: Basis,
        budget: Budget,
        metric: Metric | None = None,
        goal: float = ROUNDING,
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
    def weighed_target(self) -> Signal:
        return self.metric.weighed(self.target)

    @cached_property
    def squares(self) -> Array:
        """(n, 1 + m): the sum of the target's squares in each output's value and gradient."""
        data, Y = self.data, self.target.values
        weights = np.ones((len(Y), 1)) if data.weights is None else data.weights
        J = self.target.jacobians.reshape(-1, self.n, self.m)
        J = J if data.seen is None else J * data.seen
        on_J = np.einsum("kja,kja,kj->ja", J, J, weights[: len(J)])
        return np.column_stack([np.sum(weights * Y**2, axis=0), on_J])

    def spans(self, V: Array) -> Array:
        """(2, r): the ranges over which branches with these unit directions have their priors."""
        corners = np.sort(self.data.box[:, :, None] * V, axis=0).sum(axis=1)
        return self.basis.spans(self.U @ V, corners)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.data, self.basis, self.budget, self.metric, self.goal)

    def with_basis(self, basis: Basis) -> "Objective":
        """For another basis with the same lowest order."""
        other = object.__new__(Objective)
        vars(other).update(vars(self), basis=basis, goal=ROUNDING)
        return other

    def with_metric(self, metric: Metric) -> "Objective":
        return Objective(self.data, self.basis, self.budget, metric)

    @property
    def equations(self) -> int:
        seen, weights = self.data.seen, self.data.weights
        absent = 0 if weights is None else int(np.sum(weights == 0))
        derivatives = self.target.jacobians.size if seen is None else int(seen.sum())
        return self.data.Y.size - absent + derivatives

    @property
    def coefficients(self) -> int:
        """The size of a coupled polynomial of this degree, less the offset and linear term."""
        counts = (monomials.count(self.m, k) for k in (self.basis.highest, self.basis.lowest - 1))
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
        self.budget.spend(self.metric.extra_rows * total.size, overhead=False)
        return total

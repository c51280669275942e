"""A chain's penalised deviance on some data, as a point for the Levenberg-Marquardt loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from unbraid.model.layers import ParameterDerivatives
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.numerics.optimiser import DenseEquations, NormalEquations
from unbraid.refine.likelihood import CoupledLikelihood, Likelihood, ParameterPrior
from unbraid.refine.parameters import ChainParameters
from unbraid.search.budget import Budget


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A chain at the points U (N, m). `numerics.optimiser.minimise` fits its free parameters."""

    unknowns: ChainParameters
    U: Array
    likelihood: Likelihood
    budget: Budget
    priors: tuple[ParameterPrior, ...] = ()

    @cached_property
    def predictions(self) -> Array:
        """Return the chain's values (N, n) at the points."""
        self.budget.spend(10 * len(self.U) * len(self.unknowns.values))
        return self.unknowns.chain.values_at(self.U)

    @cached_property
    def error(self) -> float:
        """Return the root of the penalised deviance per value, or infinity if it is undefined."""
        penalty = sum(np.sum(p.residuals(self.unknowns.values) ** 2) for p in self.priors)
        mean = (self.likelihood.deviance(self.predictions) + penalty) / self.predictions.size
        return float(np.nan_to_num(np.sqrt(mean), nan=np.inf))

    def derivatives(self) -> ParameterDerivatives:
        """Return the derivatives of the `predictions` by the free parameters."""
        return self.unknowns.derivatives(self.U)

    def moved(self, step: Array) -> Self:
        return replace(self, unknowns=self.unknowns.moved(step))

    def normal_equations(self) -> NormalEquations:
        equations: NormalEquations = self.unconstrained_equations()
        for constraint in self.unknowns.constraints:
            equations = constraint.restrict(equations, self.unknowns)
        return equations

    def unconstrained_equations(self) -> DenseEquations:
        """Return the Gauss-Newton equations for the squared `error`, in the free parameters."""
        derivatives, size = self.derivatives(), self.predictions.size
        residuals, weights = self.likelihood.residuals_and_weights(self.predictions)
        weights = weights / size
        gram = _gram_matrix(derivatives, weights)
        if isinstance(self.likelihood, CoupledLikelihood):
            c = self.likelihood.coupling(self.predictions)
            dense, F, vectors = derivatives
            shared = np.c_[np.einsum("ik,ikq->iq", c, dense), F * (c @ vectors.T)]
            gram -= shared.T @ shared / size
        is_cheap = len(weights) == 1 and not derivatives.dense.size
        self.budget.spend((len(self.U) if is_cheap else size) * len(gram) * (len(gram) + 100))
        (dense, F, vectors), scores = derivatives, residuals * weights
        descent = np.r_[np.tensordot(scores, dense), np.sum(F.T @ scores * vectors, axis=1)]
        for prior in self.priors:
            J = prior.jacobian(self.unknowns.values)[:, self.unknowns.free]
            gram += J.T @ J / size
            descent -= prior.residuals(self.unknowns.values) @ J / size
        return DenseEquations(gram, descent, safe_divisor(gram.diagonal()))


def _gram_matrix(derivatives: ParameterDerivatives, weights: Array) -> Array:
    """Return J^T diag(weights) J, for the derivatives J and weights (N, n) or (1, n)."""
    dense, F, vectors = derivatives
    if len(weights) == 1:
        gram = (F.T @ F) * (vectors * weights @ vectors.T)
    else:
        gram = np.zeros((len(vectors), len(vectors)))
        for w, o in zip(weights.T, vectors.T, strict=True):
            used = np.flatnonzero(o)
            rows = F[:, used] * o[used] * np.sqrt(w)[:, None]
            gram[np.ix_(used, used)] += rows.T @ rows
    if not dense.size:
        return gram
    weighted = dense * weights[:, :, None]
    cross = sum(weighted[:, k].T @ F * o for k, o in enumerate(vectors.T))
    corner = np.tensordot(weighted, dense, axes=([0, 1], [0, 1]))
    return np.block([[corner, cross], [np.transpose(cross), gram]])

"""Models of the noise: how they weigh the data, and how likely they find a fit.

Unknown noise is Gaussian, with one variance for each group of values or derivatives. The weights
come from iteratively reweighted least squares, and a fit of p effective parameters scores

    sum over groups of  N_g log(variance_g)  -  2 N log(1 - p / N)  +  p log(N) / (3 (1 - p / N))

which is generalised cross-validation with a charge for the search among directions. Residuals that
move together at a point, as an approximation's gradients do, count as fewer equations N.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unbraid.numerics.linalg import EPSILON
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.residuals import Residuals, leverages

# Weights differ by at most this factor, which the normal equations can still resolve.
_WIDEST = 1e10
# A fit with fewer equations to spare says nothing of the noise, and has a cost that none repays.
_LEAST_SPARE, _NEVER = 2, 1e6


class NoiseModel(Protocol):
    def reweighted(self, fit: Fit) -> Fit:
        """`fit`, in the metric that its own residual suggests."""

    def gain(self, fit: Fit, other: Fit) -> float:
        """Twice the log of the likelihood ratio, less the penalty for the added parameters."""

    def penalty(self, fit: Fit) -> float:
        """What one parameter must add to twice the log-likelihood, to be worth having."""

    def unit_variance(self, fit: Fit) -> float:
        """The squared error that one free parameter takes out of pure noise."""

    def explains(self, fit: Fit) -> bool:
        """Whether noise of a known size accounts for the residual."""

    def at_floor(self, fit: Fit) -> bool:
        """Whether the error is as small as is aimed for."""


@dataclass(frozen=True)
class EstimatedNoise:
    """Noise of unknown size. `floor` is the relative error below which splines gain nothing.

    While `pooled`, all outputs count as equally noisy, so that none is given up for another.
    """

    floor: float
    pooled: bool = True

    def reweighted(self, fit: Fit) -> Fit:
        objective, own = fit.objective, Residuals(fit)
        groups = own.groups(self.pooled)
        variances = own.variances(groups, own.counts - leverages(fit), self._floor(fit))
        variances = np.maximum(variances, variances.max() / _WIDEST)
        repeats, robust = own.repeats(variances), own.robust_weights(variances)
        precisions = 1 / (variances * repeats * own.sizes)
        whole = Residuals(fit, objective.target).squares * own.sizes
        precisions /= np.sum(precisions * whole)
        metric = EntryMetric(objective.data, objective.basis.lowest > 1, precisions, robust)
        return Fit(objective.with_metric(metric), fit.V, fit.W, fit.layout)

    def gain(self, fit: Fit, other: Fit) -> float:
        own, others = Residuals(fit), Residuals(other)
        # The closer fit has less of the function left in its residual, so it shows the noise best.
        judge = min(own, others, key=lambda residuals: residuals.squares[:, 0].sum())
        groups = judge.groups(self.pooled)
        counts = judge.independent(groups)

        def score(fit: Fit, residuals: Residuals) -> float:
            variances = residuals.variances(groups, residuals.counts, self._floor(fit))
            return float(np.sum(counts * np.log(variances))) + self._cost(fit, counts.sum())

        return float(score(other, others) - score(fit, own))

    def _cost(self, fit: Fit, equations: float) -> float:
        """Generalised cross-validation, and a charge for the search among directions."""
        objective, parameters = fit.objective, fit.effective_parameters
        # The direction of a line is found without a search.
        charged = parameters * (objective.basis.highest > 1) * (1 - 2 / self.penalty(fit))
        if fit.rank and fit.spare_equations < _LEAST_SPARE:
            return _NEVER * (1 + _LEAST_SPARE - fit.spare_equations)
        # Repeats lower what the equations are worth, but not how many parameters they can fix.
        equations = max(equations, min(objective.equations, 2 * parameters))
        spare = max(1 - parameters / equations, 1 / equations)
        return -2 * equations * math.log(spare) + self.penalty(fit) * charged / spare

    def penalty(self, fit: Fit) -> float:
        """Cross-validation charges 2. A branch that is free to turn takes more out of noise."""
        return 2 + math.log(fit.objective.equations) / 3

    def unit_variance(self, fit: Fit) -> float:
        own = Residuals(fit)
        equations = own.independent(own.groups(self.pooled)).sum()
        spare = max(equations - fit.effective_parameters, equations / 10)
        return max(fit.misfit, self._floor(fit)) ** 2 / spare

    def explains(self, fit: Fit) -> bool:
        return False

    def at_floor(self, fit: Fit) -> bool:
        own = Residuals(fit)
        return bool((own.squares[:, 0] <= own.counts[:, 0] * self._floor(fit) ** 2).all())

    def _floor(self, fit: Fit) -> float:
        return self.floor if fit.has_splines else EPSILON

"""Models of the noise: how they weigh the data, and how likely they find a fit's residual.

Unknown noise is Gaussian, with one variance for each group of values or derivatives. It is the
squared residual over the equations that the fit has not used up. Residuals that move together at a
point, as an approximation's gradients do, count as fewer equations. Each column of the Jacobians
may also have a steady bias, which is a random effect whose variance follows MacKay's rule.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unbraid.numerics.linalg import EPSILON, Array, safe_divisor
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.residuals import leverages, residuals_of

# Weights differ by at most this factor, which the normal equations can still resolve.
_MAX_WEIGHT_RATIO = 1e10
# Values that a fit nearly interpolates say little about their noise. Its variance is then guessed
# to be this share of the gradient's, as for a smooth remainder. The guess counts as this many
# values.
_VALUE_SHARE, _GUESS_WEIGHT = 0.1, 10
# The variance of a bias is at least this share of the variance of its column's mean. It can grow
# from there if the bias stands out by this many standard deviations.
_LEAST_BIAS, _BIAS_DEVIATIONS = 0.01, 3.0


class NoiseLikelihood(Protocol):
    """A model of the noise, which gives the weights of the data and the likelihood of a fit."""

    def reweight(self, fit: Fit) -> Objective:
        """Return the fit's objective, in the metric that its own residual suggests."""

    def deviances(self, fit: Posterior, other: Posterior) -> tuple[float, float]:
        """Return minus twice the log-likelihood of each fit, up to a shared constant."""

    def explains(self, fit: Fit) -> bool:
        """Return whether noise of a known size accounts for the residual."""

    def is_at_floor(self, fit: Fit) -> bool:
        """Return whether the error is already as small as the search aims for."""

    def is_negligible(self, fit: Fit) -> bool:
        """Return whether the error is too small to be worth a branch that leaves it inexact."""


@dataclass(frozen=True)
class EstimatedNoise:
    """Noise of unknown size, which may include a steady bias in the gradients if `biased`.

    Splines gain nothing below the relative error `floor`, and no branch does below `rounding`.
    While `pooled`, all outputs count as equally noisy, so that none is given up for another.
    """

    floor: float
    rounding: float
    biased: bool
    pooled: bool = True

    def reweight(self, fit: Fit) -> Objective:
        objective, residuals = fit.objective, residuals_of(fit)
        groups = residuals.groups(self.pooled)
        residual_dof = residuals.counts - leverages(fit)
        variances = residuals.variances(groups, residual_dof, self._floor(fit))
        if objective.data.J is not None:
            guess = np.maximum(variances[:, 1:].sum(axis=1) * _VALUE_SHARE, variances[:, 0])
            weight = _GUESS_WEIGHT / (_GUESS_WEIGHT + np.maximum(residual_dof[:, 0], 1))
            variances[:, 0] *= (guess / variances[:, 0]) ** weight
        variances = np.maximum(variances, variances.max() / _MAX_WEIGHT_RATIO)
        redundancy, robust = residuals.redundancy(variances), residuals.robust_weights(variances)
        precisions = 1 / (variances * redundancy * residuals.sizes)
        variance = 1 / np.sum(precisions * objective.squares)
        metric = EntryMetric(
            objective.data,
            objective.basis.lowest > 1,
            *(precisions * variance, robust, self._bias_variances(fit, precisions)),
            noise=variances,
            variance=variance,
        )
        return objective.with_metric(metric)

    def _bias_variances(self, fit: Fit, precisions: Array) -> Array | None:
        """Return the variance (n,) of the biases in each output's gradient, or None for no bias."""
        objective, metric = fit.objective, fit.objective.metric
        if not self.biased or objective.data.J is None or not isinstance(metric, EntryMetric):
            return None
        minimum = _LEAST_BIAS / (len(objective.U) * precisions[:, 1:].max(axis=1))
        if not isinstance(fit, Posterior) or not fit.is_dense:
            return minimum if fit.rank == 0 else None
        if metric.biases is None:
            return minimum
        shares, totals = metric.bias_shares, safe_divisor(metric.column_weights)
        dof = shares.copy()
        if fit.rank:
            spread = fit.variances_of(metric.column_sums(fit.covered_derivatives()))
            dof -= (shares / totals) ** 2 * spread.reshape(shares.shape) / metric.biases[:, None]
        squares = np.sum(metric.bias_of(fit.residual) ** 2, axis=1)
        # A bias that is not yet established must stand out from chance before it grows.
        chance = 1 + _BIAS_DEVIATIONS * np.sqrt(2 / shares.shape[1]) * (1 - shares.mean(axis=1))
        return np.maximum(squares / np.maximum(dof.sum(axis=1), EPSILON) / chance, minimum)

    def deviances(self, fit: Posterior, other: Posterior) -> tuple[float, float]:
        """Return each fit's deviance, with any biases' prior and a small-sample correction."""
        # The closer fit has less of the function left in its residual, so it shows the noise best.
        closer = min(map(residuals_of, (fit, other)), key=lambda each: each.squares[:, 0].sum())
        counts = closer.independent_counts(closer.groups(self.pooled))

        def deviance(fit: Posterior) -> float:
            residuals, metric = residuals_of(fit), fit.objective.metric
            assert isinstance(metric, EntryMetric) and metric.noise is not None
            squares = residuals.squares / safe_divisor(residuals.counts)
            total = np.sum(counts * (np.log(metric.noise) + squares / metric.noise))
            if metric.biases is not None:
                total += np.sum(metric.bias_of(fit.residual) ** 2 / metric.biases[:, None])
                total -= np.log1p(-metric.bias_shares).sum()
            return float(total + _small_sample_correction(fit, counts.sum()))

        return deviance(fit), deviance(other)

    def explains(self, fit: Fit) -> bool:
        return False

    def is_at_floor(self, fit: Fit) -> bool:
        return _is_within(fit, self._floor(fit))

    def is_negligible(self, fit: Fit) -> bool:
        return _is_within(fit, 2 * self.floor)

    def _floor(self, fit: Fit) -> float:
        """Return the relative error below which this fit has nothing to gain."""
        return self.rounding if fit.is_polynomial else max(self.floor, self.rounding)


def _is_within(fit: Fit, error: float) -> bool:
    """Return whether each output's values are fitted to this relative error."""
    residuals = residuals_of(fit)
    return bool((residuals.squares[:, 0] <= residuals.counts[:, 0] * error**2).all())


def _small_sample_correction(fit: Posterior, equations: float) -> float:
    """Return the cost of having fitted the priors too, which flatters a fit to few equations.

    It has the form p^2 / 2 (N - p) of the small-sample correction to Akaike's criterion. But the
    many modes of a short kernel share one prior, so one factor p counts only a few for each branch.
    """
    parameters = fit.effective_parameters
    priors = min(parameters, 2 * (np.count_nonzero(fit.V) + len(fit.W) * fit.rank + 3 * fit.rank))
    return priors * parameters / (2 * max(equations - parameters, equations / 8, 1))

"""Chooses among inexact fits by their evidence, the likelihood with the unknowns integrated out."""

from dataclasses import dataclass

import numpy as np

from unbraid.static.coupled import EXACT_DROP
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy import priors
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.noise import EstimatedNoise, NoiseLikelihood
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit

# Splines are refined until the relative error is this, or a tenth of `tol`.
_SPLINE_FLOOR = 2e-5


@dataclass(frozen=True, eq=False)
class LogEvidence(Accuracy):
    """A criterion that prefers the fit with more evidence, under a model of the noise."""

    noise_model: NoiseLikelihood

    def is_sufficient(self, fit: Fit) -> bool:
        """Return whether known noise explains the residual, or `Accuracy` accepts the fit."""
        return self.noise_model.explains(fit) or super().is_sufficient(fit)

    def error(self, fit: Fit) -> float:
        """Return the norm of the residual values alone, since fits weigh Jacobians differently."""
        return float(np.linalg.norm(fit.residual.values))

    def is_better(self, fit: Fit, other: Fit, margin: float = 0.0) -> bool:
        """Return whether `fit` beats `other`. The lower rank wins if its error is negligible.

        The residual of noise-free values is smooth, so a spare branch would always gain on it. The
        exception is a branch that makes the fit sufficient and lowers its error abruptly. No error
        counts as negligible at a fixed rank, or in a degenerate fit.
        """
        small, large = sorted((fit, other), key=lambda each: each.rank)
        if small.rank < large.rank and self._is_negligible(small):
            is_abrupt = EXACT_DROP * self.error(large) < self.error(small)
            if not (self.is_sufficient(large) and is_abrupt):
                return fit is small
        return super().is_better(fit, other, margin)

    def _is_negligible(self, fit: Fit) -> bool:
        return self.noise_model.is_negligible(fit) and not (self.fixed or self.degenerate(fit))

    def gain(self, fit: Fit, other: Fit) -> float:
        """Return twice the log of the posterior odds of the structure of `fit` over `other`'s."""
        if not (isinstance(fit, Posterior) and isinstance(other, Posterior)):
            # A stop can leave an iterate of the exact search beside a fit with priors.
            return super().gain(fit, other)
        deviance, other_deviance = self.noise_model.deviances(fit, other)
        other_cost = other_deviance + other.occam + priors.structure_cost(other)
        return other_cost - deviance - fit.occam - priors.structure_cost(fit)


def evidence_criterion(accuracy: Accuracy) -> LogEvidence:
    """Return the criterion of a search with priors, which works in standardised coordinates."""
    if isinstance(accuracy, LogEvidence):
        return accuracy
    setup, request = accuracy.setup.standardised, accuracy.setup.request
    fixed = request.rank is not None and request.tol is None
    return LogEvidence(
        setup, accuracy.noise, noise_model_for(setup), most=accuracy.most, fixed=fixed
    )


def noise_model_for(setup: Setup) -> NoiseLikelihood:
    """Return the noise model: the source's covariance if it has one, or else estimated noise."""
    problem, request = setup.problem, setup.request
    if problem.covariance is not None:
        return KnownNoise(problem, setup.scaling, setup.data, request.linear)
    measured = problem.polynomial is None and not problem.fitted.has_derived_jacobians
    floor = min(_SPLINE_FLOOR, (request.tol or 1) / 10)
    # Principal components are of very unequal sizes, and so is their noise.
    pooled = setup.scaling.output_sizes is None
    return EstimatedNoise(floor, problem.rounding, biased=measured, pooled=pooled)

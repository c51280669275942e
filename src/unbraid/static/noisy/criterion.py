"""Chooses among inexact fits by their evidence, the likelihood with the unknowns integrated out."""

from dataclasses import dataclass

import numpy as np

from unbraid.static.coupled import ABRUPT
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy import priors
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.noise import EstimatedNoise, NoiseModel
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit

# Splines are refined until the relative error is this, or a tenth of `tol`.
_SPLINE_FLOOR = 2e-5


@dataclass(frozen=True, eq=False)
class LogEvidence(Accuracy):
    """A gain is twice the log of the posterior odds of two structures."""

    noise_model: NoiseModel

    def sufficient(self, fit: Fit) -> bool:
        return self.noise_model.explains(fit) or super().sufficient(fit)

    def error(self, fit: Fit) -> float:
        """The norm of the residual values. Fits differ in how they weigh the Jacobians."""
        return float(np.linalg.norm(fit.residual.values))

    def better(self, fit: Fit, other: Fit, margin: float = 0.0) -> bool:
        """Between two fits whose errors are too small to matter, prefer that with fewer branches.

        What is left of noise-free values is smooth, so a spare branch would always gain on it.
        One that belongs there makes the fit exact at a stroke.
        """
        small, large = sorted((fit, other), key=lambda own: own.rank)
        if small.rank < large.rank and all(map(self._is_negligible, (small, large))):
            is_needed = self.sufficient(large) and ABRUPT * self.error(large) < self.error(small)
            if not is_needed:
                return fit is small
        return super().better(fit, other, margin)

    def _is_negligible(self, fit: Fit) -> bool:
        return self.noise_model.is_negligible(fit) and not (self.fixed or self.degenerate(fit))

    def gain(self, fit: Fit, other: Fit) -> float:
        if not (isinstance(fit, Posterior) and isinstance(other, Posterior)):
            # A stop can leave an iterate of the exact search beside a fit with priors.
            return super().gain(fit, other)
        own, others = self.noise_model.deviances(fit, other)
        return others + other.occam + priors.charge(other) - own - fit.occam - priors.charge(fit)


def evidence_for(accuracy: Accuracy) -> LogEvidence:
    """The criterion of a search with priors, which works in standardised coordinates."""
    if isinstance(accuracy, LogEvidence):
        return accuracy
    setup, request = accuracy.setup.standardised, accuracy.setup.request
    fixed = request.rank is not None and request.tol is None
    return LogEvidence(
        setup, accuracy.noise, noise_model_for(setup), most=accuracy.most, fixed=fixed
    )


def noise_model_for(setup: Setup) -> NoiseModel:
    """That of the source's covariance if it has one, and else noise of unknown size."""
    problem, request = setup.problem, setup.request
    if problem.covariance is not None:
        return KnownNoise(problem, setup.scaling, setup.data, request.linear)
    measured = problem.polynomial is None and not problem.fitted.has_derived_jacobians
    floor = min(_SPLINE_FLOOR, (request.tol or 1) / 10)
    # Principal components are of very unequal sizes, and so is their noise.
    pooled = setup.scaling.output_sizes is None
    return EstimatedNoise(floor, problem.rounding, biased=measured, pooled=pooled)

"""Chooses among inexact fits by a penalised likelihood."""

from dataclasses import dataclass

import numpy as np

from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.noise import EstimatedNoise, NoiseModel
from unbraid.varpro.fit import Fit

# Splines are refined until the relative error is this, or a tenth of `tol`.
_SPLINE_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Likelihood(Accuracy):
    """A gain is twice the log of the likelihood ratio, less a penalty for added parameters."""

    noise_model: NoiseModel

    def sufficient(self, fit: Fit) -> bool:
        return self.noise_model.explains(fit) or super().sufficient(fit)

    def error(self, fit: Fit) -> float:
        """The norm of the residual values. Fits differ in how they weigh the Jacobians."""
        return float(np.linalg.norm(fit.residual.values))

    def gain(self, fit: Fit, other: Fit) -> float:
        return self.noise_model.gain(fit, other)


def likelihood_for(accuracy: Accuracy) -> Likelihood:
    """The criterion for the source's covariance if it has one, and else for unknown noise."""
    if isinstance(accuracy, Likelihood):
        return accuracy
    setup, request = accuracy.setup, accuracy.setup.request
    model: NoiseModel = EstimatedNoise(min(_SPLINE_FLOOR, (request.tol or 1) / 10))
    if setup.problem.covariance is not None:
        model = KnownNoise(setup.problem, setup.scaling, setup.data, request.linear)
    fixed = request.rank is not None and request.tol is None
    return Likelihood(setup, accuracy.noise, model, most=accuracy.most, fixed=fixed)

"""Prediction intervals for a layered model, whose noise may grow with its value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unbraid.numerics.linalg import Array, row_chunks
from unbraid.verdict.prediction import Predictor

# About as many numbers as the derivatives of a layered model take at one point.
_WIDTH = 1000


def noise_growth(values: Array, knees: Array) -> Array:
    """Return how many times the noise at these values (N, n) is that at 0.

    The noise is constant well below each output's knee, and proportional well above it.
    """
    return np.hypot(1, values / knees)


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredPredictor(Predictor):
    """A predictor whose `noise` is the variance of an observation at the `typical_growth`."""

    standard_errors: Callable[[Array], Array]
    knees: Array
    typical_growth: Array

    def deviations(self, U: Array) -> Array:
        growth = noise_growth(self.model.values_at(U), self.knees) / self.typical_growth
        noise = np.sqrt(self.noise) * growth
        return np.multiply(self.factor, np.hypot(noise, self.model_errors(U)))

    def variances(self, U: Array) -> Array:
        return self.model_errors(U) ** 2

    @np.errstate(all="ignore")
    def model_errors(self, U: Array) -> Array:
        """Return the standard errors (N, n) of the model's own values at the points U."""
        blocks = [self.standard_errors(U[rows]) for rows in row_chunks(len(U), _WIDTH)]
        return np.vstack([np.zeros((0, len(self.noise))), *blocks])

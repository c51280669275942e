"""How data scatter about a model's values, and what is believed of its parameters beforehand.

The refiner minimises the deviance plus the priors' penalties, by Fisher scoring (McCullagh and
Nelder, Generalized Linear Models, section 2.5). A link function is a last layer of the chain.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from unbraid.numerics.linalg import Array


class Likelihood(Protocol):
    """Observations (N, n), and their distribution about the values that a model predicts."""

    def deviance(self, predicted: Array) -> float:
        """Return minus twice the log likelihood, counted from that of a perfect fit."""

    def residuals_and_weights(self, predicted: Array) -> tuple[Array, Array]:
        """Return the residuals (N, n) and the weights, (N, n) or (1, n), of a step of scoring.

        The weights are the Fisher information about each predicted value. The residuals times the
        weights are the derivatives of the log likelihood by those values.
        """


@runtime_checkable
class CoupledLikelihood(Protocol):
    """A likelihood in which the outputs of one row are not independent."""

    def coupling(self, predicted: Array) -> Array:
        """Return c (N, n), for which the information about a row is diag(weights) - c c^T."""


class Gaussian(NamedTuple):
    """Observations Y (N, n) whose noise is in proportion to 1 / `weights`, (N, n) or (1, n)."""

    Y: Array
    weights: Array

    def deviance(self, predicted: Array) -> float:
        return float(np.sum(((self.Y - predicted) * self.weights) ** 2))

    def residuals_and_weights(self, predicted: Array) -> tuple[Array, Array]:
        return self.Y - predicted, self.weights**2


class ParameterPrior(Protocol):
    """A penalty on a chain's parameters that is a sum of squares, on the scale of the deviance."""

    def residuals(self, parameters: Array) -> Array:
        """Return the numbers (k,) whose sum of squares is the penalty."""

    def jacobian(self, parameters: Array) -> Array:
        """Return the derivatives (k, P) of the residuals by all the P parameters."""

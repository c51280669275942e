"""The likelihoods of labels and of counts, as functions of the scores that a chain gives.

Each has its canonical link built in, which keeps the deviance finite where a probability would
round to 0 or 1. A weight counts as that many observations.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from unbraid.numerics.linalg import Array

# No observation is taken to have a smaller variance, so that its working residual stays finite.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Family:
    """Observations Y (N, n) with `weights` (N, 1) or (N, n), from an exponential family."""

    Y: Array
    weights: Array

    @staticmethod
    def mean(scores: Array) -> Array:
        """Return the expected values (N, n) at these scores."""
        raise NotImplementedError

    @staticmethod
    def score(mean: Array) -> Array:
        """Return the scores (N, n) that give these expected values."""
        return np.log(mean)

    @staticmethod
    def variance(mean: Array) -> Array:
        """Return the variance of an observation that has this expected value."""
        return mean

    def unit_deviances(self, scores: Array) -> Array:
        """Return each observation's deviance (N, n) at unit weight."""
        raise NotImplementedError

    def deviance(self, predicted: Array) -> float:
        return float(np.sum(self.weights * self.unit_deviances(predicted)))

    def residuals_and_weights(self, predicted: Array) -> tuple[Array, Array]:
        mean = self.mean(predicted)
        variance = np.maximum(self.variance(mean), _LEAST_VARIANCE)
        return (self.Y - mean) / variance, self.weights * variance


class Binomial(Family):
    """Labels that are 1 with the probability logistic(score), and otherwise 0."""

    @staticmethod
    def mean(scores: Array) -> Array:
        return scipy.special.expit(scores)

    @staticmethod
    def score(mean: Array) -> Array:
        return np.log(mean) - np.log1p(-mean)

    @staticmethod
    def variance(mean: Array) -> Array:
        return mean * (1 - mean)

    def unit_deviances(self, scores: Array) -> Array:
        return 2 * np.logaddexp(0, (1 - 2 * self.Y) * scores)


class Poisson(Family):
    """Counts whose expected value is exp(score)."""

    @staticmethod
    def mean(scores: Array) -> Array:
        return np.exp(scores)

    def unit_deviances(self, scores: Array) -> Array:
        return 2 * (scipy.special.xlogy(self.Y, self.Y) - self.Y * (scores + 1) + np.exp(scores))


class Multinomial(Family):
    """Rows in which one class is 1, with the probabilities softmax(scores).

    The information about a row's scores is diag(p) - p p^T, and the weights are its first part.
    """

    @staticmethod
    def mean(scores: Array) -> Array:
        return scipy.special.softmax(scores, axis=1)

    def unit_deviances(self, scores: Array) -> Array:
        return -2 * self.Y * scipy.special.log_softmax(scores, axis=1)

    def coupling(self, predicted: Array) -> Array:
        return np.sqrt(self.weights) * self.mean(predicted)


FAMILY_CLASSES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "multinomial": Multinomial,
}

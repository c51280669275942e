"""Compares a model's misfit with the error bars of its samples."""

from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.verdict.prediction import Predictor

# A chi-square is remarked on if chance gives one so far out, on its side, less often than this.
_LEVEL = 0.005


class ChiSquare(NamedTuple):
    """Each output's sum of squared residuals in units of sigma, and its degrees of freedom."""

    total: Array
    freedom: Array

    @classmethod
    def of(cls, predictor: Predictor, model: StaticModel, samples: Samples) -> Self:
        """Return the chi-square of a model on the samples to which it was fitted.

        Under a prior a model spends fewer degrees of freedom than it has parameters. They are the
        sum of its leverages, each of which is the model's variance over that of the sample.
        """
        U, weights = samples.points, normalised_weights(samples) * len(samples)
        assert samples.sigma is not None
        is_present = np.broadcast_to(weights > 0, samples.values.shape)
        squares = ((samples.values - model.values_at(U)) / samples.sigma) ** 2
        leverages = np.fmin(predictor.variances(U) * weights / safe_divisor(predictor.noise), 1)
        spent = np.minimum(leverages.sum(axis=0).round(), model.n_parameters)
        return cls(
            np.sum(squares, axis=0, where=is_present), np.maximum(is_present.sum(0) - spent, 1)
        )

    @property
    def reduced(self) -> Array:
        """Return the chi-square per degree of freedom (n,)."""
        return self.total / self.freedom

    @property
    def sides(self) -> list[int]:
        """Return -1 for each chi-square that is too low for chance, 1 if too high, or else 0."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.special import chdtrc

        above = chdtrc(self.freedom, self.total)
        return [int(p < _LEVEL) - int(p > 1 - _LEVEL) for p in above]

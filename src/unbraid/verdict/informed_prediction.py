"""Prediction intervals for a model that has periodic inputs, or gives probabilities or rates."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import cast

import numpy as np
import scipy

from unbraid.functions.scales import logarithms
from unbraid.model.informed import InformedModel
from unbraid.numerics.linalg import Array, row_chunks
from unbraid.refine.parameters import ChainParameters
from unbraid.verdict.facts import Facts
from unbraid.verdict.prediction import Predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionPredictor(Predictor):
    """The intervals of the result for an informed model's function, at the model's own points."""

    inner: Facts

    def interval(self, U: Array, level: float) -> tuple[Array, Array]:
        return self.inner.interval(cast(InformedModel, self.model).function_points(U), level)

    def deviations(self, U: Array) -> Array:
        return self.inner.prediction_deviations(cast(InformedModel, self.model).function_points(U))


@dataclass(frozen=True, eq=False, kw_only=True)
class FamilyPredictor(Predictor):
    """Intervals for a probability, or for a new count. `noise` (n,) is the counts' dispersion.

    `unknowns` give the scores at points that are standardised by `mean` and `scale`.
    """

    unknowns: ChainParameters
    covariance: Array  # of the free unknowns
    mean: Array
    scale: Array

    def interval(self, U: Array, level: float) -> tuple[Array, Array]:
        values = self.model.values_at(U)
        if cast(InformedModel, self.model).family != "poisson":
            width = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(self.variances(U))
            scores = scipy.special.logit(values)
            return scipy.special.expit(scores - width), scipy.special.expit(scores + width)
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.stats import nbinom

        share = np.minimum(values / self.deviations(U) ** 2, 1 - 1e-9)
        counts = nbinom(np.maximum(values * share / (1 - share), 1e-300), share)
        return counts.ppf((1 - level) / 2), counts.ppf((1 + level) / 2)

    def deviations(self, U: Array) -> Array:
        values = self.model.values_at(U)
        if cast(InformedModel, self.model).family != "poisson":
            return np.sqrt(values * (1 - values))
        return np.sqrt(self.noise * values + values**2 * self.variances(U) + 1e-300)

    def variances(self, U: Array) -> Array:
        """Return the variances (N, n) of each output's log odds, or of its logarithm."""
        model, blocks = cast(InformedModel, self.model), [np.zeros((0, len(self.noise)))]
        function = model.function
        Z = logarithms(model.function_points(U), function.inputs, function.scales, "points")
        for rows in row_chunks(len(U), len(self.noise) * len(self.covariance)):
            gradients = self.unknowns.derivatives((Z[rows] - self.mean) / self.scale).in_full()
            if model.family == "multinomial":
                p = model.values_at(U[rows])[:, :, None]
                gradients -= np.sum(p * gradients, axis=1, keepdims=True)
                gradients /= np.maximum(1 - p, 1e-12)
            blocks.append(np.sum(gradients @ self.covariance * gradients, axis=2))
        return np.maximum(np.vstack(blocks), 0)

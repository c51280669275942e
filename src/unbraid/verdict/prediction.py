"""Prediction intervals: a model's values, with a width that grows where the data know less.

    half width = quantile * factor * sqrt(noise + variance of the model at u)

The variance is the linearised posterior's. The quantile is that of the leave-one-out residuals in
the same units, as in conformal prediction, so the noise need not be Gaussian. `factor` makes up for
what those residuals hide: they know nothing of the choices that the search made.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.polynomial import legendre

from unbraid.model.base import Decoupled
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, mean_and_variation, nonzero, rms
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.scaling import Scaling
from unbraid.varpro.bayes.predictive import Linearised

# Beyond this many residuals from the end, a quantile is extended as a Gaussian's would be.
_LAST = 5
# Inputs that move together this closely, relatively, count as having moved so far apart.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class Predictor:
    """The uncertainty of `model`, which was fitted to `count` points like these, in its own units.

    `noise` (n,) is the variance of an observation. `scores` (K, n) are standardised residuals.
    """

    model: Decoupled
    points: Array
    count: int
    noise: Array
    posterior: tuple[Linearised, Scaling] | None = None
    scores: Array | None = None
    factor: Array | float = 1.0

    @classmethod
    def at(cls, model: Decoupled, points: Array, noise: Array) -> "Predictor":
        return cls(model, points[:: -(-len(points) // EXAMINED_ROWS)], len(points), noise)

    def calibrated(self, misses: Array, variances: Array, honest: Array) -> "Predictor":
        """With leave-one-out `misses` and their `variances`, and an `honest` RMS error (n,)."""
        scores = np.abs(misses) / nonzero(np.sqrt(self.noise + variances))
        return replace(self, scores=scores, factor=np.maximum(honest / nonzero(rms(misses)), 1))

    def interval(self, U: Array, level: float) -> tuple[Array, Array]:
        values, width = self.model.values_at(U), self._quantile(level) * self.deviations(U)
        return values - width, values + width

    def deviations(self, U: Array) -> Array:
        """(N, n): the standard deviation of a new observation about the model."""
        spread = np.sqrt(self.noise + self.variances(U))
        return np.multiply(self.factor, spread)

    def _quantile(self, level: float) -> Array | float:
        gaussian = NormalDist().inv_cdf((1 + level) / 2)
        if self.scores is None or len(self.scores) < 2 * _LAST:
            return gaussian
        seen = min(level, 1 - _LAST / len(self.scores))
        own = np.quantile(self.scores, seen, axis=0, method="weibull")
        return own * gaussian / NormalDist().inv_cdf((1 + seen) / 2)

    def variances(self, U: Array) -> Array:
        """(N, n): of the model's own values."""
        mean, root = self._whitening
        # What a linear fit would not know, even along inputs that the model ignores.
        leverages = 1 + np.sum(((U - mean) @ root) ** 2, axis=1, keepdims=True)
        total = self.noise * leverages / self.count
        if self.posterior is not None:
            linearised, scaling = self.posterior
            Z = (U - scaling.input_mean) / scaling.input_scale @ scaling.input_map
            own = linearised.variances(Z, scaling.output_map * scaling.output_scale[:, None])
            total = np.maximum(total, own)
        if isinstance(model := self.model, Model):
            for i, (g, x) in enumerate(zip(model.branches, (U @ model.V).T, strict=True)):
                if isinstance(g, SplineBranch):
                    total += np.outer(_lost_curvature(g, x), model.W[:, i]) ** 2
                elif self.posterior is None:
                    # All the outputs bear witness to the branch.
                    w = model.W[:, i] ** 2
                    total += np.outer(self._swings(i, g, x), w / np.sum(w / nonzero(self.noise)))
        return total

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        mean, spread = mean_and_variation(self.points)
        scales = np.where(spread > 0, spread, nonzero(np.abs(mean)))
        Z = (self.points - mean) / scales
        sizes, axes = np.linalg.eigh(Z.T @ Z / len(Z))
        # With few points, some directions are missed by chance alone.
        least = max(_FLAT**2, (Z.shape[1] / len(Z)) ** 4)
        return mean, axes / np.sqrt(np.maximum(sizes, min(least, 1))) / scales[:, None]

    def _swings(self, i: int, g: Branch, x: Array) -> Array:
        """How much a least-squares polynomial of this degree magnifies squared errors at x."""
        seen = self.points @ self.model.V[:, i]
        middle, half = (seen.max() + seen.min()) / 2, np.ptp(seen) / 2 or 1.0
        known, asked = (legendre.legvander((at - middle) / half, g.degree) for at in (seen, x))
        inverse = np.linalg.pinv(np.linalg.qr(known, mode="r"))
        return np.sum((asked @ inverse) ** 2, axis=1) * len(seen) / self.count


def _lost_curvature(g: SplineBranch, x: Array) -> Array:
    """How far the function may have bent away from the straight tail of a spline."""
    past = np.maximum(np.maximum(g.low - x, x - g.high), 0)
    # It is measured in pieces, since the curvature itself can overflow in the user's units.
    return rms(np.diff(g.coefficients, 2)) * (past * g.pieces / (g.high - g.low)) ** 2 / 2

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

from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array, mean_and_std, rms, safe_divisor
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.scaling import Scaling
from unbraid.varpro.bayes.predictive import Linearised

# A quantile with fewer residuals than this beyond it is extrapolated as a Gaussian's would be.
_TAIL_RESIDUALS = 5
# The least relative spread that the points are taken to have in any direction.
_LEAST_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class Predictor:
    """The uncertainty of a model's predictions, on the model's own scales.

    The model was fitted to `count` points, of which `points` are a subset. `noise` (n,) is the
    variance of an observation, and `scores` (K, n) are standardised absolute residuals.
    """

    model: StaticModel
    points: Array
    count: int
    noise: Array
    posterior: tuple[Linearised, Scaling] | None = None
    scores: Array | None = None
    factor: Array | float = 1.0

    @classmethod
    def at(cls, model: Decoupled, points: Array, noise: Array) -> "Predictor":
        """Return an uncalibrated predictor for a model that was fitted at these points."""
        return cls(model, points[:: -(-len(points) // EXAMINED_ROWS)], len(points), noise)

    def calibrated(self, residuals: Array, variances: Array, held_out: Array) -> "Predictor":
        """Return the predictor calibrated on leave-one-out `residuals` (K, n).

        `variances` are the model's own at those points. The intervals widen further if the RMS
        error `held_out` (n,) exceeds that of the residuals.
        """
        scores = np.abs(residuals) / safe_divisor(np.sqrt(self.noise + variances))
        factor = np.maximum(held_out / safe_divisor(rms(residuals)), 1)
        return replace(self, scores=scores, factor=factor)

    def interval(self, U: Array, level: float) -> tuple[Array, Array]:
        """Return the ends (N, n) between which an observation falls with probability `level`."""
        values, width = self.model.values_at(U), self._quantile(level) * self.deviations(U)
        return values - width, values + width

    def deviations(self, U: Array) -> Array:
        """Return the standard deviations (N, n) of new observations about the model."""
        spread = np.sqrt(self.noise + self.variances(U))
        return np.multiply(self.factor, spread)

    def _quantile(self, level: float) -> Array | float:
        """Return the half width of an interval in standard deviations, from the scores."""
        gaussian = NormalDist().inv_cdf((1 + level) / 2)
        if self.scores is None or len(self.scores) < 2 * _TAIL_RESIDUALS:
            return gaussian
        reachable = min(level, 1 - _TAIL_RESIDUALS / len(self.scores))
        empirical = np.quantile(self.scores, reachable, axis=0, method="weibull")
        return empirical * gaussian / NormalDist().inv_cdf((1 + reachable) / 2)

    def variances(self, U: Array) -> Array:
        """Return the variances (N, n) of the model's own values at the points U."""
        mean, root = self._whitening
        # The variance of a linear fit is the least, even along inputs that the model ignores.
        leverages = 1 + np.sum(((U - mean) @ root) ** 2, axis=1, keepdims=True)
        total = self.noise * leverages / self.count
        if self.posterior is not None:
            linearised, scaling = self.posterior
            Z = (U - scaling.input_mean) / scaling.input_scale @ scaling.input_map
            posterior = linearised.variances(Z, scaling.output_map * scaling.output_scale[:, None])
            total = np.maximum(total, posterior)
        model = self.model
        assert isinstance(model, Decoupled)
        for i, (g, x) in enumerate(zip(model.univariate_branches, (U @ model.V).T, strict=False)):
            if (bend := g.tail_error(x)) is not None:
                total += np.outer(bend, model.W[:, i]) ** 2
            elif self.posterior is None:
                # Every output helps to determine the branch, in proportion to its precision.
                w, leverages = model.W[:, i] ** 2, self._branch_leverages(model.V[:, i], g, x)
                total += np.outer(leverages, w / np.sum(w / safe_divisor(self.noise)))
        return total

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """Return the mean of the points, and the matrix that whitens them once centred."""
        mean, spread = mean_and_std(self.points)
        scales = np.where(spread > 0, spread, safe_divisor(np.abs(mean)))
        Z = (self.points - mean) / scales
        sizes, axes = np.linalg.eigh(Z.T @ Z / len(Z))
        # With few points, some directions are missed by chance alone.
        floor = max(_LEAST_SPREAD**2, (Z.shape[1] / len(Z)) ** 4)
        return mean, axes / np.sqrt(np.maximum(sizes, min(floor, 1))) / scales[:, None]

    def _branch_leverages(self, v: Array, g: Branch, x: Array) -> Array:
        """Return the leverages at x of a least-squares polynomial with the degree of g along v."""
        seen = self.points @ v
        middle, half = (seen.max() + seen.min()) / 2, np.ptp(seen) / 2 or 1.0
        known, asked = (legendre.legvander((at - middle) / half, g.degree) for at in (seen, x))
        inverse = np.linalg.pinv(np.linalg.qr(known, mode="r"))
        return np.sum((asked @ inverse) ** 2, axis=1) * len(seen) / self.count

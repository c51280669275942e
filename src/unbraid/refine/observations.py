"""Values and derivatives as one list of weighted observations of a function.

A derivative is observed as the difference of the values at two close points. So a fit needs only a
model's values and their derivatives by its parameters, whether or not the samples have Jacobians.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights, point_moments
from unbraid.model.layers import ParameterDerivatives
from unbraid.numerics.linalg import Array, IntArray
from unbraid.refine.fit import ChainFit

# The step of a difference, in standard deviations of its input. It balances the error of the
# formula against that of rounding.
_STEP = 1e-7
# A large table gives its Jacobians at only enough rows for this many slopes, which bounds the work.
_MOST_SLOPES = 5000


class Observations(NamedTuple):
    """The values at N points, followed by K derivatives, each in units of its input's spread."""

    points: Array  # (N + K, m): the samples' points, and then one beside a sample for each slope
    origins: IntArray  # (K,): the sample to which each derivative belongs
    targets: Array  # (N + K, n)
    roots: Array  # (N + K, n): the square roots of the weights, with 0 for a missing entry

    @classmethod
    def of(cls, samples: Samples) -> Self:
        """Return the observations that the samples hold."""
        U, Y, J = samples.points, samples.values, samples.jacobians
        roots = np.broadcast_to(np.sqrt(len(U) * normalised_weights(samples)), Y.shape)
        if J is None:
            return cls(U, np.zeros(0, int), Y, roots)
        mean, spread = point_moments(samples)
        is_used = np.arange(len(U)) % -(-U.size // _MOST_SLOPES) == 0
        rows, inputs = np.nonzero(~np.isnan(J).all(axis=1) & (spread > 0) & is_used[:, None])
        # A step towards the middle stays within the model's domain.
        steps = np.where(mean > U, spread, -spread)[rows, inputs]
        beside = U[rows] + _STEP * steps[:, None] * np.eye(U.shape[1])[inputs]
        steps = (beside - U[rows]).sum(axis=1, keepdims=True) / _STEP
        slopes = J[rows, :, inputs] * steps
        targets = np.r_[Y, np.nan_to_num(slopes)]
        return cls(np.r_[U, beside], rows, targets, np.r_[roots, roots[rows] * ~np.isnan(slopes)])

    @property
    def n_values(self) -> int:
        """Return N, the number of rows that hold values."""
        return len(self.points) - len(self.origins)

    def observe(self, at_points: Array) -> Array:
        """Return what would be observed of functions with these values (N + K, ...) at `points`."""
        if not len(self.origins):
            return at_points
        values, beside = np.split(at_points, [self.n_values])
        return np.concatenate([values, (beside - values[self.origins]) / _STEP])

    def noise_levels(self, residuals: Array, leverages: Array | float = 0.0) -> Array:
        """Return the noise (N + K, n) at unit weight, with one level for values and one for slopes.

        `leverages` are the degrees of freedom that the fit has spent on each observation.
        """
        squares, spare = (residuals * self.roots) ** 2, (self.roots > 0) * (1 - leverages)
        levels = np.empty(squares.shape)
        for rows in (slice(self.n_values), slice(self.n_values, None)):
            levels[rows] = squares[rows].sum(axis=0) / np.maximum(spare[rows].sum(axis=0), 1)
        return np.sqrt(levels)


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedFit(ChainFit):
    """A chain whose likelihood is of these `observations`, and whose `U` is their `points`."""

    observations: Observations

    @cached_property
    def predictions(self) -> Array:
        return self.observations.observe(super().predictions)

    def derivatives(self) -> ParameterDerivatives:
        dense, features, vectors = super().derivatives()
        observe = self.observations.observe
        return ParameterDerivatives(observe(dense), observe(features), vectors)

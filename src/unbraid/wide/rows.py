"""The rows on which a wide layer is fitted: whitened points, and the leading output components.

Jacobians enter only as their products with random directions, each as a difference of two values.
"""

from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights, point_moments
from unbraid.numerics.linalg import Array, IntArray, safe_divisor, symmetric_eigenpairs

# The length of a difference, and how many rows there should be in all and for each input.
_STEP, _ENOUGH_ROWS = 1e-6, (2000, 10)
# No direction of the standardised inputs counts as having less variance than this.
_LEAST_VARIANCE = 1e-4


class Whitening(NamedTuple):
    """The coordinates x = (u - mean) @ input_map, and y = (f - level) / spread @ components."""

    mean: Array
    input_map: Array  # (m, m)
    level: Array
    spread: Array
    components: Array  # (n, n) at most, orthonormal and in falling order of variance
    sizes: Array  # the components' standard deviations

    @classmethod
    def of(cls, samples: Samples, spread: Array) -> Self:
        """Return the coordinates that whiten the points, as far as their number shows how."""
        (mean, scale), roots = point_moments(samples), np.sqrt(normalised_weights(samples))
        Z, (N, m) = (samples.points - mean) / safe_divisor(scale), samples.points.shape
        variances, axes = symmetric_eigenpairs(Z.T @ Z / N)
        floor = _LEAST_VARIANCE + min(m / N, 1) ** 4
        whitening = axes / np.sqrt(np.maximum(variances, 0) + floor) @ axes.T
        level = np.sum(roots**2 * samples.values, axis=0)
        components, sizes = _principal_components((samples.values - level) / spread * roots)
        input_map = whitening * (scale > 0)[:, None] / safe_divisor(scale)[:, None]
        return cls(mean, input_map, level, spread, components, sizes)

    def leading(self, count: int) -> Self:
        """Return the frame with only this many output components."""
        return self._replace(components=self.components[:, :count], sizes=self.sizes[:count])

    def points(self, U: Array) -> Array:
        return (U - self.mean) @ self.input_map

    def changes(self, F: Array) -> Array:
        """Return changes (N, n) of the user's outputs as changes of the components."""
        return F / self.spread @ self.components


def _principal_components(A: Array) -> tuple[Array, Array]:
    """Return the right singular vectors and the singular values of A, from its smaller Gram."""
    is_tall = len(A) >= A.shape[1]
    variances, axes = symmetric_eigenpairs(A.T @ A if is_tall else A @ A.T)
    sizes, axes = np.sqrt(np.maximum(variances[::-1], 0)), axes[:, ::-1]
    kept = sizes > 1e-7 * sizes[0]
    return axes[:, kept] if is_tall else A.T @ axes[:, kept] / sizes[kept], sizes[kept]


class WideRows(NamedTuple):
    """The values at N points, followed by K derivatives along random directions."""

    X: Array  # (N + K, m): the points, and then one beside a point for each derivative
    origins: IntArray  # (K,): the point to which each derivative belongs
    Y: Array  # (N + K, n), already multiplied by `roots`
    roots: Array  # (N + K, 1): the square roots of the weights

    @classmethod
    def of(cls, samples: Samples, frame: Whitening, rng: np.random.Generator | None) -> Self:
        """Return the rows of some samples. With `rng`, Jacobians make up for too few values."""
        (N, m), J = samples.points.shape, samples.jacobians
        X, Y = [frame.points(samples.points)], [frame.changes(samples.values - frame.level)]
        wanted = max(_ENOUGH_ROWS[0], _ENOUGH_ROWS[1] * m) - N
        each = 0 if J is None or rng is None else int(np.clip(-(-wanted // N), 0, m))
        if J is not None and rng is not None and each:
            directions = rng.standard_normal((N, each, m))
            steps = directions.reshape(-1, m) @ np.linalg.pinv(frame.input_map)
            X.append(X[0].repeat(each, axis=0) + _STEP * steps @ frame.input_map)
            slopes = steps.reshape(N, each, m) @ J.swapaxes(1, 2)
            Y.append(frame.changes(slopes.reshape(N * each, -1)))
        origins, roots = np.arange(N).repeat(each), np.sqrt(N * normalised_weights(samples))
        roots = np.r_[roots, roots[origins]]
        return cls(np.vstack(X), origins, np.vstack(Y) * roots, roots)

    @property
    def n_values(self) -> int:
        """Return N, the number of rows that hold values."""
        return len(self.X) - len(self.origins)

    def observe(self, at_points: Array) -> Array:
        """Return what would be observed, with its weight, of functions that have these values."""
        if not len(self.origins):
            return at_points * self.roots
        values, beside = np.split(at_points, [self.n_values])
        return np.concatenate([values, (beside - values[self.origins]) / _STEP]) * self.roots

    def spread_back(self, observed: Array) -> Array:
        """Return the transpose of `observe` applied to some observations."""
        weighted, N = observed * self.roots, self.n_values
        if len(self.origins):
            weighted[N:] /= _STEP
            weighted[:N] -= weighted[N:].reshape(N, -1, weighted.shape[1]).sum(axis=1)
        return weighted

    def with_slopes_weighted(self, factor: float) -> Self:
        """Return the rows with the roots of the derivatives' weights multiplied by this factor."""
        factors = np.where(np.arange(len(self.X)) < self.n_values, 1, factor)[:, None]
        return self._replace(Y=self.Y * factors, roots=self.roots * factors)

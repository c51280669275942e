"""Statistics of a fit's residual: variances, correlation at a point, outliers and leverages."""

from functools import cached_property

import numpy as np

from unbraid.numerics.cache import cache_weakly
from unbraid.numerics.linalg import EPSILON, Array, IntArray, safe_divisor
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric

# A column of the Jacobians gets a noise variance of its own if its mean square is this many times
# the median. A point is an outlier if its mean square is this many times the 90th percentile.
_OUTLYING_RATIO = 25
# Leverages are estimated from about this many points.
_LEVERAGE_POINTS = 200


class Residuals:
    """A fit's residual, with each output divided by its standard deviation.

    Statistics have the shape (n, 1 + m): a column of the data is one output's value, or one entry
    of its gradient. `counts` is the number of observations in each column, `sizes` (n, 1) the
    variance of each output, and `entries` (N,) the number of known Jacobian entries at each point.
    The Jacobians' residuals have any bias taken off, and are winsorised at outlying points.
    """

    def __init__(self, fit: Fit) -> None:
        data, metric = fit.objective.data, fit.objective.metric
        signal = fit.residual
        if isinstance(metric, EntryMetric):
            signal = metric.remove_bias(signal)
        (N, n), m = data.Y.shape, data.U.shape[1]
        weights = np.ones((N, 1)) if data.weights is None else data.weights
        centred = data.Y - np.mean(weights * data.Y, axis=0)
        self.sizes = np.maximum(np.mean(weights * centred**2, axis=0), EPSILON**2 / N)[:, None]
        roots, present = np.sqrt(weights / self.sizes.T), np.broadcast_to(weights > 0, (N, n))
        self.values = signal.values * roots
        self.counts = np.zeros((n, 1 + m))
        self.counts[:, 0] = present.sum(axis=0)
        self.jacobians, self.entries = np.zeros((0, n, m)), np.zeros(0)
        self._winsorising: Array = np.zeros(0)
        if data.J is not None:
            self.jacobians = signal.jacobians.reshape(N, n, m) * roots[:, :, None]
            if data.seen is None:
                self.counts[:, 1:], self.entries = self.counts[:, :1], m * present.sum(axis=1)
            else:
                known = present[:, :, None] & data.seen
                self.jacobians *= known
                self.counts[:, 1:], self.entries = known.sum(axis=0), known.sum(axis=(1, 2))
            # Outlying points would otherwise set the noise of all the Jacobians.
            squares = np.einsum("kja,kja->k", self.jacobians, self.jacobians)
            mean_squares = squares / safe_divisor(self.entries)
            self._winsorising = _winsorising_factors(mean_squares, self.entries)
            self.jacobians /= np.sqrt(self._winsorising)[:, None, None]

    @cached_property
    def squares(self) -> Array:
        """Return the sum of squares (n, 1 + m) in each column."""
        return np.column_stack(
            [np.einsum("k...,k...->...", A, A) for A in (self.values, self.jacobians)]
        )

    def groups(self, pooled: bool) -> IntArray:
        """Return labels (n, 1 + m) that are equal for columns that share a noise variance.

        If `pooled`, all values form one group and all derivatives another. Otherwise each output
        has two such groups, and a derivative that is far noisier than the rest has its own.
        """
        n, width = self.counts.shape
        labels = np.tile(np.minimum(np.arange(width), 1), (n, 1))
        if pooled:
            return labels
        labels += 2 * np.arange(n)[:, None]
        mean_squares = self.squares / safe_divisor(self.counts)
        for label in np.unique(labels[:, 1:]):
            members = (labels == label) & (self.counts > 0)
            if members.any():
                median = np.quantile(mean_squares[members], 0.5, method="lower")
                outlying = members & (mean_squares > _OUTLYING_RATIO * median)
                labels[outlying] = 2 * n + np.flatnonzero(outlying)
        return labels

    def has_noisy_columns(self, inputs: np.ndarray) -> bool:
        """Return whether a few derivatives by these inputs are far noisier than the rest."""
        known = (self.counts[:, 1:] > 0) & inputs
        means = self.squares[:, 1:][known] / self.counts[:, 1:][known]
        if means.size <= 2:
            return False
        return bool(means.max() > _OUTLYING_RATIO * np.quantile(means, 2 / 3, method="lower"))

    def variances(self, groups: IntArray, counts: Array, floor: float) -> Array:
        """Return each column's noise variance (n, 1 + m), as estimated over its group.

        `counts` holds the degrees of freedom, and `floor` is the least standard deviation.
        """
        squares, equations = (
            np.bincount(groups.ravel(), A.ravel()) for A in (self.squares, counts)
        )
        variances = np.maximum((squares / np.maximum(equations, 1))[groups], floor**2)
        return np.where(self.counts > 0, variances, variances[:, :1])

    def redundancy(self, variances: Array) -> Array:
        """Return the number of correlated columns (1 + m,) that are worth one independent column.

        One factor is estimated for the values, and one for all the derivatives.
        """
        if self.values.shape[1] == 1 and not self.jacobians.size:
            return np.ones(variances.shape[1])
        deviations, known = np.sqrt(variances), self.counts > 0
        gradients = (self.jacobians / deviations[:, 1:]).reshape(-1, known[:, 1:].size)
        gradients = gradients if known[:, 1:].all() else gradients[:, known[:, 1:].ravel()]
        factors = _redundancy(self.values / deviations[:, 0]), _redundancy(gradients)
        return np.repeat(factors, [1, variances.shape[1] - 1])

    def independent_counts(self, groups: IntArray) -> Array:
        """Return the effective number (n, 1 + m) of independent observations in each column."""
        return self.counts / self.redundancy(self.variances(groups, self.counts, EPSILON))

    def robust_weights(self, variances: Array) -> Array | None:
        """Return Student-t weights (N,), which keep outlying Jacobians from steering the fit."""
        if self.jacobians.size == 0:
            return None
        squares = self.jacobian_squares(1 / variances[:, 1:])
        return student_weights(squares, self.entries, winsorised_mean_square(squares, self.entries))

    def jacobian_squares(self, weights: Array) -> Array:
        """Return each point's unwinsorised mean square (N,) of Jacobian residuals, weighted."""
        J = self.jacobians
        squares = np.einsum("kja,kja,ja->k", J, J, weights)
        return squares * self._winsorising / safe_divisor(self.entries)


def _winsorising_factors(squares: Array, entries: Array) -> Array:
    """Return the factor, of at least 1, by which each point's mean square must be winsorised."""
    known = np.sort(squares[entries > 0])
    limit = _OUTLYING_RATIO * known[len(known) * 9 // 10] if len(known) else 0.0
    return np.maximum(squares / limit, 1) if limit else np.ones(len(squares))


def winsorised_mean_square(squares: Array, entries: Array) -> float:
    """Return the winsorised mean of the points' mean squares, or 1 if that is 0."""
    capped = (squares / _winsorising_factors(squares, entries))[entries > 0]
    return float(capped.mean() if len(capped) else 0.0) or 1.0


def student_weights(squares: Array, entries: Array, typical_square: float) -> Array:
    """Return the weights (N,) of iteratively reweighted least squares under Student-t noise.

    `squares` holds each point's mean square over its `entries`.
    """
    # One entry says little of its point's noise, and several say more.
    prior = 1 + 4 / safe_divisor(entries)
    return (prior + 1) / (prior + squares / typical_square)


def _redundancy(R: Array) -> float:
    """Return the number of columns of R over their effective rank, or 1 if that is more."""
    rows = np.einsum("ke,ke->k", R, R)
    if R.shape[1] < 2 or not (pairs := rows.sum() ** 2 - rows @ rows) > 0:
        return 1.0
    products = R.T @ R if len(R) > R.shape[1] else R @ R.T
    # A point's products with itself are left out, since they would count even in white noise.
    return max(1.0, float(R.shape[1] * (np.sum(products**2) - rows @ rows) / pairs))


@cache_weakly
def residuals_of(fit: Fit) -> Residuals:
    """Return the statistics of a fit's residual, which are cached for as long as the fit lives."""
    return Residuals(fit)


def leverages(fit: Fit) -> Array:
    """Return the degrees of freedom (n, 1 + m) that the fit takes from each column of the data.

    The outputs are assumed to share the parameters evenly.
    """
    counts, total = residuals_of(fit).counts, fit.effective_parameters
    metric, of_values = fit.objective.metric, total
    if fit.objective.data.J is not None:
        of_values = 0.0
        if isinstance(fit, Posterior) and isinstance(metric, EntryMetric) and fit.rank:
            # Hutchinson's estimator sums over the outputs, on a subsample of the points.
            rows = slice(None, None, -(-len(fit.X) // _LEVERAGE_POINTS))
            roots = np.sqrt(metric.on_values[rows])
            signs = np.random.default_rng(0).choice([-1.0, 1.0], roots.shape)
            d = fit.covered_derivatives().minus_means(metric.on_values[:, 0])
            probes = d._replace(slopes=d.slopes[:, :0]).point_gradients(rows, roots * signs, roots)
            of_values = fit.variances_of(probes).mean() * len(fit.X) / fit.variance
    used = counts * (total - of_values) / max(counts[:, 1:].sum(), 1)
    used[:, 0] = 1 + counts[:, 0] * of_values / counts[:, 0].sum()
    return np.clip(used, 0, counts)

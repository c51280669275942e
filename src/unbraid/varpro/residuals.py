"""Statistics of a fit's residual: variances, correlation at a point, outliers and leverages."""

from functools import cached_property

import numpy as np

from unbraid.numerics.cache import remembered
from unbraid.numerics.linalg import EPSILON, Array, IntArray, nonzero
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric

# A column of the Jacobians with this many times the usual variance has a group of its own, and a
# point with this many times the variance of nearly all others is wild.
_APART = 25
# Points at which leverages are computed.
_PROBED = 200
# Splines that are close in value are about this many times further off in slope.
_SLOPE_FLOOR = 30


class Residuals:
    """Each output's value and gradient as (n, 1 + m) columns, relative to the output's spread."""

    def __init__(self, fit: Fit) -> None:
        data, metric = fit.objective.data, fit.objective.metric
        signal = metric.unbiased(fit.residual) if isinstance(metric, EntryMetric) else fit.residual
        (N, n), m = data.Y.shape, data.U.shape[1]
        weights = np.ones((N, 1)) if data.weights is None else data.weights
        centred = data.Y - np.mean(weights * data.Y, axis=0)
        self.sizes = np.maximum(np.mean(weights * centred**2, axis=0), EPSILON**2 / N)[:, None]
        roots, present = np.sqrt(weights / self.sizes.T), np.broadcast_to(weights > 0, (N, n))
        self.values = signal.values * roots
        self.counts = np.zeros((n, 1 + m))
        self.counts[:, 0] = present.sum(axis=0)
        self.jacobians, self.entries = np.zeros((0, n, m)), np.zeros(0)
        self._excess: Array = np.zeros(0)
        if data.J is not None:
            self.jacobians = signal.jacobians.reshape(N, n, m) * roots[:, :, None]
            if data.seen is None:
                self.counts[:, 1:], self.entries = self.counts[:, :1], m * present.sum(axis=1)
            else:
                known = present[:, :, None] & data.seen
                self.jacobians *= known
                self.counts[:, 1:], self.entries = known.sum(axis=0), known.sum(axis=(1, 2))
            # Wild points would otherwise set the noise of all the Jacobians.
            squares = np.einsum("kja,kja->k", self.jacobians, self.jacobians)
            self._excess = _excess(squares / nonzero(self.entries), self.entries)
            self.jacobians /= np.sqrt(self._excess)[:, None, None]

    @cached_property
    def squares(self) -> Array:
        return np.column_stack(
            [np.einsum("k...,k...->...", A, A) for A in (self.values, self.jacobians)]
        )

    def groups(self, pooled: bool) -> IntArray:
        n, width = self.counts.shape
        labels = np.tile(np.minimum(np.arange(width), 1), (n, 1))
        if pooled:
            return labels
        labels += 2 * np.arange(n)[:, None]
        own = self.squares / nonzero(self.counts)
        for label in np.unique(labels[:, 1:]):
            members = (labels == label) & (self.counts > 0)
            if members.any():
                apart = members & (own > _APART * np.quantile(own[members], 0.5, method="lower"))
                labels[apart] = 2 * n + np.flatnonzero(apart)
        return labels

    def has_noisy_columns(self, inputs: np.ndarray) -> bool:
        """Whether a few of the derivatives by these inputs are far noisier than the others."""
        known = (self.counts[:, 1:] > 0) & inputs
        own = self.squares[:, 1:][known] / self.counts[:, 1:][known]
        return bool(own.size > 2 and own.max() > _APART * np.quantile(own, 2 / 3, method="lower"))

    def variances(self, groups: IntArray, counts: Array, floor: float) -> Array:
        squares, equations = (
            np.bincount(groups.ravel(), A.ravel()) for A in (self.squares, counts)
        )
        floors = floor * np.where(np.arange(groups.shape[1]) > 0, _SLOPE_FLOOR, 1)
        variances = np.maximum((squares / np.maximum(equations, 1))[groups], floors**2)
        return np.where(self.counts > 0, variances, variances[:, :1])

    def repeats(self, variances: Array) -> Array:
        """(1 + m,): how many times over the values, and the gradients, say the same thing."""
        if self.values.shape[1] == 1 and not self.jacobians.size:
            return np.ones(variances.shape[1])
        deviations, known = np.sqrt(variances), self.counts > 0
        gradients = (self.jacobians / deviations[:, 1:]).reshape(-1, known[:, 1:].size)
        gradients = gradients if known[:, 1:].all() else gradients[:, known[:, 1:].ravel()]
        factors = _repeats(self.values / deviations[:, 0]), _repeats(gradients)
        return np.repeat(factors, [1, variances.shape[1] - 1])

    def independent(self, groups: IntArray) -> Array:
        return self.counts / self.repeats(self.variances(groups, self.counts, EPSILON))

    def robust_weights(self, variances: Array) -> Array | None:
        """(N,): Student's weights, which keep a few wild Jacobians from steering the fit."""
        if self.jacobians.size == 0:
            return None
        squares = self.jacobian_squares(1 / variances[:, 1:])
        return student_weights(squares, self.entries, usual_square(squares, self.entries))

    def jacobian_squares(self, weights: Array) -> Array:
        """(N,): the mean square at each point, with these weights (n, m) for the entries."""
        J = self.jacobians
        return np.einsum("kja,kja,ja->k", J, J, weights) * self._excess / nonzero(self.entries)


def _excess(squares: Array, entries: Array) -> Array:
    """Return the factor, of at least 1, by which each point's mean square must be winsorised."""
    known = np.sort(squares[entries > 0])
    limit = _APART * known[len(known) * 9 // 10] if len(known) else 0.0
    return np.maximum(squares / limit, 1) if limit else np.ones(len(squares))


def usual_square(squares: Array, entries: Array) -> float:
    """Return the winsorised mean of the points' mean squares, or 1 if that is 0."""
    tame = (squares / _excess(squares, entries))[entries > 0]
    return float(tame.mean() if len(tame) else 0.0) or 1.0


def student_weights(squares: Array, entries: Array, usual: float) -> Array:
    # One entry says little of its point's noise, and several say more.
    prior = 1 + 4 / nonzero(entries)
    return (prior + 1) / (prior + squares / usual)


def _repeats(R: Array) -> float:
    """The columns of R over the number of independent ones: 1 for white noise."""
    rows = np.einsum("ke,ke->k", R, R)
    if R.shape[1] < 2 or not (pairs := rows.sum() ** 2 - rows @ rows) > 0:
        return 1.0
    products = R.T @ R if len(R) > R.shape[1] else R @ R.T
    # A point's products with itself are left out, since they would count even in white noise.
    return max(1.0, float(R.shape[1] * (np.sum(products**2) - rows @ rows) / pairs))


@remembered
def residuals_of(fit: Fit) -> Residuals:
    return Residuals(fit)


def leverages(fit: Fit) -> Array:
    """(n, 1 + m): the parameters that each column uses up, if the outputs share them evenly."""
    counts, total = residuals_of(fit).counts, fit.effective_parameters
    metric, of_values = fit.objective.metric, total
    if fit.objective.data.J is not None:
        of_values = 0.0
        if isinstance(fit, Posterior) and isinstance(metric, EntryMetric) and fit.rank:
            # Random signs sum over the outputs, and some points stand for all.
            rows = slice(None, None, -(-len(fit.X) // _PROBED))
            roots = np.sqrt(metric.on_values[rows])
            signs = np.random.default_rng(0).choice([-1.0, 1.0], roots.shape)
            d = fit.covered_derivatives().about_means(metric.on_values[:, 0])
            probes = d._replace(slopes=d.slopes[:, :0]).point_gradients(rows, roots * signs, roots)
            of_values = fit.variances_of(probes).mean() * len(fit.X) / fit.variance
    used = counts * (total - of_values) / max(counts[:, 1:].sum(), 1)
    used[:, 0] = 1 + counts[:, 0] * of_values / counts[:, 0].sum()
    return np.clip(used, 0, counts)

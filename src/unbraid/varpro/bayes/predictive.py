"""The predictive covariance of a posterior, from linearising the model about the mode.

    covariance of f(u) = D(u) S D(u)^T

S is the covariance of the unknowns, and D holds the derivatives of the outputs by them. The same
linearisation gives each point's leave-one-out residual without another fit: (I - H)^-1 r, where H
is that point's block of the hat matrix.
"""

from typing import TypeGuard

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, row_chunks
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.terms import derivative_functions

# The most operations that leave-one-out residuals may take.
_WORK = 4e9
# The most operations for the variance at one point, and the most numbers in a block of points.
_WORK_PER_POINT, _BLOCK_ELEMENTS = 3e6, 100_000
# No leverage counts as closer to 1 than this.
_LEVERAGE_GAP = 1e-6


def has_affordable_covariance(fit: Fit) -> TypeGuard[Posterior]:
    """Return whether the fit is a posterior on samples, with a full covariance that is cheap."""
    if not (isinstance(fit, Posterior) and isinstance(fit.objective.metric, EntryMetric)):
        return False
    return fit.is_dense and len(fit.W) * len(fit.covered_free) ** 2 <= _WORK_PER_POINT


class Linearised:
    """A posterior linearised about its mode, which gives predictive variances without the data.

    `row_ratio` is the number of rows to which the coefficients were fitted, over those in `fit`.
    """

    def __init__(self, fit: Posterior, row_ratio: float = 1.0) -> None:
        metric = fit.objective.metric
        assert isinstance(metric, EntryMetric)
        self._basis, self._layout, self._inputs = fit.objective.basis, fit.layout, fit.inputs
        self._V, self._W, self._C, self._free = fit.V, fit.W, fit.C, fit.covered_free
        self._covariance = fit.covariance / row_ratio
        # The offset and any linear term follow the other unknowns.
        self._affine: Array = np.zeros((len(fit.W), metric.functions.shape[1], 0))
        if fit.rank:
            self._affine = metric.affine_of(fit.covered_derivatives())[:, :, self._free]

    def rows(self, U: Array) -> Array:
        """Return the outputs' derivatives (N, n, free unknowns) at the points U."""
        (N, n), affine = (len(U), len(self._W)), self._affine
        if not self._C.size:
            return np.zeros((N, n, 0))
        tables = self._basis.tabulate(U @ self._V, self._layout)
        values = derivative_functions(tables.mixed(1, self._C).T, U[:, self._inputs], tables[0])
        d = Derivatives(self._V[self._inputs], self._W, values, values[:, :0], self._C)
        rows = d.value_rows(*np.divmod(np.arange(N * n), n))[:, self._free].reshape(N, n, -1)
        return rows - (np.c_[np.ones(N), U][:, : affine.shape[1]] @ affine).swapaxes(0, 1)

    def jacobian_rows(self, d: Derivatives, points: IntArray) -> Array:
        """Return the Jacobians' derivatives (points, n m, free unknowns) at some fitted points."""
        shape = len(points), len(self._W), len(self._V)
        k, j, a = np.indices(shape).reshape(3, -1)
        rows = d.jacobian_rows(points[k], j, a)[:, self._free].reshape(*shape, -1)
        rows = rows - self._affine[:, 1:] if self._affine.shape[1] > 1 else rows
        return rows.reshape(len(points), shape[1] * shape[2], -1)

    def covariances(self, rows: Array) -> Array:
        """Return the covariances (N, k, k) of quantities with derivatives (N, k, free unknowns)."""
        flat = rows.reshape(len(rows) * rows.shape[1], -1)
        return (flat @ self._covariance).reshape(rows.shape) @ rows.swapaxes(1, 2)

    def variances(self, U: Array, mixing: Array) -> Array:
        """Return the variances (N, k) at the points U of the combinations (k, n) of the outputs."""
        width = len(self._W) * (self._C.size + len(self._C) * (len(self._inputs) + len(self._W)))
        parts = (
            self.covariances(self.rows(U[at]))
            for at in row_chunks(len(U), width + mixing.size, _BLOCK_ELEMENTS)
        )
        variances = [np.sum(mixing @ part * mixing, axis=2) for part in parts]
        return np.maximum(np.vstack([np.zeros((0, len(mixing))), *variances]), 0)


def leave_one_out_residuals(fit: Posterior) -> tuple[IntArray, Array, Array]:
    """Return the indices of K points, their leave-one-out residuals, and the model's covariances.

    The residuals (K, n) are those of the values, and each covariance (K, n, n) is that of the
    prediction without the point. Where all points would be too much work, only some are taken.
    """
    objective, metric, linearised = fit.objective, fit.objective.metric, Linearised(fit)
    assert isinstance(metric, EntryMetric)
    (N, n), unknowns = fit.residual.values.shape, len(fit.covered_free)
    per_point = n * (1 if objective.data.J is None or not fit.rank else 1 + objective.m)
    work = per_point * (unknowns + per_point) ** 2
    points = np.arange(N)[:: int(np.clip(N * work / _WORK + 1, 1, N))]
    residual, weights = fit.residual.values, metric.on_values
    if per_point > n:
        d = fit.covered_derivatives()
        residual = np.hstack([residual, metric.remove_bias(fit.residual).jacobians])
        weights = np.hstack([weights, metric.on_jacobians.reshape(N, -1)])
    roots, parts = np.sqrt(weights / fit.variance), []
    for at in row_chunks(len(points), per_point * (fit.unknowns + per_point), _BLOCK_ELEMENTS):
        part = points[at]
        rows = linearised.rows(objective.U[part])
        rows = np.hstack([rows, linearised.jacobian_rows(d, part)]) if per_point > n else rows
        covariance = linearised.covariances(rows)
        covariance[:, :n, :n] += np.diag(fit.variance / metric.on_values.sum(axis=0))
        scaled = covariance * roots[part, None]
        # These are the eigenvalues of I - H.
        complements, axes = np.linalg.eigh(np.eye(per_point) - roots[part, :, None] * scaled)
        inverse = axes / np.maximum(complements, _LEVERAGE_GAP)[:, None] @ axes.swapaxes(1, 2)
        gain = scaled[:, :n] @ inverse
        held_out = residual[part, :n] + (gain @ (roots * residual)[part, :, None])[:, :, 0]
        parts.append((held_out, covariance[:, :n, :n] + gain @ scaled[:, :n].swapaxes(1, 2)))
    objective.budget.spend(2 * len(points) * work)
    held_out, covariances = map(np.concatenate, zip(*parts, strict=True))
    return points, held_out, covariances

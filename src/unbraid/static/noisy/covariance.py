"""Generalised least squares on a polynomial's coefficients: minimise r^T covariance^-1 r.

The solver still works at points. There are enough of them to turn the residual's values back into
coefficients, which are then whitened by the covariance.
"""

import numpy as np

from unbraid.functions import monomials
from unbraid.numerics.linalg import Array, nonzero
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Data, Scaling
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective

# A coefficient that is given as certain, or not listed, counts as this many times more precise than
# the best of the others. A mixture that a singular covariance fixes gets the second variance.
_CERTAIN, _SINGULAR = 100.0, 1e-8
# How often the right model may be refused for its chi-square.
_LEVEL = 1e-3


class CoefficientMetric:
    """Scaled so that the function has norm 1. Noise then has `variance` in each direction."""

    factors = None

    def __init__(self, problem: Problem, scaling: Scaling, data: Data, linear: bool) -> None:
        assert problem.covariance is not None
        exponents, covariance = problem.covariance
        points, (N, n) = problem.fitted.points, data.Y.shape
        table = monomials.Monomials(exponents)(points)
        sizes = np.linalg.norm(table, axis=0)
        self._to_coefficients = np.linalg.pinv(table / sizes)
        to_users = scaling.output_map * scaling.output_scale[:, None]
        root = _whitening(covariance, np.tile(sizes, len(to_users)), len(to_users))
        root = np.einsum("ejt,jl->etl", root.reshape(len(root), len(to_users), -1), to_users)
        self._root, self._shape = root.reshape(len(root), -1), (N, n)

        functions = np.column_stack([np.ones(N), data.U[:, : data.U.shape[1] * linear]])
        affine = self._whitened(np.einsum("kb,jl->kjlb", functions, np.eye(n)).reshape(N, n, -1))
        self._affine_axes, triangle = np.linalg.qr(affine)
        self._to_affine = np.linalg.pinv(triangle) @ self._affine_axes.T
        whole = self._whitened(data.Y[:, :, None])
        size = float(np.linalg.norm(whole - self._affine_axes @ (self._affine_axes.T @ whole))) or 1
        self._root, self._to_affine = self._root / size, self._to_affine * size
        self.variance, self.equations = size**-2, len(root) - affine.shape[1]
        self.extra_rows = len(root) + N * n

    def _whitened(self, values: Array) -> Array:
        """(N, n, k) -> (equations, k)."""
        coefficients = self._to_coefficients @ values.reshape(len(values), -1)
        return self._root @ coefficients.reshape(self._root.shape[1], -1)

    def whitened(self, signal: Signal) -> Array:
        return self._whitened(signal.values[:, :, None])[:, 0]

    def norm(self, signal: Signal) -> float:
        return float(np.linalg.norm(self.whitened(signal)))

    def weighed(self, signal: Signal) -> Signal:
        back = (self.whitened(signal) @ self._root).reshape(len(self._to_coefficients), -1)
        return Signal(self._to_coefficients.T @ back, signal.jacobians)

    def affine(self, signal: Signal) -> Array:
        return (self._to_affine @ self.whitened(signal)).reshape(self._shape[1], -1)

    def gram(self, derivatives: Derivatives) -> Array:
        n, terms = self._shape[1], len(self._to_coefficients)
        coefficients = derivatives._replace(values=self._to_coefficients @ derivatives.values)
        rows = self._root @ coefficients.value_rows(*np.divmod(np.arange(terms * n), n))
        rows = rows[:, derivatives.places]
        rows -= self._affine_axes @ (self._affine_axes.T @ rows)
        return rows.T @ rows

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        return self.variance * self.gram(derivatives)


def _whitening(covariance: Array, sizes: Array, outputs: int) -> Array:
    """K with K^T K inverse to the covariance of the coefficients times `sizes`."""
    given = np.sqrt(np.diag(covariance))
    deviations = (given * sizes).reshape(outputs, -1)
    least = np.where(deviations > 0, deviations, np.inf).min(axis=1, keepdims=True)
    least = np.where(np.isfinite(least), least, least.min())
    floored = np.where(deviations > 0, deviations, least / _CERTAIN).ravel()
    correlation = covariance / np.outer(nonzero(given), nonzero(given))
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    return (axes / np.sqrt(np.maximum(variances, _SINGULAR))).T / floored


class KnownNoise:
    """Judges a fit by its chi-square."""

    def __init__(self, problem: Problem, scaling: Scaling, data: Data, linear: bool) -> None:
        self.data = data.values_only
        self.metric = CoefficientMetric(problem, scaling, self.data, linear)

    def reweighted(self, fit: Fit) -> Objective:
        if fit.objective.metric is self.metric:
            return fit.objective
        return Objective(self.data, fit.objective.basis, fit.objective.budget, self.metric)

    def chi_square(self, fit: Fit) -> float:
        return fit.misfit**2 / self.metric.variance

    def deviances(self, fit: Fit, other: Fit) -> tuple[float, float]:
        return self.chi_square(fit), self.chi_square(other)

    def spare(self, fit: Fit) -> int:
        return max(round(self.metric.equations - fit.effective_parameters), 1)

    def explains(self, fit: Fit) -> bool:
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.special import chdtri

        return bool(self.chi_square(fit) <= chdtri(self.spare(fit), _LEVEL))

    def at_floor(self, fit: Fit) -> bool:
        return False

    def is_negligible(self, fit: Fit) -> bool:
        return False

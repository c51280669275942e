"""Generalised least squares on a polynomial's coefficients: minimise r^T covariance^-1 r.

The solver still works at points. There are enough of them to turn the residual's values back into
coefficients, which are then whitened by the covariance.
"""

import numpy as np

from unbraid.functions import monomials
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Data, Scaling
from unbraid.search.criterion import CHI_SQUARE_LEVEL
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective

# A coefficient that is given as certain, or is not listed, counts as the first factor more precise
# than the best of the others. The second number is the least eigenvalue of the correlation matrix.
_CERTAIN, _SINGULAR = 100.0, 1e-8


class CoefficientMetric:
    """The Mahalanobis norm of a signal's polynomial coefficients, as a `Metric`.

    It is scaled so that the function has norm 1. Noise then has `variance` in each direction.
    """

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

        functions = np.column_stack([np.ones(N), data.U if linear else data.U[:, :0]])
        by_output = np.einsum("kb,jl->kjlb", functions, np.eye(n)).reshape(N, n, -1)
        affine = self._whiten_values(by_output)
        self._affine_axes, triangle = np.linalg.qr(affine)
        self._to_affine = np.linalg.pinv(triangle) @ self._affine_axes.T
        whole = self._whiten_values(data.Y[:, :, None])
        size = float(np.linalg.norm(whole - self._affine_axes @ (self._affine_axes.T @ whole))) or 1
        self._root, self._to_affine = self._root / size, self._to_affine * size
        self.variance, self.equations = size**-2, len(root) - affine.shape[1]
        self.extra_rows = len(root) + N * n

    def _whiten_values(self, values: Array) -> Array:
        """Return the whitened coefficients (equations, k) of k functions with values (N, n, k)."""
        coefficients = self._to_coefficients @ values.reshape(len(values), -1)
        return self._root @ coefficients.reshape(self._root.shape[1], -1)

    def whiten(self, signal: Signal) -> Array:
        return self._whiten_values(signal.values[:, :, None])[:, 0]

    def norm(self, signal: Signal) -> float:
        return float(np.linalg.norm(self.whiten(signal)))

    def weigh(self, signal: Signal) -> Signal:
        back = (self.whiten(signal) @ self._root).reshape(len(self._to_coefficients), -1)
        return Signal(self._to_coefficients.T @ back, signal.jacobians)

    def affine(self, signal: Signal) -> Array:
        return (self._to_affine @ self.whiten(signal)).reshape(self._shape[1], -1)

    def gram(self, derivatives: Derivatives) -> Array:
        n, terms = self._shape[1], len(self._to_coefficients)
        coefficients = derivatives._replace(values=self._to_coefficients @ derivatives.values)
        rows = self._root @ coefficients.value_rows(*np.divmod(np.arange(terms * n), n))
        rows = rows[:, derivatives.needed_indices]
        rows -= self._affine_axes @ (self._affine_axes.T @ rows)
        return rows.T @ rows

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        return self.variance * self.gram(derivatives)


def _whitening(covariance: Array, sizes: Array, outputs: int) -> Array:
    """Return K such that K^T K is the inverse covariance of the coefficients times `sizes`."""
    given_std = np.sqrt(np.diag(covariance))
    deviations = (given_std * sizes).reshape(outputs, -1)
    least_deviation = np.where(deviations > 0, deviations, np.inf).min(axis=1, keepdims=True)
    least_deviation = np.where(np.isfinite(least_deviation), least_deviation, least_deviation.min())
    floored = np.where(deviations > 0, deviations, least_deviation / _CERTAIN).ravel()
    correlation = covariance / np.outer(safe_divisor(given_std), safe_divisor(given_std))
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    return (axes / np.sqrt(np.maximum(variances, _SINGULAR))).T / floored


class KnownNoise:
    """The `NoiseLikelihood` of coefficients with a known covariance, judged by chi-square."""

    def __init__(self, problem: Problem, scaling: Scaling, data: Data, linear: bool) -> None:
        self.data = data.values_only
        self.metric = CoefficientMetric(problem, scaling, self.data, linear)

    def reweight(self, fit: Fit) -> Objective:
        """Return the fit's objective in the metric of the covariance."""
        if fit.objective.metric is self.metric:
            return fit.objective
        return Objective(self.data, fit.objective.basis, fit.objective.budget, self.metric)

    def chi_square(self, fit: Fit) -> float:
        return fit.misfit**2 / self.metric.variance

    def deviances(self, fit: Fit, other: Fit) -> tuple[float, float]:
        return self.chi_square(fit), self.chi_square(other)

    def degrees_of_freedom(self, fit: Fit) -> int:
        """Return the degrees of freedom of the fit's chi-square, which are at least 1."""
        return max(round(self.metric.equations - fit.effective_parameters), 1)

    def explains(self, fit: Fit) -> bool:
        """Return whether the fit passes the chi-square test."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.special import chdtri

        return bool(self.chi_square(fit) <= chdtri(self.degrees_of_freedom(fit), CHI_SQUARE_LEVEL))

    def is_at_floor(self, fit: Fit) -> bool:
        return False

    def is_negligible(self, fit: Fit) -> bool:
        return False

"""Chooses, for fixed directions, a polynomial's degree or each P-spline's knots and smoothing.

    minimise  |residual|^2 + sum_i lambda_i |second differences of branch i's coefficients|^2

Each lambda moves toward its restricted maximum likelihood value by the Fellner-Schall update,
lambda <- variance * effective degrees of freedom / roughness.
"""

from collections.abc import Callable

import numpy as np

from unbraid.model.basis import TAME_DEGREE, Layout, PolynomialBasis, SplineBasis, on_span
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import Array, nonzero
from unbraid.problem.scaling import Data
from unbraid.search.stepwise import PATIENCE
from unbraid.static.noisy.noise import NoiseModel
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric

# The numbers of coefficients that a spline may have. It has three fewer pieces.
SIZES = (4, 5, 6, 7, 9, 11, 14, 18, 23, 29, 37, 47, 61, 81)
# How far along that list one choice may move. Knots may gain nothing until they are much finer.
_STRIDES = (-1, 0, 1, 2, 4, 6)
# A branch can find its direction with four pieces, or as a cubic.
FIRST_SIZE, FIRST_DEGREE = 7, 3
# This smooths only what the samples hardly fix. The limits leave a line, and an interpolant.
_FIRST_SMOOTHING, _SMOOTHING = 1e-4, (1e-14, 1e6)
_SMOOTHING_ROUNDS, _SMOOTHING_STRIDE = 2, 100.0
# The knots may leave this share of the points to each tail, and be closer where the rest are.
_TAIL = 0.02
# A power above the tame ones swings between the samples, unless it has this many.
_POINTS_PER_POWER = 10


def supported_degree(data: Data) -> int:
    """The highest that a search may give to branches that are fitted to these samples."""
    known = len(data.U) * (1 if data.J is None else 2)
    return int(np.clip(known // _POINTS_PER_POWER, TAME_DEGREE, MAX_FOUND_DEGREE))


def first_splines(lowest: int, size: int = FIRST_SIZE) -> SplineBasis:
    return SplineBasis(size - 1, lowest, _FIRST_SMOOTHING)


def as_polynomials(fit: Fit, degree: int) -> Fit:
    basis = PolynomialBasis(degree, fit.objective.basis.lowest)
    return Fit(fit.objective.with_basis(basis), fit.V, fit.W)


def best_degree(fit: Fit, noise: NoiseModel, allowed: Callable[[int], bool]) -> Fit:
    """Polynomial branches that all have the degree which repays its parameters best."""
    if fit.has_splines:
        fit = as_polynomials(fit, FIRST_DEGREE)
    best, first = fit, fit.objective.basis.highest
    degree = first + 1
    while degree <= best.objective.basis.highest + PATIENCE and allowed(degree):
        if noise.gain(trial := as_polynomials(fit, degree), best) > 0:
            best = trial
        degree += 1
    if best is fit and first > FIRST_DEGREE:
        lower = as_polynomials(fit, first - 1)
        return lower if noise.gain(lower, fit) > 0 else fit
    return best


def best_splines(fit: Fit, noise: NoiseModel, penalty: float, *, final: bool) -> Fit:
    """Each branch with the number and the span of knots that best fit its partial residual.

    `penalty` is charged for each coefficient. Only a `final` branch may be smaller than a new one.
    """
    objective, before, least = fit.objective, fit.layout, SIZES[0] if final else FIRST_SIZE
    whole, core = objective.basis.layout(fit.X), np.quantile(fit.X, [_TAIL, 1 - _TAIL], axis=0)
    layout = Layout(np.array(before.orders), np.array(whole.spans), np.array(before.smoothing))
    penalty *= noise.unit_variance(fit)
    for i, partial in enumerate(_partial_residuals(fit)):
        place = int(np.searchsorted(SIZES, before.orders[i] + 1))
        places = np.unique(np.clip(place + np.array(_STRIDES), SIZES.index(least), len(SIZES) - 1))
        sizes = [SIZES[k] for k in places]
        spans = [whole.spans[:, i], *([core[:, i]] if core[0, i] < core[1, i] else [])]
        # Roughness is measured on a span of length 1, so the same smoothing needs another weight.
        smoothings = before.smoothing[i] * (np.ptp(before.spans[:, i]) / np.ptp(spans, axis=1)) ** 3
        trials = [(size, *rest) for size in sizes for rest in zip(spans, smoothings, strict=True)]
        costs = [partial.cost(*trial) + penalty * trial[0] for trial in trials]
        size, layout.spans[:, i], layout.smoothing[i] = trials[np.argmin(costs)]
        layout.orders[i] = size - 1
    basis = first_splines(objective.basis.lowest, max(FIRST_SIZE, *(layout.orders + 1).tolist()))
    return smoothed(Fit(objective.with_basis(basis), fit.V, fit.W, layout), noise)


def smoothed(fit: Fit, noise: NoiseModel) -> Fit:
    """Move each branch's smoothing toward the most likely one (Fellner and Schall's update)."""
    for _ in range(_SMOOTHING_ROUNDS):
        roughness = np.maximum(np.sum(fit.penalties * fit.C**2, axis=1), 1e-300)
        factors = noise.unit_variance(fit) * fit.smoothing_dof / roughness
        factors = np.clip(factors, 1 / _SMOOTHING_STRIDE, _SMOOTHING_STRIDE)
        smoothing = np.clip(fit.layout.smoothing * factors, *_SMOOTHING)
        fit = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(smoothing=smoothing))
    return fit


class _PartialResidual:
    """A branch's values and slopes as the samples would have them, if the others stood still."""

    def __init__(self, fit: Fit, x: Array, targets: Array, weights: Array) -> None:
        self.budget, self.x, self.roots = fit.objective.budget, x, np.sqrt(weights)
        self.targets = (targets * self.roots).ravel()

    def cost(self, size: int, span: Array, smoothing: float) -> float:
        """The least squared error, roughness included, of a spline with these knots."""
        basis = SplineBasis(size - 1, 0, smoothing)
        layout = Layout(np.array([size - 1]), span[:, None], np.array([smoothing]))
        tables = on_span(basis, self.x, layout)[: len(self.roots)]
        A = (np.array(tables) * self.roots[:, :, None]).reshape(-1, basis.size)
        gram, penalties = A.T @ A, basis.penalties(layout)[0]
        self.budget.spend(A.size * (size + 200), overhead=False)
        solver = optimiser.cholesky_solver(gram, penalties + 1e-12 * np.diag(gram))
        if solver is None:
            return np.inf
        c = solver(self.targets @ A)
        return float(np.sum((self.targets - A @ c) ** 2) + penalties @ c**2)


def _partial_residuals(fit: Fit) -> list[_PartialResidual]:
    residual, metric = fit.residual, fit.objective.metric
    assert isinstance(metric, EntryMetric)
    # No point is distrusted here: the fault may lie with the knots, and it could never win more.
    metric = EntryMetric(fit.objective.data, linear=False, precisions=metric.precisions)
    weights = [metric.on_values @ fit.W**2]
    if metric.on_jacobians.size:
        weights.append(metric.on_jacobians.reshape(len(fit.X), -1) @ fit.pairs**2)
    parts = zip(fit.branch_values, fit.per_branch(metric.weighed(residual)), weights, strict=False)
    targets = np.array([own + pull / nonzero(weight) for own, pull, weight in parts])
    return [
        _PartialResidual(fit, x, targets[:, :, i], np.array(weights)[:, :, i])
        for i, x in enumerate(fit.X.T)
    ]

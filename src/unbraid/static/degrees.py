"""Backward elimination of the highest powers of polynomial branches, by Wald's statistic."""

import math

import numpy as np

from unbraid.static.criterion import Accuracy
from unbraid.varpro import descent, moves
from unbraid.varpro.fit import Fit


def lowest_degrees(fit: Fit, accuracy: Accuracy, allowed: float | None = None) -> Fit:
    """An inexact fit, less the highest powers of its branches wherever they do next to nothing.

    `allowed` is what the loss of one may add to the squared error. By default that is the penalty
    of the Bayesian information criterion, or a quarter of the square of any known noise.
    """
    equations, ceiling = fit.objective.equations, math.inf
    allowed = allowed or fit.error**2 * math.log(equations) / equations
    if accuracy.within_noise(fit):
        allowed, ceiling = accuracy.noise**2 / 4, accuracy.noise
    sufficient = accuracy.sufficient(fit)

    def without(orders: np.ndarray) -> Fit | None:
        lower = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(orders=fit.orders - orders))
        lower = descent.local_minimum(lower, accuracy)
        close = lower.error <= min(ceiling, math.sqrt(fit.error**2 + allowed * orders.sum()))
        sound = accuracy.sufficient(lower) if sufficient else not accuracy.degenerate(lower)
        return lower if close and sound else None

    while fit.rank and not fit.objective.budget.exhausted:
        losses = moves.top_order_losses(fit)
        idle = losses <= allowed
        lower = without(idle) if idle.any() else None
        if lower is None and idle.sum() > 1:
            lower = without(np.arange(fit.rank) == np.argmin(losses))
        if lower is None:
            break
        fit = lower
    return fit

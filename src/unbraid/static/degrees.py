"""Backward elimination of the highest powers of polynomial branches, by Wald's statistic."""

import math

import numpy as np

from unbraid.static.criterion import Accuracy
from unbraid.varpro import descent, moves
from unbraid.varpro.fit import Fit


def reduce_degrees(fit: Fit, accuracy: Accuracy) -> Fit:
    """Return an inexact fit without those highest powers of its branches that gain too little.

    Dropping a power may add to the squared error the penalty of the Bayesian information criterion
    or, if the fit is within a known noise, a quarter of the square of that noise.
    """
    equations, ceiling = fit.objective.equations, math.inf
    allowed_rise = fit.error**2 * math.log(equations) / equations
    if accuracy.within_noise(fit):
        allowed_rise, ceiling = accuracy.noise**2 / 4, accuracy.noise
    sufficient = accuracy.is_sufficient(fit)

    def try_lowering(marked: np.ndarray) -> Fit | None:
        """Return the fit with a lower degree on the marked branches, if that is acceptable."""
        lower = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(orders=fit.orders - marked))
        lower = descent.local_minimum(lower, accuracy)
        close = lower.error <= min(ceiling, math.sqrt(fit.error**2 + allowed_rise * marked.sum()))
        is_usable = accuracy.is_sufficient(lower) if sufficient else not accuracy.degenerate(lower)
        return lower if close and is_usable else None

    while fit.rank and not fit.objective.budget.exhausted:
        losses = moves.top_order_losses(fit)
        negligible = losses <= allowed_rise
        lower = try_lowering(negligible) if negligible.any() else None
        if lower is None and negligible.sum() > 1:
            lower = try_lowering(np.arange(fit.rank) == np.argmin(losses))
        if lower is None:
            break
        fit = lower
    return fit

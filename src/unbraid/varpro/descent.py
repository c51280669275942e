"""Descents of a variable-projection fit, with a Tikhonov penalty that vanishes at an exact fit.

    minimise  |residual|^2 + lambda sum_i |w_i g_i|^2,      lambda = 0.004 |residual|^2

The penalty keeps terms from growing and cancelling. It is held for a round of steps and then
renewed, so a descent is a continuation in lambda toward 0.
"""

import math

from unbraid.numerics.optimiser import DENSE_LIMIT, ROUNDING_ERROR, Damping
from unbraid.search import descent
from unbraid.search.criterion import Criterion
from unbraid.varpro.fit import Fit

# From 0.001 to 0.01 this served equally: it doubled the starts that recover a hard problem, and
# kept fits of dense polynomials from degenerating at no cost in error.
_TIKHONOV = 0.004
_STEPS, _ROUND_STEPS = 200, 10
# The least relative fall in error for which a descent goes on: where another descent will follow,
# where starts are being compared, and for the final answer.
_ROUGH_GAIN, _DEFAULT_GAIN, _FINAL_GAIN = 0.2, 0.02, 1e-9
# The share of the budget for the last digits of an inexact answer.
_POLISH_SHARE = 0.05
# A large problem, whose steps are expensive, is not polished below this error.
_LARGE_GOAL = 1e-13
# Below this error the penalty may be all that holds a fit back, so a descent without it is tried.
NEARLY_EXACT = 0.03


def descend(
    fit: Fit,
    steps: int = _STEPS,
    progress: float = _DEFAULT_GAIN,
    goal: float = ROUNDING_ERROR,
    damping: Damping | None = None,
) -> Fit:
    """Run Levenberg-Marquardt until the steps, the budget or the error `goal` ends it.

    It also ends once the relative gain in error falls below `progress`.
    """
    goal = max(goal, _LARGE_GOAL) if fit.unknowns > DENSE_LIMIT else goal
    return descent.descend(fit, fit.objective.budget, steps, progress, goal, damping=damping)


def with_scaled_penalty(fit: Fit) -> Fit:
    """Return the fit under a Tikhonov penalty that is proportional to its squared misfit."""
    return fit.with_tikhonov(_TIKHONOV * fit.misfit**2)


def regularised_descent(fit: Fit) -> Fit:
    """Take one round of steps under a fixed penalty, and return the fit without the penalty."""
    return descend(with_scaled_penalty(fit), _ROUND_STEPS).with_tikhonov(0.0)


def continuation(fit: Fit, rounds: int = _STEPS // _ROUND_STEPS, rough_below: float = 0.0) -> Fit:
    """Repeat regularised descents for as long as each one lowers the error enough.

    Below the error `rough_below`, a round must gain much more for another to follow.
    """
    for _ in range(rounds):
        before, fit = fit.error, regularised_descent(fit)
        is_rough = fit.error < rough_below
        if fit.error >= (1 - (_ROUGH_GAIN if is_rough else _DEFAULT_GAIN)) * before:
            break
    return fit


def local_minimum(fit: Fit, criterion: Criterion[Fit], *, roughly: bool = False) -> Fit:
    """Return the end of the continuation, which is also descended unpenalised if nearly exact.

    The better of the two is then returned. `roughly` stops sooner, for a fit that is only a step on
    the way to a higher rank.
    """
    fit = continuation(fit, rough_below=math.inf if roughly else NEARLY_EXACT)
    return criterion.better_of(fit, descend(fit)) if fit.error < NEARLY_EXACT else fit


def polish(fit: Fit, criterion: Criterion[Fit]) -> Fit:
    """Return an inexact fit converged as far as a small budget allows, unless that is worse."""
    with fit.objective.budget.limit_to(_POLISH_SHARE):
        return criterion.better_of(fit, descend(fit, progress=_FINAL_GAIN)) if fit.rank else fit

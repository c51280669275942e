"""Descents of a variable-projection fit, with a Tikhonov penalty that vanishes at an exact fit.

    minimise  |residual|^2 + lambda sum_i |w_i g_i|^2,      lambda = 0.004 |residual|^2

The penalty keeps terms from growing and cancelling. It is held for a round of steps and then
renewed, so a descent is a continuation in lambda toward 0.
"""

import math

from unbraid.numerics.optimiser import DENSE_LIMIT, ROUNDING
from unbraid.search import descent
from unbraid.search.criterion import Criterion
from unbraid.varpro.fit import Fit

# From 0.001 to 0.01 this served equally: it doubled the starts that recover a hard problem, and
# kept fits of dense polynomials sound at no cost in error.
_TIKHONOV = 0.004
_STEPS, _ROUND_STEPS = 200, 10
# The least recent progress for which a descent goes on: where another descent follows, among
# starts, and for the answer.
_HASTY, _EXPLORING, _FINISHING = 0.2, 0.02, 1e-9
# The share of the budget for the last digits of an inexact answer.
_POLISHING = 0.05
# A large problem, whose steps are dear, is not polished below this error.
_LARGE_GOAL = 1e-13
# Below this error the penalty may be all that holds a fit back, so it is tried without.
NEARLY = 0.03
# Below this one, only the penalty leads away from a border rank, so its rounds are not hurried.
_BORDERLINE = 1e-5


def descend(
    fit: Fit, steps: int = _STEPS, progress: float = _EXPLORING, goal: float = ROUNDING
) -> Fit:
    goal = max(goal, _LARGE_GOAL) if fit.unknowns > DENSE_LIMIT else goal
    return descent.descend(fit, fit.objective.budget, steps, progress, goal)


def regularised(fit: Fit) -> Fit:
    """The fit under the penalty that its present misfit calls for."""
    return fit.regularised(_TIKHONOV * fit.misfit**2)


def regularised_descent(fit: Fit, steps: int = _ROUND_STEPS, progress: float = _EXPLORING) -> Fit:
    """One round of steps under a fixed penalty, which the returned fit no longer has."""
    return descend(regularised(fit), steps, progress).regularised(0.0)


def continuation(fit: Fit, rounds: int = _STEPS // _ROUND_STEPS, hasty_below: float = 0.0) -> Fit:
    """Regularised rounds for as long as they gain, and below that error only if they gain much."""
    for _ in range(rounds):
        before, fit = fit.error, regularised_descent(fit)
        hasty = _BORDERLINE < fit.error < hasty_below
        if fit.error >= (1 - (_HASTY if hasty else _EXPLORING)) * before:
            break
    return fit


def local_minimum(fit: Fit, criterion: Criterion[Fit], *, roughly: bool = False) -> Fit:
    """The end of the continuation or, if it is better, of a free descent from there.

    A fit that is only a step on the way to a higher rank is taken `roughly`.
    """
    fit = continuation(fit, hasty_below=math.inf if roughly else NEARLY)
    return criterion.preferred(fit, descend(fit)) if fit.error < NEARLY else fit


def converged(fit: Fit, criterion: Criterion[Fit]) -> Fit:
    """An inexact fit, taken to the last digits of its minimum unless that is a worse answer."""
    with fit.objective.budget.limited(_POLISHING):
        return criterion.preferred(fit, descend(fit, progress=_FINISHING)) if fit.rank else fit

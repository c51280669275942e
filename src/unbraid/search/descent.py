"""Levenberg-Marquardt under a budget."""

from unbraid.numerics.optimiser import ROUNDING, minimise
from unbraid.search.budget import Budget
from unbraid.search.criterion import F


def descend(fit: F, budget: Budget, steps: int, progress: float, goal: float = ROUNDING) -> F:
    """`minimise`, which reports each iterate, and ends early once the budget is exhausted."""

    def proceed(iterate: F) -> bool:
        report(iterate, budget)
        return not budget.exhausted

    fit = minimise(fit, steps=steps, progress=progress, goal=goal, proceed=proceed)
    report(fit, budget)
    return fit


def report(fit: F, budget: Budget) -> None:
    budget.report(fit.rank, fit.degree, fit.error, fit)

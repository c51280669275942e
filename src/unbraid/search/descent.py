"""Levenberg-Marquardt under a budget."""

from collections.abc import Callable

from unbraid.numerics.optimiser import ROUNDING_ERROR, Damping, minimise
from unbraid.search.budget import Budget
from unbraid.search.criterion import F


def descend(
    fit: F,
    budget: Budget,
    steps: int,
    progress: float,
    goal: float = ROUNDING_ERROR,
    hopeless: Callable[[F], bool] = lambda _: False,
    damping: Damping | None = None,
) -> F:
    """Run `minimise` and report each iterate. End early at a `hopeless` one or a spent budget."""

    def proceed(iterate: F) -> bool:
        report(iterate, budget)
        return not (budget.exhausted or hopeless(iterate))

    fit = minimise(
        fit, steps=steps, progress=progress, goal=goal, proceed=proceed, first_damping=damping
    )
    report(fit, budget)
    return fit


def report(fit: F, budget: Budget) -> None:
    """Report a fit as the search's current model, which is also offered if the search stops."""
    budget.report(fit.rank, fit.degree, fit.error, fit)

"""Runs a recipe on one problem, and concludes."""

from collections.abc import Callable

from unbraid.numerics.threads import threads_for
from unbraid.problem.definition import Problem, Request
from unbraid.search.context import Context
from unbraid.search.driver import Stage, State, drive
from unbraid.static.conclusion import concluded
from unbraid.static.criterion import Accuracy
from unbraid.static.recipe import recipe
from unbraid.static.setup import Setup
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.verdict.result import Result

Recipe = Callable[[Accuracy, Context], Stage[Fit]]


def solve(
    problem: Problem,
    request: Request,
    context: Context,
    method: Recipe = recipe,
    *,
    refit: bool = True,
) -> Result:
    """The best model that `method` finds, with its verdict.

    With `refit`, an inexact one is fitted again to all the points once it has been checked.
    """
    budget = context.budget
    with threads_for(problem.fitted.values.size * (1 + len(problem.fitted.inputs))):
        setup = Setup.of(problem, request, budget)
        accuracy = Accuracy.of(setup)
        state = drive(
            method(accuracy, context),
            budget,
            fallback=lambda: State(accuracy, budget, setup.affine()),
            salvage=lambda fit: moves.cut_to(fit, request.most or fit.rank),
        )
        with budget.stoppable():
            if budget.stop is None:
                return concluded(state, polish=True, refit=refit)
        # A search that encloses this one ends here too.
        budget.spend(0)
        return concluded(state, polish=False, refit=False)

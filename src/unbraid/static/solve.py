"""Runs a recipe on one problem, and turns the best fit into a result."""

import time
from collections.abc import Callable

from unbraid.numerics.threads import threads_for
from unbraid.problem.definition import Problem, Request
from unbraid.search.context import Context
from unbraid.search.driver import Attempt, Stage, State, drive
from unbraid.static.conclusion import build_result
from unbraid.static.criterion import Accuracy
from unbraid.static.recipe import recipe
from unbraid.static.setup import Setup
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.verdict.result import Result

Recipe = Callable[[Accuracy, Context], Stage[Fit]]

# Checking a model takes about this many times as long as scaling its data.
_CHECK_TIME_RATIO = 5


def solve(
    problem: Problem,
    request: Request,
    context: Context,
    method: Recipe = recipe,
    *,
    refit: bool = True,
) -> Result:
    """Return the best model that `method` finds, with its verdict.

    With `refit`, an inexact model is fitted again to all the points once it has been checked.
    """
    result = try_solve(problem, request, context, method, refit=refit)
    assert result is not None
    return result


def try_solve(
    problem: Problem,
    request: Request,
    context: Context,
    method: Callable[[Accuracy, Context], Attempt[Fit]],
    *,
    refit: bool = True,
) -> Result | None:
    """Return what `solve` would, or None if `method` finds that it does not apply."""
    budget = context.budget
    with threads_for(problem.fitted.values.size * (1 + len(problem.fitted.inputs))):
        begun = time.monotonic()
        setup = Setup.of(problem, request, budget)
        budget.reserve(_CHECK_TIME_RATIO * (time.monotonic() - begun))
        accuracy = Accuracy.of(setup)
        state = drive(
            method(accuracy, context),
            budget,
            fallback=lambda: State(accuracy, budget, setup.affine()),
            salvage=lambda fit: moves.keep_strongest_branches(fit, request.most or fit.rank),
        )
        if state is None:
            return None
        with budget.stoppable():
            if budget.stop is None:
                return build_result(state, context, polish=True, refit=refit)
        # A search that encloses this one ends here too.
        budget.spend(0)
        return build_result(state, context, polish=False, refit=False)

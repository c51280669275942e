"""The public call: from a result to one with named branches and round factors."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.laws import conclusion, static
from unbraid.laws.findings import findings
from unbraid.laws.fit import AMPLE
from unbraid.laws.limits import status_apart_from_tol
from unbraid.laws.recipe import Simplification
from unbraid.model.model import Model, has_names
from unbraid.numerics.threads import one_thread
from unbraid.search.budget import Budget
from unbraid.verdict.outcome import Outcome, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

if TYPE_CHECKING:
    from unbraid import dynamics

R = TypeVar("R", Result, "dynamics.Result")

_MOST_NUMBERS = 3000


def simplify(result: R, *, max_time: float | None = None) -> R:
    """A result with named branches and round factors, as far as the data allow them.

    Each branch is tried as a h(b x + c) + d x, for the functions h of `NamedBranch`. Numbers become
    zeros, small whole numbers or simple fractions. The whole model is refitted after each change,
    which stays only if the error at the samples stays within its own uncertainty, and within any
    `tol` that it met. The notes say what was named, rounded, merged and dropped.

    Args:
        result: That of `decouple`, or of a fit in `unbraid.dynamics`.
        max_time: Seconds after which the changes so far come back, as they do on Ctrl-C.

    >>> import numpy as np, unbraid
    >>> result = unbraid.decouple(lambda u: 3 * np.exp(u[0] - 2 * u[1]), bounds=([0, 0], [1, 1]))
    >>> unbraid.simplify(result).model.branches
    (<NamedBranch: 3 exp(-x)>,)
    """
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    function, budget = _function_of(result), Budget(max_time=seconds)
    if obstacle := _obstacle(result, function):
        return _unchanged(result, obstacle)
    with one_thread(), np.errstate(all="ignore"):
        first: Any
        if isinstance(result, Result):
            first = static.fit_of(result, budget)
        else:
            from unbraid.laws import dynamic

            first = dynamic.fit_of(result, budget)
        if first.draft.free.sum() > _MOST_NUMBERS:
            return _unchanged(result, f"it has over {_MOST_NUMBERS:,} free numbers")
        search = Simplification(first, getattr(result.model, "n_states", 0))
        budget.report(function.rank, function.highest_degree, first.error)
        if first.redundancy > 1:
            with budget.stoppable():
                search.run()
        if not search.changes:
            simple = None
        elif isinstance(result, Result):
            simple = conclusion.result_of(result, search.fit)
        else:
            simple = dynamic.result_of(result, first, search.fit)
        cut = ["The work on simplifying was ended early."] if budget.stop else []
        exact = simple is not None and status_apart_from_tol(simple) is Status.EXACT
        if search.fit.redundancy < AMPLE and not exact:
            reason = "the samples are too few to test a simpler one"
            return with_notes(_unchanged(result, reason), *cut)
        if simple is None:
            return with_notes(result, *(cut or ["No named branch or round number fits as well."]))
        return with_notes(simple, *findings(function, simple.model, search), *cut)


def _function_of(result: object) -> Model:
    if not isinstance(result, Outcome):
        advice = "; it needs the data that only a result keeps" * hasattr(result, "n_parameters")
        raise InputError(
            f"simplify takes the result of a fit, not a {type(result).__name__}{advice}"
        )
    function = getattr(result.model, "function", result.model)
    if not isinstance(function, Model):
        raise InputError("simplify names branches, and a model of blocks has none")
    return function


def _obstacle(result: Any, function: Model) -> str | None:
    if status_apart_from_tol(result) is Status.DEGENERATE:
        return "it is degenerate, so its branches mean nothing singly"
    if has_names(function):
        return "it is already simplified"
    if getattr(result, "proved", False):
        return "it is already proved, in whole numbers and fractions"
    if not (result.provenance.samples or getattr(result, "fitting_task", None)):
        return "this result has not kept its data"
    return None


def _unchanged(result: R, reason: str) -> R:
    return with_notes(result, f"The model was left as it is: {reason}.")

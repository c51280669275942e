"""The public call: from a result to one with named branches and round factors."""

from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import replace_fields
from unbraid.laws import conclusion, static
from unbraid.laws.findings import describe_changes, notes_on_constants
from unbraid.laws.fit import LEAST_REDUNDANCY
from unbraid.laws.limits import status_apart_from_tol
from unbraid.laws.recipe import Simplification
from unbraid.laws.uncertainty import estimate_uncertainty
from unbraid.model.model import Model, has_named_branches
from unbraid.numerics.threads import one_thread
from unbraid.search.budget import Budget
from unbraid.verdict.layered_result import LayeredResult
from unbraid.verdict.notes import Note, laws
from unbraid.verdict.outcome import Outcome, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

if TYPE_CHECKING:
    from unbraid import dynamics

R = TypeVar("R", Result, "dynamics.Result")

# Each refit factorises a dense matrix with a row for every free parameter.
_MOST_PARAMETERS = 3000


def simplify(result: R, *, max_time: float | None = None) -> R:
    """Return a result with named branches and round factors, as far as the data allow them.

    Each branch is tried as a h(b x + c) + d x, for the functions h of `NamedBranch`. Numbers become
    zeros, small whole numbers or simple fractions. The whole model is refitted after each change,
    which stays only if the error at the samples stays within its own uncertainty, and within any
    `tol` that it met. The notes say what was named, rounded, merged and dropped. For a noisy static
    fit they also give the standard errors of the other constants, as `uncertainty` does.

    Args:
        result: The result of `decouple`, or of a fit in `unbraid.dynamics`.
        max_time: Seconds after which the changes so far come back, as they do on Ctrl-C.

    >>> import numpy as np, unbraid
    >>> result = unbraid.decouple(lambda u: 3 * np.exp(u[0] - 2 * u[1]), bounds=([0, 0], [1, 1]))
    >>> unbraid.simplify(result).model.branches
    (<NamedBranch: 3 exp(-x)>,)
    """
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    return simplify_within(result, Budget(max_time=seconds))


def simplify_within(result: R, budget: Budget, *, needs_every_name: bool = False) -> R:
    """Return what `simplify` would, on the clock and the work of this budget.

    With `needs_every_name`, the model is left as it is once any branch proves to have no name,
    or the work runs out.
    """
    if isinstance(result, LayeredResult):
        return with_notes(result, laws.AlreadyLayered())
    function = _function_of(result)
    if obstacle := _reason_to_leave(result, function):
        return with_notes(result, obstacle)
    with one_thread(), np.errstate(all="ignore"):
        first: Any
        if isinstance(result, Result):
            first = static.first_static_fit(result, budget)
        else:
            from unbraid.laws import dynamic

            first = dynamic.first_dynamic_fit(result, budget)
        if first.draft.free.sum() > _MOST_PARAMETERS:
            return with_notes(result, laws.TooManyParameters(_MOST_PARAMETERS))
        search = Simplification(first, getattr(result.model, "n_states", 0) > 0, needs_every_name)
        budget.report(function.rank, function.highest_degree, first.error)
        if first.redundancy > 1:
            with budget.stoppable():
                search.run()
        if not search.changes:
            simple = None
        elif isinstance(result, Result):
            simple = conclusion.simplified_result(result, search.fit)
        else:
            simple = dynamic.simplified_dynamic_result(result, first, search.fit)
        stopped: list[Note] = [laws.SimplifyingEndedEarly()] if budget.stop else []
        exact = simple is not None and status_apart_from_tol(simple) is Status.EXACT
        if search.fit.redundancy < LEAST_REDUNDANCY and not exact:
            return with_notes(result, laws.TooFewToSimplify(), *stopped)
        if simple is None:
            return with_notes(result, *(stopped or [laws.NothingSimpler()]))
        shown = simple.model if isinstance(simple, Result) else _function_of(simple)
        simple = with_notes(simple, *describe_changes(function, shown, search), *stopped)
        return _with_standard_errors(simple, search.fit) if isinstance(simple, Result) else simple


def _with_standard_errors(result: Result, fit: static.StaticFit) -> Result:
    """Return the result with the fit's standard errors, in place of any that it had before."""
    uncertainty = estimate_uncertainty(result, fit)
    notes = [note for note in result.typed_notes if not isinstance(note, laws.FittedConstants)]
    notes += notes_on_constants(uncertainty)
    return replace_fields(result, uncertainty=uncertainty, typed_notes=tuple(notes))


def _function_of(result: object) -> Model:
    """Return the branches and factors within a result's model, or raise `InputError`."""
    if not isinstance(result, Outcome):
        is_model = hasattr(result, "n_parameters")
        advice = "; it needs the data that only a result keeps" if is_model else ""
        raise InputError(
            f"simplify takes the result of a fit, not a {type(result).__name__}{advice}"
        )
    function = getattr(result.model, "forecast_function", result.model)
    if not hasattr(function, "branches"):
        raise InputError("simplify names branches, and a model of blocks has none")
    return cast(Model, function)


def _reason_to_leave(result: Any, function: Model) -> Note | None:
    """Return the note that says why this result cannot be simplified, or None if it can."""
    if status_apart_from_tol(result) is Status.DEGENERATE:
        return laws.DegenerateModel()
    if has_named_branches(function):
        return laws.AlreadySimplified()
    if getattr(result, "proved", False):
        return laws.AlreadyProved()
    if not (result.provenance.samples or getattr(result, "fitting_task", None)):
        return laws.DataNotKept()
    return None

"""Checks a model of a polynomial beyond the balanced box, when the user gave no bounds.

With very unequal coefficients the balanced box can hide a term that is large in the user's units.
The model is then exact in the box and wrong where the user will look.
"""

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.model.expansion import coefficients_at
from unbraid.model.model import Model, parts_of
from unbraid.problem.definition import Problem, Request
from unbraid.problem.sampling import from_polynomial
from unbraid.problem.validation import LOOSEST_EXACT, held_out_error
from unbraid.search.context import Context
from unbraid.static.solve import Recipe, solve
from unbraid.verdict.notes.static import UnequalCoefficients
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

# A fit with a larger error has left something out, if only something small in its own box.
_COMPLETE = 2e-14


def check_on_unit_box(
    result: Result, balanced: Problem, request: Request, context: Context, method: Recipe
) -> Result:
    """Check an exact but unproved result from -1 to 1, and weigh it against a new fit if it fails.

    A note says where the returned model holds, unless it holds on both boxes.
    """
    if (source := balanced.source) is None or result.status is not Status.EXACT or result.proved:
        return result
    unit_problem = from_polynomial(source, (-1, 1), request)
    if _holds_on(result.model, unit_problem):
        return result
    unit_result = solve(unit_problem, request, context, method)
    exact = unit_result.status is Status.EXACT
    if exact and _holds_on(unit_result.model, balanced):
        return unit_result
    if _loses_terms(result.model, source) or (exact and result.error.max() > _COMPLETE):
        return with_notes(unit_result, UnequalCoefficients(holds_on_unit_box=True))
    return with_notes(result, UnequalCoefficients(holds_on_unit_box=False))


def _holds_on(model: Model, problem: Problem) -> bool:
    """Return whether `model`, fitted elsewhere, is also exact at this problem's points."""
    return bool(held_out_error(model, problem).max() <= LOOSEST_EXACT)


def _loses_terms(model: Model, polynomial: Polynomial) -> bool:
    """Return whether a coefficient is wrong by more than rounding of its output's largest one."""
    varying = polynomial.exponents.any(axis=1)
    E, C = polynomial.exponents[varying], polynomial.coefficients[:, varying]
    with np.errstate(all="ignore"):
        misfit = np.abs(coefficients_at(parts_of(model), E) - C)
    return not (misfit <= LOOSEST_EXACT * np.abs(C).max(axis=1, keepdims=True, initial=0.0)).all()

"""Makes sure that the Jacobians of samples do not make a model worse than it is without them.

A model of the values alone is the judge. It is fitted first if the Jacobians contradict the
differences between neighbouring values, and otherwise only if the model with them looks misled.
"""

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, drop_uninformative
from unbraid.numerics.linalg import rms
from unbraid.problem import validation
from unbraid.problem.coverage import has_collinear_inputs
from unbraid.problem.definition import Problem, Request, points_needed
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.static.recipe import recipe
from unbraid.static.solve import Recipe, solve
from unbraid.tabular import agreement
from unbraid.verdict.notes import tables
from unbraid.verdict.outcome import with_jacobian_warning, with_notes
from unbraid.verdict.result import Result

# A model with less error than this has nothing to gain from another search.
_CLOSE = 3e-4
# A model with more error than this may have missed a part of the function altogether.
_POOR = 0.25
# The share of the budget for a first look at the values alone.
_FIRST_LOOK_SHARE = 0.03
# The searches of one table share one limit on work, but none gets less than this share of it.
_LEAST_SHARE = 0.2


def fit_checking_jacobians(
    source: Samples, problem: Problem, request: Request, context: Context, method: Recipe
) -> Result:
    """Return the fit with the Jacobians, less any faulty columns, or a clearly better one without.

    The fit to the values alone is made only if the Jacobians are suspect.
    """
    samples, bare, budget = problem.all_samples, _without_jacobians(source), context.budget

    def search(rows: Problem, stages: Recipe = recipe, share: float = 1.0) -> Result:
        inner = context.nested(share)
        with inner.budget.limit_to(max(budget.left, _LEAST_SHARE)):
            return solve(rows, request, inner, stages)

    if samples.jacobians is None:
        return search(problem, method)
    needed = points_needed(bare, request.rank or 1, request.degree or 1, request.linear)
    enough = needed < len(problem.fitted)

    def fit(samples: Samples, share: float = 1.0) -> Result:
        return search(from_samples(samples, request), share=share)

    def faults_by(judge: Result) -> list[tables.Fault]:
        # Values say nothing of single derivatives if some inputs only ever move together.
        if has_collinear_inputs(samples.points):
            return []
        return agreement.find_faults(judge.model, judge.error, samples, problem.spread)

    is_contradicted = enough and agreement.values_contradict_jacobians(samples)
    values_only = fit(bare, _FIRST_LOOK_SHARE) if is_contradicted else None
    best, faults = values_only, faults_by(values_only) if values_only else []
    if best is None or not (faults or budget.stop):
        best = search(problem, method)
        if not budget.stop and best.provenance.unchecked_jacobians:
            if values_only is None and enough and _may_be_misled(best, problem):
                values_only = fit(bare, _FIRST_LOOK_SHARE)
            faults = faults_by(_better_result(best, values_only))
    if faults and enough and not budget.stop:
        J = np.array(source.jacobians)
        for fault in faults:
            J[:, fault.output, fault.input] = np.nan
        rest = fit(drop_uninformative(replace_fields(source, jacobians=J)))
        best = _better_result(rest, best) if budget.stop else rest
    elif values_only and not budget.stop and rms(values_only.error) < rms(best.error_interval[1]):
        values_only = _better_result(fit(bare), values_only)
    best = _better_result(best, values_only)
    left_out = best is values_only and not budget.stop
    # Derivatives that the user did not give are no fault of theirs.
    if faults and source.has_derived_jacobians:
        best = with_notes(best, tables.UnreliableDerivatives())
    elif faults:
        note = tables.FaultyJacobians(tuple(faults), samples.outputs, samples.inputs, enough)
        best = with_jacobian_warning(best, note)
    return with_notes(best, tables.JacobiansLeftOut()) if left_out else best


def drop_faulty_jacobians(samples: Samples, result: Result) -> Samples:
    """Return the samples, without their Jacobians if the fit of `result` found fault with any."""
    faults = tables.FaultyJacobians, tables.UnreliableDerivatives, tables.JacobiansLeftOut
    is_faulty = any(isinstance(note, faults) for note in result.typed_notes)
    return _without_jacobians(samples) if is_faulty else samples


def _without_jacobians(samples: Samples) -> Samples:
    return replace_fields(samples, jacobians=None, rounding_error=0.0)


def _may_be_misled(result: Result, problem: Problem) -> bool:
    """Return whether a fit to the values alone is possible, and might give a better model."""
    model, error = result.model, validation.error_at_all_rows(result.model, problem)
    if result.error.max() < _CLOSE:
        return False
    ample = problem.all_samples.values.size > 3 * int(np.count_nonzero(model.V))
    return bool(error.max() > _POOR) or (
        ample and agreement.residual_has_a_pattern(model, problem.all_samples)
    )


def _better_result(result: Result, other: Result | None) -> Result:
    """Return `result`, unless its error is above the whole interval for that of `other`."""
    if other is None:
        return result
    return other if rms(other.error_interval[1]) < rms(result.error) else result

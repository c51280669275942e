"""Makes sure that the Jacobians of samples do not make a model worse than it is without them.

A model of the values alone is the judge. It is fitted first if the Jacobians contradict the
differences between neighbouring values, and otherwise only if the model with them looks misled.
"""

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples, informative
from unbraid.numerics.linalg import rms
from unbraid.problem import validation
from unbraid.problem.coverage import move_together
from unbraid.problem.definition import Problem, Request, points_needed
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.static.solve import Recipe, solve
from unbraid.tabular import agreement
from unbraid.verdict.notes import tables
from unbraid.verdict.outcome import with_jacobian_warning, with_notes
from unbraid.verdict.result import Result

# A model with less error than this has nothing to gain from another search.
_CLOSE = 3e-4
# One with more than this may have missed a part of the function altogether.
_POOR = 0.25
# Errors can differ by this factor by chance.
_BY_CHANCE = 1.1
# The share of the budget for a first look at the values alone.
_GLANCE = 0.03


def with_sound_jacobians(
    source: Samples, problem: Problem, request: Request, context: Context, method: Recipe
) -> Result:
    """The best of the fits with all the Jacobians, without their faulty columns, and with none."""
    samples, bare, budget = problem.everything, _bare(source), context.budget
    if samples.jacobians is None:
        return solve(problem, request, context.nested(1), method)
    needed = points_needed(bare, request.rank or 1, request.degree or 1, request.linear)
    enough = needed < len(problem.fitted)

    def fitted(samples: Samples, share: float = 1.0) -> Result:
        return solve(from_samples(samples, request), request, context.nested(share))

    def faults(judge: Result) -> list[tables.Fault]:
        # Values say nothing of single derivatives if some inputs only ever move together.
        if move_together(samples.points):
            return []
        return agreement.faults(judge.model, judge.error, samples, problem.spread)

    without = fitted(bare, _GLANCE) if enough and agreement.contradicted(samples) else None
    best, found = without, faults(without) if without else []
    if best is None or not (found or budget.stop):
        best = solve(problem, request, context.nested(1), method)
        if not budget.stop and best.provenance.unchecked_jacobians:
            if without is None and enough and _misled(best, problem):
                without = fitted(bare, _GLANCE)
            found = faults(_preferred(best, without))
    if found and enough and not budget.stop:
        J = np.array(source.jacobians)
        for fault in found:
            J[:, fault.output, fault.input] = np.nan
        rest = fitted(informative(revised(source, jacobians=J)))
        best = _preferred(rest, best) if budget.stop else rest
    elif without and not budget.stop and rms(without.error) < _BY_CHANCE * rms(best.error):
        without = _preferred(fitted(bare), without)
    best = _preferred(best, without)
    left_out = best is without and not budget.stop
    # Derivatives that the user did not give are no fault of theirs.
    if found and source.has_derived_jacobians:
        best = with_notes(best, tables.UnreliableDerivatives())
    elif found:
        note = tables.FaultyJacobians(tuple(found), samples.outputs, samples.inputs, enough)
        best = with_jacobian_warning(best, note)
    return with_notes(best, tables.JacobiansLeftOut()) if left_out else best


def trusted(samples: Samples, result: Result) -> Samples:
    """Return the samples, without their Jacobians if the fit of `result` found fault with any."""
    faults = tables.FaultyJacobians, tables.UnreliableDerivatives, tables.JacobiansLeftOut
    is_faulty = any(isinstance(note, faults) for note in result.typed_notes)
    return _bare(samples) if is_faulty else samples


def _bare(samples: Samples) -> Samples:
    return revised(samples, jacobians=None, rounding_error=0.0)


def _misled(result: Result, problem: Problem) -> bool:
    """Whether the values, if they are enough to fit such a model alone, might give a better one."""
    model, own = result.model, validation.own_error(result.model, problem)
    if result.error.max() < _CLOSE:
        return False
    ample = problem.everything.values.size > 3 * int(np.count_nonzero(model.V))
    return bool(own.max() > _POOR) or (
        ample and agreement.residual_has_a_pattern(model, problem.everything)
    )


def _preferred(result: Result, other: Result | None) -> Result:
    """`result`, unless the other's error is lower beyond what its own uncertainty explains."""
    if other is None:
        return result
    most = np.maximum(other.error_interval[1], _BY_CHANCE * other.error)
    return other if rms(most) < rms(result.error) else result

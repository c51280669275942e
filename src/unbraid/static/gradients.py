"""Makes sure that the Jacobians of samples have not made a model worse than it is without them."""

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples, informative
from unbraid.numerics.linalg import EPSILON, rms
from unbraid.problem import validation
from unbraid.problem.coverage import move_together
from unbraid.problem.definition import Problem, Request, points_needed
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.static.solve import solve
from unbraid.verdict import agreement
from unbraid.verdict.outcome import with_notes, with_warning
from unbraid.verdict.result import Result

# A model with less error than this has nothing to gain from another search.
_CLOSE = 3e-4
# One with more than this may have missed a part of the function altogether.
_POOR = 0.25
# Errors differ clearly by the first factor. Held-out ones can differ by the second by chance.
_CLEARLY, _BY_CHANCE = 1.5, 1.1

# Fewer held-out points than this can only confirm what the fitted ones show.
_LEAST_HELD_OUT = 5

# The share of the budget that shows whether a whole search without Jacobians is called for.
_GLANCE = 0.1

_LEFT_OUT = "The Jacobians were left out, since the values are fitted better without them."
_USELESS = "Some derivatives do not follow the values, as where a function jumps or is noisy."
_WITHOUT_THOSE = " The fit leaves these out."


def without_harmful_jacobians(
    result: Result, source: Samples, problem: Problem, request: Request, context: Context
) -> Result:
    """`result`, or a fit without the columns that disagree with the values, or without all."""
    if source.jacobians is None or not result._evidence.unchecked_jacobians:
        return result
    samples, bare = problem.everything, revised(source, jacobians=None, _rounding=0.0)
    needed = points_needed(bare, request.rank or 1, request.degree or 1, request.linear)
    enough_values = needed < len(problem.fitted)
    without = None
    if enough_values and _suspect(result, problem):
        plain, glance = from_samples(bare, request), context.nested(_GLANCE)
        without = solve(plain, request, glance)
        if glance.budget.exhausted and rms(without.error) < _BY_CHANCE * rms(result.error):
            without = solve(plain, request, context.nested(1))
    best = without if without and _better(without, result, problem) else result

    # Values say nothing of single derivatives if some inputs only ever move together.
    found = []
    if not move_together(samples.points):
        found = agreement.faults(best.model, best.error, samples, problem.spread)
    if found and enough_values:
        J = np.array(source.jacobians)
        for fault in found:
            J[:, fault.output, fault.input] = np.nan
        rest = informative(revised(source, jacobians=J))
        best = solve(from_samples(rest, request), request, context.nested(1))
        if without and rest.jacobians is not None and _better(without, best, problem):
            best = without
    left_out = best is without
    if found:
        # Derivatives that the user did not give are no fault of theirs.
        said = agreement.described(found) + _WITHOUT_THOSE * enough_values
        best = with_notes(best, _USELESS) if source._derived else with_warning(best, said)
    return with_notes(best, _LEFT_OUT) if left_out else best


def _suspect(result: Result, problem: Problem) -> bool:
    own = validation.own_error(result.model, problem)
    if own.max() < _CLOSE and result.error.max() < _CLOSE**0.5:
        return False
    overfitted = rms(result.error) > _CLEARLY**2 * rms(own)
    return bool(overfitted or own.max() > _POOR) or agreement.residual_has_a_pattern(
        result.model, problem.everything
    )


def _better(result: Result, other: Result, problem: Problem) -> bool:
    """Whether `result`, which has only the values to hold it, would predict them better."""
    held, held_other = rms(result.error), rms(other.error)
    own, own_other = (rms(validation.own_error(r.model, problem)) for r in (result, other))
    spare = max(1 - result.model.n_parameters / problem.everything.values.size, 0.0)
    if len(problem.held_out) < _LEAST_HELD_OUT:
        return bool(_CLEARLY * max(own / max(spare, EPSILON), held) < own_other)
    both = own < spare * own_other and held < _BY_CHANCE * held_other
    return bool(both or _CLEARLY * held < held_other)

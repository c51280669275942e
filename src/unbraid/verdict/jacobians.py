"""Makes sure that the Jacobians of samples have not made a model worse than it is without them."""

from collections.abc import Callable

import numpy as np

from unbraid.fit.problem import Problem, Request, points_needed
from unbraid.functions.samples import Samples, changed, informative
from unbraid.numerics.linalg import rms
from unbraid.verdict import agreement, check
from unbraid.verdict.result import Result, with_note, with_warning

# A model with less error than this has nothing to gain from another search.
_CLOSE = 1e-4
# Errors differ clearly by the first factor. Held-out ones can differ by the second by chance.
_CLEARLY, _BY_CHANCE = 1.5, 1.1

# Fewer held-out points than this cannot tell two models apart.
_LEAST_HELD_OUT = 5

_LEFT_OUT = "The Jacobians were left out, since the values are fitted better without them."
_NO_CULPRIT = "The Jacobians disagree with the values, though no single column is to blame. "


def sound_with_the_jacobians(
    result: Result,
    source: Samples,
    problem: Problem,
    request: Request,
    solve: Callable[[Samples], Result],
) -> Result:
    """`result`, or a fit without the columns that disagree with the values, or without all."""
    assert source.jacobians is not None
    if len(problem.held_out) < _LEAST_HELD_OUT:
        return result
    samples, bare = problem.everything, changed(source, jacobians=None, _rounding=0.0)
    needed = points_needed(bare, request.rank or 1, request.degree or 1, request.linear)
    without = None
    if needed < len(problem.fitted) and _suspect(result, problem):
        without = solve(bare)
    best = without if without and _better(without, result, problem) else result

    if found := agreement.faults(best.model, best.error, samples, problem.spread):
        J = np.array(source.jacobians)
        for fault in found:
            J[:, fault.output, fault.input] = np.nan
        rest = informative(changed(source, jacobians=J))
        if rest.jacobians is not None and needed < len(problem.fitted):
            other = solve(rest)
            best = best if _better(best, other, problem) and best is without else other
        elif needed < len(problem.fitted):
            best = without or solve(bare)
        best = with_warning(best, agreement.described(found))
        return (
            with_note(best, _LEFT_OUT)
            if rest.jacobians is not None and _is(best, without)
            else best
        )
    if best is result:
        return result
    if rms(result.error) > _CLEARLY**2 * rms(best.error):
        return with_warning(best, _NO_CULPRIT + _LEFT_OUT)
    return with_note(best, _LEFT_OUT)


def _is(result: Result, other: Result | None) -> bool:
    return other is not None and result.model is other.model


def _suspect(result: Result, problem: Problem) -> bool:
    if result.error.max() < _CLOSE:
        return False
    overfitted = rms(result.error) > _CLEARLY**2 * rms(check.own_error(result.model, problem))
    return bool(overfitted) or agreement.residual_has_a_pattern(result.model, problem.everything)


def _better(result: Result, other: Result, problem: Problem) -> bool:
    """Whether `result`, which has only the values to hold it, would predict them better."""
    held, held_other = rms(result.error), rms(other.error)
    own, own_other = (rms(check.own_error(r.model, problem)) for r in (result, other))
    spare = max(1 - result.model.n_parameters / problem.everything.values.size, 0.0)
    both = own < spare * own_other and held < _BY_CHANCE * held_other
    return bool(both or _CLEARLY * held < held_other)

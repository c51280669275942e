"""From the last state of a search to a result: the model in the user's units, checked."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.model.model import Model
from unbraid.model.parallel import with_parallel_splines_added
from unbraid.model.parts import Rational
from unbraid.model.rational import rounded
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array
from unbraid.problem import validation
from unbraid.problem.coverage import confounded
from unbraid.problem.definition import Problem, ample_points
from unbraid.search.context import Context
from unbraid.search.driver import State
from unbraid.static import notes
from unbraid.static.appraisal import appraised
from unbraid.static.criterion import Accuracy, accuracy_of
from unbraid.static.exact.rational import rational_answer
from unbraid.static.restore import with_range
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit
from unbraid.verdict import status
from unbraid.verdict.facts import Evidence, coupled_size, pictured, spread_behind
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.result import Result
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Status, Trial
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, Uncertainty

# The noise in coefficients is taken to be at most this many times the error of a model of them.
_HIDDEN_NOISE = 3


class _Answer(NamedTuple):
    fit: Fit
    trial: Trial
    notes: tuple[str, ...] = ()
    uncertainty: Uncertainty | None = None
    check: Check | None = None
    predictor: Predictor | None = None


def concluded(state: State[Fit], context: Context, *, polish: bool, refit: bool) -> Result:
    """The result. `polish` seeks exact fractions, and `refit` improves an inexact model."""
    accuracy, fit = accuracy_of(state), state.best
    setup, problem, request = accuracy.setup, accuracy.setup.problem, accuracy.setup.request
    degenerate, exact_below = accuracy.degenerate(fit), validation.exact_tolerance(problem)
    model, rational = setup.model(fit), None
    if polish and not degenerate and (found := _in_fractions(fit, model, accuracy)):
        model, rational = found

    error = validation.held_out_error(model, problem)
    doubts = validation.doubts(model, error, problem, request)
    checks = status.Checks(
        error=error,
        exact_below=exact_below,
        doubts=doubts,
        degeneracy=notes.degenerate(fit) if degenerate else None,
        tol=request.tol,
        worst=None if request.tol is None else validation.worst_error(model, problem),
    )
    inexact = degenerate or error.max() > exact_below
    answer = _Answer(fit, Trial(model=model, status=checks.apart_from_tol, error=error))
    more_to_use = not problem.whole_box or problem.covariance is not None
    if refit and inexact and not degenerate and more_to_use:
        limit = np.inf if checks.status is Status.MISSED else request.tol or np.inf
        answer = _refitted(fit, answer.trial, accuracy, context, limit)

    fit, own = answer.fit, answer.trial
    bound = _lower_bound(fit, accuracy, float(own.error.max()))
    # Values alone bound the rank through the polynomial that fits them, which a doubt unsettles.
    bound = min(bound, 1) if doubts and problem.fitted.jacobians is None else bound
    reasons = notes.why_inexact(fit, bound, accuracy) if inexact else []
    said = [*checks.notes, *answer.notes, *reasons, *notes.on_the_answer(own, problem, request)]
    evidence = Evidence(
        points=_some_points(problem, fit),
        samples=pictured(problem),
        constant=problem.constant,
        spread=spread_behind(own.error, problem),
        rational=rational,
        from_samples=problem.polynomial is None,
        check=answer.check,
        predictor=answer.predictor,
        confounded=inexact and confounded(problem),
        within_noise=accuracy.within_noise(fit),
        unchecked_jacobians=problem.fitted.jacobians is not None
        and own.status is not Status.EXACT
        and setup.tensors.exact_degree is None,
        with_jacobians=problem.fitted.jacobians is not None,
        tol=request.tol,
    )
    return revised(
        Result(
            model=own.model,
            status=checks.status,
            error=own.error,
            bounds=problem.bounds,
            notes=tuple(said),
        ),
        lower_bound=bound,
        n_coefficients=coupled_size(problem, own.model),
        trials=_trials(state, own, setup),
        uncertainty=answer.uncertainty,
        provenance=evidence,
    )


def _in_fractions(fit: Fit, model: Model, accuracy: Accuracy) -> tuple[Model, Rational] | None:
    """An exact model of a polynomial in whole numbers and fractions, and its proof."""
    problem = accuracy.setup.problem
    if problem.source is None or fit.unweighted_error > accuracy.setup.tolerance:
        return None
    if (rational := rational_answer(problem.source, fit, model, accuracy)) is None:
        return None
    model = with_range(rounded(rational, problem.source), problem)
    # Far from 0, plain powers can lose the digits that a centred branch keeps.
    holds = validation.held_out_error(model, problem).max() <= validation.exact_tolerance(problem)
    return (model, rational) if holds else None


def _lower_bound(fit: Fit, accuracy: Accuracy, held_out: float) -> int:
    """The least rank of an exact model of the function behind the data, allowing for noise.

    A fit can hide noise in its own error, but not in that on the held-out points.
    """
    setup, margin, error = accuracy.setup, accuracy.noise, max(fit.unweighted_error, held_out)
    # After a stop there is time for the first flattening only, and only if it is small.
    if setup.budget.stop and setup.data.J is not None and setup.data.J.size > CHUNK_ELEMENTS:
        return min(fit.rank, 1)
    if error > 2 * setup.tolerance and setup.tensors.may_be_noise:
        margin = error
    if setup.problem.covariance is not None:
        margin = _HIDDEN_NOISE * error
    ceiling = fit.rank if fit.unweighted_error <= setup.tolerance else sys.maxsize
    setup.bound.reaches(ceiling if setup.budget.stop is None else 1, margin)
    return min(max(setup.bound.so_far(margin), min(fit.rank, 1)), ceiling)


def _refitted(
    answer: Fit, checked: Trial, accuracy: Accuracy, context: Context, limit: float
) -> _Answer:
    """`checked`, fitted to all the points, unless that is degenerate or worse than `limit`."""
    setup, problem = accuracy.setup, accuracy.setup.problem
    found = appraised(answer, checked.model, checked.error, accuracy, context)
    fit, model, error = found.fit, found.model, found.error
    if accuracy.degenerate(fit) or found.measured.max() > limit:
        return _Answer(answer, checked)
    said, uncertainty = notes.unexplained(fit, accuracy), None
    # `tol` limits what was measured, and the tails are only an estimate.
    if error.max() > limit:
        said, error = [*said, notes.tails(float(error.max()))], found.measured
    predictor = found.predictor
    if setup.request.rank is None and predictor is not None:
        model = with_parallel_splines_added(model, problem.points, np.sqrt(predictor.noise) / 5)
        predictor = replace(predictor, model=model)
    noisy = problem.polynomial is None or problem.covariance is not None
    if noisy and model.rank == fit.rank and 0 < fit.unknowns <= MAX_UNKNOWNS:
        uncertainty = Uncertainty(fit, found.stream, model, found.scaling)
    trial = Trial(model=model, status=checked.status, error=error)
    said += notes.biases(fit, setup)
    return _Answer(fit, trial, tuple(said), uncertainty, found.check, predictor)


def _trials(state: State[Fit], own: Trial, setup: Setup) -> tuple[Trial, ...]:
    """The best model at each rank that was tried, in order of rank."""
    problem, found = setup.problem, {}
    for rank, record in state.trials.items():
        if rank not in (0, own.rank):
            model = setup.model(record.fit())
            error = validation.held_out_error(model, problem)
            exact_below = validation.exact_tolerance(problem)
            matches = error.max() <= exact_below
            checks = status.Checks(
                error=error,
                exact_below=exact_below,
                doubts=validation.doubts(model, error, problem, setup.request) if matches else [],
                degeneracy=status.cancelling("branches") if record.degenerate else None,
            )
            found[model.rank] = Trial(model=model, status=checks.status, error=error)
    found[own.rank] = own
    return tuple(found[rank] for rank in sorted(found))


def _some_points(problem: Problem, fit: Fit) -> Array:
    """Enough of the fitted points to examine the model's uniqueness at."""
    points = problem.fitted.points
    count = ample_points(points.shape[1], fit.rank, fit.objective.basis.highest)
    if count >= len(points):
        return points
    return points[np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))]

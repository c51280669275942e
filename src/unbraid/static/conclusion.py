"""Turns the last state of a search into a result: the model in the user's units, assessed."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.model.parallel import add_parallel_splines
from unbraid.model.parts import Rational
from unbraid.model.rational import to_float_model
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array
from unbraid.problem.coverage import is_confounded
from unbraid.problem.definition import Problem, ample_points
from unbraid.search.context import Context
from unbraid.search.driver import State
from unbraid.static import notes
from unbraid.static.appraisal import refit_and_assess
from unbraid.static.criterion import Accuracy, accuracy_of
from unbraid.static.exact.rational import rational_answer
from unbraid.static.restore import with_range
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit
from unbraid.verdict.assess import Assessment, assess
from unbraid.verdict.facts import coupled_size, evidence_of
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.static import LargeTailError
from unbraid.verdict.notes.status import CancellingBranches
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Trial
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, Uncertainty

# The noise in coefficients is taken to be at most this many times the error of a model of them.
_HIDDEN_NOISE = 3


class _Answer(NamedTuple):
    """The fit that the result reports, before or after its refit to all the points."""

    fit: Fit
    model: Model
    assessment: Assessment
    notes: tuple[Note, ...] = ()
    uncertainty: Uncertainty | None = None
    predictor: Predictor | None = None


def build_result(state: State[Fit], context: Context, *, polish: bool, refit: bool) -> Result:
    """Return the result for the state's best fit.

    `polish` seeks a form in exact fractions, and `refit` fits an inexact model to all the points.
    The status is decided before any refit, while some points are still held out.
    """
    accuracy, fit = accuracy_of(state), state.best
    setup, problem, request = accuracy.setup, accuracy.setup.problem, accuracy.setup.request
    degeneracy = CancellingBranches(fit.cancellation) if accuracy.degenerate(fit) else None
    model, rational = setup.model(fit), None
    if polish and not degeneracy and (exact_form := _rational_model(fit, model, accuracy)):
        model, rational = exact_form

    verdict = assess(model, problem, tol=request.tol, degree=request.degree, degeneracy=degeneracy)
    inexact, answer = bool(degeneracy) or not verdict.matches, _Answer(fit, model, verdict)
    more_to_use = not problem.whole_box or problem.covariance is not None
    if refit and inexact and not degeneracy and more_to_use:
        answer = _refit_answer(answer, accuracy, context)

    fit = answer.fit
    chosen = Trial(model=answer.model, status=verdict.apart_from_tol, error=answer.assessment.error)
    bound = _lower_bound(fit, accuracy, float(chosen.error.max()))
    # Values alone bound the rank only through the polynomial that fits them, if that is trusted.
    bound = min(bound, 1) if verdict.doubts and problem.fitted.jacobians is None else bound
    causes = notes.why_inexact(fit, bound, accuracy) if inexact else []
    on_request = notes.notes_on_request(chosen, problem, request)
    evidence = replace(
        evidence_of(problem, answer.assessment),
        points=_diagnostic_points(problem, fit),
        rational=rational,
        from_samples=problem.polynomial is None,
        predictor=answer.predictor,
        confounded=inexact and is_confounded(problem),
        within_noise=accuracy.within_noise(fit),
        unchecked_jacobians=problem.fitted.jacobians is not None
        and chosen.status is not Status.EXACT
        and setup.tensors.exact_degree is None,
        with_jacobians=problem.fitted.jacobians is not None,
        tol=request.tol,
        search=State(accuracy, context.budget, fit) if request.resumable else None,
    )
    result = Result(
        model=chosen.model,
        status=verdict.status,
        error=chosen.error,
        bounds=problem.bounds,
        notes=[*verdict.notes, *answer.notes, *causes, *on_request],
    )
    return replace_fields(
        result,
        lower_bound=bound,
        n_coefficients=coupled_size(problem, chosen.model),
        trials=_trials(state, chosen, setup),
        uncertainty=answer.uncertainty,
        provenance=evidence,
    )


def _rational_model(fit: Fit, model: Model, accuracy: Accuracy) -> tuple[Model, Rational] | None:
    """Return a polynomial's model rounded to fractions, and its proved exact form, or None."""
    problem = accuracy.setup.problem
    if problem.source is None or fit.unweighted_error > accuracy.setup.tolerance:
        return None
    if (rational := rational_answer(problem.source, fit, model, accuracy)) is None:
        return None
    model = with_range(to_float_model(rational, problem.source), problem)
    # Far from 0, plain powers can lose the digits that a centred branch keeps.
    return (model, rational) if assess(model, problem).matches else None


def _lower_bound(fit: Fit, accuracy: Accuracy, reported_error: float) -> int:
    """Return a lower bound on the rank of an exact model of the function behind noisy data.

    A fit can hide noise in its own error, but not in that on the held-out points.
    """
    setup, margin, error = accuracy.setup, accuracy.noise, max(fit.unweighted_error, reported_error)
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


def _refit_answer(answer: _Answer, accuracy: Accuracy, context: Context) -> _Answer:
    """Return the answer refitted to all the points, unless it degenerates or stops meeting tol."""
    setup, problem, before = accuracy.setup, accuracy.setup.problem, answer.assessment
    limit = np.inf if before.status is Status.MISSED else before.tol or np.inf
    refit = refit_and_assess(answer.fit, answer.model, before.error, accuracy, context)
    fit, model, assessment, predictor = refit.fit, refit.model, refit.assessment, refit.predictor
    if accuracy.degenerate(fit) or assessment.measured.max() > limit:
        return answer
    new_notes, uncertainty = notes.notes_on_covariance(fit, accuracy), None
    # `tol` limits what was measured, and the error past the branches' ends is only an estimate.
    if assessment.error.max() > limit:
        new_notes.append(LargeTailError(float(assessment.error.max())))
        assessment = replace(assessment, error=assessment.measured)
    if setup.request.rank is None and predictor is not None:
        model = add_parallel_splines(model, problem.points, np.sqrt(predictor.noise) / 5)
        predictor = replace(predictor, model=model)
    noisy = problem.polynomial is None or problem.covariance is not None
    if noisy and model.rank == fit.rank and 0 < fit.unknowns <= MAX_UNKNOWNS:
        uncertainty = Uncertainty(fit, refit.stream, model, refit.scaling)
    new_notes += notes.notes_on_bias(fit, setup)
    return _Answer(fit, model, assessment, tuple(new_notes), uncertainty, predictor)


def _trials(state: State[Fit], chosen: Trial, setup: Setup) -> tuple[Trial, ...]:
    """Return the best model at each nonzero rank tried, in order, with `chosen` at its rank."""
    by_rank = {}
    for rank, record in state.trials.items():
        if rank not in (0, chosen.rank):
            model = setup.model(record.fit())
            degeneracy = CancellingBranches() if record.degenerate else None
            verdict = assess(
                model, setup.problem, degree=setup.request.degree, degeneracy=degeneracy
            )
            by_rank[model.rank] = Trial(model=model, status=verdict.status, error=verdict.error)
    by_rank[chosen.rank] = chosen
    return tuple(by_rank[rank] for rank in sorted(by_rank))


def _diagnostic_points(problem: Problem, fit: Fit) -> Array:
    """Return enough of the fitted points to examine the model's uniqueness at."""
    points = problem.fitted.points
    count = ample_points(points.shape[1], fit.rank, fit.objective.basis.highest)
    if count >= len(points):
        return points
    return points[np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))]

"""Turns a simplified static model into a result, with its own error and status."""

from dataclasses import replace

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.laws.conventions import shorten_branches
from unbraid.laws.draft import Draft
from unbraid.laws.limits import status_apart_from_tol, with_status
from unbraid.laws.recipe import refit
from unbraid.laws.static import StaticFit, errors_at_samples, static_limits, weighted_rows
from unbraid.model.model import Model
from unbraid.model.parts import SMOOTH_DEGREE
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, min_and_max, rms, safe_divisor
from unbraid.problem import validation
from unbraid.verdict.assess import ErrorEstimate, assess
from unbraid.verdict.doubts import find_doubts, notes_on_inputs
from unbraid.verdict.notes import Note
from unbraid.verdict.result import Result
from unbraid.verdict.terms import ERROR_FLOOR, Status, Trial


def simplified_result(old: Result, fit: StaticFit) -> Result | None:
    """Return the result for the fit's model, or None if it breaks a limit or loses exactness."""
    problem, before = fit.problem, old.model.unscaled
    was_exact = status_apart_from_tol(old) is Status.EXACT
    inner, warnings = _candidate_for_exact(old, fit)
    if inner is not None:
        assessment = assess(inner, problem, at_least_own_error=True, are_rows_trusted=True)
    if inner is None or assessment.status is not Status.EXACT:
        inner = shorten_branches(fit.model)
        assessment = assess(
            inner, problem, saw_every_row=ErrorEstimate(_expected_error(old, fit, inner))
        )
    error, limits = assessment.error, static_limits(old, problem)
    within = (error <= limits.stated) & (errors_at_samples(inner, problem) <= limits.measured)
    if not within.all() or (was_exact and assessment.status is not Status.EXACT):
        return None
    notes, predictor = [*old.typed_notes], old.provenance.predictor
    if assessment.status is Status.EXACT and not was_exact:
        notes = [note for note in notes if note.explains in (Status.STOPPED, Status.MISSED)]
        notes, predictor = notes + notes_on_inputs(problem), None
    if inner.rank < before.rank:
        notes = [note for note in notes if not note.names_branches]
    if inner.spans is not None:
        inner = replace_fields(inner, spans=_spans(inner, before, problem.points))
    model = ScaledModel(inner, old.model.scales) if old.model.scales else inner
    trials = [trial for trial in old.trials if trial.rank != inner.rank]
    trials.append(Trial(model=model, status=assessment.status, error=error))  # type: ignore[arg-type]
    result = replace_fields(
        old,
        model=model,
        error=error,
        typed_notes=tuple(dict.fromkeys([*notes, *warnings])),
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        uncertainty=None,
        lower_bound=min(old.lower_bound, inner.rank),
        n_coefficients=None,
        provenance=replace(old.provenance, predictor=predictor and replace(predictor, model=inner)),
    )
    return with_status(result, assessment.status)


def _expected_error(old: Result, fit: StaticFit, model: Model) -> Array:
    """Estimate the new model's error from the old one and the change in error at the samples.

    The old error is scaled, and a gain counts only beyond Akaike's final prediction error factor.
    For a stand-in or for grouped samples, the loss is added in quadrature.
    """
    before, floor = old.model.unscaled, max(ERROR_FLOOR, fit.problem.rounding)
    if not fit.uses_samples:
        return np.hypot(old.error, rms((fit.Y - model.values_at(fit.U)) * fit.weights))
    new_errors, old_errors = (
        np.maximum(errors_at_samples(each, fit.problem), floor) for each in (model, before)
    )
    if fit.problem.fitted.grouping:
        # Most of the error in a new group is that group's own, and does not grow with the misfit.
        return np.sqrt(old.error**2 + np.maximum(new_errors**2 - old_errors**2, 0))
    ratio, share = new_errors / old_errors, Draft.of(before).free.sum() / fit.count
    fpe_factor = np.sqrt((1 + share) / (1 - share))
    return old.error * np.maximum(ratio, np.minimum(ratio * fpe_factor, 1))


def _candidate_for_exact(old: Result, fit: StaticFit) -> tuple[Model | None, list[Note]]:
    """Return a form of the model that owes nothing to the held-out rows, if it may be exact.

    Otherwise return None, with any reasons why samples that the model matches prove too little.
    """
    problem, model = fit.problem, shorten_branches(fit.model)
    tolerance = validation.exact_tolerance(problem)
    if not len(problem.held_out) or validation.error_at_all_rows(model, problem).max() > tolerance:
        return None, []
    if status_apart_from_tol(old) is Status.EXACT:
        # `first_static_fit` kept the held-out rows out of this fit.
        return model, []
    # An error that was at rounding before had other reasons for not being called exact.
    if old.error.max() <= tolerance or len(old.outliers) or old.provenance.confounded:
        return None, []
    # A named form can hide between the levels of a grid as a polynomial of high degree can.
    degree = max(SMOOTH_DEGREE, old.model.highest_degree + 1)
    if warnings := find_doubts(model, fit.sample_errors(), problem, degree):
        return None, warnings
    # The fine shape of a spline or a long polynomial came from the held-out samples too.
    if old.provenance.warning or any(
        len(g.coefficients) > 1 + SMOOTH_DEGREE for g in model.branches
    ):
        return None, []
    return shorten_branches(_refit_without_held_out(fit).model), []


def _refit_without_held_out(fit: StaticFit) -> StaticFit:
    """Return the fit with its free numbers determined afresh from the fitted samples alone.

    Each number is first moved by far more than an exact model allows. So one that only the held-out
    samples had set stays wrong, and those samples then show it.
    """
    U, Y, weights = weighted_rows(fit.problem.fitted, fit.problem.spread)
    sizes = np.sqrt(safe_divisor(fit.information().diagonal()))
    step = 100 * validation.LOOSEST_EXACT * np.random.default_rng(0).standard_normal(len(sizes))
    return refit(replace(fit.moved(step / sizes), U=U, Y=Y, weights=weights, count=Y.size))


def _spans(model: Model, before: Model, U: Array) -> Array:
    """Return each argument's range: on the box if the old model's was, or else at the points U."""
    if before.bounds is not None and before.spans is not None:
        middle, half = before.bounds.mean(axis=0), np.ptp(before.bounds, axis=0) / 2
        if np.allclose(np.ptp(before.spans, axis=0), 2 * half @ np.abs(before.V)):
            return np.asarray(middle @ model.V + np.outer([-1, 1], half @ np.abs(model.V)))
    return np.array(min_and_max(U @ model.V))

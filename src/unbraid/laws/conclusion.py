"""The result for a simplified static model."""

import re
from dataclasses import replace

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.laws.conventions import finished
from unbraid.laws.draft import SMOOTH, Draft
from unbraid.laws.fit import FLOOR
from unbraid.laws.limits import status_apart_from_tol, with_status
from unbraid.laws.recipe import descended
from unbraid.laws.static import StaticFit, errors_at_samples, static_limits, weighted_rows
from unbraid.model.model import Model
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, extremes, nonzero, rms
from unbraid.problem import validation
from unbraid.problem.definition import Request
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Trial


def result_of(old: Result, fit: StaticFit) -> Result | None:
    """Return the result for the fit's model, or None if that does worse than its limits allow."""
    problem, status, before = fit.problem, status_apart_from_tol(old), old.model.unscaled
    proof, doubts = _exact_model(old, fit)
    inner = proof or finished(fit.model)
    if proof is not None:
        error = validation.held_out_error(inner, problem)
    else:
        error = _expected_error(old, fit, inner)
    error = np.maximum(error, validation.own_error(inner, problem))
    limits = static_limits(old, problem)
    within = (error <= limits.stated) & (errors_at_samples(inner, problem) <= limits.measured)
    if not within.all() or (status is Status.EXACT and proof is None):
        return None
    notes, predictor = [*old.notes], old.provenance.predictor
    if proof is not None and status is not Status.EXACT:
        status, predictor = Status.EXACT, None
        notes = notes[: 1 if old.status is Status.STOPPED else 0] + validation.on_inputs(problem)
    if inner.rank < before.rank:
        notes = [note for note in notes if not re.search(r"\b[ghpq]\d", note)]
    if inner.spans is not None:
        inner = revised(inner, spans=_spans(inner, before, problem.points))
    model = ScaledModel(inner, old.model.scales) if old.model.scales else inner
    trials = [trial for trial in old.trials if trial.rank != inner.rank]
    trials.append(Trial(model=model, status=status, error=error))  # type: ignore[arg-type]
    result = revised(
        old,
        model=model,
        error=error,
        notes=tuple(dict.fromkeys([*notes, *doubts])),
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        uncertainty=None,
        lower_bound=min(old.lower_bound, inner.rank),
        n_coefficients=None,
        provenance=replace(old.provenance, predictor=predictor and replace(predictor, model=inner)),
    )
    return with_status(result, status)


def _expected_error(old: Result, fit: StaticFit, model: Model) -> Array:
    """Return the old error, times the change in the error at the samples.

    A gain counts only as far as it exceeds the optimism of Akaike's final prediction error.
    """
    before, floor = old.model.unscaled, max(FLOOR, fit.problem.rounding)
    if not fit.sampled:
        return np.hypot(old.error, rms((fit.Y - model.values_at(fit.U)) * fit.weights))
    own, theirs = (
        np.maximum(errors_at_samples(each, fit.problem), floor) for each in (model, before)
    )
    if fit.problem.fitted.grouping:
        # Most of the error in a new group is that group's own, and does not grow with the misfit.
        return np.sqrt(old.error**2 + np.maximum(own**2 - theirs**2, 0))
    ratio, share = own / theirs, Draft.of(before).free.sum() / fit.count
    optimism = np.sqrt((1 + share) / (1 - share))
    return old.error * np.maximum(ratio, np.minimum(ratio * optimism, 1))


def _exact_model(old: Result, fit: StaticFit) -> tuple[Model | None, list[str]]:
    """Return the model if points that its numbers were not fitted to show it to be exact.

    Return also the reasons to doubt samples that it does match.
    """
    problem, model = fit.problem, finished(fit.model)
    tolerance = validation.exact_tolerance(problem)
    if not len(problem.held_out) or validation.own_error(model, problem).max() > tolerance:
        return None, []
    if status_apart_from_tol(old) is not Status.EXACT:
        # An error that was at rounding before had other reasons for not being called exact.
        if old.error.max() <= tolerance or len(old.outliers) or old.provenance.confounded:
            return None, []
        # A named form can hide between the levels of a grid as a polynomial of high degree can.
        request = Request(None, max(SMOOTH, old.model.highest_degree + 1), linear=False)
        if doubts := validation.doubts(model, fit.measured(), problem, request):
            return None, doubts
        # The fine shape of a spline or a long polynomial came from the held-out samples too.
        if old.provenance.warning or any(len(g.coefficients) > 1 + SMOOTH for g in model.branches):
            return None, []
        model = finished(_without_held_out(fit).model)
    return (model if validation.worst_error(model, problem) <= tolerance else None), []


def _without_held_out(fit: StaticFit) -> StaticFit:
    """Return the fit with its free numbers determined afresh from the fitted samples alone.

    Each number is first moved by far more than an exact model allows. So one that only the held-out
    samples had set stays wrong, and those samples then show it.
    """
    U, Y, weights = weighted_rows(fit.problem.fitted, fit.problem.spread)
    sizes = np.sqrt(nonzero(fit.information().diagonal()))
    step = 100 * validation.LOOSEST_EXACT * np.random.default_rng(0).standard_normal(len(sizes))
    return descended(replace(fit.moved(step / sizes), U=U, Y=Y, weights=weights, count=Y.size))


def _spans(model: Model, before: Model, U: Array) -> Array:
    """The range of each argument: on the box if that was the old model's, or else at the points."""
    if before.bounds is not None and before.spans is not None:
        middle, half = before.bounds.mean(axis=0), np.ptp(before.bounds, axis=0) / 2
        if np.allclose(np.ptp(before.spans, axis=0), 2 * half @ np.abs(before.V)):
            return np.asarray(middle @ model.V + np.outer([-1, 1], half @ np.abs(model.V)))
    return np.array(extremes(U @ model.V))

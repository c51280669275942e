"""Refits an inexact model to all the points, and gathers the evidence of its error at new ones.

Three things bear on the error at new points. Held-out points test the whole search, but are few, so
a small table is cross-validated. Leave-one-out residuals cover every point, but take the search's
choices as given. Neither sees the rare points past the ends of the branches.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from unbraid.functions.samples import Samples, subset
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, rms, safe_divisor
from unbraid.problem.holdout import group_count
from unbraid.problem.scaling import Scaling
from unbraid.search.context import Context
from unbraid.static.criterion import Accuracy
from unbraid.static.folds import Fold, Predictions, cross_validation, linear_predictions
from unbraid.static.noisy import plane
from unbraid.static.noisy.criterion import evidence_criterion
from unbraid.static.noisy.refit import refit_to_all_points
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.bayes.predictive import (
    Linearised,
    has_affordable_covariance,
    leave_one_out_residuals,
)
from unbraid.varpro.fit import Fit
from unbraid.varpro.residuals import leverages, residuals_of
from unbraid.varpro.stream import Stream
from unbraid.verdict.assess import Assessment, ErrorEstimate, assess
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check

# A linear fit, which uses every input, replaces a model whose error is larger by this factor.
_LINEAR_FIT_MARGIN = 1.02


class Refit(NamedTuple):
    """A fit to all the points, its model in the user's units, and the verdict on that model."""

    fit: Fit
    stream: Stream | None
    model: Model
    scaling: Scaling
    assessment: Assessment
    predictor: Predictor | None


def refit_and_assess(
    answer: Fit, model: Model, error: Array, accuracy: Accuracy, context: Context
) -> Refit:
    """Refit `answer`, whose `model` has the held-out `error`, to all the points.

    A small table is cross-validated first, unless `tol` is given. For a table with neither `rank`
    nor `tol`, a linear fit is returned instead if it is allowed and its error is clearly lower.
    """
    setup, problem, request = accuracy.setup, accuracy.setup.problem, accuracy.setup.request
    held, others = Predictions(problem.held_out, model.values_at(problem.held_out.points)), []
    is_table = isinstance(answer, Posterior) and problem.polynomial is None
    if is_table and request.tol is None:
        others = cross_validation(evidence_criterion(accuracy), held, context)
    with context.budget.extend_to_finish():
        fit, stream = refit_to_all_points(answer, accuracy, context, [fold.fit for fold in others])
        if others and isinstance(answer, Posterior) and isinstance(fit, Posterior):
            folds = Fold(evidence_criterion(accuracy), answer), *others
            repaired = (fold.restarted_if_failed(fit, context) for fold in folds)
            held = reduce(Predictions.join, (fold.predictions for fold in repaired))
            error = rms(held.relative_errors(setup))
        if not (is_table and request.is_open_ended and request.allows_polynomials):
            return _assess_refit(fit, stream, held, error, 1 + len(others), setup)
        splits = [problem, *(fold.criterion.setup.problem for fold in others)]
        linear_held = linear_predictions(held, splits)
        linear_error = plane.cross_validated_error(problem)
        is_known = np.isfinite(linear_error).all()
        if is_known and problem.bulk is None:
            residuals, control = held.relative_errors(setup), linear_held.relative_errors(setup)
            error = _control_variate_error(residuals, control, linear_error)
        refit = _assess_refit(fit, stream, held, error, 1 + len(others), setup)
        if not (is_known and rms(refit.assessment.error) > _LINEAR_FIT_MARGIN * rms(linear_error)):
            return refit
        setup = Setup.of(problem, request, setup.budget)
        fit, stream = refit_to_all_points(plane.fit_plane(setup), Accuracy.of(setup), context)
        return _assess_refit(fit, stream, linear_held, linear_error, 1 + len(others), setup)


def _control_variate_error(residuals: Array, linear_residuals: Array, linear_error: Array) -> Array:
    """Return the RMS of held-out residuals (K, n), with a linear fit's as a control variate.

    `linear_error`, that fit's error at all the points, shows how lucky the held-out points were.
    """
    squares, control = residuals**2, linear_residuals**2
    centred = control - control.mean(axis=0)
    slope = np.sum(squares * centred, axis=0) / safe_divisor(np.sum(centred**2, axis=0))
    # The bound keeps the estimate above 0.
    max_slope = np.minimum(squares.mean(axis=0) / safe_divisor(control.mean(axis=0)), 1)
    slope = np.clip(slope, 0, max_slope)
    return np.sqrt(np.abs(squares.mean(axis=0) + slope * (linear_error**2 - control.mean(axis=0))))


def _assess_refit(
    fit: Fit, stream: Stream | None, held: Predictions, error: Array, n_folds: int, setup: Setup
) -> Refit:
    """Assess the final fit, given the `error` of the predictions `held` from `n_folds` folds."""
    problem, model, scaling = setup.problem, setup.model(fit, stream), setup.scaling_of(fit)
    if problem.whole_box:
        # A polynomial's held-out points are never fitted.
        return Refit(fit, stream, model, scaling, assess(model, problem), None)
    predictor = uncalibrated_predictor(fit, stream, model, setup)
    leave_one_out: Array | float = 0.0
    unseen = held.relative_to(model, is_leave_one_out=False)
    # Intervals are calibrated on the model's own scales, on which the error is not stated.
    held_rms = rms(held.residuals) if problem.fitted.log_outputs else error * problem.spread
    if has_affordable_covariance(fit):
        left_out, variances = leave_one_out_predictions(fit, model, problem.all_samples, scaling)
        variances /= stream.row_ratio if stream else 1
        predictor = predictor.calibrated(left_out.residuals, variances, held_rms)
        if not stream:
            leave_one_out = rms(left_out.relative_errors(setup))
        # One row of a group is easy to predict from the others, so there the groups are shown.
        if not (stream or held.samples.grouping):
            unseen = left_out.relative_to(model, is_leave_one_out=True)
    else:
        predictor = predictor.calibrated(held.residuals, np.zeros(1), held_rms)
    count = len(held.samples) if problem.bulk is None else int(problem.bulk.held.sum())
    if held.samples.grouping:
        count = group_count(held.samples)
    check = Check.from_residuals(held.relative_errors(setup), count, n_folds)
    estimate = ErrorEstimate(error, check, predictor, leave_one_out, unseen)
    assessment = assess(model, problem, saw_every_row=estimate)
    return Refit(fit, stream, model, scaling, assessment, predictor)


def leave_one_out_predictions(
    fit: Posterior, model: Model, samples: Samples, scaling: Scaling
) -> tuple[Predictions, Array]:
    """Return the model's prediction at each fitted sample without it, and their variances.

    Where the work would be large, only some of the samples are taken.
    """
    rows, residuals, variances = leave_one_out_residuals(fit)
    samples = subset(samples, np.isin(np.arange(len(samples)), rows))
    mixing = scaling.output_map * scaling.output_scale[:, None]
    values = model.values_at(samples.points) - (residuals - fit.residual.values[rows]) @ mixing.T
    return Predictions(samples, values), np.sum(mixing @ variances * mixing, axis=2)


def uncalibrated_predictor(
    fit: Fit, stream: Stream | None, model: Model, setup: Setup
) -> Predictor:
    """Return the predictor, with the noise estimated from the fit's residuals."""
    samples, counts = setup.problem.all_samples, residuals_of(fit).counts[:, 0]
    in_sample = Predictions(samples, model.values_at(samples.points))
    leverage = 0.0 if stream else leverages(fit)[:, 0].sum()
    noise = rms(in_sample.residuals) ** 2 * counts.sum() / max(counts.sum() - leverage, 1)
    row_ratio = stream.row_ratio if stream else 1.0
    predictor = Predictor.at(model, samples.points, noise)
    predictor = replace(predictor, count=round(len(samples) * row_ratio))
    if not has_affordable_covariance(fit):
        return predictor
    return replace(predictor, posterior=(Linearised(fit, row_ratio), setup.scaling_of(fit)))

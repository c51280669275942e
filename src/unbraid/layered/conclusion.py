"""Turns a layered model into a result: assessed, refitted, and with intervals."""

from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.samples import Samples, normalised_weights
from unbraid.functions.scales import logarithms
from unbraid.importance.effects import Effects
from unbraid.layered.refinement import Refinement, refine_chain, spare_freedom
from unbraid.layered.tree_model import TreeModel
from unbraid.model.layered import LayeredModel, OneLayer
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import (
    Array,
    column_norms,
    min_and_max,
    rms,
    safe_divisor,
    unit_columns,
)
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import EXAMINED_ROWS, Problem
from unbraid.problem.holdout import group_count
from unbraid.search.context import Context
from unbraid.static.folds import Predictions
from unbraid.tabular.levels import allow_for_few_levels, error_between_levels
from unbraid.verdict.assess import Assessment, ErrorEstimate, assess
from unbraid.verdict.doubts import notes_on_inputs
from unbraid.verdict.facts import evidence_of
from unbraid.verdict.formula_uncertainty import FormulaUncertainty
from unbraid.verdict.layered_prediction import LayeredPredictor, noise_growth
from unbraid.verdict.layered_result import LayeredResult, layers_with_points
from unbraid.verdict.result import Result
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Status

# No two independent inputs have a correlation of more than this many standard errors.
_INDEPENDENT = 4.0


def layered_result(
    model: LayeredModel, problem: Problem, context: Context, *, refit: bool
) -> Result:
    """Return the result for a model that was fitted to `problem.fitted`, in the user's units.

    The held-out rows decide the status. With `refit`, an inexact model is then fitted to all rows.
    """
    with one_thread(), np.errstate(all="ignore"):
        assessment = assess(model, problem, at_least_own_error=True)
        refit = refit and not assessment.matches and bool(np.isfinite(assessment.error).all())
        samples = problem.all_samples if refit else problem.fitted
        refine = model.refine if isinstance(model, TreeModel) else partial(refine_chain, model)
        with context.budget.extend_to_finish():
            refined = refine(samples, context.budget, refit=refit)
        if refit:
            estimate = _error_estimate(model, assessment, refined, problem)
            assessment = assess(refined.model, problem, saw_every_row=estimate)
        predictor = _calibrated_predictor(refined, samples, model, problem.held_out)
        status, notes = (
            assessment.status,
            (*assessment.notes, *refined.notes, *notes_on_inputs(problem)),
        )
    uncertainty = None
    if model.expressions is not None and refined.number_errors is not None:
        uncertainty = FormulaUncertainty(refined.model, refined.number_errors)
    evidence = replace(
        evidence_of(problem, assessment),
        predictor=predictor,
        from_samples=True,
        with_jacobians=problem.fitted.jacobians is not None,
    )
    result = from_fields(
        LayeredResult,
        model=_finished_model(refined.model, problem),
        status=status,
        error=assessment.error,
        typed_notes=notes,
        uncertainty=uncertainty,
        _low=problem.bounds[0],
        _high=problem.bounds[1],
        provenance=evidence,
    )
    # A law holds between the levels of a grid, but smooth branches are free there.
    if model.expressions is not None:
        return result
    if status is Status.EXACT and error_between_levels(result) is not None:
        result = replace_fields(result, status=Status.APPROXIMATE)
    return allow_for_few_levels(result)


def _finished_model(model: LayeredModel, problem: Problem) -> LayeredModel:
    """Return the model with the problem's bounds, and smooth branches with spans, by effect."""
    bounds = np.array(problem.bounds)
    if model.expressions is not None:
        return replace_fields(model, bounds=bounds)
    layers = list[OneLayer]()
    U = problem.points if problem.bulk is None else problem.bulk.samples.points
    for layer, Z in layers_with_points(model.layers, U):
        order = Effects(layer, Z).order
        V, W, branches = (
            layer.V[:, order],
            layer.W[:, order],
            tuple(layer.branches[i] for i in order),
        )
        spans = np.array(min_and_max(Z @ V))
        function = replace_fields(layer.unscaled, V=V, W=W, branches=branches, spans=spans)
        if not layers:
            # A box may reach 0 although no point does.
            ends = np.where(layer.log_masks.inputs & (bounds <= 0), U.min(axis=0), bounds)
            ends = logarithms(ends, layer.inputs, layer.scales, "bounds")
            function = replace_fields(function, bounds=ends)
        layers.append(ScaledModel(function, layer.scales) if layer.scales else function)
    return replace_fields(LayeredModel(layers), bounds=bounds)


def _left_out_residuals(refined: Refinement, samples: Samples) -> Array:
    """Return each sample's residual (N, n) as it would be had the fit not seen that sample."""
    residuals = samples.values - refined.model.values_at(samples.points)
    return residuals / spare_freedom(refined.leverages)


def _error_estimate(
    before: LayeredModel, held_out: Assessment, refined: Refinement, problem: Problem
) -> ErrorEstimate:
    """Return the error to expect of a model that was refitted to all the rows.

    The held-out rows test the whole search, but are few. Leaving out one row at a time covers them
    all, but takes the search's choices as given. So the held-out error counts alone if it is
    clearly the larger. Otherwise it counts for half, or not at all for a formula, whose choices are
    few.
    """
    samples, held = problem.all_samples, problem.held_out
    residuals = _left_out_residuals(refined, samples) / problem.spread
    left_out = column_norms(residuals := residuals * _roots(samples))
    misses = problem.misses(before.values_at(held.points), held.values) * _roots(held)
    count = group_count(held) if held.grouping else len(held)
    check = Check.from_residuals(misses, count)
    # An RMS error has a relative standard error of 1 / sqrt(2 rows), and three may be chance.
    is_consistent = (held_out.error <= left_out * (1 + 3 / np.sqrt(2 * len(held)))).all()
    if before.expressions is not None and is_consistent and not held.grouping:
        check = Check.from_residuals(residuals, len(samples), len(samples))
        each_left_out = Predictions(samples, samples.values - _left_out_residuals(refined, samples))
        unseen = each_left_out.relative_to(refined.model, is_leave_one_out=True)
        return ErrorEstimate(left_out, check, unseen=unseen)
    predictions = Predictions(held, before.values_at(held.points))
    unseen = predictions.relative_to(refined.model, is_leave_one_out=False)
    between = _model_error_between_samples(refined, samples) / problem.spread
    pooled = np.hypot(held_out.error, left_out) / np.sqrt(2)
    measured = pooled if is_consistent and not held.grouping else held_out.error
    return ErrorEstimate(np.max([measured, left_out, between], axis=0), check, unseen=unseen)


def _model_error_between_samples(refined: Refinement, samples: Samples) -> Array:
    """Return the model's RMS standard error (n,) where each input is from a different sample.

    A close fit errs most at rare points in the corners, which few held-out rows reach. Inputs that
    are correlated would be shuffled into points that never occur, so they give 0.
    """
    U, rng = samples.points[:EXAMINED_ROWS], np.random.default_rng(0)
    Z = unit_columns(U - U.mean(axis=0))
    if samples.categories or np.abs(np.triu(Z.T @ Z, 1)).max() > _INDEPENDENT / np.sqrt(len(U)):
        return np.zeros(len(samples.outputs))
    shuffled = rng.permuted(np.resize(U, (EXAMINED_ROWS, U.shape[1])), axis=0)
    return rms(np.nan_to_num(refined.standard_errors(shuffled)))


def _roots(samples: Samples) -> Array:
    return np.sqrt(normalised_weights(samples))


def _calibrated_predictor(
    refined: Refinement, samples: Samples, before: LayeredModel, held: Samples
) -> LayeredPredictor:
    """Return the predictor for a sample of average weight, calibrated on the left-out residuals.

    Its intervals widen if the model `before` its refit missed the `held` rows by more than that.
    """

    typical = rms(noise_growth(refined.model.values_at(samples.points), refined.knees))

    def standardised(residuals: Array, rows: Samples) -> Array:
        growth = noise_growth(refined.model.values_at(rows.points), refined.knees) / typical
        return residuals / growth * _roots(rows) * np.sqrt(len(rows))

    spare = spare_freedom(refined.leverages) * (_roots(samples) > 0)
    left_out = standardised(_left_out_residuals(refined, samples), samples)
    noise = column_norms(left_out * spare) / np.sqrt(spare.sum(axis=0))
    missed = standardised(held.values - before.values_at(held.points), held)
    factor = np.mean(abs(missed), axis=0) / safe_divisor(np.mean(abs(left_out), axis=0))
    # A few rows often miss by more through chance alone, but a smooth model may also overfit.
    factor /= 1 + (1 if before.expressions is None else 2) / np.sqrt(2 * len(held))
    is_complete = (spare > 0).all(axis=1)
    scores = (np.abs(left_out) * np.sqrt(spare) / safe_divisor(noise))[is_complete]
    return LayeredPredictor(
        *(refined.model, samples.points[:0], len(samples), noise**2),
        scores=scores[:EXAMINED_ROWS],
        factor=np.fmax(factor, 1),
        standard_errors=refined.standard_errors,
        knees=refined.knees,
        typical_growth=typical,
    )

"""Turns the last state of a search into a dynamic result."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from unbraid.dynamics.diagnosis.findings import diagnose, doubts_about_inputs, outlives_refit
from unbraid.dynamics.fitting import forecast_errors
from unbraid.dynamics.fitting.criterion import HeldOutError
from unbraid.dynamics.fitting.recipe import GROWTH_SHARE
from unbraid.dynamics.fitting.seeds import CoupledSystem
from unbraid.dynamics.fitting.trace import trace_of
from unbraid.dynamics.fitting.validation import (
    EXACT_RUN_ERROR,
    POOR_ERROR,
    measure_run_errors,
    overall_errors,
)
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.noise import NoiseModel, split_noise
from unbraid.dynamics.output_error import restarts
from unbraid.dynamics.output_error.disturbances import with_centred_disturbances
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.result import DynamicResult, DynamicTrial
from unbraid.dynamics.start import WINDOW, StatePrior
from unbraid.dynamics.systems import System
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, min_and_max, rms, row_chunks, safe_divisor
from unbraid.problem.definition import EXAMINED_ROWS, Request
from unbraid.search.driver import State
from unbraid.verdict.assess import Assessment
from unbraid.verdict.notes import Note, dynamics
from unbraid.verdict.notes.disturbances import ForecastAccuracy
from unbraid.verdict.notes.status import Cancellation, OutOfWork
from unbraid.verdict.outcome import Evidence
from unbraid.verdict.terms import Status

# Makes a system of a plant's loop and function, the prior of its state, and any noise model.
Wrap = Callable[[Loop, Model, StatePrior | None, NoiseModel | None], System]

# A stable model forgets its start by this many time constants within a record.
_FORGOTTEN = 2


def build_dynamic_result(
    state: State[FreeRun],
    final: FreeRun,
    criterion: HeldOutError,
    request: Request,
    wrap: Wrap,
    coupled: CoupledSystem | None,
    horizon: int | None,
) -> DynamicResult:
    """Return the result for `final`, which is the state's best fit or its refit to all samples.

    The errors are those of forecasts `horizon` samples ahead, or for None those of a free run.
    """
    best, task, trials = state.best, state.best.setting.task, []
    system = _system(final, function := _canonical_function(final), wrap)
    measured, coupled_error = coupled is None or coupled.measured, None
    doubts = doubts_about_inputs(task, system, measured)
    fits = {rank: record.fit() for rank, record in state.trials.items()} | {best.rank: best}
    for fit in (with_centred_disturbances(fits[rank]) for rank in sorted(fits)):
        error = criterion.stated_errors(fit, horizon)
        status = _assess_run(fit, error, state, doubts).status
        trials.append(
            DynamicTrial(
                model=_system(fit, _canonical_function(fit), wrap), status=status, error=error
            )
        )
    # No model does better on new records than on those that it was fitted to.
    expected, overall = criterion.expected_errors(best), overall_errors(final)
    error = np.max([expected, criterion.run_errors(final).fitted, overall], axis=0)
    if task.loop.disturbances:
        stated = criterion.stated_errors(best, horizon)
        error = np.maximum(stated, forecast_errors.errors_ahead(final, horizon))
    setback = (
        max(float(rms(overall) / safe_divisor(rms(expected))), 1) if best.error < np.inf else 1
    )
    verdict = _assess_run(final, error, state, doubts, request.tol)
    hazards = _hazards(final, system, criterion.run_errors(final).diverging_factors, horizon)
    findings, correlations = diagnose(final, system, measured)
    if coupled is not None and measured:
        coupled_error = _coupled_errors(task, coupled)
    return from_fields(
        DynamicResult,
        model=system,
        status=verdict.status,
        error=error,
        trials=tuple(trials),
        typed_notes=(
            *verdict.notes,
            *hazards,
            *_forecast_accuracy(final, error, horizon),
            *findings,
            *_notes_on_search(state, error, request),
        ),
        horizon=horizon,
        residual_correlations=correlations,
        n_coefficients=coupled and coupled.size,
        coupled_error=coupled_error,
        selection_score=state.criterion.loss(best) * setback,
        simulation_trace=trace_of(final, measured, horizon),
        provenance=Evidence(
            points=_run_arguments(final, function, system), spread=task.spread, tol=request.tol
        ),
        fitting_task=replace(task),
    )


def result_for_changed_model(
    old: DynamicResult, before: FreeRun, fit: FreeRun, trial_status: Status
) -> DynamicResult:
    """Return the result for `fit`, a changed form of the old model whose run is `before`.

    The old error grows by the factor by which the runs' error has, and is at least the latter. If
    the new runs are exact, their error replaces it. `trial_status` ignores tol and any stop.
    """
    system = old.model
    function, noise = split_noise(_with_range(fit, fit.model), fit.task.loop)
    system = replace_fields(
        system, function=function, noise=noise, start=system.start and fit.prior
    )
    new_errors = measure_run_errors(fit, cross_validate=False)
    old_errors = measure_run_errors(before, cross_validate=False)
    now = np.maximum(new_errors.fitted, overall_errors(fit))
    then = np.maximum(old_errors.fitted, overall_errors(before))
    if noise is not None:
        now, then = (forecast_errors.errors_ahead(each, old.horizon) for each in (fit, before))
    error = np.maximum(old.error * np.maximum(now / safe_divisor(then), 1), now)
    error = now if now.max() <= EXACT_RUN_ERROR else error
    if trial_status is Status.EXACT and new_errors.held.max() > EXACT_RUN_ERROR:
        # A model stays exact only if the stretches that it was not fitted to show it.
        error = np.maximum(error, new_errors.held)
    findings, correlations = diagnose(fit, system, old.simulation_trace.measured)
    lasting = (note for note in old.typed_notes if not isinstance(note, ForecastAccuracy))
    accuracy = _forecast_accuracy(fit, error, old.horizon)
    notes = (*filter(outlives_refit, lasting), *accuracy, *findings)
    trials = [trial for trial in old.trials if trial.rank != fit.rank]
    trials.append(DynamicTrial(model=system, status=trial_status, error=error))
    return replace_fields(
        old,
        model=system,
        error=error,
        typed_notes=(*notes, *_hazards(fit, system, new_errors.diverging_factors, old.horizon)),
        residual_correlations=correlations,
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        simulation_trace=trace_of(fit, old.simulation_trace.measured, old.horizon),
    )


def _assess_run(
    fit: FreeRun, error: Array, state: State[FreeRun], doubts: list[Note], tol: float | None = None
) -> Assessment:
    """Return the verdict on a fit whose `error` is at least that on the search's held-out data."""
    degeneracy: Note | None = None
    if not np.isfinite(error).all():
        degeneracy = dynamics.Diverges()
    elif state.criterion.degenerate(fit):
        degeneracy = Cancellation(fit.cancellation)
    return Assessment(
        error=error,
        measured=error,
        is_held_out=any(record.held.any() for record in state.best.setting.task.full),
        exact_below=EXACT_RUN_ERROR,
        find_doubts=lambda: doubts,
        degeneracy=degeneracy,
        tol=tol,
    )


def _hazards(
    fit: FreeRun, system: System, diverging_factors: tuple[float, ...], horizon: int | None
) -> Iterator[Note]:
    """Yield the signs that a run on other records may be far worse than the error says."""
    if not np.isfinite(fit.error):
        return
    if fit.task.loop.disturbances and horizon is None:  # The search has not tested its free run.
        runs = [(run.Z, run.start) for run in forecast_errors.free_runs(fit)]
        diverging_factors = restarts.diverging_factors(fit.task, fit.model, runs)
    if diverging_factors:
        yield dynamics.DivergesOnLargerInputs(diverging_factors[-1])
    resting = float(np.abs(system.poles).max(initial=0))
    radius = max(fit.pole_radius, resting)
    margin = _FORGOTTEN / max(fit.task.longest_record, WINDOW)
    if radius > np.exp(-margin):
        yield dynamics.SlowPole(radius, resting > fit.pole_radius, bool(radius > np.exp(margin)))


def _forecast_accuracy(fit: FreeRun, error: Array, horizon: int | None) -> Iterator[Note]:
    """Yield a note that sets the stated error of a fit with a noise model beside its others."""
    if fit.task.loop.disturbances and np.isfinite(fit.error):
        ahead = horizon or forecast_errors.forecast_horizon(fit)
        other = forecast_errors.errors_ahead(fit, None if horizon else ahead)
        forecasts, free_run = (error, other) if horizon else (other, error)
        errors = forecasts, forecast_errors.persistence_errors(fit, ahead), free_run
        yield ForecastAccuracy(ahead, *(float(rms(each)) for each in errors))


def _notes_on_search(state: State[FreeRun], error: Array, request: Request) -> Iterator[Note]:
    """Yield notes on a poor error, a rank below the one asked for, and work that ran out."""
    rank, sufficient = state.best.rank, state.criterion.is_sufficient(state.best)
    if POOR_ERROR < error.max() < np.inf and not state.best.task.loop.disturbances:
        yield dynamics.PoorFreeRun()
    if request.rank and rank < request.rank and state.budget.stop is None:
        yield dynamics.RankBelowRequest(request.rank, rank, sufficient)
    if state.budget.used > GROWTH_SHARE and not sufficient:
        yield OutOfWork()


def _coupled_errors(task: Task, coupled: CoupledSystem) -> Array:
    """Return the coupled model's free-run errors on the held-out stretches."""
    whole = replace(task, records=task.full)
    if (runs := whole.runs(coupled.function)) is None:
        return np.full(len(task.spread), np.inf)
    with np.errstate(all="ignore"):
        return whole.errors(whole.misses(runs, held=True))


def _system(fit: FreeRun, function: Model, wrap: Wrap) -> System:
    """Return the system of a function that is, or equals, that of the fit."""
    plant, noise = split_noise(function, fit.task.loop)
    return wrap(fit.task.loop.plant, plant, fit.prior, noise)


def _canonical_function(fit: FreeRun) -> Model:
    """Return the fit's function in canonical form, with the range that its run covered."""
    branches = tuple(g.in_shortest_form() for g in fit.model.branches)
    model = replace_fields(fit.model, branches=branches)
    return _with_range(fit, canonical_form(model, len(fit.task.loop.plant.taps)))


def _with_range(fit: FreeRun, model: Model) -> Model:
    """Return the model with the bounds and the spans of its runs, unless they diverge."""
    loop = fit.task.loop
    if (runs := fit.task.runs(model, fit.starts)) is None:
        return model
    ends = [
        (min_and_max(points), min_and_max(points @ model.V))
        for Z in runs
        for rows in row_chunks(len(Z) - loop.memory, len(model.V))
        for points in [loop.arguments(Z, np.arange(loop.memory, len(Z))[rows])]
    ]
    bounds, spans = (np.array(min_and_max(np.vstack(side))) for side in zip(*ends, strict=True))
    return replace_fields(model, bounds=bounds, spans=spans)


def _run_arguments(fit: FreeRun, function: Model, system: System) -> Array | None:
    """Return some of the arguments of `function` along the runs, in the system's coordinates.

    The system's own function is `function` with its origin moved.
    """
    bounds = getattr(system.function, "bounds", None)
    if bounds is None or function.bounds is None:
        return None
    plant = slice(bounds.shape[1])
    points = fit.task.points(fit.runs, EXAMINED_ROWS)[0]
    return points[:, plant] + (bounds[0] - function.bounds[0, plant])

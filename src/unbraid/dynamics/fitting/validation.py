"""Measures a dynamic model's free-run error on held-out samples, started as a user would start it.

A fifth of a short record is too little to judge by. There, each other fifth is held out in turn,
and the model is refitted without it: this is blocked cross-validation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error import restarts
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import OTHER_FOLDS
from unbraid.dynamics.output_error.task import SEARCH_VALUES, Task
from unbraid.dynamics.start import WINDOW
from unbraid.numerics.linalg import Array, rms, safe_divisor
from unbraid.numerics.optimiser import minimise

# A free run gathers rounding errors, so one this close is exact.
EXACT_RUN_ERROR = 1e-9
# Above this error, a model follows little of the output.
POOR_ERROR = 0.5
_REFIT_STEPS, _REFIT_MIN_GAIN = 12, 0.02


class RunErrors(NamedTuple):
    """A model's RMS free-run errors (p,) over the outputs' spreads, and signs of instability."""

    fitted: Array  # from the fitted first states, or from fresh ones if that is worse
    held: Array  # with cross-validation, the RMS over the folds if that is worse
    correlation: float  # between successive held-out errors
    diverging_factors: tuple[float, ...]  # the first of `STRESS_FACTORS`, while runs diverge

    @property
    def worse(self) -> Array:
        """Return the larger of the two errors, since a held-out one below the fitted is chance."""
        return np.maximum(self.fitted, self.held)

    @property
    def pooled(self) -> Array:
        """Return the RMS error over all the samples, of which one fold is held out."""
        return (
            np.hypot(self.fitted * len(OTHER_FOLDS) ** 0.5, self.held)
            / (1 + len(OTHER_FOLDS)) ** 0.5
        )


def is_short(task: Task) -> bool:
    """Return whether the records are uncut, and all folds cost no more than one long search."""
    values = len(task.spread) * sum(int(record.fitted.sum()) for record in task.full)
    return task.records is task.full and values * (1 + len(OTHER_FOLDS)) <= SEARCH_VALUES


def measure_run_errors(fit: FreeRun, *, cross_validate: bool) -> RunErrors:
    """Return the fit's free-run errors. Only a short record is ever cross-validated."""
    task = fit.task
    if fit.runs is None or not np.isfinite(fit.error):
        infinite = np.full(len(task.spread), np.inf)
        return RunErrors(infinite, infinite, 0.0, restarts.STRESS_FACTORS)
    with np.errstate(all="ignore"):
        fresh = _restarts(fit)
        restarted = task.errors([run.errors_at(task.loop, run.record.fitted) for run in fresh])
        fitted = np.maximum(task.errors(task.misses(fit.runs)), restarted)
        held = task.errors(residuals := _held_out_residuals(fit, fresh))
        if cross_validate and is_short(task) and EXACT_RUN_ERROR < fitted.max() < np.inf:
            by_fold = [task.errors(_held_out_residuals(f, _restarts(f))) for f in _refits(fit)]
            # A refit starts from a model that saw its fold, so it may only raise the estimate.
            held = np.maximum(held, rms(np.array([held, *by_fold])))
        diverging_factors: tuple[float, ...] = ()
        # Larger inputs would not fit the measured outputs by which a noise model corrects its run.
        if not task.loop.disturbances:
            runs = [(Z, task.loop.memory) for Z in fit.runs] + [(r.Z, r.start) for r in fresh]
            diverging_factors = restarts.diverging_factors(task, fit.model, runs)
            for _ in restarts.STRESS_FACTORS[: len(diverging_factors) + 1]:
                fit.charge(sum(len(Z) for Z, _ in runs), len(runs))
        return RunErrors(fitted, held, _correlation(residuals, task), diverging_factors)


def overall_errors(fit: FreeRun) -> Array:
    """Return the errors (p,) in some uncut records, with rare bursts; 0 if there is no prior."""
    task = fit.task
    runs = [] if fit.prior is None else restarts.whole_runs(task, fit.model, fit.prior)
    with np.errstate(all="ignore"):
        return task.errors([run.errors_at(task.loop, run.record.scored) for run in runs])


def _restarts(fit: FreeRun) -> list[restarts.Restart]:
    """Return runs from fresh starts before held-out stretches, and charge for their work."""
    runs = (
        [] if fit.prior is None else [*restarts.held_out_restarts(fit.task, fit.model, fit.prior)]
    )
    trials = 3 * len(runs) * fit.starts.shape[1]
    fit.charge(sum(len(run.Z) for run in runs) + trials * WINDOW, 25 * len(runs) + trials / 10)
    return runs


def _held_out_residuals(fit: FreeRun, fresh: list[restarts.Restart]) -> list[Array]:
    """Return the residuals at the held-out samples, in all the runs that pass through them."""
    if fit.runs is None:
        return [np.full((1, len(fit.task.spread)), np.inf)]
    residuals = [run.errors_at(fit.task.loop, run.record.held) for run in fresh]
    return residuals + fit.task.misses(fit.runs, held=True)


def _correlation(residuals: list[Array], task: Task) -> float:
    """Return the lag-one autocorrelation of the residuals, averaged over the outputs."""
    changes = task.errors([np.diff(part, axis=0) for part in residuals])
    changes = changes / safe_divisor(task.errors(residuals))
    return float(np.mean(np.clip(np.nan_to_num(1 - changes**2 / 2), 0, 1))) if changes.all() else 0


def _refits(fit: FreeRun) -> list[FreeRun]:
    """Return the model briefly refitted without each of the other folds in turn."""
    refits = []
    for fold in OTHER_FOLDS:
        records = tuple(record.hold_out_fold(fold) for record in fit.task.records)
        if any(record.held.any() for record in records):
            task = replace(fit.task, records=records, full=records)
            start = FreeRun(replace(fit.setting, task=task), fit.model, fit.starts)
            refits.append(minimise(start, steps=_REFIT_STEPS, progress=_REFIT_MIN_GAIN))
    return refits

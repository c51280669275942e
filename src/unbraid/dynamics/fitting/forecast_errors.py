"""The errors that are stated for a model with a noise model.

Its search compares one-step prediction errors, but those flatter any model of a slow plant. So it
is judged by its free run like any other model, or by longer forecasts if no free run can follow.
"""

import numpy as np

from unbraid.dynamics.fitting.validation import POOR_ERROR
from unbraid.dynamics.forecasting.forecast import forecast
from unbraid.dynamics.output_error import restarts
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.start import WINDOW
from unbraid.numerics.linalg import Array

# Forecasts look at least this many samples ahead, so that the plant matters beside the noise.
_LEAST_HORIZON = 5


def forecast_horizon(fit: FreeRun) -> int:
    """Return the samples in which the plant's slowest mode decays or grows by a factor of e."""
    with np.errstate(divide="ignore"):
        samples = 1 / abs(np.log(fit.pole_radius)) if np.isfinite(fit.error) else 0
    return int(np.clip(np.round(samples), _LEAST_HORIZON, WINDOW))


def stated_horizon(fit: FreeRun) -> int | None:
    """Return the horizon of the forecasts by which a fit is judged, or None for its free run."""
    if not fit.task.loop.disturbances or errors_ahead(fit, None).max() <= POOR_ERROR:
        return None
    return forecast_horizon(fit)


def errors_ahead(fit: FreeRun, horizon: int | None) -> Array:
    """Return the relative errors (p,) of forecasts, or for no horizon of free runs.

    Each is the larger of those on the held-out and on the fitted samples.
    """
    task, loop = fit.task, fit.task.loop
    if fit.runs is None or not np.isfinite(fit.error):
        return np.full(len(task.spread), np.inf)
    if horizon is None:
        return _free_run_errors(fit)
    runs = [Z.copy() for Z in fit.runs]
    for Z, own in zip(runs, fit.runs, strict=True):
        rows = np.arange(loop.memory, len(Z))
        Z[rows, loop.observed] = forecast(loop, fit.model, own, rows, horizon)
    with np.errstate(all="ignore"):
        return np.maximum(*(task.errors(task.misses(runs, held=held)) for held in (False, True)))


def persistence_errors(fit: FreeRun, horizon: int) -> Array:
    """Return the relative errors (p,) of repeating the output from `horizon` samples earlier."""
    return fit.task.errors([record.y[horizon:] - record.y[:-horizon] for record in fit.task.full])


def free_runs(fit: FreeRun) -> list[restarts.Restart]:
    """Return runs from fresh starts that get no measurement after their first outputs."""
    if (prior := fit.prior) is None:
        return []
    task, function = fit.task, fit.model
    return [
        *restarts.held_out_restarts(task, function, prior, is_corrected=False),
        *restarts.whole_runs(task, function, prior, is_corrected=False),
    ]


def _free_run_errors(fit: FreeRun) -> Array:
    task, loop = fit.task, fit.task.loop
    if not (runs := free_runs(fit)):
        return np.full(len(task.spread), np.inf)
    with np.errstate(all="ignore"):
        held = task.errors([run.errors_at(loop, run.record.held) for run in runs])
        return np.maximum(
            held, task.errors([run.errors_at(loop, run.record.scored) for run in runs])
        )

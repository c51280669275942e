"""What a record of measured outputs tells of a model's state, and of its outputs to come."""

from typing import TYPE_CHECKING

import numpy as np

from unbraid.dynamics.forecasting.forecast import forecast
from unbraid.dynamics.forecasting.tracking import Track, track_measured_lags, track_state
from unbraid.dynamics.ranges import far_run_warning
from unbraid.dynamics.simulation import overflow_warning
from unbraid.dynamics.start import WINDOW
from unbraid.dynamics.state import read_state
from unbraid.dynamics.tables import table_from_outputs, table_from_state, takes_measured_lags
from unbraid.errors import warn_at_caller
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    from unbraid.dynamics.base import System

# The first state of a run cannot be fitted if errors in it grow by more than this in a window.
_MOST_GROWTH = 1e3


def predict_record(system: "System", u: Array, y: Array, horizon: int) -> Array:
    """Return the forecast of each sample from the measurements up to `horizon` samples before."""
    loop, (Z, track) = system.forecast_loop, _track_record(system, u, y)
    rows = np.arange(loop.memory, len(Z))
    origins = np.maximum(rows - min(horizon, len(Z)) + 1, loop.memory)
    errors = track.errors[origins] * track.correlation ** (rows - origins)[:, None]
    forecasts = forecast(loop, system.forecast_function, Z, rows, horizon, track.pasts) + errors
    for warning in filter(
        None, [far_run_warning(system, Z, loop.memory), overflow_warning(forecasts)]
    ):
        warn_at_caller(warning)
    return forecasts


def last_state(system: "System", u: Array, y: Array) -> Array:
    """Return the state from which `simulate(y_start=y)` goes on, or else that of the filter."""
    loop = system.forecast_loop
    if len(y) >= loop.plant.lead and not np.isnan(y).any() and _can_fit_first_state(system):
        Z = table_from_outputs(system, np.vstack([u, u[-1:]]), y)
        if np.isfinite(state := read_state(loop, Z, len(Z) - 1)).all():
            return state
    Z, track = _track_record(system, u, y)
    Z[len(Z) - loop.fed[1], loop.fed[0]] = track.pasts[-1]
    return read_state(loop, Z, len(Z))


def _can_fit_first_state(system: "System") -> bool:
    """Return whether a run along measured outputs depends mildly enough on its first state."""
    radius = 0 if system.noise else np.abs(system.poles).max(initial=0)
    return bool(radius < _MOST_GROWTH ** (1 / WINDOW))


def _track_record(system: "System", u: Array, y: Array) -> tuple[Array, Track]:
    """Return the signal table with the estimates along a record, and their track."""
    loop, function, Z = system.forecast_loop, system.forecast_function, table_from_state(system, u)
    with np.errstate(all="ignore"):
        if takes_measured_lags(system):
            return Z, track_measured_lags(loop, function, Z, y)
        return Z, track_state(loop, function, system.start, Z, y)

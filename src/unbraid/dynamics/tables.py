"""Makes the signal table from which a run starts: at rest, in a state, or with measured outputs.

A table Z has a column for each output of the model's `forecast_function`, for each input and, with
a noise model, for each measured output. Sample 0 is in row `forecast_loop.memory`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from unbraid.dynamics.analysis.rest import starting_rows
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.start import estimate_start, vague_prior
from unbraid.dynamics.state import state_entries, write_state
from unbraid.errors import InputError
from unbraid.functions import checks, labels
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    from unbraid.dynamics.base import System


def table_from_state(system: "System", u: Array, x_start: Any = None) -> Array:
    """Return the table for a run from a state. Whatever that leaves out is at rest."""
    loop, plant = system.forecast_loop, system.feedback_loop
    Z = _input_table(loop, u)
    state = np.zeros(0) if x_start is None else _validate_state(system, x_start)
    if len(state) < len(state_entries(plant)):
        channels = np.r_[: plant.width, loop.width : loop.width + u.shape[1]]
        Z[loop.memory - plant.memory : loop.memory, channels] = starting_rows(system, u[0])
    write_state(loop, Z, state)
    return Z


def table_from_outputs(system: "System", u: Array, y: Array) -> Array:
    """Return the table for a run that goes on after its first measured outputs y."""
    loop = system.forecast_loop
    Z, end = _input_table(loop, u), loop.memory + len(y)
    least = loop.memory if takes_measured_lags(system) else 0
    if not least <= len(y) < len(u):
        enough = f"at least the longest lag, {least}, and " if least else ""
        raise InputError(
            f"y_start has {format_count(len(y), 'sample')}, but needs {enough}fewer than the "
            f"{len(u)} of u; it is copied, not simulated"
        )
    if takes_measured_lags(system):
        Z[loop.memory : end, loop.observed] = y
        return Z
    prior = system.start or vague_prior(loop, np.nan_to_num(Z), y)
    inputs = slice(loop.width, loop.width + u.shape[1])
    Z[: loop.memory, inputs] = Z[loop.memory :, inputs].mean(axis=0)
    Z[loop.memory : end, inputs.stop :] = y[:, : loop.disturbances]
    run = loop.runner(system.forecast_function)
    with np.errstate(all="ignore"):
        Z[run(Z[:end], estimate_start(loop, run, prior, Z, y)) : end, : loop.width] = np.nan
    return Z


def takes_measured_lags(system: "System") -> bool:
    """Return whether this is a NARX model that knows nothing of the noise in its outputs."""
    return not (system.is_state_space or system.start or system.noise)


def _input_table(loop: Loop, u: Array) -> Array:
    """Return a table of the inputs u, with NaN for measurements and zeros elsewhere."""
    Z = np.pad(u, [(loop.memory, 0), (loop.width, 0)])
    return np.pad(Z, [(0, 0), (0, loop.disturbances)], constant_values=np.nan)


def _validate_state(system: "System", given: Any) -> Array:
    """Return a whole state, one without its disturbances, or only a `StateSpace`'s states."""
    loop = system.forecast_loop
    sizes = {len(state_entries(loop)), len(state_entries(loop.plant))}
    if hasattr(given, "full"):  # a column from CasADi
        given = given.full().ravel()
    if system.is_state_space:
        sizes.add(loop.hidden)
        names = system.function.inputs[: loop.hidden]
        given = labels.select_columns(given, names, "x_start", warn=False)
    state = checks.real_array(given, "x_start")
    checks.require_shape(state, "x_start", states=None if len(sizes) > 1 else max(sizes))
    if len(state) not in sizes:
        counts = " or ".join(map(str, sorted(sizes)))
        raise InputError(f"x_start needs {counts} entries, but has {len(state)}")
    return state

"""The stretch of a record, with the model's run through it, that a result keeps for pictures."""

from dataclasses import replace

import numpy as np

from unbraid.dynamics.forecasting.forecast import forecast
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.result import Trace
from unbraid.dynamics.start import WINDOW
from unbraid.numerics.linalg import Array, column_std, safe_divisor

# The most samples that a trace keeps.
_TRACE_LENGTH = 20_000


def trace_of(fit: FreeRun, measured: bool, horizon: int | None) -> Trace:
    """Return the start of the first record that is long enough, with its free run or forecasts."""
    task, loop = fit.task, fit.task.loop
    record = next(record for record in task.full if len(record.y) > loop.lead)
    record = record.part(slice(int(record.scored.argmax()) + _TRACE_LENGTH))._replace(
        at_rest=record.at_rest, is_step_test=record.is_step_test
    )
    alone = fit.on(replace(task, records=(record,)))
    table, inputs = alone.task.tables[0], range(loop.width, loop.width + record.u.shape[1])
    rows = loop.memory + np.flatnonzero((table.fitted | table.held)[loop.memory :])

    def run(steady: int | None = None) -> Array:
        """Return the simulated outputs, with any `steady` channel held at its mean."""
        Z = table.Z.copy()
        Z[task.first] = alone.starts[0]
        if horizon is None:
            Z[loop.memory + WINDOW :, inputs.stop :] = np.nan
        if steady is not None:
            Z[:, steady] = Z[loop.memory :, steady].mean()
        Z[loop.run(fit.model, Z, loop.memory) :] = np.nan
        return forecast(loop, fit.model, Z, rows, horizon) if horizon else Z[rows, loop.observed]

    simulated, shares = run(), None
    if len(inputs) > 1 and len(rows) and horizon is None:
        with np.errstate(all="ignore"):
            changes = np.column_stack([column_std(run(k) - simulated) for k in inputs])
            shares = np.minimum(changes / safe_divisor(column_std(simulated))[:, None], 1) ** 2
    return Trace(table.Z[rows, loop.observed], simulated, table.held[rows], measured, shares)

"""Decoupled NARX models: from records, or from a coupled model."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from unbraid.dynamics import importing, signals
from unbraid.dynamics.fitting.free_run import SAMPLE, FreeRun, Setting, frame_of
from unbraid.dynamics.fitting.seeds import Coupled, affine_model
from unbraid.dynamics.fitting.solve import options, solve
from unbraid.dynamics.fitting.task import Record, Task, record_of
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.operating import operating_points
from unbraid.dynamics.result import Result
from unbraid.dynamics.signals import Lags, Signals
from unbraid.dynamics.systems import Names, Narx, narx_loop, signal_names
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.foreign.common import holds
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import counted
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, least_squares, variation
from unbraid.options import BasisName
from unbraid.progress import Bar, Listener
from unbraid.search.budget import Budget
from unbraid.verdict.outcome import with_notes

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
_MOST_REGRESSORS = 300
# Samples of a mean period that are run first and not scored.
_LEAD = 1000
# Fitted samples for each regressor, at least.
_AMPLE = 5


def fit_narx(
    u: Signals,
    y: Signals,
    *,
    y_lags: Lags | None = None,
    u_lags: Lags | None = None,
    rank: int | None = None,
    degree: int | None = None,
    basis: BasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    refine: bool = True,
    inputs: Names = None,
    outputs: Names = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> Result:
    """Fit y(t) = offset + linear z + W g(V^T z) to records, where z holds lagged signals.

    Whatever is None is chosen by the free-run error on held-out stretches of the records.

    Args:
        u: The inputs, (T,) or (T, channels). Several records are a list of arrays.
        y: The outputs, likewise.
        y_lags: 3 means y(t-1) to y(t-3). A list names the lags, and a list of lists those of each
            channel.
        u_lags: 3 means u(t) to u(t-3).
        max_parameters: The largest `n_parameters` that the model may have.
        refine: Minimise the free-run error. False fits single steps, as `decouple` would.
        inputs: Names, which otherwise come from a data frame's columns.
        outputs: Names.

    The other arguments are those of `decouple`, and `tol` limits the free-run error.
    """
    asked = options(
        rank, degree, basis, tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    inputs = None if inputs is None else checks.name_list(inputs, "inputs")
    outputs = None if outputs is None else checks.name_list(outputs, "outputs")
    U, Y = signals.named_records(u, "u", inputs), signals.named_records(y, "y", outputs)
    signals.require_paired(U, Y)
    m, n = U[0].shape[1], Y[0].shape[1]
    loops, said = list(_loops(y_lags, u_lags, m, n, U)), list[str]()
    left, right = signal_names(
        signals.names_of(u) if inputs is None else inputs,
        signals.names_of(y) if outputs is None else outputs,
        m,
        n,
    )
    for name, spread in zip(right, variation(np.vstack(Y)), strict=True):
        if not spread:
            raise InputError(f"the output {name} never varies, so there is nothing to fit")
    records = _records(U, Y, max(loop.memory for loop in loops), said)

    def wrap(loop: Loop, function: Model) -> Narx:
        lags = [[lag for own, lag in loop.taps if own == channel] for channel in range(n + m)]
        return Narx(function, y_lags=lags[:n], u_lags=lags[n:], inputs=left, outputs=right)

    tasks = [Task(loop, records) for loop in loops]
    result = solve(tasks, partial(_arx, refine=asked.refine), wrap, asked)
    if len(loops) > 1 and isinstance(model := result.model, Narx):
        chosen = (max(sum(lags, ()), default=0) for lags in (model.y_lags, model.u_lags))
        said.append("The longest lags are {} for outputs and {} for inputs.".format(*chosen))
    return with_notes(result, *said)


def decouple_narx(
    system: Any,
    u: Signals,
    y: Signals | None = None,
    *,
    signals_of: Sequence[Sequence[str]] | None = None,
    rank: int | None = None,
    degree: int | None = None,
    basis: BasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    refine: bool = True,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> Result:
    """Decouple a coupled `Narx`, a fitted sysidentpy model, or a list of those with an output each.

    The model is refined to follow `y`, or else the coupled model's own run from zeros.

    Args:
        signals_of: For each sysidentpy model, the name of each column of its X. `y1`, `y2` and so
            on are the outputs of the models, and the other names are inputs, in order of first
            use. By default all the models share the columns of `u`.

    The other arguments are those of `fit_narx`.
    """
    if holds(system, "sysidentpy"):
        system = importing.from_sysidentpy(system, signals_of)
    if not isinstance(system, Narx) or not isinstance(coupled := system.function, Polynomial):
        raise InputError(f"expected a coupled Narx or sysidentpy's models, not {system!r:.80}")
    asked = options(
        rank, degree, basis, tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    U = signals.records(u, "u", len(system.inputs), system.inputs)
    said, loop = list[str](), system._loop
    if y is None:
        Y = [
            operating_points(system, record, periodic=False)[0][loop.memory :, : loop.width]
            for record in U
        ]
    else:
        signals.require_paired(U, Y := signals.records(y, "y", len(system.outputs), system.outputs))
    _require_ample(loop, U)
    task = Task(loop, _records(U, Y, loop.memory, said))
    known = Coupled(coupled, task.points(most=SAMPLE)[0], system.n_nonlinear, y is not None)

    def wrap(_: Loop, function: Model) -> Narx:
        return revised(
            system, function=revised(function, inputs=coupled.inputs, outputs=coupled.outputs)
        )

    return with_notes(solve([task], partial(_arx, refine=asked.refine), wrap, asked, known), *said)


def _loops(
    y_lags: Lags | None, u_lags: Lags | None, m: int, n: int, U: list[Array]
) -> Iterator[Loop]:
    """The sets of lags to choose among, shortest first, as far as the records are long enough."""
    for order in _ORDERS if y_lags is None or u_lags is None else _ORDERS[:1]:
        past = signals.lags_of(order if y_lags is None else y_lags, "y_lags", 1, n)
        loop = narx_loop(past, signals.lags_of(order if u_lags is None else u_lags, "u_lags", 0, m))
        try:
            _require_ample(loop, U)
        except InputError:
            if order == _ORDERS[0]:
                raise
            return
        yield loop


def _require_ample(loop: Loop, U: list[Array]) -> None:
    size = len(loop.taps)
    if not 0 < size <= _MOST_REGRESSORS:
        raise InputError(
            f"the lags give {size} regressors, not 1 to {_MOST_REGRESSORS}; "
            "signals have a column for each channel, and records are arrays"
        )
    if min(map(len, U)) < loop.memory + _AMPLE:
        raise InputError(
            f"a record has {counted(min(map(len, U)), 'sample')}, too few for a lag "
            f"of {loop.memory}; signals have a row for each sample"
        )
    if (count := sum(len(u) - loop.memory for u in U)) < _AMPLE * (size + 1):
        raise InputError(
            f"too few samples: {size} regressors need {_AMPLE * (size + 1)}, not {count}"
        )


def _records(U: list[Array], Y: list[Array], memory: int, said: list[str]) -> tuple[Record, ...]:
    """Records that start from their first outputs. A periodic one becomes its mean period."""
    records = []
    for number, (u, y) in enumerate(zip(U, Y, strict=True)):
        period = signals.period_of(u)
        if period and memory < _LEAD and (mean := signals.folded(u, y, period)):
            Z = np.hstack([mean[1], mean[0]])
            records.append(record_of(np.vstack([Z[-_LEAD:], Z]), memory, _LEAD))
            said.append(
                f"{f'Record {number}' if len(U) > 1 else 'The record'} repeats every {period} "
                f"samples. The fit and its error are on the mean of {mean[2]} periods."
            )
        else:
            records.append(record_of(np.hstack([y, u]), memory, memory, period))
    return tuple(record._replace(shift=np.zeros((memory, Y[0].shape[1]))) for record in records)


def _arx(task: Task, budget: Budget, *, refine: bool) -> FreeRun:
    """The least-squares ARX model, with its poles drawn toward 0 if its free run is then better."""
    points, values = task.points(most=50_000)
    frame, level = frame_of(points, values, centred=True), values.mean(axis=0)
    white = (points - frame.mean) @ frame.whitening
    slopes = (frame.whitening @ least_squares(white, values - level)).T
    setting, (channels, lags), trials = Setting(task, frame, budget), task.loop.wires, []
    for radius in (1, 0.99, 0.9, 0.5, 0) if refine else (1,):
        drawn = slopes * np.where(channels < task.loop.width, float(radius) ** lags, 1)
        trials.append(FreeRun(setting, affine_model(level - drawn @ frame.mean, drawn)))
    return min(trials, key=lambda point: point.error)

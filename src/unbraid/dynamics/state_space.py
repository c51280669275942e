"""Decouples a polynomial state-space model where the user's inputs drive it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.dynamics import signals
from unbraid.dynamics.fitting.free_run import SAMPLE, FreeRun, Setting, frame_of
from unbraid.dynamics.fitting.seeds import Coupled, affine_model
from unbraid.dynamics.fitting.solve import options, solve
from unbraid.dynamics.fitting.task import Record, Task, record_of
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.operating import operating_points
from unbraid.dynamics.result import Result
from unbraid.dynamics.signals import Signals
from unbraid.dynamics.systems import StateSpace
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.progress import Bar, Listener
from unbraid.search.budget import Budget

_LEAST_SAMPLES = 20


def decouple_state_space(
    system: StateSpace,
    u: Signals,
    y: Signals | None = None,
    *,
    rank: int | None = None,
    periodic: bool = False,
    transient: int = 0,
    degree: int | None = None,
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    refine: bool = True,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> Result:
    """Replace the nonlinear terms of both equations by shared polynomial branches.

    A, B, C and D stay as they are. The branches are refined so that the free run follows `y`, or
    else the output of `system`.

    Args:
        system: A coupled model, from `unbraid.read` or from its matrices.
        u: Inputs like those that the model will meet: (T,), (T, channels) or a list of records.
        y: The measured outputs, likewise.
        periodic: Each record is a whole number of periods of a steady state, so the runs first
            repeat it until their transient has died. Otherwise they start from the zero state.
        transient: Samples at the start of each record that are run but not compared.
        degree: That of the branches; by default the coupled model's.

    The other arguments are those of `fit_narx`.
    """
    if not isinstance(system, StateSpace) or not isinstance(coupled := system.function, Polynomial):
        raise InputError(f"expected a coupled StateSpace, not {system!r:.80}")
    degree = max(coupled.degree, 2) if degree is None else degree
    asked = options(
        rank, degree, "polynomial", tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    periodic = checks.flag(periodic, "periodic")
    skipped = checks.whole_number(transient, "transient", 0)
    U = signals.records(u, "u", len(system.inputs), system.inputs)
    Y = None if y is None else signals.records(y, "y", len(system.outputs), system.outputs)
    signals.require_paired(U, Y or U)
    if (shortest := min(map(len, U))) < skipped + _LEAST_SAMPLES:
        raise InputError(f"a record has {shortest} samples, but needs {skipped + _LEAST_SAMPLES}")
    outputs: Sequence[Array | None] = [None] * len(U) if Y is None else Y
    task = Task(
        system._loop,
        tuple(_record(system, *pair, periodic, skipped) for pair in zip(U, outputs, strict=True)),
    )
    points, values = task.points(task.runs(coupled), SAMPLE)
    if not points.any():
        raise InputError("u is zero throughout, so it shows nothing of the model")
    zero = np.zeros(len(coupled.inputs))

    def linear(task: Task, budget: Budget) -> FreeRun:
        setting = Setting(task, frame_of(points, values, centred=False), budget, keep_linear=True)
        return FreeRun(setting, affine_model(coupled(zero), coupled.jacobian(zero)))

    def wrap(_: Loop, function: Model) -> StateSpace:
        return revised(
            system, function=revised(function, inputs=coupled.inputs, outputs=coupled.outputs)
        )

    if asked.request.most is None:
        # More branches than this would hold more numbers than the coupled model, or twice its size.
        each = len(zero) + len(coupled.outputs) - 2 + degree
        most = max(system.n_nonlinear // each, 2 * len(zero))
        asked = replace(asked, request=replace(asked.request, max_rank=most))
    known = Coupled(coupled, points, system.n_nonlinear, Y is not None)
    return solve([task], linear, wrap, asked, known)


def _record(system: StateSpace, u: Array, y: Array | None, periodic: bool, skipped: int) -> Record:
    """A record to fit. If periodic, it is led in by the periods that the system takes to settle."""
    loop, periods = system._loop, operating_points(system, u, periodic=periodic)[1]
    Z, _ = operating_points(system, np.tile(u, (periods + 1, 1)), periodic=False)
    if y is not None:
        Z[len(Z) - len(y) :, loop.observed] = y
    return record_of(Z, loop.memory, len(Z) - len(u) + skipped, signals.period_of(u))

"""Decoupled state-space models: from records, or from a polynomial state-space model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from unbraid.dynamics.centring import centre_on_rest
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.measured import Measured, prepare_data_like
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.fitting.seeds import CoupledSystem
from unbraid.dynamics.fitting.solve import Options, solve, validate_options, with_method_options
from unbraid.dynamics.fitting.structure import GivenStructure
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.method import search_by_best_method
from unbraid.dynamics.noise import NoiseModel
from unbraid.dynamics.operating import operating_points
from unbraid.dynamics.output_error.frame import RunSetting, frame_of
from unbraid.dynamics.output_error.free_run import SAMPLED_ROWS, FreeRun
from unbraid.dynamics.output_error.moves import affine_model
from unbraid.dynamics.output_error.records import Record, record_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.result import DynamicResult, announce_result, dead_time_notes
from unbraid.dynamics.start import StatePrior
from unbraid.dynamics.structures.states import StateStructure
from unbraid.dynamics.systems import Names, StateSpace, System
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_count
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.options import DynamicBasisName
from unbraid.progress import Bar, Listener
from unbraid.search.budget import Budget, Stop
from unbraid.verdict.notes.dynamics import OrderChosen
from unbraid.verdict.outcome import with_notes

_LEAST_SAMPLES, _MOST_STATES, _MOST_SIGNALS = 20, 60, 100


def fit_state_space(
    u: Signals,
    y: Signals,
    *,
    order: int | None = None,
    rank: int | None = None,
    degree: int | None = None,
    basis: DynamicBasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    feedthrough: bool | None = None,
    noise_model: bool | None = None,
    start: System | None = None,
    dt: float | None = None,
    inputs: Names = None,
    outputs: Names = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> DynamicResult:
    """Fit [x(t+1); y(t)] = offset + linear z + W g(V^T z) to records, where z = [x(t); u(t)].

    The search starts from subspace identification, and minimises the error of the free run.
    Whatever is None is chosen by that error on held-out stretches of the records.

    Args:
        u: The inputs, (T,) or (T, channels). Several records are a list of arrays.
        y: The outputs, likewise.
        order: The number of states.
        rank: The number of branches, which both equations share.

    The other arguments are those of `fit_narx`.

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> y = lfilter([0, 1], [1, -0.5], u)
    >>> unbraid.dynamics.fit_state_space(u, y, order=1).model.poles.real.round(6)
    array([0.5])
    """
    asked = validate_options(
        rank, degree, basis, tol, max_rank, max_parameters, True, max_time, seed, progress
    )
    order = None if order is None else checks.whole_number(order, "order", 1, _MOST_STATES)
    asked = with_method_options(asked, feedthrough, noise_model, start, order)
    if asked.start is not None and not isinstance(asked.start, StateSpace):
        raise InputError("start is a NARX model; pass it to fit_narx or identify")
    data = prepare_data_like(asked.start, u, y, inputs, outputs, dt)
    search = partial(best_state_space, order=order)
    return announce_result(*search_by_best_method(search, data, asked))


def best_state_space(
    data: Measured, asked: Options, order: int | None = None
) -> tuple[DynamicResult, Stop | None]:
    """Return the best state-space model of the records, and what stopped the search."""
    order = asked.start.n_states if isinstance(asked.start, StateSpace) else order
    n, m, p = order or 1, len(data.inputs), len(data.outputs)
    # A record's first state takes up as many of its values as there are states.
    min_length = n // p + 2
    records, notes = data.records(min_length)
    if m + p > _MOST_SIGNALS:
        raise InputError(
            f"there are {m + p} signals, but at most {_MOST_SIGNALS} are taken; "
            "give each channel a column, and several records as a list of arrays"
        )
    count, needed = sum(len(r.y) * p - n for r in records), 5 * ((n + 1) * (m + p) + m * p)
    if count < needed:
        raise InputError(
            f"too few samples: {format_count(n, 'state')} would need {needed} values, not {count}"
        )

    def wrap(
        loop: Loop, function: Model, start: StatePrior | None, noise: NoiseModel | None
    ) -> StateSpace:
        delays = loop.wires[1][loop.hidden :]
        names: dict[str, Any] = {"inputs": data.inputs, "outputs": data.outputs, "dt": data.dt}
        system = StateSpace.from_function(
            function, loop.hidden, delays=delays, start=start, noise=noise, **names
        )
        return centre_on_rest(system, data)

    result, stop = solve(StateStructure(records, order, asked.method), wrap, asked)
    model = result.model
    assert isinstance(model, StateSpace)
    result = with_notes(
        result, *notes, *data.skipped_notes(max(min_length, model.feedback_loop.lead + 1))
    )
    if order is None:
        result = with_notes(result, OrderChosen(model.n_states))
    return with_notes(result, *dead_time_notes(data, model.delays)), stop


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
) -> DynamicResult:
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
        degree: The degree of the branches; by default the coupled model's.

    The other arguments are those of `fit_narx`.

    >>> A, B, C, D = [[0.5]], [[1]], [[1]], [[0]]
    >>> system = unbraid.dynamics.StateSpace(A, B, C, D, E=[[-0.05]], xpowers=[[3, 0]])
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> unbraid.dynamics.decouple_state_space(system, u)
    <Result: exact, 1 branch, error ...>
    """
    if not isinstance(system, StateSpace) or not isinstance(coupled := system.function, Polynomial):
        raise InputError(f"expected a coupled StateSpace, not {system!r:.80}")
    degree = max(coupled.degree, 2) if degree is None else degree
    asked = validate_options(
        rank, degree, "polynomial", tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    periodic = checks.validate_flag(periodic, "periodic")
    skipped = checks.whole_number(transient, "transient", 0)
    U = signals.as_records(u, "u", len(system.inputs), system.inputs)
    Y = None if y is None else signals.as_records(y, "y", len(system.outputs), system.outputs)
    signals.require_paired(U, Y or U)
    system = replace_fields(system, dt=indexes.kept_dt(system.dt, u=u, y=y))
    if (shortest := min(map(len, U))) < skipped + _LEAST_SAMPLES:
        raise InputError(f"a record has {shortest} samples, but needs {skipped + _LEAST_SAMPLES}")
    outputs: Sequence[Array | None] = [None] * len(U) if Y is None else Y
    pairs = zip(U, outputs, strict=True)
    records = tuple(_record_with_lead_in(system, *pair, periodic, skipped) for pair in pairs)
    task = Task.of(system.feedback_loop, records)
    points, values = task.points(task.runs(coupled), SAMPLED_ROWS)
    if not points.any():
        raise InputError("u is zero throughout, so it shows nothing of the model")
    zero = np.zeros(len(coupled.inputs))

    def linear(budget: Budget) -> FreeRun:
        frame = frame_of(points, values, centred=False)
        none = np.zeros((len(frame.scales), 1 + frame.whitening.shape[1], 0))
        setting = RunSetting(task, frame._replace(directions=none), budget, keep_linear=True)
        return FreeRun(setting, affine_model(coupled(zero), coupled.jacobian(zero)))

    def wrap(
        loop: Loop, function: Model, start: StatePrior | None, noise: NoiseModel | None
    ) -> StateSpace:
        return replace_fields(
            system,
            function=replace_fields(function, inputs=coupled.inputs, outputs=coupled.outputs),
        )

    if asked.request.most is None:
        # Allow as many numbers as the coupled model has, or else two branches for each argument.
        per_branch = len(zero) + len(coupled.outputs) - 2 + degree
        max_branches = max(system.n_nonlinear // per_branch, 2 * len(zero))
        asked = replace(asked, request=replace(asked.request, max_rank=max_branches))
    source = CoupledSystem(coupled, points, system.n_nonlinear, Y is not None)
    return announce_result(*solve(GivenStructure(records, linear), wrap, asked, source))


def _record_with_lead_in(
    system: StateSpace, u: Array, y: Array | None, periodic: bool, skipped: int
) -> Record:
    """Return a record to fit. If periodic, it begins with the periods needed to settle."""
    loop, periods = system.feedback_loop, operating_points(system, u, periodic=periodic)[1]
    Z, _ = operating_points(system, np.tile(u, (periods + 1, 1)), periodic=False)
    if y is not None:
        Z[len(Z) - len(y) :, loop.observed] = y
    outputs, inputs = Z[loop.memory :, loop.observed], Z[loop.memory :, loop.width :]
    record = record_of(outputs, inputs, len(inputs) - len(u) + skipped, signals.period_of(u))
    return record._replace(at_rest=True)

"""Decoupled NARX models: from records, or from a coupled model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from unbraid.dynamics import importing
from unbraid.dynamics.centring import centre_on_rest
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.measured import Measured, prepare_data_like
from unbraid.dynamics.data.signals import Lags, Signals
from unbraid.dynamics.fitting.seeds import CoupledSystem
from unbraid.dynamics.fitting.solve import Options, solve, validate_options, with_method_options
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.method import search_by_best_method
from unbraid.dynamics.noise import NoiseModel
from unbraid.dynamics.operating import operating_points
from unbraid.dynamics.output_error.free_run import SAMPLED_ROWS
from unbraid.dynamics.output_error.records import Record
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.result import DynamicResult, announce_result, dead_time_notes
from unbraid.dynamics.start import StatePrior
from unbraid.dynamics.structures.dead_time import SAMPLES_PER_TERM
from unbraid.dynamics.structures.lags import (
    MOST_REGRESSORS,
    LagLists,
    LagStructure,
    lags_in,
    smallest_loop,
    without_lag_zero,
)
from unbraid.dynamics.systems import Names, Narx, System
from unbraid.errors import InputError
from unbraid.functions.foreign.common import holds_object_from
from unbraid.functions.polynomial import Polynomial
from unbraid.model.model import Model
from unbraid.options import DynamicBasisName
from unbraid.progress import Bar, Listener
from unbraid.search.budget import Stop
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.dynamics import LagsChosen
from unbraid.verdict.notes.status import OutOfWork
from unbraid.verdict.outcome import with_notes


def fit_narx(
    u: Signals,
    y: Signals,
    *,
    y_lags: Lags | None = None,
    u_lags: Lags | None = None,
    rank: int | None = None,
    degree: int | None = None,
    basis: DynamicBasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    refine: bool = True,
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
        feedthrough: Whether an input may act on an output within the same sample. By default it
            does only if the data ask for it, and never with a noise model under feedback.
        noise_model: Whether to fit the prediction errors with a noise model, in place of the free
            run. By default that is done for feedback, drift or an unstable plant.
        start: An earlier model, which is refitted to these records at the size that it has.
        dt: The sample time, which otherwise comes from a pandas index of times.
        inputs: The inputs' names, which otherwise come from a data frame's columns.
        outputs: The outputs' names, likewise.

    The other arguments are those of `decouple`, and `tol` limits the free-run error.

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> y = lfilter([1], [1, -0.5], u**3)
    >>> unbraid.dynamics.fit_narx(u, y, y_lags=1, u_lags=0, rank=1, degree=3)
    <Result: exact, 1 branch, error ...>
    """
    asked = validate_options(
        rank, degree, basis, tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    asked = with_method_options(asked, feedthrough, noise_model, start, y_lags, u_lags)
    if asked.start is not None and not isinstance(asked.start, Narx):
        raise InputError("start is a state-space model; pass it to fit_state_space or identify")
    data = prepare_data_like(asked.start, u, y, inputs, outputs, dt)
    past = None if y_lags is None else signals.parse_lags(y_lags, "y_lags", 1, len(data.outputs))
    driven = None if u_lags is None else signals.parse_lags(u_lags, "u_lags", 0, len(data.inputs))
    search = partial(best_narx, y_lags=past, u_lags=driven)
    return announce_result(*search_by_best_method(search, data, asked))


def best_narx(
    data: Measured,
    asked: Options,
    y_lags: LagLists | None = None,
    u_lags: LagLists | None = None,
    coupled: CoupledSystem | None = None,
) -> tuple[DynamicResult, Stop | None]:
    """Return the best NARX model, and what stopped the search. Lags that are None are searched."""
    m, n = len(data.inputs), len(data.outputs)
    if isinstance(asked.start, Narx):
        y_lags, u_lags = asked.start.y_lags, asked.start.u_lags
    if u_lags is not None and asked.method.feedthrough is False:
        u_lags = without_lag_zero(u_lags)
    if u_lags is not None and asked.method.feedthrough and not any(0 in lags for lags in u_lags):
        raise InputError("feedthrough is True, but the inputs' lags are fixed and do not include 0")
    smallest = smallest_loop(n, m, y_lags, u_lags, asked.method)
    records, notes = _usable_records(data, smallest)

    def wrap(
        loop: Loop, function: Model, start: StatePrior | None, noise: NoiseModel | None
    ) -> Narx:
        lags = lags_in(loop, n + m)
        names: dict[str, Any] = {"inputs": data.inputs, "outputs": data.outputs, "dt": data.dt}
        system = Narx(function, y_lags=lags[:n], u_lags=lags[n:], start=start, noise=noise, **names)
        # A model that replaces a coupled one starts where that does.
        return system if coupled else centre_on_rest(system, data)

    result, stop = solve(
        LagStructure(records, y_lags, u_lags, asked.method, asked.refine), wrap, asked, coupled
    )
    loop = result.model.feedback_loop
    result = with_notes(result, *notes, *data.skipped_notes(max(smallest.lead + 2, loop.lead + 1)))
    lags = lags_in(loop, n + m)
    if y_lags is None or u_lags is None:
        output_lag, input_lag = (max(sum(side, ()), default=0) for side in (lags[:n], lags[n:]))
        ran_out_of_work = OutOfWork() in result.typed_notes
        result = with_notes(result, LagsChosen(output_lag, input_lag, ran_out_of_work))
    if u_lags is None:
        result = with_notes(result, *dead_time_notes(data, [min(taps) for taps in lags[n:]]))
    return result, stop


def decouple_narx(
    system: Any,
    u: Signals,
    y: Signals | None = None,
    *,
    signals_of: Sequence[Sequence[str]] | None = None,
    rank: int | None = None,
    degree: int | None = None,
    basis: DynamicBasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    refine: bool = True,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> DynamicResult:
    """Decouple a coupled `Narx`, a fitted sysidentpy model, or a list of those with an output each.

    The model is refined to follow `y`, or else the coupled model's own run from zeros.

    Args:
        signals_of: For each sysidentpy model, the name of each column of its X. `y1`, `y2` and so
            on are the outputs of the models, and the other names are inputs, in order of first
            use. By default all the models share the columns of `u`.

    The other arguments are those of `fit_narx`.

    >>> f = unbraid.Polynomial.parse("y = 0.5*past + now^3", inputs=["past", "now"])
    >>> system = unbraid.dynamics.Narx(f, y_lags=1, u_lags=0)
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> unbraid.dynamics.decouple_narx(system, u)
    <Result: exact, 1 branch, error ...>
    """
    if holds_object_from(system, "sysidentpy"):
        system = importing.from_sysidentpy(system, signals_of)
    if not isinstance(system, Narx) or not isinstance(coupled := system.function, Polynomial):
        raise InputError(f"expected a coupled Narx or sysidentpy's models, not {system!r:.80}")
    asked = validate_options(
        rank, degree, basis, tol, max_rank, max_parameters, refine, max_time, seed, progress
    )
    U = signals.as_records(u, "u", len(system.inputs), system.inputs)
    loop = system.feedback_loop
    if y is None:
        Y = [
            operating_points(system, record, periodic=False)[0][loop.memory :, : loop.width]
            for record in U
        ]
    else:
        Y = signals.as_records(y, "y", len(system.outputs), system.outputs)
        signals.require_paired(U, Y)
    data = Measured(U, Y, system.inputs, system.outputs, [], indexes.kept_dt(system.dt, u=u, y=y))
    points = Task.of(loop, _usable_records(data, loop)[0]).points(max_rows=SAMPLED_ROWS)[0]
    source = CoupledSystem(coupled, points, system.n_nonlinear, y is not None)
    return announce_result(*best_narx(data, asked, system.y_lags, system.u_lags, source))


def _usable_records(data: Measured, loop: Loop) -> tuple[tuple[Record, ...], list[Note | str]]:
    """Return the records that are long enough for the loop's lags, and the notes on them."""
    size = len(loop.taps)
    if not 0 < size <= MOST_REGRESSORS:
        raise InputError(
            f"the lags give {size} regressors, not 1 to {MOST_REGRESSORS}; "
            "give each channel a column, and several records as a list of arrays"
        )
    records, notes = data.records(loop.lead + 2)
    needed = SAMPLES_PER_TERM * (size + 1)
    if (count := sum(len(record.u) - loop.lead for record in records)) < needed:
        raise InputError(f"too few samples: {size} regressors need {needed}, not {count}")
    return records, notes

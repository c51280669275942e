"""What NARX and state-space models share: a static function that is fed back, and its runs."""

import os
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unbraid.dynamics import document, equilibria, linear, modes, simulation, tracking
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.linearisation import linear_system
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.noise import NoiseModel, join_noise, loop_with_noise, validate_noise
from unbraid.dynamics.ranges import far_run_warning, validate_ranges
from unbraid.dynamics.rest import Rest, find_rest, starting_rows
from unbraid.dynamics.start import WINDOW, StatePrior, estimate_start, vague_prior, validate_prior
from unbraid.dynamics.state import read_state, state_entries, write_state
from unbraid.errors import InputError, warn_at_caller
from unbraid.functions import checks, frames, labels
from unbraid.functions.frozen import Frozen
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_count
from unbraid.model import files
from unbraid.model.document import format_json
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    import scipy.signal

Names = Iterable[str] | None
# Makes the table of a run from its inputs and its start; see `System.signal_table`.
Table = Callable[[Array, Any], tuple[Array, int]]
# The first state of a run cannot be fitted if errors in it grow by more than this in a window.
_MOST_GROWTH = 1e3


class System(Frozen):
    """The base of `Narx` and `StateSpace`. `function` is a `Model`, or a coupled `Polynomial`.

    A fitted model has a `start`, with which it estimates its state from measured outputs. It has a
    `noise` model if it was fitted by prediction error. `dt` is the sample time, or None if unknown.
    `ranges` (2, outputs + inputs) holds the least and the greatest value of each measured signal.
    """

    _kind: ClassVar[str]
    function: Function
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    start: StatePrior | None = None
    noise: NoiseModel | None = None
    dt: float | None = None
    ranges: Array | None = None
    notes: tuple[str, ...] = ()  # from `read`; equality and saving ignore them

    @cached_property
    def feedback_loop(self) -> Loop:
        """Return the wiring from outputs, states and inputs to the function's arguments."""
        raise NotImplementedError

    @cached_property
    def forecast_loop(self) -> Loop:
        """Return the wiring of the plant together with the disturbances of any noise model."""
        return loop_with_noise(self.feedback_loop, self.noise.order if self.noise else 0)

    @cached_property
    def forecast_function(self) -> Function:
        """Return the function of `forecast_loop`, which is `function` without a noise model."""
        if self.noise is None or isinstance(self.function, Polynomial):
            return self.function
        return join_noise(self.function, self.noise)

    def _set_optional(self, start: object, noise: object, dt: object, ranges: Any) -> None:
        """Check and store the prior of the state, the noise model, the sample time and ranges."""
        self._set(ranges=validate_ranges(ranges, len(self.outputs) + len(self.inputs)))
        self._set(noise=validate_noise(noise, self.function, len(self.outputs)))
        self._set(start=validate_prior(start, self.forecast_loop))
        self._set(dt=None if dt is None else checks.positive_number(dt, "dt"))

    @property
    def is_state_space(self) -> bool:
        """Return whether this is a `StateSpace`, which may also be one without states."""
        return self._kind != "narx"

    @property
    def rank(self) -> int | None:
        """Return the number of branches, or None for a coupled model."""
        return None if isinstance(self.function, Polynomial) else self.function.rank

    @property
    def n_parameters(self) -> int:
        """Return the number of parameters, with any noise model's. A coupled one counts terms."""
        if isinstance(self.function, Polynomial):
            return int(np.count_nonzero(self.function.coefficients))
        return self.function.n_parameters + (self.noise.n_parameters if self.noise else 0)

    @property
    def n_nonlinear(self) -> int:
        """Return the number of parameters outside the offset and the linear term."""
        f = self.function
        if isinstance(f, Polynomial):
            return int(np.count_nonzero(f.coefficients[:, f.exponents.sum(axis=1) > 1]))
        return f.n_parameters - f.offset.size - (0 if f.linear is None else f.linear.size)

    def equations(self, *, digits: int | None = 6) -> str:
        """Return the equations as text. A coupled model's are always in full precision."""
        f = self.function
        return str(f) if isinstance(f, Polynomial) else f.equations(digits=digits)

    @property
    def poles(self) -> np.ndarray:
        """Return the poles of the linear part, slowest first. Stable ones have a modulus < 1."""
        return linear.poles_of(self.feedback_loop, self.jacobian_at_rest)

    @property
    def time_constants(self) -> Array:
        """Return the time constant of each of the `poles`, in the units of `dt` or else in samples.

        It is infinite for an integrator, and negative for a pole that grows.

        >>> unbraid.dynamics.StateSpace([[np.exp(-1 / 20)]], [[1]], [[1]], [[0]]).time_constants
        array([20.])
        """
        return modes.time_constants_of(self.poles, self.dt)

    def to_scipy(self, dt: float | None = None) -> "scipy.signal.StateSpace":
        """Return `linearize()`, the linearisation about rest, with any other time step `dt`."""
        step = self.dt if dt is None else checks.positive_number(dt, "dt")
        return linear_system(self.feedback_loop, self.jacobian_at_rest, len(self.inputs), step)

    def linearize(
        self, u: Any = None, *, y: Any = None, continuous: bool = False
    ) -> "scipy.signal.StateSpace":
        """Return the plant's response to small deviations from `equilibrium(u, y=y)`, or from rest.

        The time step is `dt`, or 1 if that is unknown. The state is that of `estimate_state`,
        without any disturbances. With `continuous`, the result is the system that gives this one
        under a zero-order hold. It has a Padé approximant for each dead time.

        >>> lag = unbraid.dynamics.StateSpace([[np.exp(-1)]], [[1]], [[1]], [[0]], dt=0.5)
        >>> lag.linearize(u=1, continuous=True).A.round(9)
        array([[-2.]])
        """
        loop, continuous = self.feedback_loop, checks.validate_flag(continuous, "continuous")
        row = self.rest.row if u is None and y is None else equilibria.find_equilibrium(self, u, y)
        J = self.function.jacobian(row[loop.wires[0]])
        return linear_system(loop, J, len(self.inputs), self.dt, continuous=continuous)

    @cached_property
    def rest(self) -> Rest:
        """Return the signals at rest, and how the start of a run follows its first input."""
        return find_rest(self)

    @cached_property
    def jacobian_at_rest(self) -> Array:
        """Return the function's Jacobian at the state of rest."""
        arguments = self.rest.row[self.feedback_loop.wires[0]]
        return checks.make_read_only(self.function.jacobian(arguments))

    def equilibrium(self, u: Any = None, *, y: Any = None) -> equilibria.Equilibrium:
        """Return the operating point under the constant inputs `u`, or with the outputs `y`.

        It is solved for, so it may be unstable. If none is found, that is an `InputError`. Several
        give an `EquilibriumWarning`, and a stable one is preferred. Those beyond the fitted range
        count only if there is none within it, and then give an `ExtrapolationWarning`.

        >>> unbraid.dynamics.StateSpace([[1.5]], [[1]], [[1]], [[0]]).equilibrium(y=4).u
        array([-2.])
        """
        return equilibria.equilibrium_of(self, equilibria.find_equilibrium(self, u, y))

    def predict(self, u: Signals, y: Signals, horizon: int = 1) -> Any:
        """Return forecasts shaped like `y`. Row t uses y up to t - `horizon`, and u up to t.

        NaN in `y` is a missing measurement. Several records are a list, as for `simulate`.

        >>> integrator = unbraid.dynamics.StateSpace([[1]], [[1]], [[1]], [[0]])
        >>> integrator.predict([1, 1, 1, 1], [5, 6, 7, 8], horizon=2).round(6)
        array([0., 1., 7., 8.])
        """
        horizon = checks.whole_number(horizon, "horizon", 1)
        loop, function, forecasts = self.forecast_loop, self.forecast_function, []
        for inputs, outputs in self._paired_records(u, y):
            Z, _ = self._table_from_state(inputs, None)
            track = tracking.track_state(loop, function, self.start, Z, outputs)
            if (warning := far_run_warning(self, Z, loop.memory)) is not None:
                warn_at_caller(warning)
            forecasts.append(tracking.predict_outputs(loop, function, Z, track, horizon))
        return _shape_like(forecasts, y, signals.is_several(y))

    def estimate_state(self, u: Signals, y: Signals) -> Any:
        """Return the state at the sample after the last, from the inputs and the outputs so far.

        It is the state of `simulate(x_start=...)`, of `to_casadi` and of exported code, and ends
        with any disturbances. NaN in `y` is a missing measurement. Several records give a list.

        >>> lag = unbraid.dynamics.StateSpace([[0.5]], [[1]], [[1]], [[0]])
        >>> lag.estimate_state([0, 0, 1], [8, 4, 2]).round(6)
        array([2.])
        """
        states = [self._last_state(*record) for record in self._paired_records(u, y)]
        return states if signals.is_several(y) else states[0]

    def _last_state(self, u: Array, y: Array) -> Array:
        """Return the state from which `simulate(y_start=y)` goes on, or else the filter's."""
        loop = self.forecast_loop
        if not np.isnan(y).any() and len(y) >= loop.plant.lead and self._can_run_from_start:
            Z, row = self.signal_table(np.vstack([u, u[-1:]]), y)
            if np.isfinite(state := read_state(loop, Z, row)).all():
                return state
        Z, _ = self._table_from_state(u, None)
        track = tracking.track_state(loop, self.forecast_function, self.start, Z, y)
        Z[len(Z) - loop.fed[1], loop.fed[0]] = track.pasts[-1]
        return read_state(loop, Z, len(Z))

    @cached_property
    def _can_run_from_start(self) -> bool:
        """Return whether a run through measured outputs stays near enough to them to be fitted."""
        radius = np.abs(self.poles).max(initial=0)
        return self.noise is not None or radius < _MOST_GROWTH ** (1 / WINDOW)

    def _paired_records(self, u: Signals, y: Signals) -> list[tuple[Array, Array]]:
        """Return the checked inputs and outputs of each record. Outputs may be NaN."""
        U = signals.as_records(u, "u", len(self.inputs), self.inputs)
        Y = signals.as_records(y, "y", len(self.outputs), self.outputs, gaps=True)
        signals.require_paired(U, Y)
        indexes.warn_of_other_step(self.dt, u=u, y=y)
        return list(zip(U, Y, strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `unbraid.load` reads."""
        files.write_atomically(path, format_json(self.to_document()) + "\n")

    def to_document(self) -> dict[str, Any]:
        """Return the content of the model's JSON file."""
        return document.to_document(self._kind, self.__getstate__())

    def __str__(self) -> str:
        return self.equations()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.size_in_words}>"

    @property
    def size_in_words(self) -> str:
        """Return the numbers of signals, states and branches as text."""
        sizes = [format_count(len(self.inputs), "input"), format_count(len(self.outputs), "output")]
        if self.is_state_space:
            sizes.append(format_count(self.feedback_loop.hidden, "state"))
        form = (
            f"{self.n_nonlinear} nonlinear coefficients"
            if self.rank is None
            else format_count(self.rank, "branch")
        )
        return ", ".join([*sizes, form])

    def start_window(self, samples: int) -> int:
        """Return the default number of first outputs from which to estimate a record's state."""
        return min(self.feedback_loop.window(WINDOW), max(samples // 2, 1))

    def signal_table(self, u: Array, start: Any) -> tuple[Array, int]:
        """Return the signal table Z for a run on the inputs u, and the first row to simulate.

        Z has a column for each output of the function and then for each input. Sample 0 is in row
        `forecast_loop.memory`. `start` holds the first measured outputs, or is None.
        """
        if start is None or not np.size(start):
            return self._table_from_state(u, None)
        Z, y = self._input_table(u), self._first_outputs(start)
        prior = self.start or vague_prior(self.forecast_loop, np.nan_to_num(Z), y)
        return self._table_from_outputs(Z, y, prior)

    def _table_from_state(self, u: Array, start: Any) -> tuple[Array, int]:
        """Return the table for a run from the state `start` or from rest, and its first row."""
        loop, plant, Z = self.forecast_loop, self.feedback_loop, self._input_table(u)
        state = np.zeros(0) if start is None else self._checked_state(start)
        if len(state) < len(state_entries(plant)):
            channels = np.r_[: plant.width, loop.width : loop.width + u.shape[1]]
            Z[loop.memory - plant.memory : loop.memory, channels] = starting_rows(self, u[0])
        write_state(loop, Z, state)
        return Z, loop.memory

    def _checked_state(self, given: Any) -> Array:
        """Return a whole state, one without its disturbances, or only a `StateSpace`'s states."""
        loop = self.forecast_loop
        sizes = {len(state_entries(loop)), len(state_entries(loop.plant))}
        if self.is_state_space:
            sizes.add(loop.hidden)
            names = self.function.inputs[: loop.hidden]
            given = labels.select_columns(given, names, "x_start", warn=False)
        state = checks.real_array(given, "x_start")
        if len(sizes) > 1 and state.ndim == 1 and len(state) not in sizes:
            counts = " or ".join(map(str, sorted(sizes)))
            raise InputError(f"x_start needs {counts} entries, but has {len(state)}")
        checks.require_shape(state, "x_start", states=None if len(sizes) > 1 else max(sizes))
        return state

    def _first_outputs(self, given: Any) -> Array:
        named = signals.match_columns(given, self.outputs, "y_start")
        return signals.as_signal(named, "y_start", len(self.outputs))

    def _table_from_outputs(self, Z: Array, y: Array, prior: StatePrior) -> tuple[Array, int]:
        """Return the signal table of a run from the state that best explains its first outputs."""
        loop, end = self.forecast_loop, self.forecast_loop.memory + len(y)
        if end >= len(Z):
            raise InputError(
                f"y_start has {format_count(len(y), 'sample')}, but needs fewer than the "
                f"{len(Z) - loop.memory} of u; it is copied, not simulated"
            )
        inputs = slice(loop.width, loop.width + len(self.inputs))
        Z[: loop.memory, inputs] = Z[loop.memory :, inputs].mean(axis=0)
        Z[loop.memory : end, inputs.stop :] = y[:, : loop.disturbances]
        run = loop.runner(self.forecast_function)
        with np.errstate(all="ignore"):
            Z[run(Z[:end], estimate_start(loop, run, prior, Z, y)) : end, : loop.width] = np.nan
        return Z, end

    def _input_table(self, u: Array) -> Array:
        """Return a signal table of the inputs u, with NaN for measurements and zeros elsewhere."""
        loop = self.forecast_loop
        Z = np.pad(u, [(loop.memory, 0), (loop.width, 0)])
        return np.pad(Z, [(0, 0), (0, loop.disturbances)], constant_values=np.nan)

    def _run(
        self, u: Array, start: Any, periodic: bool, table: Table | None = None
    ) -> tuple[Array, Warning | None]:
        """Simulate one record, and return its signal table and any warning about the run."""
        loop, function, steady = self.forecast_loop, self.forecast_function, True
        Z, first = (table or self.signal_table)(u, start)
        if periodic:
            if len(u) < loop.memory or first > loop.memory:
                raise InputError(
                    "a periodic input takes no y_start, and must be as long as the longest lag"
                )
            steady = simulation.settle(loop, function, Z) is not None
        warning: Warning | None
        warning = simulation.free_run(loop, function, Z, first, loop.memory, self.function)
        warning = warning or (
            far_run_warning(self, Z, first) if steady else simulation.unsteady_warning()
        )
        if first > loop.memory:
            Z[loop.memory : first, loop.observed] = self._first_outputs(start)
        return Z, warning

    def _simulate(self, u: Any, x_start: Any, y_start: Any, periodic: bool) -> Any:
        """Simulate from a state, from the first measured outputs, or from rest."""
        if y_start is None:
            return self.simulate_record(u, x_start, periodic, u, self._table_from_state)
        if x_start is not None:
            raise InputError("give x_start or y_start, not both")
        return self.simulate_record(u, y_start, periodic, y_start)

    def simulate_record(
        self, u: Any, start: Any, periodic: bool, like: Any, table: Table | None = None
    ) -> Any:
        """Simulate one record or several. A lone output is (T,), unless `like` has columns."""
        inputs = signals.as_records(u, "u", len(self.inputs), self.inputs)
        indexes.warn_of_other_step(self.dt, u=u)
        several = signals.is_several(u)
        starts = signals.list_records(start) if several and signals.is_several(start) else [start]
        starts = starts * len(inputs) if start is None else starts
        if len(starts) != len(inputs):
            raise InputError(f"give a list of {len(inputs)} starts, one for each record, or none")
        outputs = []
        for record, first in zip(inputs, starts, strict=True):
            Z, warning = self._run(record, first, checks.validate_flag(periodic, "periodic"), table)
            if warning is not None:
                warn_at_caller(warning)
            outputs.append(Z[self.forecast_loop.memory :, self.forecast_loop.observed].copy())
        return _shape_like(outputs, like, several)


def _shape_like(outputs: list[Array], like: Any, several: bool) -> Any:
    """Return the records (T, p), or the only one. A lone output is (T,) if `like` is flat."""
    example = signals.list_records(like)[0] if signals.is_several(like) else like
    if np.ndim(frames.collect_if_lazy(example)) < 2 and outputs[0].shape[1] == 1:
        outputs = [y[:, 0] for y in outputs]
    return outputs if several else outputs[0]


def signal_names(
    inputs: Names, outputs: Names, m: int, n: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return checked names for m inputs and n outputs. Lone ones default to u and y."""
    left, right = checks.variable_names(inputs, outputs, m, n)
    left = ("u",) if inputs is None and m == 1 and "u" not in right else left
    right = ("y",) if outputs is None and n == 1 and "y" not in left else right
    if shared := set(left) & set(right):
        raise InputError(f"{min(shared)} names both an input and an output")
    return left, right


def validate_function(function: object) -> Function:
    """Return the function, or raise if it is neither a `Model` nor a `Polynomial`."""
    if not isinstance(function, Model | Polynomial):
        raise InputError(f"function must be a Model or a Polynomial, not {type(function).__name__}")
    return function

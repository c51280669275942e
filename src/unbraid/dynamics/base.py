"""What NARX and state-space models share: a static function that is fed back, and its runs."""

import os
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unbraid.dynamics import document, simulation
from unbraid.dynamics.analysis import equilibria, linear, modes
from unbraid.dynamics.analysis.linearisation import linear_system
from unbraid.dynamics.analysis.rest import Rest, find_rest
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.forecasting import prediction
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.noise import NoiseModel, join_noise, loop_with_noise, validate_noise
from unbraid.dynamics.ranges import far_run_warning, validate_ranges
from unbraid.dynamics.start import WINDOW, StatePrior, validate_prior
from unbraid.dynamics.tables import table_from_outputs, table_from_state
from unbraid.errors import InputError, warn_at_caller
from unbraid.functions import checks, frames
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

        NaN in `y` is a missing measurement. Several records are a list, as for `simulate`. A
        forecast that overflows is NaN, and gives a `DivergenceWarning`.

        >>> integrator = unbraid.dynamics.StateSpace([[1]], [[1]], [[1]], [[0]])
        >>> integrator.predict([1, 1, 1, 1], [5, 6, 7, 8], horizon=2).round(6)
        array([0., 1., 7., 8.])
        """
        horizon = checks.whole_number(horizon, "horizon", 1)
        records = self._paired_records(u, y)
        forecasts = [prediction.predict_record(self, *record, horizon) for record in records]
        return _shape_like(forecasts, y, signals.is_several(y))

    def estimate_state(self, u: Signals, y: Signals) -> Any:
        """Return the state at the sample after the last, from the inputs and the outputs so far.

        It is the state of `simulate(x_start=...)`, of `to_casadi` and of exported code, and ends
        with any disturbances. NaN in `y` is a missing measurement. Several records give a list.

        >>> lag = unbraid.dynamics.StateSpace([[0.5]], [[1]], [[1]], [[0]])
        >>> lag.estimate_state([0, 0, 1], [8, 4, 2]).round(6)
        array([2.])
        """
        states = [prediction.last_state(self, *record) for record in self._paired_records(u, y)]
        return states if signals.is_several(y) else states[0]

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

    def _first_outputs(self, given: Any) -> Array:
        """Return the checked outputs (T, p) with which a run begins, of which there may be none."""
        if given is None or not np.size(given):
            return np.zeros((0, len(self.outputs)))
        named = signals.match_columns(given, self.outputs, "y_start")
        return signals.as_signal(named, "y_start", len(self.outputs))

    def _run(
        self, u: Array, x_start: Any, y_start: Any, periodic: bool
    ) -> tuple[Array, Warning | None]:
        """Return the outputs of one record's run, and any warning about it."""
        loop, function = self.forecast_loop, self.forecast_function
        y = self._first_outputs(y_start)
        Z = table_from_outputs(self, u, y) if len(y) else table_from_state(self, u, x_start)
        if periodic and (len(u) < loop.memory or len(y)):
            raise InputError(
                "a periodic input takes no y_start, and must be as long as the longest lag"
            )
        is_steady = not periodic or simulation.settle(loop, function, Z) is not None
        first = loop.memory + len(y)
        diverged = simulation.free_run(loop, function, Z, first, loop.memory, self.function)
        doubt = far_run_warning(self, Z, first) if is_steady else simulation.unsteady_warning()
        return np.vstack([y, Z[first:, loop.observed]]), diverged or doubt

    def simulate_record(self, u: Any, x_start: Any, y_start: Any, periodic: bool) -> Any:
        """Simulate one record or several, from a state, from measured outputs or from rest."""
        if x_start is not None and y_start is not None:
            raise InputError("give x_start or y_start, not both")
        periodic, several = checks.validate_flag(periodic, "periodic"), signals.is_several(u)
        inputs = signals.as_records(u, "u", len(self.inputs), self.inputs)
        indexes.warn_of_other_step(self.dt, u=u)
        starts = (_list_starts(start, len(inputs), several) for start in (x_start, y_start))
        outputs = []
        for record, state, first_outputs in zip(inputs, *starts, strict=True):
            y, warning = self._run(record, state, first_outputs, periodic)
            if warning is not None:
                warn_at_caller(warning)
            outputs.append(y)
        return _shape_like(outputs, u if y_start is None else y_start, several)


def _list_starts(start: Any, count: int, several: bool) -> list[Any]:
    """Return the start of each of `count` records."""
    if start is None:
        return [None] * count
    starts = signals.list_records(start) if several and signals.is_several(start) else [start]
    if len(starts) != count:
        raise InputError(f"give a list of {count} starts, one for each record, or none")
    return starts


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

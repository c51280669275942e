"""What NARX and state-space models share: a static function that is fed back, and its runs."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unbraid.dynamics import document, equilibria, linear, modes, simulation, tracking
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.noise import NoiseModel, join_noise, loop_with_noise, validate_noise
from unbraid.dynamics.start import WINDOW, StatePrior, estimate_start, validate_prior
from unbraid.errors import InputError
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
# Makes the table of a run from its inputs and its start; see `System.signal_table`.
Table = Callable[[Array, Any], tuple[Array, int]]


class System(Frozen):
    """The base of `Narx` and `StateSpace`. `function` is a `Model`, or a coupled `Polynomial`.

    A fitted model has a `start`, with which it estimates its state from measured outputs. It has a
    `noise` model if it was fitted by prediction error. `dt` is the sample time, or None if unknown.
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

    def _set_optional(self, start: object, noise: object, dt: object) -> None:
        """Check and store the prior of the state, the noise model and the sample time."""
        self._set(noise=validate_noise(noise, self.function, len(self.outputs)))
        self._set(start=validate_prior(start, self.forecast_loop))
        self._set(dt=None if dt is None else checks.positive_number(dt, "dt"))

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

    def to_scipy(self, dt: float = 1.0) -> "scipy.signal.StateSpace":
        """Return the linearisation about rest as a SciPy system with the time step `dt`.

        Its state is that of the exported step function, so it holds any delayed inputs too.
        """
        # Imported here because it is slow to load.
        from scipy.signal import StateSpace

        matrices = linear.realisation(self.feedback_loop, self.jacobian_at_rest, len(self.inputs))
        return StateSpace(*matrices, dt=checks.positive_number(dt, "dt"))

    @cached_property
    def jacobian_at_rest(self) -> Array:
        """Return the function's Jacobian at the state of rest."""
        return checks.make_read_only(self.function.jacobian(self._rest_arguments))

    @property
    def _rest_arguments(self) -> Array:
        """Return the function's arguments at the state of rest."""
        raise NotImplementedError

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
            Z, _ = self.signal_table(inputs, None)
            track = tracking.track_state(loop, function, self.start, Z, outputs)
            forecasts.append(tracking.predict_outputs(loop, function, Z, track, horizon))
        return _shape_like(forecasts, y, signals.is_several(y))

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
        if self._kind != "narx":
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
        raise NotImplementedError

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
    ) -> tuple[Array, simulation.DivergenceWarning | None]:
        """Simulate one record, and return its signal table and any warning of divergence."""
        loop, function, steady = self.forecast_loop, self.forecast_function, True
        Z, first = (table or self.signal_table)(u, start)
        if periodic:
            if len(u) < loop.memory or first > loop.memory:
                raise InputError(
                    "a periodic input takes no y_start, and must be as long as the longest lag"
                )
            steady = simulation.settle(loop, function, Z) is not None
        warning = simulation.free_run(loop, function, Z, first, loop.memory)
        if first > loop.memory:
            Z[loop.memory : first, loop.observed] = self._first_outputs(start)
        return Z, warning or (None if steady else simulation.unsteady_warning())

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
                warnings.warn(warning, stacklevel=3)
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

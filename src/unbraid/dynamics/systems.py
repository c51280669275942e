"""NARX and state-space models. Each wraps a static function, which is coupled or decoupled."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics import document
from unbraid.dynamics.base import Names as Names
from unbraid.dynamics.base import System as System
from unbraid.dynamics.base import signal_names, validate_function
from unbraid.dynamics.data import signals
from unbraid.dynamics.data.signals import Lags, Signals
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.noise import NoiseModel
from unbraid.dynamics.start import StatePrior
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array


def state_space_loop(states: int, outputs: int, delays: Iterable[int]) -> Loop:
    """Return the loop whose arguments are the last states, and each input at its delay."""
    driven = [(states + outputs + k, lag) for k, lag in enumerate(delays)]
    return Loop((*((k, 1) for k in range(states)), *driven), states + outputs, hidden=states)


def narx_loop(y_lags: tuple[tuple[int, ...], ...], u_lags: tuple[tuple[int, ...], ...]) -> Loop:
    """Return the loop whose arguments are each output and then each input, at its lags."""
    taps = [(channel, lag) for channel, lags in enumerate(y_lags + u_lags) for lag in lags]
    return Loop(tuple(taps), len(y_lags))


class Narx(System):
    """A NARX model: y(t) = function(past outputs, present and past inputs).

    The function's arguments are each output at its `y_lags`, and then each input at its `u_lags`.
    Both attributes hold a tuple of lags for each channel.

    >>> f = unbraid.Polynomial.parse("y = 0.5*past + now^3", inputs=["past", "now"])
    >>> system = unbraid.dynamics.Narx(f, y_lags=1, u_lags=0)
    >>> system.simulate([0, 2, 0, 0], y_start=[0])
    array([0., 8., 4., 2.])
    """

    _kind = "narx"
    _fields = (
        "function",
        "inputs",
        "outputs",
        "y_lags",
        "u_lags",
        "start",
        "noise",
        "dt",
        "ranges",
    )
    y_lags: tuple[tuple[int, ...], ...]
    u_lags: tuple[tuple[int, ...], ...]

    def __init__(
        self,
        function: Function,
        *,
        y_lags: Lags,
        u_lags: Lags,
        inputs: Names = None,
        outputs: Names = None,
        start: StatePrior | None = None,
        noise: NoiseModel | None = None,
        dt: float | None = None,
        ranges: ArrayLike | None = None,
    ) -> None:
        function = validate_function(function)
        names = None if inputs is None else checks.name_list(inputs, "inputs")
        n, size = len(function.outputs), len(function.inputs)
        past = signals.parse_lags(y_lags, "y_lags", 1, n)
        m = _input_count(u_lags, size - sum(map(len, past))) if names is None else len(names)
        driven = signals.parse_lags(u_lags, "u_lags", 0, m)
        left, right = signal_names(names, outputs, m, n)
        taps = narx_loop(past, driven).taps
        if len(taps) != size:
            raise InputError(f"the lags give {len(taps)} regressors, but the function takes {size}")
        regressors = tuple(f"{(right + left)[c]}(t{f'-{lag}' if lag else ''})" for c, lag in taps)
        function = replace_fields(
            function, inputs=regressors, outputs=tuple(f"{y}(t)" for y in right)
        )
        self._set(function=function, inputs=left, outputs=right, y_lags=past, u_lags=driven)
        self._set_optional(start, noise, dt, ranges)

    @cached_property
    def feedback_loop(self) -> Loop:
        return narx_loop(self.y_lags, self.u_lags)

    def simulate(
        self,
        u: Signals,
        y_start: Signals | None = None,
        *,
        x_start: Signals | None = None,
        periodic: bool = False,
    ) -> Any:
        """Return a free run as long as `u`, which begins with the measured outputs `y_start`.

        A model that has a `start` goes on from the state that best explains them all. Any other
        goes on from the last of them as they are. Without them the run starts from `x_start`, a
        state such as `estimate_state` gives, or else at rest.

        With `periodic`, `u` is one period and the answer is the steady state. A run that diverges
        gives a `DivergenceWarning`, and NaN from there on. One that goes far beyond the fitted
        range gives an `ExtrapolationWarning`.
        """
        return self.simulate_record(u, x_start, y_start, periodic)


def _input_count(u_lags: Any, regressors: int) -> int:
    """Return the number of inputs that `u_lags` implies, given how many regressors they supply."""
    if isinstance(u_lags, list | tuple) and u_lags and isinstance(u_lags[0], Iterable):
        return len(u_lags)
    return max(regressors // (len(signals.parse_lags(u_lags, "u_lags", 0, 1)[0]) or 1), 1)


class StateSpace(System):
    """A state-space model: x(t+1) = A x + B u + E zeta(x, u) and y = C x + D u + F eta(x, u).

    `xpowers` and `ypowers` hold the exponents of zeta and eta: a row for each term, with the states
    first and then the inputs. `function` maps (x, u) to (x(t+1), y). Each input reaches it after a
    dead time of `delays` samples.

    >>> system = unbraid.dynamics.StateSpace([[0.5]], [[1]], [[1]], [[0]])
    >>> system.simulate([8, 0, 0, 0])
    array([0., 8., 4., 2.])
    """

    _kind = "state-space"
    _fields = ("function", "inputs", "outputs", "delays", "start", "noise", "dt", "ranges")

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        *,
        E: ArrayLike | None = None,
        F: ArrayLike | None = None,
        xpowers: ArrayLike | None = None,
        ypowers: ArrayLike | None = None,
        inputs: Names = None,
        outputs: Names = None,
        dt: float | None = None,
    ) -> None:
        B = checks.array_of_shape(B, "B", states=None, inputs=None)
        (n, m), C = B.shape, checks.array_of_shape(C, "C", outputs=None, states=len(B))
        A = checks.array_of_shape(A, "A", rows=n, states=n)
        D = checks.array_of_shape(D, "D", outputs=len(C), inputs=m)
        exponents, coefficients = [np.eye(n + m)], [np.block([[A, B], [C, D]])]
        for name, given, powers, rows in (
            ("E", E, xpowers, (0, n)),
            ("F", F, ypowers, (n, len(C))),
        ):
            if given is not None and checks.real_array(given, name).size:
                key = "xpowers" if name == "E" else "ypowers"
                exponents.append(checks.array_of_shape(powers, key, terms=None, variables=n + m))  # type: ignore[arg-type]
                block = checks.array_of_shape(given, name, rows=rows[1], terms=len(exponents[-1]))
                coefficients.append(np.pad(block, [(rows[0], n + len(C) - sum(rows)), (0, 0)]))
        function = Polynomial(np.vstack(exponents), np.hstack(coefficients))
        self._set_function(function, n, inputs, outputs)
        self._set_optional(None, None, dt, None)

    @classmethod
    def from_function(
        cls,
        function: Function,
        states: int,
        *,
        inputs: Names = None,
        outputs: Names = None,
        delays: Iterable[int] | None = None,
        start: StatePrior | None = None,
        noise: NoiseModel | None = None,
        dt: float | None = None,
        ranges: ArrayLike | None = None,
    ) -> Self:
        """Return the system of a `Model` or a `Polynomial` that maps (x, u) to (x(t+1), y)."""
        system = object.__new__(cls)
        n = checks.whole_number(states, "states", 0)
        system._set_function(validate_function(function), n, inputs, outputs, delays)
        system._set_optional(start, noise, dt, ranges)
        return system

    @cached_property
    def delays(self) -> tuple[int, ...]:
        """Return the dead time of each input, in samples."""
        return (0,) * len(self.inputs)

    def _set_function(
        self, function: Function, n: int, inputs: Names, outputs: Names, delays: Any = None
    ) -> None:
        """Check and store a function of n states, with the signals' names and the delays."""
        m, p = len(function.inputs) - n, len(function.outputs) - n
        if min(m, p) < 1:
            raise InputError(f"beside its {n} states, the model needs an input and an output")
        left, right = signal_names(inputs, outputs, m, p)
        taken = [name.removesuffix("_next") or name for name in left + right]
        states = checks.fresh_names("xsq", n, taken)
        given = [0] * m if delays is None else np.ravel(delays).tolist()
        if len(given) != m:
            raise InputError(f"give a delay for each of the {m} inputs, not {len(given)}")
        lags = tuple(checks.whole_number(lag, "a delay", 0, signals.MAX_LAG) for lag in given)
        driven = tuple(f"{u}(t-{lag})" if lag else u for u, lag in zip(left, lags, strict=True))
        function = replace_fields(
            function, inputs=states + driven, outputs=(*(f"{x}_next" for x in states), *right)
        )
        self._set(function=function, inputs=left, outputs=right, delays=lags)

    @property
    def n_states(self) -> int:
        """Return the number of states, which is the model's order."""
        return len(self.function.inputs) - len(self.inputs)

    @cached_property
    def feedback_loop(self) -> Loop:
        return state_space_loop(self.n_states, len(self.outputs), self.delays)

    @property
    def A(self) -> Array:
        """Return the state matrix. A, B, C and D are the slopes at rest: at zero state and input.

        A fitted model rests at an equilibrium within its records, and its states are zero there.
        """
        return self.jacobian_at_rest[: self.n_states, : self.n_states]

    @property
    def B(self) -> Array:
        """Return the input matrix (states, inputs) at rest."""
        return self.jacobian_at_rest[: self.n_states, self.n_states :]

    @property
    def C(self) -> Array:
        """Return the output matrix (outputs, states) at rest."""
        return self.jacobian_at_rest[self.n_states :, : self.n_states]

    @property
    def D(self) -> Array:
        """Return the feedthrough matrix (outputs, inputs) at rest."""
        return self.jacobian_at_rest[self.n_states :, self.n_states :]

    def simulate(
        self,
        u: Signals,
        x_start: Signals | None = None,
        *,
        y_start: Signals | None = None,
        periodic: bool = False,
    ) -> Any:
        """Return the outputs of a free run from the state `x_start`, or else from rest.

        `x_start` has `n_states` entries, or is a whole state such as `estimate_state` gives. Given
        the first measured outputs `y_start` instead, the run begins with those, and goes on from
        the state that best explains them.

        With `periodic`, `u` is one period and the answer is the steady state. A run that diverges
        gives a `DivergenceWarning`, and NaN from there on. One that goes far beyond the fitted
        range gives an `ExtrapolationWarning`.
        """
        return self.simulate_record(u, x_start, y_start, periodic)


def from_document(content: dict[str, Any]) -> System:
    """Return the model that the content of a JSON file describes."""
    kind, fields = document.fields_of(content)
    if kind == Narx._kind:
        return Narx(**fields)
    states = len(fields["function"].inputs) - len(fields["inputs"])
    return StateSpace.from_function(states=states, **fields)

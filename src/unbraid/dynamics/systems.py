"""NARX and state-space models. Each wraps a static function, which is coupled or decoupled."""

import os
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics import document, signals, simulation
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.signals import Lags, Signals
from unbraid.errors import InputError
from unbraid.functions import checks, labels
from unbraid.functions.frozen import Frozen, revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import counted
from unbraid.model import files
from unbraid.model.document import as_text
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array

Names = Iterable[str] | None

# Samples of a constant input that are run at a time, to find a state of rest.
_RESTING = 100


class System(Frozen):
    """What both kinds have. `function` is a `Model`, or a `Polynomial` if it is still coupled."""

    _kind: ClassVar[str]
    function: Function
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...] = ()  # how `read` took it; no part of its value

    @cached_property
    def _loop(self) -> Loop:
        raise NotImplementedError

    @property
    def rank(self) -> int | None:
        """The number of branches, or None for a coupled model."""
        return self.function.rank if isinstance(self.function, Model) else None

    @property
    def n_parameters(self) -> int:
        """The numbers in the function: as for a `Model`, or a coupled one's nonzero terms."""
        if isinstance(self.function, Model):
            return self.function.n_parameters
        return int(np.count_nonzero(self.function.coefficients))

    @property
    def n_nonlinear(self) -> int:
        """`n_parameters` without the offset and the linear term."""
        f = self.function
        if isinstance(f, Model):
            return f.n_parameters - f.offset.size - (0 if f.linear is None else f.linear.size)
        return int(np.count_nonzero(f.coefficients[:, f.exponents.sum(axis=1) > 1]))

    def equations(self, *, digits: int | None = 6) -> str:
        """The model's equations as text. A coupled model's are always in full precision."""
        f = self.function
        return f.equations(digits=digits) if isinstance(f, Model) else str(f)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `unbraid.load` reads."""
        files.write_atomically(path, as_text(self._document()) + "\n")

    def _document(self) -> dict[str, Any]:
        return document.to_document(self._kind, self.__getstate__())

    def __str__(self) -> str:
        return self.equations()

    def __repr__(self) -> str:
        sizes = [counted(len(self.inputs), "input"), counted(len(self.outputs), "output")]
        sizes += [counted(self._loop.hidden, "state")] * (self._kind != Narx._kind)
        form = (
            f"{self.n_nonlinear} nonlinear coefficients"
            if self.rank is None
            else counted(self.rank, "branch")
        )
        return f"<{type(self).__name__}: {', '.join(sizes)}, {form}>"

    def _table(self, u: Array, start: Array | None) -> tuple[Array, int]:
        """Z for a run, with `memory` rows before sample 0; and the first row to fill."""
        raise NotImplementedError

    def _blank(self, u: Array) -> Array:
        loop = self._loop
        Z = np.zeros((loop.memory + len(u), loop.width + u.shape[1]))
        Z[loop.memory :, loop.width :] = u
        return Z

    def _run(
        self, u: Array, start: Any, periodic: bool
    ) -> tuple[Array, simulation.DivergenceWarning | None]:
        loop, (Z, first) = self._loop, self._table(u, start)
        steady = True
        if periodic:
            if len(u) < loop.memory or first > loop.memory:
                raise InputError("a periodic input needs no y_start, and must outlast the lags")
            steady = simulation.settle(loop, self.function, Z) is not None
        warning = simulation.free_run(loop, self.function, Z, first, loop.memory)
        return Z, warning or (None if steady else simulation.unsteady())

    def _simulated(self, u: Any, start: Any, periodic: bool, like: Any) -> Any:
        """One output comes back as (T,), unless the signal `like` has columns."""
        inputs = signals.records(u, "u", len(self.inputs), self.inputs)
        several = signals.is_several(u)
        starts = signals.members(start) if several and signals.is_several(start) else [start]
        starts = starts * len(inputs) if start is None else starts
        if len(starts) != len(inputs):
            raise InputError(f"give a list of {len(inputs)} starts, one for each record, or none")
        flat = (
            np.ndim(signals.members(like)[0] if signals.is_several(like) else like) < 2
            and len(self.outputs) == 1
        )
        outputs = []
        for record, first in zip(inputs, starts, strict=True):
            Z, warning = self._run(record, first, checks.flag(periodic, "periodic"))
            if warning is not None:
                warnings.warn(warning, stacklevel=3)
            y = Z[self._loop.memory :, self._loop.observed].copy()
            outputs.append(y[:, 0] if flat else y)
        return outputs if several else outputs[0]


def signal_names(
    inputs: Names, outputs: Names, m: int, n: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A lone input is u and a lone output y, unless they have names."""
    left, right = checks.signature(inputs, outputs, m, n)
    left = ("u",) if inputs is None and m == 1 and "u" not in right else left
    right = ("y",) if outputs is None and n == 1 and "y" not in left else right
    if shared := set(left) & set(right):
        raise InputError(f"{min(shared)} names both an input and an output")
    return left, right


def _checked(function: object) -> Function:
    if not isinstance(function, Model | Polynomial):
        raise InputError(f"function must be a Model or a Polynomial, not {type(function).__name__}")
    return function


def narx_loop(y_lags: tuple[tuple[int, ...], ...], u_lags: tuple[tuple[int, ...], ...]) -> Loop:
    taps = [(channel, lag) for channel, lags in enumerate(y_lags + u_lags) for lag in lags]
    return Loop(tuple(taps), len(y_lags))


class Narx(System):
    """y(t) = function(past outputs, present and past inputs).

    The function's arguments are each output at its `y_lags`, and then each input at its `u_lags`.
    Both attributes hold a tuple of lags for each channel.
    """

    _kind = "narx"
    _fields = ("function", "inputs", "outputs", "y_lags", "u_lags")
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
    ) -> None:
        function = _checked(function)
        names = None if inputs is None else checks.name_list(inputs, "inputs")
        n, size = len(function.outputs), len(function.inputs)
        past = signals.lags_of(y_lags, "y_lags", 1, n)
        m = _input_count(u_lags, size - sum(map(len, past))) if names is None else len(names)
        driven = signals.lags_of(u_lags, "u_lags", 0, m)
        left, right = signal_names(names, outputs, m, n)
        taps = narx_loop(past, driven).taps
        if len(taps) != size:
            raise InputError(f"the lags give {len(taps)} regressors, but the function takes {size}")
        regressors = tuple(f"{(right + left)[c]}(t{f'-{lag}' if lag else ''})" for c, lag in taps)
        function = revised(function, inputs=regressors, outputs=tuple(f"{y}(t)" for y in right))
        self._set(function=function, inputs=left, outputs=right, y_lags=past, u_lags=driven)

    @cached_property
    def _loop(self) -> Loop:
        return narx_loop(self.y_lags, self.u_lags)

    def simulate(
        self, u: Signals, y_start: Signals | None = None, *, periodic: bool = False
    ) -> Any:
        """A free run as long as `u`, which begins with `y_start`. Without that, it starts at zero.

        If the signals were fitted far from zero, it starts at rest under the first input instead.

        With `periodic`, `u` is one period and the answer is the steady state. A run that diverges
        gives a `DivergenceWarning`, and NaN from there on.
        """
        return self._simulated(u, y_start, periodic, u if y_start is None else y_start)

    def _table(self, u: Array, start: Any) -> tuple[Array, int]:
        Z, memory = self._blank(u), self._loop.memory
        if start is None or (not memory and not np.size(start)):
            return self._at_rest(Z), memory
        y = signals.signal(
            signals.by_name(start, self.outputs, "y_start"), "y_start", len(self.outputs)
        )
        if not memory <= len(y) < len(u):
            raise InputError(
                f"y_start has {counted(len(y), 'sample')}, but needs at least the longest lag, "
                f"{memory}, and fewer than the {len(u)} of u; it is copied, not simulated"
            )
        Z[memory : memory + len(y), : y.shape[1]] = y
        return Z, memory + len(y)

    def _at_rest(self, Z: Array) -> Array:
        loop, bounds = self._loop, getattr(self.function, "bounds", None)
        if bounds is None or not loop.memory or ((bounds[0] <= 0) & (bounds[1] >= 0)).all():
            return Z
        level = Z[loop.memory].copy()
        for (channel, _), middle in zip(loop.taps, bounds.mean(axis=0), strict=True):
            level[channel] = middle if channel < loop.width else level[channel]
        steady = np.tile(level, (loop.memory + _RESTING, 1))
        settled = simulation.settle(loop, self.function, steady) is not None
        Z[: loop.memory] = steady[: loop.memory] if settled else level
        return Z


def _input_count(u_lags: Any, regressors: int) -> int:
    if isinstance(u_lags, list | tuple) and u_lags and isinstance(u_lags[0], Iterable):
        return len(u_lags)
    return max(regressors // (len(signals.lags_of(u_lags, "u_lags", 0, 1)[0]) or 1), 1)


class StateSpace(System):
    """x(t+1) = A x + B u + E zeta(x, u) and y = C x + D u + F eta(x, u).

    `xpowers` and `ypowers` hold the exponents of zeta and eta: a row for each term, with the states
    first and then the inputs. `function` maps (x, u) to (x(t+1), y).
    """

    _kind = "state-space"
    _fields = ("function", "inputs", "outputs")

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
    ) -> None:
        B = checks.shaped(B, "B", states=None, inputs=None)
        (n, m), C = B.shape, checks.shaped(C, "C", outputs=None, states=len(B))
        A = checks.shaped(A, "A", rows=n, states=n)
        D = checks.shaped(D, "D", outputs=len(C), inputs=m)
        exponents, coefficients = [np.eye(n + m)], [np.block([[A, B], [C, D]])]
        for name, given, powers, rows in (
            ("E", E, xpowers, (0, n)),
            ("F", F, ypowers, (n, len(C))),
        ):
            if given is not None and checks.real_array(given, name).size:
                key = "xpowers" if name == "E" else "ypowers"
                exponents.append(checks.shaped(powers, key, terms=None, variables=n + m))  # type: ignore[arg-type]
                block = checks.shaped(given, name, rows=rows[1], terms=len(exponents[-1]))
                coefficients.append(np.pad(block, [(rows[0], n + len(C) - sum(rows)), (0, 0)]))
        self._wrap(Polynomial(np.vstack(exponents), np.hstack(coefficients)), n, inputs, outputs)

    @classmethod
    def from_function(
        cls, function: Function, states: int, *, inputs: Names = None, outputs: Names = None
    ) -> Self:
        """A system from a `Model` or a `Polynomial` that maps (x, u) to (x(t+1), y)."""
        system = object.__new__(cls)
        system._wrap(_checked(function), checks.whole_number(states, "states", 0), inputs, outputs)
        return system

    def _wrap(self, function: Function, n: int, inputs: Names, outputs: Names) -> None:
        m, p = len(function.inputs) - n, len(function.outputs) - n
        if min(m, p) < 1:
            raise InputError(f"beside its {n} states, the model needs an input and an output")
        left, right = signal_names(inputs, outputs, m, p)
        taken = [name.removesuffix("_next") or name for name in left + right]
        states = checks.fresh_names("xsq", n, taken)
        function = revised(
            function, inputs=states + left, outputs=(*(f"{x}_next" for x in states), *right)
        )
        self._set(function=function, inputs=left, outputs=right)

    @property
    def n_states(self) -> int:
        return len(self.function.inputs) - len(self.inputs)

    @cached_property
    def _loop(self) -> Loop:
        n, width = self.n_states, len(self.function.outputs)
        taps = [(k, 1) for k in range(n)] + [(width + k, 0) for k in range(len(self.inputs))]
        return Loop(tuple(taps), width, hidden=n)

    @cached_property
    def _linear(self) -> Array:
        return checks.read_only(self.function.jacobian(np.zeros(len(self.function.inputs))))

    @property
    def A(self) -> Array:
        """The state matrix. A, B, C and D are the slopes at the zero state and input."""
        return self._linear[: self.n_states, : self.n_states]

    @property
    def B(self) -> Array:
        return self._linear[: self.n_states, self.n_states :]

    @property
    def C(self) -> Array:
        return self._linear[self.n_states :, : self.n_states]

    @property
    def D(self) -> Array:
        return self._linear[self.n_states :, self.n_states :]

    def simulate(
        self, u: Signals, x_start: Signals | None = None, *, periodic: bool = False
    ) -> Any:
        """The outputs of a free run from the state `x_start`, by default zero.

        With `periodic`, `u` is one period and the answer is the steady state. A run that diverges
        gives a `DivergenceWarning`, and NaN from there on.
        """
        return self._simulated(u, x_start, periodic, u)

    def _table(self, u: Array, start: Any) -> tuple[Array, int]:
        Z, memory = self._blank(u), self._loop.memory
        if start is not None:
            states = self.function.inputs[: self.n_states]
            start = labels.matched(start, states, "x_start", warn=False)
            Z[:memory, : self.n_states] = checks.shaped(start, "x_start", states=self.n_states)
        return Z, memory


def from_document(content: dict[str, Any]) -> System:
    kind, fields = document.fields_of(content)
    if kind == Narx._kind:
        return Narx(**fields)
    states = len(fields["function"].inputs) - len(fields["inputs"])
    return StateSpace.from_function(states=states, **fields)

"""A static function whose outputs are fed back to it. NARX and state-space models are both this."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.dynamics import kernels
from unbraid.functions.polynomial import Polynomial
from unbraid.model.forms import FORMS
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.pieces import pieces_of
from unbraid.numerics.linalg import Array, IntArray

Function = Model | Polynomial
# Fills Z from a row on, and returns the first row that is not finite, or the length of Z.
Runner = Callable[[Array, int], int]


def lagged(Z: Array, rows: np.ndarray, wires: tuple[IntArray, IntArray]) -> Array:
    """(len(rows), wires): those channels of Z at those lags before each row."""
    channels, lags = wires
    return Z.take(rows[:, None] * Z.shape[1] + (channels - lags * Z.shape[1]))


@dataclass(frozen=True)
class Loop:
    """The channels are the function's outputs, of which the first `hidden` are states, and then
    the external inputs. `taps` gives the channel and the lag of each of the function's arguments.
    """

    taps: tuple[tuple[int, int], ...]
    width: int  # the number of the function's outputs
    hidden: int = 0

    @cached_property
    def wires(self) -> tuple[IntArray, IntArray]:
        channels, lags = np.array(self.taps, dtype=np.int64).reshape(-1, 2).T
        return channels.copy(), lags.copy()

    @cached_property
    def memory(self) -> int:
        return max((lag for _, lag in self.taps), default=0)

    @cached_property
    def depth(self) -> int:
        """The longest lag at which the function's own outputs return to it."""
        return max(self.depths(self.width), default=0)

    @cached_property
    def lead(self) -> int:
        """The longest lag of a signal that is measured: the samples before a run can start."""
        return max((lag for channel, lag in self.taps if channel >= self.hidden), default=0)

    def window(self, outputs: int) -> int:
        """The first samples of a record among which that many outputs show the state."""
        return max(outputs + max(self.lead - self.depth, 0), self.lead)

    def depths(self, channels: int) -> list[int]:
        """The longest lag of each of the first channels."""
        lags = ([lag for own, lag in self.taps if own == k] for k in range(channels))
        return [max(own, default=0) for own in lags]

    @cached_property
    def fed(self) -> tuple[IntArray, IntArray]:
        """The channels and the lags of the values from which a run goes on, beside the inputs."""
        pairs = enumerate(self.depths(self.width))
        entries = [(k, lag) for k, depth in pairs for lag in range(1, depth + 1)]
        return Loop(tuple(entries), self.width).wires

    @cached_property
    def state(self) -> tuple[IntArray, IntArray]:
        """Those that are `fed`, and then the inputs among the function's arguments."""
        driven = self.wires[0] >= self.width
        channels, lags = (np.r_[a, b[driven]] for a, b in zip(self.fed, self.wires, strict=True))
        return channels, lags

    @property
    def observed(self) -> slice:
        return slice(self.hidden, self.width)

    def arguments(self, Z: Array, rows: np.ndarray) -> Array:
        """(len(rows), m): the function's arguments at those rows."""
        return lagged(Z, rows, self.wires)

    def run(self, function: Function, Z: Array, start: int) -> int:
        """Fills Z from row `start`, and returns the first row that is not finite, or its length."""
        with np.errstate(all="ignore"):
            return self.runner(function)(Z, start)

    def runner(self, function: Function) -> Runner:
        """`run` for one function, whose tables are made once."""
        coupled = isinstance(function, Polynomial)
        kernel: Callable[..., int] = kernels.compiled(
            kernels.run_terms if coupled else kernels.run_branches
        )
        tables: tuple[np.ndarray, ...] = (
            _terms(function)
            if isinstance(function, Polynomial)
            else (*tables_of(function), *_named_tables(function))
        )
        return lambda Z, start: kernel(Z, start, *self.wires, *tables)


# Every array below is a fresh one, since numba compiles anew for each that is read-only or strided.


def _terms(polynomial: Polynomial) -> tuple[np.ndarray, Array]:
    """Each monomial as an earlier one times an argument; and the coefficients in that order."""
    m, pairs, columns = len(polynomial.inputs), list[tuple[int, int]](), []
    places = {(0, k): k for k in range(1, m + 1)}
    for powers in polynomial.exponents:
        place = 0
        for factor in np.repeat(np.arange(1, m + 1), powers).tolist():
            if (place, factor) not in places:
                pairs.append((place, factor))
                places[place, factor] = m + len(pairs)
            place = places[place, factor]
        columns.append(place)
    C = np.zeros((len(polynomial.outputs), 1 + m + len(pairs)))
    C[:, columns] = polynomial.coefficients
    # Unsigned indices spare the compiled code a test for negative ones.
    return np.array(pairs, dtype=np.uint32).reshape(-1, 2), C


def _named_tables(model: Model) -> tuple[IntArray, Array]:
    forms, numbers = np.full(model.rank, -1), np.zeros((model.rank, 4))
    for i, g in enumerate(model.branches):
        if isinstance(g, NamedBranch):
            forms[i], numbers[i] = [*FORMS].index(g.form), [*g.coefficients[:3], g.exponent or 0]
    return forms, numbers


def tables_of(model: Model) -> tuple[Array, Array, Array, Array, IntArray, Array]:
    branches = [pieces_of(branch) for branch in model.branches]
    shape = np.max([(1, 1), *(g.powers.shape for g in branches)], axis=0)
    powers = np.zeros((model.rank, *shape))
    for table, g in zip(powers, branches, strict=True):
        table[: len(g.powers), : g.powers.shape[1]] = g.powers
    linear = np.zeros((len(model.W), len(model.V))) if model.linear is None else model.linear
    return (
        np.vstack([model.V.T, linear]).copy(),
        model.offset.copy(),
        model.W.copy(),
        np.array([g[:2] for g in branches]).reshape(-1, 2),
        np.array([len(g.powers) for g in branches], dtype=np.int64),
        powers,
    )

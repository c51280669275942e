"""The feedback loop round a static function, which describes NARX and state-space models alike.

A run is a table Z, with a row for each sample and a column for each channel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unbraid.dynamics import kernels
from unbraid.functions.polynomial import Polynomial
from unbraid.model.curve import Curve
from unbraid.model.model import Model
from unbraid.model.steps import AffineStep, CurveStep
from unbraid.model.tracing import trace
from unbraid.numerics.linalg import Array, IntArray

Function = Model | Polynomial
# Fills Z from a row on, and returns the first row that is not finite, or the length of Z.
Runner = Callable[[Array, int], int]


def lagged(Z: Array, rows: np.ndarray, wires: tuple[IntArray, IntArray]) -> Array:
    """Return, for each row, the values that Z has in the given channels at the given lags."""
    channels, lags = wires
    return Z.take(rows[:, None] * Z.shape[1] + (channels - lags * Z.shape[1]))


@dataclass(frozen=True)
class Loop:
    """The wiring that feeds a function its own past outputs and the external inputs.

    The channels are the function's outputs, of which the first `hidden` are states, and then the
    external inputs. `taps` gives the channel and the lag of each of the function's arguments.

    With a noise model, the function's last outputs are `disturbances`, one for each measured
    output, and their taps come last. The measured outputs are then the table's last columns. A run
    adds each prediction error to its disturbance, or nothing where the measurement is NaN.
    """

    taps: tuple[tuple[int, int], ...]
    width: int  # the number of the function's outputs
    hidden: int = 0
    disturbances: int = 0

    @cached_property
    def plant(self) -> "Loop":
        """Return the loop without its disturbances."""
        p, width = self.disturbances, self.width - self.disturbances
        kept = ((c, lag) for c, lag in self.taps if not width <= c < self.width)
        return Loop(tuple((c - p if c >= width else c, lag) for c, lag in kept), width, self.hidden)

    @property
    def noise_order(self) -> int:
        """Return the number of lags of each disturbance, which is 0 without a noise model."""
        return (len(self.taps) - len(self.plant.taps)) // (self.disturbances or 1)

    @cached_property
    def wires(self) -> tuple[IntArray, IntArray]:
        """Return the channels and the lags of the taps, as two arrays."""
        channels, lags = np.array(self.taps, dtype=np.int64).reshape(-1, 2).T
        return channels.copy(), lags.copy()

    @cached_property
    def memory(self) -> int:
        """Return the longest lag of any tap."""
        return max((lag for _, lag in self.taps), default=0)

    @cached_property
    def depth(self) -> int:
        """Return the longest lag at which the function's own outputs return to it."""
        return max(self.depths(self.width), default=0)

    @cached_property
    def lead(self) -> int:
        """Return the longest lag of a measured signal, after which a run can start."""
        taps = self.plant.taps if self.hidden else self.taps
        return max((lag for channel, lag in taps if channel >= self.hidden), default=0)

    def window(self, outputs: int) -> int:
        """Return how many first samples are needed for this many outputs to depend on the state."""
        return max(outputs + max(self.lead - self.depth, 0), self.lead)

    def depths(self, channels: int) -> list[int]:
        """Return the longest lag of each of the first channels."""
        return [max((lag for c, lag in self.taps if c == k), default=0) for k in range(channels)]

    @cached_property
    def fed(self) -> tuple[IntArray, IntArray]:
        """Return the channels and the lags of the past outputs from which a run goes on."""
        pairs = enumerate(self.depths(self.width))
        entries = [(k, lag) for k, depth in pairs for lag in range(1, depth + 1)]
        return Loop(tuple(entries), self.width).wires

    @cached_property
    def state(self) -> tuple[IntArray, IntArray]:
        """Return the channels and the lags of the past outputs, and then of the input taps."""
        driven = self.wires[0] >= self.width
        channels, lags = (np.r_[a, b[driven]] for a, b in zip(self.fed, self.wires, strict=True))
        return channels, lags

    @property
    def observed(self) -> slice:
        """Return the channels of the measured outputs."""
        return slice(self.hidden, self.width - self.disturbances)

    def with_prediction_errors(self, derivatives: Array) -> Array:
        """Return derivatives (N, width, ...) of the function's outputs as those of the channels.

        A disturbance's channel also gets the prediction error, so it loses its output's derivative.
        """
        if self.disturbances:
            derivatives = derivatives.copy()
            derivatives[:, self.observed.stop :] -= derivatives[:, self.observed]
        return derivatives

    def arguments(self, Z: Array, rows: np.ndarray) -> Array:
        """Return the function's arguments (len(rows), m) at these rows of a run."""
        return lagged(Z, rows, self.wires)

    def run(self, function: Function, Z: Array, start: int) -> int:
        """Fill Z from row `start`, and return the first row that is not finite, or its length."""
        with np.errstate(all="ignore"):
            return self.runner(function)(Z, start)

    def runner(self, function: Function) -> Runner:
        """Return a function that does what `run` does, with tables that are made only once."""
        kernel: Callable[..., int]
        tables: tuple[object, ...]
        if isinstance(function, Polynomial):
            kernel, tables = kernels.compiled(kernels.run_terms), _monomial_tables(function)
        else:
            kernel = kernels.compiled(kernels.run_branches)
            tables = self.disturbances, *_program_tables(function)
        return lambda Z, start: kernel(Z, start, *self.wires, *tables)


# Every array below is a fresh one, since numba compiles anew for each that is read-only or strided.


def _monomial_tables(polynomial: Polynomial) -> tuple[np.ndarray, Array]:
    """Return each monomial as an earlier one times an argument, and coefficients in that order."""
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


def _program_tables(model: Model) -> tuple[np.ndarray, ...]:
    """Return the steps to which a model of one layer is lowered, as `run_branches` takes them."""
    first, middle, last = model.chain.lower().steps
    assert isinstance(first, AffineStep) and isinstance(middle, CurveStep)
    assert isinstance(last, AffineStep) and last.offset is not None
    (V,), (W, *skips), curves = first.terms, last.terms, middle.curves
    linear = skips[0].factor.T if skips else np.zeros((last.size, len(V.factor)))
    rows = np.vstack([V.factor.T, linear]).copy()
    affine = rows, last.offset.array.copy(), W.factor.T.copy()
    return (*affine, *piece_tables(curves), *_instruction_tables(curves))


def piece_tables(curves: list[Curve]) -> tuple[Array, IntArray, Array]:
    """Return the curves' origins and widths (r, 2), their numbers of pieces, and their powers."""
    shape = np.max([(1, 1), *(g.powers.shape for g in curves)], axis=0)
    powers = np.zeros((len(curves), *shape))
    for table, g in zip(powers, curves, strict=True):
        table[: len(g.powers), : g.powers.shape[1]] = g.powers
    places = np.array([(g.origin, g.width) for g in curves]).reshape(-1, 2)
    return places, np.array([len(g.powers) for g in curves], dtype=np.int64), powers


def _instruction_tables(curves: list[Curve]) -> tuple[IntArray, IntArray, Array]:
    """Return where each curve's elementary term starts, and all their instructions and numbers."""

    def emit(operation: str, *operands: Any) -> list[tuple[str, float]]:
        if operation == "number":
            return [(operation, operands[0])]
        return [*(entry for operand in operands for entry in operand), (operation, 0.0)]

    starts, postfix = [0], []
    for curve in curves:
        if (term := curve.term) is not None:
            z = trace(lambda _, x: term.argument(x), [("argument", 0.0)], emit)
            postfix += trace(term.value, z, emit)
        starts.append(len(postfix))
    codes = np.array([kernels.INSTRUCTIONS.index(name) for name, _ in postfix], dtype=np.int64)
    return np.array(starts, dtype=np.int64), codes, np.array([number for _, number in postfix])

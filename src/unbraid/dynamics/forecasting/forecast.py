"""Forecasts a few samples ahead from many rows of a signal table at once."""

from functools import cached_property

import numpy as np

from unbraid.dynamics.loop import Function, Loop, lagged
from unbraid.numerics.linalg import Array, IntArray, row_chunks


class Stepper:
    """Advances the past outputs that a loop feeds back, which are laid out as in `Loop.fed`."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.size = loop, len(loop.fed[0])
        self._places = {(int(c), int(lag)): k for k, (c, lag) in enumerate(np.transpose(loop.fed))}

    @cached_property
    def is_fed(self) -> np.ndarray:
        """Return a mask of the function's arguments that are its own past outputs."""
        return self.loop.wires[0] < self.loop.width

    @cached_property
    def taken(self) -> IntArray:
        """Return the place of each such argument among the past outputs."""
        return np.array([self._places[tap] for tap in self.loop.taps if tap in self._places], int)

    @cached_property
    def successors(self) -> IntArray:
        """Return the place of each of the next past outputs, in [past outputs, new outputs]."""
        return np.array(
            [self._places.get((c, lag - 1), self.size + c) for c, lag in self._places], int
        )

    def arguments(self, Z: Array, rows: np.ndarray, past: Array) -> Array:
        """Return the function's arguments at these rows, with only the inputs taken from Z."""
        arguments = self.loop.arguments(Z, rows)
        arguments[:, self.is_fed] = past[:, self.taken]
        return arguments


def forecast(
    loop: Loop,
    function: Function,
    Z: Array,
    rows: np.ndarray,
    horizon: int,
    pasts: Array | None = None,
) -> Array:
    """Return the outputs (len(rows), p) at these rows of Z, as forecast `horizon` rows earlier.

    Z is the table of a run, so with a noise model it holds the disturbances. No forecast starts
    before row `loop.memory`. If `pasts` is given, it holds for each row of Z the past outputs from
    which that row is computed, and these replace those in Z. A forecast that overflows is NaN.
    """
    stepper, outputs = Stepper(loop), np.empty((len(rows), loop.plant.width - loop.hidden))
    for chunk in row_chunks(len(rows), stepper.size + len(loop.taps)):
        targets = rows[chunk]
        origins = np.maximum(targets - min(horizon, len(Z)) + 1, loop.memory)
        past = lagged(Z, origins, loop.fed) if pasts is None else pasts[origins]
        for remaining in range(int((targets - origins).max(initial=0)), -1, -1):
            begun = targets - remaining >= origins
            with np.errstate(all="ignore"):
                arguments = stepper.arguments(Z, targets[begun] - remaining, past[begun])
                values = function.values_at(arguments)
            past[begun] = np.hstack([past[begun], values])[:, stepper.successors]
        outputs[chunk] = values[:, loop.observed]
    return np.where(np.isfinite(outputs), outputs, np.nan)

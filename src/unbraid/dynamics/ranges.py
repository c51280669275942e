"""Measures how far a dynamic model is from the range that it was fitted on."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, row_chunks, safe_divisor

if TYPE_CHECKING:
    from unbraid.dynamics.base import System

# A run is far out when a signal is this many widths of its range beyond it. Responses have longer
# tails than inputs, so a fresh record like the fitted ones takes them further.
_FAR_INPUT, _FAR_RESPONSE = 0.5, 2.0


class ExtrapolationWarning(UserWarning):
    """A run went far beyond the range that the model was fitted on, or an equilibrium beyond it."""


def channel_ranges(system: "System") -> Array:
    """Return the fitted range (2, channels) of the plant's signals, with NaN if unknown."""
    loop = system.feedback_loop
    ranges = np.full((2, loop.width + len(system.inputs)), np.nan)
    if (bounds := getattr(system.function, "bounds", None)) is not None:
        np.fmin.at(ranges[0], loop.wires[0], bounds[0])
        np.fmax.at(ranges[1], loop.wires[0], bounds[1])
    if system.ranges is not None:
        ranges[:, loop.hidden :] = system.ranges
    return ranges


def excess(values: Array, ranges: Array) -> Array:
    """Return how many widths of its range (2, m) each value (N, m) lies beyond it, or else 0."""
    low, high = ranges
    widths = safe_divisor(np.where(high > low, high - low, np.abs(high)))
    return np.fmax(np.maximum(low - values, values - high) / widths, 0)


def validate_ranges(ranges: ArrayLike | None, signals: int) -> Array | None:
    """Return the checked ranges (2, signals) of the outputs and the inputs, or None."""
    if ranges is None:
        return None
    ranges = checks.array_of_shape(ranges, "ranges", ends=2, signals=signals)
    checks.require_safe_magnitude(ranges, "ranges")
    if (ranges[0] > ranges[1]).any():
        raise InputError("ranges must hold the least values, and then the greatest")
    return ranges


def far_run_warning(system: "System", Z: Array, first: int) -> ExtrapolationWarning | None:
    """Return a warning if a run goes far beyond the fitted range, from row `first` of Z on."""
    loop, ranges = system.forecast_loop, channel_ranges(system)
    if np.isnan(ranges).all() or first >= len(Z):
        return None
    inputs = _Signals(
        [f"the input {name}" for name in system.inputs],
        Z[first:, loop.width : loop.width + len(system.inputs)],
        ranges[:, loop.plant.width :],
    )
    with np.errstate(all="ignore"):
        found = inputs.find_far(_FAR_INPUT, transient=False)
        found = found or _responses(system, Z, first, ranges).find_far(
            _FAR_RESPONSE, transient=True
        )
    if found is None:
        return None
    return ExtrapolationWarning(
        f"The run goes far beyond the fitted range: at sample {first - loop.memory + found[0]}, "
        f"{found[1]}. The model may be far from the plant there."
    )


class _Signals(NamedTuple):
    """Some signals of a run (T, k), with their names and their fitted ranges (2, k)."""

    names: list[str]
    values: Array
    ranges: Array

    def find_far(self, limit: float, *, transient: bool) -> tuple[int, str] | None:
        """Return the first row that is `limit` widths beyond the range, and words for it.

        With `transient`, a start that is far out does not count if the run then enters the range.
        """
        ends = np.array([np.fmin.reduce(self.values), np.fmax.reduce(self.values)])
        if not (excess(ends, self.ranges) > limit).any():
            return None
        beyond = excess(self.values, self.ranges)
        if transient:
            beyond[: np.argmax(beyond.max(axis=1) == 0)] = 0
        for row, k in np.argwhere(beyond > limit)[:1].tolist():
            value, (low, high) = self.values[row, k], self.ranges[:, k]
            return (
                row,
                f"{self.names[k]} is {value:.4g}, but was fitted from {low:.4g} to {high:.4g}",
            )
        return None


def _responses(system: "System", Z: Array, first: int, ranges: Array) -> _Signals:
    """Return the outputs and the states of a run, or with a noise model its branches' arguments.

    Disturbances shift the outputs and the states, so their ranges then say little.
    """
    loop, function = system.forecast_loop, system.forecast_function
    if not loop.disturbances:
        names = [f"the output {name}" for name in system.outputs]
        names += [f"the state {name}" for name in function.inputs[: loop.hidden]]
        channels = np.r_[loop.observed, : loop.hidden]
        return _Signals(names, Z[first:, channels], ranges[:, channels])
    assert isinstance(function, Model)
    rows, rank = np.arange(first, len(Z)), function.rank
    chunks = row_chunks(len(rows), len(loop.taps))
    return _Signals(
        [f"the argument of branch {k + 1}" for k in range(rank)],
        np.vstack([loop.arguments(Z, rows[chunk]) @ function.V for chunk in chunks]),
        np.full((2, rank), np.nan) if function.spans is None else function.spans,
    )

"""Measures how far a dynamic model is from the range that it was fitted on."""

from typing import TYPE_CHECKING

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor

if TYPE_CHECKING:
    from unbraid.dynamics.base import System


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

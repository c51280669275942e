"""Free runs for users: steady states and warnings of divergence."""

import numpy as np

from unbraid.dynamics.loop import Function, Loop
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import Array, row_chunks, safe_divisor

# Outputs that end this many times beyond their fitted range have diverged, though still finite.
_RUNAWAY = 1e3
_MOST_PERIODS, _STEADY = 200, 1e-12


class DivergenceWarning(RuntimeWarning):
    """A simulation or a forecast diverged at `sample`, which is None if there is no steady state.

    `left_range` is the first sample beyond the fitted range, or None if there is none or the model
    records no range. Both count from 0.
    """

    sample: int | None = None
    left_range: int | None = None


class StabilityWarning(RuntimeWarning):
    """A fitted model is near instability, or diverges on inputs a little beyond its records."""


def outside_range(
    loop: Loop, function: Function, Z: Array, start: int, end: int
) -> np.ndarray | None:
    """Return a mask of rows `start` to `end` beyond the plant's fitted range, if it has one."""
    if isinstance(function, Polynomial) or (function.bounds is None and function.spans is None):
        return None
    beyond = np.ones(max(end - start, 0), bool)  # A state that has overflowed counts as beyond.
    for some in row_chunks(len(beyond), len(loop.taps)):
        arguments = loop.arguments(Z, np.arange(start, end)[some])[:, : len(loop.plant.taps)]
        if (finite := np.isfinite(arguments).all(axis=1)).any():
            with np.errstate(all="ignore"):
                beyond[some][finite] = function.outside(arguments[finite])
    return beyond


def free_run(
    loop: Loop, function: Function, Z: Array, start: int, origin: int, plant: Function | None = None
) -> DivergenceWarning | None:
    """Simulate Z in place from row `start`, and return a warning if the run diverges.

    Outputs are NaN from any overflow on. The warning counts row `origin` as sample 0. If
    `function` has a noise model, then `plant` is the part of it that records the fitted range.
    """
    end = loop.run(function, Z, start)
    Z[end:, : loop.width] = np.nan
    row = end if end < len(Z) else _first_runaway_row(loop.plant, plant or function, Z, start)
    if row is None:
        return None
    outcome = "The outputs are NaN from there on." if end < len(Z) else "It has not overflowed yet."
    beyond = outside_range(loop, plant or function, Z, start, row + 1)
    on_range, left = "The model records no fitted range.", None
    if beyond is not None and beyond.any():
        left = start - origin + int(beyond.argmax())
        last = start - origin + int(np.flatnonzero(~beyond).max(initial=-1)) + 1
        again = f", and for good at sample {last}" if left < last <= row - origin else ""
        on_range = f"It left the fitted range at sample {left}{again}."
    elif beyond is not None:
        on_range = "It had not left the fitted range."
    sample = row - origin
    warning = DivergenceWarning(f"The simulation diverged at sample {sample}. {on_range} {outcome}")
    warning.sample, warning.left_range = sample, left
    return warning


def _first_runaway_row(loop: Loop, function: Function, Z: Array, start: int) -> int | None:
    """Return the first row far beyond the fitted range, if the run also ends far beyond it."""
    if isinstance(function, Polynomial) or function.bounds is None or start >= len(Z):
        return None
    channels, _ = loop.wires
    fed = channels < loop.width
    reach = _RUNAWAY * safe_divisor(np.abs(function.bounds[:, fed]).max(axis=0))
    if not (np.abs(Z[-1 - loop.memory :, channels[fed]]) > reach).any():
        return None
    return start + int((np.abs(Z[start:, channels[fed]]) > reach).any(axis=1).argmax())


def overflow_warning(forecasts: Array) -> DivergenceWarning | None:
    """Return a warning if any of the forecasts (T, p) has overflowed, and so is NaN."""
    if not len(lost := np.flatnonzero(np.isnan(forecasts).any(axis=1))):
        return None
    warning = DivergenceWarning(
        f"The forecast diverged at {format_count(len(lost), 'sample')}, first at sample "
        f"{lost[0]}. The outputs are NaN there."
    )
    warning.sample = int(lost[0])
    return warning


def settle(loop: Loop, function: Function, Z: Array, tolerance: float = _STEADY) -> int | None:
    """Repeat the period in Z until its first rows hold the steady state; return the periods run.

    None means that there is no steady state, or that the next period diverges.
    """
    start, states = loop.memory, slice(loop.width)
    for periods in range(_MOST_PERIODS):
        if loop.run(function, Z, start) < len(Z):
            return None
        change = np.abs(Z[len(Z) - start :, states] - Z[:start, states]).max(axis=0, initial=0)
        Z[:start] = Z[len(Z) - start :]
        if (change <= tolerance * np.abs(Z[:, states]).max(axis=0)).all():
            return periods
    return None


def unsteady_warning() -> DivergenceWarning:
    """Return the warning that a periodic input has no steady state."""
    return DivergenceWarning(
        f"There is no steady state: the response still changes after {_MOST_PERIODS} periods."
    )

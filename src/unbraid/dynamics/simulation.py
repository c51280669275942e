"""Free runs for users: the steady state of a periodic input, and what is said of a divergence."""

import numpy as np

from unbraid.dynamics.loop import Function, Loop
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, chunks, nonzero

# Outputs that end this many times beyond their fitted range have diverged, though still finite.
_ASTRAY = 1e3
_MOST_PERIODS, _STEADY = 200, 1e-12
# Samples of a constant input that are run at a time, to find a state of rest.
_RESTING = 100


class DivergenceWarning(RuntimeWarning):
    """A simulation diverged at `sample`, or found no steady state, in which case that is None.

    `left_range` is the first sample beyond the fitted range, or None if there is none or the model
    records no range. Both count from 0.
    """

    sample: int | None = None
    left_range: int | None = None


class StabilityWarning(RuntimeWarning):
    """A fitted model is near instability, or diverges on inputs a little beyond its records."""


def outside(loop: Loop, function: Function, Z: Array, start: int, end: int) -> np.ndarray | None:
    """For those rows of a run, whether the function was used beyond its fitted range."""
    if not isinstance(function, Model) or (function.bounds is None and function.spans is None):
        return None
    parts = (np.arange(start, end)[some] for some in chunks(end - start, len(loop.taps)))
    with np.errstate(all="ignore"):
        return np.concatenate(
            [np.zeros(0, bool), *(function.outside(loop.arguments(Z, rows)) for rows in parts)]
        )


def free_run(
    loop: Loop, function: Function, Z: Array, start: int, origin: int
) -> DivergenceWarning | None:
    """Fills Z, with NaN from any divergence on. Sample 0 is row `origin`."""
    end = loop.run(function, Z, start)
    Z[end:, : loop.width] = np.nan
    row = end if end < len(Z) else _astray(loop, function, Z, start)
    if row is None:
        return None
    kept = "The outputs are NaN from there on." if end < len(Z) else "It has not overflowed yet."
    beyond = outside(loop, function, Z, start, row + 1)
    said, left = "The model records no fitted range.", None
    if beyond is not None and beyond.any():
        left = start - origin + int(beyond.argmax())
        last = start - origin + int(np.flatnonzero(~beyond).max(initial=-1)) + 1
        again = f", and for good at sample {last}" * (left < last <= row - origin)
        said = f"It left the fitted range at sample {left}{again}."
    elif beyond is not None:
        said = "It had not left the fitted range."
    warning = DivergenceWarning(f"The simulation diverged at sample {row - origin}. {said} {kept}")
    warning.sample, warning.left_range = row - origin, left
    return warning


def _astray(loop: Loop, function: Function, Z: Array, start: int) -> int | None:
    """The first row at which a run that ends far beyond its range had gone so far."""
    if not isinstance(function, Model) or function.bounds is None or start >= len(Z):
        return None
    channels, _ = loop.wires
    fed = channels < loop.width
    reach = _ASTRAY * nonzero(np.abs(function.bounds[:, fed]).max(axis=0))
    if not (np.abs(Z[-1 - loop.memory :, channels[fed]]) > reach).any():
        return None
    return start + int((np.abs(Z[start:, channels[fed]]) > reach).any(axis=1).argmax())


def settle(loop: Loop, function: Function, Z: Array, tolerance: float = _STEADY) -> int | None:
    """Moves the first rows of Z, one period, to the steady state. Returns the periods that took.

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


def holds_zero(bounds: Array) -> bool:
    return bool(((bounds[0] <= 0) & (bounds[1] >= 0)).all())


def resting_inputs(bounds: Array) -> Array:
    """Zero for each input whose range (2, m) holds it, and else the middle of that range."""
    return np.where((bounds[0] <= 0) & (bounds[1] >= 0), 0.0, bounds.mean(axis=0))


def level_of(loop: Loop, arguments: Array, inputs: int) -> Array:
    """A row of Z in which each channel has the value that it has among those arguments."""
    level = np.zeros(loop.width + inputs)
    level[loop.wires[0]] = arguments
    return level


def at_rest(loop: Loop, function: Function, level: Array) -> Array:
    """`memory` + 1 rows of the run that settles from this row of Z, or of that row if none does."""
    Z = np.tile(level, (2 * loop.memory + _RESTING, 1))
    settled = settle(loop, function, Z) is not None
    return Z[-1 - loop.memory :] if settled else np.tile(level, (loop.memory + 1, 1))


def unsteady() -> DivergenceWarning:
    return DivergenceWarning(
        f"There is no steady state: the response still changes after {_MOST_PERIODS} periods."
    )

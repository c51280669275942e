"""Where a dynamic model rests, and so where its runs start.

A model that records the `ranges` of its signals rests at an equilibrium within them. Unless they
all straddle zero, a run starts from the equilibrium under its first input. Exported code must find
that same point, so it is found by an iteration that is short in any language, the chord method:

    w += rate * gain (f(w, u) - w)        gain = (I - df/dw)^-1 at rest

Any other model starts from zero or, if it was fitted far from zero, from where a run settles.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unbraid.dynamics import simulation
from unbraid.dynamics.analysis.equilibria import ROUNDING, Balance, steady_slopes
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.ranges import channel_ranges
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    from unbraid.dynamics.base import System

# The chord method takes up to this many steps at each rate. The second suits a stiffening plant.
CHORD_RATES, CHORD_STEPS = (0.5, 0.05), 2000
# A plant integrates if its steady outputs would span this many times their measured range.
_INTEGRATING = 20
# Samples of a constant input that are run at a time, until a run settles.
_SETTLING_SAMPLES = 100


class Rest(NamedTuple):
    """The value of each of the plant's channels at rest, and how a run's start departs from it.

    `gain` is None if every run starts from `row`. `tolerances` bound the residuals at the start.
    """

    row: Array
    gain: Array | None = None
    tolerances: Array | None = None


def find_rest(system: "System") -> Rest:
    """Return the state of rest of a model."""
    if system.ranges is None:
        return _rest_from_bounds(system)
    row = _central_equilibrium(system, system.ranges)
    return Rest(row) if _contains_zero(system.ranges).all() else _movable_rest(system, row)


def starting_rows(system: "System", u: Array) -> Array:
    """Return the rows of the plant's channels before sample 0, for a run with this first input."""
    loop, function = system.feedback_loop, system.function
    if system.ranges is None and (middle := _middle_of_lags(system)) is not None:
        return _settled_rows(loop, function, np.r_[middle[: loop.width], u])[1:]
    return np.tile(_follow_input(loop, function, system.rest, u), (loop.memory, 1))


def _follow_input(loop: Loop, function: Function, rest: Rest, u: Array) -> Array:
    """Return the equilibrium under the input u by the chord method, or else the row of rest."""
    if rest.gain is None:
        return rest.row
    with np.errstate(all="ignore"):
        for rate in CHORD_RATES:
            row = np.r_[rest.row[: loop.width], u]
            for _ in range(CHORD_STEPS):
                residual = function.values_at(row[None, loop.wires[0]])[0] - row[: loop.width]
                if (np.abs(residual) <= rest.tolerances).all():
                    return row
                if not np.isfinite(residual).all():
                    break
                row[: loop.width] += rate * rest.gain @ residual
    return rest.row


def _central_equilibrium(system: "System", ranges: Array) -> Array:
    """Return the equilibrium under the resting inputs, or else one in the middle of the records."""
    loop, p = system.feedback_loop, len(system.outputs)
    candidates = list[Array]()
    for fixed, values in (
        (slice(loop.width, None), _resting_inputs(ranges[:, p:])),
        (loop.observed, ranges[:, :p].mean(axis=0)),
    ):
        balance = Balance(system, fixed, values)
        candidates += list(rows := balance.solve(widely=False))
        near = [row for row in rows if balance.excess(row) <= 1]
        if near:
            # A free run stays near stable equilibria, but a controller may hold any.
            shuns_unstable = system.noise is None
            return min(
                near,
                key=lambda row: (
                    not balance.is_within_range(row),
                    shuns_unstable and not balance.is_stable(row),
                ),
            )
    return min(candidates, key=balance.excess, default=balance.middle)


def _movable_rest(system: "System", row: Array) -> Rest:
    """Return a rest that follows the first input, unless the plant integrates."""
    loop, ranges = system.feedback_loop, channel_ranges(system)
    slopes, widths = steady_slopes(loop, system.function, row[None])[0], np.ptp(ranges, axis=0)
    try:
        gain = np.linalg.inv(np.eye(loop.width) - slopes[:, : loop.width])
    except np.linalg.LinAlgError:
        return Rest(row)
    spans = np.abs(gain @ slopes[:, loop.width :]) @ np.nan_to_num(widths[loop.width :])
    if (
        not np.isfinite(gain).all()
        or (spans > _INTEGRATING * widths[: loop.width])[loop.observed].any()
    ):
        return Rest(row)
    sizes = np.fmax(np.abs(ranges).max(axis=0), np.abs(row))
    return Rest(row, gain, ROUNDING * (sizes[: loop.width] + np.abs(slopes) @ sizes))


def _rest_from_bounds(system: "System") -> Rest:
    """Return the rest of a model that was built by hand, or saved without its ranges."""
    loop, bounds = system.feedback_loop, getattr(system.function, "bounds", None)
    if (middle := _middle_of_lags(system)) is not None:
        return _movable_rest(system, _settled_rows(loop, system.function, middle)[-1])
    row = np.zeros(loop.width + len(system.inputs))
    if system.is_state_space and system.start is not None and bounds is not None:
        row[loop.width :] = _resting_inputs(bounds[:, loop.hidden :])
    return Rest(row)


def _middle_of_lags(system: "System") -> Array | None:
    """Return the middle row of a NARX model whose function was fitted away from zero, or None."""
    loop, bounds = system.feedback_loop, getattr(system.function, "bounds", None)
    if system.is_state_space or bounds is None or _contains_zero(bounds).all():
        return None
    row = np.zeros(loop.width + len(system.inputs))
    row[loop.wires[0]] = bounds.mean(axis=0)
    return row


def _settled_rows(loop: Loop, function: Function, row: Array) -> Array:
    """Return `memory` + 1 rows of the run that settles from the row `row`, or else of `row`."""
    Z = np.tile(row, (2 * loop.memory + _SETTLING_SAMPLES, 1))
    settled = simulation.settle(loop, function, Z) is not None
    return Z[-1 - loop.memory :] if settled else np.tile(row, (loop.memory + 1, 1))


def _contains_zero(ranges: Array) -> np.ndarray:
    return (ranges[0] <= 0) & (ranges[1] >= 0)


def _resting_inputs(ranges: Array) -> Array:
    """Return zero for each input whose range (2, m) contains it, and else the range's middle."""
    return np.where(_contains_zero(ranges), 0.0, ranges.mean(axis=0))

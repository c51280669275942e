"""Finds where the time stamps of a record show that its samples do not follow one another.

Steps are measured in the usual step, or in months or working days if the dates follow those. A step
is a break only if it stands out from the clock's jitter and the stamps after it stay shifted. So a
late, a rounded or a coarse stamp leaves a record whole, and a lost sample does not.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.numerics.linalg import Array

# Names of a column or an index that tell the time.
TIME_NAME = re.compile(
    r"(?i)(?:.*[./])?%?(?:(?:elapsed|unix|epoch|rel|abs|sim|log|sample)[ _]?)?"
    r"(?:time(?:[ _]?stamp)?s?|date(?:[ _]?time)?s?|elapsed|seconds|zeit|datum|temps|tiempo|fecha)"
    r"(?:\W.*|_?(?:[mun]?s|secs?|seconds|min(?:utes)?|h|hrs?|hours|d|days|utc|local))?"
)
# These may name a signal too, such as a temperature T or a speed n.
TIME_LETTER = re.compile(r"(?i)%?t(?:\W.*|_s|_ms)?")
DATE_NAME = re.compile(r"(?i)(?<![a-z])(?:date|datum|fecha|month)")

DAY = 86400.0
_MONTH = 365.2425 / 12 * DAY
# Steps that differ by no more than this share are equal, which allows for rounding.
EVEN = 0.05
# A delay of this many usual steps is halfway between a sample on time and a lost one.
_LATE = 0.5
# A jump lies this many standard deviations of the jitter beyond the usual step.
_JITTER = 4.0
# What happens in at least this share of the steps is a regular feature of the clock.
_REGULAR_SHARE = 0.1
# A clock that stands still in this share of all its steps is coarse throughout.
_COARSE_SHARE = 0.3
# A step that is this far from a multiple of the usual one is off the grid. If that share of the
# steps is so, there is no grid.
_OFF_GRID, _IRREGULAR = 0.25, 0.35
# Without a grid, a jump is this many times longer than nearly all the steps.
_IRREGULAR_JUMP = 3
# Stamps on each side of a step, whose medians show whether a shift lasts.
_NEIGHBOURS = 5
# This many equal steps in a row are another sample rate, and not a series of gaps.
_EVEN_STEPS = 8
# The most working days that holidays take in a row.
_HOLIDAYS = 2


class Ticks(NamedTuple):
    """The kind of each time step between rows. Each mask has an entry for every step."""

    jumps: np.ndarray
    restarts: np.ndarray
    repeats: np.ndarray  # the time stands still, though the clock is fine enough to move
    uneven: np.ndarray  # no break, but not the usual step
    coarse: np.ndarray  # the clock is too coarse to move with each sample
    remark: str = ""  # a note for the user, if the steps are working days


def to_seconds(moments: np.ndarray) -> Array:
    """Return NumPy dates or durations as seconds from the first known one, with NaN for NaT."""
    if np.datetime_data(moments.dtype)[0] in ("Y", "M", "generic"):
        moments = moments.astype(f"{moments.dtype.kind}8[s]")
    return (moments - moments[np.argmin(np.isnat(moments))]) / np.timedelta64(1, "s")


def runs_backwards(steps: Array) -> bool:
    """Return whether more of the time steps fall than rise."""
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


def classify_steps(steps: Array, *, dated: bool) -> Ticks:
    """Classify the time steps of a rising clock, skipping NaN. With `dated`, they are seconds."""
    none = np.zeros(len(steps), bool)
    if not (steps > 0).any():
        return Ticks(none, steps < 0, none, none, steps == 0)
    # Dates that only label a few runs have no usual step of their own.
    labels = dated and (steps > 0).sum() < _NEIGHBOURS and (steps == 0).sum() > _EVEN_STEPS
    steps, remark = _calendar_steps(steps) if dated and not labels else (steps, "")
    steps = steps / min(_usual_step(steps[steps > 0]), DAY if labels else np.inf)
    limit, still, shift = _jump_threshold(steps), steps == 0, _lasting_shift(steps)
    jumps = (steps > limit) & (shift > _LATE) & ~_in_even_stretch(steps)
    if (coarse := _coarse_steps(still)).any():
        jumps = np.where(coarse, steps > limit * (1 if labels else _resolution(steps)), jumps)
    restarts = (steps < 0) & ((shift < -_LATE) | (steps <= -1) | coarse)
    repeats = still & (shift < -_LATE) & ~coarse
    uneven = (np.abs(steps - 1) > EVEN) & ~(jumps | restarts | repeats | coarse)
    return Ticks(jumps, restarts, repeats, uneven, coarse, remark)


def _coarse_steps(still: np.ndarray) -> np.ndarray:
    """Return a mask of the steps around which the clock stands still often, or in a fixed rhythm.

    A time that is written with few digits becomes so coarse only as it grows.
    """
    stops = np.flatnonzero(still)
    if len(stops) > max(_COARSE_SHARE * len(still), 2):
        return np.ones(len(still), bool)
    depth = np.zeros(len(still) + 1, int)
    if len(stops) > _EVEN_STEPS:
        spacings = sliding_window_view(np.diff(stops), _EVEN_STEPS)
        widest = spacings.max(axis=1)
        regular = (widest * _REGULAR_SHARE <= 1) | (widest - spacings.min(axis=1) <= 1)
        np.add.at(depth, np.maximum(stops[:-_EVEN_STEPS] - widest, 0)[regular], 1)
        np.add.at(depth, np.minimum(stops[_EVEN_STEPS:] + widest + 1, len(still))[regular], -1)
    return np.cumsum(depth)[:-1] > 0


def _resolution(steps: Array) -> Array:
    """Return for each rising step the larger median of the rising ones on its two sides, else 1."""
    moving, resolution = steps[steps > 0], np.ones(len(steps))
    padded = np.pad(moving, _NEIGHBOURS, constant_values=1)
    medians = np.median(sliding_window_view(padded, _NEIGHBOURS), axis=1)
    resolution[steps > 0] = np.maximum(medians[: len(moving)], medians[_NEIGHBOURS + 1 :])
    return resolution


def _usual_step(steps: Array) -> float:
    """Return the median step, or a common shorter step if most steps span lost samples."""
    median, short = np.quantile(steps, [0.5, 2 * _REGULAR_SHARE], method="lower")
    multiples = steps / short
    on_grid = np.mean(np.abs(multiples - np.round(multiples)) <= EVEN) > 1 - _REGULAR_SHARE
    return float(short if on_grid and median > (1 + _LATE) * short else median)


def _jump_threshold(steps: Array) -> float:
    """Return the longest step that does not count as a jump, in units of the usual step."""
    rising = steps[steps > 0]
    off = np.abs(rising - np.maximum(np.round(rising), 1))
    if np.mean(off > _OFF_GRID) > _IRREGULAR:
        return _IRREGULAR_JUMP * float(np.quantile(rising, 1 - EVEN, method="lower"))
    # Rounding turns a step of 1.4 units in the last digit into 1 or 2, in a fixed rhythm.
    doubles = np.flatnonzero(np.abs(rising - 2) <= EVEN)
    if len(doubles) > max(_REGULAR_SHARE * len(rising), _EVEN_STEPS):
        low, high = np.quantile(np.diff(doubles), [EVEN, 1 - EVEN])
        if high - low <= 1 and np.mean(rising > 2 + _LATE) < EVEN:
            return 2 + _LATE
    return 1 + max(_LATE, _JITTER * 1.4826 * float(np.median(off)))


def _lasting_shift(steps: Array) -> Array:
    """Return by how many usual steps the stamps after each step stay later than those before it."""
    # A restart or a long gap must not hide its neighbours.
    excess = np.nan_to_num(steps - 1)
    wide = np.abs(excess) > 1 + _LATE
    offsets = np.pad(np.r_[0, np.cumsum(np.where(wide, 0, excess))], _NEIGHBOURS - 1, mode="edge")
    odd = np.flatnonzero((np.abs(excess) > _LATE) & ~wide)
    windows = sliding_window_view(offsets, _NEIGHBOURS)
    shift = excess.copy()
    shift[odd] = np.median(windows[odd + _NEIGHBOURS], axis=1) - np.median(windows[odd], axis=1)
    return shift


def _in_even_stretch(steps: Array) -> np.ndarray:
    """Return a mask of the steps in a long stretch of equal ones, which is a rate and no gap."""
    same = np.r_[False, np.abs(np.diff(steps)) <= EVEN * np.abs(steps[1:])]
    stretch = np.cumsum(~same)
    return np.bincount(stretch)[stretch] >= _EVEN_STEPS


def calendar_step(steps: Array) -> float | None:
    """Return in seconds the step of dates that go by months or working days, or else None.

    A month counts with its mean length, and a working day as a day.
    """
    if np.ptp(steps) < DAY / 2:
        return None
    counted, remark = _calendar_steps(steps)
    return None if counted is steps else float(np.median(counted)) * (DAY if remark else _MONTH)


def _calendar_steps(steps: Array) -> tuple[Array, str]:
    """Convert steps in seconds to months or working days if they are such, and return any note."""
    rising = steps[steps > 0]
    months = np.round(rising / _MONTH)
    if months.all() and (np.abs(rising - months * _MONTH) < 4 * DAY).all():
        return np.round(steps / _MONTH), ""
    days = np.round(steps / DAY)
    # Summer time moves a stamp by an hour.
    if np.median(np.round(rising / DAY)) != 1 or np.nanmax(np.abs(steps / DAY - days)) > EVEN:
        return steps, ""
    # Records may start on any day, so each stretch has a week of its own.
    working, weekends = days.copy(), 0
    edges = np.flatnonzero(~(days >= 0))
    for first, end in zip(np.r_[0, edges + 1], np.r_[edges, len(days)], strict=True):
        dates = np.r_[0, np.cumsum(days[first:end])].astype(np.int64)
        week = np.bincount(dates % 7, minlength=7) > 0
        if week.sum() in (5, 6) and dates[-1] > 7:
            working[first:end] = np.diff(dates // 7 * week.sum() + np.cumsum(week)[dates % 7])
            weekends += dates[-1] // 7
    if weekends < 2:
        return steps, ""
    remark = "The dates are working days, which were taken as equal steps"
    holidays = (working > 1) & (working <= 1 + _HOLIDAYS)
    if 0 < holidays.mean() < _REGULAR_SHARE:
        return np.where(holidays, 1, working), f"{remark}, across holidays too."
    return working, f"{remark}."

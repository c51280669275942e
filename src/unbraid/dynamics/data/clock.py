"""Finds where the time stamps of a record show that its samples do not follow one another.

Steps are measured in the usual step, or in months or working days if the dates follow those. A step
is a break only if it stands out from the clock's jitter and the stamps after it stay shifted. So a
late, a rounded or a coarse stamp leaves a record whole, and a lost sample does not.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.numerics.linalg import Array

DAY = 86400.0
_MONTH = 365.2425 / 12 * DAY
# Steps that differ by no more than this share are equal, which allows for rounding.
EVEN = 0.05
# Halfway between a sample on time and a lost one.
_LATE = 0.5
# A jump lies this many standard deviations of the jitter beyond the usual step.
_JITTER = 4.0
# What happens in this share of the steps is a habit of the clock, and no accident.
_HABIT = 0.1
# A clock that stands still in this share of all its steps is coarse throughout.
_MOST = 0.3
# A step that is this far from a multiple of the usual one is off the grid. If that share of the
# steps is so, there is no grid.
_OFF_GRID, _IRREGULAR = 0.25, 0.35
# Without a grid, a jump is this many times longer than nearly all the steps.
_STRAY = 3
# Stamps on each side of a step, whose medians show whether a shift lasts.
_AROUND = 5
# So many equal steps in a row are another sample rate, and not as many gaps.
_RATE = 8
# The most working days that holidays take in a row.
_HOLIDAYS = 2


class Ticks(NamedTuple):
    """What the steps between rows are. Each mask has an entry for every step."""

    jumps: np.ndarray
    restarts: np.ndarray
    repeats: np.ndarray  # the time stands still, though the clock is fine enough to move
    uneven: np.ndarray  # no break, but not the usual step
    coarse: np.ndarray  # the clock is too coarse to move with each sample
    remark: str = ""  # on a calendar that the steps follow


def seconds(moments: np.ndarray) -> Array:
    """NumPy's dates or durations as seconds from the first of them, with NaN for NaT."""
    if np.datetime_data(moments.dtype)[0] in ("Y", "M", "generic"):
        moments = moments.astype(f"{moments.dtype.kind}8[s]")
    return (moments - moments[np.argmin(np.isnat(moments))]) / np.timedelta64(1, "s")


def runs_backwards(steps: Array) -> bool:
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


def ticks(steps: Array, *, dated: bool) -> Ticks:
    """Judge the steps of a rising clock. NaN is not judged. With `dated`, they are in seconds."""
    none = np.zeros(len(steps), bool)
    if not (steps > 0).any():
        return Ticks(none, steps < 0, none, none, steps == 0)
    # Dates that only label a few runs have no usual step of their own.
    labels = dated and (steps > 0).sum() < _AROUND and (steps == 0).sum() > _RATE
    steps, remark = _by_calendar(steps) if dated and not labels else (steps, "")
    steps = steps / min(_usual(steps[steps > 0]), DAY if labels else np.inf)
    limit, still, shift = _longest(steps), steps == 0, _lasting_shift(steps)
    jumps = (steps > limit) & (shift > _LATE) & ~_at_another_rate(steps)
    if (coarse := _coarse(still)).any():
        jumps = np.where(coarse, steps > limit * (1 if labels else _resolution(steps)), jumps)
    restarts = (steps < 0) & ((shift < -_LATE) | (steps <= -1) | coarse)
    repeats = still & (shift < -_LATE) & ~coarse
    uneven = (np.abs(steps - 1) > EVEN) & ~(jumps | restarts | repeats | coarse)
    return Ticks(jumps, restarts, repeats, uneven, coarse, remark)


def _coarse(still: np.ndarray) -> np.ndarray:
    """The steps among which the clock often stands still, or does so in a fixed rhythm.

    A time that is written with few digits becomes so coarse only as it grows.
    """
    stops = np.flatnonzero(still)
    if len(stops) > max(_MOST * len(still), 2):
        return np.ones(len(still), bool)
    depth = np.zeros(len(still) + 1, int)
    if len(stops) > _RATE:
        spacings = sliding_window_view(np.diff(stops), _RATE)
        widest = spacings.max(axis=1)
        habit = (widest * _HABIT <= 1) | (widest - spacings.min(axis=1) <= 1)
        np.add.at(depth, np.maximum(stops[:-_RATE] - widest, 0)[habit], 1)
        np.add.at(depth, np.minimum(stops[_RATE:] + widest + 1, len(still))[habit], -1)
    return np.cumsum(depth)[:-1] > 0


def _resolution(steps: Array) -> Array:
    """For each step that moves, the median of those before it or after it, whichever is larger."""
    moving, found = steps[steps > 0], np.ones(len(steps))
    padded = np.pad(moving, _AROUND, constant_values=1)
    medians = np.median(sliding_window_view(padded, _AROUND), axis=1)
    found[steps > 0] = np.maximum(medians[: len(moving)], medians[_AROUND + 1 :])
    return found


def _usual(steps: Array) -> float:
    """The median of positive steps, or a common shorter one if most steps span lost samples."""
    median, short = np.quantile(steps, [0.5, 2 * _HABIT], method="lower")
    multiples = steps / short
    on_grid = np.mean(np.abs(multiples - np.round(multiples)) <= EVEN) > 1 - _HABIT
    return float(short if on_grid and median > (1 + _LATE) * short else median)


def _longest(steps: Array) -> float:
    """The longest step that is no jump, in usual steps."""
    rising = steps[steps > 0]
    off = np.abs(rising - np.maximum(np.round(rising), 1))
    if np.mean(off > _OFF_GRID) > _IRREGULAR:
        return _STRAY * float(np.quantile(rising, 1 - EVEN, method="lower"))
    # A step of 1.4 last digits is written as 1 or 2 of them, in a fixed rhythm.
    doubles = np.flatnonzero(np.abs(rising - 2) <= EVEN)
    if len(doubles) > max(_HABIT * len(rising), _RATE):
        low, high = np.quantile(np.diff(doubles), [EVEN, 1 - EVEN])
        if high - low <= 1 and np.mean(rising > 2 + _LATE) < EVEN:
            return 2 + _LATE
    return 1 + max(_LATE, _JITTER * 1.4826 * float(np.median(off)))


def _lasting_shift(steps: Array) -> Array:
    """How much later than on time the stamps after each step are, beside those before it."""
    # A restart or a long gap must not hide its neighbours.
    excess = np.nan_to_num(steps - 1)
    wide = np.abs(excess) > 1 + _LATE
    offsets = np.pad(np.r_[0, np.cumsum(np.where(wide, 0, excess))], _AROUND - 1, mode="edge")
    odd = np.flatnonzero((np.abs(excess) > _LATE) & ~wide)
    windows = sliding_window_view(offsets, _AROUND)
    shift = excess.copy()
    shift[odd] = np.median(windows[odd + _AROUND], axis=1) - np.median(windows[odd], axis=1)
    return shift


def _at_another_rate(steps: Array) -> np.ndarray:
    """The steps within a stretch of equal ones."""
    same = np.r_[False, np.abs(np.diff(steps)) <= EVEN * np.abs(steps[1:])]
    stretch = np.cumsum(~same)
    return np.bincount(stretch)[stretch] >= _RATE


def _by_calendar(steps: Array) -> tuple[Array, str]:
    """Steps in seconds as months or as working days if they are such, with a remark."""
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
    if 0 < holidays.mean() < _HABIT:
        return np.where(holidays, 1, working), f"{remark}, across holidays too."
    return working, f"{remark}."

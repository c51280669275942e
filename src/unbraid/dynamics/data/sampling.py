"""Measures the sample time from time stamps, and compares one sample time with another.

The stamps are divided into blocks, over which jitter and rounding average out. Blocks at another
rate are left out, and the scatter of the rest gives a margin of error. The sample time is the
roundest number within that margin, and within 1%.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import clock
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array

# The length in seconds of each unit that a column's name may give, and its spellings.
_UNITS = {
    "ns": (1e-9, "ns"),
    "us": (1e-6, "[uµμ]s|micros|microseconds"),
    "ms": (1e-3, "ms|msecs?|millis|milliseconds"),
    "s": (1.0, "s|secs?|seconds"),
    "min": (60.0, "mins?|minutes"),
    "h": (3600.0, "h|hrs?|hours"),
    "days": (clock.DAY, "d|days"),
}
# Enough blocks for a median and a scatter. A stretch needs a few steps in each to be compared.
_BLOCKS = 8
LONG_STRETCH = 4 * _BLOCKS
# The margin of error, in standard errors. It is wide, since so few blocks estimate those.
_MARGIN = 4.0
# Sample times this close are the same: no fitted time constant is more accurate.
_SAME = 0.01


class SampleTimeWarning(UserWarning):
    """The time stamps of a signal have another step than the model's `dt`."""


class SampleTime(NamedTuple):
    """A sample time, and where it comes from."""

    value: float
    unit: str = ""  # such as "s" or "min", or "" if it is not known
    source: str = ""  # as in "column time", or "" if the user gave the value
    margin: float = 0.0  # by how much jitter and rounding may have moved the value
    part: str = ""  # as in " from line 50 on", if the source has several stretches

    def __str__(self) -> str:
        return f"{self.value:.7g} {self.unit}".rstrip() + f" in {self.source}{self.part}"

    def differs_from(self, other: "SampleTime") -> bool:
        """Return whether the two differ beyond their margins. Known units are converted."""
        scale = _UNITS[other.unit][0] / _UNITS[self.unit][0] if self.unit and other.unit else 1
        allowed = _SAME * self.value + self.margin + scale * other.margin
        return abs(self.value - scale * other.value) > allowed


def unit_in_name(name: str) -> str:
    """Return the unit in a name such as "time_ms" or "Time (min)", or "" if there is none."""
    last = "".join(re.findall(r"[^\W\d_]+", name.lower())[-1:])
    named = (u for u, (_, forms) in _UNITS.items() if re.fullmatch(forms, last))
    # In a name such as "time (0.1 s)", the unit is not the word alone.
    return "" if re.search(r"\d", name) else next(named, "")


def measure_step(stamps: Array, *, dated: bool) -> tuple[float, float] | None:
    """Return the step of unbroken stamps and its margin of error, or None if they hardly move."""
    rows = np.flatnonzero(np.isfinite(stamps))
    if not (moves := np.diff(stamps[rows]) != 0).all():
        # A coarse clock is right only at the samples where it has just moved on.
        rows = rows[1:][moves]
    if len(rows) < 3:
        return None
    rises = np.diff(stamps[rows])
    usual = np.median(rises / np.diff(rows))
    if dated and moves.all() and (calendar := clock.calendar_step(rises)):
        return calendar, 0.0
    edges = rows[np.unique(np.linspace(0, len(rows) - 1, _BLOCKS + 1).round().astype(int))]
    spans, counts = np.diff(stamps[edges]), np.diff(edges)
    excess = np.abs(spans - counts * np.median(spans / counts))
    # Rounding may move each end of a block by up to one rise of the clock.
    kept = excess <= max(2 * np.median(rises), _MARGIN * np.median(excess))
    step = spans[kept].sum() / counts[kept].sum()
    if not 0 < step < np.inf:
        return None
    rounding = np.spacing(np.abs(stamps[edges]).max()) / counts[kept].sum()
    scatter = np.std(spans[kept] / counts[kept], ddof=1) / np.sqrt(kept.sum())
    margin = float(_MARGIN * (scatter + rounding))
    # A whole step that most rows keep exactly is the true one, if the mean allows it.
    if np.mean(rises == usual) > 0.5 and usual % 1 == 0 and abs(usual - step) <= margin:
        clean = float(usual)
    else:
        clean = _roundest_step(float(step), min(margin, _SAME * float(step)))
    # Equal rises may still be rounded, and then hide up to one rise over the whole stretch.
    return clean, float(margin + abs(clean - step) + np.median(rises) / counts.sum())


def _roundest_step(step: float, margin: float) -> float:
    """Return the step within the margin that has the fewest digits, or whose rate has."""
    for digits in range(1, 16):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate - step) <= margin:
                return candidate
    return step


def common_sample_time(found: Sequence[SampleTime]) -> SampleTime | None:
    """Return the sample time of the records of one fit. Raise if they do not share one."""
    if not found:
        return None
    # The first that is accurate, or else the best, speaks for all, in the unit of the very first.
    alike = (each for each in found if each.unit == found[0].unit)
    best = min(alike, key=lambda each: max(each.margin / each.value, _SAME))
    for other in found:
        if best.differs_from(other):
            raise InputError(
                f"the sample time is {best}, but {other}; a model has only one time step, so "
                "resample the records or fit them apart. If the times are wrong, give --time none, "
                "or plain arrays in Python"
            )
    return best


def describe_mismatch(dt: float | None, found: Sequence[SampleTime]) -> list[str]:
    """Return a warning on the first of the sample times that is not a model's `dt`, if any."""
    return [
        f"The sample time is {each}, but the model's is {dt:.7g}. The model takes one time step "
        "for each row, so unless only the units differ, its answer is wrong. Resample the data."
        for each in found
        if dt is not None and SampleTime(dt).differs_from(each)
    ][:1]

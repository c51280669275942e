"""Splits rows of samples into records, within which each sample follows the one before."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import clock, sampling
from unbraid.functions.text import format_count, format_list
from unbraid.numerics.linalg import Array

# The most rows that a note lists for each cause.
_LISTED = 6


class Times(NamedTuple):
    """The time stamps of the rows."""

    values: Array  # one for each row, with NaN where it is not known
    dated: bool  # whether they are dates, in seconds
    label: str = ""  # the column that holds them, as in "column time"
    unit: str | None = None  # "" if it is not known, and None if the values only count the rows


class Split(NamedTuple):
    """Rows divided into records, with notes on what was done and warnings about the times."""

    records: list[np.ndarray]  # the rows of each, in the order of time
    notes: list[str]
    warnings: list[str]
    sample_times: list[sampling.SampleTime]  # of the long stretches, the longest first


class RowNumbering(NamedTuple):
    """How the user counts rows, such as by the lines of a file."""

    unit: str
    number: Callable[[int], object]

    def __call__(self, rows: np.ndarray) -> str:
        """Return the rows as text in the user's numbering, such as "lines 3, 8"."""
        numbers = [str(self.number(int(row))) for row in np.sort(rows)]
        return f"{self.unit}{'s' if len(rows) > 1 else ''} {format_list(numbers, _LISTED)}"


def split_into_records(
    signals: Array,
    missing: Mapping[str, np.ndarray],
    places: RowNumbering,
    times: Times | None = None,
    runs: tuple[str, np.ndarray] | None = None,
    pauses: np.ndarray | None = None,
) -> Split:
    """Split the rows of `signals` (rows, channels) into records, and note every change made.

    Args:
        missing: For each signal's name, the rows in which it has no value. These are left out.
        runs: A name, and a number for each row that is the same throughout a run.
        pauses: A count for each row, which rises where the file has an empty row or the like.
            That is a break, unless the time goes on evenly across it.
    """
    rows, split = np.arange(len(signals)), Split([], [], [], [])
    labels = np.zeros(len(rows)) if runs is None else runs[1]
    if are_interleaved(labels):
        rows = np.argsort(labels, kind="stable")
    cuts, trust_times = dict[str, np.ndarray](), False
    if times is not None:
        rows, ticks = _order_by_time(signals, rows, times, labels, places, split)
        cuts["where the time jumps"] = ticks.jumps
        cuts["where the time starts again"] = ticks.restarts
        cuts["where the time repeats"] = ticks.repeats
        trust_times = not ticks.coarse.any()
    if runs is not None:
        cuts[f"where {runs[0]} changes"] = np.diff(labels[rows]) != 0
    if pauses is not None:
        paused = (np.diff(pauses[rows]) != 0) & ~np.any([*cuts.values()], axis=0)
        if not trust_times:
            cuts["after an empty row or a skipped one"] = paused
        elif paused.any():
            split.notes.append(
                f"The time goes on across what was skipped before {places(rows[1:][paused])}, "
                "so the record does too."
            )
    absent = np.zeros(len(rows), bool)
    for name, gaps in missing.items():
        if (new_gaps := gaps[rows] & ~absent).any():
            split.notes.append(f"Left out {places(rows[new_gaps])}, where {name} is missing.")
        absent |= new_gaps
    starts = np.r_[True, absent[:-1]]
    causes = ["at the missing values"] if (starts & ~absent).sum() > 1 else []
    for cause, cut in cuts.items():
        if (new := np.r_[False, cut] & ~(starts | absent)).any():
            causes.append(f"{cause}, at {places(rows[new])}")
        starts |= new
    if not absent.all():
        split.records.extend(np.split(rows[~absent], np.flatnonzero(starts[~absent])[1:]))
    if causes:
        count = format_count(len(split.records), "record")
        split.notes.append(f"Split into {count}: {'; '.join(causes)}.")
    return split


def are_interleaved(runs: np.ndarray) -> bool:
    """Return whether the label of the run changes between most neighbouring rows."""
    return bool(np.mean(np.diff(runs) != 0) > 0.5) if len(runs) > 1 else False


def _order_by_time(
    signals: Array,
    rows: np.ndarray,
    times: Times,
    runs: np.ndarray,
    places: RowNumbering,
    split: Split,
) -> tuple[np.ndarray, clock.Ticks]:
    """Return the rows, oldest first and without duplicates, and the kinds of step between them.

    Notes, warnings and sample times are appended to `split`.
    """
    known = np.isfinite(times.values[rows])
    stamps = np.full(len(signals), np.nan)
    if known.any():
        at = np.arange(len(rows))
        stamps[rows] = np.interp(at, at[known], times.values[rows][known], np.nan, np.nan)

    def steps() -> Array:
        return np.where(np.diff(runs[rows]) == 0, np.diff(stamps[rows]), np.nan)

    if clock.runs_backwards(steps()):
        # The runs keep their order.
        blocks = np.split(rows, np.flatnonzero(np.diff(runs[rows])) + 1)
        rows = np.concatenate([block[::-1] for block in blocks])
        split.notes.append("The newest sample comes first, so the rows were taken in reverse.")
    ticks, still = clock.classify_steps(steps(), dated=times.dated), steps() == 0
    later, earlier = signals[rows[1:][still]], signals[rows[:-1][still]]
    same = np.zeros(len(still), bool)
    same[still] = ((later == earlier) | (np.isnan(later) & np.isnan(earlier))).all(axis=1)
    # Under a coarse clock, a signal at rest gives equal rows that are samples of their own.
    copies = same if same[still].all() else same & ticks.repeats
    if copies.any():
        split.notes.append(
            f"Left out {places(rows[1:][copies])}, where both the time and the signals repeat."
        )
        rows = rows[np.r_[True, ~copies]]
        ticks = clock.classify_steps(steps(), dated=times.dated)
    split.notes.extend(filter(None, [ticks.remark]))
    for marked, warning in (
        (ticks.uneven, "the time step changes, but a model takes it as constant."),
        (
            ticks.coarse & (steps() == 0),
            "rows share a time, here and later; they were taken as samples at equal steps.",
        ),
    ):
        if marked.any():
            place = filter(None, (places(rows[1:][marked][:1]), times.label))
            split.warnings.append(f"{', '.join(place)}: {warning}")
    if times.unit is not None:
        breaks = ticks.jumps | ticks.restarts | ticks.repeats | (np.diff(runs[rows]) != 0)
        split.sample_times.extend(_sample_times(times, rows, breaks, places))
    return rows, ticks


def _sample_times(
    times: Times, rows: np.ndarray, breaks: np.ndarray, places: RowNumbering
) -> Iterator[sampling.SampleTime]:
    """Yield the sample time of each long stretch of the rows between breaks, the longest first."""
    stretches = np.split(rows, np.flatnonzero(breaks) + 1)
    long = [part for part in stretches if len(part) > sampling.LONG_STRETCH]
    for part in sorted(long, key=len, reverse=True) or [max(stretches, key=len)]:
        if step := sampling.measure_step(times.values[part], dated=times.dated):
            where = f" from {places(part[:1])} on" if len(long) > 1 else ""
            yield sampling.SampleTime(step[0], times.unit or "", times.label, step[1], where)

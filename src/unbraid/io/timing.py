"""Finds the columns that tell the time of each row of a table, and reads them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import clock
from unbraid.dynamics.data.splitting import Times, are_interleaved
from unbraid.errors import InputError
from unbraid.io.tables import cells, dates
from unbraid.io.tables.table import Column, Table
from unbraid.numerics.linalg import Array

NAME = re.compile(
    r"(?i)(?:.*[./])?%?(?:(?:elapsed|unix|epoch|rel|abs|sim|log|sample)[ _]?)?"
    r"(?:time(?:[ _]?stamp)?s?|date(?:[ _]?time)?s?|elapsed|seconds|zeit|datum|temps|tiempo|fecha)"
    r"(?:\W.*|_?(?:[mun]?s|secs?|seconds|min(?:utes)?|h|hrs?|hours|d|days|utc|local))?"
)
# These may name a signal too, such as a temperature T or a speed n.
LETTER = re.compile(r"(?i)%?t(?:\W.*|_s|_ms)?")
_COUNTER = re.compile(r"(?i)%?(?:k|n|sample|step)(?:\W.*|_s|_ms)?")
_SPAN = re.compile(r"(?i)(?:ts|ms|millis|micros|secs?|minutes|hours|days|years?)(?:\W.*)?")
_DATE = re.compile(r"(?i)(?<![a-z])(?:date|datum|fecha|month)")
_INDEX = re.compile(r"(?i)|unnamed: ?0|index|idx|row")
# The share of a clock's steps that go one way, and the share if its name leaves no doubt.
_STEADY, _MOSTLY = 0.9, 0.65
# A clock may have this share of cells that are no numbers, such as a spreadsheet's errors.
_STRAY = 0.1
# Seconds since 1970 have been above this since 1973.
_UNIX = 1e8
_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


class _Clock(NamedTuple):
    columns: tuple[int, ...]
    times: Times
    kind: str  # one of `dates.Kind`, "numbers", or "counts" if it may only number the rows


def times_in(
    table: Table, free: list[int], rows: slice, runs: np.ndarray, *, first: int, chosen: bool
) -> tuple[set[int], Times | None]:
    """Those of the `free` columns that tell the time, and the best time that they give.

    With `chosen`, the user has said that they do. `runs` labels the `rows`. The column `first`
    needs no name for time, if it counts evenly.
    """
    reader = _Reader(table, rows, runs)
    found = [reader.column(k, first=k == first, chosen=chosen) for k in free]
    read = [own for own in found if own is not None]
    clocks = [own for own in reader.joined(read) if chosen or reader.is_ordered(own)]
    columns = {column for own in clocks for column in own.columns}
    table.notes += [f"Not used: {table.label(k)}, which is the time." for k in sorted(columns)]
    best = min(clocks, key=reader.demerit, default=None)
    return columns, None if best is None else best.times


class _Reader:
    def __init__(self, table: Table, rows: slice, runs: np.ndarray) -> None:
        self.table, self.rows = table, rows
        turns = are_interleaved(runs)
        self.order = np.argsort(runs, kind="stable") if turns else np.arange(len(runs))
        self.within = np.diff(runs[self.order]) == 0

    def steps(self, values: Array) -> Array:
        """The known steps within runs."""
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.diff(values[self.order])[self.within]
        return steps[np.isfinite(steps)]

    def label(self, column: int) -> str:
        return ("column " if self.table.names[column] else "") + self.table.label(column)

    def fault(self, row: int, column: int, message: str) -> InputError:
        return self.table.fault(range(len(self.table.rows))[self.rows][row], column, message)

    def column(self, column: int, *, first: bool, chosen: bool) -> _Clock | None:
        table, name = self.table, self.table.names[column]
        content, named = table.columns[column], chosen or bool(NAME.fullmatch(name))
        numeric = isinstance(content, np.ndarray) or any(
            cells.kind(cell) == "number" for cell in content[self.rows][:3]
        )
        timely = named or bool(LETTER.fullmatch(name))
        has_signals = len(table.names) - len(table.index_columns) > column + 2
        leading = (first and has_signals and not table.variables) or column in table.keys
        # Numbers such as 202401 are dates only under such a name, and "3 s" may be a signal.
        may_be_packed = numeric and (timely or leading or _SPAN.fullmatch(name))
        is_date = bool(_DATE.search(name))
        spelt = (
            dates.unpacked(content[self.rows], is_date=is_date)
            if may_be_packed or is_date
            else None
        )
        found = self.moments(column, spelt) if not numeric or spelt or is_date else None
        if found and (timely or found.kind != "durations" or not cells.is_data(content[0])):
            return found
        if not (timely or leading or _COUNTER.fullmatch(name) or _SPAN.fullmatch(name)):
            return None
        values, unread = self.numbers(content[self.rows])
        if len(unread) > _STRAY * len(values):
            if named:
                self.unreadable(column, chosen=chosen)
            return None
        if not named and not self.could_be_time(name, self.steps(values)):
            return None
        self.taken_as_missing(column, unread)
        # A count from 0, or a time with a unit, is no clock of the form 235900.
        if timely and len(str(content[self.rows][0])) > 2 and not re.search(r"[\W_]", name):
            packed = dates.packed_clock(values)
            if self.likeliest({"": values, "packed": self.unwrapped(packed)}, None) is not values:
                table.notes.append(f"Read {table.label(column)} as a time of day.")
                return _Clock((column,), Times(packed, False, self.label(column)), "times of day")
        dated = named and bool(np.fmin.reduce(values) > _UNIX)
        if not dated and _DATE.search(name):
            values, dated = values * clock.DAY, True
        kind = "numbers" if timely else "counts"
        return _Clock((column,), Times(values, dated, self.label(column)), kind)

    def numbers(self, content: Column) -> tuple[Array, list[int]]:
        """The values, and the rows that hold no number, where those are NaN."""
        unread = []
        if not isinstance(content, np.ndarray):
            values = self.table.likely_values(content)
            unread = [row for row, value in enumerate(values) if value is None]
            content = np.array(values, dtype=float)
        return np.where(np.isfinite(content), content, np.nan), unread

    def taken_as_missing(self, column: int, unread: Sequence[int]) -> None:
        for row in unread[:1]:
            cell = self.table.columns[column][self.rows][row]
            said = f"{str(cell)[:40]!r} is no time, so it was taken as missing."
            self.table.warnings.append(str(self.fault(row, column, said)))

    def unreadable(self, column: int, *, chosen: bool) -> None:
        content = self.table.columns[column][self.rows]
        row = next((k for k, cell in enumerate(content) if cells.kind(cell) == "text"), 0)
        said = f"{str(content[row])[:40]!r} cannot be read as a time, as 2024-01-31 23:59:00 can"
        if chosen:
            raise self.fault(row, column, said)
        self.table.warnings.append(f"{self.fault(row, column, said)}, so gaps go unnoticed.")

    def could_be_time(self, name: str, steps: Array) -> bool:
        """Whether numbers behave as a clock does, where their name leaves that open."""
        if len(steps) < 2 or not (step := np.median(steps)):
            return False
        even = np.mean(np.abs(steps - step) <= clock.EVEN * abs(step))
        if LETTER.fullmatch(name) or _COUNTER.fullmatch(name):
            return bool(np.mean(steps > 0) > _STEADY or even > _MOSTLY)
        if _SPAN.fullmatch(name):
            return bool(even > _STEADY)
        # Under a name of its own, a falling ramp or a sawtooth is more likely an input.
        if _INDEX.fullmatch(name):
            return bool(even > (_MOSTLY if any(self.table.names) else _STEADY))
        return bool(even > _STEADY and (steps > 0).all())

    def moments(self, column: int, spelt: list[str] | None) -> _Clock | None:
        cut, label = spelt or self.table.columns[column][self.rows], self.label(column)
        if (found := dates.moments(cut.tolist() if isinstance(cut, np.ndarray) else cut)) is None:
            return None
        self.taken_as_missing(column, found.unread)
        values = self.likeliest(found.readings, label)
        if found.kind == "dates" and (steady := dates.without_summer_time(values)) is not values:
            self.table.notes.append(f"The hour by which {label} shifts was taken for summer time.")
            values = steady
        return _Clock((column,), Times(values, found.kind == "dates", label), found.kind)

    def likeliest(self, readings: dict[str, Array], label: str | None) -> Array:
        """Return the reading with the most even steps. Without a `label`, the first wins a tie."""
        if len(readings) == 1:
            return next(iter(readings.values()))
        breaks, odd = {}, {}
        for order, values in readings.items():
            steps = self.steps(values)
            backwards = clock.runs_backwards(steps)
            ticks = clock.ticks(-steps if backwards else steps, dated=True)
            breaks[order] = np.r_[backwards, ticks.jumps | ticks.restarts]
            # Of two readings of dates that do as well, that with the shorter span has lost less.
            span = np.abs(steps).sum() if label else 0
            odd[order] = breaks[order][1:].sum() + ticks.uneven.sum(), span
        best, *others = sorted(readings, key=odd.__getitem__)
        rivals = [o for o in others if odd[o][0] == odd[best][0]]
        if label and any((breaks[order] != breaks[best]).any() for order in rivals):
            self.table.warnings.append(
                f"Took the dates in {label} as {_ORDERS[best]}, but they could be "
                f"{_ORDERS[rivals[0]]}; write them as 2024-01-31 to be sure."
            )
        return readings[best]

    def joined(self, clocks: list[_Clock]) -> list[_Clock]:
        """The clocks, with times of day added to their dates, or else carried past midnight."""
        days = next((own for own in clocks if own.kind == "dates" and self.is_daily(own)), None)
        found = []
        for own in clocks:
            values = own.times.values
            if own.kind == "times of day" and days is not None:
                times = Times(days.times.values + values, True, own.times.label)
                found.append(_Clock(days.columns + own.columns, times, "dates"))
            elif own.kind == "times of day":
                found.append(own._replace(times=own.times._replace(values=self.unwrapped(values))))
            elif own is not days or not any(other.kind == "times of day" for other in clocks):
                found.append(own)
        return found

    def is_daily(self, own: _Clock) -> bool:
        return not (self.steps(own.times.values) % clock.DAY).any()

    def unwrapped(self, values: Array) -> Array:
        """Times of day that go on past midnight, or minutes and seconds past the hour."""
        steps = self.steps(values)
        if not len(moving := steps[steps != 0]):
            return values
        usual = float(np.median(moving))
        known = self.order[np.isfinite(values[self.order])]
        own, carried = np.diff(values[known]), values.copy()
        for period in (3600, clock.DAY / 2, clock.DAY):
            turn = np.sign(usual) * period
            wraps = (own * usual < 0) & (np.abs(own + turn - usual) < abs(usual) / 2)
            carried[known[1:]] += turn * np.cumsum(wraps)
        return carried

    def is_ordered(self, own: _Clock) -> bool:
        """Whether it moves, and mostly one way. Otherwise a warning says that it was not used."""
        steps = self.steps(own.times.values)
        if not len(moving := steps[steps != 0]):
            return False
        if max(np.mean(moving > 0), np.mean(moving < 0)) > _MOSTLY:
            return own.kind == "dates" or len(moving) > 2 or len(moving) == len(steps)
        self.table.warnings.append(
            f"The values in {own.times.label} are in no order, so they were not taken as the "
            "time. If they are, sort the rows by them."
        )
        return False

    def demerit(self, own: _Clock) -> tuple[bool, float, bool]:
        """A true time is better than a count, a fine one than a coarse one, and then a date."""
        still = float(np.mean(np.r_[self.steps(own.times.values), 1] == 0))
        return own.kind == "counts", round(still, 1), own.kind != "dates"

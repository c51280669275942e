"""The detection and reading of the columns that give the time of each row of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import clock, sampling
from unbraid.dynamics.data.splitting import Times, are_interleaved
from unbraid.errors import InputError
from unbraid.io.tables import cells, dates
from unbraid.io.tables.table import Column, Table
from unbraid.numerics.linalg import Array

_COUNTER = re.compile(r"(?i)%?(?:k|n|sample|step)(?:\W.*|_s|_ms)?")
_SPAN = re.compile(r"(?i)(?:ts|ms|millis|micros|secs?|minutes|hours|days|years?)(?:\W.*)?")
_INDEX = re.compile(r"(?i)|unnamed: ?0|index|idx|row")
# The share of a clock's steps that go one way, and the share if its name leaves no doubt.
_STEADY, _MOSTLY = 0.9, 0.65
# A clock may have this share of cells that are not numbers, such as a spreadsheet's errors.
_UNREADABLE_SHARE = 0.1
# Seconds since 1970 have been above this since 1973.
_UNIX = 1e8
# A spreadsheet's dates, in days since 1900, have been above this since 1927.
_SERIAL_DAYS = 1e4
_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


class _Clock(NamedTuple):
    """One candidate for the time of each row, and the columns that it was read from."""

    columns: tuple[int, ...]
    times: Times
    kind: str  # one of `dates.Kind`, "numbers", or "counts" if it may only number the rows


def find_times(
    table: Table, free: list[int], rows: slice, runs: np.ndarray, *, first: int, chosen: bool
) -> tuple[set[int], Times | None]:
    """Return the `free` columns that hold times, and the best of the times that they give.

    With `chosen`, the user has said that these columns hold times. `runs` gives the run of each of
    the `rows`. The column `first` may be a time under any name, if its steps are even.
    """
    reader = _ClockReader(table, rows, runs)
    readings = [reader.read_column(k, first=k == first, chosen=chosen) for k in free]
    read = [candidate for candidate in readings if candidate is not None]
    combined = reader.combine_dates_and_times(read)
    clocks = [candidate for candidate in combined if chosen or reader.is_ordered(candidate)]
    columns = {column for candidate in clocks for column in candidate.columns}
    table.notes += [f"Not used: {table.label(k)}, which is the time." for k in sorted(columns)]
    best = min(clocks, key=reader.sort_key, default=None)
    return columns, None if best is None else best.times


class _ClockReader:
    """A reader of columns as times, which judges them by their steps within each run."""

    def __init__(self, table: Table, rows: slice, runs: np.ndarray) -> None:
        self.table, self.rows = table, rows
        turns = are_interleaved(runs)
        self.order = np.argsort(runs, kind="stable") if turns else np.arange(len(runs))
        self.within = np.diff(runs[self.order]) == 0

    def steps(self, values: Array) -> Array:
        """Return the steps between consecutive values of each run, without NaN or infinity."""
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.diff(values[self.order])[self.within]
        return steps[np.isfinite(steps)]

    def error_at(self, row: int, column: int, message: str) -> InputError:
        return self.table.error_at(range(len(self.table.rows))[self.rows][row], column, message)

    def read_column(self, column: int, *, first: bool, chosen: bool) -> _Clock | None:
        """Return the column as a clock, or None if its name and values do not suggest a time."""
        table, name, label = self.table, self.table.names[column], self.table.column_phrase(column)
        content, named = table.columns[column], chosen or bool(clock.TIME_NAME.fullmatch(name))
        numeric = isinstance(content, np.ndarray) or any(
            cells.kind(cell) == "number" for cell in content[self.rows][:3]
        )
        suggests_time = named or bool(clock.TIME_LETTER.fullmatch(name))
        has_signals = len(table.names) - len(table.index_columns) > column + 2
        leading = (first and has_signals and not table.arrays) or column in table.excluded
        # Numbers such as 202401 are dates only under such a name, and "3 s" may be a signal.
        may_be_packed = numeric and (suggests_time or leading or _SPAN.fullmatch(name))
        is_date = bool(clock.DATE_NAME.search(name))
        spelt = None
        if may_be_packed or is_date:
            spelt = dates.spell_packed_dates(content[self.rows], is_date=is_date)
        parsed = self.read_dates(column, spelt) if not numeric or spelt or is_date else None
        if parsed and (
            suggests_time or parsed.kind != "durations" or not cells.is_data(content[0])
        ):
            return parsed
        if not (suggests_time or leading or _COUNTER.fullmatch(name) or _SPAN.fullmatch(name)):
            return None
        values, unread = self.parse_numbers(content[self.rows])
        if len(unread) > _UNREADABLE_SHARE * len(values):
            if named:
                self.report_unreadable(column, chosen=chosen)
            return None
        if not named and not self.could_be_time(name, self.steps(values)):
            return None
        self.warn_unparsed(column, unread)
        # Numbers such as 235900 may be times of day, unless they start small or have a unit.
        if suggests_time and len(str(content[self.rows][0])) > 2 and not re.search(r"[\W_]", name):
            packed = dates.packed_clock_seconds(values)
            readings = {"": values, "packed": self.unwrap(packed)}
            if self.most_even_reading(readings, None) is not values:
                table.notes.append(f"Read {table.label(column)} as a time of day.")
                return _Clock((column,), Times(packed, False, label, "s"), "times of day")
        dated = named and bool(np.fmin.reduce(values) > _UNIX)
        unit: str | None = sampling.unit_in_name(name)
        if not dated and is_date:
            # Smaller numbers may be years or months, and not a spreadsheet's days.
            unit = "s" if np.fmin.reduce(values) > _SERIAL_DAYS else None
            values, dated = values * clock.DAY, True
        elif not (suggests_time or _SPAN.fullmatch(name)) and self.counts_rows(name, values):
            unit = None
        kind = "numbers" if suggests_time else "counts"
        return _Clock((column,), Times(values, dated, label, unit), kind)

    def counts_rows(self, name: str, values: Array) -> bool:
        """Return whether a rising column, which is not named for time, only numbers the rows."""
        if name and (_COUNTER.fullmatch(name) or _INDEX.fullmatch(name)):
            return True
        return bool(abs(np.median(self.steps(values))) == 1)

    def parse_numbers(self, content: Column) -> tuple[Array, list[int]]:
        """Return the cells as floats, and the rows whose text is not a number and became NaN."""
        unread = []
        if not isinstance(content, np.ndarray):
            values = self.table.likely_values(content)
            unread = [row for row, value in enumerate(values) if value is None]
            content = np.array(values, dtype=float)
        return np.where(np.isfinite(content), content, np.nan), unread

    def warn_unparsed(self, column: int, unread: Sequence[int]) -> None:
        for row in unread[:1]:
            cell = self.table.columns[column][self.rows][row]
            problem = f"{str(cell)[:40]!r} is not a time, so it was taken as missing."
            self.table.warnings.append(str(self.error_at(row, column, problem)))

    def report_unreadable(self, column: int, *, chosen: bool) -> None:
        """Report a time column that cannot be parsed: an error if `chosen`, or else a warning."""
        content = self.table.columns[column][self.rows]
        row = next((k for k, cell in enumerate(content) if cells.kind(cell) == "text"), 0)
        problem = f"{str(content[row])[:40]!r} cannot be read as a time, as 2024-01-31 23:59:00 can"
        if chosen:
            raise self.error_at(row, column, problem)
        self.table.warnings.append(f"{self.error_at(row, column, problem)}, so gaps go unnoticed.")

    def could_be_time(self, name: str, steps: Array) -> bool:
        """Return whether the steps are regular enough for a time column with this vague name."""
        if len(steps) < 2 or not (step := np.median(steps)):
            return False
        even = np.mean(np.abs(steps - step) <= clock.EVEN * abs(step))
        if clock.TIME_LETTER.fullmatch(name) or _COUNTER.fullmatch(name):
            return bool(np.mean(steps > 0) > _STEADY or even > _MOSTLY)
        if _SPAN.fullmatch(name):
            return bool(even > _STEADY)
        # Under a name of its own, a falling ramp or a sawtooth is more likely an input.
        if _INDEX.fullmatch(name):
            return bool(even > (_MOSTLY if any(self.table.names) else _STEADY))
        return bool(even > _STEADY and (steps > 0).all())

    def read_dates(self, column: int, spelt: list[str] | None) -> _Clock | None:
        """Return a column of dates, times of day or durations as a clock, or else None.

        `spelt`, if given, is the text to parse in place of the column's cells.
        """
        cut = spelt or self.table.columns[column][self.rows]
        parsed = dates.parse_times(cut.tolist() if isinstance(cut, np.ndarray) else cut)
        label = self.table.column_phrase(column)
        if parsed is None:
            return None
        self.warn_unparsed(column, parsed.unread)
        values = self.most_even_reading(parsed.readings, label)
        if parsed.kind == "dates" and (steady := dates.without_summer_time(values)) is not values:
            self.table.notes.append(f"The hour by which {label} shifts was taken for summer time.")
            values = steady
        # Periods are numbered, and their length is not known.
        unit = None if any(str(cell).startswith("period ") for cell in cut[:1]) else "s"
        return _Clock((column,), Times(values, parsed.kind == "dates", label, unit), parsed.kind)

    def most_even_reading(self, readings: dict[str, Array], label: str | None) -> Array:
        """Return the reading with the most even steps. Without a `label`, the first wins a tie."""
        if len(readings) == 1:
            return next(iter(readings.values()))
        breaks, irregularity = {}, {}
        for order, values in readings.items():
            steps = self.steps(values)
            backwards = clock.runs_backwards(steps)
            ticks = clock.classify_steps(-steps if backwards else steps, dated=True)
            breaks[order] = np.r_[backwards, ticks.jumps | ticks.restarts]
            # Of two readings of dates that do as well, that with the shorter span has lost less.
            span = np.abs(steps).sum() if label else 0
            irregularity[order] = breaks[order][1:].sum() + ticks.uneven.sum(), span
        best, *others = sorted(readings, key=irregularity.__getitem__)
        rivals = [o for o in others if irregularity[o][0] == irregularity[best][0]]
        if label and any((breaks[order] != breaks[best]).any() for order in rivals):
            self.table.warnings.append(
                f"Took the dates in {label} as {_ORDERS[best]}, but they could be "
                f"{_ORDERS[rivals[0]]}; write them as 2024-01-31 to be sure."
            )
        return readings[best]

    def combine_dates_and_times(self, clocks: list[_Clock]) -> list[_Clock]:
        """Return the clocks, with times of day added to their dates or unwrapped at midnight."""
        dated = (each for each in clocks if each.kind == "dates")
        days = next(filter(self.has_whole_days, dated), None)
        combined = []
        for each in clocks:
            values = each.times.values
            if each.kind == "times of day" and days is not None:
                times = Times(days.times.values + values, True, each.times.label, "s")
                combined.append(_Clock(days.columns + each.columns, times, "dates"))
            elif each.kind == "times of day":
                combined.append(
                    each._replace(times=each.times._replace(values=self.unwrap(values)))
                )
            elif each is not days or not any(other.kind == "times of day" for other in clocks):
                combined.append(each)
        return combined

    def has_whole_days(self, candidate: _Clock) -> bool:
        return not (self.steps(candidate.times.values) % clock.DAY).any()

    def unwrap(self, values: Array) -> Array:
        """Return times of day with their jumps at each hour, noon or midnight removed."""
        steps = self.steps(values)
        if not len(moving := steps[steps != 0]):
            return values
        step = float(np.median(moving))
        known = self.order[np.isfinite(values[self.order])]
        jumps, carried = np.diff(values[known]), values.copy()
        for period in (3600, clock.DAY / 2, clock.DAY):
            turn = np.sign(step) * period
            wraps = (jumps * step < 0) & (np.abs(jumps + turn - step) < abs(step) / 2)
            carried[known[1:]] += turn * np.cumsum(wraps)
        return carried

    def is_ordered(self, candidate: _Clock) -> bool:
        """Return whether the clock moves mostly one way, and warn if it moves in no order."""
        steps = self.steps(candidate.times.values)
        if not len(moving := steps[steps != 0]):
            return False
        if max(np.mean(moving > 0), np.mean(moving < 0)) > _MOSTLY:
            return candidate.kind == "dates" or len(moving) > 2 or len(moving) == len(steps)
        self.table.warnings.append(
            f"The values in {candidate.times.label} are in no order, so they were not taken as the "
            "time. If they are, sort the rows by them."
        )
        return False

    def sort_key(self, candidate: _Clock) -> tuple[bool, float, bool]:
        """Return a key that puts times before counts, then fine before coarse, then dates first."""
        repeat_share = float(np.mean(np.r_[self.steps(candidate.times.values), 1] == 0))
        return candidate.kind == "counts", round(repeat_share, 1), candidate.kind != "dates"

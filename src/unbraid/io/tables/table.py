"""`Table`, the columns of cells that every reader produces and that become numbers on demand."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import format_list
from unbraid.io.tables import cells
from unbraid.numerics.linalg import Array

Column = Array | Sequence[object]

# Cells of each column that are searched for signs of its kind and of its decimal mark.
_SAMPLE = 1000
_INDEX_NAME = re.compile(
    r"(?i)unnamed: ?0|index|idx|id|run|row|case|obs|term|record"
    r"|(?:sample|row|run)[ _]?(?:id|no\.?|names?)?"
    r"|no\.?|nr\.?|#|\.{3}1"
)
_DECIMAL = "give the decimal mark (--decimal, or decimal= in Python)"


class ArrayColumns(NamedTuple):
    """The columns that one array of a file became. `shape` is the shape of one sample."""

    columns: range
    shape: tuple[int, ...]


class SkippedArrays(str):
    """The note that lists the arrays of a file which gave no columns."""


@dataclass
class Table:
    """Named columns of cells, with each row's place in the file and notes on the reading."""

    names: list[str]  # "" where a column has none
    columns: list[Column]
    rows: Sequence[int]  # each row's number in the file
    unit: str = "line"  # what those numbers count
    decimal: str | None = None  # as the user gave it
    semicolons: bool = False  # whether they separate the cells, as they do beside decimal commas
    arrays: dict[str, ArrayColumns] = field(default_factory=dict)  # in a file of named arrays
    scalars: dict[str, list[float]] = field(default_factory=dict)  # its sample times and rates
    preamble: str = ""  # the text above the data
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # notes on what may have been data
    index: list[object] | None = None  # the labels of a data frame's rows
    index_columns: dict[str, Column] = field(default_factory=dict)  # its levels, if it was stored
    pauses: list[int] = field(default_factory=list)  # empty or skipped rows that may end a record
    unreadable: dict[int, str] = field(default_factory=dict)  # why a column of data is unusable
    flags: set[int] = field(default_factory=set)  # columns that were stored as booleans
    declared: set[int] = field(default_factory=set)  # columns that were stored as categories
    excluded: set[int] = field(default_factory=set)  # columns that get no role by default
    parts: list[list[int]] = field(default_factory=list)  # the columns of each file, if several
    skip: str | None = None  # the lines that the user skips; None if the format has no lines

    def set_names(self, names: list[str]) -> None:
        """Set the columns' names, and add a number to each name that repeats.

        The headings 0, 1, 2, 0, 1 of unnamed frames that were joined name nothing.
        """
        if names.count("0") > 1:
            names = ["" if name.isdecimal() else name for name in names]
        counts, seen, self.names = Counter(names), Counter[str](), list(names)
        for k in (k for k, name in enumerate(names) if name and counts[name] > 1):
            while self.names[k] in counts:
                seen[names[k]] += 1
                self.names[k] = f"{names[k]}_{seen[names[k]]}"
        if seen:
            self.notes.append(f"Numbered the columns that are all named {format_list(seen)}.")

    def describe_rows(self, numbers: Sequence[int]) -> str:
        """Return increasing row numbers in words, as in "lines 1 to 9, 12"."""
        ranges = _consecutive_ranges(numbers)
        runs = (f"{a} to {b}" if b > a + 1 else f"{a}, {b}" if b > a else str(a) for a, b in ranges)
        return f"{self.unit}{'s' if len(numbers) > 1 else ''} {format_list(runs, 8)}"

    def skip_advice(self, numbers: Sequence[int]) -> str:
        """Return advice on how to leave out the rows with these numbers."""
        ranges = (f"{a}-{b}" for a, b in _consecutive_ranges(numbers))
        lines = ",".join(filter(None, [self.skip, *ranges]))
        if len(numbers) == len(self.rows):
            return "to do without this column, choose others (--inputs and --outputs)"
        where = self.describe_rows(numbers)
        if self.skip is None or len(lines) > 500:
            return f"correct or remove {where}"
        return f'leave out {where} with --skip {lines} (skip="{lines}" in Python)'

    def label(self, column: int) -> str:
        """Return the column's name for messages, or its array or position if it has none."""
        if self.names[column]:
            return self.names[column]
        for name, variable in self.arrays.items():
            if column in variable.columns:
                return f"{name} {column - variable.columns.start + 1}" if variable.shape else name
        return f"column {column + 1}"

    def column_phrase(self, column: int) -> str:
        """Return the label as it stands in a sentence, such as "column speed" or "column 3"."""
        return f"column {self.names[column]}" if self.names[column] else self.label(column)

    def error_at(self, row: int, column: int, message: str) -> InputError:
        """Return an InputError that puts the place of a cell before the message."""
        return InputError(f"{self.unit} {self.rows[row]}, {self.column_phrase(column)}: {message}")

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return the columns as floats, with NaN where missing. Text or infinity is an error."""
        if faulty := [column for column in columns if column in self.unreadable]:
            raise self.error_at(0, faulty[0], self.unreadable[faulty[0]])
        block = np.empty((len(self.rows), len(columns)))
        for place, column in enumerate(columns):
            block[:, place] = self._parse_column(column)
        if (infinite := np.isinf(block)).any():
            row, place = np.argwhere(infinite)[0]
            advice = self.skip_advice([self.rows[k] for k in np.flatnonzero(infinite.any(axis=1))])
            problem = f"the value is infinite, or too large for a float; {advice}"
            raise self.error_at(row, columns[place], problem)
        return block

    def _parse_column(self, column: int) -> Array:
        if isinstance(content := self.columns[column], np.ndarray):
            return content
        mark = self.decimal or self._decimal_mark(column)
        values = [cells.value(cell, mark) for cell in content]
        if None in values:
            faulty = [number for number, x in zip(self.rows, values, strict=True) if x is None]
            problem = cells.why_not_a_number(content[row := values.index(None)], mark)
            raise self.error_at(row, column, f"{problem}; {self.skip_advice(faulty)}")
        if not self.decimal:
            self._refuse_stray_mark(column, mark)
        return np.array(values)

    def likely_values(self, content: Sequence[object]) -> list[float | None]:
        """Return the cells' numbers under the likelier decimal mark, with None for text."""
        shown = set(map(cells.evident_mark, content[:_SAMPLE]))
        mark = "," if "," in shown or (self.semicolons and "." not in shown) else "."
        return [cells.value(cell, self.decimal or mark) for cell in content]

    def _refuse_stray_mark(self, column: int, mark: str) -> None:
        """Raise InputError for a cell such as 2.125 beside 1,5, unless another proves grouping."""
        content, other = self.columns[column], "," if mark == "." else "."
        strays = [k for k, cell in enumerate(content) if isinstance(cell, str) and other in cell]
        unclear = strays and all(cells.evident_mark(content[row]) == "?" for row in strays)
        if unclear and mark in map(cells.evident_mark, content):
            raise self._ambiguous_mark_error(strays[0], column)

    def _ambiguous_mark_error(self, row: int, column: int) -> InputError:
        problem = f"it is unclear whether {self.columns[column][row]} is in the thousands"
        return self.error_at(row, column, f"{problem}; {_DECIMAL}")

    def _decimal_mark(self, column: int) -> str:
        """Return the decimal mark that the column shows, or else that the other columns show."""
        content = self.columns[column]
        shown = Counter(map(cells.evident_mark, content[:_SAMPLE]))
        if not shown["."] + shown[","]:
            shown = Counter(map(cells.evident_mark, content))
        if shown["."] + shown[","] or not shown["?"]:
            return "," if shown[","] > shown["."] else "."
        row = next(row for row, cell in enumerate(content) if cells.evident_mark(cell) == "?")
        cell_mark = "," if "," in str(content[row]) else "."
        default_mark = "," if self.semicolons else "."
        marks = self._evident_marks or {default_mark}
        if len(marks) > 1 or (not self._evident_marks and cell_mark != default_mark):
            raise self._ambiguous_mark_error(row, column)
        (mark,) = marks
        if mark != cell_mark:
            number = cells.value(content[row], mark)
            self.notes.append(f"In {self.label(column)}, {content[row]} was read as {number:g}.")
        return mark

    @cached_property
    def _evident_marks(self) -> set[str]:
        texts = (column[:_SAMPLE] for column in self.columns if not isinstance(column, np.ndarray))
        return {mark for text in texts for mark in map(cells.evident_mark, text) if mark} - {"?"}

    def holds_data(self, column: int) -> bool:
        """Return whether any cell is a quantity, and the column is not a declared category."""
        if column in self.unreadable:
            return True
        if isinstance(content := self.columns[column], np.ndarray):
            return not self.is_empty(column)
        return column not in self.declared and any(map(cells.is_data, content))

    def is_empty(self, column: int) -> bool:
        missing = (cells.kind(cell) == "missing" for cell in self.columns[column])
        return column not in self.unreadable and all(missing)

    def is_flag(self, column: int) -> bool:
        """Return whether the column holds only true and false."""
        if isinstance(self.columns[column], np.ndarray):
            return column in self.flags
        filled = (cell for cell in self.columns[column] if cells.kind(cell) != "missing")
        return all(map(cells.is_boolean, filled)) and self.holds_data(column)

    def is_setting(self, column: int) -> bool:
        """Return whether the column has a number at the top and none below, as a sample rate may.

        An unnamed column beside one of words may be a list of settings, and fill up to half the
        rows.
        """
        is_list = column and not self.names[column] and not self.holds_data(column - 1)
        count = max(len(self.rows) // 2, 1) if is_list else 1
        first, rest = self.columns[column][:count], self.columns[column][count:]
        lone = len(rest) > 1 and column not in self.unreadable and any(map(cells.is_data, first))
        return lone and all(cells.kind(cell) == "missing" for cell in rest)

    def is_constant(self, column: int) -> bool:
        """Return whether every row has the same cell in this column."""
        first = self.columns[column][0]
        readable = column not in self.unreadable and not isinstance(first, cells.Unreadable)
        return readable and all(cell == first for cell in self.columns[column])

    def keep_rows(self, rows: slice) -> None:
        """Remove every row outside the slice."""
        self.columns, self.rows = [column[rows] for column in self.columns], self.rows[rows]
        self.index = None if self.index is None else self.index[rows]
        self.index_columns = {name: column[rows] for name, column in self.index_columns.items()}

    def skipped_numbers(self) -> list[int]:
        """Return the row numbers between the first and the last that are not in the table."""
        if self.rows[-1] - self.rows[0] < len(self.rows):
            return []
        return np.setdiff1d(np.arange(self.rows[0], self.rows[-1]), self.rows).tolist()

    def is_row_count(self, column: int) -> bool:
        """Return whether the column's first `_SAMPLE` cells count up from 0 or 1."""
        values = [cells.value(cell, ".") for cell in self.columns[column][:_SAMPLE]]
        return len(values) > 2 and any(values == [*range(k, k + len(values))] for k in (0, 1))

    def is_index(self, column: int) -> bool:
        """Return whether the column is excluded, or its name and values show it is a row index."""
        if column in self.excluded:
            return True
        if self.arrays or not (self.names[column] or any(self.names)):
            return False
        if column > 1:
            return bool(_INDEX_NAME.fullmatch(self.names[column])) and self.is_row_count(column)
        if not (_INDEX_NAME.fullmatch(self.names[column]) or (column == 0 and not self.names[0])):
            return False
        values = [cells.value(cell, ".") for cell in self.columns[column][:_SAMPLE]]
        distinct = len(set(values)) == len(values)
        return (distinct or not self.names[column]) and all(map(cells.is_whole, values))


def _consecutive_ranges(numbers: Sequence[int]) -> list[tuple[int, int]]:
    parts = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts]

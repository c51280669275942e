"""Columns of cells, which become numbers only when they are asked for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import listing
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


class Variable(NamedTuple):
    """An array of a file, as columns. `shape` is that of one sample."""

    columns: range
    shape: tuple[int, ...]


@dataclass
class Table:
    names: list[str]  # "" where a column has none
    columns: list[Column]
    rows: Sequence[int]  # each row's number in the file
    unit: str = "line"  # what those numbers count
    decimal: str | None = None  # as the user gave it
    semicolons: bool = False  # whether they separate the cells, as they do beside decimal commas
    variables: dict[str, Variable] = field(default_factory=dict)
    preamble: str = ""  # the text above the data
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # notes on what may have been data
    index: list[object] | None = None  # the labels of a data frame's rows
    index_columns: dict[str, Column] = field(default_factory=dict)  # its levels, if it was stored
    pauses: list[int] = field(default_factory=list)  # empty or skipped rows that may end a record
    unreadable: dict[int, str] = field(default_factory=dict)  # columns of data, and why not
    flags: set[int] = field(default_factory=set)  # columns that were stored as booleans
    declared: set[int] = field(default_factory=set)  # columns that were stored as categories
    keys: set[int] = field(default_factory=set)  # columns that get no role by default
    parts: list[list[int]] = field(default_factory=list)  # the columns of each file, if several
    skip: str | None = None  # the lines that the user skips, or None if none can be

    def set_names(self, names: list[str]) -> None:
        """Take these names, with a number after each that repeats.

        The headings 0, 1, 2, 0, 1 of unnamed frames that were joined name nothing.
        """
        names = (
            ["" if name.isdecimal() else name for name in names] if names.count("0") > 1 else names
        )
        counts, seen, self.names = Counter(names), Counter[str](), list(names)
        for k in (k for k, name in enumerate(names) if name and counts[name] > 1):
            while self.names[k] in counts:
                seen[names[k]] += 1
                self.names[k] = f"{names[k]}_{seen[names[k]]}"
        if seen:
            self.notes.append(f"Numbered the columns that are all named {listing(seen)}.")

    def places(self, numbers: Sequence[int]) -> str:
        """Return these rising numbers of rows in words, as in "lines 1 to 9, 12"."""
        runs = (
            f"{a} to {b}" if b > a + 1 else f"{a}, {b}" if b > a else str(a)
            for a, b in _runs(numbers)
        )
        return f"{self.unit}{'s' if len(numbers) > 1 else ''} {listing(runs, 8)}"

    def way_out(self, numbers: Sequence[int]) -> str:
        """Return the advice on how to do without the rows that have these numbers."""
        lines = ",".join(filter(None, [self.skip, *(f"{a}-{b}" for a, b in _runs(numbers))]))
        if len(numbers) == len(self.rows):
            return "to do without this column, choose others (--inputs and --outputs)"
        if self.skip is None or len(lines) > 500:
            return f"correct or remove {self.places(numbers)}"
        return f'leave out {self.places(numbers)} with --skip {lines} (skip="{lines}" in Python)'

    def label(self, column: int) -> str:
        if self.names[column]:
            return self.names[column]
        for name, variable in self.variables.items():
            if column in variable.columns:
                return f"{name} {column - variable.columns.start + 1}" if variable.shape else name
        return f"column {column + 1}"

    def fault(self, row: int, column: int, message: str) -> InputError:
        name = "column " * bool(self.names[column]) + self.label(column)
        return InputError(f"{self.unit} {self.rows[row]}, {name}: {message}")

    def numbers(self, columns: Sequence[int]) -> Array:
        """(rows, columns), with NaN for what is missing. Text and infinity are refused."""
        for column in filter(self.unreadable.__contains__, columns):
            raise self.fault(0, column, self.unreadable[column])
        block = np.empty((len(self.rows), len(columns)))
        for place, column in enumerate(columns):
            block[:, place] = self._column(column)
        if np.isinf(block).any():
            row, place = np.argwhere(np.isinf(block))[0]
            advice = self.way_out(
                [self.rows[k] for k in np.flatnonzero(np.isinf(block).any(axis=1))]
            )
            raise self.fault(
                row, columns[place], f"the value is infinite, or too large for a float; {advice}"
            )
        return block

    def _column(self, column: int) -> Array:
        if isinstance(content := self.columns[column], np.ndarray):
            return content
        mark = self.decimal or self.mark(column)
        values = [cells.value(cell, mark) for cell in content]
        if None in values:
            faulty = [number for number, x in zip(self.rows, values, strict=True) if x is None]
            said = cells.complaint(content[row := values.index(None)], mark)
            raise self.fault(row, column, f"{said}; {self.way_out(faulty)}")
        if not self.decimal:
            self._refuse_stray_mark(column, mark)
        return np.array(values)

    def likely_values(self, content: Sequence[object]) -> list[float | None]:
        """Return the cells' numbers under the likelier decimal mark, with None for text."""
        shown = set(map(cells.mark_shown, content[:_SAMPLE]))
        mark = "," if "," in shown or (self.semicolons and "." not in shown) else "."
        return [cells.value(cell, self.decimal or mark) for cell in content]

    def _refuse_stray_mark(self, column: int, mark: str) -> None:
        """Beside 1,5 the cell 2.125 is in the thousands only if another plainly is."""
        content, other = self.columns[column], "," if mark == "." else "."
        strays = [
            row for row, cell in enumerate(content) if isinstance(cell, str) and other in cell
        ]
        unclear = strays and all(cells.mark_shown(content[row]) == "?" for row in strays)
        if unclear and mark in map(cells.mark_shown, content):
            raise self._unclear(strays[0], column)

    def _unclear(self, row: int, column: int) -> InputError:
        cell = self.columns[column][row]
        return self.fault(
            row, column, f"it is unclear whether {cell} is in the thousands; {_DECIMAL}"
        )

    def mark(self, column: int) -> str:
        """The decimal mark that the column shows, or failing that the rest of the table."""
        content = self.columns[column]
        shown = Counter(map(cells.mark_shown, content[:_SAMPLE]))
        if not shown["."] + shown[","]:
            shown = Counter(map(cells.mark_shown, content))
        if shown["."] + shown[","] or not shown["?"]:
            return "," if shown[","] > shown["."] else "."
        row = next(row for row, cell in enumerate(content) if cells.mark_shown(cell) == "?")
        own = "," if "," in str(content[row]) else "."
        usual = "," if self.semicolons else "."
        marks = self._marks or {usual}
        if len(marks) > 1 or (not self._marks and own != usual):
            raise self._unclear(row, column)
        (mark,) = marks
        if mark != own:
            number = cells.value(content[row], mark)
            self.notes.append(f"In {self.label(column)}, {content[row]} was read as {number:g}.")
        return mark

    @cached_property
    def _marks(self) -> set[str]:
        texts = (column[:_SAMPLE] for column in self.columns if not isinstance(column, np.ndarray))
        return {mark for text in texts for mark in map(cells.mark_shown, text) if mark} - {"?"}

    def holds_data(self, column: int) -> bool:
        """False for an empty column, and for one of labels or dates."""
        if column in self.unreadable:
            return True
        if isinstance(content := self.columns[column], np.ndarray):
            return not self.is_empty(column)
        return column not in self.declared and any(map(cells.is_data, content))

    def is_empty(self, column: int) -> bool:
        missing = (cells.kind(cell) == "missing" for cell in self.columns[column])
        return column not in self.unreadable and all(missing)

    def is_flag(self, column: int) -> bool:
        """Whether it holds only true and false."""
        if isinstance(self.columns[column], np.ndarray):
            return column in self.flags
        filled = (cell for cell in self.columns[column] if cells.kind(cell) != "missing")
        return all(map(cells.is_truth, filled)) and self.holds_data(column)

    def is_setting(self, column: int) -> bool:
        """Whether it has a number in its first row and nothing below, as a sample rate may.

        Without a name, and beside a column of words, it may be a list of settings.
        """
        is_list = column and not self.names[column] and not self.holds_data(column - 1)
        count = max(len(self.rows) // 2, 1) if is_list else 1
        first, rest = self.columns[column][:count], self.columns[column][count:]
        lone = len(rest) > 1 and column not in self.unreadable and any(map(cells.is_data, first))
        return lone and all(cells.kind(cell) == "missing" for cell in rest)

    def is_constant(self, column: int) -> bool:
        """Whether every row has the same cell."""
        first = self.columns[column][0]
        readable = column not in self.unreadable and not isinstance(first, cells.Unreadable)
        return readable and all(cell == first for cell in self.columns[column])

    def keep(self, rows: slice) -> None:
        """Drop the other rows."""
        self.columns, self.rows = [column[rows] for column in self.columns], self.rows[rows]
        self.index = None if self.index is None else self.index[rows]
        self.index_columns = {name: column[rows] for name, column in self.index_columns.items()}

    def absent(self) -> list[int]:
        """The numbers between those of its first and last rows that no row has."""
        if self.rows[-1] - self.rows[0] < len(self.rows):
            return []
        return np.setdiff1d(np.arange(self.rows[0], self.rows[-1]), self.rows).tolist()

    def counts(self, column: int) -> bool:
        """Whether it numbers the rows from 0 or 1."""
        values = [cells.value(cell, ".") for cell in self.columns[column][:_SAMPLE]]
        return len(values) > 2 and any(values == [*range(k, k + len(values))] for k in (0, 1))

    def is_index(self, column: int) -> bool:
        """Whether it only labels the rows, as its heading and its distinct whole numbers show."""
        if column in self.keys:
            return True
        if self.variables or not (self.names[column] or any(self.names)):
            return False
        if column > 1:
            return bool(_INDEX_NAME.fullmatch(self.names[column])) and self.counts(column)
        if not (_INDEX_NAME.fullmatch(self.names[column]) or (column == 0 and not self.names[0])):
            return False
        values = [cells.value(cell, ".") for cell in self.columns[column][:_SAMPLE]]
        distinct = len(set(values)) == len(values)
        return (distinct or not self.names[column]) and all(map(cells.is_whole, values))


def _runs(numbers: Sequence[int]) -> list[tuple[int, int]]:
    """Return the first and the last of each run of consecutive numbers."""
    parts = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts]

"""Tables side by side, row for row, such as a file of inputs and a file of outputs."""

import re
from dataclasses import dataclass, field

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import format_count
from unbraid.io.tables import cells
from unbraid.io.tables.table import ArrayColumns, Table
from unbraid.numerics.linalg import Array

_IDENTIFIER = re.compile(r"(?i:(?<![a-z])(?:id|key|index|no|nr|number)\.?$)|[a-z](?:Id|ID)$|^$")


@dataclass
class JoinedTable(Table):
    """Several tables side by side. Each column is parsed by its own, and errors name its file."""

    origins: list[tuple[str, Table, int]] = field(default_factory=list)  # file, table and column

    def label(self, column: int) -> str:
        name, part, part_column = self.origins[column]
        return self.names[column] or f"{part.label(part_column)} of {name}"

    def error_at(self, row: int, column: int, message: str) -> InputError:
        name, part, part_column = self.origins[column]
        return InputError(f"{name}: {part.error_at(row, part_column, message)}")

    def _parse_column(self, column: int) -> Array:
        name, part, part_column = self.origins[column]
        old_notes = len(part.notes)
        try:
            return part.numbers([part_column])[:, 0]
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        finally:
            self.notes += part.notes[old_notes:]

    def is_index(self, column: int) -> bool:
        _, part, part_column = self.origins[column]
        return column in self.excluded or part.is_index(part_column)


def join_tables(parts: list[tuple[str, Table]]) -> JoinedTable:
    """Return named tables side by side. A shared column must agree, and is kept once."""
    (name, first), *others = parts
    for other_name, other in others:
        if len(other.rows) != len(first.rows):
            raise InputError(
                f"{name} has {format_count(len(first.rows), 'row')} of data, but {other_name} has "
                f"{len(other.rows)}; they are paired row for row"
            )
        _require_same_gaps((name, first), (other_name, other))
    table = JoinedTable([], [], first.rows, first.unit)
    for place, (name, part) in enumerate(parts):
        _append_table(table, name, part, parts[:place])
    return table


def _require_same_gaps(*sides: tuple[str, Table]) -> None:
    """Raise InputError if two tables skip rows at different places, which would misalign them."""
    a, b = (set(np.flatnonzero(np.diff(table.rows) > 1)) for _, table in sides)
    if a and b and a != b and max(len(a), len(b)) < len(sides[0][1].rows) - 1:
        row = min(a ^ b)
        name, table = sides[row in b]
        raise InputError(
            f"the rows may not pair up: {name} has no data in {table.unit} {table.rows[row] + 1}, "
            "and the other file has its gaps elsewhere; fill them in, or remove them"
        )


def _append_table(
    table: JoinedTable, name: str, part: Table, earlier: list[tuple[str, Table]]
) -> None:
    """Add the columns of `part` to the table, except those that the `earlier` parts have."""
    repeated = set[int]()
    for other_name, other in earlier:
        for part_column, other_column in _shared_columns(part, other):
            _require_same((other_name, other, other_column), (name, part, part_column))
            repeated |= set() if part_column is None else {part_column}
            if other_column is not None and _is_key(other, other_column):
                table.excluded |= {
                    k for k, o in enumerate(table.origins) if o[1] is other and o[2] == other_column
                }
    places, numbered = dict[int, int](), _is_numbered(part)
    for column in (k for k in range(len(part.names)) if k not in repeated):
        places[column] = len(table.names)
        table.names.append("" if numbered else part.names[column])
        table.columns.append(part.columns[column])
        table.origins.append((name, part, column))
    for array, (columns, shape) in part.arrays.items():
        if all(column in places for column in columns):
            start = places[columns.start]
            table.arrays[array] = ArrayColumns(range(start, start + len(columns)), shape)
    table.unreadable |= {places[k]: why for k, why in part.unreadable.items() if k in places}
    table.flags |= {places[k] for k in part.flags if k in places}
    table.declared |= {places[k] for k in part.declared if k in places}
    table.parts.append(list(places.values()))
    table.notes += [f"{name}: {note}" for note in part.notes]
    table.warnings += [f"{name}: {warning}" for warning in part.warnings]


def _is_numbered(table: Table) -> bool:
    """Return whether the headings are only the 0, 1, 2 of an unnamed frame."""
    names = [name for name in table.names if name]
    return names == [*map(str, range(len(names)))]


def _shared_columns(one: Table, other: Table) -> list[tuple[int | None, int | None]]:
    """Return the pairs of columns that should agree in two tables. None is a frame's index."""
    pairs: list[tuple[int | None, int | None]] = [
        (k, other.names.index(name))
        for k, name in enumerate(one.names)
        if name and name in other.names and not _is_numbered(one)
    ]
    a, b = (_row_labels(table) for table in (one, other))
    if a and b and (a[0], b[0]) not in pairs:
        first, second = _comparable_cells(one, a[0]), _comparable_cells(other, b[0])
        # Row labels are compared only if they overlap, and plain row counts only if they are equal.
        counts = [ids in ([*range(len(ids))], [*range(1, len(ids) + 1)]) for ids in (first, second)]
        if set(first) == set(second) or (not any(counts) and set(first) & set(second)):
            pairs.append((a[0], b[0]))
    return pairs


def _row_labels(table: Table) -> list[int | None]:
    """Return [the column that labels the rows], or [None] for a frame's index, or else []."""
    if len(table.names) > 1 and table.is_index(0):
        return [0]
    for column, name in enumerate(table.names if len(table.names) > 1 else ()):
        named = bool(_IDENTIFIER.search(name)) and (bool(name) or column == 0)
        if named or cells.kind(table.columns[column][0]) == "text":
            labels = _comparable_cells(table, column)
            whole = all(isinstance(x, str) or cells.is_whole(x) for x in labels)
            if whole and len(set(labels)) == len(labels) > 2:
                return [column]
    return [] if table.index is None else [None]


def _comparable_cells(table: Table, column: int | None) -> list[object]:
    """Return a column with numbers as floats, so that 1 equals 1.0, and "" where missing."""
    content = table.index or [] if column is None else table.columns[column]
    values = zip(content, table.likely_values([*content]), strict=True)
    return [str(cell) if x is None else "" if np.isnan(x) else x for cell, x in values]


def _is_key(table: Table, column: int) -> bool:
    """Return whether a shared column only labels the rows: it counts them, or is named as an id."""
    values = _comparable_cells(table, column)
    if not all(map(cells.is_whole, values)) or len(set(values)) < len(values):
        return False
    return bool(_IDENTIFIER.search(table.names[column]) or np.ptp(np.array(values)) < len(values))


def _require_same(*sides: tuple[str, Table, int | None]) -> None:
    """Raise InputError at the first row in which two (file, table, column) sides differ."""
    a, b = (_comparable_cells(table, column) for _, table, column in sides)
    if a == b:
        return
    row = next(k for k in range(len(a)) if a[k] != b[k])
    first, second = (
        f"{name} has {f'{x:.15g}' if isinstance(x, float) else repr(x)} in "
        f"{'its index' if column is None else table.label(column)} at "
        f"{table.unit} {table.rows[row]}"
        for (name, table, column), x in zip(sides, (a[row], b[row]), strict=True)
    )
    advice = "sort both alike" if set(a) == set(b) else "if these are different columns, rename one"
    raise InputError(f"the rows do not pair up: {first}, but {second}; {advice}")

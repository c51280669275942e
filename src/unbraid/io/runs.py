"""The detection of the columns that say which run, or experiment, each row belongs to."""

import re

import numpy as np

from unbraid.dynamics.data.splitting import are_interleaved
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

NAME = re.compile(
    r"(?i)(?:.*[./])?(?:(?:run|exp(?:eriment)?|batch|trial|rec(?:ord(?:ing)?)?|test|series|segment"
    r"|episode|session|reali[sz]ation|data[ _]?set|traj(?:ectory)?|sequence|subject|file)"
    r"[ _.-]?(?:id|idx|index|no\.?|nr\.?|num(?:ber)?|name|label|#)?|id)"
)
# Signals have these names too, such as a motor's current id, so their values must look like labels.
_DOUBTFUL = re.compile(r"(?i)id|test|exp|rec|sequence|series")
# Interleaved runs must repeat in one fixed order in this share of the rows.
_REGULAR = 0.9


def run_numbers(table: Table, columns: list[int], rows: slice) -> np.ndarray:
    """Return the number of each row's run, counting runs in the order of their first rows.

    An empty cell continues the label above it, as under a merged cell.
    """
    seen: dict[tuple[object, ...], int] = {}
    keys = zip(*(_forward_fill(table, column)[rows] for column in columns), strict=True)
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def find_run_columns(table: Table, free: list[int], rows: slice) -> list[int]:
    """Return the `free` columns that are named for runs, and whose labels form blocks or cycle."""
    named = [k for k in free if NAME.fullmatch(table.names[k]) and not table.is_empty(k)]
    run_columns: list[int] = []
    # Trials may be numbered anew in each batch, so the coarser labels come first.
    for column in sorted(named, key=lambda k: _count_blocks(run_numbers(table, [k], rows))):
        values = set(_forward_fill(table, column)[rows]) - {None}
        numbers = [cells.value(cell, ".") for cell in values]
        text = not any(map(cells.is_data, values)) or None in numbers
        whole = all(number is not None and number % 1 == 0 for number in numbers)
        if not (text or whole) and _DOUBTFUL.fullmatch(table.names[column]):
            continue
        runs = run_numbers(table, [*run_columns, column], rows)
        count, blocks = runs.max() + 1, _count_blocks(runs)
        if are_interleaved(runs):
            turns = len(runs) > 2 * count and np.mean(runs[count:] == runs[:-count]) > _REGULAR
            if turns and (text or whole):
                run_columns.append(column)
        elif blocks == count or (text and not table.holds_data(column)):
            run_columns.append(column)
        elif whole:
            table.warnings.append(
                f"The values of {table.label(column)} recur in separate blocks, so it was not "
                f"taken to label runs. If it does, give --run {column + 1}."
            )
    return sorted(run_columns)


def run_hints(table: Table, unused: list[int], rows: slice) -> list[str]:
    """Return a note for each unused text column that comes in blocks, as run labels do."""
    by_column = {k: run_numbers(table, [k], rows) for k in unused if not table.holds_data(k)}
    return [
        f"{table.label(k)} has {labels.max() + 1} blocks of rows; if they are runs, give "
        f"--run {k + 1}."
        for k, labels in by_column.items()
        if 1 < labels.max() + 1 == _count_blocks(labels) and not are_interleaved(labels)
    ]


def _count_blocks(numbers: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(numbers)))


def _forward_fill(table: Table, column: int) -> list[object]:
    content, last = table.columns[column], None
    listed = content.tolist() if isinstance(content, np.ndarray) else content
    return [last := last if cells.kind(cell) == "missing" else cell for cell in listed]

"""The extraction of a dynamic system's input and output records from a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import clock, splitting
from unbraid.dynamics.data.sampling import SampleTime
from unbraid.errors import InputError
from unbraid.functions.text import format_count, format_list
from unbraid.io import channels, columns, rates, roles, runs, timing
from unbraid.io.channels import ROLES, KnownNames
from unbraid.io.roles import Choices
from unbraid.io.tables import summaries
from unbraid.io.tables.table import SkippedArrays, Table
from unbraid.numerics.linalg import Array

# The options that say how the rows are ordered, and the value that means "no such column".
ORDER_ROLES, NONE = ("run", "time"), "none"
# A file is double-spaced if this share of its rows has as many empty ones after it.
_SPACED = 0.6


class Origins(NamedTuple):
    """The place in the file of each sample of each record."""

    unit: str  # what the numbers count: "line", "row" or "sample"
    numbers: Sequence[int]  # the number in the file of each row that was read
    # For each record: which of the side-by-side experiments it is from, and indices into `numbers`.
    places: list[tuple[int, np.ndarray]]

    @property
    def match_file_rows(self) -> bool:
        """Return whether every record consists of all the rows, in the file's order."""
        every = np.arange(len(self.numbers))
        return all(np.array_equal(rows, every) for _, rows in self.places)

    def of_record(self, record: int) -> list[int]:
        """Return the number in the file of each sample of a record."""
        return [self.numbers[row] for row in self.places[record][1]]


class Records(NamedTuple):
    """The records in a file, each of shape (T, channels), with notes on how they were read."""

    u: list[Array]
    y: list[Array] | None
    inputs: list[str] | None  # names, where the columns have them
    outputs: list[str] | None
    notes: list[str]
    warnings: list[str]
    settings: dict[str, str]  # the value of each unused column that has only one, by its label
    origins: Origins
    sample_times: list[SampleTime]  # of the long stretches of time, or as the file states them


class _RowOrder(NamedTuple):
    """The time and the run label of each row, and the columns that gave them."""

    columns: set[int]
    times: splitting.Times | None
    runs: tuple[str, np.ndarray] | None


def extract_records(
    table: Table, choices: Choices, known: KnownNames, rows: slice, *, forecast: bool = False
) -> Records:
    """Return the records in the chosen `rows`. With `forecast`, missing outputs stay as NaN."""
    summaries.remove_summaries(table)
    chosen = {r: columns.find_chosen(table, choices[r], r) for r in ROLES if r in choices}
    # A stored index may tell the time or the run. It comes last, so that positions stay the same.
    table.excluded |= {len(table.names) + k for k in range(len(table.index_columns))}
    table.names += table.index_columns
    table.columns += table.index_columns.values()
    for role in (role for role in ORDER_ROLES if role in choices):
        is_none = choices[role] == [NONE] and not columns.find_named(table, NONE)
        chosen[role] = [] if is_none else columns.find_chosen(table, choices[role], role)
    roles.require_distinct(table, chosen)
    if not len(table.rows[rows]):
        raise InputError(f"--rows chooses none of the {len(table.rows)} samples")
    order = _find_row_order(table, chosen, known, rows)
    signals = {role: chosen[role] for role in ROLES if role in chosen}
    picked = channels.assign_signals(table, signals, known, order.columns)
    picked = {role: picked[role] for role in ROLES if role in picked}
    rows = _without_padding(table, [k for chosen in picked.values() for k in chosen], rows)
    parts, origins, cuts, steps = _split_into_records(table, picked, known, rows, order, forecast)
    lengths = sorted({len(u) for u in parts["inputs"]})
    shortest = f"{lengths[0]} to " if len(lengths) > 1 else ""
    count = format_count(len(origins.places), "record")
    notes = [f"Read {count} of {shortest}{format_count(lengths[-1], 'sample')}."]
    notes += [
        f"{role.capitalize()}: {format_list(map(table.label, picked[role]))}" for role in picked
    ]
    used = order.columns | roles.taken_columns(picked)
    unused = [k for k in range(len(table.names)) if k not in used and not table.is_empty(k)]
    unused = [] if table.arrays else unused
    single = [k for k in unused if table.is_setting(k) or table.is_constant(k)]
    settings = {table.label(k): _format_cell(table.columns[k][0]) for k in single}
    notes += [f"Not used: {name}, which has the single value {x}." for name, x in settings.items()]
    if rest := [table.label(k) for k in unused if k not in single]:
        notes.append(f"Not used: {format_list(rest)}")
    if len(origins.places) == 1 and "run" not in chosen:
        notes += runs.run_hints(table, unused, rows)
    if not steps and chosen.get("time") != []:
        steps = rates.stated_sample_times(table, picked["inputs"], single)
    input_names, output_names = ([table.names[k] for k in picked.get(role, ())] for role in ROLES)
    return Records(
        u=parts["inputs"],
        y=parts.get("outputs"),
        inputs=input_names if all(input_names) else None,
        outputs=output_names if output_names and all(output_names) else None,
        notes=[*notes, *(n for n in table.notes if not isinstance(n, SkippedArrays)), *cuts],
        warnings=table.warnings,
        settings=settings,
        origins=origins,
        sample_times=steps,
    )


def _find_row_order(table: Table, chosen: roles.Roles, known: KnownNames, rows: slice) -> _RowOrder:
    """Return the rows' times and run labels, from the chosen columns or from detected ones."""
    free = channels.non_signal_columns(table, chosen, known)
    # An array of several columns is a signal, whatever its name.
    wide = {k for array in table.arrays.values() if array.shape for k in array.columns}
    free = [k for k in free if k not in wide and k not in table.unreadable]
    # Two columns are an input and an output, unless a model says which signals it needs.
    candidates = free if known is not None or len(table.names) > len(ROLES) else []
    by = chosen["run"] if "run" in chosen else runs.find_run_columns(table, candidates, rows)
    table.notes += [f"Not used: {table.label(k)}, which labels the runs." for k in by]
    labels = runs.run_numbers(table, by, rows) if by else np.zeros(len(table.rows[rows]), int)
    clocks, times = timing.find_times(
        table,
        chosen.get("time", [k for k in free if k not in by]),
        rows,
        labels,
        first=min({*range(len(by) + 1)} - {*by}),
        chosen="time" in chosen,
    )
    # With `--time none`, a column that is named for time must still not become an input.
    if chosen.get("time") == []:
        clocks = {k for k in free if clock.TIME_NAME.fullmatch(table.names[k])}
    name = " or ".join(map(table.label, by))
    return _RowOrder({*by, *clocks}, times, (name, labels) if by else None)


def _split_into_records(
    table: Table,
    picked: roles.Roles,
    known: KnownNames,
    rows: slice,
    order: _RowOrder,
    forecast: bool,
) -> tuple[dict[str, list[Array]], Origins, list[str], list[SampleTime]]:
    """Return each role's records, their places in the file, notes on the cuts, and sample times."""
    sides = {
        role: _columns_by_experiment(table, picked[role], known and len(known[place]), role)
        for place, role in enumerate(ROLES)
        if role in picked
    }
    if len(counts := [*map(len, sides.values())]) > 1 and counts[0] != counts[1]:
        raise InputError("there are {} records of inputs, but {} of outputs".format(*counts))
    numbers = table.rows[rows]
    origins, count = Origins(table.unit, numbers, []), len(numbers)
    places = splitting.RowNumbering(table.unit, numbers.__getitem__)
    pauses = _count_pauses(table, numbers)
    times = order.times and order.times._replace(values=order.times.values[:count])
    labels = order.runs and (order.runs[0], order.runs[1][:count])
    parts, notes = {role: list[Array]() for role in sides}, list[str]()
    for side in range(counts[0]):
        blocks = {role: table.numbers(groups[side])[rows] for role, groups in sides.items()}
        missing = {
            table.label(column): np.isnan(values)
            for role in list(sides)[: 1 if forecast else 2]
            for column, values in zip(sides[role][side], blocks[role].T, strict=True)
        }
        if empty := [name for name, gaps in missing.items() if gaps.all()]:
            raise InputError(f"{empty[0]} has no value in any {table.unit} that was read")
        cut = splitting.split_into_records(
            np.hstack([*blocks.values()]), missing, places, times, labels, pauses
        )
        for role, block in blocks.items():
            parts[role] += [block[record] for record in cut.records]
        origins.places.extend((side, record) for record in cut.records)
        notes += cut.notes
        table.warnings += [warning for warning in cut.warnings if warning not in table.warnings]
    if not origins.places:
        raise InputError(f"no {table.unit} has a value for each of {format_list(missing)}")
    return parts, origins, list(dict.fromkeys(notes)), cut.sample_times


def _count_pauses(table: Table, numbers: Sequence[int]) -> np.ndarray | None:
    """Return the count of breaks, such as empty lines, above each row, ignoring double spacing."""
    if not table.pauses or len(numbers) < 2:
        return None
    between = np.diff(np.searchsorted(np.unique(table.pauses), numbers))
    commonest = np.bincount(between).argmax()
    spacing = commonest if np.mean(between == commonest) > _SPACED else 0
    return np.r_[0, np.cumsum(between > spacing)]


def _without_padding(table: Table, signals: list[int], rows: slice) -> slice:
    """Return `rows` without the empty ones at the end, which pad to a longer experiment."""
    kept = range(len(table.rows))[rows]
    filled = np.flatnonzero(~np.isnan(table.numbers(signals)[rows]).all(axis=1))
    if not len(filled) or filled[-1] == len(kept) - 1 or kept.step < 0:
        return rows
    table.notes.append(f"These signals end at {table.unit} {table.rows[kept[filled[-1]]]}.")
    return slice(kept.start, kept[filled[-1]] + 1, kept.step)


def _format_cell(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)[:40]


def _columns_by_experiment(
    table: Table, chosen: list[int], width: int | None, role: str
) -> list[list[int]]:
    """Return each experiment's columns: by an array's last axis, or in groups of `width`."""
    for variable in table.arrays.values():
        if list(variable.columns) == chosen and len(variable.shape) == 2:
            return np.reshape(chosen, variable.shape).T.tolist()
    if width and len(chosen) % width:
        raise InputError(f"the model has {width} {role}, but {len(chosen)} columns are chosen")
    return np.reshape(chosen, (-1, width or len(chosen))).tolist()

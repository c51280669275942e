"""Takes the input and output records of a dynamic system from a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import splitting
from unbraid.errors import InputError
from unbraid.functions.text import counted, listing
from unbraid.io import channels, columns, roles, runs, timing
from unbraid.io.channels import Known
from unbraid.io.roles import Choices
from unbraid.io.tables import summaries
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array

_ROLES = ("inputs", "outputs")
# The choices that order the rows, and the word that says that no column does.
ORDERS, NONE = ("run", "time"), "none"
# A file is double-spaced if this share of its rows has as many empty ones after it.
_SPACED = 0.6


class Origins(NamedTuple):
    """Where the samples of the records stand in their file."""

    unit: str
    numbers: Sequence[int]  # of all the rows that were read
    # For each record, which of the experiments side by side it is from, and its rows.
    places: list[tuple[int, np.ndarray]]

    @property
    def are_plain(self) -> bool:
        """Whether every record has all the rows, in their order."""
        every = np.arange(len(self.numbers))
        return all(np.array_equal(rows, every) for _, rows in self.places)

    def of_record(self, record: int) -> list[int]:
        return [self.numbers[row] for row in self.places[record][1]]


class Records(NamedTuple):
    u: list[Array]
    y: list[Array] | None
    inputs: list[str] | None  # names, where the columns have them
    outputs: list[str] | None
    notes: list[str]
    warnings: list[str]
    settings: dict[str, str]  # the unused columns that have a single value
    origins: Origins


class _Order(NamedTuple):
    """What says how the rows follow one another."""

    columns: set[int]
    times: splitting.Times | None
    runs: tuple[str, np.ndarray] | None


def records_in(
    table: Table, choices: Choices, known: Known, rows: slice, *, forecast: bool = False
) -> Records:
    """The records among the `rows`. With `forecast`, outputs may be missing, and are then NaN."""
    summaries.remove_summaries(table)
    chosen = {
        role: columns.chosen(table, choices[role], role) for role in _ROLES if role in choices
    }
    # A stored index may tell the time or the run. It comes last, so that positions stay the same.
    table.keys |= {len(table.names) + k for k in range(len(table.index_columns))}
    table.names += table.index_columns
    table.columns += table.index_columns.values()
    for role in (role for role in ORDERS if role in choices):
        is_none = choices[role] == [NONE] and not columns.named(table, NONE)
        chosen[role] = [] if is_none else columns.chosen(table, choices[role], role)
    roles.require_distinct(table, chosen)
    if not len(table.rows[rows]):
        raise InputError(f"--rows chooses none of the {len(table.rows)} samples")
    order = _order(table, chosen, known, rows)
    signals = {role: chosen[role] for role in _ROLES if role in chosen}
    found = channels.assigned(table, signals, known, order.columns)
    found = {role: found[role] for role in _ROLES if role in found}
    rows = _without_padding(table, [k for chosen in found.values() for k in chosen], rows)
    parts, origins, cuts = _cut(table, found, known, rows, order, forecast)
    lengths = sorted({len(u) for u in parts["inputs"]})
    shortest = f"{lengths[0]} to " * (len(lengths) > 1)
    count = counted(len(origins.places), "record")
    said = [f"Read {count} of {shortest}{counted(lengths[-1], 'sample')}."]
    said += [f"{role.capitalize()}: {listing(map(table.label, found[role]))}" for role in found]
    used = {*order.columns, *(column for role in found for column in found[role])}
    unused = [k for k in range(len(table.names)) if k not in used and not table.is_empty(k)]
    unused = [] if table.variables else unused
    single = [k for k in unused if table.is_setting(k) or table.is_constant(k)]
    settings = {table.label(k): _shown(table.columns[k][0]) for k in single}
    said += [f"Not used: {name}, which has the single value {x}." for name, x in settings.items()]
    if rest := [table.label(k) for k in unused if k not in single]:
        said.append(f"Not used: {listing(rest)}")
    if len(origins.places) == 1 and "run" not in chosen:
        said += runs.hints(table, unused, rows)
    left, right = ([table.names[k] for k in found.get(role, ())] for role in _ROLES)
    return Records(
        u=parts["inputs"],
        y=parts.get("outputs"),
        inputs=left if all(left) else None,
        outputs=right if right and all(right) else None,
        notes=[*said, *(n for n in table.notes if not (table.variables and "Skipped" in n)), *cuts],
        warnings=table.warnings,
        settings=settings,
        origins=origins,
    )


def _order(table: Table, chosen: roles.Roles, known: Known, rows: slice) -> _Order:
    free = channels.unclaimed(table, chosen, known)
    # An array of several columns is a signal, whatever its name.
    wide = {k for array in table.variables.values() if array.shape for k in array.columns}
    free = [k for k in free if k not in wide and k not in table.unreadable]
    spare = known is not None or len(table.names) > len(_ROLES)
    by = chosen["run"] if "run" in chosen else runs.recognised(table, free * spare, rows)
    table.notes += [f"Not used: {table.label(k)}, which labels the runs." for k in by]
    labels = runs.labels(table, by, rows) if by else np.zeros(len(table.rows[rows]), int)
    clocks, times = timing.times_in(
        table,
        chosen.get("time", [k for k in free if k not in by]),
        rows,
        labels,
        first=min({*range(len(by) + 1)} - {*by}),
        chosen="time" in chosen,
    )
    # Without the time, its column is still no input.
    if chosen.get("time") == []:
        clocks = {k for k in free if timing.NAME.fullmatch(table.names[k])}
    name = " or ".join(map(table.label, by))
    return _Order({*by, *clocks}, times, (name, labels) if by else None)


def _cut(
    table: Table, found: roles.Roles, known: Known, rows: slice, order: _Order, forecast: bool
) -> tuple[dict[str, list[Array]], Origins, list[str]]:
    """Each role's records, where they are from, and notes on how they were cut."""
    sides = {
        role: _side_by_side(table, found[role], known and len(known[place]), role)
        for place, role in enumerate(_ROLES)
        if role in found
    }
    if len(counts := [*map(len, sides.values())]) > 1 and counts[0] != counts[1]:
        raise InputError("there are {} records of inputs, but {} of outputs".format(*counts))
    numbers = table.rows[rows]
    origins, count = Origins(table.unit, numbers, []), len(numbers)
    places, pauses = (
        splitting.RowNumbering(table.unit, numbers.__getitem__),
        _pauses(table, numbers),
    )
    times = order.times and order.times._replace(values=order.times.values[:count])
    labels = order.runs and (order.runs[0], order.runs[1][:count])
    parts, notes = {role: list[Array]() for role in sides}, list[str]()
    for side in range(counts[0]):
        blocks = {role: table.numbers(own[side])[rows] for role, own in sides.items()}
        missing = {
            table.label(column): np.isnan(values)
            for role in list(sides)[: 1 if forecast else 2]
            for column, values in zip(sides[role][side], blocks[role].T, strict=True)
        }
        for name in (name for name, gaps in missing.items() if gaps.all()):
            raise InputError(f"{name} has no value in any {table.unit} that was read")
        cut = splitting.split(np.hstack([*blocks.values()]), missing, places, times, labels, pauses)
        for role, block in blocks.items():
            parts[role] += [block[record] for record in cut.records]
        origins.places.extend((side, record) for record in cut.records)
        notes += cut.notes
        table.warnings += [doubt for doubt in cut.warnings if doubt not in table.warnings]
    if not origins.places:
        raise InputError(f"no {table.unit} has a value for each of {listing(missing)}")
    return parts, origins, list(dict.fromkeys(notes))


def _pauses(table: Table, numbers: Sequence[int]) -> np.ndarray | None:
    """For each row, the pauses above it. Empty rows that follow nearly every row are none."""
    if not table.pauses or len(numbers) < 2:
        return None
    between = np.diff(np.searchsorted(np.unique(table.pauses), numbers))
    usual = np.bincount(between).argmax()
    spacing = usual if np.mean(between == usual) > _SPACED else 0
    return np.r_[0, np.cumsum(between > spacing)]


def _without_padding(table: Table, signals: list[int], rows: slice) -> slice:
    """The rows, but for closing ones that are empty because another experiment is longer."""
    kept = range(len(table.rows))[rows]
    filled = np.flatnonzero(~np.isnan(table.numbers(signals)[rows]).all(axis=1))
    if not len(filled) or filled[-1] == len(kept) - 1 or kept.step < 0:
        return rows
    table.notes.append(f"These signals end at {table.unit} {table.rows[kept[filled[-1]]]}.")
    return slice(kept.start, kept[filled[-1]] + 1, kept.step)


def _shown(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)[:40]


def _side_by_side(table: Table, chosen: list[int], width: int | None, role: str) -> list[list[int]]:
    """Each experiment's columns: of an array (T, channels, records), or as many as a model has."""
    for variable in table.variables.values():
        if list(variable.columns) == chosen and len(variable.shape) == 2:
            return np.reshape(chosen, variable.shape).T.tolist()
    if width and len(chosen) % width:
        raise InputError(f"the model has {width} {role}, but {len(chosen)} columns are chosen")
    return np.reshape(chosen, (-1, width or len(chosen))).tolist()

"""Takes the input and output records of a dynamic system from a table."""

from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import counted, listing
from unbraid.io import channels
from unbraid.io.channels import Known
from unbraid.io.interpret import complete
from unbraid.io.roles import Choices
from unbraid.io.tables import summaries
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array

_ROLES = ("inputs", "outputs")


class Records(NamedTuple):
    u: list[Array]
    y: list[Array] | None
    inputs: list[str] | None  # names, where the columns have them
    outputs: list[str] | None
    notes: list[str]
    warnings: list[str]
    settings: dict[str, str]  # the unused columns that have a single value


def records_in(table: Table, choices: Choices, known: Known, rows: slice) -> Records:
    summaries.remove_summaries(table)
    found, clocks = channels.assigned(table, choices, known, rows)
    if not len(table.rows[rows]):
        raise InputError(f"--rows chooses none of the {len(table.rows)} samples")
    rows = _without_padding(table, [k for chosen in found.values() for k in chosen], rows)
    signals = {
        role: _split(table, found[role], rows, known and len(known[place]), role)
        for place, role in enumerate(_ROLES)
        if role in found
    }
    u = signals["inputs"]
    said = [f"Read {counted(len(u), 'record')} of {counted(len(u[0]), 'sample')}."]
    said += [f"{role.capitalize()}: {listing(map(table.label, found[role]))}" for role in signals]
    used = {*clocks, *(column for role in signals for column in found[role])}
    unused = [k for k in range(len(table.names)) if k not in used and not table.is_empty(k)]
    unused = [] if table.variables else unused
    single = [k for k in unused if table.is_setting(k) or table.is_constant(k)]
    settings = {table.label(k): _shown(table.columns[k][0]) for k in single}
    said += [f"Not used: {name}, which has the single value {x}." for name, x in settings.items()]
    if rest := [table.label(k) for k in unused if k not in single]:
        said.append(f"Not used: {listing(rest)}")
    left, right = ([table.names[k] for k in found.get(role, ())] for role in _ROLES)
    return Records(
        u=u,
        y=signals.get("outputs"),
        inputs=left if all(left) else None,
        outputs=right if right and all(right) else None,
        notes=said + [note for note in table.notes if not (table.variables and "Skipped" in note)],
        warnings=table.warnings,
        settings=settings,
    )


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


def _split(
    table: Table, chosen: list[int], rows: slice, width: int | None, role: str
) -> list[Array]:
    """An array (T, channels, records) is several, and so are more columns than a model has."""
    block = complete(table, chosen, "; a record can have no gap", rows)
    for variable in table.variables.values():
        if list(variable.columns) == chosen and len(variable.shape) == 2:
            return list(np.moveaxis(block.reshape(len(block), *variable.shape), 2, 0))
    if width and len(chosen) % width:
        raise InputError(f"the model has {width} {role}, but {len(chosen)} columns are chosen")
    return np.split(block, len(chosen) // (width or len(chosen)), axis=1)

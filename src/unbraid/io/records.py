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


def records_in(table: Table, choices: Choices, known: Known, rows: slice) -> Records:
    summaries.remove_summaries(table)
    found, clocks = channels.assigned(table, choices, known, rows)
    if not len(table.rows[rows]):
        raise InputError(f"--rows chooses none of the {len(table.rows)} samples")
    signals = {
        role: _split(table, found[role], rows, known and len(known[place]), role)
        for place, role in enumerate(_ROLES)
        if role in found
    }
    u = signals["inputs"]
    said = [f"Read {counted(len(u), 'record')} of {counted(len(u[0]), 'sample')}."]
    said += [f"{role.capitalize()}: {listing(map(table.label, found[role]))}" for role in signals]
    used = {*clocks, *(column for role in signals for column in found[role])}
    said += _unused(table, [k for k in range(len(table.names)) if k not in used])
    left, right = ([table.names[k] for k in found.get(role, ())] for role in _ROLES)
    return Records(
        u=u,
        y=signals.get("outputs"),
        inputs=left if all(left) else None,
        outputs=right if right and all(right) else None,
        notes=said + [note for note in table.notes if not (table.variables and "Skipped" in note)],
        warnings=table.warnings,
    )


def _unused(table: Table, unused: list[int]) -> list[str]:
    """Notes on the columns of a text or a sheet that are no signal."""
    unused = [k for k in unused if not table.variables and not table.is_empty(k)]
    single = [k for k in unused if table.is_setting(k) or table.is_constant(k)]
    rest = [table.label(k) for k in unused if k not in single]
    return [
        *(
            f"Not used: {table.label(k)}, which has the single value {_shown(table.columns[k][0])}."
            for k in single
        ),
        *[f"Not used: {listing(rest)}"] * bool(rest),
    ]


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

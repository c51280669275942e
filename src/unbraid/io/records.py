"""Takes the input and output records of a dynamic system from a table."""

import re
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import counted, listing
from unbraid.io import columns, roles
from unbraid.io.interpret import complete
from unbraid.io.roles import Choices
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array

# A model's input and output names, if there is a model.
Known = tuple[tuple[str, ...], tuple[str, ...]] | None

_ROLES = {"inputs": "u", "outputs": "y"}
_TIME = re.compile(r"(?i)(?:t|k|n|time(?:stamp)?|sample|step)(?:\W.*|_s|_ms)?")
# A clock's steps differ by no more than this share, which allows for rounding.
_EVEN, _RISING = 0.05, 0.9
_UNEVEN = "the time step changes, but a model takes it as constant."


class Records(NamedTuple):
    u: list[Array]
    y: list[Array] | None
    inputs: list[str] | None  # names, where the columns have them
    outputs: list[str] | None
    notes: list[str]
    warnings: list[str]


def usual_names(known: Known) -> list[str]:
    """Patterns for the arrays that hold records if none is chosen."""
    return [*sum(known or (), ()), *(f"{stem}{name}" for name in "uy" for stem in ("", "*[./]"))]


def records_in(table: Table, choices: Choices, known: Known, rows: slice) -> Records:
    found = {role: columns.chosen(table, choice, role) for role, choice in choices.items()}
    roles.require_distinct(table, found)
    clocks = _clocks(table, {column for chosen in found.values() for column in chosen}, rows)
    # Beside a chosen array, the one named y may belong to other inputs.
    if not (table.variables and found):
        for place, role in enumerate(_ROLES):
            if role not in found and (usual := _by_name(table, role, known and known[place])):
                found[role] = usual
    _complete(table, found, known, clocks)
    roles.require_distinct(table, found)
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
    left, right = ([table.names[k] for k in found.get(role, ())] for role in _ROLES)
    return Records(
        u=u,
        y=signals.get("outputs"),
        inputs=left if all(left) else None,
        outputs=right if right and all(right) else None,
        notes=said + [note for note in table.notes if not (table.variables and "Skipped" in note)],
        warnings=table.warnings,
    )


def _by_name(table: Table, role: str, names: tuple[str, ...] | None) -> list[int]:
    """The model's own names, or else u, u1, u2 and so on."""
    if names and all(own := [columns.named(table, name) for name in names]):
        return [column for group in own for column in group]
    usual = re.compile(
        rf"(?:.*[./])?{_ROLES[role]}_?[0-9]*", 0 if table.variables else re.IGNORECASE
    )
    if not table.variables:
        return [k for k, name in enumerate(table.names) if usual.fullmatch(name)]
    arrays = [name for name in table.variables if usual.fullmatch(name)]
    if len({re.sub(r"[^./]*$", "", name) for name in arrays}) > 1:
        raise InputError(f"choose the {role} (--{role}) among {listing(arrays)}")
    return [column for name in arrays for column in table.variables[name].columns]


def _complete(table: Table, found: dict[str, list[int]], known: Known, clocks: set[int]) -> None:
    """By position: the inputs and then the outputs, leaving out an index and a clock."""
    if "inputs" in found and (known or "outputs" in found):
        return
    if table.variables:
        missing = "outputs" if "inputs" in found else "inputs"
        raise InputError(f"choose the {missing} (--{missing}) among {listing(table.variables)}")
    free = [k for k in roles.free_columns(table, found) if k not in clocks]
    if known is None:
        found.setdefault("outputs", free if "inputs" in found else free[-1:])
        found.setdefault("inputs", [k for k in free if k not in found["outputs"]])
    elif {*known[0], *known[1]}.isdisjoint(table.names):
        m, n = map(len, known)
        if len(free) == m + n and "outputs" not in found:
            found["outputs"] = free[m:]
        found["inputs"] = free[:m] if len(free) == m or found.get("outputs") == free[m:] else []
    if not found.get("inputs") or (known is None and not found["outputs"]):
        wanted = f" ({listing(known[0])})" if known else " and the outputs"
        labels = listing(map(table.label, range(len(table.names))))
        raise InputError(f"choose the inputs{wanted} among {labels}, with --inputs and --outputs")


def _clocks(table: Table, chosen: set[int], rows: slice) -> set[int]:
    """Columns that rise under a name for time, and a first one of several that rises evenly."""
    clocks = set()
    for column, name in enumerate(table.names):
        named, first = bool(_TIME.fullmatch(name)), column == 0 and len(table.names) > 2
        if column in chosen or table.variables or not (named or first):
            continue
        mark = "," if "," in map(cells.mark_shown, table.columns[column][:99]) else "."
        values = [cells.value(cell, mark) for cell in table.columns[column][rows]]
        if None in values or len(values) < 3:
            continue
        steps = np.diff(np.array(values))
        uneven = ~(np.abs(steps - np.median(steps)) <= _EVEN * np.median(steps))
        if np.median(steps) > 0 and ((named and np.mean(steps > 0) > _RISING) or not uneven.any()):
            clocks.add(column)
            table.notes.append(f"Not used: {table.label(column)}, which is the time.")
            row = range(len(table.rows))[rows][
                int(np.argmax(steps <= 0 if (steps <= 0).any() else uneven)) + 1
            ]
            if (steps < 0).any():
                raise table.fault(row, column, "the time goes back; give each record its own file")
            if uneven.any():
                table.warnings.append(str(table.fault(row, column, _UNEVEN)))
    return clocks


def _split(
    table: Table, chosen: list[int], rows: slice, channels: int | None, role: str
) -> list[Array]:
    """An array (T, channels, records) is several, and so are more columns than a model has."""
    block = complete(table, chosen, "; a record can have no gap", rows)
    for variable in table.variables.values():
        if list(variable.columns) == chosen and len(variable.shape) == 2:
            return list(np.moveaxis(block.reshape(len(block), *variable.shape), 2, 0))
    if channels and len(chosen) % channels:
        raise InputError(f"the model has {channels} {role}, but {len(chosen)} columns are chosen")
    return np.split(block, len(chosen) // (channels or len(chosen)), axis=1)

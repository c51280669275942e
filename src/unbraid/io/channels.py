"""The choice of the columns that are the inputs and the outputs of a dynamic system."""

import re
import shlex

from unbraid.errors import InputError
from unbraid.functions.text import format_list
from unbraid.io import columns, error_bars, roles
from unbraid.io.tables.table import Table

# A model's input and output names, if there is a model.
KnownNames = tuple[tuple[str, ...], tuple[str, ...]] | None

ROLES = ("inputs", "outputs")
# Signals named as in uEst, y_val and u2, with the part that pairs an input with an output.
_SUFFIXED = re.compile(r"([uy]|[UY](?=[_ ]))[_ ]?((?<=[_ ]).+|[A-Z].*|(?:est|val|train|test).*)")
_SIGNAL = re.compile(r"(?i)(?:[uy]|in|out|inputs?|outputs?)[_ ]?[0-9]*")
_FITTING = re.compile(r"(?i)est.*|train.*|fit|id(?:ent.*)?")
_TESTING = re.compile(r"(?i)val.*|test.*")


def default_array_patterns(known: KnownNames) -> list[str]:
    """Return patterns for the names of the arrays to read when the user chooses none."""
    names = "u", "y", "InputData", "OutputData", "[uy]Est", "[uy]_est", "[uy]Train", "[uy]_train"
    return [*sum(known or (), ()), *(stem + name for name in names for stem in ("", "*[./]"))]


def non_signal_columns(table: Table, found: roles.Roles, known: KnownNames) -> list[int]:
    """Return the columns that are neither chosen nor named as signals, such as a time."""
    taken = roles.taken_columns(found)
    signals = set(sum(known or (), ()))
    return [
        column
        for column, name in enumerate(table.names)
        if column not in taken and name not in signals and not _SIGNAL.fullmatch(name)
    ]


def assign_signals(
    table: Table, choices: roles.Roles, known: KnownNames, clocks: set[int]
) -> roles.Roles:
    """Return the columns of the "inputs" and of any "outputs".

    `clocks` are the columns that hold the time or label the runs, which are not signals.
    """
    found = dict(choices)
    if known is None and len(found) < len(ROLES):
        error_bars.exclude_error_bars(table, roles.taken_columns(found))
    # Beside a chosen array, the one named y may belong to other inputs.
    if not (table.arrays and found):
        for place, role in enumerate(ROLES):
            names = known and known[place]
            if role not in found and (usual := _columns_by_name(table, role, names)):
                found[role] = usual
    _assign_suffixed_pairs(table, found, set(choices), known)
    _assign_by_position(table, found, known, clocks, chosen=bool(choices))
    roles.require_distinct(table, found)
    if not choices and known is None:
        _warn_if_experiments(table, found)
    return found


def _columns_by_name(table: Table, role: str, names: tuple[str, ...] | None) -> list[int]:
    """Return the columns with a model's `names`, or else those named u, u1, input and so on."""
    if names and all(own := [columns.find_named(table, name) for name in names]):
        return [column for group in own for column in group]
    letter, word = "u" if role == "inputs" else "y", role[:-1]
    stem = f"(?i:{letter}|{role}?|{word[:-3]})"
    if table.arrays:
        stem = f"(?:{letter}|{word.title()}Data)"
    usual = re.compile(rf"(?:.*[./])?{stem}[_ ]?[0-9]*")
    if not table.arrays:
        return [k for k, name in enumerate(table.names) if usual.fullmatch(name)]
    arrays = [name for name in table.arrays if usual.fullmatch(name)]
    if len({re.sub(r"[^./]*$", "", name) for name in arrays}) > 1:
        raise InputError(f"choose the {role} (--{role}) among {format_list(arrays)}")
    return [column for name in arrays for column in table.arrays[name].columns]


def _pairs_by_suffix(table: Table) -> dict[str, tuple[int, int]]:
    """Return the (input, output) pairs of columns such as uEst and yEst, keyed by suffix."""
    found = {
        (match[1].lower(), match[2]): column
        for column, name in enumerate(table.names)
        if (match := _SUFFIXED.fullmatch(name))
    }
    return {
        suffix: (column, found["y", suffix])
        for (letter, suffix), column in found.items()
        if letter == "u" and ("y", suffix) in found
    }


def _assign_suffixed_pairs(
    table: Table, found: roles.Roles, chosen: set[str], known: KnownNames
) -> None:
    """Add pairs of columns such as u_a and y_a to `found`.

    Several pairs are channels of one system. But if suffixes such as "est" and "val" mark them as
    separate experiments, only one pair is taken.
    """
    if len(pairs := _pairs_by_suffix(table)) < (1 if table.arrays else 2):
        return
    fitting = [suffix for suffix in pairs if _FITTING.fullmatch(suffix)]
    separate = bool(fitting) or any(map(_TESTING.fullmatch, pairs))
    if len(chosen) == 1:
        (role,) = chosen
        side = int(role == "outputs")
        partners = {pair[side]: pair[1 - side] for pair in pairs.values()}
        if separate and all(column in partners for column in found[role]):
            found["inputs" if side else "outputs"] = [partners[column] for column in found[role]]
    elif not found and known is None:
        others = [suffix for suffix in pairs if not _TESTING.fullmatch(suffix)]
        taken = [pairs[s] for s in ((fitting or others or list(pairs))[:1] if separate else pairs)]
        found["inputs"], found["outputs"] = map(list, zip(*taken, strict=True))


def _warn_if_experiments(table: Table, found: roles.Roles) -> None:
    """Warn if the columns could be either channels of one system or separate experiments."""
    u, y, pairs = found["inputs"], found["outputs"], list(_pairs_by_suffix(table).values())
    if len(pairs) > 1 and (u[0], y[0]) in pairs and len(u) == 1:
        table.warnings.append(
            f"The columns look like {len(pairs)} experiments side by side, and only one was taken: "
            f"{_as_flags(table, u, y)}. If they are channels of one system, give "
            f"{_as_flags(table, *map(list, zip(*pairs, strict=True)))}."
        )
    elif len(u) == len(y) > 1 and not table.arrays:
        table.warnings.append(
            f"Took the columns as channels of one system: {_as_flags(table, u, y)}. If they are "
            f"experiments side by side, give one of them, as in {_as_flags(table, u[:1], y[:1])}."
        )


def _as_flags(table: Table, inputs: list[int], outputs: list[int]) -> str:
    """Return the --inputs and --outputs options that would choose these columns."""
    u, y = (",".join(table.names[k] or str(k + 1) for k in side) for side in (inputs, outputs))
    return f"--inputs {shlex.quote(u)} --outputs {shlex.quote(y)}"


def _candidate_signals(
    table: Table, found: roles.Roles, known: KnownNames, clocks: set[int]
) -> list[int]:
    """Return the unassigned columns, without clocks and constants such as a sample rate."""
    free = [k for k in roles.free_columns(table, found) if k not in clocks]
    varying = [k for k in free if not table.is_constant(k)]
    # A step is a constant input, so constants stay if there would be too few signals without them.
    needed = len(known[0]) + len(known[1]) if known else 2 - len(found)
    return varying if len(varying) >= needed else free


def _assign_by_position(
    table: Table, found: roles.Roles, known: KnownNames, clocks: set[int], *, chosen: bool
) -> None:
    """Fill the roles that `found` lacks by position, inputs first, skipping an index or a clock."""
    if "inputs" in found and (known or "outputs" in found):
        return
    if table.arrays:
        missing = "outputs" if "inputs" in found else "inputs"
        both = " and the outputs (--outputs)" if not found and known is None else ""
        raise InputError(
            f"choose the {missing} (--{missing}){both} among {format_list(table.arrays)}"
        )
    free = _candidate_signals(table, found, known, clocks)
    if known is None and not found and len(free) > 2:
        table.warnings.append(
            f"Took only the last signal as an output: {_as_flags(table, free[:-1], free[-1:])}. "
            f"If there are several, say so, as in {_as_flags(table, free[:-2], free[-2:])}."
        )
    if known is None and not found and len(free) == 2:
        # Names at least show the reader which way round the signals were taken.
        (table.notes if any(table.names) else table.warnings).append(
            f"Guessed that the input comes first: {_as_flags(table, free[:1], free[1:])}. If the "
            f"output does, give {_as_flags(table, free[1:], free[:1])}."
        )
    if known is None and "inputs" in found and not chosen and len(free) > 1:
        u = found["inputs"]
        table.warnings.append(
            f"Took all the other signals as outputs: {_as_flags(table, u, free)}. If some are "
            f"inputs, say so, as in {_as_flags(table, u + free[:-1], free[-1:])}."
        )
    if known is None:
        found.setdefault("outputs", free if "inputs" in found else free[-1:])
        found.setdefault("inputs", [k for k in free if k not in found["outputs"]])
    elif {*known[0], *known[1]}.isdisjoint(table.names):
        m, n = map(len, known)
        if len(free) == m + n and "outputs" not in found:
            found["outputs"] = free[m:]
        found["inputs"] = free[:m] if len(free) == m or found.get("outputs") == free[m:] else []
    if not found.get("inputs") or (known is None and not found["outputs"]):
        wanted = f" ({format_list(known[0])})" if known else " and the outputs"
        labels = format_list(map(table.label, range(len(table.names))))
        empty = [name for k, name in enumerate(table.names) if name and table.is_empty(k)]
        cause = f"there is no value in {format_list(empty)}; " if empty else ""
        raise InputError(
            f"{cause}choose the inputs{wanted} among {labels}, with --inputs and --outputs"
        )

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


def non_signal_columns(table: Table, picked: roles.Roles, known: KnownNames) -> list[int]:
    """Return the columns that are neither chosen nor named as signals, such as a time."""
    taken = roles.taken_columns(picked)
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
    picked = dict(choices)
    if known is None and len(picked) < len(ROLES):
        error_bars.exclude_error_bars(table, roles.taken_columns(picked))
    # Beside a chosen array, the one named y may belong to other inputs.
    if not (table.arrays and picked):
        for place, role in enumerate(ROLES):
            names = known and known[place]
            if role not in picked and (named := _columns_by_name(table, role, names)):
                picked[role] = named
    _assign_suffixed_pairs(table, picked, set(choices), known)
    _assign_by_position(table, picked, known, clocks, chosen=bool(choices))
    roles.require_distinct(table, picked)
    if not choices and known is None:
        _warn_if_experiments(table, picked)
    return picked


def _columns_by_name(table: Table, role: str, names: tuple[str, ...] | None) -> list[int]:
    """Return the columns with a model's `names`, or else those named u, u1, input and so on."""
    if names and all(groups := [columns.find_named(table, name) for name in names]):
        return [column for group in groups for column in group]
    letter, word = "u" if role == "inputs" else "y", role[:-1]
    stem = f"(?i:{letter}|{role}?|{word[:-3]})"
    if table.arrays:
        stem = f"(?:{letter}|{word.title()}Data)"
    pattern = re.compile(rf"(?:.*[./])?{stem}[_ ]?[0-9]*")
    if not table.arrays:
        return [k for k, name in enumerate(table.names) if pattern.fullmatch(name)]
    arrays = [name for name in table.arrays if pattern.fullmatch(name)]
    if len({re.sub(r"[^./]*$", "", name) for name in arrays}) > 1:
        raise InputError(f"choose the {role} (--{role}) among {format_list(arrays)}")
    return [column for name in arrays for column in table.arrays[name].columns]


def _pairs_by_suffix(table: Table) -> dict[str, tuple[int, int]]:
    """Return the (input, output) pairs of columns such as uEst and yEst, keyed by suffix."""
    by_name = {
        (match[1].lower(), match[2]): column
        for column, name in enumerate(table.names)
        if (match := _SUFFIXED.fullmatch(name))
    }
    return {
        suffix: (column, by_name["y", suffix])
        for (letter, suffix), column in by_name.items()
        if letter == "u" and ("y", suffix) in by_name
    }


def _assign_suffixed_pairs(
    table: Table, picked: roles.Roles, chosen: set[str], known: KnownNames
) -> None:
    """Add pairs of columns such as u_a and y_a to `picked`.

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
        if separate and all(column in partners for column in picked[role]):
            picked["inputs" if side else "outputs"] = [partners[column] for column in picked[role]]
    elif not picked and known is None:
        others = [suffix for suffix in pairs if not _TESTING.fullmatch(suffix)]
        taken = [pairs[s] for s in ((fitting or others or list(pairs))[:1] if separate else pairs)]
        picked["inputs"], picked["outputs"] = map(list, zip(*taken, strict=True))


def _warn_if_experiments(table: Table, picked: roles.Roles) -> None:
    """Warn if the columns could be either channels of one system or separate experiments."""
    u, y, pairs = picked["inputs"], picked["outputs"], list(_pairs_by_suffix(table).values())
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


def _unassigned_signals(
    table: Table, picked: roles.Roles, known: KnownNames, clocks: set[int]
) -> list[int]:
    """Return the unassigned columns, without clocks and, if enough remain, without constants."""
    free = [k for k in roles.free_columns(table, picked) if k not in clocks]
    varying = [k for k in free if not table.is_constant(k)]
    # A step is a constant input, so constants stay if there would be too few signals without them.
    needed = sum(map(len, known)) if known else 2 - len(picked)
    return varying if len(varying) >= needed else free


def _assign_by_position(
    table: Table, picked: roles.Roles, known: KnownNames, clocks: set[int], *, chosen: bool
) -> None:
    """Fill the roles that `picked` lacks by position, inputs first, or raise InputError."""
    if "inputs" in picked and (known or "outputs" in picked):
        return
    if table.arrays:
        missing = "outputs" if "inputs" in picked else "inputs"
        both = " and the outputs (--outputs)" if not picked and known is None else ""
        raise InputError(
            f"choose the {missing} (--{missing}){both} among {format_list(table.arrays)}"
        )
    free = _unassigned_signals(table, picked, known, clocks)
    if known is None and not picked and len(free) > 2:
        table.warnings.append(
            f"Took only the last signal as an output: {_as_flags(table, free[:-1], free[-1:])}. "
            f"If there are several, say so, as in {_as_flags(table, free[:-2], free[-2:])}."
        )
    if known is None and not picked and len(free) == 2:
        # Names at least show the reader which way round the signals were taken.
        (table.notes if any(table.names) else table.warnings).append(
            f"Guessed that the input comes first: {_as_flags(table, free[:1], free[1:])}. If the "
            f"output does, give {_as_flags(table, free[1:], free[:1])}."
        )
    if known is None and "inputs" in picked and not chosen and len(free) > 1:
        u = picked["inputs"]
        table.warnings.append(
            f"Took all the other signals as outputs: {_as_flags(table, u, free)}. If some are "
            f"inputs, say so, as in {_as_flags(table, u + free[:-1], free[-1:])}."
        )
    if known is None:
        picked.setdefault("outputs", free if "inputs" in picked else free[-1:])
        picked.setdefault("inputs", [k for k in free if k not in picked["outputs"]])
    elif {*known[0], *known[1]}.isdisjoint(table.names):
        m, n = map(len, known)
        if len(free) == m + n and "outputs" not in picked:
            picked["outputs"] = free[m:]
        picked["inputs"] = free[:m] if len(free) == m or picked.get("outputs") == free[m:] else []
    if not picked.get("inputs") or (known is None and not picked["outputs"]):
        wanted = f" ({format_list(known[0])})" if known else " and the outputs"
        labels = format_list(map(table.label, range(len(table.names))))
        empty = [name for k, name in enumerate(table.names) if name and table.is_empty(k)]
        cause = f"there is no value in {format_list(empty)}; " if empty else ""
        raise InputError(
            f"{cause}choose the inputs{wanted} among {labels}, with --inputs and --outputs"
        )

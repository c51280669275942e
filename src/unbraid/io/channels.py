"""Tells which columns of a record are the inputs and the outputs of a dynamic system."""

import re
import shlex

from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.io import columns, error_bars, roles
from unbraid.io.tables.table import Table

# A model's input and output names, if there is a model.
Known = tuple[tuple[str, ...], tuple[str, ...]] | None

_ROLES = {"inputs": "u", "outputs": "y"}
# Signals named as in uEst, y_val and u2, with the part that pairs an input with an output.
_SUFFIXED = re.compile(r"([uy]|[UY](?=[_ ]))[_ ]?((?<=[_ ]).+|[A-Z].*|(?:est|val|train|test).*)")
_SIGNAL = re.compile(r"(?i)(?:[uy]|in|out|inputs?|outputs?)[_ ]?[0-9]*")
_FITTING = re.compile(r"(?i)est.*|train.*|fit|id(?:ent.*)?")
_TESTING = re.compile(r"(?i)val.*|test.*")


def usual_names(known: Known) -> list[str]:
    """Patterns for the arrays that hold records if none is chosen."""
    names = "u", "y", "InputData", "OutputData", "[uy]Est", "[uy]_est", "[uy]Train", "[uy]_train"
    return [*sum(known or (), ()), *(stem + name for name in names for stem in ("", "*[./]"))]


def unclaimed(table: Table, found: roles.Roles, known: Known) -> list[int]:
    """The columns that are no signals by choice or by their names, and so may order the rows."""
    taken = {column for chosen in found.values() for column in chosen}
    signals = set(sum(known or (), ()))
    return [
        column
        for column, name in enumerate(table.names)
        if column not in taken and name not in signals and not _SIGNAL.fullmatch(name)
    ]


def assigned(table: Table, choices: roles.Roles, known: Known, clocks: set[int]) -> roles.Roles:
    """The columns of the "inputs" and of any "outputs". `clocks` only tell the time or the run."""
    found = dict(choices)
    if known is None and len(found) < len(_ROLES):
        error_bars.set_aside(table, {column for chosen in found.values() for column in chosen})
    # Beside a chosen array, the one named y may belong to other inputs.
    if not (table.variables and found):
        for place, role in enumerate(_ROLES):
            if role not in found and (usual := _by_name(table, role, known and known[place])):
                found[role] = usual
    _pair_by_suffix(table, found, set(choices), known)
    _complete(table, found, known, clocks, chosen=bool(choices))
    roles.require_distinct(table, found)
    if not choices and known is None:
        _mention_experiments(table, found)
    return found


def _by_name(table: Table, role: str, names: tuple[str, ...] | None) -> list[int]:
    """The model's own names, or else u, u1, u2, input and so on."""
    if names and all(own := [columns.named(table, name) for name in names]):
        return [column for group in own for column in group]
    letter, word = _ROLES[role], role[:-1]
    stem = (
        f"(?:{letter}|{word.title()}Data)"
        if table.variables
        else f"(?i:{letter}|{role}?|{word[:-3]})"
    )
    usual = re.compile(rf"(?:.*[./])?{stem}[_ ]?[0-9]*")
    if not table.variables:
        return [k for k, name in enumerate(table.names) if usual.fullmatch(name)]
    arrays = [name for name in table.variables if usual.fullmatch(name)]
    if len({re.sub(r"[^./]*$", "", name) for name in arrays}) > 1:
        raise InputError(f"choose the {role} (--{role}) among {listing(arrays)}")
    return [column for name in arrays for column in table.variables[name].columns]


def _suffixed(table: Table) -> dict[str, tuple[int, int]]:
    """The input and the output of each pair of columns such as uEst and yEst, by their suffix."""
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


def _pair_by_suffix(table: Table, found: roles.Roles, chosen: set[str], known: Known) -> None:
    """Several such pairs are channels of one system, unless they are named for their purposes."""
    if len(pairs := _suffixed(table)) < 2 - bool(table.variables):
        return
    fitting = [suffix for suffix in pairs if _FITTING.fullmatch(suffix)]
    apart = bool(fitting) or any(map(_TESTING.fullmatch, pairs))
    if len(chosen) == 1:
        (role,) = chosen
        side = int(role == "outputs")
        partners = {pair[side]: pair[1 - side] for pair in pairs.values()}
        if apart and all(column in partners for column in found[role]):
            found["inputs" if side else "outputs"] = [partners[column] for column in found[role]]
    elif not found and known is None:
        others = [suffix for suffix in pairs if not _TESTING.fullmatch(suffix)]
        taken = [pairs[s] for s in ((fitting or others or list(pairs))[:1] if apart else pairs)]
        found["inputs"], found["outputs"] = map(list, zip(*taken, strict=True))


def _mention_experiments(table: Table, found: roles.Roles) -> None:
    """Say which reading was taken of pairs of columns, which may be channels or experiments."""
    u, y, pairs = found["inputs"], found["outputs"], list(_suffixed(table).values())
    if len(pairs) > 1 and (u[0], y[0]) in pairs and len(u) == 1:
        table.warnings.append(
            f"The columns look like {len(pairs)} experiments side by side, and only one was taken: "
            f"{_options(table, u, y)}. If they are channels of one system, give "
            f"{_options(table, *map(list, zip(*pairs, strict=True)))}."
        )
    elif len(u) == len(y) > 1 and not table.variables:
        table.warnings.append(
            f"Took the columns as channels of one system: {_options(table, u, y)}. If they are "
            f"experiments side by side, give one of them, as in {_options(table, u[:1], y[:1])}."
        )


def _options(table: Table, inputs: list[int], outputs: list[int]) -> str:
    """The command's options that choose these columns."""
    u, y = (",".join(table.names[k] or str(k + 1) for k in side) for side in (inputs, outputs))
    return f"--inputs {shlex.quote(u)} --outputs {shlex.quote(y)}"


def _varying(table: Table, found: roles.Roles, known: Known, clocks: set[int]) -> list[int]:
    """The free columns, but for a clock and for one with a single value, such as a sample rate."""
    free = [k for k in roles.free_columns(table, found) if k not in clocks]
    varying = [k for k in free if not table.is_constant(k)]
    # A step is a constant input, so constants stay if there would be too few signals without them.
    needed = len(known[0]) + len(known[1]) if known else 2 - len(found)
    return varying if len(varying) >= needed else free


def _complete(
    table: Table, found: roles.Roles, known: Known, clocks: set[int], *, chosen: bool
) -> None:
    """Fills open roles by position, inputs first, leaving out an index and a clock."""
    if "inputs" in found and (known or "outputs" in found):
        return
    if table.variables:
        missing = "outputs" if "inputs" in found else "inputs"
        both = " and the outputs (--outputs)" * (not found and known is None)
        raise InputError(
            f"choose the {missing} (--{missing}){both} among {listing(table.variables)}"
        )
    free = _varying(table, found, known, clocks)
    if known is None and not found and len(free) > 2:
        table.warnings.append(
            f"Took only the last signal as an output: {_options(table, free[:-1], free[-1:])}. "
            f"If there are several, say so, as in {_options(table, free[:-2], free[-2:])}."
        )
    if known is None and not found and len(free) == 2:
        # Names at least show the reader which way round the signals were taken.
        (table.notes if any(table.names) else table.warnings).append(
            f"Guessed that the input comes first: {_options(table, free[:1], free[1:])}. If the "
            f"output does, give {_options(table, free[1:], free[:1])}."
        )
    if known is None and "inputs" in found and not chosen and len(free) > 1:
        u = found["inputs"]
        table.warnings.append(
            f"Took all the other signals as outputs: {_options(table, u, free)}. If some are "
            f"inputs, say so, as in {_options(table, u + free[:-1], free[-1:])}."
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
        wanted = f" ({listing(known[0])})" if known else " and the outputs"
        labels = listing(map(table.label, range(len(table.names))))
        empty = [name for k, name in enumerate(table.names) if name and table.is_empty(k)]
        cause = f"there is no value in {listing(empty)}; " * bool(empty)
        raise InputError(
            f"{cause}choose the inputs{wanted} among {labels}, with --inputs and --outputs"
        )

"""Puts columns of derivatives in order: all those of the first output, then of the second."""

import itertools
import re

from unbraid.errors import InputError
from unbraid.io.tables.table import Table

_BEFORE = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "j", "jac", "g", "grad")
_BETWEEN = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "wrt")


def ordered(table: Table, chosen: list[int], inputs: list[int], outputs: list[int]) -> list[int]:
    """By their names where those tell, as dy1/dx2 and dlift07 do, and otherwise as chosen."""
    m, n = len(inputs), len(outputs)
    if len(chosen) != n * m:
        raise InputError(
            f"jacobians chooses {len(chosen)} columns, but {n} outputs and {m} inputs need {n * m}"
        )
    for name, (columns, shape) in table.variables.items():
        if list(columns) == chosen and len(shape) == 2 and min(shape) > 1 and shape != (n, m):
            raise InputError(
                f"each sample of {name} must be {n} outputs by {m} inputs, not {shape}"
            )
    places = _places([table.names[k] for k in inputs], [table.names[k] for k in outputs])
    told = [places.get(_key(table.names[column])) for column in chosen]
    if set(told) == set(range(n * m)):
        return [chosen[told.index(place)] for place in range(n * m)]
    for place, (column, meant) in enumerate(zip(chosen, told, strict=True)):
        if meant not in (None, place):
            j, i = divmod(place, m)
            raise InputError(
                f"jacobians: {table.label(column)} stands where d {table.label(outputs[j])} / "
                f"d {table.label(inputs[i])} should; list the first output's derivatives, "
                "then the second's"
            )
    return chosen


def _key(name: str) -> str:
    """Without case, signs, units and leading zeros."""
    bare = re.sub(r"\s[\[(].*[\])]$", "", name.lower())
    return re.sub(
        r"[^\w\N{PARTIAL DIFFERENTIAL}]|_", "", re.sub(r"(?<![0-9])0+(?=[0-9])", "", bare)
    )


def _places(inputs: list[str], outputs: list[str]) -> dict[str, int | None]:
    """None for a spelling that could mean two derivatives."""
    places: dict[str, int | None] = {}
    pairs = itertools.product(map(_key, outputs), map(_key, inputs))
    for place, (y, x) in enumerate(pairs):
        spellings = {x, x[len(x.rstrip("0123456789")) :]} - {""} if y else set()
        for before, between, end in itertools.product(_BEFORE, _BETWEEN, spellings):
            key = before + y + between + end
            places[key] = place if places.get(key, place) == place else None
    return places

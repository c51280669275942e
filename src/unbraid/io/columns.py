"""Finds the columns that the user means: by name, then by position, then by pattern."""

import difflib
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

Choice = str | int | Iterable[str | int]

_POSITIONS = re.compile(r"(-?[0-9]{1,9})(?:[-:]([0-9]{1,9}))?")


def items(choice: Choice | None, role: str) -> list[str | int] | None:
    if choice is None:
        return None
    ordered = isinstance(choice, Iterable) and not isinstance(choice, str | set | frozenset)
    given: Any = choice
    # A symbol of SymPy stands for its name.
    found = [
        str(k) if getattr(k, "is_Symbol", False) else k for k in (given if ordered else [given])
    ]
    for item in found:
        if isinstance(item, bool) or not isinstance(item, str | Integral):
            raise InputError(
                f"{role} must be names, patterns or positions in a list, not {item!r:.40}"
            )
    return [item if isinstance(item, str) else int(item) for item in found]


def words(choice: list[str | int] | None) -> list[str]:
    """The names or patterns in it."""
    return [part.strip() for item in choice or () for part in str(item).split(",")]


def chosen(table: Table, choice: list[str | int], role: str) -> list[int]:
    found = [column for item in choice for column in _item(table, item, role)]
    if not found:
        raise InputError(f"{role} chooses no column")
    return found


def named(table: Table, name: str) -> list[int]:
    """The column or the array of that name, if any."""
    if name in table.variables:
        return list(table.variables[name].columns)
    found = [
        k for k, other in enumerate(table.names) if other and other in (name, cells.as_name(name))
    ]
    # MATLAB's comment sign may be taken for part of the first name.
    found = found or [0] * (table.names[0] == f"%{name}")
    if len(found) > 1:
        raise InputError(
            f"columns {listing(str(k + 1) for k in found)} are all named {name!r}; rename them"
        )
    return found


def _item(table: Table, item: str | int, role: str) -> list[int]:
    if found := named(table, str(item)):
        return found
    if isinstance(item, int):
        return _positions(table, item, item, 0, role)
    if "," in item:
        parts = (part.strip() for part in item.split(","))
        return [column for part in parts if part for column in _item(table, part, role)]
    if match := _POSITIONS.fullmatch(item):
        return _positions(table, int(match[1]), int(match[2] or match[1]), 1, role)
    # Brackets belong to names, as in "x [m]", before they belong to patterns.
    for pattern in (item.replace("[", "[[]"), item):
        found = [k for k, name in enumerate(table.names) if name and fnmatchcase(name, pattern)]
        arrays = (v.columns for name, v in table.variables.items() if fnmatchcase(name, pattern))
        if found := sorted({*found, *(k for columns in arrays for k in columns)}):
            return found
    raise InputError(f"{role}: no column matches {item!r}{hint(table, item)}")


def hint(table: Table, name: str) -> str:
    names = list(table.variables) or [name for name in table.names if name]
    if not names:
        return f"; the columns have no names, so choose by position, from 1 to {len(table.names)}"
    by_lower = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.7)
    guess = f" (did you mean {by_lower[close[0]]!r}?)" if close else ""
    return f"{guess}; the {'arrays' if table.variables else 'columns'} are {listing(names)}"


def _positions(table: Table, first: int, last: int, base: int, role: str) -> list[int]:
    width = len(table.names)
    start, end = (k + width if k < 0 else k - base for k in (first, last))
    if not 0 <= start <= end < width:
        shown = first if first == last else f"{first} to {last}"
        raise InputError(
            f"{role}: there is no column {shown}; positions run from {base} to {width - 1 + base}"
        )
    if start == 0 and not table.names[0] and table.is_index(0):
        raise InputError(
            f"{role}: column {base} only numbers the rows; the data start at position {base + 1}"
        )
    return list(range(start, end + 1))

"""The look-up of the columns that the user chooses: by name, then position, then pattern."""

import difflib
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

from unbraid.errors import InputError
from unbraid.functions.text import format_list
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

Choice = str | int | Iterable[str | int]

_POSITIONS = re.compile(r"(-?[0-9]{1,9})(?:[-:]([0-9]{1,9}))?")


def parse_choice(choice: Choice, role: str) -> list[str | int]:
    """Return the user's choice of columns as a list of strings and integers."""
    ordered = isinstance(choice, Iterable) and not isinstance(choice, str | set | frozenset)
    given: Any = choice
    # A symbol of SymPy stands for its name.
    listed = given if ordered else [given]
    items = [str(item) if getattr(item, "is_Symbol", False) else item for item in listed]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, str | Integral):
            raise InputError(
                f"{role} must be names, patterns or positions in a list, not {item!r:.40}"
            )
    return [item if isinstance(item, str) else int(item) for item in items]


def split_at_commas(choice: list[str | int] | None) -> list[str]:
    """Return the separate names, patterns and positions in a choice, as strings."""
    return [part.strip() for item in choice or () for part in str(item).split(",")]


def find_chosen(table: Table, choice: list[str | int], role: str) -> list[int]:
    """Return the positions of the chosen columns. `role` names the option in error messages."""
    positions = [column for item in choice for column in _find_item(table, item, role)]
    if not positions:
        raise InputError(f"{role} chooses no column")
    return positions


def find_named(table: Table, name: str) -> list[int]:
    """Return the position of the column with this name, or those of an array's columns, or []."""
    if name in table.arrays:
        return list(table.arrays[name].columns)
    spellings = name, cells.as_name(name)
    hits = [k for k, other in enumerate(table.names) if other and other in spellings]
    # MATLAB's comment sign may be taken for part of the first name.
    if not hits and table.names[0] == f"%{name}":
        return [0]
    if len(hits) > 1:
        raise InputError(
            f"columns {format_list(str(k + 1) for k in hits)} are all named {name!r}; rename them"
        )
    return hits


def _find_item(table: Table, item: str | int, role: str) -> list[int]:
    if positions := find_named(table, str(item)):
        return positions
    if isinstance(item, int):
        return _find_range(table, item, item, 0, role)
    if "," in item:
        parts = (part.strip() for part in item.split(","))
        return [column for part in parts if part for column in _find_item(table, part, role)]
    if match := _POSITIONS.fullmatch(item):
        return _find_range(table, int(match[1]), int(match[2] or match[1]), 1, role)
    # Brackets belong to names, as in "x [m]", before they belong to patterns.
    for pattern in (item.replace("[", "[[]"), item):
        positions = [k for k, name in enumerate(table.names) if name and fnmatchcase(name, pattern)]
        arrays = (v.columns for name, v in table.arrays.items() if fnmatchcase(name, pattern))
        if positions := sorted({*positions, *(k for columns in arrays for k in columns)}):
            return positions
    raise InputError(f"{role}: no column matches {item!r}{spelling_hint(table, item)}")


def spelling_hint(table: Table, name: str) -> str:
    """Return the end of a message on an unknown name: the closest match, and all the names."""
    names = list(table.arrays) or [name for name in table.names if name]
    if not names:
        return f"; the columns have no names, so choose by position, from 1 to {len(table.names)}"
    by_lower = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.7)
    guess = f" (did you mean {by_lower[close[0]]!r}?)" if close else ""
    return f"{guess}; the {'arrays' if table.arrays else 'columns'} are {format_list(names)}"


def _find_range(table: Table, first: int, last: int, base: int, role: str) -> list[int]:
    """Return the columns `first` to `last`, counted from `base`, or from the end if negative."""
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

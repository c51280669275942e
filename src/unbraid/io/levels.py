"""Reads the columns of a table that hold the levels of a category."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from unbraid.functions import categories
from unbraid.functions.categories import Cells
from unbraid.functions.text import listing
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array


def cells_of(table: Table, column: int, known: Sequence[str] = ()) -> Cells:
    """Each row's level, or None. "none" and the `known` levels are never taken for missing."""
    content = table.columns[column]
    texts = list(map(categories.level_of, content))
    if column in table.declared:
        return texts
    missing = {
        text
        for text in set(texts)
        if text and cells.kind(text) == "missing" and text.lower() != "none" and text not in known
    }
    return [None if text in missing else text for text in texts]


def holds_levels(table: Table, column: int) -> bool:
    """Whether it is a column of words, and not one of numbers with a fault, or of dates."""
    content = table.columns[column]
    if column in table.declared or isinstance(content, np.ndarray) or column in table.unreadable:
        return column in table.declared
    if any(isinstance(cell, cells.Moment | cells.Unreadable) for cell in content):
        return False
    # Without another word, "none" is a missing number.
    texts = {cell for cell in content if isinstance(cell, str)}
    if not any(cells.kind(text) == "text" for text in texts):
        return False
    return categories.are_levels(cells_of(table, column), cells.is_data)


def found_in(table: Table, column: int, name: str, texts: Cells) -> tuple[str, ...]:
    """The levels among these cells of a column, with a warning of any that differ only in case."""
    levels = categories.levels_of(name, texts)
    pairs = (pair for pair in pairwise(levels) if pair[0].casefold() == pair[1].casefold())
    if alike := [f"{a} and {b}" for a, b in pairs]:
        table.warnings.append(
            f"In {table.label(column)}, {listing(alike, 8)} were taken for different levels."
        )
    return levels


def indicators(table: Table, column: int, name: str, levels: Sequence[str]) -> dict[str, Array]:
    """The indicators of a model's category in every row. An unknown level is refused."""
    texts = cells_of(table, column, levels)
    return categories.indicators(
        name, levels, texts, lambda row, why: table.fault(row, column, why)
    )

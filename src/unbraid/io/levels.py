"""Categorical columns of a table, whose cells are the levels of a category."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from unbraid.functions import categories
from unbraid.functions.categories import Cells
from unbraid.functions.text import format_list
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array


def row_levels(table: Table, column: int, known: Sequence[str] = ()) -> Cells:
    """Return each row's level, or None if missing. "none" and `known` levels are not missing."""
    content = table.columns[column]
    texts = list(map(categories.level_of, content))
    if column in table.declared:
        return texts
    suspects = (text for text in set(texts) if text and text.lower() != "none")
    missing = {text for text in suspects if cells.kind(text) == "missing" and text not in known}
    return [None if text in missing else text for text in texts]


def holds_levels(table: Table, column: int) -> bool:
    """Return whether a column is categorical: words, and not dates or numbers with a typo."""
    content = table.columns[column]
    if column in table.declared or isinstance(content, np.ndarray) or column in table.unreadable:
        return column in table.declared
    if any(isinstance(cell, cells.Moment | cells.Unreadable) for cell in content):
        return False
    # Without another word, "none" is a missing number.
    texts = {cell for cell in content if isinstance(cell, str)}
    if not any(cells.kind(text) == "text" for text in texts):
        return False
    return categories.are_levels(row_levels(table, column), cells.is_data)


def convert_two_labels(table: Table, column: int) -> None:
    """Turn a column that holds just two words into 0 and 1, in alphabetical order, with a note."""
    if not holds_levels(table, column):
        return
    texts = row_levels(table, column)
    labels = sorted(set(filter(None, texts)), key=lambda label: (label.casefold(), label))
    if len(labels) == 2 and labels[0].casefold() != labels[1].casefold():
        table.columns[column] = np.array([labels.index(t) if t else np.nan for t in texts], float)
        table.notes.append(f"In {table.label(column)}, {labels[1]} is 1 and {labels[0]} is 0.")
        # The name tells every later reader of the model which word is meant.
        table.names[column] += f"={labels[1]}" if table.names[column] else ""


def distinct_levels(table: Table, column: int, name: str, texts: Cells) -> tuple[str, ...]:
    """Return the distinct levels in `texts`, and warn of any that differ only in case."""
    levels = categories.levels_of(name, texts)
    pairs = (pair for pair in pairwise(levels) if pair[0].casefold() == pair[1].casefold())
    if alike := [f"{a} and {b}" for a, b in pairs]:
        table.warnings.append(
            f"In {table.label(column)}, {format_list(alike, 8)} were taken for different levels."
        )
    return levels


def indicator_columns(
    table: Table, column: int, name: str, levels: Sequence[str]
) -> dict[str, Array]:
    """Return the 0/1 column of each indicator of a model's category. Unknown levels are errors."""
    texts = row_levels(table, column, levels)
    return categories.indicators(
        name, levels, texts, lambda row, why: table.error_at(row, column, why)
    )

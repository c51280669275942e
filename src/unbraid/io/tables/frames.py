"""Data frames, and other named columns that are already in memory, as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import labels
from unbraid.functions.frames import as_array, is_declared_category
from unbraid.io.tables import cells
from unbraid.io.tables.table import Column, Table


def from_frame(frame: Any) -> Table:
    """Return a series or a pandas, Polars or Arrow frame as a table. Its index is not a column."""
    if (names := labels.column_labels(frame)) is None:
        table = from_columns([getattr(frame, "name", None)], [frame], "position")
    else:
        table = from_columns(names, labels.all_columns(frame), "position")
    table.index = labels.row_labels(frame)
    return table


def from_columns(names: Sequence[object], columns: Sequence[Any], unit: str) -> Table:
    """Return the columns as a table, whose rows count from 0 if `unit` is "position", else 1."""
    arrays, first = [*map(as_array, columns)], 0 if unit == "position" else 1
    if not arrays or not len(arrays[0]):
        raise InputError("it is empty")
    table = Table([], [*map(as_column, arrays)], range(first, first + len(arrays[0])), unit)
    table.set_names([labels.as_name(name) for name in names])
    table.flags = {k for k, array in enumerate(arrays) if array.dtype.kind == "b"}
    table.declared = {k for k, column in enumerate(columns) if is_declared_category(column)}
    return table


def as_column(array: np.ndarray) -> Column:
    """Return the array as floats if it holds real numbers, and otherwise as a list of cells."""
    if array.dtype.kind in "mM" and array.ndim == 1:
        # Converted as a whole, long durations would lose the end of their unit.
        texts = map(str, array) if array.dtype.kind == "m" else array.astype(str).tolist()
        return [cells.Moment(text) for text in texts]
    if array.ndim > 1 or array.dtype.kind == "c":
        return [cells.COMPLEX if array.ndim == 1 else cells.SEVERAL] * len(array)
    if array.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            return np.ma.filled(array.astype(float, copy=False), np.nan)
    return [_as_cell(item) for item in array]


def _as_cell(item: Any) -> object:
    if isinstance(item, complex | np.complexfloating):
        return cells.COMPLEX
    is_sequence = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim)
    if is_sequence and len(item):
        return cells.SEVERAL if cells.kind(_as_cell(item[0])) == "number" else as_text(item)
    return item if not isinstance(item, str) and cells.kind(item) != "text" else as_text(item)


def as_text(item: object) -> str:
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()

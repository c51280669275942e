"""Conversion of the frames and columns of pandas, Polars and Arrow to NumPy arrays.

None of these packages is imported here: a user who has such an object has already imported it.
"""

import sys
from typing import Any

import numpy as np


def _package(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_lazy(data: object) -> bool:
    """Return whether `data` is a Polars query, whose rows are not yet computed."""
    return hasattr(type(data), "collect") and _package(data) == "polars"


def collect_if_lazy(data: Any) -> Any:
    """Compute and return a lazy frame's rows. Return anything else unchanged."""
    return data.collect() if is_lazy(data) else data


def as_array(data: Any) -> np.ndarray:
    """Return a frame or a column as an array, in which a null is NaN, NaT or None."""
    if _package(data) == "polars" and str(getattr(data, "dtype", "")).endswith("Int128"):
        return np.asarray(data.cast(float))
    if _package(data) != "pyarrow" or hasattr(data, "as_py"):
        return np.asarray(collect_if_lazy(data))
    if hasattr(data, "column_names"):
        return np.stack([as_array(column) for column in data.columns], axis=-1)
    arrow = sys.modules["pyarrow"]
    is_column = isinstance(data, arrow.Array | arrow.ChunkedArray)
    return _from_arrow(arrow, data) if is_column else np.asarray(data)


def is_declared_category(column: Any) -> bool:
    """Return whether the column's type says that it holds levels, and not all are numbers."""
    kind = str(getattr(column, "dtype", getattr(column, "type", "")))
    if not kind.startswith(("category", "Categorical", "Enum", "dictionary<")):
        return False
    return not all(is_float(cell) for cell in as_array(column).tolist() if cell is not None)


def is_float(cell: Any) -> bool:
    """Return whether `float(cell)` succeeds."""
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def arrow_storage(column: Any) -> Any:
    """Return a chunked column of Arrow without any extension type."""
    arrow = sys.modules["pyarrow"]
    if not isinstance(column.type, arrow.BaseExtensionType):
        return column
    return arrow.chunked_array([part.storage for part in column.chunks], column.type.storage_type)


def _from_arrow(arrow: Any, column: Any) -> np.ndarray:
    """Convert an Arrow column to an array of numbers, booleans, dates, or else objects.

    Arrow's own conversion needs pandas for some types, and gives a dictionary's nulls a value.
    """
    column = arrow_storage(column if hasattr(column, "chunks") else arrow.chunked_array([column]))
    types, kind = arrow.types, column.type
    if types.is_dictionary(kind):
        return np.concatenate(
            [_decode_dictionary(arrow, part) for part in column.chunks] or [np.zeros(0)]
        )
    if types.is_decimal(kind):
        # Going through text rounds each decimal to the nearest float.
        return _arrow_floats(arrow, column.cast(arrow.string()))
    if types.is_float16(kind):
        halves = [chunk.view(arrow.uint16()) for chunk in column.chunks]
        bits = _arrow_floats(arrow, arrow.chunked_array(halves, arrow.uint16()))
        return np.where(np.isnan(bits), bits, np.nan_to_num(bits).astype("u2").view("f2"))
    if types.is_boolean(kind):
        return _arrow_floats(arrow, column).astype(float if column.null_count else bool)
    if types.is_time(kind):
        column = column.cast(arrow.string())
    elif types.is_primitive(kind) and not (types.is_null(kind) or types.is_interval(kind)):
        return np.asarray(column.to_numpy())
    try:
        return np.fromiter(column.to_pylist(), object, len(column))
    except OverflowError:  # Nested dates may lie beyond those of Python.
        return np.full(len(column), str(kind), object)


def _arrow_floats(arrow: Any, column: Any) -> np.ndarray:
    return np.asarray(column.cast(arrow.float64(), safe=False).to_numpy())


def _decode_dictionary(arrow: Any, chunk: Any) -> np.ndarray:
    """Return the values of a dictionary-encoded Arrow chunk, with NaN or NaT for nulls."""
    values, codes = _from_arrow(arrow, chunk.dictionary), _from_arrow(arrow, chunk.indices)
    null = np.array(["NaT"], values.dtype) if values.dtype.kind in "mM" else np.nan
    return np.append(values, null)[np.nan_to_num(codes, nan=len(values)).astype(int)]

"""Parquet files, through pyarrow. Pandas is not needed, and nothing is ever unpickled."""

import json
from typing import Any

import numpy as np

from unbraid import limits
from unbraid.errors import InputError, missing_extra
from unbraid.functions.text import listing
from unbraid.io.tables import frames
from unbraid.io.tables.table import Table

# Older releases unpickle the extension types that a file declares.
_SAFE = (14, 0, 1)
# These are stored as numbers, but are no quantities.
_PANDAS_LABELS = {"pandas.period": "period", "pandas.interval": "interval"}


def is_parquet(data: bytes) -> bool:
    """A text may start with the same letters, but has no control characters after them."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15")


def from_parquet(data: bytes) -> Table:
    arrow = _pyarrow()
    file = arrow.parquet.ParquetFile(arrow.BufferReader(data))
    _require_within_limits(file)
    schema, rows = file.schema_arrow, file.metadata.num_rows
    stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    # Kept as dictionaries, strings that repeat take no more room than they do in the file.
    strings = [field.name for field in schema if _is_string(arrow, field.type)]
    content = arrow.parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=strings).read(
        use_threads=False
    )
    for place, field in enumerate(schema):
        if word := _PANDAS_LABELS.get(_extension(field)):
            labels = arrow.array(
                [f"{word} {cell}" for cell in _plain(arrow, content[place]).to_pylist()]
            )
            content = content.set_column(place, field.name, labels)
    while any(arrow.types.is_struct(field.type) for field in content.schema):
        content = content.flatten()
    named = list(zip(content.column_names, content.columns, strict=True))
    kept = [(name, column) for name, column in named if name not in stored]
    arrays = [_array(arrow, column) for _, column in kept]
    table = frames.from_columns([name for name, _ in kept], arrays, "row")
    levels: list[list[object]] = [
        _array(arrow, dict(named)[level]).tolist()
        if isinstance(level, str)
        else list(range(level["start"], level["stop"], level["step"])[: rows + 1])
        for level in stored
        if not isinstance(level, str) or level in content.column_names
    ]
    if levels and all(len(level) == rows for level in levels):
        table.index = levels[0] if len(levels) == 1 else [*zip(*levels, strict=True)]
    for name, column in named:
        if name in stored and _tells_time(arrow, schema.field(name)):
            table.index_times = frames.as_column(_array(arrow, column))
    if titled := [name for name, _ in named if name in stored and not name.startswith("__index")]:
        table.notes.append(f"Skipped {listing(titled)}, which pandas stored as the index.")
    return table


def _pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("pyarrow", "tables") from None
    if tuple(int(part) for part in pyarrow.__version__.split(".")[:3]) < _SAFE:
        raise missing_extra(f"pyarrow {'.'.join(map(str, _SAFE))} or later", "tables")
    return pyarrow


def _require_within_limits(file: Any) -> None:
    metadata = file.metadata
    if metadata.num_columns > limits.COLUMNS:
        raise InputError(f"there are over {limits.COLUMNS:,} columns, which is the limit")
    limits.require_numbers((metadata.num_rows, metadata.num_columns), "the table")
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    # A column of lists has more values than rows.
    counts = [sum(g.column(k).num_values for g in groups) for k in range(metadata.num_columns)]
    limits.require_numbers((sum(counts),), "the table")
    limits.require_bytes(sum(group.total_byte_size for group in groups), "it unpacks to")
    columns = map(file.schema.column, range(metadata.num_columns))
    plain = [
        column.physical_type in ("FLOAT", "DOUBLE", "BOOLEAN", "INT32", "INT64")
        and column.logical_type.type in ("NONE", "INT", "DECIMAL")
        for column in columns
    ]
    limits.require_cells(sum(n for n, simple in zip(counts, plain, strict=True) if not simple))


def _tells_time(arrow: Any, field: Any) -> bool:
    return arrow.types.is_temporal(field.type) or _extension(field) == "pandas.period"


def _is_string(arrow: Any, kind: Any) -> bool:
    return arrow.types.is_string(kind) or arrow.types.is_large_string(kind)


def _extension(field: Any) -> str:
    """The name of a field's extension type, whether or not its package has been imported."""
    declared = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(field.type, "extension_name", declared)


def _plain(arrow: Any, column: Any) -> Any:
    if not isinstance(column.type, arrow.BaseExtensionType):
        return column
    return arrow.chunked_array([part.storage for part in column.chunks], column.type.storage_type)


def _array(arrow: Any, column: Any) -> np.ndarray:
    """Numbers with NaN for nulls, booleans, dates, or else objects."""
    column = _plain(arrow, column)
    types, kind = arrow.types, column.type
    if types.is_dictionary(kind):
        return np.concatenate([np.zeros(0), *(_looked_up(arrow, part) for part in column.chunks)])
    if types.is_boolean(kind) and not column.null_count:
        return _floats(arrow, column).astype(bool)
    if types.is_decimal(kind):
        # By way of its digits, each is rounded correctly.
        return _floats(arrow, column.cast(arrow.string()))
    if types.is_float16(kind):
        halves = [chunk.view(arrow.uint16()) for chunk in column.chunks]
        bits = _floats(arrow, arrow.chunked_array(halves, arrow.uint16()))
        return np.where(np.isnan(bits), bits, np.nan_to_num(bits).astype("u2").view("f2"))
    if any(test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean)):
        return _floats(arrow, column)
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return np.asarray(column.to_numpy())
    if types.is_time(kind):
        column = column.cast(arrow.string())
    return np.fromiter(column.to_pylist(), object, len(column))


def _floats(arrow: Any, column: Any) -> np.ndarray:
    return np.asarray(column.cast(arrow.float64(), safe=False).to_numpy())


def _looked_up(arrow: Any, chunk: Any) -> np.ndarray:
    values = _array(arrow, arrow.chunked_array([chunk.dictionary]))
    codes = _floats(arrow, arrow.chunked_array([chunk.indices]))
    return np.append(values, np.nan)[np.nan_to_num(codes, nan=len(values)).astype(int)]

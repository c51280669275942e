"""Parquet files, through pyarrow. Pandas is not needed, and nothing is ever unpickled."""

import io
import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from unbraid import limits
from unbraid.errors import InputError, missing_extra
from unbraid.functions.frames import arrow_storage, as_array
from unbraid.io.tables import frames
from unbraid.io.tables.table import Table
from unbraid.model import files

# Older releases unpickle the extension types that a file declares.
_SAFE_VERSION = (14, 0, 1)
# These are stored as numbers, but are no quantities.
_PANDAS_LABELS = {"pandas.period": "period", "pandas.interval": "interval"}


def is_parquet(data: bytes) -> bool:
    """Return whether the bytes are Parquet, and not a text that happens to start with PAR1."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15")


def from_parquet(data: bytes) -> Table:
    """Return the table in a Parquet file, with any stored pandas index kept apart."""
    arrow = _import_pyarrow()
    metadata, schema = (file := _open_within_limits(arrow, data)).metadata, file.schema_arrow
    # Kept as dictionaries, strings that repeat take no more room than they do in the file.
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(k) for group in groups for k in range(metadata.num_columns))
    deltas = {chunk.path_in_schema for chunk in chunks if "DELTA" in str(chunk.encodings)}
    strings = {f.name for f in schema if str(f.type) in ("string", "large_string")} - deltas
    file = arrow.parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=sorted(strings))
    content = file.read(use_threads=False)
    stored = _index_levels(content)
    for place, field in enumerate(content.schema):
        if word := _PANDAS_LABELS.get(_extension_name(field)):
            labels = _as_labels(arrow, word, content[place], field)
            content = content.set_column(place, field.name, labels)
    while any(arrow.types.is_struct(field.type) for field in content.schema):
        content = content.flatten()
    named, rows = list(zip(content.column_names, content.columns, strict=True)), len(content)
    kept = [(name, column) for name, column in named if name not in stored]
    table = frames.from_columns([name for name, _ in kept], [column for _, column in kept], "row")
    table.declared -= {k for k, (name, _) in enumerate(kept) if name in strings}
    index = {name: as_array(column) for name, column in named if name in stored}
    levels: list[list[object]] = [
        index[level].tolist()
        if isinstance(level, str)
        else list(range(level["start"], level["stop"], level["step"])[: rows + 1])
        for level in stored
        if not isinstance(level, str) or level in index
    ]
    if levels and all(len(level) == rows for level in levels):
        table.index = levels[0] if len(levels) == 1 else [*zip(*levels, strict=True)]
    for name, array in index.items():
        label = "index" if name.startswith("__index") else name
        table.index_columns[label] = frames.as_column(array)
    return table


def join_folder(folder: Path) -> bytes:
    """Return the Parquet files in a folder as one, with the columns that its subfolders name."""
    hidden, contents = re.compile(r"(?:^|/)[._]"), filter(Path.is_file, folder.rglob("*"))
    paths = [path for path in contents if not hidden.search(path.relative_to(folder).as_posix())]
    # Part 10 follows part 9.
    paths.sort(key=lambda path: re.sub("[0-9]+", lambda number: number[0].zfill(20), str(path)))
    arrow, parts, size = _import_pyarrow(), list[Any](), 0
    for path in filter(_starts_as_parquet, paths):
        part = _open_within_limits(arrow, files.read_bytes(path)).read(use_threads=False)
        part = _with_range_index_column(arrow, part)
        for name, _, level in (p.partition("=") for p in path.parent.relative_to(folder).parts):
            if level and name not in part.column_names:
                cell = None if level == "__HIVE_DEFAULT_PARTITION__" else unquote(level)
                # In the last place, it would be taken for the output.
                part = part.add_column(0, name, arrow.array([cell] * len(part), arrow.string()))
        limits.require_bytes(size := size + part.nbytes, "it unpacks to")
        parts.append(part)
    if not parts:
        raise InputError("it is a folder, and holds no Parquet files; name a file in it")
    joined, sink = arrow.concat_tables(parts, promote_options="permissive"), io.BytesIO()
    arrow.parquet.write_table(joined, sink, compression=None)
    return sink.getvalue()


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _with_range_index_column(arrow: Any, part: Any) -> Any:
    """Return a part with its named pandas RangeIndex as a column, since each part has its own."""
    for level in _index_levels(part):
        name = level["name"] if isinstance(level, dict) else None
        if isinstance(name, str) and name not in part.column_names:
            values = level["start"] + level["step"] * np.arange(len(part))
            part = part.append_column(name, arrow.array(values))
            return part.replace_schema_metadata({"pandas": json.dumps({"index_columns": [name]})})
    return part


def _index_levels(content: Any) -> Any:
    return json.loads((content.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])


def _as_labels(arrow: Any, word: str, column: Any, field: Any) -> Any:
    """Return pandas' periods or intervals as text, but periods of a day as dates."""
    declared = (field.metadata or {}).get(b"ARROW:extension:metadata", b"")
    if getattr(field.type, "freq", None) == "D" or b'"D"' in declared:
        return arrow_storage(column).cast(arrow.int32()).cast(arrow.date32())
    return arrow.array([f"{word} {cell}" for cell in arrow_storage(column).to_pylist()])


def _import_pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("pyarrow", "tables") from None
    if tuple(int(part) for part in pyarrow.__version__.split(".")[:3]) < _SAFE_VERSION:
        raise missing_extra(f"pyarrow {'.'.join(map(str, _SAFE_VERSION))} or later", "tables")
    return pyarrow


def _open_within_limits(arrow: Any, data: bytes) -> Any:
    """Return the bytes as a ParquetFile, or raise InputError if its size is past the limits."""
    file = arrow.parquet.ParquetFile(arrow.BufferReader(data))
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
    return file


def _extension_name(field: Any) -> str:
    """Return the name of a field's extension type, whether or not its package is imported."""
    declared = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(field.type, "extension_name", declared)

"""MATLAB's .mat files up to version 7. Version 7.3 is HDF5; see `hdf5.py`.

From version 5 on, a file is a list of tagged elements, one for each variable, and each may be
compressed. A struct or a cell holds further elements. `scipy.io.loadmat` can only load a variable
whole, so the elements are walked here, and the numbers of each are left until they are asked for.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid import limits
from unbraid.io.arrays.stored import (
    MAX_DEPTH,
    MAX_MEMBERS,
    TEXT,
    Entries,
    Stored,
    describe_in_memory,
)

_OPAQUE_KIND = "a MATLAB object; save a table with writetable, or the arrays that the object holds"

# The types of elements.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
# The classes of arrays, and the flags beside them.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _DOUBLE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 6, 16, 17
_LOGICAL, _COMPLEX = 0x200, 0x800
_FILE_HEADER, _PIECE = 128, 1 << 20


class _MatStream:
    """A reader of one variable's bytes, which inflates a piece at a time. Set `at` to seek."""

    def __init__(self, content: memoryview, order: str, *, compressed: bool) -> None:
        self.content, self.order, self.compressed = content, order, compressed
        self.at, self.checked = 0, not compressed
        self.rewind()

    def rewind(self) -> None:
        self.pieces, self.piece, self.start = self.inflate(), b"", 0

    def inflate(self) -> Iterator[bytes]:
        inflater, step = zlib.decompressobj(), _PIECE // 16
        # The first piece is short, since often only a header is wanted.
        size = 1024
        for at in range(0, len(self.content), step):
            rest: bytes | memoryview = self.content[at : at + step]
            while piece := inflater.decompress(rest, size):
                yield piece
                rest, size = inflater.unconsumed_tail, _PIECE

    def take(self, size: int) -> memoryview:
        first, self.at = self.at, self.at + size
        if not self.compressed:
            if self.at > len(self.content):
                raise ValueError("a variable is cut short")
            return self.content[first : self.at]
        if first < self.start:
            self.rewind()
        taken = bytearray()
        while True:
            taken += self.piece[max(first - self.start, 0) : self.at - self.start]
            if len(taken) == size:
                return memoryview(taken)
            self.start, self.piece = self.start + len(self.piece), next(self.pieces, b"")
            if not self.piece:
                raise ValueError("a variable is cut short")

    def verify_checksum(self) -> None:
        """Inflate the rest of the variable, since its checksum comes last."""
        if not self.checked:
            try:
                self.checked = all(self.pieces)
            finally:
                self.rewind()

    def read_tag(self) -> tuple[int, int, int]:
        """Return an element's type, its size in bytes, and the offset of the next element."""
        (word,) = struct.unpack(self.order + "I", self.take(4))
        if word >> 16:  # A small element shares eight bytes with its tag.
            return word & 0xFFFF, word >> 16, self.at + 4
        (size,) = struct.unpack(self.order + "I", self.take(4))
        return word, size, self.at + size + -size % 8

    def element(self, most: int) -> tuple[int, np.ndarray]:
        """Return the type and the items of the next element, and raise if there are over `most`."""
        kind, size, after = self.read_tag()
        dtype = np.dtype(self.order + _TYPES[kind])
        if size > most * dtype.itemsize:
            raise ValueError("an element is longer than its array")
        items = np.frombuffer(self.take(size), dtype)
        self.at = after
        return kind, items


class _ArrayHeader(NamedTuple):
    kind: int
    flags: int
    shape: tuple[int, ...]
    name: str
    body: int  # the offset of the array's content
    after: int  # the offset of the next element


_ArrayReader = Callable[[_MatStream, _ArrayHeader], np.ndarray]


def from_mat(data: bytes) -> Entries:
    """Yield the name and the description of each array in a .mat file."""
    if 0 in data[:4]:
        yield from _from_version_4(data)
        return
    order, at = {b"IM": "<", b"MI": ">"}[data[126:_FILE_HEADER]], _FILE_HEADER
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        start, at = at + 8 if kind == _COMPRESSED else at, at + 8 + size
        if at > len(data):
            raise ValueError("the last variable is cut short")
        stream = _MatStream(memoryview(data)[start:at], order, compressed=kind == _COMPRESSED)
        # The variable without a name holds the internal data of MATLAB objects.
        if (header := _read_header(stream)).name:
            yield from _walk_array(stream, header, header.name, 0)
        stream.rewind()


def _from_version_4(data: bytes) -> Entries:
    """Yield the arrays of a version 4 file, read at once: it has no structs or compression."""
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        content = scipy.io.loadmat(io.BytesIO(data))
    yield from ((name, describe_in_memory(A)) for name, A in content.items() if name[:2] != "__")


def _read_header(stream: _MatStream) -> _ArrayHeader:
    kind, size, after = stream.read_tag()
    if kind != _MATRIX:
        raise ValueError(f"an element of type {kind} stands where an array should")
    if not size:
        return _ArrayHeader(_DOUBLE, 0, (0, 0), "", after, after)
    flags = int(stream.element(2)[1][0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(stream.element(64)[1].tolist())
    if min(shape, default=0) < 0:
        raise ValueError(f"an array has the shape {shape}")
    name = stream.element(_PIECE)[1].tobytes().decode("latin-1")
    return _ArrayHeader(flags & 0xFF, flags, shape, name, stream.at, after)


def _read_headers(stream: _MatStream, start: int, count: int) -> Iterator[_ArrayHeader]:
    for _ in range(count):
        stream.at = start
        header = _read_header(stream)
        start = header.after
        yield header


def _walk_array(stream: _MatStream, header: _ArrayHeader, name: str, depth: int) -> Entries:
    """Yield the description of one MATLAB array, or those of the arrays nested in it."""
    shape = header.shape

    def reader(read: _ArrayReader) -> Callable[[], np.ndarray]:
        return partial(_read_verified, read, stream, header)

    if header.kind in (_STRUCT, _OBJECT):
        yield from _walk_structs(stream, header, name, depth)
    elif header.kind == _CELL and name.endswith((".InputData", ".OutputData")):
        yield from _walk_experiments(stream, header, name, depth)
    elif header.kind == _CELL and name.endswith(".Ts"):
        _, steps = next(_walk_experiments(stream, header, name, depth))
        yield name, replace(steps, auxiliary="the sample time")
    elif header.kind == _CELL:
        yield from _walk_cell(stream, header, name, depth)
    elif header.kind == _CHAR:
        width = np.dtype(f"U{min(max(shape[-1], 1), limits.TABLE_NUMBERS)}")
        yield name, Stored(shape[:-1], width, reader(_read_strings))
    elif header.kind >= _FUNCTION:
        what = "a function handle" if header.kind == _FUNCTION else _OPAQUE_KIND
        yield name, Stored(unreadable=what)
    elif header.flags & _COMPLEX:
        yield name, Stored(shape, np.dtype(complex), None, "complex", header.kind == _SPARSE)
    elif header.kind == _SPARSE:
        yield name, Stored(shape, np.dtype(float), reader(_read_sparse), sparse=True)
    else:
        dtype = np.dtype(bool if header.flags & _LOGICAL else float)
        yield name, Stored(shape, dtype, reader(_read_dense))


def _walk_structs(stream: _MatStream, header: _ArrayHeader, name: str, depth: int) -> Entries:
    count = math.prod(header.shape)
    if count > MAX_MEMBERS or depth >= MAX_DEPTH:
        yield name, Stored(header.shape, unreadable="a struct array")
        return
    if header.kind == _OBJECT:
        stream.element(_PIECE)  # The name of its class.
    length = max(int(stream.element(1)[1][0]), 1)
    packed = stream.element(length * limits.COLUMNS)[1].tobytes().decode("latin-1")
    fields = [packed[at : at + length].partition("\0")[0] for at in range(0, len(packed), length)]
    # Some writers repeat a field's name.
    if len(set(fields)) < len(fields):
        repeats = [fields[:k].count(field) for k, field in enumerate(fields[:MAX_MEMBERS])]
        fields[:MAX_MEMBERS] = (
            f"_{n}_{f}" if n else f for n, f in zip(repeats, fields, strict=False)
        )
    for k, member in enumerate(_read_headers(stream, stream.at, count * len(fields))):
        which = f"({k // len(fields) + 1})" if count > 1 else ""
        path = f"{name}{which}.{fields[k % len(fields)]}"
        yield from _walk_array(stream, member, path, depth + 1)


def _walk_cell(stream: _MatStream, header: _ArrayHeader, name: str, depth: int) -> Entries:
    """Yield a cell array, which is readable only if it holds strings, and the structs in it."""
    count, all_strings, structs = math.prod(header.shape), True, list[tuple[str, Stored]]()
    held = 0
    for k, member in enumerate(_read_headers(stream, header.body, min(count, MAX_MEMBERS)), 1):
        all_strings = all_strings and _is_one_string(member)
        held += 0 if member.kind == _SPARSE else math.prod(member.shape)
        if held > limits.TABLE_NUMBERS and member.kind != _STRUCT and not structs:
            break
        if member.kind == _STRUCT and depth < MAX_DEPTH:
            structs += _walk_array(stream, member, f"{name}{{{k}}}", depth + 1)
    if held > limits.TABLE_NUMBERS:
        what = f"a cell array of over {limits.TABLE_NUMBERS:,} numbers, which is the limit"
        yield name, Stored(header.shape, unreadable=what)
    elif all_strings:
        read = partial(_read_verified, _read_string_cells, stream, header)
        yield name, Stored(header.shape, TEXT, read)
    else:
        yield name, Stored(header.shape, unreadable="a cell array")
    yield from structs


def _walk_experiments(stream: _MatStream, header: _ArrayHeader, name: str, depth: int) -> Entries:
    """Yield the cells of an iddata object as one array, with a label for each row's experiment."""
    members = _read_headers(stream, header.body, min(math.prod(header.shape), MAX_MEMBERS + 1))
    parts = [part for cell in members for _, part in _walk_array(stream, cell, name, depth + 1)]
    widths = {part.shape[1:] for part in parts}
    if len(widths) != 1 or len(parts) > MAX_MEMBERS or any(part.non_real_kind for part in parts):
        what = (parts and parts[0].non_real_kind) or "a cell array"
        yield name, Stored(header.shape, unreadable=what)
        return
    lengths = [part.shape[0] for part in parts]
    shape, labels = (sum(lengths), *parts[0].shape[1:]), np.arange(1, len(parts) + 1)
    whole = Stored(shape, parts[0].dtype, lambda: np.vstack([p.load(name).values for p in parts]))
    yield name, whole
    if len(parts) > 1:
        read = partial(np.repeat, labels, lengths)
        runs = Stored(shape[:1], labels.dtype, read, auxiliary="labels")
        yield f"{name.rpartition('.')[0]}.experiment", runs


def _is_one_string(header: _ArrayHeader) -> bool:
    size = math.prod(header.shape)
    return (header.kind == _CHAR and size == header.shape[-1]) or not size


def _read_verified(read: _ArrayReader, stream: _MatStream, header: _ArrayHeader) -> np.ndarray:
    stream.at = header.body
    array = read(stream, header)
    stream.verify_checksum()
    return array


def _read_dense(stream: _MatStream, header: _ArrayHeader) -> np.ndarray:
    if not (size := math.prod(header.shape)):
        return np.zeros(header.shape)
    return stream.element(size)[1].reshape(header.shape, order="F")


def _read_sparse(stream: _MatStream, header: _ArrayHeader) -> np.ndarray:
    """Return a sparse matrix, stored in compressed columns, as a dense array."""
    rows = stream.element(limits.TABLE_NUMBERS)[1]
    starts = stream.element(header.shape[1] + 1)[1].astype(int)
    count = int(starts[-1])
    dense = np.zeros(header.shape)
    columns = np.repeat(np.arange(header.shape[1]), np.diff(starts))
    # MATLAB tags the bytes of a logical matrix as doubles. They are all true in any case.
    logical = header.flags & _LOGICAL
    dense[rows[:count], columns] = 1 if logical else stream.element(len(rows) + 1)[1][:count]
    return dense


def _read_strings(stream: _MatStream, header: _ArrayHeader) -> np.ndarray:
    if not (size := math.prod(header.shape)):
        return np.array([""])
    kind, codes = stream.element(4 * size)
    if kind == _UTF8:
        text = codes.tobytes().decode(errors="replace")
        # Octave counts a string's bytes, and MATLAB its characters.
        if size == header.shape[-1]:
            return np.array([text])
        if len(text) != size:
            rows = codes.reshape(-1, header.shape[-1], order="F")
            return np.array([row.tobytes().decode(errors="replace") for row in rows])
        codes = np.array([*map(ord, text)])
    rows = codes.reshape(-1, header.shape[-1], order="F")
    return np.array(["".join(map(chr, row)) for row in rows.tolist()])


def _read_string_cells(stream: _MatStream, header: _ArrayHeader) -> np.ndarray:
    members = _read_headers(stream, header.body, math.prod(header.shape))
    words = (_read_strings(stream, cell)[0] if _is_one_string(cell) else "" for cell in members)
    return np.array(list(words), dtype=object).reshape(header.shape, order="F")

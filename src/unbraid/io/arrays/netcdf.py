"""Classic NetCDF files: CDF-1, CDF-2 with 64-bit offsets, and CDF-5 with 64-bit data.

A header lists the dimensions and the variables, with each variable's place in the file. Those along
the unlimited dimension are interleaved, a record at a time. NetCDF-4 is HDF5; see `hdf5.py`.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unbraid.io.arrays import conventions
from unbraid.io.arrays.stored import TEXT, Entries, Stored

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")
_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1)
)


class _VariableHeader(NamedTuple):
    axes: tuple[str, ...]
    shape: tuple[int, ...]  # with 0 for the unlimited dimension
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    start: int

    @property
    def record_bytes(self) -> int:
        """Return the variable's bytes in each record, or 0 if it has no unlimited dimension."""
        return math.prod(self.shape[1:]) * self.dtype.itemsize if self.shape[:1] == (0,) else 0


class _HeaderReader:
    """A cursor in the header. Each method reads one item, and moves past its padding."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 4
        self.count_bytes, self.offset_bytes = 8 if data[3] == 5 else 4, 4 if data[3] == 1 else 8

    def take(self, size: int) -> bytes:
        start, self.at = self.at, self.at + size + -size % 4
        if self.at > len(self.data):
            raise ValueError("the header is cut short")
        return self.data[start : start + size]

    def number(self, size: int = 0) -> int:
        return int.from_bytes(self.take(size or self.count_bytes), "big")

    def name(self) -> str:
        return self.take(self.number()).decode(errors="replace")

    def entries(self) -> range:
        self.take(4)
        return range(self.number())

    def attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {conventions.NETCDF: True}
        for _ in self.entries():
            name, dtype = self.name(), np.dtype(_TYPES[self.number(4)])
            content = self.take(self.number() * dtype.itemsize)
            if name in conventions.ATTRIBUTES:
                attributes[name] = content if dtype.kind == "S" else np.frombuffer(content, dtype)
        return attributes

    def variable(self, dimensions: list[tuple[str, int]]) -> _VariableHeader:
        used = [dimensions[self.number()] for _ in range(self.number())]
        attributes, dtype = self.attributes(), np.dtype(_TYPES[self.number(4)])
        self.number()  # Its size in bytes, which overflows for a large variable.
        axes, shape = (tuple(name for name, _ in used), tuple(size for _, size in used))
        return _VariableHeader(axes, shape, attributes, dtype, self.number(self.offset_bytes))


def from_netcdf(data: bytes) -> Entries:
    """Yield the name and the description of each variable in the file."""
    header = _HeaderReader(data)
    records = header.number()
    dimensions = [(header.name(), header.number()) for _ in header.entries()]
    header.attributes()
    variables = {header.name(): header.variable(dimensions) for _ in header.entries()}
    along = [variable for variable in variables.values() if variable.record_bytes]
    # Each variable's part of a record is padded to four bytes, unless it is the only one.
    stride = sum(v.record_bytes + (-v.record_bytes % 4 if len(along) > 1 else 0) for v in along)
    if along and records == 256**header.count_bytes - 1:  # A stream does not know its length.
        records = (len(data) - min(variable.start for variable in along)) // stride
    attributes = {name: variable.attributes for name, variable in variables.items()}
    for name, variable in variables.items():
        shape = tuple(size or records for size in variable.shape)
        read = partial(_read_variable, data, variable, shape, stride)
        if variable.dtype.kind == "S":
            yield name, Stored(shape[:-1], TEXT, read)
        else:
            axes, dtype, declared = variable.axes, variable.dtype, variable.attributes
            kind = conventions.auxiliary_kind(name, attributes, coordinate=axes == (name,))
            yield name, Stored(shape, dtype, read, axes=axes, auxiliary=kind, attributes=declared)


def _read_variable(
    data: bytes, variable: _VariableHeader, shape: tuple[int, ...], stride: int
) -> np.ndarray:
    strides = [math.prod(shape[k + 1 :]) * variable.dtype.itemsize for k in range(len(shape))]
    if variable.record_bytes:
        strides[0] = stride
    array = np.ndarray(shape, variable.dtype, data, variable.start, tuple(strides))
    return join_characters(array) if array.dtype.kind == "S" else array


def join_characters(characters: np.ndarray) -> np.ndarray:
    """Return the strings that run along the last axis of an array of single characters."""
    rows = np.ascontiguousarray(characters)
    return rows.view(f"S{rows.shape[-1]}")[..., 0]

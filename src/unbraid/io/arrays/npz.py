"""NumPy's npy and npz files. Nothing is ever unpickled."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from unbraid import limits
from unbraid.io.arrays.stored import Entries, Stored

# NumPy's own limit would refuse a table with some hundreds of named fields.
_HEADER_BYTES = 1 << 20
_HEADER_OPTION: dict[str, Any] = {"max_header_size": _HEADER_BYTES}


def from_npz(archive: zipfile.ZipFile) -> Entries:
    """Yield the name and the description of each array in an npz archive."""
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            array = _describe_npy(partial(archive.open, member), member.file_size)
            yield member.filename.removesuffix(".npy"), array


def from_npy(data: bytes) -> Entries:
    yield "the array", _describe_npy(lambda: io.BytesIO(data), len(data))


def _describe_npy(open_file: Callable[[], IO[bytes]], size: int) -> Stored:
    """Return the description of the array in an npy stream, from its header alone."""
    with open_file() as file:
        width = 2 if (version := npy.read_magic(file)[0]) == 1 else 4
        header = file.read(min(int.from_bytes(file.read(width), "little"), _HEADER_BYTES))
    # Version 3 is version 2 in UTF-8, and NumPy has no public reader for its header.
    header = header.decode().encode("ascii", "backslashreplace") if version == 3 else header
    sized = io.BytesIO(len(header).to_bytes(4, "little") + header)
    shape, _, dtype = npy.read_array_header_2_0(sized, **_HEADER_OPTION)
    if dtype.hasobject:
        return Stored(shape, unreadable="pickled, and unpickling could run code")

    def read() -> np.ndarray:
        limits.require_bytes(size, "it unpacks to")
        with open_file() as file:
            return npy.read_array(file, allow_pickle=False, **_HEADER_OPTION)

    return Stored(shape, dtype, read)

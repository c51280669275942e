"""NumPy's npy and npz files. Nothing is ever unpickled."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from unbraid import limits
from unbraid.io.arrays.stored import Found, Stored


def from_npz(archive: zipfile.ZipFile) -> Found:
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            array = _stored(partial(archive.open, member), member.file_size)
            yield member.filename.removesuffix(".npy"), array


def from_npy(data: bytes) -> Found:
    yield "the array", _stored(lambda: io.BytesIO(data), len(data))


def _stored(opened: Callable[[], IO[bytes]], size: int) -> Stored:
    with opened() as file:
        if npy.read_magic(file) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return Stored(shape, instead="pickled, and unpickling could run code")

    def read() -> np.ndarray:
        limits.require_bytes(size, "it unpacks to")
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, read)

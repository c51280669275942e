"""Binary files of named arrays: npy, npz, MATLAB's .mat and HDF5. Nothing is ever unpickled."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from unbraid import limits
from unbraid.errors import InputError, missing_extra

Found = Iterator[tuple[str, np.ndarray | str]]

# Structs within structs, and groups within groups.
_DEPTH = 8
# The structs that are read from one cell or struct array.
_MEMBERS = 1000


def opened_archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.require_bytes(sum(member.file_size for member in archive.infolist()), "it unpacks to")
    return archive


def from_npz(archive: zipfile.ZipFile) -> Found:
    budget = _Budget()
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                yield member.removesuffix(".npy"), _npy(file, member, budget)


def from_npy(data: bytes) -> Found:
    yield "the array", _npy(io.BytesIO(data), "the array", _Budget())


class _Budget:
    def __init__(self) -> None:
        self.spent = 0

    def spend(self, shape: tuple[int, ...], name: str, item_bytes: int = 8) -> None:
        words = -(-item_bytes // 8)
        self.spent += limits.require_numbers((*shape, words) if words > 1 else shape, name)
        limits.require_numbers((self.spent,), "the file")


def _npy(file: IO[bytes], name: str, budget: _Budget) -> np.ndarray | str:
    older = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if older else npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return "pickled, and unpickling could run code"
    budget.spend(shape, name, dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def matlab_variables(data: bytes) -> dict[str, Any]:
    """Those of a file up to version 7, with every axis kept."""
    import scipy.io

    budget = _Budget()
    with warnings.catch_warnings(action="ignore"):
        for name, shape, _ in scipy.io.whosmat(io.BytesIO(data)):
            budget.spend(shape or (), name)
        content = scipy.io.loadmat(io.BytesIO(data))
    return {name: value for name, value in content.items() if not name.startswith("__")}


def from_mat(data: bytes) -> Found:
    for name, value in matlab_variables(data).items():
        yield from _matlab(name, value, 0)


def _matlab(name: str, value: Any, depth: int) -> Found:
    if type(value).__name__ == "MatlabOpaque":
        yield name, "a MATLAB object such as a table; save it with table2array or writetable"
    elif hasattr(value, "toarray"):
        limits.require_numbers(value.shape, name)
        yield name, value.toarray()
    elif not isinstance(value, np.ndarray):
        yield name, "of a kind that is not known"
    elif value.dtype.names and value.size == 1 and depth < _DEPTH:
        for field in value.dtype.names:
            yield from _matlab(f"{name}.{field}", value.flat[0][field], depth + 1)
    elif value.dtype.names and value.size <= _MEMBERS and depth < _DEPTH:
        for k, member in enumerate(value.ravel(order="F")[:, None], start=1):
            yield from _matlab(f"{name}({k})", member, depth + 1)
    elif not value.dtype.hasobject:
        yield name, value
    elif not value.dtype.names and all(_is_word(item) for item in value.flat):
        yield name, np.array([item.item() for item in value.flat], dtype=str)
    else:
        yield name, "a cell or struct array"
        for k, member in enumerate(value.ravel(order="F")[:_MEMBERS], start=1):
            if getattr(getattr(member, "dtype", None), "names", None) and depth < _DEPTH:
                yield from _matlab(f"{name}{{{k}}}", member, depth + 1)


def _is_word(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind == "U" and item.size == 1


def from_hdf5(data: bytes, *, matlab: bool) -> Found:
    try:
        import h5py
    except ImportError:
        raise missing_extra("h5py", "tables") from None
    budget, seen = _Budget(), set()

    def found(item: Any, name: str, depth: int) -> Found:
        if "MATLAB_sparse" in item.attrs:
            yield name, "sparse; save it with full()"
        elif isinstance(item, h5py.Group) and depth < _DEPTH and item.id not in seen:
            seen.add(item.id)
            for key in item:
                # Links and external storage would read other files.
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from found(
                        item[key], f"{name}{'./'[not matlab] * bool(name)}{key}", depth + 1
                    )
        elif isinstance(item, h5py.Dataset):
            pointers = matlab and item.dtype == h5py.ref_dtype and not item.external
            if pointers and 0 < item.size <= _MEMBERS and depth < _DEPTH:
                yield from members(item, name, depth + 1)
            else:
                yield name, _dataset(item, name, budget, matlab)

    def members(item: Any, name: str, depth: int) -> Found:
        """Those of a cell array, or one field of every struct in an array."""
        targets, (stem, _, field) = (
            [item.file[ref] for ref in item[()].ravel()],
            name.rpartition("."),
        )
        if "MATLAB_class" not in item.attrs:
            for k, target in enumerate(targets, start=1):
                yield from found(target, f"{stem}({k}).{field}", depth)
        elif all(_class(target) == "char" for target in targets):
            words = (_dataset(target, name, budget, True) for target in targets)
            yield (
                name,
                np.array([word if isinstance(word, str) else word.flat[0] for word in words]),
            )
        else:
            yield name, "a cell array"
            for k, target in enumerate(targets, start=1):
                yield from (
                    found(target, f"{name}{{{k}}}", depth) if _class(target) == "struct" else ()
                )

    with h5py.File(io.BytesIO(data), "r") as file:
        yield from found(file, "", 0)


def _class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _dataset(item: Any, name: str, budget: _Budget, matlab: bool) -> np.ndarray | str:
    kind = _class(item)
    if item.external or item.is_virtual:
        return "stored in another file"
    if item.shape is None or item.attrs.get("MATLAB_empty", 0):
        return "empty"
    if not kind.startswith(("double", "single", "int", "uint", "logical", "char")):
        return f"a MATLAB {kind}" + "; save it with table2array or writetable" * (kind == "table")
    if item.dtype.hasobject or item.dtype.names == ("real", "imag"):
        return "complex" if item.dtype.names else "not numeric"
    budget.spend(item.shape, name, item.dtype.itemsize)
    array = np.asarray(item[()])
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in array.T.tolist()])
    return array.T if matlab else array


def refuse_others(data: bytes) -> None:
    """Name the formats that people may take for a table, and that are not read."""
    for start, advice in (
        (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as .xlsx or CSV"),
        (b"PAR1", "a Parquet file; load it with pandas, and pass the DataFrame to unbraid.read"),
        (b"%PDF-", "a PDF; copy the formulas or the table into a text file"),
        (b"\x1f\x8b", "compressed with gzip; unpack it first"),
        (b"{\\rtf", "rich text; save it as plain text"),
        (b"# Created by Octave", "in Octave's own format; save it with save -v7"),
        *((bytes([0x80, k]), "a pickle, which could run code; save an npz") for k in range(2, 6)),
    ):
        if data.startswith(start) and (start != b"PAR1" or data.endswith(start)):
            raise InputError(f"this is {advice}")

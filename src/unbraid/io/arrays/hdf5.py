"""The reader of HDF5 files, including NetCDF-4 and MATLAB 7.3. External links are not followed."""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from unbraid.errors import missing_extra
from unbraid.io.arrays import conventions, netcdf
from unbraid.io.arrays.conventions import attribute_text
from unbraid.io.arrays.stored import MAX_DEPTH, MAX_MEMBERS, TEXT, Entries, Stored

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"
# NetCDF puts this before the name of a variable that only shares the name of a dimension.
_RENAMED = "_nc4_non_coord_"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))
_MATLAB_ARRAYS = ("double", "single", "int", "uint", "logical", "char", "cell", "struct")


def is_hdf5(data: bytes) -> bool:
    """Return whether the HDF5 signature is at the start, or after a user block of 512 * 2^k."""
    starts = (0, *(512 << k for k in range(len(data).bit_length())))
    return any(data.startswith(_SIGNATURE, start) for start in starts)


def from_hdf5(data: bytes) -> Entries:
    """Yield the name and the description of each array in the file, without reading its values."""
    try:
        import h5py
    except ImportError:
        raise missing_extra("h5py", "tables") from None
    with h5py.File(io.BytesIO(data), "r") as file:
        walk = _GroupWalker(data, h5py)
        arrays = dict(walk.walk_group(file, "", 0))
        is_netcdf = walk.netcdf or any(mark in file.attrs for mark in _NETCDF_MARKS)
    attributes = {name: array.attributes for name, array in arrays.items()}
    for name, array in arrays.items():
        if array.attributes:
            kind = array.auxiliary or conventions.auxiliary_kind(name, attributes, coordinate=False)
            array = replace(array, auxiliary=kind)
        yield name, _as_netcdf(array, walk.lengths) if is_netcdf else array


def _as_netcdf(array: Stored, lengths: dict[str, int]) -> Stored:
    """Return the array under NetCDF's rules on fill values, strings and unlimited dimensions."""
    if (read := array.read) is None:
        return array
    if array.dtype == np.dtype("S1") and array.size:
        return Stored(array.shape[:-1], TEXT, lambda: netcdf.join_characters(read()))
    kept = {key: value for key, value in array.attributes.items() if key != conventions.HDF5_FILL}
    array = replace(array, attributes={**kept, conventions.NETCDF: True})
    # A variable is stored only as far as it was written, but is as long as its dimensions.
    full = tuple(lengths.get(axis, 0) for axis in array.axes)
    shape = tuple(map(max, array.shape, full)) if full else array.shape
    if shape == array.shape or array.dtype.kind not in "iuf":
        return array

    def read_padded() -> np.ndarray:
        whole, part = np.ma.array(np.zeros(shape, array.dtype), mask=True), read()
        whole[tuple(map(slice, part.shape))] = part
        return whole

    return replace(array, shape=shape, read=read_padded)


class _GroupWalker:
    """A walk over the groups of one open HDF5 file, which describes each dataset."""

    def __init__(self, data: bytes, h5py: Any) -> None:
        self.data, self.h5py, self.matlab = data, h5py, data.startswith(b"MATLAB")
        self.netcdf = False
        self.seen: set[Any] = set()
        self.lengths: dict[str, int] = {}  # of the named dimensions

    def reader(self, item: Any, read: Callable[[Any], np.ndarray]) -> Callable[[], np.ndarray]:
        """Return a function that reads the item later, and opens the file only for that time."""
        reference = item.ref

        def read_later() -> np.ndarray:
            with self.h5py.File(io.BytesIO(self.data), "r") as file:
                return read(file[reference])

        return read_later

    def walk_group(self, group: Any, name: str, depth: int) -> Entries:
        self.seen.add(group.id)
        stem = name + ("." if self.matlab else "/") if name else ""
        for key in group:
            if key.startswith("#"):
                continue
            link, path = group.get(key, getlink=True), stem + key.removeprefix(_RENAMED)
            if isinstance(link, self.h5py.HardLink):
                yield from self.walk_item(group[key], path, depth + 1)
            elif not isinstance(link, self.h5py.SoftLink):
                yield path, Stored(unreadable="stored in another file")
            elif isinstance(target := self.resolve(group, link.path), self.h5py.Dataset):
                linked = self.describe_dataset(target)
                yield path, replace(linked, auxiliary=f"a link to {link.path}")
            else:
                yield path, Stored(unreadable=f"a link to {link.path}")

    def resolve(self, group: Any, path: str) -> Any:
        """Return the item at a path, or None unless every link on the way is a hard link."""
        item = group.file if path.startswith("/") else group
        for key in filter(None, path.split("/")):
            link = item.get(key, getlink=True) if isinstance(item, self.h5py.Group) else None
            if not isinstance(link, self.h5py.HardLink):
                return None
            item = item[key]
        return item

    def walk_item(self, item: Any, name: str, depth: int) -> Entries:
        self.netcdf = self.netcdf or any(mark in item.attrs for mark in _NETCDF_MARKS)
        if isinstance(item, self.h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                yield name, self.describe_sparse(item)
            elif _matlab_class(item) == "function_handle":
                yield name, Stored(unreadable="a function handle")
            elif depth < MAX_DEPTH and item.id not in self.seen:
                yield from self.walk_group(item, name, depth)
        elif not isinstance(item, self.h5py.Dataset):
            return
        elif self.matlab and item.dtype == self.h5py.ref_dtype and _is_in_this_file(item):
            yield from self.walk_members(item, name, depth + 1)
        elif not attribute_text(item.attrs.get("NAME", "")).startswith(_PLACEHOLDER):
            yield name, self.describe_dataset(item)

    def walk_members(self, item: Any, name: str, depth: int) -> Entries:
        """Yield the members of a MATLAB cell array, or one field of every struct in an array."""
        shape, is_cell = item.shape[::-1], "MATLAB_class" in item.attrs
        few = 0 < item.size <= MAX_MEMBERS and depth < MAX_DEPTH
        first = (slice(MAX_MEMBERS if n > 1 and n == item.size else 1) for n in item.shape)
        references = item[()] if few else item[tuple(first)]
        targets = [item.file[reference] for reference in np.ravel(references)]
        if not is_cell and few:
            stem, _, field = name.rpartition(".")
            for k, target in enumerate(targets, start=1):
                yield from self.walk_item(target, f"{stem}({k}).{field}", depth)
        elif is_cell and all(_matlab_class(target) == "char" for target in targets):
            yield name, Stored(shape, TEXT, self.reader(item, _read_string_cells))
        else:
            yield name, Stored(shape, unreadable="a cell array" if is_cell else "a struct array")
            for k, target in enumerate(targets if few else (), start=1):
                if _matlab_class(target) == "struct":
                    yield from self.walk_item(target, f"{name}{{{k}}}", depth)

    def describe_sparse(self, group: Any) -> Stored:
        parts = {key: self.resolve(group, key) for key in group}
        if not all(part is not None and _is_in_this_file(part) for part in parts.values()):
            return Stored(unreadable="stored in another file")
        shape = (int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
        if "data" in parts and parts["data"].dtype.names:
            return Stored(shape, np.dtype(complex), unreadable="complex", sparse=True)
        return Stored(shape, np.dtype(float), self.reader(group, _read_sparse), sparse=True)

    def describe_dataset(self, item: Any) -> Stored:
        kind = _matlab_class(item)
        if item.shape is None or item.attrs.get("MATLAB_empty", 0):
            return Stored(unreadable="empty")
        if not kind.startswith(_MATLAB_ARRAYS):
            advice = "; save it with table2array or writetable" if kind == "table" else ""
            return Stored(unreadable=f"a MATLAB {kind}{advice}")
        shape, dtype = item.shape + item.dtype.shape, item.dtype.base
        shape = shape[::-1] if self.matlab else shape
        if not _is_in_this_file(item):
            return Stored(shape, unreadable="stored in another file")
        if tuple(map(str.lower, dtype.names or ())) in _COMPLEX_FIELDS:
            return Stored(shape, np.dtype(complex), unreadable="complex")
        if kind == "char":
            return Stored(shape[:-1], np.dtype(f"U{shape[-1]}"), self.reader(item, _read_strings))
        if dtype.kind == "O":
            if self.h5py.check_string_dtype(dtype):
                return Stored(shape, TEXT, self.reader(item, _read_all))
            ragged = self.h5py.check_vlen_dtype(dtype) is not None
            why = "of rows that vary in length" if ragged else "not numeric"
            return Stored(shape, unreadable=why)
        if self.matlab:
            return Stored(shape, dtype, self.reader(item, lambda item: _read_all(item).T))
        attributes = {key: item.attrs[key] for key in conventions.ATTRIBUTES if key in item.attrs}
        if dtype.kind in "iuf" and not item.dtype.shape and item.fillvalue:
            attributes[conventions.HDF5_FILL] = item.fillvalue
        return Stored(
            shape,
            dtype,
            self.reader(item, _read_all),
            axes=self.axes(item) if shape == item.shape else (),
            auxiliary="a coordinate" if item.is_scale and item.ndim == 1 else "",
            attributes=attributes,
        )

    def axes(self, item: Any) -> tuple[str, ...]:
        """Return the paths of a dataset's dimension scales, and record their lengths."""
        if item.is_scale and item.ndim == 1:
            paths = [item.name]
        elif "DIMENSION_LIST" in item.attrs:
            scales = item.attrs["DIMENSION_LIST"]
            paths = [item.file[refs[0]].name if len(refs) and refs[0] else "" for refs in scales]
        else:
            return ()
        axes = tuple((path or "").lstrip("/") for path in paths)
        for axis, size in zip(axes, item.shape, strict=True):
            if axis:
                self.lengths[axis] = max(size, self.lengths.get(axis, 0))
        return axes


def _matlab_class(item: Any) -> str:
    return attribute_text(item.attrs.get("MATLAB_class", "double"))


def _is_in_this_file(dataset: Any) -> bool:
    return not (dataset.external or dataset.is_virtual)


def _read_all(dataset: Any) -> np.ndarray:
    return np.asarray(dataset[()])


def _read_strings(dataset: Any) -> np.ndarray:
    """Return the rows of a MATLAB array of characters, as strings."""
    if dataset.attrs.get("MATLAB_empty", 0) or not _is_in_this_file(dataset):
        return np.array([""])
    rows = _read_all(dataset).T
    return np.array(["".join(map(chr, row)) for row in rows.reshape(-1, rows.shape[-1]).tolist()])


def _read_string_cells(cell: Any) -> np.ndarray:
    references = _read_all(cell).T
    words = [_read_strings(cell.file[reference])[0] for reference in references.flat]
    return np.array(words, dtype=object).reshape(references.shape)


def _read_sparse(group: Any) -> np.ndarray:
    """Return a MATLAB sparse matrix, stored in compressed columns, as a dense array."""
    starts = _read_all(group["jc"]).astype(int)
    dense = np.zeros((int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
    if count := starts[-1]:
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        dense[group["ir"][:count].astype(int), columns] = group["data"][:count]
    return dense

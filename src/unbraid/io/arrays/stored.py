"""The arrays of a file, known by their shapes and types before any is read.

Each format lists its arrays as `Stored`. An array costs memory only when it is asked for, so one
that is too large or damaged does not stand in the way of the others.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.io.arrays import conventions
from unbraid.io.arrays.conventions import Decoded

# Structs within structs, and groups within groups.
DEPTH = 8
# The structs that are read from one cell or struct array.
MEMBERS = 1000
TEXT = np.dtype(str)


@dataclass(frozen=True)
class Stored:
    """One array. `read` gives it dense, with its axes in the order that its writer sees."""

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(object))
    read: Callable[[], np.ndarray] | None = None
    instead: str = ""  # what it is, if it cannot be read, such as "a cell array"
    sparse: bool = False
    axes: tuple[str, ...] = ()  # the names of its dimensions, with "" for an unnamed one
    aside: str = ""  # what it is, if it only goes with the data, such as "a coordinate"
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> int:
        """Its size in doubles, once it is read: even a byte becomes one."""
        return self.size * max(1, -(-self.dtype.itemsize // 8))

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "UST" and not self.instead

    @property
    def fault(self) -> str:
        """What it is, if it is no array of real numbers."""
        if self.instead or self.dtype.kind in "biuf":
            return self.instead
        kinds = {"c": "complex", "M": "dates", "m": "durations"}
        return "text" if self.is_text else kinds.get(self.dtype.kind, "not numeric")

    def load(self, name: str) -> Decoded:
        """Its values, with its attributes applied."""
        if self.read is None:
            raise InputError(f"{name} is {self.instead}")
        limits.require_numbers((self.numbers,), name)
        try:
            return conventions.decoded(self.read(), self.attributes, name)
        except InputError:
            raise
        except MemoryError:
            raise InputError(f"there is not enough memory for {name} {self.shape}") from None
        except Exception as error:  # Other libraries raise errors of many types.
            raise InputError(
                f"{name} is damaged, or is packed in a way that is not known: "
                f"{type(error).__name__}: {error}"
            ) from None


Found = Iterator[tuple[str, Stored]]


class Catalogue(Mapping[str, np.ndarray | str]):
    """Each name gives an array, read on demand, or a phrase for what stands in its place."""

    def __init__(self, found: Iterable[tuple[str, Stored]]) -> None:
        listed = dict(found)
        self.stored: dict[str, Stored] = {}
        for name, array in listed.items():
            self.stored |= _fields(name, array, f"{name}." * (len(listed) > 1))

    def __getitem__(self, name: str) -> np.ndarray | str:
        array = self.stored[name]
        return array.fault if array.fault and not array.is_text else array.load(name).values

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)


def catalogued(given: Mapping[str, np.ndarray | str]) -> dict[str, Stored]:
    if not isinstance(given, Catalogue):
        given = Catalogue((name, in_memory(array)) for name, array in given.items())
    return given.stored


def in_memory(array: Any) -> Stored:
    """A NumPy array, a sparse matrix, or a phrase for what stands in the place of one."""
    if isinstance(array, str):
        return Stored(instead=array)
    if hasattr(array, "toarray"):
        return Stored(array.shape, array.dtype, array.toarray, sparse=True)
    if array.dtype.kind == "O" and array.size:
        if array.ndim == 0 and hasattr(array.item(), "toarray"):
            return in_memory(array.item())
        if all(isinstance(item, str | bytes) for item in array.flat):
            return Stored(array.shape, TEXT, lambda: array)
    return Stored(array.shape, array.dtype, lambda: array)


def _fields(name: str, array: Stored, stem: str) -> dict[str, Stored]:
    """A structured array is one for each field."""
    if not array.dtype.names or array.read is None:
        return {name: array}
    read = cache(array.read)

    def column(key: str) -> np.ndarray:
        limits.require_numbers((array.numbers,), name)
        return read()[key]

    flat: dict[str, Stored] = {}
    for key in array.dtype.names:
        kind: Any = array.dtype[key]
        # HDF5 keeps strings of any length as objects.
        base = TEXT if (kind.base.metadata or {}).get("vlen") in (str, bytes) else kind.base
        member = Stored(array.shape + kind.shape, base, partial(column, key))
        flat |= _fields(stem + key, member, f"{stem}{key}.")
    return flat

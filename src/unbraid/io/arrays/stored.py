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

# The deepest nesting of structs or groups that is followed.
MAX_DEPTH = 8
# The most members that are read from one cell or struct array.
MAX_MEMBERS = 1000
TEXT = np.dtype(str)


@dataclass(frozen=True)
class Stored:
    """The description of one array. `read` returns it dense, in its writer's order of axes."""

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(object))
    read: Callable[[], np.ndarray] | None = None
    unreadable: str = ""  # why it cannot be read, as a phrase such as "a cell array"
    sparse: bool = False
    axes: tuple[str, ...] = ()  # the names of its dimensions, with "" for an unnamed one
    auxiliary: str = ""  # a phrase such as "a coordinate", if it only labels the data
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_doubles(self) -> int:
        """Return the array's size in doubles once it is read, when even a byte becomes one."""
        return self.size * max(1, -(-self.dtype.itemsize // 8))

    @property
    def is_text(self) -> bool:
        return self.dtype.kind in "UST" and not self.unreadable

    @property
    def non_real_kind(self) -> str:
        """Return a phrase such as "complex" or "text", or "" for an array of real numbers."""
        if self.unreadable or self.dtype.kind in "biuf":
            return self.unreadable
        kinds = {"c": "complex", "M": "dates", "m": "durations"}
        return "text" if self.is_text else kinds.get(self.dtype.kind, "not numeric")

    def load(self, name: str) -> Decoded:
        """Read the values, and apply the attributes. `name` is used in messages."""
        if self.read is None:
            raise InputError(f"{name} is {self.unreadable}")
        limits.require_numbers((self.n_doubles,), name)
        try:
            return conventions.apply_attributes(self.read(), self.attributes, name)
        except InputError:
            raise
        except MemoryError:
            raise InputError(f"there is not enough memory for {name} {self.shape}") from None
        except Exception as error:  # Other libraries raise errors of many types.
            raise InputError(
                f"{name} is damaged, or is packed in a way that is not known: "
                f"{type(error).__name__}: {error}"
            ) from None


Entries = Iterator[tuple[str, Stored]]  # what each format's reader yields: names and arrays


class Catalogue(Mapping[str, np.ndarray | str]):
    """A mapping from names to arrays, read on demand, or to phrases for the unreadable ones."""

    def __init__(self, entries: Iterable[tuple[str, Stored]]) -> None:
        listed = dict(entries)
        self.stored: dict[str, Stored] = {}
        for name, array in listed.items():
            self.stored |= _split_fields(name, array, f"{name}." if len(listed) > 1 else "")

    def __getitem__(self, name: str) -> np.ndarray | str:
        array = self.stored[name]
        is_readable = array.is_text or not array.non_real_kind
        return array.load(name).values if is_readable else array.non_real_kind

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)


def describe_all(given: Mapping[str, np.ndarray | str]) -> dict[str, Stored]:
    """Return the description of each array, whether it is in a file or in memory."""
    if not isinstance(given, Catalogue):
        given = Catalogue((name, describe_in_memory(array)) for name, array in given.items())
    return given.stored


def describe_in_memory(array: Any) -> Stored:
    """Describe a NumPy array, a sparse matrix, or a phrase that stands for an unreadable array."""
    if isinstance(array, str):
        return Stored(unreadable=array)
    if hasattr(array, "toarray"):
        return Stored(array.shape, array.dtype, array.toarray, sparse=True)
    if array.dtype.kind == "O" and array.size:
        if array.ndim == 0 and hasattr(array.item(), "toarray"):
            return describe_in_memory(array.item())
        if all(isinstance(item, str | bytes) for item in array.flat):
            return Stored(array.shape, TEXT, lambda: array)
    return Stored(array.shape, array.dtype, lambda: array)


def _split_fields(name: str, array: Stored, stem: str) -> dict[str, Stored]:
    """Return a structured array as one array for each field, and any other array as it is."""
    if not array.dtype.names or array.read is None:
        return {name: array}
    read = cache(array.read)

    def column(key: str) -> np.ndarray:
        limits.require_numbers((array.n_doubles,), name)
        return read()[key]

    flat: dict[str, Stored] = {}
    for key in array.dtype.names:
        kind: Any = array.dtype[key]
        # HDF5 keeps strings of any length as objects.
        base = TEXT if (kind.base.metadata or {}).get("vlen") in (str, bytes) else kind.base
        member = Stored(array.shape + kind.shape, base, partial(column, key))
        flat |= _split_fields(stem + key, member, f"{stem}{key}.")
    return flat

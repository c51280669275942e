"""Bounds the memory that fits hold in their tables, and has what they free used again.

A search has about ten fits in hand at a time, but works on two.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary, ref

import numpy as np

from unbraid.numerics.linalg import CHUNK_ELEMENTS

_KEPT = 2
# Just under the largest block, in bytes, from which glibc's allocator learns.
_REUSED = 31 << 20


@cache
def reuse_freed_memory() -> None:
    """Frees one large block, as any program might, without having touched it.

    glibc then keeps freed blocks up to that size for use again. Otherwise it returns each step's
    temporaries to the system, and faulting them back in takes up to a third of a search's time.
    """
    np.empty(_REUSED, dtype=np.uint8)


class _HasSize(Protocol):
    size: int


T = TypeVar("T", bound=_HasSize)
Key = TypeVar("Key")
Value = TypeVar("Value")


def remembered(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """The function, with each result kept for as long as its argument is alive."""
    known = WeakKeyDictionary[Key, Value]()

    @wraps(function)
    def recalled(key: Key) -> Value:
        if key not in known:
            known[key] = function(key)
        return known[key]

    return recalled


class Cached(Generic[T]):
    """Tables that are made on first use. Large ones are dropped when others follow."""

    def __init__(self, make: Callable[[], T], cache: "TableCache") -> None:
        self._make, self._cache = make, cache
        self.made: T | None = None

    def __call__(self) -> T:
        if self.made is None:
            self.made = self._make()
            if 3 * self.made.size > CHUNK_ELEMENTS:
                self._cache.add(self)
        return self.made


class TableCache:
    def __init__(self) -> None:
        self._recent: list[ref[Cached[Any]]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return TableCache, ()

    def add(self, tables: Cached[Any]) -> None:
        alive = [other for reference in self._recent if (other := reference()) is not None]
        alive.append(tables)
        for other in alive[:-_KEPT]:
            other.made = None
        self._recent = [ref(other) for other in alive[-_KEPT:]]

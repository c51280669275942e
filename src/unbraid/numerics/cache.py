"""Caches for the tables that fits compute, with a bound on the memory that they hold.

A search keeps about ten fits at a time but works on only two, so only the two most recent large
tables are kept.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary, ref

import numpy as np

from unbraid.numerics.linalg import CHUNK_ELEMENTS

_TABLES_KEPT = 2
# Just under the largest block, in bytes, from which glibc's allocator learns.
_REUSED_BLOCK_BYTES = 31 << 20


@cache
def reuse_freed_memory() -> None:
    """Make glibc reuse freed memory, by allocating one large block and freeing it untouched.

    glibc then keeps freed blocks up to that size for use again. Otherwise it returns each step's
    temporaries to the system, and faulting them back in takes up to a third of a search's time.
    """
    np.empty(_REUSED_BLOCK_BYTES, dtype=np.uint8)


class _HasSize(Protocol):
    size: int


T = TypeVar("T", bound=_HasSize)
Key = TypeVar("Key")
Value = TypeVar("Value")


def cache_weakly(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Wrap a function so that each result is cached for as long as its argument is alive."""
    results = WeakKeyDictionary[Key, Value]()

    @wraps(function)
    def cached(key: Key) -> Value:
        if key not in results:
            results[key] = function(key)
        return results[key]

    return cached


class CachedTable(Generic[T]):
    """A table that is computed on first use, and again if `TableCache` has since evicted it."""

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
    """A record of large tables, which evicts all but the most recent. It pickles as empty."""

    def __init__(self) -> None:
        self._recent: list[ref[CachedTable[Any]]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return TableCache, ()

    def add(self, table: CachedTable[Any]) -> None:
        """Record a newly computed table, and evict the oldest ones."""
        alive = [other for reference in self._recent if (other := reference()) is not None]
        alive.append(table)
        for other in alive[:-_TABLES_KEPT]:
            other.made = None
        self._recent = [ref(other) for other in alive[-_TABLES_KEPT:]]

"""Bounds the memory that fits hold in their tables.

A search has about ten fits in hand at a time, but works on two.
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar
from weakref import ref

from unbraid.numerics.linalg import CHUNK_ELEMENTS

_KEPT = 2


class _Sized(Protocol):
    size: int


T = TypeVar("T", bound=_Sized)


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
        self._recent: list[ref[Cached]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return TableCache, ()

    def add(self, tables: Cached) -> None:
        alive = [other for reference in self._recent if (other := reference()) is not None]
        alive.append(tables)
        for other in alive[:-_KEPT]:
            other.made = None
        self._recent = [ref(other) for other in alive[-_KEPT:]]

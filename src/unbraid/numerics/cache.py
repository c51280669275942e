"""Bounds the memory that fits hold in their tables.

A search has about ten fits in hand at a time, but works on two.
"""

from collections.abc import Callable
from weakref import ref

from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array

_Made = tuple[Array, Array, Array]
_KEPT = 2


class Tables:
    """A basis at a fit's arguments. Large ones are dropped when others follow, and made again."""

    def __init__(self, make: Callable[[], _Made], cache: "TableCache") -> None:
        self._make, self._cache = make, cache
        self.made: _Made | None = None

    def __call__(self) -> _Made:
        if self.made is None:
            self.made = self._make()
            if sum(table.size for table in self.made) > CHUNK_ELEMENTS:
                self._cache.add(self)
        return self.made


class TableCache:
    def __init__(self) -> None:
        self._recent: list[ref[Tables]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return TableCache, ()

    def add(self, tables: Tables) -> None:
        alive = [other for reference in self._recent if (other := reference()) is not None]
        alive.append(tables)
        for other in alive[:-_KEPT]:
            other.made = None
        self._recent = [ref(other) for other in alive[-_KEPT:]]

"""The base class of immutable values, a read-only mapping, and ways to build such values."""

from collections.abc import Iterator, Mapping
from dataclasses import FrozenInstanceError
from typing import Any, ClassVar, TypeVar

import numpy as np

# The names that some fields have in results and samples that an earlier release pickled.
_FORMER_NAMES = {
    "_evidence": "provenance",
    "_hazards": "warned_notes",
    "_score": "selection_score",
    "_task": "fitting_task",
    "_trace": "simulation_trace",
    "_box": "input_bounds",
    "_derived": "has_derived_jacobians",
    "_logs": "log_outputs",
    "_probes": "n_probes",
    "_rounding": "rounding_error",
}


class Frozen:
    """An immutable value, which is compared, hashed and pickled by the attributes in `_fields`."""

    _fields: ClassVar[tuple[str, ...]]

    def _set(self, **values: object) -> None:
        """Set attributes during construction, and make any arrays among them read-only."""
        for value in values.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(values)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{_FORMER_NAMES.get(name, name): value for name, value in state.items()})

    def _key(self) -> tuple[object, ...]:
        # Adding 0 turns -0.0 into 0.0, which is equal but has other bytes.
        return tuple(
            (value.shape, (value + 0).tobytes()) if isinstance(value, np.ndarray) else value
            for value in self.__getstate__().values()
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


F = TypeVar("F", bound=Frozen)
T = TypeVar("T")


class FrozenMap(Mapping[str, T]):
    """A read-only mapping that, unlike a mapping proxy, can be hashed and pickled."""

    def __init__(self, items: Mapping[str, T]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def replace_fields(value: F, **fields: object) -> F:
    """Return a copy of `value` with the given fields replaced, without validating them.

    Attributes that are not part of the pickled state, such as cached properties, are not copied.
    """
    other = object.__new__(type(value))
    other.__dict__.update(value.__getstate__())
    other._set(**fields)
    return other


def from_fields(kind: type[F], **fields: object) -> F:
    """Return an instance of `kind` with the given fields, bypassing `__init__` and its checks."""
    value = object.__new__(kind)
    value._set(**fields)
    return value

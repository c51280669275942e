"""What the converters share."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, nonzero

Names = tuple[str, ...] | None

# A conversion that is this far from the object's own predictions is refused.
AGREEMENT = 1e-6


def classes_from(source: object, package: str) -> list[str]:
    """The names of the object's class and its bases, as far as they belong to that package."""
    kinds = type(source).__mro__
    return [kind.__name__ for kind in kinds if str(kind.__module__).partition(".")[0] == package]


def holds(source: object, package: str) -> bool:
    """Whether it is one of that package's objects, or a list or a dict with one."""
    members = (
        source.values()
        if isinstance(source, Mapping)
        else source
        if isinstance(source, list | tuple)
        else [source]
    )
    return any(classes_from(member, package) for member in members)


def probes(inputs: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (32, inputs))


def disagreement(polynomial: Polynomial, predict: Callable[[Array], Any], points: Array) -> float:
    """The largest difference from the object's own predictions, relative to their size."""
    try:
        with warnings.catch_warnings(action="ignore"):
            # A copy, since a step with copy=False overwrites its argument.
            own = np.asarray(predict(points.copy()), dtype=float).reshape(len(points), -1)
    except Exception as error:
        raise InputError(f"the model's own predict fails: {error}") from error
    if own.shape[1] != len(polynomial.outputs) or not np.isfinite(own).all():
        return np.inf
    return float(np.max(np.abs(polynomial(points) - own) / nonzero(np.abs(own).max(axis=0))))


def as_function(name: str) -> str:
    return f"to decouple it as a black box, pass {name}.predict with bounds"

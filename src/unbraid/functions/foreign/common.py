"""Helpers shared by the converters of other packages' objects."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, safe_divisor

Names = tuple[str, ...] | None

# A conversion that is this far from the object's own predictions is refused.
MAX_DISAGREEMENT = 1e-6


def classes_from(source: object, package: str) -> list[str]:
    """Return the names of the object's class and base classes that belong to `package`."""
    kinds = type(source).__mro__
    return [kind.__name__ for kind in kinds if str(kind.__module__).partition(".")[0] == package]


def holds_object_from(source: object, package: str) -> bool:
    """Return whether `source` is an object of `package`, or a list, tuple or dict with one."""
    if isinstance(source, Mapping):
        source = list(source.values())
    members = source if isinstance(source, list | tuple) else [source]
    return any(classes_from(member, package) for member in members)


def probe_points(inputs: int) -> Array:
    """Return fixed random points in [-1, 1], at which to check a conversion."""
    return np.random.default_rng(0).uniform(-1, 1, (32, inputs))


def disagreement(polynomial: Polynomial, predict: Callable[[Array], Any], points: Array) -> float:
    """Return the largest difference from `predict`, relative to each output's peak, or inf."""
    try:
        with warnings.catch_warnings(action="ignore"):
            # A copy, since a step with copy=False overwrites its argument.
            Y = np.asarray(predict(points.copy()), dtype=float).reshape(len(points), -1)
    except Exception as error:
        raise InputError(f"the model's own predict fails: {error}") from error
    if Y.shape[1] != len(polynomial.outputs) or not np.isfinite(Y).all():
        return np.inf
    return float(np.max(np.abs(polynomial(points) - Y) / safe_divisor(np.abs(Y).max(axis=0))))


def black_box_advice(name: str) -> str:
    """Return the advice to decouple an object that cannot be converted through its `predict`."""
    return f"to decouple it as a black box, pass {name}.predict with bounds"

"""Finds out by trial whether a function is written in PyTorch or in JAX."""

import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array

# Each framework's class of arrays.
_ARRAYS = {"torch": "Tensor", "jax": "Array"}
FRAMEWORKS = tuple(_ARRAYS)
# How an error names the type of an argument that it refuses.
_REFUSED = {
    "numpy": r"ndarray|numpy\.float",
    "torch": r"'Tensor' object|torch\.Tensor",
    "jax": r"ArrayImpl",
}


class _TrialCall(NamedTuple):
    worked: bool
    answered_in: str | None  # the framework of the answer
    refused: bool  # whether an error blamed the type of the argument


def recognised(function: Callable[..., Any], point: Array, vectorised: bool | None) -> str | None:
    """The framework whose arrays `function` should be given, judged by trying it at one point."""
    if not (loaded := [name for name in FRAMEWORKS if sys.modules.get(name)]):
        return None
    shapes = {None: [point, point[None]], False: [point], True: [point[None]]}[vectorised]
    plain = _tried(function, "numpy", shapes)
    if plain.worked:
        # A function that makes a framework's arrays from NumPy's may not accept any.
        name = plain.answered_in
        return name if name and _tried(function, name, shapes).worked else None
    unrefuted = []
    for name in loaded:
        trial = _tried(function, name, shapes)
        if trial.worked and (trial.answered_in == name or plain.refused):
            return name
        unrefuted += [name] * (plain.refused and not trial.refused)
    # It fails for a reason of its own, which only the right kind of array brings to light.
    return next(iter(unrefuted), None)


def _tried(function: Callable[..., Any], package: str, shapes: list[Array]) -> _TrialCall:
    refused = False
    for make in _makers(package):
        for U in shapes:
            try:
                return _TrialCall(True, _framework_of(function(make(U))), False)
            except Exception as error:
                refused |= bool(re.search(_REFUSED[package], str(error)))
    return _TrialCall(False, None, refused)


def _makers(package: str) -> list[Callable[[Array], Any]]:
    """Each copies its argument, which the function may overwrite."""
    if package == "torch":
        torch = sys.modules["torch"]
        return [partial(torch.tensor, dtype=kind) for kind in (torch.float32, torch.float64)]
    return [sys.modules["jax"].numpy.array if package == "jax" else np.array]


def _framework_of(answer: object) -> str | None:
    """The framework that made this answer, or the first part of it."""
    while isinstance(answer, list | tuple) and answer:
        answer = answer[0]
    for name, kind in _ARRAYS.items():
        if (package := sys.modules.get(name)) and isinstance(answer, getattr(package, kind)):
            return name
    return None

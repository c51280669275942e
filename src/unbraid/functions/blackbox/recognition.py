"""Detection, by trial calls, of whether a function is written in PyTorch or in JAX."""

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
    """The outcome of calling a function with one package's arrays."""

    worked: bool
    answered_in: str | None  # the framework of the answer
    refused: bool  # whether an error blamed the type of the argument


def detect_framework(
    function: Callable[..., Any], point: Array, vectorised: bool | None
) -> str | None:
    """Return "torch" or "jax" if trials at `point` show that `function` needs it, else None."""
    if not (loaded := [name for name in FRAMEWORKS if sys.modules.get(name)]):
        return None
    shapes = {None: [point, point[None]], False: [point], True: [point[None]]}[vectorised]
    plain = _try_call(function, "numpy", shapes)
    if plain.worked:
        # A function that makes a framework's arrays from NumPy's may not accept any.
        name = plain.answered_in
        return name if name and _try_call(function, name, shapes).worked else None
    unrefuted = []
    for name in loaded:
        trial = _try_call(function, name, shapes)
        if trial.worked and (trial.answered_in == name or plain.refused):
            return name
        if plain.refused and not trial.refused:
            unrefuted.append(name)
    # Every trial failed. Prefer a framework whose arrays were accepted, to show the real error.
    return next(iter(unrefuted), None)


def _try_call(function: Callable[..., Any], package: str, shapes: list[Array]) -> _TrialCall:
    """Call `function` with each of `shapes` as an array of `package`, until a call works."""
    refused = False
    for make in _array_constructors(package):
        for U in shapes:
            try:
                return _TrialCall(True, _framework_of(function(make(U))), False)
            except Exception as error:
                refused |= bool(re.search(_REFUSED[package], str(error)))
    return _TrialCall(False, None, refused)


def _array_constructors(package: str) -> list[Callable[[Array], Any]]:
    """Return constructors of the package's arrays. Each copies, as the function may overwrite."""
    if package == "torch":
        torch = sys.modules["torch"]
        return [partial(torch.tensor, dtype=kind) for kind in (torch.float32, torch.float64)]
    return [sys.modules["jax"].numpy.array if package == "jax" else np.array]


def _framework_of(answer: object) -> str | None:
    """Return the framework that made `answer` or its first element, or None."""
    while isinstance(answer, list | tuple) and answer:
        answer = answer[0]
    for name, kind in _ARRAYS.items():
        if (package := sys.modules.get(name)) and isinstance(answer, getattr(package, kind)):
            return name
    return None

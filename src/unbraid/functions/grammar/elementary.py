"""The functions that a formula may call, with their derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]  # one for each argument, each given them all


def _of(value: Callable[..., Any], *slopes: Callable[..., Any]) -> Function:
    return Function(value, slopes)


def _sigmoid(x: Any) -> Any:
    return np.exp(-np.logaddexp(0, -x))


FUNCTIONS = {
    "sin": _of(np.sin, np.cos),
    "cos": _of(np.cos, lambda x: -np.sin(x)),
    "tan": _of(np.tan, lambda x: np.cos(x) ** -2),
    "cot": _of(lambda x: 1 / np.tan(x), lambda x: -(np.sin(x) ** -2)),
    "sec": _of(lambda x: 1 / np.cos(x), lambda x: np.tan(x) / np.cos(x)),
    "csc": _of(lambda x: 1 / np.sin(x), lambda x: -1 / (np.tan(x) * np.sin(x))),
    "asin": _of(np.arcsin, lambda x: (1 - x**2) ** -0.5),
    "acos": _of(np.arccos, lambda x: -((1 - x**2) ** -0.5)),
    "atan": _of(np.arctan, lambda x: 1 / (1 + x**2)),
    "sinh": _of(np.sinh, np.cosh),
    "cosh": _of(np.cosh, np.sinh),
    "tanh": _of(np.tanh, lambda x: np.cosh(x) ** -2),
    "sech": _of(lambda x: 1 / np.cosh(x), lambda x: -np.tanh(x) / np.cosh(x)),
    "asinh": _of(np.arcsinh, lambda x: 1 / np.hypot(x, 1)),
    "acosh": _of(np.arccosh, lambda x: (x**2 - 1) ** -0.5),
    "atanh": _of(np.arctanh, lambda x: 1 / (1 - x**2)),
    "exp": _of(np.exp, np.exp),
    "expm1": _of(np.expm1, np.exp),
    "log": _of(np.log, lambda x: 1 / x),
    "log2": _of(np.log2, lambda x: 1 / (x * math.log(2))),
    "log10": _of(np.log10, lambda x: 1 / (x * math.log(10))),
    "log1p": _of(np.log1p, lambda x: 1 / (1 + x)),
    "sqrt": _of(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "cbrt": _of(np.cbrt, lambda x: np.cbrt(x) ** -2 / 3),
    "abs": _of(np.abs, np.sign),
    "sign": _of(np.sign, np.zeros_like),
    "erf": _of(
        np.vectorize(math.erf, otypes=[float]), lambda x: 2 / math.sqrt(math.pi) * np.exp(-(x**2))
    ),
    "sigmoid": _of(_sigmoid, lambda x: _sigmoid(x) * _sigmoid(-x)),
    "pow": _of(np.power, lambda x, y: y * x ** (y - 1), lambda x, y: x**y * np.log(x)),
    "atan2": _of(np.arctan2, lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)),
    "hypot": _of(np.hypot, lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    "min": _of(np.minimum, lambda x, y: 1.0 * (x <= y), lambda x, y: 1.0 * (x > y)),
    "max": _of(np.maximum, lambda x, y: 1.0 * (x >= y), lambda x, y: 1.0 * (x < y)),
}

# These take any number of arguments from two up, a pair at a time.
ASSOCIATIVE = frozenset({"min", "max", "hypot"})

# Each way to write a function, and its name above.
SPELLINGS = {
    **{name: name for name in FUNCTIONS},
    **{f"arc{name[1:]}": name for name in FUNCTIONS if name[0] == "a" and name != "abs"},
    "ln": "log",
    "log_2": "log2",
    "log_10": "log10",
    "fabs": "abs",
    "Abs": "abs",
    "expit": "sigmoid",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
    "Min": "min",
    "Max": "max",
}

"""The functions that a formula may call, with their derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class ElementaryFunction(NamedTuple):
    """A function that formulas may call, with its partial derivatives."""

    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]  # the partial derivatives, each of all the arguments


def _entry(value: Callable[..., Any], *slopes: Callable[..., Any]) -> ElementaryFunction:
    return ElementaryFunction(value, slopes)


def _sigmoid(x: Any) -> Any:
    return np.exp(-np.logaddexp(0, -x))


FUNCTIONS = {
    "sin": _entry(np.sin, np.cos),
    "cos": _entry(np.cos, lambda x: -np.sin(x)),
    "tan": _entry(np.tan, lambda x: np.cos(x) ** -2),
    "cot": _entry(lambda x: 1 / np.tan(x), lambda x: -(np.sin(x) ** -2)),
    "sec": _entry(lambda x: 1 / np.cos(x), lambda x: np.tan(x) / np.cos(x)),
    "csc": _entry(lambda x: 1 / np.sin(x), lambda x: -1 / (np.tan(x) * np.sin(x))),
    "asin": _entry(np.arcsin, lambda x: (1 - x**2) ** -0.5),
    "acos": _entry(np.arccos, lambda x: -((1 - x**2) ** -0.5)),
    "atan": _entry(np.arctan, lambda x: 1 / (1 + x**2)),
    "sinh": _entry(np.sinh, np.cosh),
    "cosh": _entry(np.cosh, np.sinh),
    "tanh": _entry(np.tanh, lambda x: np.cosh(x) ** -2),
    "sech": _entry(lambda x: 1 / np.cosh(x), lambda x: -np.tanh(x) / np.cosh(x)),
    "asinh": _entry(np.arcsinh, lambda x: 1 / np.hypot(x, 1)),
    "acosh": _entry(np.arccosh, lambda x: (x**2 - 1) ** -0.5),
    "atanh": _entry(np.arctanh, lambda x: 1 / (1 - x**2)),
    "exp": _entry(np.exp, np.exp),
    "expm1": _entry(np.expm1, np.exp),
    "log": _entry(np.log, lambda x: 1 / x),
    "log2": _entry(np.log2, lambda x: 1 / (x * math.log(2))),
    "log10": _entry(np.log10, lambda x: 1 / (x * math.log(10))),
    "log1p": _entry(np.log1p, lambda x: 1 / (1 + x)),
    "sqrt": _entry(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "cbrt": _entry(np.cbrt, lambda x: np.cbrt(x) ** -2 / 3),
    "abs": _entry(np.abs, np.sign),
    "sign": _entry(np.sign, np.zeros_like),
    "erf": _entry(
        np.vectorize(math.erf, otypes=[float]), lambda x: 2 / math.sqrt(math.pi) * np.exp(-(x**2))
    ),
    "sigmoid": _entry(_sigmoid, lambda x: _sigmoid(x) * _sigmoid(-x)),
    "pow": _entry(np.power, lambda x, y: y * x ** (y - 1), lambda x, y: x**y * np.log(x)),
    "atan2": _entry(np.arctan2, lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)),
    "hypot": _entry(np.hypot, lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    "min": _entry(np.minimum, lambda x, y: 1.0 * (x <= y), lambda x, y: 1.0 * (x > y)),
    "max": _entry(np.maximum, lambda x, y: 1.0 * (x >= y), lambda x, y: 1.0 * (x < y)),
}

# These take any number of arguments from two up, a pair at a time.
ASSOCIATIVE = frozenset({"min", "max", "hypot"})

# Each way to write a function, and its key in FUNCTIONS.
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

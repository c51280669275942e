"""The named functions h(z), each defined once with its first two derivatives and its spelling.

An expression is written for any namespace `m` that has `pow` and the `FUNCTIONS`. So NumPy, the
compiled free run and every export evaluate the same one.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

# A function of the namespace, the argument z and the exponent p.
Expression = Callable[[Any, Any, Any], Any]
FUNCTIONS = ("exp", "log", "log1p", "sin", "cos", "tanh", "abs", "sign")
NUMPY = SimpleNamespace(pow=np.power, **{name: getattr(np, name) for name in FUNCTIONS})


class Form(NamedTuple):
    """A named function h(z), which may have an exponent p.

    In `text` and `latex`, $z is the argument, $base is the argument in any brackets that a power
    needs, and $p is the exponent.
    """

    value: Expression
    slope: Expression
    curvature: Expression
    text: str
    latex: str
    has_exponent: bool = False
    # Whether a factor of the argument can be taken outside, as a factor or a constant.
    is_homogeneous: bool = False
    # Whether h needs a positive argument. A whole exponent lifts that need.
    needs_positive_argument: bool = False
    # Whether the expression joins two cases at z = 0, where automatic differentiation then fails.
    is_joined_at_zero: bool = False


def _squared_sech(m: Any, z: Any) -> Any:
    return 1 - m.tanh(z) * m.tanh(z)


def _exponential(m: Any, z: Any, p: Any) -> Any:
    return m.exp(z)


def _logistic(m: Any, z: Any, p: Any) -> Any:
    return (1 + m.tanh(z / 2)) / 2


FORMS = {
    "exp": Form(_exponential, _exponential, _exponential, "exp($z)", r"\exp($z)"),
    "log": Form(
        lambda m, z, p: m.log(z),
        lambda m, z, p: 1 / z,
        lambda m, z, p: -1 / (z * z),
        "log($z)",
        r"\log($z)",
        is_homogeneous=True,
        needs_positive_argument=True,
    ),
    "sin": Form(
        lambda m, z, p: m.sin(z),
        lambda m, z, p: m.cos(z),
        lambda m, z, p: -m.sin(z),
        "sin($z)",
        r"\sin($z)",
    ),
    "tanh": Form(
        lambda m, z, p: m.tanh(z),
        lambda m, z, p: _squared_sech(m, z),
        lambda m, z, p: -2 * m.tanh(z) * _squared_sech(m, z),
        "tanh($z)",
        r"\tanh($z)",
    ),
    "logistic": Form(
        _logistic,
        lambda m, z, p: _squared_sech(m, z / 2) / 4,
        lambda m, z, p: -m.tanh(z / 2) * _squared_sech(m, z / 2) / 4,
        "logistic($z)",
        r"\operatorname{logistic}($z)",
    ),
    "gaussian": Form(
        lambda m, z, p: m.exp(-z * z),
        lambda m, z, p: -2 * z * m.exp(-z * z),
        lambda m, z, p: (4 * z * z - 2) * m.exp(-z * z),
        "exp(-$base^2)",
        r"\exp(-{$base}^{2})",
    ),
    "softplus": Form(
        lambda m, z, p: (z + m.abs(z)) / 2 + m.log1p(m.exp(-m.abs(z))),
        _logistic,
        lambda m, z, p: _squared_sech(m, z / 2) / 4,
        "softplus($z)",
        r"\operatorname{softplus}($z)",
        is_joined_at_zero=True,
    ),
    "abs": Form(
        lambda m, z, p: m.abs(z),
        lambda m, z, p: m.sign(z),
        lambda m, z, p: 0 * z,
        "abs($z)",
        r"\lvert $z \rvert",
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
    "power": Form(
        lambda m, z, p: m.pow(z, p),
        lambda m, z, p: p * m.pow(z, p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(z, p - 2),
        "$base^$p",
        "{$base}^{$p}",
        has_exponent=True,
        is_homogeneous=True,
        needs_positive_argument=True,
    ),
    "abs_power": Form(
        lambda m, z, p: m.pow(m.abs(z), p),
        lambda m, z, p: p * m.sign(z) * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(m.abs(z), p - 2),
        "abs($z)^$p",
        r"\lvert $z \rvert^{$p}",
        has_exponent=True,
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
    "signed_power": Form(
        lambda m, z, p: m.sign(z) * m.pow(m.abs(z), p),
        lambda m, z, p: p * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.sign(z) * m.pow(m.abs(z), p - 2),
        "sign($z) abs($z)^$p",
        r"\operatorname{sign}($z)\,\lvert $z \rvert^{$p}",
        has_exponent=True,
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
}

"""The library of named functions h(z), each with its first two derivatives.

They are written for any namespace `m` that has exp, log, log1p, sin, cos, tanh, abs, sign and pow.
So NumPy, PyTorch, SymPy and the exported code all evaluate the same expressions.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

# Of the namespace, the argument z and the exponent p.
Expression = Callable[[Any, Any, Any], Any]
FUNCTIONS = ("exp", "log", "log1p", "sin", "cos", "tanh", "abs", "sign")
NUMPY = SimpleNamespace(pow=np.power, **{name: getattr(np, name) for name in FUNCTIONS})


class Form(NamedTuple):
    value: Expression
    slope: Expression
    curvature: Expression
    has_exponent: bool = False


def _sech2(m: Any, z: Any) -> Any:
    return 1 - m.tanh(z) * m.tanh(z)


def _logistic(m: Any, z: Any, p: Any) -> Any:
    return (1 + m.tanh(z / 2)) / 2


# The compiled free run numbers them in this order.
FORMS = {
    "exp": Form(*[lambda m, z, p: m.exp(z)] * 3),  # type: ignore[arg-type]
    "log": Form(lambda m, z, p: m.log(z), lambda m, z, p: 1 / z, lambda m, z, p: -1 / (z * z)),
    "sin": Form(lambda m, z, p: m.sin(z), lambda m, z, p: m.cos(z), lambda m, z, p: -m.sin(z)),
    "tanh": Form(
        lambda m, z, p: m.tanh(z),
        lambda m, z, p: _sech2(m, z),
        lambda m, z, p: -2 * m.tanh(z) * _sech2(m, z),
    ),
    "logistic": Form(
        _logistic,
        lambda m, z, p: _sech2(m, z / 2) / 4,
        lambda m, z, p: -m.tanh(z / 2) * _sech2(m, z / 2) / 4,
    ),
    "gaussian": Form(
        lambda m, z, p: m.exp(-z * z),
        lambda m, z, p: -2 * z * m.exp(-z * z),
        lambda m, z, p: (4 * z * z - 2) * m.exp(-z * z),
    ),
    "softplus": Form(
        lambda m, z, p: (z + m.abs(z)) / 2 + m.log1p(m.exp(-m.abs(z))),
        _logistic,
        lambda m, z, p: _sech2(m, z / 2) / 4,
    ),
    "abs": Form(lambda m, z, p: m.abs(z), lambda m, z, p: m.sign(z), lambda m, z, p: 0 * z),
    "power": Form(
        lambda m, z, p: m.pow(z, p),
        lambda m, z, p: p * m.pow(z, p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(z, p - 2),
        has_exponent=True,
    ),
    "abs_power": Form(
        lambda m, z, p: m.pow(m.abs(z), p),
        lambda m, z, p: p * m.sign(z) * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(m.abs(z), p - 2),
        has_exponent=True,
    ),
    "signed_power": Form(
        lambda m, z, p: m.sign(z) * m.pow(m.abs(z), p),
        lambda m, z, p: p * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.sign(z) * m.pow(m.abs(z), p - 2),
        has_exponent=True,
    ),
}

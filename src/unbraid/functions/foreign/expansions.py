"""Polynomials of numpoly, which are also chaospy's expansions."""

from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.foreign.common import Names
from unbraid.functions.polynomial import Polynomial


def converted(source: Any, inputs: Names) -> Polynomial:
    """An array of polynomials gives an output for each, in the order of `ravel`."""
    if not hasattr(source, "exponents") or not source.size:
        raise InputError(f"this {type(source).__name__} holds no polynomial")
    coefficients = np.array(source.coefficients).reshape(len(source.exponents), -1).T
    exponents = np.asarray(source.exponents, dtype=np.int64)
    return Polynomial(exponents, coefficients, inputs=inputs or source.names)

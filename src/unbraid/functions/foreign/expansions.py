"""Conversion of numpoly's polynomials, which chaospy uses for its expansions."""

from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.foreign.common import Names
from unbraid.functions.polynomial import Polynomial


def convert(source: Any, inputs: Names) -> Polynomial:
    """Convert a numpoly array to a polynomial with an output for each entry, in `ravel` order."""
    if not hasattr(source, "exponents") or not source.size:
        raise InputError(f"this {type(source).__name__} holds no polynomial")
    coefficients = np.array(source.coefficients).reshape(len(source.exponents), -1).T
    exponents = np.asarray(source.exponents, dtype=np.int64)
    return Polynomial(exponents, coefficients, inputs=inputs or source.names)

"""A model's contents without its behaviour, for the modules that `Model` itself relies on."""

from typing import NamedTuple

from unbraid.functions.precision import Exact
from unbraid.model.branch import PolynomialBranch
from unbraid.numerics.linalg import Array


class Parts(NamedTuple):
    V: Array
    W: Array
    branches: tuple[PolynomialBranch, ...]
    offset: Array
    linear: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


class Rational(NamedTuple):
    """A model's numbers as integers and fractions. `powers` is (r, degree + 1)."""

    V: Exact
    W: Exact
    powers: Exact
    offset: Exact
    linear: Exact | None

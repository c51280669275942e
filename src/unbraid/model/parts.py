"""A model's contents without its behaviour, for the modules that `Model` itself relies on."""

from typing import NamedTuple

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

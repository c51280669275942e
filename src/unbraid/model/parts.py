"""A model's contents without its behaviour, for the modules that `Model` itself relies on."""

from typing import NamedTuple

from unbraid.functions.categories import NO_CATEGORIES, Categories
from unbraid.functions.precision import Exact
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array

Branch = PolynomialBranch | SplineBranch | NamedBranch


class Parts(NamedTuple):
    V: Array
    W: Array
    branches: tuple[Branch, ...]
    offset: Array
    linear: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    bounds: Array | None
    spans: Array | None
    categories: Categories = NO_CATEGORIES


class Rational(NamedTuple):
    """A model's numbers as integers and fractions. `powers` is (r, degree + 1)."""

    V: Exact
    W: Exact
    powers: Exact
    offset: Exact
    linear: Exact | None

"""What a model is made of: the protocol of a branch, and a model's numbers as plain tuples."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

from numpy.typing import ArrayLike

from unbraid.functions.categories import NO_CATEGORIES, Categories
from unbraid.functions.precision import Exact
from unbraid.model.curve import Curve
from unbraid.numerics.linalg import Array


class Branch(Protocol):
    """An immutable function g of one variable. `document.BRANCH_KINDS` lists the classes."""

    kind: ClassVar[str]  # its name in a saved file
    since_version: ClassVar[int]  # the first version of the file format that can hold it

    @property
    def coefficients(self) -> Array:
        """Return the numbers that a fit may change. The branch's `Curve` is linear in them."""

    @property
    def degree(self) -> int:
        """Return the highest power of a polynomial, or 3 for a branch that is no polynomial."""

    @property
    def n_parameters(self) -> int:
        """Return how many numbers must be stored, leaving out the constant."""

    @property
    def anchor(self) -> float:
        """Return the argument at which a branch in canonical form is zero."""

    def __call__(self, x: ArrayLike) -> Array:
        """Return the values at arguments that have not been checked yet."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the constructor's arguments by name, which are what a file holds."""

    def evaluate(self, x: Array, order: int = 0) -> Array:
        """Return the derivative of this order, from 0 to 2, at the arguments x."""

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, Self]:
        """Return a constant, a slope about the anchor, and the branch minus that straight line.

        The slope is 0 unless `with_slope` is true.
        """

    def rescaled(self, alpha: float, beta: float) -> Self:
        """Return the branch beta g(alpha x)."""

    def with_coefficients(self, coefficients: Array, shift: float) -> Self:
        """Return the branch with these coefficients, moved to the right by `shift`."""

    def to_curve(self) -> Curve:
        """Return the branch in the form that exported and compiled code evaluates."""

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """Return the branch as text in this variable."""


class Parts(NamedTuple):
    """The fields of a `Model`, for the modules that `Model` itself imports."""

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

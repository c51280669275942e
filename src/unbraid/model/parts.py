"""What a model is made of: the protocol of a branch, and a model's numbers as plain tuples."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.functions import checks
from unbraid.functions.categories import NO_CATEGORIES, Categories
from unbraid.functions.precision import Exact
from unbraid.functions.scales import Mask
from unbraid.model.curve import Curve
from unbraid.numerics.linalg import Array, least_squares

# `simplify` changes a polynomial or a spline only by a polynomial of this degree, so that the
# branch keeps the fine shape that it was given under a prior.
SMOOTH_DEGREE = 7


class RoundingRule(NamedTuple):
    """What a parameter may be rounded to, besides a small whole number or a simple fraction."""

    may_be_zero: bool = True
    is_angle: bool = False  # if so, it may be a fraction of pi


class Branch(Protocol):
    """An immutable function g of one variable. `document.BRANCH_KINDS` lists the classes.

    A kind of branch inherits from `Frozen` and from this class, and writes the members that have no
    body here. The defaults describe a curve that is linear in its coefficients, and that has no
    formula worth reading.
    """

    kind: ClassVar[str]  # its name in a saved file
    since_version: ClassVar[int]  # the first version of the file format that can hold it
    coefficients: Array  # the branch's `Curve` is linear in these
    # The parameters at whose zero the branch degenerates, so that it can imitate other forms.
    essential_parameters: ClassVar[tuple[int, ...]] = ()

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
        """Return the values at x, in the shape of x."""
        return self.evaluate(checks.real_array(x, "x"))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula()}>"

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

    @property
    def power_series(self) -> tuple[Array, float] | None:
        """Return the coefficients of the powers of x - centre and that centre, if g has them."""
        return None

    @property
    def knot_range(self) -> tuple[float, float] | None:
        """Return the first and the last knot, if g has knots."""
        return None

    @property
    def has_knots(self) -> bool:
        """Return whether g is tied to a stretch of x, which must follow the data when V changes."""
        return self.knot_range is not None

    def rescaled_exactly(self, alpha: float, beta: float) -> Self:
        """Return g(alpha x) / beta for two powers of two, of which alpha^k alone may overflow."""
        return self.rescaled(alpha, 1 / beta)

    def tail_error(self, x: Array) -> Array | None:
        """Return how far the truth may have bent away from any straight tails of g, at x."""
        return None

    # What the refiner needs.

    @property
    def parameters(self) -> Array:
        """Return the numbers (K,) that a fit may change, of which `coefficients` come first."""
        return self.coefficients

    def with_parameters(self, parameters: Array, shift: float) -> Self:
        """Return the branch with these parameters, and with any knots moved right by `shift`."""
        return self.with_coefficients(parameters, shift if self.has_knots else 0.0)

    def free_parameters(self, with_slope: bool) -> Mask:
        """Return which parameters (K,) a fit needs to vary.

        The model's offset stands for the branch's constant. Unless `with_slope` is true, the
        model's linear term stands for the branch's slope.
        """

    def parameter_derivatives(self, x: Array, chosen: Mask) -> Array:
        """Return the derivatives of g(x) by the chosen parameters, as (N, number chosen)."""

    # What `simplify` needs.

    @property
    def form_name(self) -> str:
        """Return the name of the formula that the branch follows, or "" for a flexible curve."""
        return ""

    @property
    def degrees_of_freedom(self) -> int:
        """Return how many numbers a fit of the branch determines, apart from its constant."""
        return len(self.coefficients) - 1

    def smooth_parameters(self, with_slope: bool) -> Mask:
        """Return which parameters to vary in place of `free_parameters`, to keep the fine shape."""
        return self.free_parameters(with_slope)

    def parameter_names(self, variable: str, name: str) -> list[str]:
        """Return what a note calls each parameter of name(variable), or [] if none means much."""
        return []

    def rounding_rules(self) -> dict[int, RoundingRule]:
        """Return a rule for each parameter that may be rounded, in the order in which to try."""
        return {}

    def optional_parameters(self, x_spread: float, large_change: float) -> list[int]:
        """Return the parameters that may well be zero, in which case the formula is shorter.

        `x_spread` is the standard deviation of x. A term that changes g by `large_change` over
        that distance is too large to be optional.
        """
        return []

    def fitting_points(self, x: Array) -> Array:
        """Return the arguments at which `plus_fitted_curve` needs a curve, given the data's x."""
        return x

    def plus_fitted_curve(self, x: Array, y: Array) -> tuple[Self, float]:
        """Return the branch of this kind, and the constant, whose sum is nearest to g(x) + y."""
        table = self.parameter_derivatives(x, np.ones(len(self.parameters), bool))
        return self.with_parameters(self.parameters + least_squares(table, y), 0.0), 0.0

    def without_centre(self) -> Self | None:
        """Return the same function written about x = 0, or None if there is nothing to gain."""
        return None

    def in_usual_form(self, with_slope: bool) -> tuple[Self, float]:
        """Return the usual way to write the branch, and the constant that must be added to it."""
        return self, 0.0

    def twin(self) -> tuple[Self, float] | None:
        """Return an equal sum of a branch of another form and a constant, if there is one.

        Each parameter of that branch must be a multiple of the same parameter of this one.
        """
        return None

    def in_shortest_form(self) -> Self:
        """Return the same function in its shortest form, which may have fewer parameters."""
        return self

    def domain_end(self) -> tuple[float, bool] | None:
        """Return any x at which g stops being defined, and whether g is defined above that x."""
        return None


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

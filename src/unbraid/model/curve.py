"""The one form in which exported and compiled code evaluates a branch of any kind."""

from typing import Any, NamedTuple

from unbraid.model.forms import ALL_FORMS
from unbraid.numerics.linalg import Array


class ElementaryTerm(NamedTuple):
    """The term a h(z) with z = b x + c, where h is the `form` in `ALL_FORMS`."""

    form: str
    a: Any
    b: Any
    c: Any
    exponent: Any
    needs_positive_argument: bool

    def argument(self, x: Any) -> Any:
        """Return z for the branch's argument x."""
        return self.b * x + self.c

    def value(self, functions: Any, z: Any) -> Any:
        """Return the term's value, computed with the elementary functions of this namespace."""
        return self.a * ALL_FORMS[self.form].value(functions, z, self.exponent)

    def slope(self, functions: Any, z: Any) -> Any:
        """Return the term's derivative with respect to x, computed with this namespace."""
        return self.a * self.b * ALL_FORMS[self.form].slope(functions, z, self.exponent)


class Curve(NamedTuple):
    """A piecewise polynomial on equal pieces, plus an optional elementary term.

    Row p of `powers` is a polynomial in t, where (x - origin) / width + shift = p + t. Beyond the
    first and the last piece, p stays and t goes on. So a polynomial is one piece of width 1, and
    a spline's first and last pieces are its straight tails.
    """

    origin: float
    width: float
    powers: Array  # (pieces, degree + 1), from the constant upward
    term: ElementaryTerm | None = None

    @property
    def shift(self) -> int:
        """Return the number of pieces that lie to the left of the origin."""
        return int(len(self.powers) > 1)

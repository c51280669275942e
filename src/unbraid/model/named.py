"""A branch that is a named function, such as an exponential or a sine."""

import re
from collections.abc import Callable
from string import Template
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, revised
from unbraid.functions.text import number, weighted_sum
from unbraid.model.curve import Curve, ElementaryTerm
from unbraid.model.forms import FORMS, NUMPY
from unbraid.numerics.linalg import Array

# The functions that a formula may call.
CALLED = tuple({name for form in FORMS.values() for name in re.findall(r"(\w+)\(", form.text)})


class NamedBranch(Frozen):
    """g(x) = a h(b x + c) + d x, for `coefficients` (a, b, c, d) and the function h of that `form`.

    The forms are "exp", "log", "sin", "tanh", "logistic", "gaussian" (exp(-z^2)), "softplus" and
    "abs"; and, with an `exponent` p, "power" (z^p), "abs_power" and "signed_power". A logarithm or
    a fractional power is NaN where its argument is negative.

    >>> g = unbraid.NamedBranch("exp", [2, -1, 0, 0.5])
    >>> g.formula(), float(g(0))
    ('2 exp(-x) + 0.5 x', 2.0)
    """

    kind: ClassVar[str] = "named"
    since_version: ClassVar[int] = 4
    _fields = ("form", "coefficients", "exponent")
    form: str
    coefficients: Array
    exponent: float | None
    # Where a degree is asked of any branch, it counts as a spline does.
    degree = 3
    anchor = 0.0

    def __init__(
        self, form: str, coefficients: ArrayLike, *, exponent: float | None = None
    ) -> None:
        if not isinstance(form, str) or form not in FORMS:
            raise InputError(f"the form must be one of {', '.join(FORMS)}, not {form!r:.40}")
        if FORMS[form].has_exponent == (exponent is None):
            raise InputError(
                f"the form {form} {'needs an' if exponent is None else 'has no'} exponent"
            )
        exponent = None if exponent is None else float(checks.shaped(exponent, "exponent"))
        given = checks.shaped(coefficients, "coefficients", numbers=4)
        self._set(form=form, coefficients=given, exponent=exponent)

    @property
    def n_parameters(self) -> int:
        """The numbers to store, of which a and b are one for a logarithm or a power."""
        rest = int(np.count_nonzero(self.coefficients[2:])) + (self.exponent is not None)
        return 2 - FORMS[self.form].is_homogeneous + rest

    @property
    def needs_positive_argument(self) -> bool:
        """Whether h is defined only for a positive argument."""
        has_whole_exponent = self.exponent is not None and self.exponent % 1 == 0
        return FORMS[self.form].needs_positive_argument and not has_whole_exponent

    def __call__(self, x: ArrayLike) -> Array:
        """Values, in the shape of `x`."""
        return self.evaluate(checks.real_array(x, "x"))

    def evaluate(self, x: Array, order: int = 0) -> Array:
        """The derivative of that order, up to the second."""
        (a, b, c, d), form = self.coefficients, FORMS[self.form]
        z = np.asarray(b * x + c)
        z = np.where(z < 0, np.nan, z) if self.needs_positive_argument else z
        with np.errstate(divide="ignore", invalid="ignore"):
            h = (form.value, form.slope, form.curvature)[order](NUMPY, z, self.exponent)
        return np.asarray(a * b**order * h + (d * x, d, 0.0)[order])[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "NamedBranch"]:
        """No constant and, if asked for, the slope d; and the branch less that line."""
        slope = float(self.coefficients[3]) * with_slope
        return 0.0, slope, revised(self, coefficients=self.coefficients - [0, 0, 0, slope])

    def rescaled(self, alpha: float, beta: float) -> "NamedBranch":
        """beta g(alpha x)."""
        return revised(self, coefficients=self.coefficients * [beta, alpha, 1, alpha * beta] + 0.0)

    def with_coefficients(self, coefficients: Array, shift: float) -> "NamedBranch":
        """The branch with these coefficients, as a function of x - shift, but for a constant."""
        return revised(self, coefficients=coefficients - [0, 0, coefficients[1] * shift, 0])

    def to_curve(self) -> Curve:
        a, b, c, d = self.coefficients.tolist()
        term = ElementaryTerm(self.form, a, b, c, self.exponent, self.needs_positive_argument)
        return Curve(0.0, 1.0, np.array([[0.0, d]]), term)

    def derivative(self) -> Callable[[ArrayLike], Array]:
        """The slope, as a function of x."""
        return lambda x: self.evaluate(checks.real_array(x, "x"), 1)

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """g as text."""
        digits, (a, b, c, d) = checks.digit_count(digits), self.coefficients
        z, p = (
            weighted_sum([(b, variable), (c, "")], digits, " "),
            number(self.exponent or 0, digits),
        )
        parts = {"z": z, "base": z if z == variable else f"({z})", "p": f"({p})" if "-" in p else p}
        h = Template(FORMS[self.form].text).substitute(parts)
        return weighted_sum([(a, h), (d, variable)], digits, " ")

    def __repr__(self) -> str:
        return f"<NamedBranch: {self.formula()}>"

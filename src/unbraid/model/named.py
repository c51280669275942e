"""A branch that is a named function, such as an exponential or a sine."""

import re
from collections.abc import Callable
from string import Template
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.functions.scales import Mask
from unbraid.functions.text import format_number, format_sum
from unbraid.model.curve import Curve, ElementaryTerm
from unbraid.model.forms import ALL_FORMS, NUMPY
from unbraid.model.parts import Branch, RoundingRule
from unbraid.model.symmetries import FormNumbers
from unbraid.numerics.linalg import Array, least_squares

# The functions that a formula may call.
FUNCTION_NAMES = tuple(
    {name for form in ALL_FORMS.values() for name in re.findall(r"(\w+)\(", form.text)}
)
# The places of a, b, c, d and the exponent among a branch's parameters.
_A, _B, _C, _D, _EXPONENT = range(5)


class NamedBranch(Frozen, Branch):
    """The branch g(x) = a h(b x + c) + d x, with `coefficients` (a, b, c, d) and h named by `form`.

    The forms are "exp", "log", "sin", "tanh", "logistic", "gaussian" (exp(-z^2)), "softplus",
    "abs", "arcsin" and "arctan"; and, with an `exponent` p, "power" (z^p), "abs_power" and
    "signed_power". A logarithm, a fractional power or an arcsine is NaN outside its domain.

    >>> g = unbraid.NamedBranch("exp", [2, -1, 0, 0.5])
    >>> g.formula(), float(g(0))
    ('2 exp(-x) + 0.5 x', 2.0)
    """

    kind: ClassVar[str] = "named"
    since_version: ClassVar[int] = 4
    essential_parameters: ClassVar[tuple[int, ...]] = (_A, _B)
    _fields = ("form", "coefficients", "exponent")
    form: str
    coefficients: Array
    exponent: float | None
    # Code that asks any branch for its degree treats this one as it does a cubic spline.
    degree = 3
    anchor = 0.0

    def __init__(
        self, form: str, coefficients: ArrayLike, *, exponent: float | None = None
    ) -> None:
        if not isinstance(form, str) or form not in ALL_FORMS:
            raise InputError(f"the form must be one of {', '.join(ALL_FORMS)}, not {form!r:.40}")
        if ALL_FORMS[form].has_exponent == (exponent is None):
            raise InputError(
                f"the form {form} {'needs an' if exponent is None else 'has no'} exponent"
            )
        exponent = None if exponent is None else float(checks.array_of_shape(exponent, "exponent"))
        given = checks.array_of_shape(coefficients, "coefficients", numbers=4)
        self._set(form=form, coefficients=given, exponent=exponent)

    @property
    def n_parameters(self) -> int:
        """Return how many numbers must be stored. In a logarithm or a power, a and b are one."""
        rest = int(np.count_nonzero(self.coefficients[2:])) + (self.exponent is not None)
        return 2 - ALL_FORMS[self.form].is_homogeneous + rest

    @property
    def needs_positive_argument(self) -> bool:
        """Return whether h is defined only for a positive argument."""
        has_whole_exponent = self.exponent is not None and self.exponent % 1 == 0
        return ALL_FORMS[self.form].needs_positive_argument and not has_whole_exponent

    def evaluate(self, x: Array, order: int = 0) -> Array:
        (a, b, c, d), form = self.coefficients, ALL_FORMS[self.form]
        z = np.asarray(b * x + c)
        z = np.where(z < 0, np.nan, z) if self.needs_positive_argument else z
        with np.errstate(divide="ignore", invalid="ignore"):
            h = (form.value, form.slope, form.curvature)[order](NUMPY, z, self.exponent)
        return np.asarray(a * b**order * h + (d * x, d, 0.0)[order])[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "NamedBranch"]:
        """Return the constant 0, the slope d or else 0, and the branch minus that line."""
        slope = float(self.coefficients[_D]) if with_slope else 0.0
        return 0.0, slope, replace_fields(self, coefficients=self.coefficients - [0, 0, 0, slope])

    def rescaled(self, alpha: float, beta: float) -> "NamedBranch":
        return replace_fields(
            self, coefficients=self.coefficients * [beta, alpha, 1, alpha * beta] + 0.0
        )

    def with_coefficients(self, coefficients: Array, shift: float) -> "NamedBranch":
        """Return the branch with these coefficients, moved right by `shift`, up to a constant."""
        return replace_fields(self, coefficients=coefficients - [0, 0, coefficients[1] * shift, 0])

    def to_curve(self) -> Curve:
        a, b, c, d = self.coefficients.tolist()
        term = ElementaryTerm(self.form, a, b, c, self.exponent, self.needs_positive_argument)
        return Curve(0.0, 1.0, np.array([[0.0, d]]), term)

    def derivative(self) -> Callable[[ArrayLike], Array]:
        """Return the derivative, as a function of x."""
        return lambda x: self.evaluate(checks.real_array(x, "x"), 1)

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """Return the branch as text in this variable."""
        digits, (a, b, c, d) = checks.digit_count(digits), self.coefficients
        z = format_sum([(b, variable), (c, "")], digits, " ")
        p = format_number(self.exponent or 0, digits)
        parts = {"z": z, "base": z if z == variable else f"({z})", "p": f"({p})" if "-" in p else p}
        h = Template(ALL_FORMS[self.form].text).substitute(parts)
        return format_sum([(a, h), (d, variable)], digits, " ")

    @property
    def parameters(self) -> Array:
        """Return a, b, c, d and the exponent, which is 0 in a form that has none."""
        return np.r_[self.coefficients, self.exponent or 0]

    def with_parameters(self, parameters: Array, shift: float) -> "NamedBranch":
        exponent = None if self.exponent is None else float(parameters[_EXPONENT])
        return replace_fields(self, coefficients=parameters[:_EXPONENT], exponent=exponent)

    def free_parameters(self, with_slope: bool) -> Mask:
        b, c, exponent = ALL_FORMS[self.form].free_shape
        return np.array([True, b, c, with_slope, exponent])

    def parameter_derivatives(self, x: Array, chosen: Mask) -> Array:
        (a, b, c, _), form = self.coefficients, ALL_FORMS[self.form]
        z = b * x + c
        with np.errstate(divide="ignore", invalid="ignore"):
            h, slope = form.value(NUMPY, z, self.exponent), a * form.slope(NUMPY, z, self.exponent)
            return np.c_[h, slope * x, slope, x, a * h * np.log(np.abs(z))][:, chosen]

    @property
    def form_name(self) -> str:
        return self.form

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.free_parameters(with_slope=True).sum())

    def parameter_names(self, variable: str, name: str) -> list[str]:
        parts = "factor", "rate", "shift", "linear term", "exponent"
        return [f"the {part} of {name}" for part in parts]

    def rounding_rules(self) -> dict[int, RoundingRule]:
        is_angle = ALL_FORMS[self.form].takes_angle
        return {
            _D: RoundingRule(),
            _EXPONENT: RoundingRule(may_be_zero=False),
            _C: RoundingRule(is_angle=is_angle),
            _B: RoundingRule(may_be_zero=False, is_angle=is_angle),
            _A: RoundingRule(may_be_zero=False),
        }

    def optional_parameters(self, x_spread: float, large_change: float) -> list[int]:
        _, b, c, d = np.abs(self.coefficients)
        is_small = {_C: c < b * x_spread, _D: d * x_spread < large_change}
        return [k for k in is_small if is_small[k]]

    def plus_fitted_curve(self, x: Array, y: Array) -> tuple["NamedBranch", float]:
        """Return the branch and the constant whose sum is nearest to g(x) + y, for the same h."""
        h = replace_fields(self, coefficients=np.r_[1, self.coefficients[_B:_D], 0]).evaluate(x)
        a, d, constant = least_squares(np.c_[h, x, np.ones(len(x))], y)
        return replace_fields(self, coefficients=self.coefficients + np.r_[a, 0, 0, d]), float(
            constant
        )

    def in_usual_form(self, with_slope: bool) -> tuple["NamedBranch", float]:
        a, b, c, d = self.coefficients.tolist()
        usual = ALL_FORMS[self.form].normalise(FormNumbers(a, b, c, d, self.exponent, with_slope))
        return replace_fields(self, coefficients=np.array(usual[:_EXPONENT]) + 0.0), usual.constant

    def twin(self) -> tuple["NamedBranch", float] | None:
        if (twin := ALL_FORMS[self.form].twin) is None:
            return None
        coefficients = self.coefficients * [twin.factor, twin.rate, twin.rate, 1]
        constant = float(twin.constant * self.coefficients[_A])
        return replace_fields(self, form=twin.form, coefficients=coefficients), constant

    def in_shortest_form(self) -> "NamedBranch":
        simpler = ALL_FORMS[self.form].reduces_to
        if simpler is not None and self.exponent is not None and self.exponent % 2 == simpler[1]:
            return replace_fields(self, form=simpler[0])
        return self

    def domain_end(self) -> tuple[float, bool] | None:
        _, b, c, _ = self.coefficients
        return (float(-c / b), bool(b > 0)) if self.needs_positive_argument else None

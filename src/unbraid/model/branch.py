"""A branch that is a polynomial, and kernels for polynomials in one variable."""

import itertools
import math
import operator
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, from_fields
from unbraid.functions.scales import Mask
from unbraid.functions.text import format_number, format_polynomial, format_power
from unbraid.model.curve import Curve
from unbraid.model.parts import SMOOTH_DEGREE, Branch, RoundingRule
from unbraid.numerics.linalg import Array, IntArray

# The `form_name` of a polynomial whose degree is 3 or less.
CUBIC = "cubic"


class PolynomialBranch(Frozen, Branch):
    """The polynomial g(x) = sum over k of coefficients[k] (x - centre)^k.

    A centre keeps the digits that plain powers lose when x stays far from 0.

    >>> g = unbraid.PolynomialBranch([0, -1, 0, 2])
    >>> g.formula(), float(g(2))
    ('2 x^3 - x', 14.0)
    """

    kind: ClassVar[str] = "polynomial"
    since_version: ClassVar[int] = 1
    _fields = ("coefficients", "centre")
    coefficients: Array
    centre: float

    def __init__(self, coefficients: ArrayLike, *, centre: float = 0.0) -> None:
        given = checks.array_of_shape(coefficients, "coefficients", powers=None)
        if len(given) == 0:
            raise InputError("a branch needs at least one coefficient")
        degree = np.flatnonzero(given).max(initial=0)
        self._set(
            coefficients=given[: degree + 1], centre=float(checks.array_of_shape(centre, "centre"))
        )

    @property
    def degree(self) -> int:
        """Return the highest power."""
        return len(self.coefficients) - 1

    @property
    def n_parameters(self) -> int:
        """Return how many numbers must be stored, leaving out the constant."""
        return self.degree

    @property
    def anchor(self) -> float:
        """Return the centre, at which a branch in canonical form is zero."""
        return self.centre

    def evaluate(self, x: Array, order: int = 0) -> Array:
        if order:
            return self.derivative().evaluate(x, order - 1)
        return horner(self.coefficients, x - self.centre)[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "PolynomialBranch"]:
        rest = [*self.coefficients.tolist(), 0.0]
        constant, slope = rest[0], rest[1] if with_slope else 0.0
        rest[:2] = 0.0, rest[1] - slope
        return constant, slope, _trimmed_branch(rest, self.centre) if constant or slope else self

    def rescaled(self, alpha: float, beta: float) -> "PolynomialBranch":
        factors = itertools.accumulate(itertools.repeat(alpha), operator.mul, initial=beta)
        scaled = [
            c * factor + 0.0 for c, factor in zip(self.coefficients.tolist(), factors, strict=False)
        ]
        return _trimmed_branch(scaled, self.centre / alpha + 0.0)

    def with_coefficients(self, coefficients: Array, shift: float) -> "PolynomialBranch":
        """Return the branch with these coefficients, last zeros included, moved by `shift`."""
        return from_fields(PolynomialBranch, coefficients=coefficients, centre=self.centre + shift)

    def design_matrix(self, x: Array) -> tuple[Array, Array]:
        """Return the K powers of x - centre as (N, K), and the branch's slope (N,) at x."""
        table = np.empty((len(self.coefficients), len(x)))
        table[0], centred = 1.0, x - self.centre
        for k in range(1, len(table)):
            np.multiply(table[k - 1], centred, out=table[k])
        return table.T, (self.coefficients * np.arange(len(table)))[1:] @ table[:-1]

    def to_curve(self) -> Curve:
        return Curve(self.centre, 1.0, self.coefficients[None])

    def derivative(self) -> "PolynomialBranch":
        """Return the derivative, as another branch."""
        slopes = self.coefficients[1:] * np.arange(1, self.degree + 1)
        return _trimmed_branch([*slopes.tolist(), 0.0], self.centre)

    def to_numpy(self) -> NumpyPolynomial:
        """Return the branch as a NumPy polynomial in plain powers of x."""
        return NumpyPolynomial(shift_polynomial(self.coefficients, -self.centre))

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """Return the branch as text in this variable, with the highest power first."""
        digits = checks.digit_count(digits)
        return format_polynomial(
            centred_text(variable, self.centre, digits), self.coefficients, digits
        )

    @property
    def power_series(self) -> tuple[Array, float]:
        return self.coefficients, self.centre

    def rescaled_exactly(self, alpha: float, beta: float) -> "PolynomialBranch":
        shifts = np.arange(self.degree + 1) * round(np.log2(alpha)) - round(np.log2(beta))
        return PolynomialBranch(np.ldexp(self.coefficients, shifts), centre=self.centre / alpha)

    def free_parameters(self, with_slope: bool) -> Mask:
        return np.arange(self.degree + 1) >= (1 if with_slope else 2)

    def parameter_derivatives(self, x: Array, chosen: Mask) -> Array:
        return self.design_matrix(x)[0][:, chosen]

    @property
    def form_name(self) -> str:
        return CUBIC if self.degree <= 3 else ""

    def smooth_parameters(self, with_slope: bool) -> Mask:
        return self.free_parameters(with_slope) & (np.arange(self.degree + 1) <= SMOOTH_DEGREE)

    def parameter_names(self, variable: str, name: str) -> list[str]:
        base = centred_text(variable, self.centre, 6)
        return [
            f"{format_power(base, k) or 'the constant'} in {name}" for k in range(self.degree + 1)
        ]

    def rounding_rules(self) -> dict[int, RoundingRule]:
        if self.centre or self.degree > SMOOTH_DEGREE:
            return {}
        return dict.fromkeys(range(self.degree + 1), RoundingRule())

    def optional_parameters(self, x_spread: float, large_change: float) -> list[int]:
        return list(range(1, self.degree + 1)) if self.form_name else []

    def without_centre(self) -> "PolynomialBranch | None":
        if self.centre and self.degree <= SMOOTH_DEGREE:
            return PolynomialBranch(self.to_numpy().coef)
        return None

    def in_shortest_form(self) -> "PolynomialBranch":
        return PolynomialBranch(self.coefficients, centre=self.centre)


def centred_text(variable: str, centre: float, digits: int | None) -> str:
    """Return the variable minus the centre as text, in brackets unless the centre is 0."""
    if not centre:
        return variable
    return f"({variable} {'-' if centre > 0 else '+'} {format_number(abs(centre), digits)})"


def plain_powers(branch: Branch) -> Array:
    """Return a branch's coefficients of 1, x, x^2 and so on, or NaN if it is not a polynomial."""
    if branch.power_series is None:
        return np.full(branch.degree + 1, np.nan)
    coefficients, centre = branch.power_series
    return shift_polynomial(coefficients, -centre)


def branches_from_powers(powers: Array, centres: Array) -> list[PolynomialBranch]:
    """Return a branch for each row of coefficients (r, degree + 1), about its own centre."""
    return list(map(_trimmed_branch, powers.tolist(), centres.tolist()))


def _trimmed_branch(coefficients: list[float], centre: float) -> PolynomialBranch:
    """Return a branch without trailing zeros, or raise `InputError` if a number overflowed."""
    if not math.isfinite(sum(coefficients, centre)):
        return PolynomialBranch(coefficients, centre=centre)
    while len(coefficients) > 1 and not coefficients[-1]:
        coefficients.pop()
    return from_fields(PolynomialBranch, coefficients=np.array(coefficients), centre=float(centre))


def horner(powers: Array, x: Array) -> Array:
    """Return the sum over k of powers[k] x^k, in the shape of x."""
    values = np.multiply(x, powers[-1] if len(powers) > 1 else 0.0, out=np.empty_like(x))
    for coefficient in powers[-2:0:-1]:
        values += coefficient
        values *= x
    values += powers[0]
    return values


def shift_polynomial(coefficients: Array, shift: float | Array) -> Array:
    """Return the coefficients of g(x + shift), given those of g. Powers run along the last axis."""
    count = coefficients.shape[-1]
    binomials, orders = _binomial_tables(count)
    powers = np.asarray(shift)[..., None] ** orders[:, 0]
    return (coefficients[..., None, :] @ (binomials * powers[..., orders]))[..., 0, :]


@cache
def _binomial_tables(count: int) -> tuple[Array, IntArray]:
    """Return the tables of (k choose j) and of max(k - j, 0), for k and j below `count`."""
    k = np.arange(count)
    binomials = [[math.comb(a, b) for b in range(count)] for a in range(count)]
    return np.array(binomials, dtype=float), np.maximum(k[:, None] - k, 0)

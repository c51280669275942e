"""One branch: a function of a single variable."""

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.text import number, powers_of
from unbraid.numerics.linalg import Array


class PolynomialBranch(Frozen):
    """g(x) = sum over k of coefficients[k] (x - centre)^k.

    A centre keeps the digits that plain powers lose when x stays far from 0.
    """

    _fields = ("coefficients", "centre")
    coefficients: Array
    centre: float

    def __init__(self, coefficients: ArrayLike, *, centre: float = 0.0) -> None:
        given = checks.shaped(coefficients, "coefficients", powers=None)
        if len(given) == 0:
            raise InputError("a branch needs at least one coefficient")
        degree = np.flatnonzero(given).max(initial=0)
        self._set(coefficients=given[: degree + 1], centre=float(checks.shaped(centre, "centre")))

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def _size(self) -> int:
        """The numbers to store, less the constant."""
        return self.degree

    @property
    def _anchor(self) -> float:
        """Where a branch in canonical form is zero."""
        return self.centre

    def __call__(self, x: ArrayLike) -> Array:
        """Values, in the shape of `x`."""
        return self._at(checks.real_array(x, "x"))

    def _at(self, x: Array, order: int = 0) -> Array:
        """The derivative of that order."""
        if order:
            return self.derivative()._at(x, order - 1)
        shifted = x - self.centre
        values = np.full_like(shifted, self.coefficients[-1])
        for coefficient in self.coefficients[-2::-1]:
            values *= shifted
            values += coefficient
        return values[()]

    def _less(self, constant: float, slope: float) -> "PolynomialBranch":
        """g(x) - constant - slope (x - anchor)."""
        lowered = np.append(self.coefficients, 0.0)
        lowered[:2] -= constant, slope
        return PolynomialBranch(lowered, centre=self.centre)

    def _scaled(self, alpha: float, beta: float) -> "PolynomialBranch":
        """beta g(alpha x)."""
        factors = beta * alpha ** np.arange(self.degree + 1)
        return PolynomialBranch(self.coefficients * factors + 0.0, centre=self.centre / alpha + 0.0)

    def derivative(self) -> "PolynomialBranch":
        slopes = self.coefficients[1:] * np.arange(1, self.degree + 1)
        return PolynomialBranch(np.append(slopes, 0.0), centre=self.centre)

    def to_numpy(self) -> NumpyPolynomial:
        """The same function in plain powers of x."""
        return NumpyPolynomial(shifted_powers(self.coefficients, -self.centre))

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """g as text, highest power first."""
        digits = checks.digit_count(digits)
        if self.centre:
            sign = "-" if self.centre > 0 else "+"
            variable = f"({variable} {sign} {number(abs(self.centre), digits)})"
        return powers_of(variable, self.coefficients, digits)

    def __repr__(self) -> str:
        return f"<PolynomialBranch: {self.formula()}>"


def shifted_powers(coefficients: Array, shift: float | Array) -> Array:
    """The coefficients of g(x + shift). Powers run along the last axis."""
    result = np.array(coefficients)
    degree = result.shape[-1] - 1
    for lowest in range(degree):
        for k in range(degree - 1, lowest - 1, -1):
            result[..., k] += shift * result[..., k + 1]
    return result

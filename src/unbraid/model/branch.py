"""One branch: a function of a single variable."""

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
from unbraid.functions.frozen import Frozen, assembled
from unbraid.functions.text import number, powers_of
from unbraid.model.curve import Curve
from unbraid.numerics.linalg import Array, IntArray


class PolynomialBranch(Frozen):
    """g(x) = sum over k of coefficients[k] (x - centre)^k.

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
        given = checks.shaped(coefficients, "coefficients", powers=None)
        if len(given) == 0:
            raise InputError("a branch needs at least one coefficient")
        degree = np.flatnonzero(given).max(initial=0)
        self._set(coefficients=given[: degree + 1], centre=float(checks.shaped(centre, "centre")))

    @property
    def degree(self) -> int:
        """The highest power."""
        return len(self.coefficients) - 1

    @property
    def n_parameters(self) -> int:
        """The numbers to store, less the constant."""
        return self.degree

    @property
    def anchor(self) -> float:
        """Where a branch in canonical form is zero."""
        return self.centre

    def __call__(self, x: ArrayLike) -> Array:
        """Values, in the shape of `x`."""
        return self.evaluate(checks.real_array(x, "x"))

    def evaluate(self, x: Array, order: int = 0) -> Array:
        """The derivative of that order."""
        if order:
            return self.derivative().evaluate(x, order - 1)
        return horner(self.coefficients, x - self.centre)[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "PolynomialBranch"]:
        """The value and, if asked for, the slope at the anchor; and the branch less that line."""
        rest = [*self.coefficients.tolist(), 0.0]
        constant, slope = rest[0], rest[1] * with_slope
        rest[:2] = 0.0, rest[1] - slope
        return constant, slope, _trimmed(rest, self.centre) if constant or slope else self

    def rescaled(self, alpha: float, beta: float) -> "PolynomialBranch":
        """beta g(alpha x)."""
        factors = itertools.accumulate(itertools.repeat(alpha), operator.mul, initial=beta)
        scaled = [
            c * factor + 0.0 for c, factor in zip(self.coefficients.tolist(), factors, strict=False)
        ]
        return _trimmed(scaled, self.centre / alpha + 0.0)

    def with_coefficients(self, coefficients: Array, shift: float) -> "PolynomialBranch":
        """The branch with these coefficients, zeros and all, as a function of x - shift."""
        return assembled(PolynomialBranch, coefficients=coefficients, centre=self.centre + shift)

    def design_matrix(self, x: Array) -> tuple[Array, Array]:
        """What each coefficient multiplies at x, as (N, K), and the branch's slope (N,)."""
        table = np.empty((len(self.coefficients), len(x)))
        table[0], centred = 1.0, x - self.centre
        for k in range(1, len(table)):
            np.multiply(table[k - 1], centred, out=table[k])
        return table.T, (self.coefficients * np.arange(len(table)))[1:] @ table[:-1]

    def to_curve(self) -> Curve:
        return Curve(self.centre, 1.0, self.coefficients[None])

    def derivative(self) -> "PolynomialBranch":
        """The slope, as another branch."""
        slopes = self.coefficients[1:] * np.arange(1, self.degree + 1)
        return _trimmed([*slopes.tolist(), 0.0], self.centre)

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


def from_powers(powers: Array, centres: Array) -> list[PolynomialBranch]:
    """A branch for each row."""
    return list(map(_trimmed, powers.tolist(), centres.tolist()))


def _trimmed(coefficients: list[float], centre: float) -> PolynomialBranch:
    """A branch from computed coefficients, without trailing zeros. Overflow is refused."""
    if not math.isfinite(sum(coefficients, centre)):
        return PolynomialBranch(coefficients, centre=centre)
    while len(coefficients) > 1 and not coefficients[-1]:
        coefficients.pop()
    return assembled(PolynomialBranch, coefficients=np.array(coefficients), centre=float(centre))


def horner(powers: Array, x: Array) -> Array:
    """The sum over k of powers[k] x^k, in the shape of x."""
    values = np.multiply(x, powers[-1] if len(powers) > 1 else 0.0, out=np.empty_like(x))
    for coefficient in powers[-2:0:-1]:
        values += coefficient
        values *= x
    values += powers[0]
    return values


def shifted_powers(coefficients: Array, shift: float | Array) -> Array:
    """The coefficients of g(x + shift). Powers run along the last axis."""
    count = coefficients.shape[-1]
    binomials, orders = _pascal(count)
    powers = np.asarray(shift)[..., None] ** orders[:, 0]
    return (coefficients[..., None, :] @ (binomials * powers[..., orders]))[..., 0, :]


@cache
def _pascal(count: int) -> tuple[Array, IntArray]:
    """(k choose j), and k - j where that is not negative."""
    k = np.arange(count)
    binomials = [[math.comb(a, b) for b in range(count)] for a in range(count)]
    return np.array(binomials, dtype=float), np.maximum(k[:, None] - k, 0)

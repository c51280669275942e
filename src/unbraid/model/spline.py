"""A branch that is a cubic B-spline on equal pieces, and a straight line beyond them."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.text import counted, number
from unbraid.model.curve import Curve
from unbraid.numerics.linalg import Array, IntArray

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# Row k holds the power t^k, within a piece, of the four B-splines that are not zero there.
PIECE_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class SplineBranch(Frozen):
    """g(x) = sum over k of coefficients[k] B_k(x), for x from `low` to `high`.

    The B_k are the cubic B-splines on len(coefficients) - 3 equal pieces. Beyond either end, g
    follows its tangent.

    >>> g = unbraid.SplineBranch([0, 0, 6, 0, 0], low=-1, high=1)
    >>> g.pieces, g([-1, 0, 1]).round(9)
    (2, array([1., 4., 1.]))
    """

    kind: ClassVar[str] = "spline"
    since_version: ClassVar[int] = 2
    _fields = ("coefficients", "low", "high")
    coefficients: Array
    low: float
    high: float
    degree = 3

    def __init__(self, coefficients: ArrayLike, *, low: float, high: float) -> None:
        given = checks.shaped(coefficients, "coefficients", splines=None)
        if len(given) < 4:
            raise InputError(f"a cubic spline needs at least 4 coefficients, not {len(given)}")
        low, high = float(checks.shaped(low, "low")), float(checks.shaped(high, "high"))
        if not low < high:
            raise InputError(f"low must be below high, but they are {low:g} and {high:g}")
        checks.require_moderate(np.array([[high - low]]), "the spline's pieces")
        self._set(coefficients=given, low=low, high=high)

    @property
    def pieces(self) -> int:
        """The number of cubic pieces."""
        return len(self.coefficients) - 3

    @property
    def knots(self) -> Array:
        """The ends of the pieces."""
        return np.linspace(self.low, self.high, self.pieces + 1)

    @property
    def n_parameters(self) -> int:
        """The numbers to store, less the constant."""
        return len(self.coefficients) + 1

    @property
    def anchor(self) -> float:
        """Where a branch in canonical form is zero."""
        return 0.0 if self.low <= 0 <= self.high else (self.low + self.high) / 2

    def __call__(self, x: ArrayLike) -> Array:
        """Values, in the shape of `x`."""
        return self.evaluate(checks.real_array(x, "x"))

    def evaluate(self, x: Array, order: int = 0) -> Array:
        """The derivative of that order."""
        piece, t, width = _located(x, self.low, self.high, self.pieces)
        powers = piece_powers(self.coefficients)
        for _ in range(order):
            powers = powers[1:] * np.arange(1, len(powers))[:, None]
        values = powers[-1][piece]
        for row in powers[-2::-1]:
            values = values * t + row[piece]
        return (values / width**order)[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "SplineBranch"]:
        """The value and, if asked for, the slope at the anchor; and the branch less that line."""
        anchor = np.array(self.anchor)
        constant, slope = (
            float(self.evaluate(anchor)),
            float(self.evaluate(anchor, 1)) if with_slope else 0.0,
        )
        peaks = self.low + (self.high - self.low) / self.pieces * np.arange(-1, self.pieces + 2)
        line = constant + slope * (peaks - self.anchor)
        return constant, slope, SplineBranch(self.coefficients - line, low=self.low, high=self.high)

    def rescaled(self, alpha: float, beta: float) -> "SplineBranch":
        """beta g(alpha x)."""
        low, high = sorted((self.low / alpha, self.high / alpha))
        ordered = self.coefficients if alpha > 0 else self.coefficients[::-1]
        return SplineBranch(beta * ordered + 0.0, low=low, high=high)

    def with_coefficients(self, coefficients: Array, shift: float) -> "SplineBranch":
        """The branch with these coefficients, as a function of x - shift."""
        return SplineBranch(coefficients, low=self.low + shift, high=self.high + shift)

    def plus_fitted_curve(self, x: Array, y: Array) -> "SplineBranch":
        """Return this spline plus the one on its knots that is nearest to y at the rising x."""
        # Imported here because it is slow to load. Its banded solver suits many pieces.
        from scipy.interpolate import make_lsq_spline

        beyond = (self.high - self.low) / self.pieces * np.arange(1, 4)
        knots = np.r_[self.low - beyond[::-1], self.knots, self.high + beyond]
        return self.with_coefficients(self.coefficients + make_lsq_spline(x, y, knots).c, 0.0)

    def design_matrix(self, x: Array) -> tuple[Array, Array]:
        """What each coefficient multiplies at x, as (N, K), and the branch's slope (N,)."""
        piece, t, width = _located(x, self.low, self.high, self.pieces)
        a, b, c, d = LOCAL_POWERS[:, (piece > 0).astype(int) + (piece > self.pieces)]
        t, columns = t[:, None], np.clip(piece - 1, 0, self.pieces - 1)[:, None] + np.arange(4)
        table = np.zeros((len(x), len(self.coefficients)))
        np.put_along_axis(table, columns, a + t * (b + t * (c + t * d)), axis=1)
        slopes = (b + t * (2 * c + 3 * t * d)) * self.coefficients[columns]
        return table, slopes @ np.full(4, 1 / width)

    def to_curve(self) -> Curve:
        width = (self.high - self.low) / self.pieces
        return Curve(self.low, width, piece_powers(self.coefficients).T)

    def derivative(self) -> "PPoly":
        """The slope, tails included, as a SciPy `PPoly`."""
        return self.to_scipy().derivative()

    def to_scipy(self) -> "PPoly":
        """The same function, tails included, as a piecewise polynomial."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.interpolate import PPoly

        width = (self.high - self.low) / self.pieces
        powers = piece_powers(self.coefficients) / width ** np.arange(4)[:, None]
        return PPoly(powers[::-1], np.r_[self.low - width, self.knots, self.high + width])

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """A description of g. With `digits=None` it lists the coefficients."""
        digits = checks.digit_count(digits)
        ends = f"[{number(self.low, digits)}, {number(self.high, digits)}]"
        text = f"spline of {counted(self.pieces, 'piece')} for {variable} in {ends}"
        if digits is not None:
            return text
        return f"{text}, with coefficients {', '.join(number(c, None) for c in self.coefficients)}"

    def __repr__(self) -> str:
        return f"<SplineBranch: {self.formula()}>"


def piece_powers(coefficients: Array) -> Array:
    """(K, ...) -> (4, K - 1, ...): the powers of t on the left tail, each piece and the right tail.

    t runs from 0 to 1 across a piece. The left tail ends at t = 1, and the right begins at 0.
    """
    count = len(coefficients) - 3
    windows = np.array([coefficients[k : k + count] for k in range(4)])
    inner = (PIECE_POWERS @ windows.reshape(4, -1)).reshape(windows.shape)
    first, last = inner[:, 0], inner[:, -1]
    powers = np.zeros((4, count + 2, *coefficients.shape[1:]))
    powers[:, 1:-1] = inner
    powers[:2, 0] = first[0] - first[1], first[1]
    powers[:2, -1] = last.sum(axis=0), last[1] + 2 * last[2] + 3 * last[3]
    return powers


# Those of four neighbouring B-splines on a left tail, on any piece and on a right tail.
LOCAL_POWERS = piece_powers(np.eye(4))


def _located(x: Array, low: float, high: float, pieces: int) -> tuple[IntArray, Array, float]:
    width = (high - low) / pieces
    position = (x - low) / width + 1
    piece = np.fmin(np.fmax(position, 0), pieces + 1).astype(np.int64)
    return piece, position - piece, width

"""A branch that is a cubic B-spline on equal pieces, and a straight line beyond them."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.scales import Mask
from unbraid.functions.text import format_count, format_number
from unbraid.model.curve import Curve
from unbraid.model.parts import SMOOTH_DEGREE, Branch
from unbraid.numerics.linalg import Array, IntArray, rms

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# Row k holds the power t^k, within a piece, of the four B-splines that are not zero there.
PIECE_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class SplineBranch(Frozen, Branch):
    """The spline g(x) = sum over k of coefficients[k] B_k(x), for x from `low` to `high`.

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
        given = checks.array_of_shape(coefficients, "coefficients", splines=None)
        if len(given) < 4:
            raise InputError(f"a cubic spline needs at least 4 coefficients, not {len(given)}")
        low, high = (
            float(checks.array_of_shape(low, "low")),
            float(checks.array_of_shape(high, "high")),
        )
        if not low < high:
            raise InputError(f"low must be below high, but they are {low:g} and {high:g}")
        checks.require_safe_magnitude(np.array([[high - low]]), "the spline's pieces")
        self._set(coefficients=given, low=low, high=high)

    @property
    def pieces(self) -> int:
        """Return the number of cubic pieces."""
        return len(self.coefficients) - 3

    @property
    def knots(self) -> Array:
        """Return the ends of the pieces."""
        return np.linspace(self.low, self.high, self.pieces + 1)

    @property
    def n_parameters(self) -> int:
        """Return how many numbers must be stored, counting the ends but not the constant."""
        return len(self.coefficients) + 1

    @property
    def anchor(self) -> float:
        """Return where a canonical spline is zero: at 0, or midway if 0 is beyond the knots."""
        return 0.0 if self.low <= 0 <= self.high else (self.low + self.high) / 2

    def evaluate(self, x: Array, order: int = 0) -> Array:
        piece, t, width = _locate_in_pieces(x, self.low, self.high, self.pieces)
        powers = piece_powers(self.coefficients)
        for _ in range(order):
            powers = powers[1:] * np.arange(1, len(powers))[:, None]
        values = powers[-1][piece]
        for row in powers[-2::-1]:
            values = values * t + row[piece]
        return (values / width**order)[()]

    def split_at_anchor(self, with_slope: bool) -> tuple[float, float, "SplineBranch"]:
        anchor = np.array(self.anchor)
        constant = float(self.evaluate(anchor))
        slope = float(self.evaluate(anchor, 1)) if with_slope else 0.0
        peaks = self.low + (self.high - self.low) / self.pieces * np.arange(-1, self.pieces + 2)
        line = constant + slope * (peaks - self.anchor)
        return constant, slope, SplineBranch(self.coefficients - line, low=self.low, high=self.high)

    def rescaled(self, alpha: float, beta: float) -> "SplineBranch":
        low, high = sorted((self.low / alpha, self.high / alpha))
        ordered = self.coefficients if alpha > 0 else self.coefficients[::-1]
        return SplineBranch(beta * ordered + 0.0, low=low, high=high)

    def with_coefficients(self, coefficients: Array, shift: float) -> "SplineBranch":
        return SplineBranch(coefficients, low=self.low + shift, high=self.high + shift)

    @property
    def knot_range(self) -> tuple[float, float]:
        return self.low, self.high

    def tail_error(self, x: Array) -> Array:
        past = np.maximum(np.maximum(self.low - x, x - self.high), 0)
        # Distance is in knot intervals, since the curvature can overflow in the user's units.
        intervals = past * self.pieces / (self.high - self.low)
        return rms(np.diff(self.coefficients, 2)) * intervals**2 / 2

    def fitting_points(self, x: Array) -> Array:
        return np.linspace(self.low, self.high, 4 * self.pieces + 1)

    def plus_fitted_curve(self, x: Array, y: Array) -> tuple["SplineBranch", float]:
        # Imported here because it is slow to load. Its banded solver suits many pieces.
        from scipy.interpolate import make_lsq_spline

        beyond = (self.high - self.low) / self.pieces * np.arange(1, 4)
        knots = np.r_[self.low - beyond[::-1], self.knots, self.high + beyond]
        return self.with_coefficients(self.coefficients + make_lsq_spline(x, y, knots).c, 0.0), 0.0

    def design_matrix(self, x: Array) -> tuple[Array, Array]:
        """Return the K B-splines at x as (N, K), and the branch's slope (N,) there."""
        piece, t, width = _locate_in_pieces(x, self.low, self.high, self.pieces)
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
        """Return the derivative, tails included, as a SciPy `PPoly`."""
        return self.to_scipy().derivative()

    def to_scipy(self) -> "PPoly":
        """Return the branch, tails included, as a SciPy piecewise polynomial."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.interpolate import PPoly

        width = (self.high - self.low) / self.pieces
        powers = piece_powers(self.coefficients) / width ** np.arange(4)[:, None]
        return PPoly(powers[::-1], np.r_[self.low - width, self.knots, self.high + width])

    def formula(self, variable: str = "x", *, digits: int | None = 6) -> str:
        """Return a description of the spline, which with `digits=None` lists the coefficients."""
        digits = checks.digit_count(digits)
        ends = f"[{format_number(self.low, digits)}, {format_number(self.high, digits)}]"
        text = f"spline of {format_count(self.pieces, 'piece')} for {variable} in {ends}"
        if digits is not None:
            return text
        numbers = ", ".join(format_number(c, None) for c in self.coefficients)
        return f"{text}, with coefficients {numbers}"

    @property
    def parameters(self) -> Array:
        """Return the coefficients, and then the sizes of smooth changes to them, which are 0."""
        return np.r_[self.coefficients, np.zeros(SMOOTH_DEGREE)]

    def with_parameters(self, parameters: Array, shift: float) -> "SplineBranch":
        coefficients, changes = np.split(parameters, [len(self.coefficients)])
        return self.with_coefficients(coefficients + self._smooth_changes() @ changes, shift)

    def free_parameters(self, with_slope: bool) -> Mask:
        # To hold the first coefficient fixes the constant, and the last then fixes the slope.
        inner, smooth = np.ones(self.pieces + 1, bool), np.zeros(SMOOTH_DEGREE, bool)
        return np.r_[False, inner, with_slope, smooth]

    def smooth_parameters(self, with_slope: bool) -> Mask:
        count, degrees = len(self.coefficients), np.arange(1, SMOOTH_DEGREE + 1)
        return np.r_[np.zeros(count, bool), (degrees < count) & ((degrees > 1) | with_slope)]

    def parameter_derivatives(self, x: Array, chosen: Mask) -> Array:
        own, smooth = np.split(chosen, [len(self.coefficients)])
        rows = [*self.design_matrix(x)[0].T[own]] if own.any() else []
        rows += [
            self.with_coefficients(c, 0.0).evaluate(x) for c in self._smooth_changes().T[smooth]
        ]
        return np.reshape(rows, (len(rows), len(x))).T

    def _smooth_changes(self) -> Array:
        """Return the Legendre polynomials from degree 1 up, each as a column of coefficients."""
        return legendre.legvander(np.linspace(-1, 1, len(self.coefficients)), SMOOTH_DEGREE)[:, 1:]


def piece_powers(coefficients: Array) -> Array:
    """Return the coefficients of 1, t, t^2 and t^3 on the left tail, each piece and the right tail.

    B-spline coefficients (K, ...) give (4, K - 1, ...). The variable t runs from 0 to 1 across a
    piece. The left tail ends at t = 1, and the right begins at 0.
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


# The powers of t in four neighbouring B-splines: on a left tail, on any piece and on a right tail.
LOCAL_POWERS = piece_powers(np.eye(4))


def _locate_in_pieces(
    x: Array, low: float, high: float, pieces: int
) -> tuple[IntArray, Array, float]:
    """Return each x's piece (0 is the left tail), its t in that piece, and the pieces' width."""
    width = (high - low) / pieces
    position = (x - low) / width + 1
    piece = np.fmin(np.fmax(position, 0), pieces + 1).astype(np.int64)
    return piece, position - piece, width

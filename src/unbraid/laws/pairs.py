"""Fits a sum of two exponentials or sines to the curve of one branch.

The amplitudes and phases are linear, so only the two rates are searched: on a grid, and then by
variable projection.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from unbraid.model.named import NamedBranch
from unbraid.numerics.linalg import Array, least_squares, rms

# The rates of each form, for an argument that runs from -1 to 1.
_RATES = {"exp": np.outer([-1, 1], np.geomspace(0.3, 30, 8)).ravel(), "sin": np.arange(1.0, 25)}
# The points of the curve that are used, and the starts from the grid that are refined.
_POINTS, _STARTS = 150, 4
# Sines with fewer cycles than this are like the start of a Fourier series, which fits any bump.
_LEAST_CYCLES = 3


class PairMatch(NamedTuple):
    """Two branches and a constant whose sum was fitted to a curve."""

    first: NamedBranch
    second: NamedBranch
    constant: float
    is_like_a_series: bool  # whether it would also come close to curves of other kinds


def fit_pair_of_forms(x: Array, y: Array) -> PairMatch | None:
    """Return the closest sum of two forms, or None if its numbers overflow in these units."""
    # Imported here because it is slow to load.
    from scipy import optimize

    some = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, _POINTS).astype(int))]
    middle, half = (x.max() + x.min()) / 2, np.ptp(x) / 2
    t, y = (x[some] - middle) / (half or 1), y[some]

    def design(rates: Array, forms: tuple[str, ...]) -> Array:
        return np.column_stack(
            [*(_columns(*each, t) for each in zip(forms, rates, strict=True)), 1 + 0 * t]
        )

    def residuals(rates: Array, forms: tuple[str, ...]) -> Array:
        table = design(np.clip(rates, -100, 100), forms)
        return (y - table @ least_squares(table, y)) / (y.std() or 1)

    singles = [(form, rate) for form, rates in _RATES.items() for rate in rates]
    starts = [((f, g), np.array([a, b])) for (f, a), (g, b) in combinations(singles, 2)]
    starts.sort(key=lambda start: float(rms(residuals(start[1], start[0]))))
    tight = dict.fromkeys(("xtol", "ftol"), 1e-14)
    fits = [
        (
            optimize.least_squares(
                residuals, rates, args=(forms,), max_nfev=40, gtol=None, **tight
            ),
            forms,
        )
        for forms, rates in starts[:_STARTS]
    ]
    best, forms = min(fits, key=lambda pair: pair[0].cost)
    *amplitudes, constant = least_squares(design(rates := np.clip(best.x, -100, 100), forms), y)
    branches = []
    for form, rate in zip(forms, rates, strict=True):
        b, a = rate / (half or 1), amplitudes.pop(0)
        if form == "exp":
            numbers = a * np.exp(-abs(rate) - b * middle), b, 0, 0
        else:
            cosine = amplitudes.pop(0)
            numbers = np.hypot(a, cosine), b, np.arctan2(cosine, a) - b * middle, 0
        if not 1e-100 < abs(numbers[0]) < 1e100:
            return None
        branches.append(NamedBranch(form, numbers))
    is_like_a_series = forms == ("sin", "sin") and np.abs(rates).max() < np.pi * _LEAST_CYCLES
    return PairMatch(branches[0], branches[1], float(constant), bool(is_like_a_series))


def _columns(form: str, rate: float, t: Array) -> Array:
    """Return the columns, of size at most 1, whose span holds a form at this rate."""
    if form == "exp":
        return np.exp(rate * t - abs(rate))[:, None]
    return np.c_[np.sin(rate * t), np.cos(rate * t)]

"""Fits each named form to the curve of one branch.

For a h(b x + c) + d x + e, the coefficients a, d and e are linear, and are eliminated by variable
projection. The others start from the best point of a grid.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from unbraid.laws.draft import HOMOGENEOUS
from unbraid.model.branch import PolynomialBranch
from unbraid.model.forms import FORMS, NUMPY
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array, least_squares, nonzero, rms

_GRID_POINTS, _FITTED_POINTS = 200, 1000
# Of the form h(b (t - centre)), for t from -1 to 1: each b, centre and exponent to start from.
_WITHIN, _ABOUT = np.linspace(-0.9, 0.9, 37), np.linspace(-1.5, 1.5, 25)
_BEFORE, _RATES = -1 - np.geomspace(1e-3, 10, 12), np.geomspace(0.4, 40, 14)
_POWERS = (0.3, 0.5, 1.5, 2, 2.5, 3, 4, 6)
_STARTS = {
    "exp": [*product([*_RATES, *-_RATES], [0], [0])],
    "log": [(s, s * at, 0) for s, at in product([1, -1], _BEFORE)],
    "power": [
        (s, s * at, p) for s, at, p in product([1, -1], _BEFORE, (-2, -1, -0.5, *_POWERS[:-1]))
    ],
    **{form: [*product(_RATES, _ABOUT, [0])] for form in ("tanh", "gaussian", "softplus")},
    "abs": [*product([1], _WITHIN, [0])],
    **{form: [*product([1], _WITHIN, _POWERS)] for form in ("abs_power", "signed_power")},
}
# An exponential keeps a shift that is larger than this, since its factor would be extreme.
_ABSORBED = 10


class CurveMatch(NamedTuple):
    """A branch that, with the `constant`, misses a curve by this RMS."""

    branch: Branch
    constant: float
    misfit: float


def shapes(x: Array, y: Array) -> list[CurveMatch]:
    """The forms that can follow the points (x, y), closest first."""
    order, middle, half = np.argsort(x), (x.max() + x.min()) / 2, np.ptp(x) / 2
    some = order[np.unique(np.linspace(0, len(x) - 1, _FITTED_POINTS).round().astype(int))]
    x, y = x[some], y[some]
    if not half or not np.isfinite(y).all():
        return []
    with np.errstate(all="ignore"):
        found = (
            _in_units(form, x, y, b / half, -b * (centre + middle / half), p)
            for form, (b, centre, p) in _fitted((x - middle) / half, y)
        )
        return sorted(filter(None, found), key=lambda shape: shape.misfit)


def cubic(x: Array, y: Array) -> CurveMatch | None:
    """Return the least-squares cubic, or None if its coefficients overflow in these units.

    Any smooth form can imitate a cubic over a short range.
    """
    centre, width = 0.0 if x.min() <= 0 <= x.max() else float(x.mean()), np.ptp(x) or 1.0
    table = ((x - centre) / width)[:, None] ** np.arange(4.0)
    found = least_squares(table, y)
    if not np.isfinite(powers := found / width ** np.arange(4)).all():
        return None
    return CurveMatch(PolynomialBranch(powers, centre=centre), 0.0, float(rms(y - table @ found)))


def _fitted(t: Array, y: Array) -> Iterator[tuple[str, Array]]:
    # Imported here because it is slow to load.
    from scipy import optimize

    coarse = slice(None, None, -(-len(t) // _GRID_POINTS))
    for form, starts in {"sin": _sine_starts(t, y), **_STARTS}.items():
        grid = np.array(starts, dtype=float)
        misfits = rms(_residuals(form, grid, t[coarse], y[coarse]).T)
        best = grid[misfits.argmin()]
        free = np.array([form not in HOMOGENEOUS, form != "exp", FORMS[form].has_exponent])

        def residuals(own: Array, form: str = form, best: Array = best, free=free) -> Array:  # type: ignore[no-untyped-def]
            best[free] = own
            return np.ravel(_residuals(form, best[None], t, y))

        tight = dict.fromkeys(("xtol", "ftol"), 1e-14)
        own = optimize.least_squares(residuals, best[free], max_nfev=30, gtol=None, **tight).x
        best[free] = own
        # Past the samples' ends, a kink is no kink.
        if not form.startswith(("abs", "signed")) or abs(best[1]) < 1:
            yield form, best


def _sine_starts(t: Array, y: Array) -> list[tuple[float, float, int]]:
    """Return starts with the frequency at which the curve's spectrum peaks, or a period or less."""
    even = np.linspace(-1, 1, 2 * len(t))
    values = np.interp(even, t, y)
    values -= np.polyval(np.polyfit(even, values, 1), even)
    spectrum = np.abs(np.fft.rfft(values, 16 * len(even)))
    peak = np.pi * (1 + spectrum[1:].argmax()) / (8 * len(even) * (even[1] - even[0]))
    rates = [*np.arange(0.5, 6, 0.5), peak]
    return [(b, k * np.pi / 8 / b, 0) for b, k in product(rates, range(-4, 4))]


def _residuals(form: str, grid: Array, t: Array, y: Array) -> Array:
    """(G, N): what each h on the grid, and a line, leave of y, over what a line alone leaves."""
    b, centre, p = grid.T[:, :, None]
    H, line = FORMS[form].value(NUMPY, b * (t - centre), p), np.linalg.qr(np.c_[t * 0 + 1, t])[0]
    H, y = H - H @ line @ line.T, y - y @ line @ line.T
    H = np.nan_to_num(H / np.linalg.norm(H, axis=1, keepdims=True), posinf=0, neginf=0)
    return np.asarray((y - (H @ y)[:, None] * H) / nonzero(rms(y)))


def _in_units(form: str, x: Array, y: Array, b: float, c: float, p: float) -> CurveMatch | None:
    if form in HOMOGENEOUS:
        b, c = np.sign(b), c / abs(b)
    elif form == "exp":
        c = round(c) * (abs(c) > _ABSORBED)
    h = FORMS[form].value(NUMPY, b * x + c, p)
    if not (np.isfinite(h).all() and 1e-100 < np.ptp(h) < 1e100):
        return None
    table = np.c_[h - h.mean(), x - x.mean()]
    a, d = least_squares(table / rms(table), y - y.mean()) / rms(table)
    exponent = p if FORMS[form].has_exponent else None
    rest = y - a * h - d * x
    branch = NamedBranch(form, [a, b, c, d], exponent=exponent)
    return CurveMatch(branch, float(rest.mean()), float(rest.std()))

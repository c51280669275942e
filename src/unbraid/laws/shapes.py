"""Fits each named form to the curve of one branch.

For a h(b x + c) + d x + e, the coefficients a, d and e are linear, and are eliminated by variable
projection. The others start from the best point of the form's grid.
"""

from typing import NamedTuple

import numpy as np

from unbraid.model.branch import PolynomialBranch
from unbraid.model.forms import FORMS, NUMPY, Form
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array, least_squares, rms, safe_divisor

# The most points of the curve on which a grid is searched, and on which its best start is refined.
_GRID_POINTS, _FITTED_POINTS = 200, 1000
# A larger shift stays in the argument even if the form could absorb it, lest the factor be extreme.
_LARGEST_ABSORBED_SHIFT = 10


class CurveMatch(NamedTuple):
    """A branch and a constant that were fitted to a curve, and the RMS of their residuals."""

    branch: Branch
    constant: float
    misfit: float


def fit_named_forms(x: Array, y: Array) -> list[CurveMatch]:
    """Return a fit of each form that can follow the points (x, y), with the closest first."""
    order, middle, half = np.argsort(x), (x.max() + x.min()) / 2, np.ptp(x) / 2
    some = order[np.unique(np.linspace(0, len(x) - 1, _FITTED_POINTS).round().astype(int))]
    x, y, matches = x[some], y[some], []
    if not half or not np.isfinite(y).all():
        return []
    with np.errstate(all="ignore"):
        for name, form in FORMS.items():
            if (shape := _fit_shape(form, (x - middle) / half, y)) is not None:
                b, centre, p = shape
                matches.append(_fit_factors(name, x, y, b / half, -b * (centre + middle / half), p))
    return sorted(filter(None, matches), key=lambda match: match.misfit)


def fit_cubic(x: Array, y: Array) -> CurveMatch | None:
    """Return the least-squares cubic, or None if its coefficients overflow in these units.

    Any smooth form can imitate a cubic over a short range, so each has to compete with one.
    """
    centre, width = 0.0 if x.min() <= 0 <= x.max() else float(x.mean()), np.ptp(x) or 1.0
    table = ((x - centre) / width)[:, None] ** np.arange(4.0)
    scaled = least_squares(table, y)
    if not np.isfinite(powers := scaled / width ** np.arange(4)).all():
        return None
    return CurveMatch(PolynomialBranch(powers, centre=centre), 0.0, float(rms(y - table @ scaled)))


def _fit_shape(form: Form, t: Array, y: Array) -> Array | None:
    """Return the best b, centre and exponent of h(b (t - centre)), for t rising from -1 to 1.

    Return None if the form has no grid, or if its kink falls beyond the ends of the curve.
    """
    # Imported here because it is slow to load.
    from scipy import optimize

    if form.grid is None:
        return None
    grid, coarse = np.array(form.grid(t, y), float), slice(None, None, -(-len(t) // _GRID_POINTS))
    best = grid[rms(_projected_residuals(form, grid, t[coarse], y[coarse]).T).argmin()]
    free = np.array(form.free_shape)

    def residuals(values: Array) -> Array:
        best[free] = values
        return np.ravel(_projected_residuals(form, best[None], t, y))

    tight = dict.fromkeys(("xtol", "ftol"), 1e-14)
    best[free] = optimize.least_squares(residuals, best[free], max_nfev=30, gtol=None, **tight).x
    return best if not form.has_kink or abs(best[1]) < 1 else None


def _projected_residuals(form: Form, grid: Array, t: Array, y: Array) -> Array:
    """Return the residuals (G, N) of y after a line and each h of the grid (G, 3) are fitted.

    They are relative to the RMS residual of the line alone.
    """
    b, centre, p = grid.T[:, :, None]
    H, line = form.value(NUMPY, b * (t - centre), p), np.linalg.qr(np.c_[np.ones(len(t)), t])[0]
    H, y = H - H @ line @ line.T, y - y @ line @ line.T
    H = np.nan_to_num(H / np.linalg.norm(H, axis=1, keepdims=True), posinf=0, neginf=0)
    return np.asarray((y - (H @ y)[:, None] * H) / safe_divisor(rms(y)))


def _fit_factors(name: str, x: Array, y: Array, b: float, c: float, p: float) -> CurveMatch | None:
    """Fit a, d and the constant for the given h(b x + c), or return None if h is out of range."""
    form = FORMS[name]
    if form.is_homogeneous:
        b, c = np.sign(b), c / abs(b)
    elif form.absorbs_shift:
        c = round(c) if abs(c) > _LARGEST_ABSORBED_SHIFT else 0
    h = form.value(NUMPY, b * x + c, p)
    if not (np.isfinite(h).all() and 1e-100 < np.ptp(h) < 1e100):
        return None
    table = np.c_[h - h.mean(), x - x.mean()]
    a, d = least_squares(table / rms(table), y - y.mean()) / rms(table)
    rest = y - a * h - d * x
    branch = NamedBranch(name, [a, b, c, d], exponent=p if form.has_exponent else None)
    return CurveMatch(branch, float(rest.mean()), float(rest.std()))

"""Bounds on a layer's slopes that hold at every point, and so prove that it is monotone.

The slope of output j in input k is linear[j, k] plus the sum of W[j, i] V[k, i] g_i'. Each branch's
slope has a least and a greatest value over all arguments, which bound that sum.
"""

import numpy as np
from numpy.polynomial import polynomial

from unbraid.model.branch_layer import BranchLayer
from unbraid.model.curve import Curve
from unbraid.model.forms import ALL_FORMS
from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, Array


def turning_points(powers: Array) -> Array:
    """Return where the slope of each cubic piece (pieces, 4) turns, or 1/2 if not within it."""
    with np.errstate(all="ignore"):
        t = -powers[:, 2] / (3 * powers[:, 3])
    return np.where((t > 0) & (t < 1), t, 0.5)


def slope_range(curve: Curve) -> tuple[float, float]:
    """Return the least and the greatest slope of a curve, either of which may be infinite."""
    slopes = polynomial.polyder(curve.powers.T) / curve.width
    if len(curve.powers) > 1:
        # A spline's slope is continuous, and its first and last pieces are straight.
        values = np.r_[slopes[0], polynomial.polyval(turning_points(curve.powers), slopes, False)]
    else:
        series = polynomial.polytrim(slopes[:, 0])
        values = polynomial.polyval(
            np.r_[0, polynomial.polyroots(polynomial.polyder(series)).real], series
        )
        if len(series) > 1:
            values = np.r_[values, np.inf * series[-1] * np.array([1, (-1) ** (len(series) - 1)])]
    low, high = float(values.min()), float(values.max())
    if (term := curve.term) is not None and term.a * term.b:
        ends = sorted(term.a * term.b * end for end in ALL_FORMS[term.form].slope_range)
        low, high = low + ends[0], high + ends[1]
    return low, high


def least_slopes(layer: BranchLayer, signs: Array) -> tuple[Array, Array]:
    """Return lower bounds (n, m) on the slopes times `signs` (m,), and their rounding errors."""
    ranges = np.reshape([slope_range(g.to_curve()) for g in layer.branches], (-1, 2))
    factors = layer.W[:, None] * (signs[:, None] * layer.V)
    terms = factors * np.where(factors > 0, ranges[:, 0], np.where(factors < 0, ranges[:, 1], 0))
    linear = 0.0 if layer.linear is None else signs * layer.linear
    sizes = np.abs(factors) @ np.abs(np.nan_to_num(ranges, posinf=0, neginf=0)).max(axis=1)
    return terms.sum(axis=2) + linear, ACCUMULATED_ROUNDING * (sizes + np.abs(linear))


def is_monotone(layer: BranchLayer, signs: Array) -> bool:
    """Return whether the bounds prove, up to rounding, that every slope has its sign."""
    bounds, rounding = least_slopes(layer, signs)
    return bool((bounds >= -rounding).all())

"""Bridges the gaps in a spline's data, across which a Gaussian process would sag to its trend."""

import numpy as np

from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array


def bridge_gaps(g: SplineBranch, x: Array, length: float) -> SplineBranch:
    """Return the spline with monotone arcs across wide gaps between its arguments x.

    A gap is wide if it exceeds twice the kernel's `length`, which is a share of the span. Only
    coefficients that no argument touches are changed, so the values at x stay as they are.
    """
    position = np.sort(x - g.low) / (g.high - g.low) * g.pieces
    free = np.zeros(len(g.coefficients), dtype=bool)
    for k in np.flatnonzero(np.diff(position) > 2 * length * g.pieces):
        first, last = np.clip(position[k : k + 2], 0, g.pieces - 1).astype(int)
        free[first + 4 : last] = True
    if not free.any():
        return g
    # Imported here because it is slow to load, and most programs never need it.
    from scipy.interpolate import pchip_interpolate

    coefficients = np.array(g.coefficients)
    known, wanted = np.flatnonzero(~free), np.flatnonzero(free)
    coefficients[free] = pchip_interpolate(known, coefficients[known], wanted)
    return g.with_coefficients(coefficients, 0.0)

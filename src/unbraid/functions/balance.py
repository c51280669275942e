"""Natural units for a polynomial's variables, read from its coefficients.

Scaling input a by s_a multiplies the term u^e by s^e. We choose the scales that bring all terms of
each output closest to one size, by least squares on their logarithms. A change of units moves the
solution by exactly that change, so the balanced polynomial does not depend on units.
"""

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, least_squares

# A term this many decades below its output's largest term may be left over from rounding.
_NEGLIGIBLE_DECADES = 13
# Terms spread over fewer decades than this are all resolved well, so nothing need be set aside.
_WIDE_DECADES = 5
# Negligible terms keep just enough weight to set the scales that nothing else determines.
_NEGLIGIBLE_WEIGHT = 1e-4
# Monomials on the box must stay inside the range of a float.
_MAX_DECADES = 280


def balanced_box(polynomial: Polynomial) -> tuple[Array, Array]:
    """Return the bounds about the origin at which the polynomial's terms are closest in size."""
    varying = polynomial.exponents.any(axis=1)
    outputs, terms = np.nonzero(polynomial.coefficients * varying)
    if len(terms) == 0:
        return -np.ones(len(polynomial.inputs)), np.ones(len(polynomial.inputs))
    E = polynomial.exponents[terms].astype(float)
    logs = np.log10(np.abs(polynomial.coefficients[outputs, terms]))

    def depths(log_scales: Array) -> Array:
        """Return how many decades each term lies below the largest term of its output."""
        sizes = logs + E @ log_scales
        peaks = np.full(len(polynomial.outputs), -np.inf)
        np.maximum.at(peaks, outputs, sizes)
        return peaks[outputs] - sizes

    log_scales = _fit_log_scales(E, logs, outputs, np.ones(len(logs)))
    spread = depths(log_scales).max()
    if spread > _WIDE_DECADES:
        # No scale balances every term of x + x^2 + 1e-20 x^3, and the scale decides which end is
        # small. Only in such a case do the user's own units decide which terms matter.
        negligible = depths(np.zeros(E.shape[1])) > _NEGLIGIBLE_DECADES
        other = _fit_log_scales(E, logs, outputs, np.where(negligible, _NEGLIGIBLE_WEIGHT, 1.0))
        remaining = depths(other)
        if remaining[~negligible | (remaining < _NEGLIGIBLE_DECADES)].max() < spread / 2:
            log_scales = other
    if (E @ np.abs(log_scales)).max() > _MAX_DECADES:
        raise InputError(
            "the coefficients differ too much in size to be balanced within the range of a float; "
            "give bounds, or rescale the variables"
        )
    return -(10.0**log_scales), 10.0**log_scales


def _fit_log_scales(E: Array, logs: Array, outputs: np.ndarray, weights: Array) -> Array:
    """Return the log10 scales of least norm that bring each output's terms closest to one size."""
    system = np.column_stack([E, logs])
    for output in np.unique(outputs):
        rows = outputs == output
        system[rows] -= system[rows][0]
        system[rows] -= np.average(system[rows], axis=0, weights=weights[rows] ** 2)
    system *= weights[:, None]
    return -least_squares(system[:, :-1], system[:, -1])

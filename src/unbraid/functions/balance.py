"""Natural units for a polynomial's variables, read from its coefficients.

Scaling input a by s_a multiplies the term u^e by s^e. We choose the scales that bring all terms of
each output closest to one size, by least squares on their logarithms. A change of units moves the
solution by exactly that change, so the balanced polynomial does not depend on units.
"""

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, least_squares

# In decades below an output's largest term: a term this small may be left over from rounding.
_DEBRIS_DECADES = 13
# Terms spread over fewer decades than this are all resolved well, so nothing need be set aside.
_WIDE_DECADES = 5
# Suspected debris keeps just enough weight to set the scales that nothing else determines.
_DEBRIS_WEIGHT = 1e-4
# Monomials on the box must stay inside the range of a float.
_MOST_DECADES = 280


def balanced_box(polynomial: Polynomial) -> tuple[Array, Array]:
    """The box about the origin in which the terms of `polynomial` are most alike in size."""
    varying = polynomial.exponents.any(axis=1)
    outputs, terms = np.nonzero(polynomial.coefficients * varying)
    if len(terms) == 0:
        return -np.ones(len(polynomial.inputs)), np.ones(len(polynomial.inputs))
    E = polynomial.exponents[terms].astype(float)
    logs = np.log10(np.abs(polynomial.coefficients[outputs, terms]))

    def depths(log_scales: Array) -> Array:
        sizes = logs + E @ log_scales
        largest = np.full(len(polynomial.outputs), -np.inf)
        np.maximum.at(largest, outputs, sizes)
        return largest[outputs] - sizes

    log_scales = _levelled(E, logs, outputs, np.ones(len(logs)))
    spread = depths(log_scales).max()
    if spread > _WIDE_DECADES:
        # No units show every term of x + x^2 + 1e-20 x^3, and other units make either end the
        # small one. Only then do the user's own units decide which terms matter.
        debris = depths(np.zeros(E.shape[1])) > _DEBRIS_DECADES
        other = _levelled(E, logs, outputs, np.where(debris, _DEBRIS_WEIGHT, 1.0))
        remaining = depths(other)
        if remaining[~debris | (remaining < _DEBRIS_DECADES)].max() < spread / 2:
            log_scales = other
    if (E @ np.abs(log_scales)).max() > _MOST_DECADES:
        raise InputError(
            "the coefficients differ too much in size to be balanced within the range of a float; "
            "give bounds, or rescale the variables"
        )
    return -(10.0**log_scales), 10.0**log_scales


def _levelled(E: Array, logs: Array, outputs: np.ndarray, weights: Array) -> Array:
    """The least log-scales that level the terms. Each output's own level is free."""
    system = np.column_stack([E, logs])
    for output in np.unique(outputs):
        rows = outputs == output
        system[rows] -= system[rows][0]
        system[rows] -= np.average(system[rows], axis=0, weights=weights[rows] ** 2)
    system *= weights[:, None]
    return -least_squares(system[:, :-1], system[:, -1])

"""Validation of the covariance of a polynomial's coefficients."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.numerics.linalg import Array, safe_divisor

# A dense matrix of this order takes 130 MB, and some seconds to factorise.
MAX_COEFFICIENTS = 4000
# Rounding may take a correlation matrix this far from being symmetric and semidefinite.
_CORRELATION_TOLERANCE = 1e-6


def full_covariance(given: ArrayLike, outputs: int, terms: int) -> Array:
    """Return the covariance as a symmetric matrix, in the order of `coefficients.ravel()`.

    `given` is the full matrix, one block (terms, terms) for each output, or the variances.
    """
    array, size = checks.real_array(given, "covariance"), outputs * terms
    if size > MAX_COEFFICIENTS:
        raise InputError(f"a covariance may cover {MAX_COEFFICIENTS:,} coefficients, not {size:,}")
    if array.shape == (size,) or (array.shape == (outputs, terms) and outputs != terms):
        array = np.diag(array.ravel())
    elif array.shape == (outputs, terms, terms):
        array = scipy.linalg.block_diag(*array)
    elif array.shape != (size, size):
        raise InputError(
            f"covariance has shape {array.shape}, but must be {(size, size)} for all coefficients, "
            f"{(outputs, terms, terms)} for independent outputs, or {(size,)} for variances"
        )
    if (negative := np.diag(array) < 0).any():
        place = list(divmod(int(np.argmax(negative)), terms))
        raise InputError(f"covariance gives coefficients{place} a negative variance")
    if not array.any():
        raise InputError("covariance is all zero; leave it out for exact coefficients")
    deviations = np.sqrt(np.diag(array))
    scales = np.where(deviations > 0, deviations, safe_divisor(deviations.max()))
    correlation = array / np.outer(scales, scales)
    if (skew := np.abs(correlation - correlation.T) > _CORRELATION_TOLERANCE).any():
        row, column = np.argwhere(skew)[0]
        raise InputError(f"covariance is not symmetric: see coefficients {row} and {column}")
    if np.linalg.eigvalsh(correlation)[0] < -_CORRELATION_TOLERANCE * size:
        raise InputError("covariance is not positive semidefinite: it has a negative eigenvalue")
    return (array + array.T) / 2

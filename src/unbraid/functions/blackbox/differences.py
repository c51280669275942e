"""Finite differences of second order that stay within the bounds."""

import numpy as np

from unbraid.numerics.linalg import Array


def neighbours(U: Array, low: Array, high: Array, precision: float) -> Array:
    """Return the two other values (N, m, 2) that each input takes in the differences at a point.

    They lie on either side, or both on the inner side near a bound. The step balances truncation
    against the rounding of the values and, far from 0, of the points.
    """
    half = (high - low) / 2
    magnitude = np.maximum(np.abs(U) / half, 1.0)
    step = half * np.minimum(np.cbrt(precision * magnitude), 0.25)
    first = np.where(U + step <= high, step, -step)
    second = np.where((U + step <= high) & (U - step >= low), -step, 2 * first)
    return np.clip(U[:, :, None] + np.stack([first, second], axis=2), low[:, None], high[:, None])


def slopes(U: Array, Y: Array, others: Array, values: Array) -> Array:
    """Return the Jacobians (N, n, m) from the `values` (N, m, 2, n) at the neighbours `others`.

    The steps are the actual differences of the floats, not the intended ones.
    """
    a, b = np.moveaxis(others - U[:, :, None], 2, 0)[..., None]
    first, second = np.moveaxis(values - Y[:, None, None], 2, 0)
    with np.errstate(all="ignore"):
        J = (first * (b / a) - second * (a / b)) / (b - a)
    return np.where(np.isfinite(J), J, np.nan).swapaxes(1, 2)


def accuracy(precision: float) -> float:
    """Estimate the relative error of `slopes` at this precision, if the function is not steep."""
    return 3 * precision ** (2 / 3)

"""Serial correlation: how closely each row of a series follows the row before it."""

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor


def serial_correlation(series: Array) -> Array:
    """Return the correlation of successive rows, for each column of `series` (N, ...).

    It is 1 less half of von Neumann's ratio. For independent rows it has a mean of 0 and a standard
    deviation of about 1 / sqrt(N), and for a smooth curve it is nearly 1.
    """
    steps = np.sum(np.diff(series, axis=0) ** 2, axis=0)
    squares = np.sum((series - series.mean(axis=0)) ** 2, axis=0)
    return np.where(squares > 0, 1 - steps / (2 * safe_divisor(squares)), 0.0)

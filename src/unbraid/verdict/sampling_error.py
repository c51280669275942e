"""The confidence interval of an RMS error that was measured on a few points.

The mean squared residual is taken to be a multiple of a chi-square variable, with as many degrees
of freedom as match its variance (Satterthwaite's approximation). Heavy tails leave fewer.
"""

from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array, rms, safe_divisor

LEVEL = 0.9


class Check(NamedTuple):
    """The number of held-out points, each output's degrees of freedom, and the number of folds."""

    points: int
    freedom: Array
    folds: int = 1

    @classmethod
    def for_gaussian_errors(cls, points: int, outputs: int) -> "Check":
        """Return the check in which each point gives one degree of freedom."""
        return cls(points, np.full(outputs, float(points)))

    @classmethod
    def from_residuals(cls, residuals: Array, points: int, folds: int = 1) -> "Check":
        """Return the check that allows for the kurtosis of some held-out residuals (K, n)."""
        kurtosis = np.mean(np.nan_to_num(residuals / safe_divisor(rms(residuals))) ** 4, axis=0)
        return cls(points, np.maximum(2 * points / (np.maximum(kurtosis, 3) - 1), 1), folds)

    def around(self, error: Array) -> tuple[Array, Array]:
        """Return the ends of a confidence interval for the true error, given the measured one."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.special import chdtri

        low, high = (chdtri(self.freedom, (1 + side * LEVEL) / 2) for side in (-1, 1))
        return error * np.sqrt(self.freedom / low), error * np.sqrt(self.freedom / high)

"""How far an error that was measured on a few points may be from the true one.

The mean of their squares is taken to be a multiple of a chi-square variable, with as many degrees
of freedom as match its variance (Satterthwaite's approximation). Heavy tails leave fewer.
"""

from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array, nonzero, rms

LEVEL = 0.9


class Check(NamedTuple):
    """The points that were held out, in so many folds, and their degrees of freedom (n,)."""

    points: int
    freedom: Array
    folds: int = 1

    @classmethod
    def of(cls, misses: Array, points: int, folds: int = 1) -> "Check":
        """From the misses (K, n) at all of those points, or at some."""
        kurtosis = np.mean(np.nan_to_num(misses / nonzero(rms(misses))) ** 4, axis=0)
        return cls(points, np.maximum(2 * points / (np.maximum(kurtosis, 3) - 1), 1), folds)

    def around(self, error: Array) -> tuple[Array, Array]:
        """The ends of a confidence interval for the true error."""
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.special import chdtri

        low, high = (chdtri(self.freedom, (1 + side * LEVEL) / 2) for side in (-1, 1))
        return error * np.sqrt(self.freedom / low), error * np.sqrt(self.freedom / high)

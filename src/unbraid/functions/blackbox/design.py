"""The design of the points at which a function is sampled."""

import math

import numpy as np

from unbraid.numerics.linalg import Array

# Uniform points seldom reach the ends of a branch, which lie toward the corners of the box. So one
# point in nine is pushed there, by raising its relative distances from the middle to this exponent.
_POINTS_PER_PROBE, _PUSH_EXPONENT = 9, 1 / 6


def sobol_points(
    low: Array, high: Array, count: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return scrambled Sobol points, and how many of the last were pushed toward the corners."""
    # Imported here because it is slow to load, and most programs never need it.
    from scipy.stats import qmc

    sobol = qmc.Sobol(len(low), seed=int(rng.integers(2**32)))
    unit, probes = (
        sobol.random_base2(math.ceil(math.log2(count)))[:count],
        count // _POINTS_PER_PROBE,
    )
    centred = 2 * unit[count - probes :] - 1
    unit[count - probes :] = (1 + np.sign(centred) * np.abs(centred) ** _PUSH_EXPONENT) / 2
    return np.clip(low * (1 - unit) + high * unit, low, high), probes

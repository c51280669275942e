"""The grids of starting values from which a named form is fitted to a curve.

The curve is given as points (t, y), with t rising from -1 to 1. A grid lists triples
(b, centre, p) for the function h(b (t - centre)) with the exponent p.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from unbraid.numerics.linalg import Array

Starts = list[tuple[float, float, float]]
Grid = Callable[[Array, Array], Starts]

_RATES, _CENTRES = np.geomspace(0.4, 40, 14), np.linspace(-0.9, 0.9, 37)
_EXPONENTS = (0.3, 0.5, 1.5, 2, 2.5, 3, 4, 6)


def rate_grid(t: Array, y: Array) -> Starts:
    """Return positive and negative rates, for a form whose centre does not matter."""
    return [*product([*_RATES, *-_RATES], [0], [0])]


def transition_grid(t: Array, y: Array) -> Starts:
    """Return positive rates, each with centres inside the curve."""
    return [*product(_RATES, _CENTRES, [0])]


def kink_grid(t: Array, y: Array) -> Starts:
    """Return centres inside the curve, at a rate of 1."""
    return [*product([1], _CENTRES, [0])]


def kinked_power_grid(t: Array, y: Array) -> Starts:
    """Return centres inside the curve, each with several positive exponents."""
    return [*product([1], _CENTRES, _EXPONENTS)]


def pole_grid(t: Array, y: Array) -> Starts:
    """Return centres beyond either end of the curve, so that the argument is positive on it."""
    return [(b, b * at, 0) for b, at in product([1, -1], -1 - np.geomspace(1e-3, 10, 12))]


def power_grid(t: Array, y: Array) -> Starts:
    """Return the centres of `pole_grid`, each with several negative and positive exponents."""
    exponents = (-2, -1, -0.5, *_EXPONENTS[:-1])
    return [(b, centre, p) for (b, centre, _), p in product(pole_grid(t, y), exponents)]


def frequency_grid(t: Array, y: Array) -> Starts:
    """Return low frequencies and the peak of the curve's spectrum, each with eight phases."""
    even = np.linspace(-1, 1, 2 * len(t))
    values = np.interp(even, t, y)
    values -= np.polyval(np.polyfit(even, values, 1), even)
    spectrum = np.abs(np.fft.rfft(values, 16 * len(even)))
    peak = np.pi * (1 + spectrum[1:].argmax()) / (8 * len(even) * (even[1] - even[0]))
    rates = [*np.arange(0.5, 6, 0.5), peak]
    return [(b, k * np.pi / 8 / b, 0) for b, k in product(rates, range(-4, 4))]

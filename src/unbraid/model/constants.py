"""The constants that have a name: a small fraction times a power of pi, or the root of one.

Each has a code length in bits, and the sum of 2^-bits over all of them is below 1. So an interval
of relative width w holds a constant of b bits by chance with a probability of about w 2^b.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array, IntArray

# The largest product of a numerator and a denominator. Beyond it, a decimal is as easy to read.
_MAX_HEIGHT = 2048
_MAX_PI_POWER = 3
# Different ways to compute one constant agree to this many units in the last place.
_ULPS = 4


class NamedConstant(NamedTuple):
    """The positive number (numerator / denominator) pi^pi_power, or its square root."""

    numerator: int
    denominator: int
    pi_power: int
    is_root: bool


def simple_constants(low: float, high: float) -> list[tuple[float, float]]:
    """Return each named constant from `low` to `high` with its code length, the shortest first.

    >>> [round(1 / value, 9) for value, bits in simple_constants(0.079577, 0.079578)][0]
    12.566370614
    """
    values, bits, _ = _table()
    found = [(0.0, 1.0)] if low <= 0 <= high else []
    for sign, start, end in ((1, low, high), (-1, -high, -low)):
        within = slice(np.searchsorted(values, start), np.searchsorted(values, end, "right"))
        if start <= end:
            found += zip((sign * values[within]).tolist(), bits[within].tolist(), strict=True)
    return sorted(found, key=lambda constant: constant[1])


def recognise(value: float) -> NamedConstant | None:
    """Return the named constant that equals the size of `value` to rounding, if there is one."""
    (values, _, parts), size = _table(), abs(value)
    k = int(np.searchsorted(values, size - _ULPS * math.ulp(size)))
    if k == len(values) or values[k] > size + _ULPS * math.ulp(size):
        return None
    numerator, denominator, pi_power, is_root = parts[k].tolist()
    return NamedConstant(numerator, denominator, pi_power, bool(is_root))


def spell(value: float, digits: int | None = 6) -> str:
    """Return a number by its name if it has one, and otherwise as a decimal.

    >>> spell(0.25 / math.pi), spell(-2 / 3), spell((2 * math.pi) ** -0.5), spell(9.81)
    ('1/(4 pi)', '-2/3', '1/sqrt(2 pi)', '9.81')
    """
    # The notation imports this module, to name the coefficients of whole formulas.
    from unbraid.model.notation import Notation

    return Notation((), digits).of_constant(value)


@cache
def _table() -> tuple[Array, Array, IntArray]:
    """Return the positive constants in rising order, their code lengths, and their parts (K, 4)."""
    fractions = np.array(
        [
            (p, q)
            for p in range(1, _MAX_HEIGHT + 1)
            for q in range(1, _MAX_HEIGHT // p + 1)
            if math.gcd(p, q) == 1
        ]
    )
    pi_powers = np.arange(-_MAX_PI_POWER, _MAX_PI_POWER + 1)
    rows, k, is_root = (
        grid.ravel() for grid in np.meshgrid(range(len(fractions)), pi_powers, [0, 1])
    )
    p, q = fractions[rows].T
    values = p * np.pi ** np.maximum(k, 0) / (q * np.pi ** np.maximum(-k, 0))
    values = np.where(is_root, np.sqrt(values), values)
    # A fraction has a probability of 0.4 / (p q)^2. The sign, pi and the root are coded apart.
    bits = 2 * np.log2(p * q) + np.log2(2.5) + 2 + np.where(k, 2 + abs(k), 1)
    bits += np.where(is_root, 3, np.log2(8 / 7))
    is_square = (np.sqrt(p) % 1 == 0) & (np.sqrt(q) % 1 == 0) & (k % 2 == 0)
    kept = np.flatnonzero(~(is_square & (is_root == 1)))
    order = kept[np.argsort(values[kept])]
    return values[order], bits[order], np.c_[p, q, k, is_root][order]

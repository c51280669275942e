"""What the digits of a polynomial's coefficients say: that they are fractions, or were rounded."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unbraid.numerics.linalg import EPSILON, Array

Exact = NDArray[np.object_]

# A float has 16 digits, so one that needs no more than this many was written with no more.
_MOST_DIGITS = 12
# Shorter numbers, such as 1.25, are usually meant exactly. A zero before the point counts: 0.132.
_LEAST_DIGITS = 4
# So are multiples of the reciprocal of this, such as 109.375.
_PLAIN_DENOMINATOR = 64
# Zeros at the ends of whole numbers are chance if they are fewer, or follow more digits, than this.
_LEAST_PADDING, _MOST_PADDED_DIGITS = 3, 5
_MOST_DENOMINATOR = 10**7
# Rounding leaves nine numbers in ten at full length. Below the first of these shares, two lengths
# are mixed; below the second, the long numbers are exceptions among exact ones.
_ONE_LENGTH, _ROUNDED = 0.7, 1 / 3


class Rounding(NamedTuple):
    steps: Array  # the unit of each coefficient's last digit
    fixed_place: bool  # whether all were rounded at one decimal place, not to one length


def as_fraction(value: float) -> Fraction | None:
    """The short fraction or decimal whose nearest float is `value`, if there is one."""
    if value.is_integer() and abs(value) < 2**53:
        return Fraction(int(value))
    if float(text := f"{value:.{_MOST_DIGITS}e}") == value:
        return Fraction(text)
    guess = Fraction(value).limit_denominator(_MOST_DENOMINATOR)
    short = abs(guess.numerator) * guess.denominator < 10 ** (_MOST_DIGITS + 1)
    return guess if short and float(guess) == value else None


def as_fractions(values: Array) -> Exact | None:
    """The coefficients as fractions, or None unless all are short fractions or decimals."""
    exact = np.empty(values.shape, dtype=object)
    for place, value in np.ndenumerate(values):
        exact[place] = fraction = as_fraction(float(value))
        if fraction is None:
            return None
    return exact


def rounding_steps(coefficients: Array) -> Rounding | None:
    """The unit of each coefficient's last digit, or None if they do not look rounded."""
    present = coefficients != 0
    sizes = np.abs(coefficients[present])
    if len(sizes) < 2 or not 1e-280 < sizes.min() <= sizes.max() < 1e280:
        return None
    leading = np.floor(np.log10(sizes) + 1e-14)
    digits = _significant_digits(sizes / 10.0**leading)
    if digits is None:
        return _single_precision_steps(coefficients)
    last = leading + 1 - digits
    if _meant_exactly(sizes, digits, last):
        return None
    # Either all have the same number of digits, or all end at the same decimal place.
    by_digits, by_place = digits.max() - digits, last - last.min()
    fixed_place = np.sum(by_place == 0) > np.sum(by_digits == 0)
    missing = by_place if fixed_place else by_digits
    if np.sum(missing <= 1) < max(2, _ROUNDED * len(sizes)):
        return None
    coarser = (missing == 1) & (np.mean(missing == 0) < _ONE_LENGTH)
    steps = np.full(coefficients.shape, 10.0 ** last.min() if fixed_place else 0.0)
    steps[present] = 10.0 ** (last - missing + coarser)
    return Rounding(steps, bool(fixed_place))


def _meant_exactly(sizes: Array, digits: Array, last: Array) -> bool:
    """Whether numbers look exact, from the power of ten of each one's `last` digit."""
    longest = digits.max()
    if longest + (last.min() <= -longest) < _LEAST_DIGITS:
        return True
    # Whole numbers were rounded only if the larger ones end in zeros.
    zeros = np.sum(np.maximum(last + digits - longest, 0))
    padded = zeros >= _LEAST_PADDING and longest <= _MOST_PADDED_DIGITS
    return bool((sizes * _PLAIN_DENOMINATOR % 1 == 0).all() and not padded)


def _significant_digits(mantissas: Array) -> Array | None:
    """How many digits each number from 1 to 10 has, or None if any has too many."""
    digits = np.zeros(len(mantissas))
    for count in range(_MOST_DIGITS, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        digits[np.abs(scaled - np.round(scaled)) <= 4 * EPSILON * scaled] = count
        if not digits.all():
            return None
    return digits


def _single_precision_steps(coefficients: Array) -> Rounding | None:
    with np.errstate(over="ignore"):
        single = np.abs(coefficients).astype(np.float32)
    if (single != np.abs(coefficients)).any():
        return None
    return Rounding(np.spacing(single).astype(float), False)

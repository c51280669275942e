"""Tests of whether a polynomial's coefficients are exact fractions or rounded decimals."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unbraid.numerics.linalg import EPSILON, Array

Exact = NDArray[np.object_]

# A float has 16 digits, so one that needs no more than this many was written with no more.
_MAX_DIGITS = 12
# Shorter numbers, such as 1.25, are usually meant exactly. A zero before the point counts: 0.132.
_MIN_ROUNDED_DIGITS = 4
# Multiples of 1/64, such as 109.375, are usually meant exactly too.
_EXACT_DENOMINATOR = 64
# Whole numbers count as rounded only with this many trailing zeros in all, after this few digits.
_MIN_TRAILING_ZEROS, _MAX_DIGITS_BEFORE_ZEROS = 3, 5
_MAX_DENOMINATOR = 10**7
# Rounding leaves nine numbers in ten at full length. Below the first of these shares, two lengths
# are mixed; below the second, the long numbers are exceptions among exact ones.
_SINGLE_LENGTH_SHARE, _MIN_ROUNDED_SHARE = 0.7, 1 / 3


class Rounding(NamedTuple):
    """How a set of coefficients was rounded."""

    steps: Array  # the unit of each coefficient's last digit
    fixed_place: bool  # whether all were rounded at one decimal place, not to one length


def as_fraction(value: float) -> Fraction | None:
    """Return the short fraction or decimal whose nearest float is `value`, or None."""
    if value.is_integer() and abs(value) < 2**53:
        return Fraction(int(value))
    if float(text := f"{value:.{_MAX_DIGITS}e}") == value:
        return Fraction(text)
    guess = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
    short = abs(guess.numerator) * guess.denominator < 10 ** (_MAX_DIGITS + 1)
    return guess if short and float(guess) == value else None


def as_fractions(values: Array) -> Exact | None:
    """Return an array of `Fraction`s, or None unless all values are short fractions or decimals."""
    exact = np.empty(values.shape, dtype=object)
    for place, value in np.ndenumerate(values):
        exact[place] = fraction = as_fraction(float(value))
        if fraction is None:
            return None
    return exact


def rounding_steps(coefficients: Array) -> Rounding | None:
    """Return the unit of each coefficient's last digit, or None if they do not look rounded."""
    present = coefficients != 0
    sizes = np.abs(coefficients[present])
    if len(sizes) < 2 or not 1e-280 < sizes.min() <= sizes.max() < 1e280:
        return None
    leading = np.floor(np.log10(sizes) + 1e-14)
    digits = _significant_digits(sizes / 10.0**leading)
    if digits is None:
        return _single_precision_steps(coefficients)
    last = leading + 1 - digits
    if _look_exact(sizes, digits, last):
        return None
    # Either all have the same number of digits, or all end at the same decimal place.
    by_digits, by_place = digits.max() - digits, last - last.min()
    fixed_place = np.sum(by_place == 0) > np.sum(by_digits == 0)
    missing = by_place if fixed_place else by_digits
    if np.sum(missing <= 1) < max(2, _MIN_ROUNDED_SHARE * len(sizes)):
        return None
    coarser = (missing == 1) & (np.mean(missing == 0) < _SINGLE_LENGTH_SHARE)
    steps = np.full(coefficients.shape, 10.0 ** last.min() if fixed_place else 0.0)
    steps[present] = 10.0 ** (last - missing + coarser)
    return Rounding(steps, bool(fixed_place))


def _look_exact(sizes: Array, digits: Array, last: Array) -> bool:
    """Return whether the numbers look exact. `last` is the power of ten of each last digit."""
    longest = digits.max()
    if longest + (last.min() <= -longest) < _MIN_ROUNDED_DIGITS:
        return True
    # Whole numbers were rounded only if the larger ones end in zeros.
    zeros = np.sum(np.maximum(last + digits - longest, 0))
    padded = zeros >= _MIN_TRAILING_ZEROS and longest <= _MAX_DIGITS_BEFORE_ZEROS
    return bool((sizes * _EXACT_DENOMINATOR % 1 == 0).all() and not padded)


def _significant_digits(mantissas: Array) -> Array | None:
    """Return the number of digits of each mantissa in [1, 10), or None if any has too many."""
    digits = np.zeros(len(mantissas))
    for count in range(_MAX_DIGITS, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        digits[np.abs(scaled - np.round(scaled)) <= 4 * EPSILON * scaled] = count
        if not digits.all():
            return None
    return digits


def _single_precision_steps(coefficients: Array) -> Rounding | None:
    """Return the float32 spacing at each coefficient, or None unless all are float32 values."""
    with np.errstate(over="ignore"):
        single = np.abs(coefficients).astype(np.float32)
    if (single != np.abs(coefficients)).any():
        return None
    return Rounding(np.spacing(single).astype(float), False)

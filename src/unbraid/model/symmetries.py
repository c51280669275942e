"""Rules that pick the usual one among the equal ways to write a named branch a h(b x + c) + d x.

Each rule returns a branch that, with its `constant`, is the same function as the one it was given.
"""

import math
from typing import NamedTuple


class FormNumbers(NamedTuple):
    """The numbers of a h(b x + c) + d x + constant."""

    a: float
    b: float
    c: float
    d: float
    exponent: float | None
    # Whether d may change. It must stay 0 in a model that has a linear term of its own.
    has_slope: bool
    constant: float = 0.0


def keep_numbers(s: FormNumbers) -> FormNumbers:
    """Return the numbers unchanged, for a form that has no symmetry to use."""
    return s


def normalise_logarithm(s: FormNumbers) -> FormNumbers:
    """Make b 1 or -1, by moving its size into the constant."""
    size = abs(s.b)
    return s._replace(b=math.copysign(1, s.b), c=s.c / size, constant=s.a * math.log(size))


def normalise_power(s: FormNumbers) -> FormNumbers:
    """Make b 1 or -1, by moving its size into a. A form without an exponent has degree 1."""
    size, degree = abs(s.b), 1.0 if s.exponent is None else s.exponent
    return s._replace(a=s.a * size**degree, b=math.copysign(1, s.b), c=s.c / size)


def normalise_even(s: FormNumbers) -> FormNumbers:
    """Make b positive, given that h(-z) = h(z)."""
    return s._replace(b=-s.b, c=-s.c) if s.b < 0 else s


def normalise_odd(s: FormNumbers) -> FormNumbers:
    """Make b positive, given that h(-z) = -h(z)."""
    return s._replace(a=-s.a, b=-s.b, c=-s.c) if s.b < 0 else s


def normalise_sine(s: FormNumbers) -> FormNumbers:
    """Make b positive, and bring the phase c within pi / 2 of zero."""
    s = normalise_odd(s)
    half_turns = math.ceil(s.c / math.pi - 0.5)
    return s._replace(a=s.a * (-1) ** half_turns, c=s.c - half_turns * math.pi)


def normalise_softplus(s: FormNumbers) -> FormNumbers:
    """Use softplus(z) = z + softplus(-z) if that makes d smaller."""
    if s.has_slope and abs(s.d + s.a * s.b) < abs(s.d):
        return s._replace(b=-s.b, c=-s.c, d=s.d + s.a * s.b, constant=s.a * s.c)
    return s

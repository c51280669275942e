from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unbraid.functions.precision import as_fraction, rounding_steps


@given(st.integers(-(10**5), 10**5), st.integers(1, 10**5))
def test_small_fractions_are_recovered(numerator, denominator):
    assert as_fraction(numerator / denominator) == Fraction(numerator, denominator)


@pytest.mark.parametrize("value", [np.pi, 2**0.5, 0.1 + 0.2])
def test_other_floats_are_no_fractions(value):
    assert as_fraction(value) is None


@pytest.mark.parametrize(
    ("coefficients", "steps"),
    [
        ([1.234, 56.78, 0.009876, 2.0], [1e-3, 1e-2, 1e-6, 1e-3]),
        ([1.2345, 56.7891, 0.0098, 0.0], [1e-4] * 4),
        ([12340, 5678, 987600], [10, 1, 100]),
        ([100000, 424300, 600000, 282800], [100] * 4),
        ([1001, 3300, 3631], None),
        ([29.875, 109.375, 5.25], None),
        ([1.0001, 3, 3, 1], None),
        ([0.3, 1.25, 7.11], None),
        ([np.pi, 1.234, 5.678], None),
    ],
)
def test_rounding_is_read_from_the_digits(coefficients, steps):
    found = rounding_steps(np.array([coefficients], dtype=float))
    assert found is None if steps is None else found.steps[0] == pytest.approx(steps)

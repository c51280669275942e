import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import cube, differenced
from unbraid import InputError, Polynomial
from unbraid.functions import monomials
from unbraid.functions.balance import balanced_box
from unbraid.functions.polynomial import hessians


@given(st.integers(0, 10**6))
def test_values_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    E, C, U = rng.integers(0, 4, (7, 3)), rng.standard_normal((2, 7)), cube(5, 3, seed)
    p = Polynomial(E, C)
    np.testing.assert_allclose(p(U), np.prod(U[:, None] ** E, axis=2) @ C.T, atol=1e-13)
    np.testing.assert_allclose(p.jacobian(U), differenced(p, U), atol=1e-7)
    np.testing.assert_allclose(hessians(p, U, np.eye(3)), differenced(p.jacobian, U), atol=1e-7)


def test_one_point_and_exact_jacobians_at_zero():
    p = Polynomial.parse("a = x*y + 2*x + 1; b = y^2")
    assert p([0, 0]).tolist() == [1, 0]
    assert p.jacobian([0, 0]).tolist() == [[2, 0], [0, 0]]
    assert p(np.zeros((0, 2))).shape == (0, 2)


def test_terms_are_collected():
    p = Polynomial([[0, 1], [2, 0], [0, 1], [1, 1]], [1, 5, 2, 0])
    assert (str(p), p.degree) == ("y1 = 5*u1^2 + 3*u2", 2)


def test_immutable_even_after_pickling_and_independent_of_its_arguments():
    C = np.array([[1.0]])
    original = Polynomial([[2]], C)
    C[0, 0] = 7
    for p in (original, pickle.loads(pickle.dumps(original))):
        assert p([3]) == 9
        with pytest.raises(AttributeError):
            p.inputs = ("z",)
        with pytest.raises(ValueError, match="read-only"):
            p.coefficients[0, 0] = 2


@pytest.mark.parametrize(
    ("exponents", "coefficients", "names", "message"),
    [
        ([[1], [2]], [[1, np.nan]], {}, r"coefficients\[0, 1\] is NaN"),
        ([[1], [-2]], [1, 1], {}, r"exponents\[1, 0\] is -2"),
        ([[1.5]], [1], {}, "whole number"),
        ([[1], [2], [3]], np.ones((3, 2)), {}, r"pass coefficients\.T"),
        ([[1, 2, 3], [0, 1, 0]], [1, 1, 1], {}, r"pass exponents\.T"),
        ([[1], [2, 3]], [1, 1], {}, "rectangular"),
        ([[1]], [1j], {}, "complex"),
        ([[1]], ["1"], {}, "text"),
        ([[1, 1]], [1], {"inputs": ["a"]}, "there are 2 inputs"),
        ([[1, 1]], [1], {"inputs": ["a", "a"]}, "more than once"),
        ([[1]], [1], {"outputs": ["a\nb"]}, "printable"),
    ],
)
def test_bad_input(exponents, coefficients, names, message):
    with pytest.raises(InputError, match=message):
        Polynomial(exponents, coefficients, **names)


@pytest.mark.parametrize(
    ("points", "message"),
    [(np.ones((2, 5)), "transpose"), ([1, 2, 3], "2 coordinates"), ([1, np.inf], "infinite")],
)
def test_bad_points(cubics, points, message):
    with pytest.raises(InputError, match=message):
        cubics(points)


@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_the_balanced_box_follows_the_units(cubics, logs):
    inputs, outputs = 10 ** np.reshape(logs, (2, 2))
    factors = np.outer(outputs, np.prod(inputs**-cubics.exponents, axis=1))
    other = Polynomial(cubics.exponents, cubics.coefficients * factors)
    np.testing.assert_allclose(balanced_box(other)[1], balanced_box(cubics)[1] * inputs, 1e-9)


@pytest.mark.parametrize("text", ["x + x^2 + 1e-17*x^3", "1e-17*x + x^2 + x^3"])
def test_rounding_debris_does_not_set_the_box(text):
    assert balanced_box(Polynomial.parse(text))[1] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("inputs", "degree"), [(1, 4), (3, 0), (3, 5), (6, 3)])
def test_the_table_of_all_monomials_is_in_their_order(inputs, degree):
    U = np.random.default_rng(0).standard_normal((7, inputs))
    expected = np.prod(U[:, None] ** monomials.up_to(inputs, degree), axis=2)
    np.testing.assert_allclose(monomials.table(U, degree), expected)


def test_many_terms_at_many_points():
    rng, exponents = np.random.default_rng(0), monomials.up_to(6, 6)
    coefficients, U = rng.standard_normal((2, len(exponents))), rng.uniform(-1, 1, (400, 6))
    expected = monomials.table(U, 6) @ coefficients.T
    np.testing.assert_allclose(Polynomial(exponents, coefficients)(U), expected, atol=1e-12)

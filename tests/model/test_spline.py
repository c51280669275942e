import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from tests.helpers import ROOT, cube, differenced
from unbraid import InputError, Model, SplineBranch, load
from unbraid.model.canonical import canonical_form


def drawn(seed, pieces, low=-1.0, high=2.0):
    coefficients = np.random.default_rng(seed).standard_normal(pieces + 3)
    return SplineBranch(coefficients, low=low, high=high)


def mixed(seed=0, linear=False):
    draw = np.random.default_rng(seed).standard_normal
    branches = [drawn(seed, 5), [1, 2, 3], drawn(seed + 1, 2, low=0.5)]
    A = draw((2, 3)) if linear else None
    return Model(draw((3, 3)), draw((2, 3)), branches, offset=draw(2), linear=A)


@given(st.integers(0, 99), st.integers(1, 20))
def test_it_is_a_b_spline_with_straight_tails(seed, pieces):
    g = drawn(seed, pieces)
    reference = BSpline(-1 + 3 / pieces * np.arange(-3, pieces + 4), g.coefficients, 3)
    x = np.linspace(-1, 2, 101)
    np.testing.assert_allclose(g(x), reference(x), atol=1e-12)
    for end, far in ((-1, -1e6), (-1, -1.3), (2, 2.001), (2, 50)):
        assert g(far) == pytest.approx(
            reference(end) + reference(end, 1) * (far - end), 1e-10, 1e-10
        )
    wide = np.linspace(-9, 9, 77)
    np.testing.assert_allclose(g.to_scipy()(wide), g(wide), atol=1e-10)
    np.testing.assert_allclose(g.derivative()(wide), reference(np.clip(wide, -1, 2), 1), atol=1e-9)


def test_the_jacobian_holds_within_and_beyond_the_knots():
    model, U = mixed(linear=True), 3 * cube(50, 3)
    np.testing.assert_allclose(model.jacobian(U), differenced(model, U), atol=1e-6)


@given(st.integers(0, 99), st.booleans())
def test_canonical_form_is_the_same_function(seed, linear):
    model, U = mixed(seed, linear), 2 * cube(30, 3)
    tidy = canonical_form(model)
    np.testing.assert_allclose(tidy(U), model(U), atol=1e-11)
    assert tidy.V.max(axis=0).tolist() == tidy.W.max(axis=0).tolist() == [1, 1, 1]


def test_parameters_count_the_ends_of_the_knots():
    assert Model([[1], [2]], [[1]], [drawn(0, 5)]).n_parameters == 1 + 1 + 7 + 2


def test_splines_do_not_expand():
    with pytest.raises(InputError, match='basis="polynomial"'):
        mixed().expand()


def test_splines_print_and_save(tmp_path):
    model = mixed()
    assert "g1(x1) = spline of 5 pieces for x1 in [-1, 2]\n" in str(model)
    assert repr(float(model.branches[0].coefficients[3])) in model.equations(digits=None)
    model.save(tmp_path / "m.json")
    assert load(tmp_path / "m.json") == model


def test_version_2_opens_whole():
    model = load(ROOT / "tests/data/model-v2.json")
    assert model.branches[0] == SplineBranch([6, 0, 6, 12, 0], low=-1, high=1)
    np.testing.assert_allclose(model([[0, 0], [3, 0]]), [[8], [14]])
    assert model.outside([[0, 0], [1, 1], [0, 3]]).tolist() == [False, True, True]


def test_version_1_has_no_range():
    with pytest.raises(InputError, match="format version 1"):
        load(ROOT / "tests/data/model-v1.json").outside([0, 0])


@pytest.mark.parametrize(
    ("coefficients", "high", "message"),
    [([1, 2, 3], 1, "at least 4"), ([1, 2, 3, 4], 0, "below high"), ([1, 2, 3, np.nan], 1, "NaN")],
)
def test_bad_splines(coefficients, high, message):
    with pytest.raises(InputError, match=message):
        SplineBranch(coefficients, low=0, high=high)

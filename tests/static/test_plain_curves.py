import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.scoreboards import curves
from tests.helpers import cube, true_error
from unbraid import Model, Samples, SplineBranch, decouple, simplify
from unbraid.model import kernels
from unbraid.model.parallel import add_parallel_splines
from unbraid.numerics.serial import serial_correlation
from unbraid.varpro.bayes.gaps import bridge_gaps

FINE = np.linspace(0, 1, 2001)


def distance(result, curve):
    return np.std(result.model(FINE[:, None])[:, 0] - curve(FINE)) / curve(FINE).std()


def noise(count, size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.parametrize(("periods", "rows"), [(5, 60), (20, 200), (60, 1000)])
def test_a_sine_of_many_periods_is_found_and_named(periods, rows):
    def sine(x):
        return 2 * np.sin(2 * np.pi * periods * x + 0.3)

    x = np.linspace(0, 1, rows)
    result = decouple(Samples(x[:, None], sine(x)))
    assert result.model.rank == 1
    assert distance(result, sine) < 2e-3
    assert distance(simplify(result), sine) < 1e-6


@pytest.mark.parametrize(
    ("curve", "rows"),
    [
        (lambda x: np.exp(-0.5 * ((x - 0.4) / 0.06) ** 2), 25),
        (lambda x: np.exp(-0.5 * ((x - 0.7) / 0.01) ** 2), 200),
        (lambda x: np.exp(-3 * x) * np.cos(60 * x), 150),
        (lambda x: np.tanh(60 * (x - 0.55)), 200),
        (lambda x: np.exp(3 * x) + 0.3 * np.sin(60 * x), 300),
    ],
    ids=["a short scan", "a narrow peak", "ringing", "a step", "a ripple on a trend"],
)
def test_a_feature_that_the_rows_resolve_is_fitted_and_has_no_outliers(curve, rows):
    x = np.linspace(0, 1, rows)
    result = decouple(Samples(x[:, None], curve(x) + noise(rows, 0.01)))
    assert (result.model.rank, result.outliers.size) == (1, 0)
    assert distance(result, curve) * curve(FINE).std() < 0.015


def test_an_oscillation_along_one_of_several_inputs_is_found():
    def f(U):
        return np.sin(25 * U[:, [1]]) + U[:, [0]] ** 2

    U = cube(400, 3)
    result = decouple(Samples(U, f(U)[:, 0] + noise(400, 0.02)))
    assert result.model.rank == 2
    assert true_error(result.model, f) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_has_no_features(seed):
    result = decouple(Samples(np.linspace(0, 1, 80)[:, None], noise(80, 1, seed)))
    assert result.model(FINE[:, None]).std() < 0.35


@pytest.mark.parametrize("seed", range(3))
def test_one_direction_gives_one_branch(seed):
    U = cube(200, 2, seed)
    result = decouple(Samples(U, 3 * np.sin(2 * U[:, 0] - U[:, 1])))
    assert (result.model.rank, result.lower_bound) == (1, 1)
    assert "g1(x1) = 3 sin(x1)" in str(simplify(result).model)


@pytest.fixture(scope="module")
def in_plain_units():
    U = cube(120, 3)
    y = np.tanh(2 * U[:, 0] + U[:, 1]) + 0.7 * np.sin(2 * U[:, 2]) + noise(120, 0.03)
    return U, y, decouple(Samples(U, y))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1e7, -300, 2**20]), st.lists(st.integers(-6, 6), min_size=4, max_size=4))
def test_the_answer_does_not_depend_on_levels_or_units(in_plain_units, level, powers):
    (U, y, plain), (unit, *units) = in_plain_units, 10.0 ** np.array(powers)
    result = decouple(Samples((U + level / 1000) * units, (y + level) * unit))
    assert result.model.rank == plain.model.rank == 2
    assert result.error == pytest.approx(plain.error, rel=0.02)
    values = result.model((U + level / 1000) * units) / unit - level
    np.testing.assert_allclose(values, plain.model(U), atol=0.01)


def test_a_branch_does_not_sag_between_widely_spaced_levels():
    def strength(cement, age):
        return 10 * cement + 60 * age / (4 + 0.85 * age)

    rng = np.random.default_rng(0)
    U = np.c_[rng.uniform(-1, 1, 300), rng.choice([1, 3, 7, 14, 28, 56, 90, 180, 365], 300)]
    result = decouple(Samples(U, strength(*U.T) + noise(300, 3)))
    sweep = np.c_[np.zeros(100), np.linspace(7, 365, 100)]
    np.testing.assert_allclose(result.model(sweep)[:, 0], strength(*sweep.T), atol=3)


def test_splines_along_one_direction_are_added_up():
    broad = SplineBranch(np.sin(np.arange(7)), low=-2, high=2)
    narrow = SplineBranch(np.eye(35)[20], low=-4, high=4)
    V, U = np.array([[1, -2, 1], [0.5, -1, -1]]), cube(100, 2)
    model = Model(V, [[1, 3, 1]], [broad, narrow, broad])
    added = add_parallel_splines(model, U, np.array([1e-9]))
    assert added.rank == 2
    np.testing.assert_allclose(added(U), model(U), atol=1e-12)


def test_a_bridge_is_monotone_and_keeps_the_values_at_the_data():
    x = np.r_[np.linspace(0, 0.2, 30), np.linspace(0.8, 1, 30)]
    places = np.linspace(0, 1, 67)
    sagging = SplineBranch(places - np.exp(-(((places - 0.5) / 0.08) ** 2)), low=0, high=1)
    g = bridge_gaps(sagging, x, 0.05)
    np.testing.assert_array_equal(g(x), sagging(x))
    assert (np.diff(g(FINE)) > 0).all()
    assert bridge_gaps(sagging, x, 0.5) is sagging


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1, 1), min_size=4, max_size=12), st.integers(1, 3))
def test_finer_knots_keep_a_spline(coefficients, halvings):
    count = (len(coefficients) - 3) * 2**halvings + 3
    finer = kernels.on_finer_knots(np.array(coefficients)[:, None], count)[:, 0]
    coarse, fine = (SplineBranch(c, low=0, high=1)(FINE) for c in (coefficients, finer))
    assert len(finer) == count
    np.testing.assert_allclose(fine, coarse, atol=1e-13)


def test_serial_correlation_tells_a_curve_from_noise():
    series = np.c_[np.sin(9 * FINE), noise(2001, 1), (-1.0) ** np.arange(2001), np.ones(2001)]
    np.testing.assert_allclose(serial_correlation(series), [1, 0, -1, 0], atol=0.07)


def test_a_tol_beyond_splines_is_met_by_polynomials():
    U = cube(300, 2)
    result = decouple(Samples(U, np.exp(U[:, 0] / 2) + np.sin(U[:, 1] - U[:, 0] / 2)), tol=1e-8)
    assert (result.model.rank, result.error[0] <= 1e-8) == (2, True)


@pytest.mark.parametrize("number", [24104, 24110])
def test_degenerate_spare_branches_do_not_replace_a_fit_that_is_all_but_exact(number):
    assert curves.faults(curves.problem(number, curves.CURVES)) == []

import re

import numpy as np
import pytest

import unbraid
from tests.helpers import cube
from unbraid import InputError, Samples, decouple


def f(U):
    return np.tanh(2 * U[:, 0] + U[:, 1]) + (U[:, 2] - U[:, 1]) ** 2


@pytest.mark.parametrize("freedom", [3, 1000])
def test_intervals_hold_their_share_whatever_the_noise(freedom):
    U, rng = cube(4400, 3), np.random.default_rng(0)
    y = f(U) + 0.05 * rng.standard_t(freedom, 4400)
    result = decouple(Samples(U[:400], y[:400]), 2)
    for level in (0.5, 0.9):
        low, high = (end[:, 0] for end in result.interval(U[400:], level=level))
        assert np.mean((low < y[400:]) & (y[400:] < high)) == pytest.approx(level, abs=0.07)
    low, high = result.error_interval
    assert low < (result.model(U[400:])[:, 0] - y[400:]).std() / y.std() < high


@pytest.mark.parametrize("basis", ["spline", "polynomial"])
def test_intervals_widen_away_from_the_data(basis):
    U = cube(200, 4)
    y = f(U) + 0.05 * np.random.default_rng(0).standard_normal(200)
    result = decouple(Samples(U, y), 2, basis=basis)
    for direction in ([1, 1, -1, 0], [0, 0, 0, 10]):
        low, high = result.interval(np.outer([0, 1.5, 4], direction))
        assert (np.diff((high - low)[:, 0]) > 0).all()
        assert (high - low)[2] > 3 * (high - low)[0]


def test_a_small_table_is_cross_validated():
    T, surprises = cube(2000, 3), []
    for U in (cube(24, 3, seed=seed) for seed in range(5, 11)):
        result = decouple(Samples(U, f(U)))
        surprises.append((result.model(T)[:, 0] - f(T)).std() / f(T).std() / result.error[0])
        assert re.search("21 points in 7 folds|24 points in 8", " ".join(result.summary().split()))
    assert max(surprises) < 3
    assert np.median(surprises) > 1 / 3


@pytest.mark.parametrize("fit", [decouple, unbraid.decouple_blocks])
def test_an_exact_model_has_intervals_of_no_width(fit):
    result = fit(unbraid.Polynomial.parse("f = x^3 + 3*x*y^2 + z^2 + 7"))
    np.testing.assert_allclose(result.interval([1, 1, 0]), [[11], [11]], atol=1e-9)
    with pytest.raises(InputError, match="level must be below 1"):
        result.interval([1, 1, 0], level=95)

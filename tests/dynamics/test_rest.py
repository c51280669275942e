import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import unbraid
from tests.helpers import ROOT, heater
from unbraid import InputError
from unbraid.dynamics import (
    DivergenceWarning,
    ExtrapolationWarning,
    Narx,
    NoiseModel,
    fit_narx,
    fit_state_space,
)
from unbraid.dynamics.centring import centre_on_rest
from unbraid.dynamics.data.measured import prepare_data
from unbraid.functions.frozen import replace_fields

U = np.random.default_rng(0).standard_normal(200)
Y = lfilter([0, 0.2], [1, -0.8], U)
FITS = {
    "narx": lambda u, y: fit_narx(u, y, y_lags=1, u_lags=[1], max_rank=1).model,
    "state space": lambda u, y: fit_state_space(u, y, order=1, max_rank=1).model,
}


def lag(pole, offset, ranges):
    """y(t) = pole y(t-1) + u(t-1) + offset"""
    nothing = np.zeros((2, 0)), np.zeros((1, 0)), []
    function = unbraid.Model(*nothing, linear=[[pole, 1]], offset=[offset])
    return Narx(function, y_lags=1, u_lags=[1], ranges=ranges)


@pytest.mark.parametrize("kind", FITS)
def test_a_fitted_model_starts_at_rest(kind):
    pytest.importorskip("numba")
    about_zero, offset = FITS[kind](U, Y + 0.1), FITS[kind](U, Y + 300)
    np.testing.assert_allclose(about_zero.simulate(np.ones(3)), [0.1, 0.3, 0.46], atol=1e-8)
    np.testing.assert_allclose(offset.simulate(np.ones(3)), 301, atol=1e-8)
    assert offset.ranges.tolist() == [[Y.min() + 300, U.min()], [Y.max() + 300, U.max()]]
    offset.simulate(np.r_[3, np.random.default_rng(1).standard_normal(5000)])
    with pytest.warns(ExtrapolationWarning, match="at sample 1, the input u is 9, but") as caught:
        offset.simulate([0, 9, 0])
    assert caught[0].filename == __file__


def test_a_slow_response_far_beyond_the_range_is_warned_of():
    with pytest.warns(ExtrapolationWarning, match="at sample 7, the output y is 5.217"):
        lag(0.9, 0, [[-1, -1], [1, 1]]).simulate(np.ones(50))


@pytest.mark.parametrize("u", [1, 2.2, 3])
def test_a_nonlinear_plant_starts_at_the_equilibrium_under_its_first_input(u):
    np.testing.assert_allclose(heater().simulate(np.full(9, u)), heater().equilibrium(u).y[0])


def test_an_unstable_plant_rests_at_an_equilibrium_within_its_records():
    function = unbraid.Polynomial.parse("y = 3 + 0.1*a^2 - b", inputs=["a", "b"])
    model = Narx(function, y_lags=1, u_lags=[1], ranges=[[9, 2], [11, 4]])
    assert model.poles == pytest.approx([2])
    assert model.simulate(np.full(4, 3.525)) == pytest.approx(np.full(4, 10.5))


@pytest.mark.parametrize("pole", [1, 0.9999])
def test_an_integrator_starts_in_the_middle_of_its_records(pole):
    model = lag(pole, -2.5, [[10, 1], [20, 3]])
    assert model.simulate([3, 3]) == pytest.approx([15, 15.5], abs=0.002)


def test_an_unstable_run_with_a_noise_model_is_said_to_diverge():
    function = unbraid.Model(np.zeros((2, 0)), np.zeros((1, 0)), [], linear=[[1.1, 1]])
    function = replace_fields(function, bounds=np.array([[-1.0, -1], [1, 1]]))
    model = Narx(function, y_lags=1, u_lags=[1], noise=NoiseModel([[0]], np.zeros((1, 0)), [[1]]))
    with pytest.warns(DivergenceWarning, match="not overflowed"):
        model.simulate(np.ones(200))


def test_centring_the_states_changes_no_forecast():
    old = heater()
    u = 2 + np.sin(np.arange(60) / 5)
    y = old.simulate(u) + 0.01 * np.cumsum(U[:60])
    new = centre_on_rest(old, prepare_data(u, y, None, None))
    np.testing.assert_allclose(new.predict(u, y, 3), old.predict(u, y, 3), rtol=1e-9)
    assert new.equilibrium(u=(u.min() + u.max()) / 2).x[0] == pytest.approx(0, abs=1e-12)


def test_files_of_version_3_open(tmp_path):
    for name, model in {"state-space": heater(), "narx": lag(0.5, 1, [[2, 0], [4, 1]])}.items():
        assert unbraid.load(ROOT / f"tests/data/{name}-v3.json") == model
        model.save(tmp_path / "m.json")
        assert unbraid.load(tmp_path / "m.json") == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("ranges", [[[0, 1]], [[1, 0], [0, 1]], [[0, 0], [1, np.nan]]])
def test_bad_ranges_are_refused(ranges):
    with pytest.raises(InputError, match="ranges"):
        lag(0.5, 0, ranges)

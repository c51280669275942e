import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import unbraid
from tests.helpers import cube, drifting_lag, planted_narx, planted_state_space
from unbraid import InputError
from unbraid.dynamics import (
    DivergenceWarning,
    ExtrapolationWarning,
    Narx,
    NoiseModel,
    StatePrior,
    StateSpace,
)
from unbraid.dynamics.forecasting.forecast import forecast
from unbraid.dynamics.tables import table_from_outputs
from unbraid.functions.frozen import replace_fields

DECOUPLED, COUPLED = planted_state_space()
LAG = unbraid.Model(np.zeros((2, 0)), np.zeros((2, 0)), [], linear=[[0.9, 0.1], [1, 0]])
PRIOR = StatePrior([0, 0], np.eye(2), [0.05], [0.9])
MODELS = {
    "narx": planted_narx(),
    "decoupled": DECOUPLED,
    "coupled": COUPLED,
    "delayed": StateSpace.from_function(LAG, 1, delays=[3], start=PRIOR),
    "drifting": drifting_lag(),
}


def white(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def rms(errors):
    return np.sqrt(np.nanmean(errors**2))


def record(model, count):
    u = 0.4 * cube(count, len(model.inputs))
    y = model.simulate(u)
    return u, y + 0.01 * white(y.shape)


def drifting_record(count, offset):
    u = white(count)
    return u, drifting_lag().simulate(u) + offset + np.cumsum(0.05 * white(count, 1))


@settings(max_examples=25)
@given(st.sampled_from(sorted(MODELS)), st.integers(1, 6), st.integers(0, 24), st.booleans())
def test_a_forecast_uses_nothing_later_than_it_may(name, horizon, row, missing):
    u, y = record(MODELS[name], 25)
    v, z = u.copy(), y.copy()
    v[row + 1 :], z[max(row - horizon + 1, 0) :] = 0.3, np.nan if missing else 0.2
    ours, changed = MODELS[name].predict(u, y, horizon), MODELS[name].predict(v, z, horizon)
    assert ours.shape == y.shape and np.isfinite(ours).all()
    np.testing.assert_allclose(changed[: row + 1], ours[: row + 1], rtol=0, atol=1e-13)


def test_a_narx_model_without_a_prior_takes_the_measured_lags():
    model = Narx(unbraid.Polynomial.parse("y = 0.5*a + b", inputs=["a", "b"]), y_lags=1, u_lags=0)
    u, y = [1, 0, 0, 2, 0], [4, 8, np.nan, 6, 0]
    assert model.predict(u, y).tolist() == [1, 2, 4, 4, 3]
    assert model.predict(u, y, horizon=2).tolist() == [1, 0.5, 1, 4, 2]
    assert model.predict(u, y, horizon=10**9).tolist() == model.simulate(u).tolist()
    assert model.estimate_state(u[:3], y[:3]).tolist() == [4]


def test_correlated_output_errors_carry_into_the_forecast():
    model, u, errors = MODELS["delayed"], white(400), lfilter([0.02], [1, -0.9], white(400, 1))
    clean = model.simulate(u)
    y = clean + errors
    y[300] = np.nan
    expected = 0.9**2 * errors
    expected[300] = 0.9 * expected[299]
    np.testing.assert_allclose((model.predict(u, y, 2) - clean)[202:], expected[200:-2], atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_drift_is_followed_however_far_it_has_gone(offset):
    u, y = drifting_record(3000, offset)
    errors = drifting_lag().predict(u, y, horizon=4) - y
    assert rms(errors[10:100]) < 0.12 and rms(errors[100:]) == pytest.approx(0.1, rel=0.05)
    state = drifting_lag().estimate_state(u[:60], y[:60])
    clean = drifting_lag().simulate(u[:70])
    ahead = drifting_lag().simulate(u[60:70], x_start=state)
    np.testing.assert_allclose(ahead, clean[60:] + y[59] - clean[59], atol=0.02)


def test_the_filter_recovers_from_gaps_and_from_a_wild_sample():
    u, y = drifting_record(500, 0)
    y[100], y[200:210], y[300::7] = 1e100, np.nan, np.nan
    errors = drifting_lag().predict(u, y) - y
    assert rms(errors[120:200]) < 0.06 and rms(errors[212:]) < 0.06


@pytest.mark.parametrize("pole", [1, 1.05, 2])
def test_an_unstable_model_is_tracked(pole):
    x = lfilter([0, 1], [1, -0.5], white(300))
    u, y = (0.5 - pole) * x + white(300), x + 0.001 * white(300, 1)
    model = StateSpace([[pole]], [[1]], [[1]], [[0]])
    assert rms((model.predict(u, y) - x)[5:]) < 0.003
    assert model.estimate_state(u[:-1], y[:-1]) == pytest.approx(x[-1:], abs=0.005)


@pytest.mark.parametrize("name", MODELS)
def test_a_run_goes_on_from_the_estimated_state_as_from_the_outputs(name):
    model = MODELS[name]
    u, y = record(model, 60)
    later = model.simulate(u[40:], x_start=model.estimate_state(u[:40], y[:40]))
    np.testing.assert_allclose(later, model.simulate(u, y_start=y[:40])[40:], atol=1e-8)
    y[5] = np.nan
    filtered = model.simulate(u[40:], x_start=model.estimate_state(u[:40], y[:40]))
    np.testing.assert_allclose(filtered, later, atol=0.01)


def test_forecasts_from_a_table_are_runs_from_its_rows():
    model, (u, y) = drifting_lag(), drifting_record(30, 0)
    loop, function = model.forecast_loop, model.forecast_function
    Z = table_from_outputs(model, u[:, None], y[:-1, None])
    ahead = forecast(loop, function, Z, loop.memory + np.array([22]), 3)
    Z[loop.memory + 20 :, -1] = np.nan
    loop.run(function, Z, loop.memory + 20)
    assert ahead[0] == pytest.approx(Z[loop.memory + 22, loop.observed], abs=1e-13)


def test_records_frames_and_shapes():
    pandas, model = pytest.importorskip("pandas"), MODELS["narx"]
    u, y = record(model, 20)
    first, second = model.predict([u, u[:9]], [y, y[:9]], 2)
    np.testing.assert_allclose(second, first[:9], rtol=1e-13)
    frame = pandas.DataFrame(np.c_[y, u], columns=model.outputs + model.inputs)
    np.testing.assert_array_equal(model.predict(frame, frame, 2), first)
    assert [state.shape for state in model.estimate_state([u, u], [y, y])] == [(7,), (7,)]
    assert DECOUPLED.predict(u[:, :1], y[:, 0]).shape == (20,)


def test_a_forecast_far_beyond_the_fitted_range_is_warned_of():
    model = StateSpace.from_function(LAG, 1, start=PRIOR, ranges=[[-1, -1], [1, 1]])
    with pytest.warns(ExtrapolationWarning, match="at sample 2, the input u is 9, but"):
        model.predict([0, 1, 9], [0, 0, 0.1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.predict([1, 2], [1, 2], 0), "horizon"),
        (lambda m: m.predict([1, 2], [1]), "u has 2 samples, but y has 1"),
        (lambda m: m.predict([1, np.nan], [1, 2]), r"u\[1\]"),
        (lambda m: m.estimate_state([1, 2], [1, np.inf]), r"y\[1\]"),
        (lambda m: m.simulate([1, 2], x_start=np.zeros(7)), "needs 1 or 3 or 4 entries, but has 7"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(drifting_lag())


def test_a_forecast_that_overflows_gives_a_warning():
    f = unbraid.Polynomial.parse("y = 2 + past^2 + drive", inputs=["past", "drive"])
    with pytest.warns(DivergenceWarning, match="forecast diverged") as caught:
        forecasts = Narx(f, y_lags=1, u_lags=0).predict(np.zeros(40), np.ones(40), horizon=30)
    assert caught[0].message.sample == np.isnan(forecasts).argmax() > 0


def test_an_unstable_plant_with_a_noise_model_says_where_it_left_its_range():
    f = replace_fields(LAG, linear=np.array([[2.0, 1], [1, 0]]), bounds=np.outer([-5.0, 5], [1, 1]))
    model = StateSpace.from_function(f, 1, noise=NoiseModel([[0]], np.zeros((1, 0)), [[1], [0]]))
    with pytest.warns(DivergenceWarning, match="It left the fitted range at sample 3"):
        model.simulate(np.zeros(40), x_start=[1])

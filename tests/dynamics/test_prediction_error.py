"""Fits by prediction error: their derivatives, their zeros, and the plants that they recover."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import unbraid
from unbraid import InputError, dynamics
from unbraid.dynamics.diagnosis.feedback import find_feedback
from unbraid.dynamics.noise import NoiseModel, join_noise, loop_with_noise, split_noise
from unbraid.dynamics.output_error.disturbances import (
    with_centred_disturbances,
    with_noise_order,
    with_whitened_arguments,
)
from unbraid.dynamics.output_error.frame import RunSetting, blank_frame
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import records_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.systems import narx_loop, state_space_loop
from unbraid.search.budget import Budget
from unbraid.verdict.notes.disturbances import FeedbackFound, FreeRunChosen, NoiseModelChosen

LINEAR = {"max_parameters": 10}


def log(seed, n=1000, pole=0.9, gain=0.1, drift=0.05, noise=0.01, dither=0.1, bend=lambda u: u):
    """A first-order plant under PI control, with a drifting sensor."""
    rng = np.random.default_rng(seed)
    setpoints = np.repeat(rng.uniform(-1, 1, n // 50), 50)
    errors = np.cumsum(drift * rng.standard_normal(n)) + noise * rng.standard_normal(n)
    u, y, x, total = np.zeros(n), np.zeros(n), 0.0, 0.0
    for t in range(n):
        y[t] = x + errors[t]
        total += setpoints[t] - y[t]
        u[t] = 3 * (setpoints[t] - y[t]) + 0.2 * total + dither * rng.standard_normal()
        x = pole * x + gain * bend(u[t])
    return u, y


def step_response(model, count=30):
    return np.diff(model.simulate(np.r_[0, np.full(count, 0.1)])).cumsum() / 0.1


def note_of(result, kind):
    return next((note for note in result.typed_notes if isinstance(note, kind)), None)


def random_fit(seed, plant, order, *, feedthrough=True):
    rng = np.random.default_rng(seed)
    loop, p = loop_with_noise(plant, order), plant.width - plant.hidden
    m, n = len(plant.taps), plant.width
    V, W, linear = (0.2 * rng.standard_normal(shape) for shape in ((m, 2), (n, 2), (n, m)))
    function = unbraid.Model(V, W, [[0, 0, 0.3, 0.1], [0, 0, -0.2]], linear=linear)
    shapes = (p, p * order), (p * order, 2), (n, p * order)
    noise = NoiseModel(*(0.1 * rng.standard_normal(shape) for shape in shapes))
    records, _ = records_of([rng.standard_normal((150, 2))], [rng.standard_normal((150, p))])
    task = replace(Task.of(loop, records), feedthrough=feedthrough)
    setting = RunSetting(task, blank_frame(task, np.ones(plant.hidden)), Budget())
    return with_whitened_arguments(FreeRun(setting, join_noise(function, noise)))


LOOPS = [state_space_loop(2, 2, (0, 1)), narx_loop(((1, 2),), ((0, 1), (2,)))]


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(LOOPS), st.integers(1, 3), st.booleans())
def test_the_gradient_predicts_the_change_of_the_prediction_errors(seed, plant, order, proper):
    fit = random_fit(seed, plant, order, feedthrough=not (proper and plant.hidden))
    system = fit.normal_equations()
    step = 1e-6 * system.solve(system.weights)
    assert (fit.error**2 - fit.moved(step).error ** 2) / 2 == pytest.approx(
        step @ system.descent, rel=1e-3
    )


def test_a_step_keeps_the_inputs_out_of_the_outputs_and_the_plant_out_of_the_disturbances():
    fit = random_fit(0, LOOPS[0], 2, feedthrough=False)
    system = fit.normal_equations()
    moved = fit.moved(0.01 * system.solve(system.weights))
    assert moved.error < fit.error
    J = moved.model.jacobians_at(moved.arguments)
    assert not J[:, 2:4, 2:4].any() and not J[:, 4:, :4].any()
    assert J[:, :2, 2:4].all()


def test_a_longer_noise_model_starts_with_the_same_errors():
    fit = random_fit(1, LOOPS[0], 1)
    assert with_noise_order(fit, 2).error == pytest.approx(fit.error, rel=1e-12)


def test_centring_a_random_walk_moves_its_level_into_the_plant_and_changes_no_error():
    fit = random_fit(2, state_space_loop(1, 1, (0, 0)), 1)
    plant, noise = split_noise(fit.model, fit.task.loop)
    fit = fit.having(join_noise(plant, NoiseModel([[1]], noise.V, noise.linear + np.c_[[0, 0.7]])))
    centred = with_centred_disturbances(fit)
    assert centred.error == pytest.approx(fit.error, rel=1e-9)
    loop = fit.task.loop
    before, after = (
        np.concatenate([Z[loop.memory :, loop.width - 1] for Z in each.runs]).mean()
        for each in (fit, centred)
    )
    assert abs(after) < 1e-9 < abs(before)


def test_centring_ignores_a_first_disturbance_that_the_first_state_cancels():
    u, y = log(4, 800, 1.05, drift=0, noise=0.02)
    with pytest.warns(dynamics.StabilityWarning):
        model = dynamics.fit_state_space(u, y, order=1, **LINEAR).model
    assert abs(np.mean((model.predict(u, y, horizon=20) - y)[60:])) < 0.01


@pytest.mark.parametrize("dither", [0, 0.1])
def test_a_controller_is_found_with_or_without_dither(dither):
    u, y = log(0, 3000, dither=dither)
    assert find_feedback(records_of([u[:, None]], [y[:, None]])[0])[:2] == ((0,), True)


@pytest.mark.parametrize("seed", range(3))
def test_a_controller_is_found_where_its_setpoint_outweighs_the_disturbances(seed):
    u, y = log(seed, 800, drift=0.01, noise=0, dither=0.05)
    assert find_feedback(records_of([u[:, None]], [y[:, None]])[0]).inputs == (0,)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_sweep_with_feedthrough_is_no_feedback(seed):
    dither, noise = np.random.default_rng(seed).standard_normal((2, 2000))
    u = np.sin(np.arange(2000) ** 2 / 8000) + 0.01 * dither
    y = lfilter([0.3, 0.1], [1, -0.9], u) + 0.001 * noise
    assert find_feedback(records_of([u[:, None]], [y[:, None]])[0]).inputs == ()


@pytest.mark.parametrize("hold", [1, 25])
@pytest.mark.parametrize("seed", range(3))
def test_drift_and_feedthrough_in_an_open_loop_are_no_feedback(seed, hold):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 2000 // hold), hold)
    y = np.tanh(lfilter([0.3, 0.2], [1, -0.8], u)) + np.cumsum(0.02 * rng.standard_normal(2000))
    assert find_feedback(records_of([u[:, None]], [y[:, None]])[0]).inputs == ()


@pytest.fixture(scope="module")
def closed_loop():
    return dynamics.identify(*log(0), dt=0.5, **LINEAR)


def test_a_log_under_control_gives_the_plant_and_says_why(closed_loop):
    model = closed_loop.model
    assert model.n_states == 1 and not model.D.any()
    assert step_response(model) == pytest.approx(1 - 0.9 ** np.arange(30), abs=0.08)
    assert abs(model.noise.poles[0]) > 0.97
    assert note_of(closed_loop, FeedbackFound).inputs == ("u",)
    assert note_of(closed_loop, NoiseModelChosen).reason == "feedback"


def test_the_stated_error_is_that_of_forecasts_on_a_fresh_log(closed_loop):
    (u, y), horizon = log(1, 4000), closed_loop.horizon
    errors = (closed_loop.model.predict(u, y, horizon=horizon) - y)[100:]
    assert horizon == pytest.approx(9.5, abs=1.5)
    assert errors.std() == pytest.approx(closed_loop.error[0] * log(0)[1].std(), rel=0.2)
    assert f"forecasts {horizon} samples ahead" in closed_loop.summary()


def test_a_free_run_under_feedback_is_fitted_only_on_request_and_with_a_caution():
    with warnings.catch_warnings(action="ignore"):
        result = dynamics.fit_state_space(*log(0), order=1, noise_model=False, **LINEAR)
    assert result.model.noise is None and result.horizon is None
    assert note_of(result, FreeRunChosen).may_be_biased


def test_a_limit_that_rules_out_a_noise_model_gives_the_free_run_and_a_caution():
    with warnings.catch_warnings(action="ignore"):
        result = dynamics.fit_state_space(*log(0), order=1, max_parameters=6)
    assert note_of(result, FreeRunChosen).reason == "untried"
    assert note_of(result, FreeRunChosen).may_be_biased and note_of(result, FeedbackFound)


def test_a_record_too_short_for_states_still_gets_the_noise_model_that_was_asked_for():
    with warnings.catch_warnings(action="ignore"):
        model = dynamics.identify(*(z[25:50] for z in log(0)), noise_model=True, **LINEAR).model
    assert isinstance(model, dynamics.Narx) and model.noise is not None


def test_a_stopped_fit_under_feedback_has_a_noise_model_and_one_without_claims_no_comparison():
    u, y = log(0, 800, drift=0.01, noise=0, dither=0.05)
    planned, drift = np.random.default_rng(0).standard_normal((2, 800))
    drifting = lfilter([0, 1], [1, -0.5], planned) + np.cumsum(drift)
    with warnings.catch_warnings(action="ignore"):
        closed = dynamics.fit_state_space(u, y, max_time=1e-6)
        opened = dynamics.fit_state_space(planned, drifting, max_time=1e-6)
    assert closed.model.noise is not None and note_of(closed, FeedbackFound)
    assert note_of(opened, FreeRunChosen).reason == "stopped"


def test_a_narx_model_drops_the_present_input_under_feedback():
    model = dynamics.fit_narx(*log(3), y_lags=1, u_lags=1, **LINEAR).model
    assert model.u_lags == ((1,),)
    assert step_response(model) == pytest.approx(1 - 0.9 ** np.arange(30), abs=0.08)


def test_a_fit_of_single_steps_tells_of_feedback_and_gets_no_noise_model():
    result = dynamics.fit_narx(*log(3), y_lags=1, u_lags=[1], refine=False, rank=1, degree=2)
    assert result.model.noise is None and note_of(result, FreeRunChosen) is None
    assert note_of(result, FeedbackFound).inputs == ("u",)
    with pytest.raises(InputError, match="refine=False"):
        dynamics.fit_narx(*log(3), refine=False, noise_model=True)


def test_a_ramp_in_the_sensor_is_no_state_of_the_plant():
    rng = np.random.default_rng(4)
    u = np.repeat(rng.uniform(-1, 1, 80), 10)
    y = lfilter([0, 0.1], [1, -0.9], u) + np.linspace(0, 0.3, 800) + 0.01 * rng.standard_normal(800)
    result = dynamics.fit_state_space(u, y, max_parameters=12)
    assert result.model.poles == pytest.approx([0.9], abs=0.005)
    assert note_of(result, NoiseModelChosen).reason == "disturbances"
    assert note_of(result, FeedbackFound) is None


@pytest.mark.parametrize(
    ("direct", "asked", "expected"), [(0, None, 0), (0.3, None, 0.3), (0.3, False, 0)]
)
@pytest.mark.parametrize("fit", [dynamics.fit_state_space, dynamics.fit_narx])
def test_feedthrough_is_left_out_unless_the_data_ask_for_it(fit, direct, asked, expected):
    u, noise = np.random.default_rng(5).standard_normal((2, 300))
    y = lfilter([0, 1], [1, -0.5], u) + direct * u + 0.01 * noise
    result = fit(u, y, feedthrough=asked, noise_model=False, max_parameters=6)
    assert result.model.to_scipy().D[0, 0] == pytest.approx(expected, rel=0.02, abs=0)


def test_feedthrough_can_be_kept_by_hand():
    u, noise = np.random.default_rng(5).standard_normal((2, 300))
    y = lfilter([0, 1], [1, -0.5], u) + 0.01 * noise
    assert (
        0
        < abs(dynamics.identify(u, y, feedthrough=True, max_parameters=6).model.to_scipy().D)
        < 0.01
    )
    with pytest.raises(InputError, match="do not include 0"):
        dynamics.fit_narx(u, y, u_lags=[1], feedthrough=True)


def test_start_refits_a_model_to_a_plant_that_has_changed(closed_loop):
    result = dynamics.identify(*log(6, pole=0.8, gain=0.3), start=closed_loop.model)
    assert (result.model.n_states, result.model.rank, result.model.dt) == (1, 0, 0.5)
    assert step_response(result.model) == pytest.approx(1.5 - 1.5 * 0.8 ** np.arange(30), abs=0.1)


def test_start_gives_an_open_loop_model_a_noise_model_under_feedback():
    function = unbraid.Model([[0], [1]], [[1], [0]], [[0, 0, 0, 1e-3]], linear=[[0.8, 0.2], [1, 0]])
    earlier = dynamics.StateSpace.from_function(function, 1)
    u, y = log(7, drift=0.01, bend=lambda u: u + 0.02 * u**3)
    model = dynamics.fit_state_space(u, y, start=earlier).model
    assert model.noise is not None
    gains = [model.linearize(u=level) for level in (0, 1)]
    assert [(g.C @ g.B).item() for g in gains] == pytest.approx([0.1, 0.106], abs=0.002)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u, y, m: dynamics.identify(u, y, start="model.json"), "must be a dynamic model"),
        (lambda u, y, m: dynamics.identify(u, y, start=m, rank=2), "keeps the size"),
        (lambda u, y, m: dynamics.identify(np.c_[u, y], y, start=m), "u has 2 channels"),
        (lambda u, y, m: dynamics.identify(u, y, start=m, dt=2), "sample time of 2"),
        (lambda u, y, m: dynamics.fit_narx(u, y, start=m), "is a state-space model"),
        (lambda u, y, m: dynamics.identify(u, y, noise_model="yes"), "noise_model"),
    ],
)
def test_options_that_cannot_work_are_refused(closed_loop, call, message):
    with pytest.raises(InputError, match=message):
        call(*log(0, 200), closed_loop.model)


def test_simplifying_keeps_the_noise_model_and_the_zeros():
    u, y = log(8, 600, drift=0.01, noise=0.002, bend=lambda u: u + 0.05 * u**2)
    result = dynamics.fit_state_space(u, y, order=1, rank=1, degree=5, noise_model=True)
    simple = unbraid.simplify(result).model
    assert simple.function.branches[0].degree < result.model.function.branches[0].degree
    assert simple.noise.order == 1 and not simple.D.any()
    errors = [np.std((model.predict(u, y) - y)[50:]) for model in (result.model, simple)]
    assert errors[1] == pytest.approx(errors[0], rel=0.03)

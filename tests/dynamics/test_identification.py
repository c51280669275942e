import signal as signals
import warnings

import numpy as np
import pytest
from scipy import signal

import unbraid
from tests.helpers import cube, spring
from unbraid import InputError
from unbraid.dynamics import (
    DivergenceWarning,
    Narx,
    StabilityWarning,
    StateSpace,
    fit_narx,
    fit_state_space,
    identify,
)

pytest.importorskip("numba")

POLES = 0.8 * np.exp([0.6j, -0.6j])


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def noisy(y, level):
    return y + level * y.std(axis=0) * white(y.shape, 9)


def resonant(u, poles=POLES):
    return signal.lfilter([0, 0.4, 0.2], np.poly(poles).real, u)


def blind(u):
    """A sensor that loses the sign, so that past outputs are a poor state."""
    return np.hypot(resonant(u) + 0.5, 0.5)


def misfit(model, u, y, given=30):
    return np.sqrt(np.mean((model.simulate(u, y_start=y[:given]) - y)[given:] ** 2)) / y.std()


@pytest.fixture(scope="module")
def wiener():
    u = white(3200)
    return identify(u[100:], noisy(blind(u), 0.02)[100:], max_rank=1, max_parameters=40)


def test_a_hidden_nonlinearity_gets_a_state_space_model(wiener):
    model, u = wiener.model, white(600, seed=1)
    assert (type(model), model.n_states, model.rank) == (StateSpace, 2, 1)
    assert "state-space model was chosen because its free run is closer" in wiener.notes[-1]
    assert wiener.error == pytest.approx([0.02], rel=0.2)
    assert misfit(model, u[100:], blind(u)[100:]) < 0.015
    np.testing.assert_allclose(np.sort_complex(model.poles), np.sort_complex(POLES), atol=0.01)


def test_a_fitted_model_is_saved_whole(wiener, tmp_path):
    wiener.model.save(tmp_path / "m.json")
    loaded, u = unbraid.load(tmp_path / "m.json"), white(80, seed=2)
    assert loaded == wiener.model
    runs = (model.simulate(u, y_start=blind(u)[:20]) for model in (loaded, wiener.model))
    np.testing.assert_array_equal(*runs)


def test_noisy_first_outputs_are_not_copied():
    poles, u = 0.98 * np.exp([0.1j, -0.1j]), white(2000)
    y = resonant(u, poles)
    model = fit_narx(u[:1500], noisy(y, 0.05)[:1500], y_lags=2, u_lags=[1, 2], max_rank=1).model
    copying = Narx(model.function, y_lags=2, u_lags=[1, 2])
    first = noisy(y, 0.05)[1800:1850]
    own, copied = (np.std((m.simulate(u[1800:], first) - y[1800:])[50:]) for m in (model, copying))
    assert own < 0.02 * y.std() < copied


def test_several_inputs_outputs_and_records_of_a_linear_system_are_exact():
    A = np.array([[0.7, 0.5, 0], [-0.5, 0.7, 0], [0, 0, -0.4]])
    truth = StateSpace(A, white((3, 2), 1), white((2, 3), 2), white((2, 2), 3))
    U = [white((150, 2), seed) + 20 for seed in (4, 5)]
    result = fit_state_space(U, truth.simulate(U, [white(3, 6), white(3, 7)]))
    assert (result.status, result.model.n_states, result.model.rank) == ("exact", 3, 0)
    own, true = (signal.dimpulse(m.to_scipy(), n=20)[1] for m in (result.model, truth))
    np.testing.assert_allclose(own, true, atol=1e-7)


@pytest.mark.parametrize("fit", [fit_narx, fit_state_space])
def test_a_dead_time_costs_no_parameters(fit):
    u = white(3200)
    y = noisy(signal.lfilter(np.r_[np.zeros(40), 1], [1, -0.8], u), 0.02)
    result = fit(u[100:], y[100:], max_rank=1)
    assert result.model.n_parameters <= 6
    assert result.error == pytest.approx([0.02], rel=0.2)
    assert any("dead time" in note for note in result.notes)


def test_many_short_records_are_fitted_and_the_shortest_skipped():
    U = [white(5 + k % 6, k) for k in range(150)] + [white(1)]
    result = fit_narx(U, [np.r_[0, u[:-1] ** 2] for u in U], y_lags=1, u_lags=1, degree=2)
    assert result.status == "exact"
    assert any("Skipped 1 record" in note and "150" in note for note in result.notes)


def test_an_integrator_and_a_softening_spring_get_warnings():
    u = white(400)
    with pytest.warns(StabilityWarning, match="near instability"):
        fit_narx(u, np.cumsum(u), y_lags=1, u_lags=0)
    function = unbraid.Model([[1], [0]], [[1]], [[0, 0, 0, 0.5]], linear=[[0.5, 1]])
    u = np.repeat(0.19 * np.sign(white(40)) * np.tanh(3 * abs(white(40, 1))), 10)
    plant = Narx(function, y_lags=1, u_lags=0)
    y = plant.simulate(u)
    with pytest.warns(DivergenceWarning):
        assert np.isnan(plant.simulate(u.mean() + 1.1 * (u - u.mean()))[-1]).all()
    with pytest.warns(StabilityWarning, match=r"diverges on inputs that swing 1\.1 times"):
        result = fit_narx(u, y, y_lags=1, u_lags=0, degree=3)
    assert result.status == "exact"


def test_a_search_that_runs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr("unbraid.search.budget.WORK_LIMIT", 2e9)
    u = white(3200)
    with warnings.catch_warnings(action="ignore", category=StabilityWarning):
        notes = fit_narx(u, blind(u)).notes
    assert any("longer ones may do better" in note for note in notes)


def test_identify_stops_on_time_or_ctrl_c_and_its_bar_only_advances():
    u, seen = 0.4 * cube(400, 1).ravel(), []
    y = noisy(spring().simulate(u), 0.05)
    for stop in ({"max_time": 1e-6}, {"progress": lambda _: signals.raise_signal(signals.SIGINT)}):
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            result = identify(u, y, **stop)
        assert result.status == "stopped"
        assert np.isfinite(result.model.simulate(u, y_start=y[:20])).all()
    result = identify(u, y, tol=0.5, progress=lambda state: seen.append(state.spent))
    assert "the smaller that meets tol" in result.notes[-1]
    assert seen == sorted(seen)
    assert seen[0] < 0.5 <= seen[-1] <= 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda u: identify(u, u[1:]), "100 samples, but y has 99"),
        (lambda u: identify(u[:8], u[:8] ** 2), "too few samples"),
        (lambda u: identify(u, 0 * u), "never varies"),
        (lambda u: fit_state_space(u, u, order=0), "order"),
        (lambda u: fit_state_space(u, u, order=30), "30 states would need"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(white(100))

import numpy as np
import pytest
from scipy.signal import lfilter

import unbraid
from tests.helpers import cube
from unbraid.dynamics import ExcitationWarning, Narx, NoiseModel, StateSpace, fit_narx
from unbraid.functions.frozen import replace_fields

plt = pytest.importorskip("matplotlib.pyplot")
pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    """Return a fit that misses an echo of its first input, and whose second is constant."""
    u, e = np.random.default_rng(0).standard_normal((2, 400))
    y = 10 + lfilter([0, 1], [1, -0.5], u) + 0.2 * np.roll(u, 9) + 0.1 * e
    with pytest.warns(ExcitationWarning):
        options = {"y_lags": 1, "u_lags": [1], "max_rank": 1, "degree": 2, "dt": 0.5}
        return fit_narx(np.c_[u + 4, 0 * u], y, inputs=["<b>", "idle"], **options)


def steps_of(ax):
    return [line.get_xydata().T for line in ax.lines[1:]]


def lag(pole, **options):
    function = unbraid.Model(np.zeros((2, 0)), np.zeros((2, 0)), [], linear=[[pole, 1], [1, 0]])
    return StateSpace.from_function(function, 1, **options)


def test_a_step_response_has_the_dead_time_and_the_units_of_the_plant():
    drift = NoiseModel([[1]], np.zeros((1, 0)), [[0], [1]])
    system = lag(0.8, delays=[30], dt=0.1, noise=drift)
    (t, up), (_, down) = steps_of(unbraid.plot.step_response(system)[0, 0])
    expected = 5 * (1 - 0.8 ** np.maximum(t / 0.1 - 30, 0))
    np.testing.assert_allclose([up, -down], [expected, expected], atol=1e-12)
    assert up[-1] > 4.95


def test_steps_up_and_down_show_a_nonlinearity():
    f = unbraid.Polynomial.parse("y = 0.5*past + now + 0.25*now^2", inputs=["past", "now"])
    lines = steps_of(unbraid.plot.step_response(Narx(f, y_lags=1, u_lags=0))[0, 0])
    assert [y[-1] for _, y in lines] == pytest.approx([2.5, -1.5, 1.5], rel=1e-3)


@pytest.mark.parametrize("pole", [1, 1.3])
def test_a_plant_that_does_not_settle_is_followed_briefly(pole):
    (t, up), _ = steps_of(unbraid.plot.step_response(lag(pole))[0, 0])
    np.testing.assert_allclose(up, lfilter([0, 1], [1, -pole], np.ones(len(t))), atol=1e-9)
    assert 10 < len(t) < 30


def test_a_model_without_an_equilibrium_says_so():
    f = unbraid.Model(np.zeros((2, 0)), np.zeros((1, 0)), [], linear=[[1, 0]], offset=[1])
    clock = Narx(f, y_lags=1, u_lags=0)
    with pytest.raises(unbraid.InputError, match="no equilibrium"):
        unbraid.plot.step_response(clock)


def test_the_plots_of_a_result_suit_its_records(result):
    moving, idle = unbraid.plot.step_response(result)[0]
    assert steps_of(moving)[0][1][-1] == pytest.approx(2, rel=0.1)
    assert "idle never changes" in idle.texts[0].get_text()
    _, with_input, _ = unbraid.plot.residual_correlation(result)[0]
    highest = max(with_input.containers[0], key=lambda bar: bar.get_height())
    assert (highest.get_center()[0], highest.get_height()) == pytest.approx((9, 0.89), abs=0.04)


def test_the_page_has_the_findings_beside_a_step_response(result):
    section = unbraid.report(result).split("How far to trust it")[1].split("<h2>")[0]
    assert "correlated with past inputs" in section
    assert "idle never changes" in section
    assert (section.count("step response of y"), section.count("residuals of y")) == (2, 3)
    assert "<b>" not in section


def test_a_result_of_an_earlier_release_has_no_correlations(result):
    old = replace_fields(result, fitting_task=None)
    del old.__dict__["residual_correlations"]
    assert unbraid.plot.step_response(old).shape == (1, 2)
    with pytest.raises(unbraid.InputError, match="not tested"):
        unbraid.plot.residual_correlation(old)


@pytest.mark.parametrize(("pole", "said"), [(1, "never dies out"), (0.9, "time constant of 19.")])
def test_the_noise_model_is_described(pole, said):
    from unbraid.report.trust import describe_noise

    system = lag(0.5, dt=2, noise=NoiseModel([[pole]], np.zeros((1, 0)), [[0], [1]]))
    assert said in describe_noise(system, "")


def test_a_result_that_is_judged_by_forecasts_shows_those(result):
    result, (u, y) = replace_fields(result, horizon=3), np.split(cube(60, 3) + 4, [2], axis=1)
    (ax,) = unbraid.plot.simulation(result, u * [1, 0], y + 6)
    assert ax.lines[1].get_label() == "forecast 3 ahead"
    expected = result.model.predict(u * [1, 0], y + 6, horizon=3)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), expected[:, 0])
    assert unbraid.plot.simulation(result)[0].lines[1].get_label() == "forecast 3 ahead"

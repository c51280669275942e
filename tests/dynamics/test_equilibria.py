import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

import unbraid
from tests.helpers import drifting_lag, planted_narx, planted_state_space, spring
from unbraid import InputError
from unbraid.dynamics import EquilibriumWarning, ExtrapolationWarning, Narx, StateSpace

INTEGRATOR = StateSpace([[1]], [[1]], [[1]], [[0]])
CHAIN = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])


def narx(text, y_lags, u_lags, **options):
    names = "abcdefgh"[: len(y_lags) + len(u_lags)]
    function = unbraid.Polynomial.parse(f"y = {text}", inputs=list(names))
    return Narx(function, y_lags=y_lags, u_lags=u_lags, **options)


def response(system, point):
    return system.C @ np.linalg.solve(point * np.eye(len(system.A)) - system.A, system.B) + system.D


def sampled(system, dt):
    matrices = signal.cont2discrete((system.A, system.B, system.C, system.D), dt)[:4]
    return signal.StateSpace(*matrices, dt=dt)


@pytest.mark.filterwarnings("ignore::unbraid.dynamics.EquilibriumWarning")
@pytest.mark.parametrize("model", [planted_narx(), *planted_state_space(), drifting_lag()])
def test_a_run_stays_at_an_equilibrium(model):
    point = model.equilibrium(u=np.full(len(model.inputs), 0.1))
    run = model.simulate(np.tile(point.u, (20, 1)), x_start=point.x)
    np.testing.assert_allclose(run, np.tile(point.y, (20, 1)), rtol=1e-12)
    np.testing.assert_allclose(model.equilibrium(y=point.y).x, point.x, atol=1e-10)


@settings(max_examples=20)
@given(st.sampled_from([-3, 0.5, 0.99999, 1.2]), st.integers(-9, 9), st.integers(-9, 9))
def test_a_linear_plant_is_solved_in_any_units(pole, input_power, output_power):
    u, gain = 10.0**input_power, 10.0**output_power
    model = StateSpace([[pole]], [[1]], [[gain]], [[0]])
    assert model.equilibrium(u=u).y == pytest.approx([gain * u / (1 - pole)], rel=1e-9, abs=0)
    assert model.equilibrium(y=gain * u).u == pytest.approx([u * (1 - pole)], rel=1e-9, abs=0)


def test_several_equilibria_are_listed_and_a_stable_one_is_taken():
    wells = narx("1.2*a - 0.2*a^3 + b", [1], [1])
    with pytest.warns(EquilibriumWarning, match=r"These 3 .*y = 0; unstable") as caught:
        assert abs(wells.equilibrium(u=0).y) == pytest.approx([1])
    assert caught[0].filename == __file__
    fitted = narx("1.2*a - 0.2*a^3 + b", [1], [1], ranges=[[-0.5, -1], [0.5, 1]])
    assert fitted.equilibrium(u=0).y == pytest.approx([0], abs=1e-12)
    with pytest.warns(ExtrapolationWarning, match="u = 1.2, y = 2 lies beyond"):
        fitted.equilibrium(y=2)


def test_a_triple_root_is_one_equilibrium():
    assert narx("a - a^3 + b", [1], [1]).equilibrium(u=0).y == pytest.approx([0], abs=1e-4)


def test_an_integrator_rests_anywhere_under_no_input():
    assert INTEGRATOR.equilibrium(y=3).u == pytest.approx([0], abs=1e-12)
    with pytest.warns(EquilibriumWarning, match="continuum"):
        INTEGRATOR.equilibrium(u=0)
    with pytest.warns(EquilibriumWarning, match="continuum"):
        point = StateSpace([[0.5]], [[1, 1]], [[1]], [[0, 0]]).equilibrium(y=4)
    assert point.u == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: INTEGRATOR.equilibrium(u=1e-9), "no equilibrium with u = 1e-09"),
        (lambda: narx("0.5*a + b^2", [1], [1]).linearize(y=-1), "no equilibrium with y = -1"),
        (lambda: INTEGRATOR.equilibrium(), "either"),
        (lambda: INTEGRATOR.equilibrium(u=0, y=0), "either"),
        (lambda: INTEGRATOR.equilibrium(u=[0, 0]), "one value for each of u, but has 2"),
        (lambda: INTEGRATOR.equilibrium(y=np.nan), "y"),
        (lambda: CHAIN.linearize(continuous=True), "chain of poles"),
        (lambda: StateSpace([[1]], [[1]], [[1]], [[0]], dt=0), "dt"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_linearisation_is_that_of_python_control():
    control, function = pytest.importorskip("control"), planted_state_space()[0].function
    model = StateSpace.from_function(function, 2, dt=0.25, ranges=[[-1, -1], [1, 1]])
    peer = control.nlsys(
        lambda t, x, u, _: function(np.r_[x, u])[:2],
        lambda t, x, u, _: function(np.r_[x, u])[2:],
        states=2,
        inputs=1,
        outputs=1,
        dt=0.25,
    )
    point, ours = model.equilibrium(u=0.2), model.linearize(u=0.2)
    smooth = model.linearize(u=0.2, continuous=True)
    x, _ = control.find_eqpt(peer, [0, 0], [0.2])
    np.testing.assert_allclose(point.x, x, atol=1e-8)
    theirs = control.linearize(peer, x, [0.2])
    again = control.c2d(control.ss(smooth.A, smooth.B, smooth.C, smooth.D), 0.25)
    assert (ours.dt, model.to_scipy().dt, smooth.dt) == (0.25, 0.25, None)
    for key in "ABCD":
        np.testing.assert_allclose(getattr(ours, key), getattr(theirs, key), atol=1e-5)
        np.testing.assert_allclose(getattr(ours, key), getattr(again, key), atol=1e-12)


def test_the_linearisation_leaves_the_noise_model_out():
    system = drifting_lag().linearize(u=0)
    assert system.A.shape == (3, 3) and system.dt == 0.5
    assert response(system, 1)[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (spring(), 2),
        (narx("1.3*a - 0.6*b + c + 0.5*d - 0.2*e", [1, 2], [0, 1, 2]), 2),
        (narx("0.4*a + 0.45*b + c", [1, 2], [1]), 3),
        (narx("-0.5*a + b", [1], [1]), 2),
        (StateSpace([[0, 1], [0, 1]], [[1], [1]], [[1, 0]], [[0]]), 2),
        (narx("2*a", [], [0]), 0),
        (StateSpace([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], [[0]]), 2),
        (StateSpace([[1.1, 1e6], [0, -0.3]], np.eye(2), np.eye(2), np.ones((2, 2))), 3),
    ],
)
def test_sampling_the_continuous_system_gives_the_discrete_one(model, order):
    smooth = model.linearize(continuous=True)
    assert len(smooth.A) == order
    if order:
        smooth = sampled(smooth, 1)
    for z in np.exp([0.1j, 2j]):
        expected = response(model.linearize(), z)
        np.testing.assert_allclose(response(smooth, z), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["narx", "state space"])
def test_a_dead_time_becomes_a_pade_approximant(kind):
    pole = float(np.exp(-0.5 / 4))
    model = narx(f"{pole}*a + {3 - 3 * pole}*b", [1], [21], dt=0.5)
    if kind == "state space":
        lag = StateSpace([[pole]], [[3 - 3 * pole]], [[1]], [[0]])
        model = StateSpace.from_function(lag.function, 1, delays=[20], dt=0.5)
    for s in (0, 0.1j, 1j):
        expected = 3 * np.exp(-10 * s) / (4 * s + 1)
        assert response(model.linearize(continuous=True), s) == pytest.approx(expected, rel=1e-4)


def test_long_lags_of_several_channels_keep_their_response():
    smooth, discrete = planted_narx().linearize(continuous=True), planted_narx().linearize()
    np.testing.assert_allclose(response(smooth, 0), response(discrete, 1), rtol=1e-10)
    # A held input lags by half a sample, which the terms that act at once do not.
    expected = response(discrete, np.exp(0.01j))
    assert linalg.norm(response(smooth, 0.01j) - expected) < 0.006 * linalg.norm(expected)

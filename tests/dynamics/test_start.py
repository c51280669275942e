import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import unbraid
from tests.helpers import ROOT, cube, planted_narx, planted_state_space, spring
from unbraid import InputError
from unbraid.dynamics import Narx, StatePrior, StateSpace

DECOUPLED, COUPLED = planted_state_space()
U = 0.4 * cube(80, 1).ravel()


def prior(size):
    return StatePrior(np.zeros(size), 0.5 * np.eye(size), [0.01], [0.25])


def with_priors():
    """The models of the files of version 2."""
    return {
        "narx": Narx(spring().function, y_lags=2, u_lags=[1], start=prior(3)),
        "state-space": StateSpace.from_function(DECOUPLED.function, 2, delays=[3], start=prior(3)),
    }


@given(st.floats(-0.4, 0.4), st.floats(-0.4, 0.4), st.sampled_from([DECOUPLED, COUPLED]))
def test_a_hidden_state_is_found_from_exact_outputs(first, second, model):
    y = model.simulate(U, [first, second])
    np.testing.assert_allclose(model.simulate(U, y_start=y[:10]), y, atol=1e-6)


def test_a_model_without_a_prior_goes_on_from_its_last_outputs():
    y = spring().simulate(U, [9, 9, 0.1, 0.2])
    assert y[4] == pytest.approx(1.5 * 0.2 - 0.8 * 0.1 + 0.3 * U[3] - 0.3 * 0.2**3)


def test_one_wrong_output_hardly_moves_an_estimated_start():
    y = spring().simulate(U)
    first = y[:30] + 0.03 * (np.arange(30) == 29)
    run = with_priors()["narx"].simulate(U, first)
    np.testing.assert_array_equal(run[:30], first)
    assert abs(run - y)[30:].max() < 0.002 < 0.02 < abs(spring().simulate(U, first) - y)[30:].max()


def test_a_delay_shifts_the_input():
    delayed = StateSpace.from_function(DECOUPLED.function, 2, delays=[3])
    np.testing.assert_allclose(delayed.simulate(U), DECOUPLED.simulate(np.r_[0, 0, 0, U[:-3]]))


@pytest.mark.parametrize("model", [spring(), DECOUPLED, COUPLED, *with_priors().values()])
def test_the_linear_part_is_the_response_to_small_signals(model):
    linear = model.to_scipy(dt=0.1)
    assert linear.dt == 0.1
    response = signal.dlsim(linear, U)[1].ravel()
    np.testing.assert_allclose(model.simulate(1e-7 * U) / 1e-7, response, atol=1e-5)
    poles = np.linalg.eigvals(linear.A)
    np.testing.assert_allclose(*map(np.sort_complex, (model.poles, poles[abs(poles) > 0.01])))


def test_the_linear_part_of_several_channels():
    model, u = planted_narx(), cube(50, 2)
    change = (model.simulate(1e-7 * u) - model.simulate(0 * u)) / 1e-7
    np.testing.assert_allclose(change, signal.dlsim(model.to_scipy(), u)[1], atol=0.05)


@pytest.mark.parametrize("kind", ["narx", "state-space"])
def test_files_of_version_2_open(kind):
    loaded = unbraid.load(ROOT / f"tests/data/{kind}-v2.json")
    assert loaded == with_priors()[kind]
    assert loaded.start.correlation == [0.25]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: DECOUPLED.simulate(U, [0, 0], y_start=U[:5]), "not both"),
        (lambda: DECOUPLED.simulate(U, y_start=U), "fewer than the 80"),
        (lambda: DECOUPLED.simulate(U, y_start=[np.nan]), "y_start"),
        (lambda: StateSpace.from_function(DECOUPLED.function, 2, delays=[1, 2]), "each of the 1"),
        (lambda: StateSpace.from_function(DECOUPLED.function, 2, start=prior(5)), "start.mean"),
        (lambda: StatePrior([0], [[1]], [0], [0]), "noise must be above 0"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()

"""The simplest experiments give the textbook answer, however fast they are logged."""

import numpy as np
import pytest
from scipy.signal import lfilter

from unbraid import dynamics
from unbraid.dynamics.output_error.records import oversampling


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(("step_at", "dead_time", "pole"), [(5, 14, 0.8), (42, 6, 0.7)])
def test_a_step_gives_a_first_order_lag_with_its_dead_time_and_gain(
    step_at, dead_time, pole, noise
):
    u = 20 + 3.0 * (np.arange(100) >= step_at)
    y = 50 + lfilter(np.r_[np.zeros(dead_time + 1), 1.5 * (1 - pole)], [1, -pole], u - 20)
    y += noise * np.random.default_rng(1).standard_normal(100)
    model = dynamics.identify(u, y, max_rank=1).model
    assert (model.n_states, model.rank, model.delays) == (1, 0, (dead_time,))
    assert model.poles == pytest.approx([pole], abs=noise or 1e-9)
    assert model.equilibrium(u=23).y == pytest.approx([54.5], abs=noise or 1e-7)


def test_a_fast_log_of_two_lags_gives_two_states_and_no_dead_time():
    rng = np.random.default_rng(0)
    u = y = np.repeat(rng.uniform(-1, 1, 12), 500)
    for time_constant in (200, 60):
        pole = np.exp(-1 / time_constant)
        y = lfilter([0, 1 - pole], [1, -pole], y)
    model = dynamics.fit_state_space(
        u, y + 0.01 * rng.standard_normal(6000), max_parameters=20
    ).model
    assert model.time_constants == pytest.approx([200, 60], rel=0.05)
    assert (model.rank, model.delays) == (0, (0,))


def test_oversampling_counts_the_samples_for_which_noise_hides_the_output_s_change():
    slow, noise = np.sin(np.arange(20_000) / 500), np.random.default_rng(0).standard_normal(20_000)
    assert oversampling(slow[:, None]) == oversampling(noise[:, None]) == 1
    # The sine changes as much as the noise does in 20 samples.
    assert 14 <= oversampling((slow + 0.02 * noise)[:, None]) <= 20

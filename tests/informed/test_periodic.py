import numpy as np
import pytest

import unbraid
from unbraid import Samples

PERIOD = {"angle": 360}


def table(function, rows=200, noise=0.02):
    rng = np.random.default_rng(0)
    U = rng.uniform([-180, 1], [180, 3], (rows, 2))
    y = function(np.radians(U[:, 0]), U[:, 1]) + noise * rng.standard_normal(rows)
    return Samples(U, y, inputs=["angle", "speed"], outputs=["y"])


def test_the_model_has_the_period_and_is_smooth_across_the_seam():
    def wave(a, s):
        return np.exp(np.sin(a + 1)) + s**2

    result = unbraid.decouple(table(wave), periodic=PERIOD)
    model, U = result.model, np.c_[np.linspace(-180, 180, 101), np.full(101, 2)]
    np.testing.assert_allclose(model(U + np.array([3 * 360, 0])), model(U), atol=1e-12)
    np.testing.assert_allclose(*model.jacobian(U[[0, -1]]), atol=1e-12)
    truth = wave(np.radians(U[:, 0]), 2)
    np.testing.assert_allclose(model(U)[:, 0], truth, atol=0.02)
    low, high = result.interval(U + np.array([720, 0]))
    assert ((low[:, 0] < truth) & (truth < high[:, 0]) & (high - low < 0.2)[:, 0]).all()
    assert not model.outside([400, 2])
    assert "periodic in angle, with a period of 360" in str(result)


def test_a_phase_that_another_input_shifts_takes_one_branch():
    result = unbraid.decouple(table(lambda a, s: np.sin(a - 2 * s), 80, 0.05), periodic=PERIOD)
    np.testing.assert_allclose(result.model.phases, [[1, -1 / np.pi]], atol=0.01)
    assert result.model([10, 2]) == pytest.approx(result.model([370, 2]), abs=1e-12)
    assert result.error[0] < 0.1


def test_a_shifted_phase_without_noise_is_exact():
    result = unbraid.decouple(table(lambda a, s: np.sin(a - 2.5 * s), noise=0), periodic=PERIOD)
    assert (result.status, result.model.rank, result.notes) == ("exact", 1, ())


def test_a_wrong_period_is_remarked():
    result = unbraid.decouple(table(lambda a, s: a + s, 100), periodic=PERIOD)
    assert "may not have the given period in angle" in result.notes[-1]


def test_hours_that_repeat_are_not_taken_for_batches():
    rng = np.random.default_rng(0)
    U = np.c_[rng.integers(0, 24, 200) * 15, rng.random(200)]
    y = np.sin(np.radians(U[:, 0])) + U[:, 1] + rng.normal(0, 0.05, 200)
    assert not unbraid.decouple(Samples(U, y, inputs=["angle", "z"]), periodic=PERIOD).notes


def test_fit_finds_an_exact_periodic_law():
    result = unbraid.fit(table(lambda a, s: s**2 * np.sin(a), noise=0), periodic=PERIOD)
    assert result.status == "exact"
    assert result.model.formula() == "y = speed^2 sin(pi angle/180)"


def test_a_function_is_sampled_and_its_trials_are_periodic_too():
    result = unbraid.decouple(
        lambda u: np.cos(u[0]) + u[1] ** 2,
        bounds=([0, 0], [2 * np.pi, 1]),
        periodic={"u1": 2 * np.pi},
    )
    assert result.status == "exact"
    assert result.trials[-1].model([100, 0.5]) == pytest.approx(np.cos(100) + 0.25)

import itertools

import joblib
import numpy as np
import pytest

from unbraid import RepeatabilityWarning, decouple, sample

BOX = ([-1, -1], [1, 1])


def noisy(level=0.01):
    rng = np.random.default_rng(0)
    return lambda u: (u[..., 0] + 2 * u[..., 1]) ** 2 + level * rng.standard_normal(u.shape[:-1])


@pytest.mark.parametrize("vectorised", [None, False, True])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_noise_is_named_at_the_callers_line(vectorised, n_jobs):
    with joblib.parallel_config("threading"), pytest.warns(RepeatabilityWarning) as caught:
        samples = sample(noisy(), BOX, count=9, vectorised=vectorised, n_jobs=n_jobs)
    (warning,) = caught
    assert warning.filename == __file__
    assert samples.notes == (str(warning.message),)
    assert "does not repeat its answers" in samples.notes[0]
    assert "training" not in samples.notes[0]


def test_a_state_is_named():
    counter = itertools.count()
    with pytest.warns(RepeatabilityWarning, match="keep a state"):
        sample(lambda u: u[0] + next(counter), BOX, count=3, jacobian=False)


def test_a_noisy_simulator_is_still_decoupled():
    with pytest.warns(RepeatabilityWarning):
        samples = sample(noisy(), BOX, count=100, jacobian=False)
    V = decouple(samples, 1, degree=2).model.V
    np.testing.assert_allclose(V[1] / V[0], 2, rtol=0.01)


def test_noise_at_the_level_of_rounding_is_no_fault():
    assert sample(noisy(1e-16), BOX, count=9).notes == ()


@pytest.mark.parametrize(("count", "more"), [(10, 2), (1152, 8)])
def test_the_check_costs_few_calls(count, more):
    calls = []
    sample(lambda u: calls.append(u) or u[0], BOX, count=count, jacobian=False, vectorised=False)
    # With PyTorch or JAX imported, one more call looks for their arrays.
    assert len(calls) - count in (more, more + 1)


def test_a_function_may_overwrite_its_argument():
    def doubled(u):
        u *= 2
        return u

    samples = sample(doubled, BOX, count=9)
    assert np.array_equal(samples.values, 2 * samples.points)
    np.testing.assert_allclose(samples.jacobians, np.tile(2 * np.eye(2), (9, 1, 1)), atol=1e-9)

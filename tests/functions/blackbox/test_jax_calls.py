"""JAX functions, against the user's own call."""

import numpy as np
import pytest

from tests.helpers import cube
from unbraid import RepeatabilityWarning, SamplingError, sample

jax = pytest.importorskip("jax")
jnp, lax = jax.numpy, jax.lax

BOX, START = ([-1, -1], [1, 1]), jnp.zeros(2)


def relaxed(u):
    """Three steps of c <- (c + u^2) / 2 from 0."""
    return 7 / 8 * u**2


def step(c, u):
    return (c + u**2) / 2


FORMS = {
    "at": lambda u: u.at[:].multiply(7 / 8 * u),
    "at, single": lambda u: START.at[0].set(relaxed(u[0])).at[1].add(relaxed(u[1])),
    "scan": lambda u: lax.scan(lambda c, _: (step(c, u), None), START, length=3)[0],
    "while": lambda u: lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, step(s[1], u)), (0, 0 * u)
    )[1],
    "fori, jit": jax.jit(lambda u: lax.fori_loop(0, 3, lambda _, c: step(c, u), START)),
    "cond": jax.jit(lambda u: lax.cond(u[0] < 2, relaxed, lambda _: START, u)),
}


@pytest.mark.parametrize("form", FORMS)
def test_updates_and_control_flow(form):
    # Enough points for the function to be compiled.
    for way in (None, "jax", "differences", False) if form in ("at", "scan") else (None,):
        samples = sample(FORMS[form], BOX, count=64, jacobian=way)
        np.testing.assert_allclose(samples.values, relaxed(samples.points), atol=3e-7)
        if way is not False:
            expected = 7 / 4 * samples.points[:, None] * np.eye(2)
            tolerance = 2e-4 if way == "differences" else 5e-7
            np.testing.assert_allclose(samples.jacobians, expected, atol=tolerance)


def weights():
    return jax.random.normal(jax.random.key(0), (2,))


@pytest.mark.parametrize(("level", "gain"), [(0, 1), (1000, 0.01)])
def test_a_function_that_64_bit_mode_would_change(level, gain):
    samples = sample(lambda u: level + gain * (u @ weights()), BOX, count=8)
    w = gain * np.asarray(weights(), dtype=float)
    np.testing.assert_allclose(samples.values[:, 0], level + samples.points @ w, 2e-7, 2e-7)
    np.testing.assert_allclose(samples.jacobians[:, 0], np.tile(w, (8, 1)), rtol=2e-7)
    assert "other answers in double precision" in samples.notes[0]


def test_values_that_agree_by_chance():
    samples = sample(lambda u: u @ weights(), points=[[0.0, 0.0]])
    np.testing.assert_allclose(samples.jacobians[0, 0], weights(), rtol=2e-7)


def test_the_users_own_64_bit_mode_is_kept():
    jax.config.update("jax_enable_x64", True)
    try:
        samples, w = sample(lambda u: u @ weights(), BOX, count=8), np.asarray(weights())
    finally:
        jax.config.update("jax_enable_x64", False)
    np.testing.assert_allclose(samples.values[:, 0], samples.points @ w, atol=1e-15)


def test_an_ill_conditioned_function_still_gets_double_precision():
    samples = sample(lambda u: jnp.sin(3 * u), ([1000.0], [1001.0]), count=8)
    np.testing.assert_allclose(samples.values, np.sin(3 * samples.points), atol=1e-14)


def test_single_precision_inside_doubles_gets_a_longer_step():
    samples = sample(
        lambda u: jnp.sin(u.astype("float32")) + u, BOX, count=8, jacobian="differences"
    )
    expected = (np.cos(samples.points) + 1)[:, None] * np.eye(2)
    np.testing.assert_allclose(samples.jacobians, expected, atol=1e-4)


def test_python_branches_and_a_given_jacobian():
    def function(u):
        return u.at[0].mul(2) if u[0] > 0 else u

    def jacobian(u):
        return jnp.diag((0 * u).at[0].set(1.0 * (u[0] > 0)) + 1)

    samples = sample(function, points=(U := cube(64, 2)), jacobian=jacobian)
    np.testing.assert_allclose(samples.values[:, 0], U[:, 0] * (1 + (U[:, 0] > 0)))
    assert np.array_equal(samples.jacobians[:, 0, 0], 1 + (U[:, 0] > 0))


def test_what_cannot_be_differentiated_gets_differences():
    samples = sample(lambda u: float(u.at[0].mul(u[1])[0]), BOX, count=8)
    np.testing.assert_allclose(samples.jacobians[:, 0], samples.points[:, ::-1], atol=1e-9)
    assert "finite differences" in samples.notes[0]


def test_noise_is_named_and_not_frozen_by_compiling():
    rng = np.random.default_rng(0)
    with pytest.warns(RepeatabilityWarning):
        samples = sample(lambda u: u.at[0].add(rng.normal())[0], BOX, count=64, jacobian=False)
    assert np.std(samples.values[:, 0] - samples.points[:, 0]) > 0.5


def test_an_error_is_the_functions_own():
    with pytest.raises(SamplingError, match="ZeroDivisionError"):
        sample(lambda u: u.at[0].set(1 / 0), BOX, count=8)

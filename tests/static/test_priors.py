"""What the priors of the inexact search give: zeros, additive structure and smooth branches."""

import numpy as np
import pytest

from tests.helpers import cube
from unbraid import PolynomialBranch, Samples, decouple


def relative_error(model, f, points):
    truth = f(points).reshape(len(points), -1)
    return np.sqrt(np.mean((model(points) - truth) ** 2, axis=0)) / truth.std(axis=0)


def test_a_few_inputs_are_found_among_many():
    rng, V = np.random.default_rng(0), np.zeros((150, 2))
    V[:40:5] = rng.uniform(0.4, 1, (8, 2)) * rng.choice([-1, 1], (8, 2))

    def f(U):
        return np.tanh(U @ V[:, 0]) + 0.3 * (U @ V[:, 1]) ** 2

    U = cube(1000, 150)
    model = decouple(Samples(U, f(U) + 0.03 * rng.standard_normal(1000))).model
    assert (model.rank, model.V.any(axis=1).tolist()) == (2, V.any(axis=1).tolist())
    assert relative_error(model, f, cube(2000, 150, seed=1)) < 0.015


def test_additive_structure_is_found_as_such():
    def f(U):
        return np.sin(3 * U[:, 0]) + np.abs(U[:, 1]) + np.exp(U[:, 2]) + U[:, 3] ** 3

    U = cube(400, 6)
    model = decouple(Samples(U, f(U) + 0.03 * np.random.default_rng(0).standard_normal(400))).model
    np.testing.assert_array_equal(model.V, np.eye(6, 4))


def test_an_analytic_branch_needs_few_samples_and_goes_on_smoothly():
    def f(U):
        return np.sin(2 * U[:, 0] + U[:, 1])

    U = cube(40, 2)
    model = decouple(Samples(U, f(U))).model
    assert (model.rank, relative_error(model, f, cube(2000, 2, seed=1)) < 1e-3) == (1, True)
    assert np.abs(model(cube(2000, 2, seed=1) * 1.2)).max() < 1.1


@pytest.mark.parametrize("cut", [np.vectorize(lambda a: float(f"{a:.6g}")), np.float32])
def test_a_rounded_polynomial_comes_back_as_that_polynomial(cut):
    U = cube(300, 3)
    result = decouple(Samples(cut(U), cut((U @ [1, 2, 3]) ** 3)))
    assert [(type(g), g.degree) for g in result.model.branches] == [(PolynomialBranch, 3)]
    assert result.error[0] < 5e-6


def test_a_curve_at_many_times_is_fitted(limit_work):
    limit_work(0.3)
    t = np.linspace(0.05, 2, 200)

    def f(U):
        return np.exp(-t * (1 + 0.3 * U[:, :1])) * np.cos(t * (3 + U[:, 1:2]))

    U = cube(60, 3)
    result = decouple(Samples(U, f(U)))
    errors = relative_error(result.model, f, cube(500, 3, seed=1))
    assert np.median(errors) < 0.03
    assert errors.max() < 3 * result.error.max()


@pytest.mark.parametrize("seed", range(3))
def test_many_weak_effects_in_few_rows_lose_nothing_to_a_linear_fit(seed):
    rng, (U, T) = np.random.default_rng(seed), np.split(cube(2100, 20, seed=seed), [100])
    slopes = 0.4 * rng.standard_normal(20)
    y, new = (X @ slopes + 0.5 * rng.standard_normal(len(X)) for X in (U, T))
    plane = np.linalg.lstsq(np.c_[U, np.ones(100)], y, rcond=None)[0]
    model = decouple(Samples(U, y)).model
    assert (model(T)[:, 0] - new).std() < 1.1 * (T @ plane[:-1] - new).std()


def test_unrelated_outputs_are_not_taken_for_noise():
    U, T = np.split(cube(700, 8), [200])
    result = decouple(Samples(U, np.sin(2 * U)))
    assert relative_error(result.model, lambda X: np.sin(2 * X), T).max() < 0.01

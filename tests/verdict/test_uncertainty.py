import pickle

import numpy as np
import pytest

from benchmarks import planted
from benchmarks.real import covered, noisy, regressed
from tests.helpers import cube, random_model, sampled
from unbraid import InputError, Polynomial, Samples, decouple
from unbraid.model.basis import PolynomialBasis
from unbraid.problem.scaling import fit_scaling
from unbraid.search.budget import Budget
from unbraid.varpro import moves
from unbraid.varpro.metric import Signal
from unbraid.varpro.objective import Objective


def result_for(kind, seed):
    rng = np.random.default_rng([seed, 1])
    truth = planted.make(planted.Family(3, 2, 2, 3), seed)
    if kind == "covariance":
        E, C, S = regressed(truth, rng)
        return decouple(Polynomial(E, C, covariance=S), 2, bounds=(-1, 1)), truth
    truth = planted.make_smooth(3, 2, 1, seed) if kind == "spline" else truth
    U = 0.3 + truth.points(300, seed)
    Y = noisy(truth.values(U), 0.01, rng)
    J = noisy(truth.jacobians(U), 0.03, rng) if kind == "gradients" else None
    options = {"basis": "spline"} if kind == "spline" else {"degree": 3}
    return decouple(Samples(U, Y, J), truth.rank, **options), truth


@pytest.mark.parametrize("kind", ["values", "gradients", "covariance", "spline"])
def test_intervals_cover_the_truth(kind):
    shares = np.mean([covered(*result_for(kind, seed)) for seed in range(20)], axis=0)
    assert shares.min() >= 0.84
    assert shares.mean() < 0.995


def test_a_band_is_that_of_linear_regression():
    x, rng = 2 + cube(2000, 1), np.random.default_rng(0)
    y = x[:, 0] ** 2 + 0.1 * rng.standard_normal(2000)
    table, at = x ** np.arange(3), np.array([1.0, 2.5])
    for linear in (False, True):
        result = decouple(Samples(x, y), 1, degree=2, linear=linear)
        low, high = result.uncertainty.band(0, at, level=0.6827)
        rows = at[:, None] ** np.arange(3) * [0, not linear, 1]
        expected = 0.1 * np.sqrt(np.sum(rows @ np.linalg.inv(table.T @ table) * rows, axis=1))
        np.testing.assert_allclose((high - low) / 2, expected, rtol=0.08)


@pytest.mark.parametrize("linear", [False, True])
def test_the_scatter_sums_each_points_own_gradient(linear):
    data, _ = fit_scaling(sampled(random_model(3, 2, 4, 4), cube(20, 3)), linear)
    objective = Objective(data, PolynomialBasis(3, 1 + linear), Budget())
    fit = moves.random_fit(objective, 2, np.random.default_rng(0))
    values, jacobians = fit.residual.values, fit.residual.jacobians
    alone = (Signal(values * row[:, None], jacobians * row[:, None]) for row in np.eye(20))
    gradients = np.array([fit.adjoint(objective.without_affine(signal)) for signal in alone])
    found = objective.metric.scatter(fit.derivatives(), fit.residual)
    np.testing.assert_allclose(found, gradients.T @ gradients, atol=1e-12 * found.max())


def test_free_directions_have_infinite_errors():
    U = cube(400, 3)
    y = noisy(U[:, 0] ** 3 + U[:, 1] * U[:, 2], 0.01, np.random.default_rng(0))
    result = decouple(Samples(U, y), 3, degree=3)
    assert sorted(g.degree for g in result.model.branches) == [2, 2, 3]
    assert np.isinf(result.uncertainty.V).any(axis=0).tolist() == [False, True, True]
    assert np.isinf(result.uncertainty.band(1, 0.5)).all()


def test_only_noisy_fits_have_one(cubics):
    assert decouple(cubics).uncertainty is decouple(cubics, 1).uncertainty is None
    result, _ = result_for("values", 0)
    assert pickle.loads(pickle.dumps(result)) == result
    for arguments, level in (((2, 0.0), 0.9), ((0, 0.0), 95)):
        with pytest.raises(InputError):
            result.uncertainty.band(*arguments, level=level)

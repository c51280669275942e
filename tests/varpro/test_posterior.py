import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid import Samples
from unbraid.model import kernels
from unbraid.model.basis import SplineBasis
from unbraid.problem.scaling import Data, fit_scaling
from unbraid.search.budget import Budget
from unbraid.static.noisy import starts
from unbraid.varpro.bayes.knots import remove_knots
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.bayes.predictive import leave_one_out_residuals
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective


def posterior(V, gradients=False, seed=0, count=40):
    U, rng = cube(count, 3, seed=seed), np.random.default_rng(seed)
    y = np.sin(2 * U).sum(axis=1) + 0.1 * rng.standard_normal(count)
    J = 2 * np.cos(2 * U) + 0.1 * rng.standard_normal(U.shape) if gradients else None
    data = fit_scaling(Samples(U, y, J), linear=False, gaps=True)[0]
    metric = EntryMetric(data, False, np.ones((1, 4)), variance=1e-3)
    empty = starts.empty_posterior(Objective(data, SplineBasis(7, 1), Budget(), metric))
    return starts.add_branches(empty, V, np.ones((1, V.shape[1])), 3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_descent_is_the_gradient_of_the_penalised_error(seed, gradients):
    rng = np.random.default_rng(seed)
    fit = posterior(rng.standard_normal((3, 2)) * [[1, 1], [1, 0], [1, 1]], gradients, seed)
    step = 1e-6 * rng.standard_normal(fit.free.shape) * fit.free
    step[:, 3:] = 0
    step[:, :3] -= fit.V.T * np.sum(step[:, :3] * fit.V.T, axis=1, keepdims=True)
    change = fit.moved(-step.ravel()).error ** 2 - fit.moved(step.ravel()).error ** 2
    assert change / 4 == pytest.approx(np.vdot(fit.descent, step), rel=1e-4, abs=1e-13)


def test_the_evidence_of_branches_on_the_axes_is_that_of_a_gaussian_process():
    fit = posterior(np.eye(3))
    table = np.hstack(list(fit.table))
    table, y = table - table.mean(axis=0), fit.objective.target.values[:, 0]
    K = np.eye(len(y)) + table / fit.penalties.ravel() @ table.T
    exact = np.linalg.slogdet(K)[1] + y @ np.linalg.solve(K, y) / fit.variance
    assert fit.occam + fit.misfit**2 / fit.variance == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("gradients", [False, True])
def test_left_out_residuals_are_those_of_fits_without_each_point(gradients):
    fit = posterior(np.eye(3), gradients)
    data, (_, misses, _) = fit.objective.data, leave_one_out_residuals(fit)
    for k in range(0, 40, 8):
        weights = (np.arange(40) != k).astype(float)[:, None]
        rest = Data(data.U, data.Y, data.J, weights)
        objective = Objective(
            rest, fit.objective.basis, Budget(), fit.objective.metric.for_data(rest)
        )
        other = Posterior(objective, fit.V, fit.W, fit.layout, fit.prior)
        assert misses[k] == pytest.approx(other.residual.values[k], abs=2e-2 * misses.std())


def test_knots_are_removed_where_the_noise_hides_them():
    fit = posterior(np.eye(3))
    for i, g in enumerate(remove_knots(fit)):
        assert g.pieces <= 8
        change = g(fit.X[:, i]) - fit.branch_values[0][:, i]
        assert change @ change < fit.variance


@pytest.mark.parametrize("kernel", [1, 2, 13, 14, 29, 30])
def test_a_kernels_modes_are_orthonormal_and_carry_its_variance(kernel):
    mixtures, variances = kernels.modes(kernel)
    identity = np.eye(len(variances))
    np.testing.assert_allclose(mixtures.T @ mixtures / len(mixtures), identity, atol=1e-10)
    assert 0.95 < variances.sum() < 1 + 1e-9

import numpy as np
import pytest

from benchmarks import planted, races
from unbraid import Samples, decouple
from unbraid.model.basis import PolynomialBasis
from unbraid.numerics.optimiser import minimise
from unbraid.problem.scaling import fit_scaling
from unbraid.search.budget import Budget
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.whiteness import leaves_only_noise


def fitted(truth, branches, noise=0.01):
    data, scaling = fit_scaling(Samples(*races.task_of(truth, 0, noise)[:3]), linear=False)
    V, W = scaling.directions.T @ truth.V, truth.W / scaling.output_scale[:, None]
    objective = Objective(data, PolynomialBasis(truth.degree, 1), Budget())
    return minimise(Fit(objective, V[:, branches], W[:, branches]), steps=5, progress=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_told_from_a_missing_or_a_wasted_branch(seed):
    truth = planted.make("mixed-degrees", seed)
    assert leaves_only_noise(fitted(truth, [0, 1, 2, 3, 4, 5]))
    assert not leaves_only_noise(fitted(truth, [0, 1, 2, 3, 4]))
    assert not leaves_only_noise(fitted(truth, [0, 1, 2, 3, 4, 5, 5]))


def test_too_few_entries_show_nothing():
    assert not leaves_only_noise(fitted(planted.make("two-by-two", 0), [0, 1, 2]))


def test_a_large_noisy_problem_reaches_the_floor_without_restarts():
    truth, seen = planted.make("large", 0), []
    samples = Samples(*races.task_of(truth, 0, races.NOISE)[:3])
    result = decouple(samples, 40, degree=5, progress=seen.append)
    assert {state.rank for state in seen if state.error < 0.1} == {40}
    assert truth.error(result.model) < 1.1 * races.floor(truth, 0)
    np.testing.assert_allclose(result.error, races.NOISE, rtol=0.5)

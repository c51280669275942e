import numpy as np
import pytest

from tests.helpers import cube
from unbraid import Samples
from unbraid.functions import monomials
from unbraid.problem.components import standardise
from unbraid.problem.scaling import fit_scaling
from unbraid.search import budget
from unbraid.static.coupled import coupled_fit


def cubic(outputs, noise=0.0):
    U, rng = cube(600, 8), np.random.default_rng(0)
    Y = monomials.table(U, 3) @ rng.standard_normal((165, outputs))
    return fit_scaling(Samples(U, Y + noise * rng.standard_normal(Y.shape)), linear=False)[0]


@pytest.mark.parametrize("outputs", [1, 1000])
def test_a_polynomial_of_many_terms_is_matched_to_rounding(outputs):
    data = cubic(outputs)
    found = coupled_fit(data, 15, 1e-10, budget.Budget())
    assert (found.degree, found.exact) == (3, True)
    assert np.linalg.norm(found.polynomial(data.U) - data.Y) < 1e-13


def test_a_few_mixtures_of_many_noisy_outputs_show_their_degree():
    data = cubic(1000, noise=0.1)
    found = coupled_fit(data, 15, 1e-10, budget.Budget())
    assert (found.degree, found.exact) == (3, False)
    assert np.linalg.norm(found.polynomial(data.U) - data.Y) < 1.5 * found.misfit


def test_nothing_is_fitted_once_the_time_is_up(monkeypatch):
    monkeypatch.setattr(budget, "_GRACE", -1)
    assert coupled_fit(cubic(1), 15, 1e-10, budget.Budget(max_time=1e-9)) is None


@pytest.mark.parametrize("rank", [3, 40])
def test_the_components_of_a_large_table_are_those_above_its_noise(rank):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((700, rank)) @ rng.choice([-1, 1], (rank, 600))
    samples = Samples(cube(700, 2), signal + 0.1 * rng.standard_normal(signal.shape))
    assert standardise(samples, linear=False, gaps=False)[0].Y.shape == (700, rank)

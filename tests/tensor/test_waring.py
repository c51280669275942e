import numpy as np
import pytest

from unbraid.tensor import waring


@pytest.mark.parametrize("powers", [(3,), (1, 1), (2, 1), (2, 2), (1, 1, 1, 1), (4, 3, 2), (9, 1)])
def test_a_monomial_is_the_sum_of_its_powers(powers):
    V, c = waring.decompose_monomial(powers)
    X = np.random.default_rng(0).uniform(0.5, 1, (20, len(powers)))
    np.testing.assert_allclose((X @ V) ** sum(powers) @ c, (X**powers).prod(axis=1), rtol=1e-9)
    assert len(c) == waring.monomial_size(powers)


@pytest.mark.parametrize(
    "Q", [[[0, 1], [1, 0]], [[1, 2], [2, 4]], [[1e-9, 1, 0], [1, 0, 1], [0, 1, 3]], [[0]]]
)
def test_completing_squares_takes_as_many_as_the_rank(Q):
    V, c = waring.decompose_quadratic_form(np.array(Q, dtype=float))
    np.testing.assert_allclose(V * c @ V.T, Q, atol=1e-14)
    assert len(c) == np.linalg.matrix_rank(Q, 1e-11)


def test_sylvester_finds_two_quintics_behind_six_directions():
    true, given = np.array([[1, 1], [0.3, -1.7]]), np.array([np.ones(6), np.arange(6) - 2.5])
    weights = np.zeros((6, 1, 6))
    moments = np.vander(true[1], 6).sum(axis=0)
    weights[5, 0] = np.linalg.solve(np.vander(given[1]).T, moments)
    fewest = min(waring.decompose_binary_forms(given, weights, 5), key=np.size)
    np.testing.assert_allclose(np.sort(fewest[1]), np.sort(true[1]), rtol=1e-10)

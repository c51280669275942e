import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from unbraid.numerics import optimiser
from unbraid.tensor.algebraic import Subspaces
from unbraid.tensor.cpd import Decomposer
from unbraid.tensor.kruskal import is_provably_unique, kruskal_rank_range


def factors(shape, rank):
    rng = np.random.default_rng(1)
    return [rng.standard_normal((size, rank)) for size in shape]


def tensor(factors):
    return np.einsum("ar,br,cr->abc", *factors)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [((5, 5, 2), 5), ((2, 6, 9), 6), ((4, 4, 12), 9), ((20, 5, 4), 11), ((3, 1, 4), 3)],
)
def test_algebra_alone_is_exact(shape, rank):
    T = tensor(factors(shape, rank))
    found = Subspaces(T, 1e-12).decompose(rank, np.random.default_rng(0))
    np.testing.assert_allclose(tensor(found), T, atol=1e-8)


def test_algebra_declines_beyond_its_bound():
    assert Subspaces(tensor(factors((3, 3, 20), 6)), 1e-12).decompose(6, None) is None


@pytest.mark.parametrize("dense_limit", [0, 1500])
def test_gauss_newton_goes_where_algebra_cannot(monkeypatch, dense_limit):
    monkeypatch.setattr(optimiser, "DENSE_LIMIT", dense_limit)
    T = tensor(factors((5, 5, 5), 6))
    found, error = Decomposer(T)(6, np.random.default_rng(0))
    assert error < 1e-14
    np.testing.assert_allclose(tensor(found), T, atol=1e-13)


@given(arrays(int, st.tuples(st.integers(1, 4), st.integers(1, 6)), elements=st.integers(-2, 2)))
def test_kruskal_rank_matches_its_definition(A):
    def holds(k):
        subsets = itertools.combinations(A.T, k)
        return all(np.linalg.matrix_rank(np.array(subset)) == k for subset in subsets)

    k = max([0, *filter(holds, range(1, A.shape[1] + 1))])
    assert kruskal_rank_range(A.astype(float)) == (k, k)


def test_uniqueness_is_proved_past_kruskal_but_not_for_a_shared_column():
    assert is_provably_unique(*factors((4, 4, 12), 9))
    A, B, C = factors((4, 4, 12), 4)
    A[:, 1] = A[:, 0]
    assert not is_provably_unique(A, B, C)

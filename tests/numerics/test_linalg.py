import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from unbraid.numerics import linalg
from unbraid.numerics.threads import threads_for


@given(
    st.sampled_from([(5, 9), (40, 300), (300, 40), (70, 70)]),
    st.integers(0, 70),
    st.sampled_from([0, 3, 7, 12]),
)
def test_every_way_to_a_column_space_agrees_with_the_svd(shape, rank, decades):
    rng, rank = np.random.default_rng(rank), min(rank, *shape)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    sizes = np.logspace(0, -decades, rank)
    A = left * sizes @ right.T
    vectors, values = linalg.column_space(A, 1e-14)
    np.testing.assert_allclose(values[:rank], sizes, rtol=1e-5, atol=1e-14)
    assert (values[rank:] < 1e-14).all()
    np.testing.assert_allclose(vectors @ (vectors.T @ A), A, atol=1e-14)


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1.0, 1e160, 1e300])
def test_norms_survive_any_scale(size):
    A = np.array([[3.0, 0, 1 / size], [4, 0, 0]]) * size
    np.testing.assert_allclose(linalg.column_norms(A), [5 * size, 0, 1])


def test_a_long_table_has_the_same_statistics(monkeypatch):
    A = np.c_[1e6 + np.random.default_rng(0).standard_normal((999, 2)), np.full(999, 0.1)]
    whole = linalg.mean_and_std(A), linalg.min_and_max(A)
    monkeypatch.setattr(linalg, "CHUNK_ELEMENTS", 100)
    monkeypatch.setattr(linalg, "CACHE_ELEMENTS", 100)
    np.testing.assert_allclose((linalg.mean_and_std(A), linalg.min_and_max(A)), whole, rtol=1e-13)
    assert whole[0][1][2] == 0


def test_threads_are_limited_for_small_problems_and_then_restored():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = counts()
        with threads_for(10):
            assert set(counts()) == {1}
        with threads_for(10**9):
            assert max(counts()) == max(before)
        assert counts() == before


@pytest.mark.parametrize("size", [1, 2, 5])
def test_symmetric_eigenpairs_of_any_size(size):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    spectrum = np.arange(size) - 0.5
    values, vectors = linalg.symmetric_eigenpairs(Q * spectrum @ Q.T)
    np.testing.assert_allclose(values, spectrum, atol=1e-14)
    np.testing.assert_allclose(np.abs(vectors.T @ Q), np.eye(size), atol=1e-13)

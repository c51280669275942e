import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from unbraid.tensor import koszul


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 7))
def test_each_term_adds_the_same_rank(seed, p, rank):
    rng = np.random.default_rng(seed)
    T = np.einsum("ar,br,cr->abc", *rng.standard_normal((3, 7, rank)))
    values = np.linalg.svd(koszul.flattening(T, p, rng), compute_uv=False)
    assert np.sum(values > 1e-11) == rank * koszul.rank_of_one_term(p)
    assert values[0] <= np.linalg.norm(T) * (1 + 1e-12)

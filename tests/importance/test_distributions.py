import numpy as np
import pandas as pd
import pytest
from scipy import stats

import unbraid
from unbraid import InputError, Model

# f = a + a b + 2 c, as (a + b)^2 / 4 - (a - b)^2 / 4 and a linear term.
PRODUCT = Model(
    [[1, 1], [1, -1], [0, 0]],
    [[0.25, -0.25]],
    [[0, 0, 1]] * 2,
    linear=[[1, 0, 2]],
    inputs=["a", "b", "c"],
)
GIVEN = {"a": stats.norm(0, 2), "b": stats.expon(), "c": stats.binom(4, 0.5)}
# The variances of a (1 + E b), of a (b - E b) and of 2 c are 16, 4 and 4.
FIRST, TOTAL = np.array([[16, 0, 4]]) / 24, np.array([[20, 4, 4]]) / 24


def test_the_indices_under_distributions_match_the_closed_form():
    found = unbraid.sensitivity(PRODUCT, distributions=GIVEN)
    np.testing.assert_allclose([found.first, found.total], [FIRST, TOTAL], atol=2e-3)
    assert not found.notes


def test_points_give_their_own_marginals():
    U = np.transpose([d.rvs(50_000, random_state=k) for k, d in enumerate(GIVEN.values())])
    found = unbraid.sensitivity(PRODUCT, points=U)
    np.testing.assert_allclose([found.first, found.total], [FIRST, TOTAL], atol=0.01)
    assert not found.notes


def test_the_indices_agree_with_salib():
    sample, analyse = (pytest.importorskip(f"SALib.{part}.sobol") for part in ("sample", "analyze"))
    problem = {"num_vars": 3, "names": [*"abc"], "dists": ["norm", "lognorm", "unif"]}
    problem["bounds"] = [[1, 2], [0, 0.4], [0, 5]]
    U = sample.sample(problem, 2**14, calc_second_order=False, seed=1)
    theirs = analyse.analyze(
        problem, PRODUCT(U)[:, 0], calc_second_order=False, num_resamples=2, seed=1
    )
    given = {"a": stats.norm(1, 2), "b": stats.lognorm(0.4)}
    ours = unbraid.sensitivity(PRODUCT, (0, 5), distributions=given)
    np.testing.assert_allclose(
        [ours.first[0], ours.total[0]], [theirs["S1"], theirs["ST"]], atol=3e-3
    )


def test_correlated_points_are_remarked():
    U = np.random.default_rng(0).standard_normal((300, 3))
    U[:, 2] += 2 * U[:, 0]
    text = str(unbraid.sensitivity(PRODUCT, points=pd.DataFrame(U[:, ::-1], columns=[*"cba"])))
    assert "correlated, most of all a and c" in text


def test_a_category_takes_the_chances_of_its_levels():
    model = Model([[1], [1]], [[1]], [[0, 1]], inputs=["x", "k=b"], categories={"k": ["a", "b"]})
    given = {"x": stats.norm(0, 0.3), "k": {"a": 9, "b": 1}}
    np.testing.assert_allclose(
        unbraid.sensitivity(model, distributions=given).first, 0.5, atol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"distributions": {"d": stats.norm()}}, "'d' is no input"),
        ({"distributions": {"a": 3}}, "a needs a SciPy distribution"),
        ({"distributions": {"a": stats.norm(0, -1)}}, "with valid parameters"),
        ({"distributions": {"a": stats.norm()}}, "or distributions for b, c"),
        ({"points": np.zeros((5, 3)), "bounds": (0, 1)}, "bounds or points, not both"),
    ],
)
def test_bad_distributions_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        unbraid.sensitivity(PRODUCT, **options)


def test_a_distribution_must_stay_within_a_log_scale():
    law = unbraid.ScaledModel(Model([[1]], [[1]], [[0, 1]]), {"u1": "log"})
    assert unbraid.sensitivity(law, distributions={"u1": stats.lognorm(1)}).first == 1
    with pytest.raises(InputError, match="u1 has a log scale"):
        unbraid.sensitivity(law, distributions={"u1": stats.norm(5, 1)})

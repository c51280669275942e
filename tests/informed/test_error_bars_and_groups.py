import numpy as np
import pytest

import unbraid
from unbraid import InputError, Samples
from unbraid.sklearn import DecoupledRegressor


def noisy_line(rows=40):
    rng = np.random.default_rng(0)
    x, sigma = rng.uniform(1, 2, rows), rng.uniform(0.01, 0.2, rows)
    return x, 1 + 2 * x + sigma * rng.standard_normal(rows), sigma


def test_the_reduced_chi_square_of_a_line_is_the_textbooks():
    x, y, sigma = noisy_line()
    result = unbraid.decouple(Samples(x, y, sigma=sigma), 1, degree=1)
    misses = (y - np.polyval(np.polyfit(x, y, 1, w=1 / sigma), x)) / sigma
    assert result.reduced_chi_square[0] == pytest.approx(misses @ misses / 38, rel=1e-3)
    assert "with 38 degrees of freedom: the error bars account for the misfit" in str(result)
    assert unbraid.decouple(Samples(x, y), 1, degree=1).reduced_chi_square is None


@pytest.mark.parametrize(("factor", "words"), [(0.3, "too small"), (3, "too large")])
def test_wrong_error_bars_are_remarked(factor, words):
    x, y, sigma = noisy_line()
    assert words in " ".join(
        str(unbraid.fit(Samples(x, y, sigma=factor * sigma), layers=1)).split()
    )


def test_error_bars_follow_a_log_scale():
    x, y, sigma = noisy_line(300)
    result = unbraid.decouple(Samples(x, y, sigma=sigma), scales={"y1": "log"})
    assert result.reduced_chi_square[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("count", [2, 3, 12])
def test_groups_are_held_out_whole(count):
    rng = np.random.default_rng(0)
    U, groups = rng.random((120, 2)), rng.integers(0, count, 120)
    result = unbraid.decouple(Samples(U, U @ [1, 2] + rng.normal(0, 0.1, 120), groups=groups))
    fitted, held = (set(part.groups) for part in result.provenance.samples)
    assert held
    assert not fitted & held
    assert "in a new group" in str(result)


def test_the_error_of_grouped_rows_is_that_in_a_new_group():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(16), 12)
    U = rng.random((16, 2))[groups] + 0.05 * rng.standard_normal((192, 2))
    y = U[:, 0] + rng.normal(0, 0.3, 16)[groups] + 0.01 * rng.standard_normal(192)
    result = DecoupledRegressor().fit(U, y, groups=[f"lot {k}" for k in groups]).result_
    assert result.error[0] * y.std() > 0.2


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({"sigma": [1, 0, 1]}, r"sigma\[1\] is 0, but a standard deviation must be above 0"),
        ({"sigma": -1}, "sigma is -1"),
        ({"sigma": [1, 1]}, "sigma"),
        ({"sigma": 1, "weights": [1, 1, 1]}, "weights or sigma, not both"),
        ({"groups": ["a", None, "b"]}, r"groups\[1\] is missing"),
        ({"groups": [1, 2]}, "a label for each of the 3 points"),
        ({"groups": ["a"] * 3}, "only one group"),
    ],
)
def test_bad_facts_about_rows_are_refused(facts, cause):
    with pytest.raises(InputError, match=cause):
        Samples([1, 2, 3], [1, 2, 3], **facts)

import itertools

import numpy as np
import pytest

from tests.helpers import cube, random_model, sampled
from unbraid import Polynomial, Samples, decouple
from unbraid.fit.problem import Request, from_samples


def test_too_low_a_rank_is_approximate_with_a_true_error(cubics):
    result, U = decouple(cubics, 1, bounds=(-1, 1)), cube(5000, 2)
    error = np.sqrt(np.mean((result.model(U) - cubics(U)) ** 2, axis=0)) / cubics(U).std(axis=0)
    assert result.status == "approximate"
    assert result.notes == ("An exact model needs at least 2 branches.",)
    np.testing.assert_allclose(result.error, error, rtol=0.25)


def test_too_low_a_degree_is_approximate(cubics):
    result = decouple(cubics, 2, degree=2)
    assert result.status == "approximate"
    assert "degree 3" in result.notes[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("text", "rank"), [("x^2*y", 2), ("x^3*y", 3), ("x^2*y + 1e3*z^3", 3)])
def test_a_border_rank_is_degenerate(text, rank, seed):
    result = decouple(Polynomial.parse(text), rank, bounds=(-1, 1), seed=seed)
    assert result.status == "degenerate"


def test_a_fault_at_a_held_out_point_alone_is_seen(cubics):
    clean = sampled(cubics, cube(80, 2))
    held = from_samples(clean, Request(2, 3, False)).held_out.points[0]
    wrong = 1e-5 * (clean.points == held).all(axis=1)[:, None]
    for values, jacobians in [
        (clean.values + wrong, clean.jacobians),
        (clean.values, clean.jacobians + wrong[:, None]),
    ]:
        assert decouple(Samples(clean.points, values, jacobians), 2).status == "approximate"


def test_repeated_points_do_not_check_each_other():
    x = np.tile(np.linspace(-1, 1, 8), 30)
    assert decouple(Samples(x, np.exp(3 * x)), 1, degree=5).status == "approximate"


def test_points_on_a_line_prove_nothing_beside_it():
    model = random_model(3, 2, 2, 3)
    U = cube(100, 1) * [1, 2, 3]
    result = decouple(Samples(U, model(U)), 2, degree=3)
    assert result.status != "exact"
    assert "only 1 of the 3 input directions" in " ".join(result.notes)


def test_a_coarse_grid_proves_nothing_between_its_levels():
    U = np.array(list(itertools.product([-1, 0, 1], np.linspace(-1, 1, 20))))
    result = decouple(Samples(U, (U**3).sum(axis=1)), 2, degree=3)
    assert result.status != "exact"


def test_values_lost_in_their_level_are_not_exact(cubics):
    clean = sampled(cubics, cube(100, 2))
    result = decouple(Samples(clean.points, clean.values + 1e13, clean.jacobians), 2)
    assert result.status == "approximate"
    assert "rounding" in result.notes[-1]

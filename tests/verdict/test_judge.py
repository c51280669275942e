import itertools

import numpy as np
import pytest

from benchmarks import honesty
from tests.helpers import cube, misfit, random_model, sampled
from unbraid import Polynomial, Samples, decouple
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples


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


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("text", "rank"), [("x^2*y", 2), ("x^3*y", 3), ("x^2*y + 1e3*z^3", 3)])
def test_a_border_rank_is_degenerate(text, rank, seed, limit_work):
    limit_work(0.05)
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


LINE = np.linspace(-1, 1, 30)
GRID = np.array(list(itertools.product([-1, 0, 1], repeat=3)))
AXES = np.vstack([np.outer(LINE, unit) for unit in np.eye(3)])
CIRCLE = np.column_stack([np.cos(3 * LINE), np.sin(3 * LINE)])


@pytest.mark.parametrize(
    ("text", "points", "degree", "with_jacobians"),
    [
        ("x^3 + y^3 + z^3", GRID, 3, False),
        ("x^3 + y^3 + z^3", GRID, None, False),
        ("x*y + z", AXES, 2, False),
        ("x*y*z + x", AXES, 3, True),
        ("x^2 + 2*y^2", CIRCLE, 2, False),
    ],
)
def test_points_with_a_blind_spot_prove_nothing(text, points, degree, with_jacobians):
    f = Polynomial.parse(text)
    source = sampled(f, points) if with_jacobians else Samples(points, f(points))
    result = decouple(source, degree=degree)
    assert result.status == "approximate"
    assert "cannot check" in result.notes[0]


def test_jacobians_fill_the_gaps_of_a_grid():
    assert decouple(sampled(Polynomial.parse("x^3 + y^3 + z^3"), GRID)).status == "exact"


@pytest.mark.parametrize("row", range(4))
def test_one_far_sample_does_not_make_a_wrong_model_exact(row):
    f = Polynomial.parse("a = (x + y)^3 + (x - 2*y)^2; b = (x + y)^3 - 2*(x - 2*y)^2")
    U = cube(100, 2)
    U[row] = 1e4
    result = decouple(Samples(U, f(U)), 1, degree=3)
    assert result.status == "approximate"
    assert result.outliers.tolist() == [row]
    at_points = decouple(lambda u: f(u), 1, degree=3, points=U)
    assert at_points.status == "approximate"
    assert at_points.outliers.size or "far samples" in " ".join(at_points.notes)


@pytest.mark.parametrize(
    "text",
    [
        "x^5 + (x + y)^3 + 1e-12*(x + y)^2",
        "x^5 + (x + y)^3 + 1e-10*x^2 + 1e-8*y^2",
        "x + y^3 + 1e-18*y + 1e-16*y^2 + 1e-17*y^4",
        "1e-7*x^5 + y^3 + 1e-11*y^4 + 1e-3*(x + y)^3",
        "x^2 + y + 1e-17*x^3",
    ],
)
def test_unequal_coefficients_lose_no_term_that_matters(text):
    f = Polynomial.parse(text)
    result = decouple(f)
    assert result.status == "exact"
    assert misfit(result.model, f, cube(99, 2)) < 1e-8


def test_values_lost_in_their_level_are_not_exact(cubics):
    clean = sampled(cubics, cube(100, 2))
    result = decouple(Samples(clean.points, clean.values + 1e13, clean.jacobians), 2)
    assert result.status == "approximate"
    assert "rounding" in result.notes[-1]


@pytest.mark.parametrize(
    ("text", "rank"), [("x^2*y + 1e4*x", 3), ("x^2*y + 1e5*z^3", 4), ("x^3*y + 1e5*x", 4)]
)
def test_a_large_term_does_not_hide_a_border_rank(text, rank, limit_work):
    limit_work(0.1)
    f = Polynomial.parse(text)
    result = decouple(f, bounds=(-1, 1))
    assert (result.status, result.model.rank) == ("exact", rank)
    assert decouple(f, rank - 1, bounds=(-1, 1)).status == "degenerate"


def test_an_imitation_is_told_from_a_true_fit_of_rounded_samples():
    for seed in (553, 920008):
        assert honesty.outcome("border rank", seed) == ["degenerate"]
    clean = sampled(Polynomial.parse("(x + y)^3 - (x + 1.3*y)^3 + x + y"), cube(200, 2))
    short = np.vectorize(lambda value: float(f"{value:.12g}"))
    result = decouple(Samples(clean.points, short(clean.values), short(clean.jacobians)))
    assert (result.status, result.model.rank) == ("exact", 2)

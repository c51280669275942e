import numpy as np
import pytest

from benchmarks import planted
from benchmarks.recovery import as_samples
from tests.helpers import cube, random_model, sampled
from unbraid import InputError, Model, Polynomial, Samples, classical, decouple


@pytest.mark.parametrize("family", list(planted.FAMILIES)[:9])
def test_inside_kruskals_bound(family):
    problem = planted.make(family, 0)
    result = decouple(as_samples(problem, 0), method="cpd")
    assert (result.status, result.model.rank) == ("exact", problem.rank)
    assert problem.error(result.model) < 1e-10


@pytest.mark.parametrize("name", ["paper-example-1", "paper-example-4"])
def test_both_methods_print_the_same_model(known, name):
    source, _ = known[name]
    assert str(decouple(source, method="cpd").model) == str(decouple(source).model)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    ("family", "cause"),
    [
        ("one-output", "one output"),
        ("two-by-two", "not unique"),
        ("shared-output", "not unique"),
        ("shared-direction", "not unique"),
    ],
)
def test_where_it_cannot_work_it_names_the_default(family, cause, given):
    problem = planted.make(family, 0)
    with pytest.raises(InputError, match=f'{cause}.*method="auto"'):
        decouple(as_samples(problem, 0), problem.rank if given else None, method="cpd")


def test_it_needs_jacobians_and_has_no_linear_term(cubics):
    with pytest.raises(InputError, match="needs Jacobians"):
        decouple(Samples(cube(50, 2), cubics(cube(50, 2))), method="cpd")
    with pytest.raises(InputError, match="linear term"):
        decouple(cubics, linear=True, method="cpd")


@pytest.mark.parametrize(
    ("text", "rank"),
    [("3", 0), ("0*x", 0), ("(x + y)^3 - 1", 1), ("x + y; x - y", 2), ("x^2; x^3", 2)],
)
def test_trivial_functions(text, rank):
    result = decouple(Polynomial.parse(text), 2, method="cpd")
    assert (result.status, result.model.rank) == ("exact", rank)


def test_too_low_a_rank_is_approximate(cubics):
    assert decouple(cubics, 1, method="cpd").status == "approximate"


def test_drawn_points_and_samples_give_the_same_tensor(cubics):
    points = classical.operating_points(cubics, 7, bounds=([0, 5], [1, 6]), seed=3)
    assert (np.floor(points) == [0, 5]).all()
    J = classical.jacobian_tensor(cubics, points)
    assert np.array_equal(J, classical.jacobian_tensor(sampled(cubics, points)))


def test_rank_bound_and_a_capped_search():
    assert [classical.rank_bound(*s) for s in [(2, 3, 50), (4, 3, 2), (3, 4, 2)]] == [6, 6, 6]
    rotation = np.dstack([np.eye(2), [[0, -1], [1, 0]]])
    assert classical.find_rank(rotation).rank == 3
    assert classical.find_rank(rotation, max_rank=2).error > 0.1
    assert classical.find_rank(np.zeros((2, 2, 2))).rank == 0


def test_the_papers_k_is_not_always_enough():
    model, U = random_model(2, 6, 2, 3), cube(2, 2)
    assert classical.minimum_points(model.W, 3) == 2
    with pytest.raises(InputError, match="too few points"):
        classical.solve_branches(model.V, model.W, U, model(U), 3)


def test_more_than_the_constants_may_be_free():
    model, U = random_model(2, 1, 3, 4), cube(30, 2)
    found = classical.solve_branches(model.V, model.W, U, model(U), 4)
    assert classical.coefficient_error(found, model.expand()) < 1e-13


def test_comparisons_notice_a_difference():
    a, b = Model([[1], [0]], [[1]], [[0, 3, 4]]), Model([[1], [1]], [[1]], [[0, 3, 4]])
    assert classical.match(b, a).factor_error == pytest.approx(np.sqrt(0.5))
    c = Model([[2], [0]], [[1]], [[0, 1.5, 2]])
    assert classical.match(c, a).coefficient_error == pytest.approx([0.8])
    assert classical.coefficient_error(c, a.expand()) == pytest.approx([0.8])


def test_a_kruskal_rank_out_of_reach_is_bounded_not_guessed():
    with pytest.raises(InputError, match=r"is \d+ to 20"):
        classical.kruskal_rank(cube(20, 60))


def test_a_constant_output_goes_to_the_offset():
    f, U = Polynomial.parse("a = (x + y)^3 + 1; b = 2"), cube(20, 2)
    found = classical.find_rank(classical.jacobian_tensor(f, U))
    for model in (
        classical.solve_branches(found.V, found.W, U, f(U), 3),
        classical.integrate_branches(found.V, found.W, found.H, U, f(U), 3),
    ):
        assert classical.coefficient_error(model, f).max() < 1e-14


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_sizes(size):
    assert classical.kruskal_rank(size * np.eye(2)) == 2
    model = Model([[1]], [[1]], [[0, 2 * size]])
    assert classical.coefficient_error(model, Polynomial([[1]], [size])) == pytest.approx([1])


def test_too_few_points_counts_those_held_out(cubics):
    with pytest.raises(InputError, match=r"too few points.* 2 more"):
        decouple(sampled(cubics, cube(4, 2)), 2, degree=3, method="cpd")
    assert decouple(sampled(cubics, cube(6, 2)), 2, degree=3, method="cpd").status == "exact"

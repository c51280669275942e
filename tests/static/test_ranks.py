import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import planted
from benchmarks.ranks import dense, rounded
from benchmarks.recovery import SOURCES, as_polynomial, as_samples
from tests.helpers import cube, random_model, sampled, true_error
from unbraid import Model, Polynomial, Samples, ToleranceWarning, decouple
from unbraid.search import budget
from unbraid.static.tidy import UntidyModel, free_coefficients, tidy_model


def degrees(branches):
    return sorted(g.degree if isinstance(g.degree, int) else g.degree() for g in branches)


@pytest.mark.parametrize("family", planted.FAMILIES)
def test_every_planted_rank_is_found_and_proved_least(family):
    problem = planted.make(family, 3)
    for source in filter(None, (build(problem, 3) for build in SOURCES.values())):
        result = decouple(source)
        assert (result.status, result.model.rank) == ("exact", problem.rank)
        assert result.lower_bound == problem.rank
        if family != "shared-direction":
            assert degrees(result.model.branches) == degrees(g.trim() for g in problem.branches)


def test_a_rank_above_the_lower_bound_is_not_called_least():
    result = decouple(Polynomial.parse("x^3 - 3*x*y^2"))
    assert (result.status, result.model.rank, result.lower_bound) == ("exact", 3, 2)
    assert "one may exist" in str(result)
    assert "No smaller" not in str(result)


def test_spare_branches_are_trimmed_where_no_algebra_helps():
    assert decouple(as_samples(planted.make("frontier-10x1", 0), 0), 18).model.rank == 16


def test_a_linear_branch_is_linear(known):
    source = known["paper-example-4"][0]
    thirds = rounded(Polynomial(source.exponents, source.coefficients / 7), 5)
    for f in (source, sampled(source, cube(99, 3)), thirds):
        assert degrees(decouple(f).model.branches) == [1, 2, 2, 3]


def test_free_coefficients_raise_no_degree():
    V, W = np.array([[1.0, 0, 1, 1, 2], [0, 1, 1, -1, 1]]), np.ones((1, 5))
    C = np.array([[0, 1, 1, 1, 1.0]] * 4 + [[0, 1, 1, 0, 0]])
    C[:, 3] += free_coefficients(V, W, 3)[:, 0] / np.linalg.norm(V, axis=0) ** 3
    draft = UntidyModel(cube(50, 2), V, W, C, np.zeros(1), np.zeros((1, 2)))
    assert C[4, 3] != 0
    assert not tidy_model(draft, draft.outputs_less_offset).powers[4, 3:].any()


@pytest.mark.parametrize(
    ("text", "linear", "bound"),
    [
        ("x*y*z", False, 4),
        ("x^8 + y^8 + (x + y)^8 + (x - 2*y)^8", False, 4),
        ("a = (x + y)^3 + x; b = y", False, 2),
        ("a = (x + y)^3 + x; b = y", True, 1),
    ],
)
def test_the_bound_does_not_depend_on_the_rank_asked_for(text, linear, bound):
    source = Polynomial.parse(text)
    for f in (source, sampled(source, cube(200, len(source.inputs)))):
        assert decouple(f, 1, linear=linear).lower_bound == bound


@settings(max_examples=10)
@given(st.integers(0, 10**6), *[st.integers(1, 4)] * 4, st.sampled_from([0, 1e-9, 1e-6, 1e-2]))
def test_the_bound_is_never_above_the_truth(seed, m, n, r, degree, noise):
    model, draw = random_model(m, n, r, degree, seed), np.random.default_rng(seed).standard_normal
    clean = sampled(model, cube(80, m))
    Y, J = (A + noise * draw(A.shape) for A in (clean.values, clean.jacobians))
    for source in (Samples(clean.points, Y, J), rounded(model.expand(), 5)):
        assert decouple(source, r, degree=degree).lower_bound <= r


@pytest.mark.parametrize("method", ["auto", "cpd"])
@pytest.mark.parametrize(("tol", "rank"), [(0.3, 1), (3e-2, 2), (3e-4, 3), (1e-9, 4)])
def test_tol_gives_the_fewest_branches(tol, rank, method):
    V = np.linalg.qr(cube(4, 4))[0]
    model = Model(V, (2 + cube(4, 4, 1)) * [1, 1e-1, 3e-3, 3e-5], [[0, 1, 1, 1]] * 4)
    result = decouple(model.expand(), tol=tol, bounds=(-1, 1), method=method)
    assert result.model.rank == rank
    assert true_error(result.model, model).max() <= tol


def test_tol_with_no_algebra_to_start_from():
    source = dense(4, 1, 4, 0)
    result = decouple(source, tol=0.2, bounds=(-1, 1))
    assert result.status == "approximate"
    assert true_error(result.model, source).max() < 0.205
    assert decouple(source, result.model.rank - 1, bounds=(-1, 1)).error.max() > 0.2


@pytest.mark.parametrize("options", [{"max_rank": 1}, {"rank": 1}, {"degree": 2}, {"tol": 1e-30}])
def test_a_missed_tol_warns_at_the_caller(cubics, options):
    with pytest.warns(ToleranceWarning, match="No model found meets tol") as caught:
        result = decouple(cubics, **{"tol": 1e-3, **options})
    assert (result.status, caught[0].filename) == ("missed", __file__)
    assert result.error.max() == min(trial.error.max() for trial in result.trials) < 0.9


def test_max_rank_keeps_every_model_on_the_way():
    source = dense(4, 2, 3, 0)
    result = decouple(source, max_rank=4, bounds=(-1, 1))
    assert [trial.rank for trial in result.trials] == [1, 2, 3, 4]
    assert (result.status, result.trials[-1].model) == ("approximate", result.model)
    for trial in result.trials:
        assert trial.n_parameters == trial.model.n_parameters
        np.testing.assert_allclose(trial.error, true_error(trial.model, source), rtol=0.05)


def blurred(C):
    return C * (1 + 1e-4 * np.random.default_rng(0).standard_normal(C.shape))


@pytest.mark.parametrize("family", ["small", "two-by-two", "one-output", "beyond-3x2"])
@pytest.mark.parametrize("spoil", [4, 5, lambda C: C.round(4), np.float32, blurred])
def test_rounded_coefficients_give_the_planted_rank(family, spoil):
    problem = planted.make(family, 2)
    f = as_polynomial(problem, 0)
    f = Polynomial(f.exponents, spoil(f.coefficients)) if callable(spoil) else rounded(f, spoil)
    result = decouple(f)
    assert (result.status, result.model.rank) == ("approximate", problem.rank)
    assert result.lower_bound <= problem.rank
    assert problem.error(result.model) < 1e-3
    assert "rounded" in result.notes[0]


@pytest.mark.parametrize(
    "text", ["(x + y)^3 + 1e-4*(x - y)^3", "(10*x + 11*y)^3 + x^3", "1.2345*x^3 + 2.3456*y^2"]
)
def test_exact_coefficients_are_not_taken_for_rounded(text):
    result = decouple(Polynomial.parse(text))
    assert (result.status, result.model.rank, result.proved) == ("exact", 2, True)


def test_a_dense_polynomial_shows_the_trade_off(monkeypatch):
    monkeypatch.setattr(budget, "WORK_LIMIT", 4e10)
    result = decouple(dense(10, 1, 4, 0))
    errors = [trial.error[0] for trial in result.trials]
    assert (result.status, result.lower_bound) == ("approximate", 55)
    assert len(errors) > 8
    assert errors == sorted(errors, reverse=True)
    assert "only if you accept the error" in str(result)
    assert "saves nothing" in str(decouple(dense(3, 1, 3, 0)))


@pytest.mark.parametrize(
    ("text", "rank"),
    [
        ("1.8817*x^3 + 0.4629*x^2*y + 0.038*x*y^2 + 0.001*y^3", 1),
        ("100000*x^3 + 424300*x^2*y + 600000*x*y^2 + 282800*y^3", 1),
    ],
)
def test_other_ways_to_round(text, rank):
    result = decouple(Polynomial.parse(text))
    assert (result.status, result.model.rank) == ("approximate", rank)


def test_a_small_outputs_rounding_hides_nothing():
    f = as_polynomial(planted.make("small", 1), 0)
    result = decouple(Polynomial(f.exponents, (f.coefficients * [[100], [1], [1e-3]]).round(4)))
    assert (result.status, result.model.rank) == ("approximate", 3)


def test_a_weak_exact_branch_is_no_noise():
    close = Polynomial(*planted.make(planted.Family(2, 1, 3, 5, "close"), 0).expanded())
    short = Polynomial.parse("0.4*(3*x - 9*y)^3 - 1.4*(3*x - 9*y)^4 - (4*y)^4")
    for source, rank in (close, 3), (short, 2):
        result = decouple(source)
        assert (result.status, result.model.rank) == ("exact", rank)


def test_few_noisy_samples_are_not_overfitted():
    clean = sampled(random_model(3, 2, 2, 3), cube(8, 3))
    draw = np.random.default_rng(0).standard_normal
    Y, J = (A + 1e-7 * draw(A.shape) for A in (clean.values, clean.jacobians))
    result = decouple(Samples(clean.points, Y, J))
    assert (result.model.rank, result.lower_bound) == (2, 2)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import planted
from benchmarks.real import errors, noisy
from tests.helpers import cube, random_model, true_error
from unbraid import InputError, Polynomial, PolynomialBranch, Samples, SplineBranch, decouple


def kinds(result):
    return {type(branch) for branch in result.model.branches}


def noisy_values(truth, count, level=0.03, seed=0):
    U = truth.points(count, seed)
    return U, noisy(truth.values(U), level, np.random.default_rng([seed, 1]))


@pytest.mark.parametrize(("family", "basis"), [("small", "auto"), ("beyond-3x2", "polynomial")])
def test_noisy_values_reach_the_statistical_floor(family, basis):
    truth = planted.make(family, 1)
    U, Y = noisy_values(truth, 2000)
    result = decouple(Samples(U, Y), basis=basis)
    assert (result.model.rank, kinds(result)) == (truth.rank, {PolynomialBranch})
    assert truth.error(result.model) < 1.6 * 0.03 * np.sqrt(result.model.n_parameters / Y.size)
    np.testing.assert_allclose(result.error, 0.03, rtol=0.2)
    assert [t.model for t in result.trials if t.rank == truth.rank] == [result.model]


@pytest.mark.parametrize("rank", [3, None])
def test_a_smooth_function_gets_splines(rank):
    truth = planted.make_smooth(4, 2, 3, 0)
    result = decouple(truth.values, rank, bounds=(truth.low, truth.high))
    assert (result.status, result.model.rank, kinds(result)) == ("approximate", 3, {SplineBranch})
    assert truth.error(result.model) < 3e-4
    assert result.uniqueness in ("unique", "locally unique")
    assert "spline of" in result.summary()


def test_tol_takes_the_fewest_splines():
    truth = planted.make_smooth(4, 2, 3, 0)
    U, Y = noisy_values(truth, 600, 0.01)
    loose, tight = (decouple(Samples(U, Y), tol=tol) for tol in (0.7, 0.02))
    assert loose.model.rank < tight.model.rank == 3
    assert loose.error.max() <= 0.7
    assert tight.error.max() <= 0.02


def test_a_linear_term_beside_splines():
    truth, A = planted.make_smooth(4, 2, 2, 1), np.arange(8.0).reshape(2, 4) / 4
    U, Y = noisy_values(truth, 800, 0.01)
    model = decouple(Samples(U, Y + U @ A.T), linear=True).model
    assert model.rank == 2
    assert truth.error(lambda X: model(X) - X @ A.T) < 0.02


def test_splines_for_a_polynomial_on_request():
    f = Polynomial.parse("f = (x + 2*y)^5")
    result = decouple(f, basis="spline", bounds=(-1, 1))
    assert (result.model.rank, kinds(result)) == (1, {SplineBranch})
    assert true_error(result.model, f) < 1e-3
    with pytest.raises(InputError, match="leave it out"):
        decouple(f, basis="spline", degree=3)


def test_the_last_fit_uses_every_point():
    U = cube(80, 2)
    Y = noisy(U @ [1.0, 2.0], 0.1, np.random.default_rng(3))
    table = np.c_[np.ones(80), U]
    expected = table @ np.linalg.lstsq(table, Y, rcond=None)[0]
    np.testing.assert_allclose(
        decouple(Samples(U, Y), degree=1).model(U)[:, 0], expected, atol=1e-3
    )


def test_pure_noise_gets_no_branch():
    result = decouple(Samples(cube(300, 4), np.random.default_rng(1).standard_normal(300)))
    assert result.model.rank == 0
    assert 0.95 < result.error[0] < 1.4


def test_a_wide_table_needs_its_gradients():
    truth, rng = planted.make_smooth(50, 1, 2, 0), np.random.default_rng(0)
    U, Y = noisy_values(truth, 200, 0.05)
    with_gradients = decouple(Samples(U, Y, noisy(truth.jacobians(U), 0.05, rng)))
    assert truth.error(with_gradients.model) < 0.05
    plane = decouple(Samples(U, noisy(U @ truth.V[:, 0], 0.5, rng))).model
    assert [g.degree for g in plane.branches] == [1]


@pytest.mark.parametrize("per_output", [False, True])
def test_weights_quiet_the_noisy_rows(per_output):
    truth, rng = planted.make("small", 2), np.random.default_rng(0)
    U = truth.points(400, 0)
    levels = np.where(rng.random((400, 3 if per_output else 1)) < 0.5, 0.003, 0.3)
    Y = noisy(truth.values(U), levels, rng)
    result = decouple(Samples(U, Y, weights=levels.squeeze() ** -2), 3, degree=3)
    assert truth.error(result.model) < 0.002
    assert result.error.max() < 0.01


def test_rows_without_weight_are_not_there():
    model, U = random_model(3, 2, 2, 3), cube(100, 3)
    Y, weights = model(U), np.ones(100)
    Y[:10], weights[:10] = 1e6, 0
    assert decouple(Samples(U, Y, weights=weights)).status == "exact"


def test_each_output_gets_its_own_noise():
    truth = planted.make(planted.Family(3, 2, 2, 3), 0)
    U, Y = noisy_values(truth, 500, np.array([1e-4, 0.3]))
    found = errors(decouple(Samples(U, Y), basis="polynomial").model, U, truth.values(U))
    assert found[0] < 1e-4
    assert found[1] < 0.05


@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(0.05, 0.95), st.booleans())
def test_exact_samples_with_gaps_stay_exact(seed, share, linear):
    model, U = random_model(3, 2, 2, 3, seed, linear), cube(120, 3, seed)
    J = model.jacobian(U)
    J = np.ma.masked_array(J, np.random.default_rng(seed).random(J.shape) < share)
    result = decouple(Samples(U, model(U), J), linear=linear)
    assert (result.status, result.model.rank) == ("exact", 2)


def test_gradients_with_gaps_stand_in_for_values():
    model, U = random_model(10, 1, 2, 3), cube(40, 10)
    J = np.where(np.random.default_rng(0).random((40, 1, 10)) < 0.4, np.nan, model.jacobian(U))
    assert true_error(decouple(Samples(U, model(U), J)).model, model) < 1e-9


def test_an_approximation_is_best_at_the_given_points():
    f = Polynomial.parse("f = x^3 + y^3 + x*y*z + z^2")
    U = [0.8, 0.5, -0.5] + 0.15 * cube(400, 3)
    local, plain = decouple(f, 1, points=U), decouple(f, 1, bounds=(-1, 1))
    found = errors(local.model, U, f(U))
    assert found < errors(plain.model, U, f(U)) / 3
    assert local.error == pytest.approx(found, rel=0.3)
    assert local.model.outside([0, 0, 0])
    assert decouple(Polynomial.parse("f = (x + y)^3 + 7"), points=U[:, :2]).proved


def test_a_model_knows_its_range():
    U = cube(300, 1) + 0.05 * cube(300, 2, seed=1)
    model = decouple(Samples(U, np.tanh(20 * (U[:, 0] - U[:, 1]))), 1).model
    assert not model.outside(U).any()
    assert model.outside([[0.5, -0.5], [3, 3], [0.2, 0.2]]).tolist() == [True, True, False]
    model = decouple(Polynomial.parse("f = (x - y)^3"), bounds=(0, 2)).model
    assert model.outside([[0, 2], [0, 2.01]]).tolist() == [False, True]


def test_a_stop_returns_the_best_fit_so_far():
    seen = []

    def impatient(state):
        seen.append(state)
        if state.rank > 3:
            raise KeyboardInterrupt

    result = decouple(Samples(*noisy_values(planted.make("small", 0), 300)), progress=impatient)
    *before, last = seen
    assert (result.status, result.model.rank) == ("stopped", 3)
    assert {state.rank for state in before} == {3}
    assert [trial.rank for trial in result.trials] == [3, last.rank]
    assert result.error.max() < 1.1 * min(state.error for state in before) < before[0].error / 2


def bent(U):
    return np.tanh(2 * U[:, 0] + U[:, 1]) + 0.5 * (U[:, 1] - 0.7 * U[:, 2]) ** 2


@pytest.mark.parametrize("count", [14, 30])
@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"basis": "polynomial"}])
def test_a_small_table_is_not_interpolated(count, options):
    U = cube(count, 2, seed=count)

    def f(U):
        return (U.sum(axis=1) + 0.3 * U[:, 0] ** 2)[:, None]

    result = decouple(Samples(U, noisy(f(U), 0.05, np.random.default_rng(1))), **options)
    assert true_error(result.model, f) < 0.3


def test_a_value_without_weight_may_be_anything():
    U, weights = cube(200, 3), np.ones((200, 2))
    weights[::2, 1] = 0
    Y = noisy(np.c_[bent(U), U[:, 0] ** 3], 0.02, np.random.default_rng(0))
    first, second = (
        decouple(Samples(U, np.where(weights > 0, Y, fill), weights=weights), 3, degree=3)
        for fill in (0, 1e20)
    )
    assert first == second
    assert true_error(first.model, lambda U: np.c_[bent(U), U[:, 0] ** 3])[1] < 0.05


def test_repeated_rows_are_no_new_evidence():
    U = cube(150, 3)
    y = noisy(bent(U), 0.03, np.random.default_rng(0))
    assert decouple(Samples(U.repeat(4, axis=0), y.repeat(4))) == decouple(Samples(U, y))


def test_points_in_a_plane_need_only_its_branches():
    f = Polynomial.parse("f = (x + y)^3 + x*y*z")
    result = decouple(f, points=cube(200, 3) * [1, 1, 0])
    assert result.model.rank == 1
    assert result.error < 1e-12


def test_the_error_allows_for_points_past_the_knots():
    ratios = []
    for seed in range(5):
        U = cube(200, 3, seed)
        result = decouple(Samples(U, bent(U)), 2)
        ratios.append(result.error / true_error(result.model, lambda U: bent(U)[:, None]))
    assert 0.3 < np.median(ratios) < 10


def test_tails_that_may_miss_tol_get_a_note():
    truth = planted.make_smooth(8, 1, 2, 2)
    U = truth.points(300, 0)
    result = decouple(Samples(U, truth.values(U), truth.jacobians(U)), tol=2e-3)
    assert (result.status, result.error.max() <= 2e-3) == ("approximate", True)
    assert "past the ends" in result.notes[0]

import numpy as np
import pytest

from benchmarks import planted
from benchmarks.real import noisy
from tests.helpers import cube
from unbraid import JacobianWarning, Samples, decouple
from unbraid.static.solve import solve as static_solve
from unbraid.tabular import agreement, gradients

TRUTH = planted.make(planted.Family(3, 2, 2, 3), 0)
U = TRUTH.points(300, 0)
Y, J = noisy(TRUTH.values(U), 0.03, np.random.default_rng(0)), TRUTH.jacobians(U)


def error(jacobians, values=Y):
    return TRUTH.error(decouple(Samples(U, values, jacobians), basis="polynomial").model)


@pytest.fixture(scope="module")
def without():
    return error(None)


@pytest.mark.parametrize(("level", "ratio"), [(0, 0.7), (0.01, 0.7), (1, 1.1), (100, 1.1)])
def test_noisy_gradients_do_no_harm(without, level, ratio):
    assert error(noisy(J, level, np.random.default_rng(1))) < ratio * without


def test_a_few_wild_gradients_do_no_harm(without):
    wild = noisy(J, 0.01, np.random.default_rng(1))
    wild[::50] *= -30
    assert error(wild) < 0.7 * without


@pytest.mark.parametrize(
    ("jacobians", "message"),
    [
        (J * [1, 1000, 1], r"jacobians\[:, 0, 1\], d y1 / d u2, is about (1e\+03|99\d) times"),
        (J * [[1], [-1]], r"jacobians\[:, 1, 0\], d y2 / d u1, is about -(1|0\.9)"),
        (J[:, :, [2, 1, 0]], r"d y1 / d u1, matches d y1 / d u3 instead"),
        (J[:, ::-1], r"d y1 / d u1, matches d y2 / d u1 instead"),
        (J * 1.2, r"is about 1\.[12]"),
    ],
)
def test_wrong_columns_are_named_and_left_out(without, jacobians, message):
    with pytest.warns(JacobianWarning, match=message):
        assert error(jacobians) < 1.1 * without


def test_exact_values_survive_wrong_gradients():
    with pytest.warns(JacobianWarning) as caught:
        result = decouple(Samples(U, TRUTH.values(U), J * [1, 1, 57.3]))
    assert str(caught[0].message) in result.notes
    assert str(caught[0].message).count("57.3 times") == 2
    assert "u1" not in str(caught[0].message)
    assert TRUTH.error(result.model) < 1e-12


def test_too_few_branches_are_no_disagreement():
    assert decouple(Samples(U, Y, J), 1).model.rank == 1


def test_a_steep_function_is_not_lost_to_its_gradients():
    U = cube(200, 2)
    gradients = np.c_[60 / np.cosh(60 * U[:, 0]) ** 2, 2 * U[:, 1]]
    result = decouple(Samples(U, np.tanh(60 * U[:, 0]) + U[:, 1] ** 2, gradients), 2)
    assert result.error < 0.1


def test_a_small_table_is_checked_too():
    with pytest.warns(JacobianWarning, match="times what the values imply"):
        result = decouple(Samples(U[:32], Y[:32], 10 * J[:32]), 2, degree=3)
    assert TRUTH.error(result.model) < 0.2


def test_a_step_has_no_derivatives_to_blame():
    result = decouple(lambda u: float(u[0] + u[1] > 0), 1, points=cube(300, 2))
    np.testing.assert_allclose(result.model.V[:, 0], 1, atol=0.05)


def test_ctrl_c_during_the_check_starts_no_further_search(monkeypatch):
    searches = []

    def solve(problem, request, context, method):
        searches.append(problem)
        result = static_solve(problem, request, context, method)
        with context.budget.stoppable():
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(gradients, "solve", solve)
    with pytest.warns(JacobianWarning, match="about 1.2"):
        result = decouple(Samples(U, Y, J * 1.2), basis="polynomial")
    assert (result.status, len(searches), result.model.rank > 0) == ("stopped", 1, True)
    assert result.notes[0].startswith("Ctrl-C")


def test_a_steady_bias_is_allowed_for(without):
    bias = 0.3 * J.std(axis=0) * np.random.default_rng(2).standard_normal(J.shape[1:])
    samples = Samples(U, Y, noisy(J, 0.01, np.random.default_rng(1)) + bias)
    result = decouple(samples, basis="polynomial")
    assert TRUTH.error(result.model) < 0.8 * without
    assert "steady bias" in " ".join(result.notes)


def test_one_very_noisy_column_does_not_spoil_the_others(without):
    levels = np.where(np.arange(J.shape[2]) == 1, 30, 0.01)
    assert error(noisy(J, levels, np.random.default_rng(1))) < 0.7 * without


def test_the_first_check_needs_no_model():
    assert agreement.values_contradict_jacobians(
        Samples(U, Y, J * np.r_[57.3, np.ones(J.shape[2] - 1)])
    )
    assert not agreement.values_contradict_jacobians(Samples(U, Y, J))

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid import Samples, decouple
from unbraid.cli.main import main
from unbraid.sklearn import DecoupledRegressor
from unbraid.tabular.features import FALSE_ALARM_RATE, feature_mask
from unbraid.tabular.outliers import _beyond_the_tail

U, T = cube(300, 3), cube(2000, 3, seed=1)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(300)


def f(U):
    return np.tanh(2 * U[:, 0] + U[:, 1]) + (U[:, 2] - U[:, 1]) ** 2


def spoilt(values, changes):
    values = values.copy()
    values[list(changes)] = list(changes.values())
    return values


@pytest.mark.parametrize(
    "changes",
    [
        {5: -999},
        dict.fromkeys(range(40, 70), -999),
        {3: 4.5, 100: -3, 200: 1e12, 299: 30},
        {17: f(U)[17] + 1},
    ],
    ids=["one", "a dropout", "all sizes", "within the range"],
)
def test_gross_errors_are_listed_and_do_no_harm(changes):
    result = decouple(Samples(U, spoilt(f(U) + NOISE, changes)))
    assert result.outliers.tolist() == sorted(changes)
    assert (result.model(T)[:, 0] - f(T)).std() < 0.01
    assert result.error[0] < 0.03
    assert "outlier" in " ".join(result.notes)


@pytest.mark.parametrize(
    "values",
    [
        f(U) + 0.02 * np.random.default_rng(1).standard_t(3, 300),
        U[:, 2] + 30 * np.exp(-(((U[:, 0] + U[:, 1] - 0.3) / 0.03) ** 2)) + NOISE,
        U[:, 2] + 20 * (U[:, 0] > 0.95) + NOISE,
        np.exp(6 * U[:, 0] + 4 * U[:, 1]),
    ],
    ids=["heavy tails", "a peak", "a step", "steep"],
)
def test_true_features_stay(values):
    assert decouple(Samples(U, values), max_rank=3).outliers.size == 0


def test_a_narrow_peak_along_a_direction_of_its_own_stays():
    rng = np.random.default_rng(500)
    points, new = rng.uniform(-1, 1, (300, 2)), rng.uniform(-1, 1, (2000, 2))
    a, b = (v / np.linalg.norm(v) for v in rng.standard_normal((2, 2)))

    def truth(X):
        return np.sin(2 * X @ a) + 2 * np.exp(-0.5 * ((X @ b - 0.1) / 0.015) ** 2)

    result = decouple(Samples(points, truth(points) + 0.02 * rng.standard_normal(300)))
    assert result.outliers.size == 0
    assert np.std(result.model(new)[:, 0] - truth(new)) < 0.04


def test_an_exact_table_with_a_slip_is_matched_but_not_called_exact():
    values = np.c_[(U[:, 0] + 2 * U[:, 1]) ** 3, U[:, 2] ** 2]
    values[11, 1] += 5
    result = decouple(Samples(U, values))
    assert (result.status, result.model.rank, result.outliers.tolist()) == ("approximate", 2, [11])
    assert result.error.max() < 1e-12


@pytest.mark.parametrize(
    "options", [{"linear": True}, {}, {"scales": {"y1": "log"}}, {"scales": "auto", "linear": True}]
)
def test_suspects_are_tested_under_any_options(options):
    values = 1000 + U @ [1, 2, 3] + NOISE
    samples = Samples(U, spoilt(values, {17: values[17] + 1}))
    assert decouple(samples, degree=1, **options).outliers.tolist() == [17]


def test_a_value_without_weight_is_no_outlier():
    weights = np.arange(300) != 5
    samples = Samples(U, spoilt(f(U) + NOISE, {5: -999, 9: -999}), weights=weights)
    assert decouple(samples, 2).outliers.tolist() == [9]


def test_the_regressor_numbers_rows_as_they_were_given():
    regressor = DecoupledRegressor(2).fit(U, spoilt(f(U) + NOISE, {123: -999}))
    assert regressor.result_.outliers.tolist() == [123]
    assert "row 123," in regressor.result_.notes[-1]


def test_the_command_gives_lines(tmp_path):
    rows = [",".join(map(str, row)) for row in np.c_[U, spoilt(f(U) + NOISE, {5: -999})]]
    (file := tmp_path / "runs.csv").write_text("\n".join(["# a remark", "a,b,c,y", *rows]))
    done = CliRunner().invoke(main, ["decouple", str(file), "-r", "2", "--json"])
    found = json.loads(done.stdout)
    assert (found["outliers"], found["outlier_lines"]) == ([5], [8])
    assert found["notes"][-1].endswith("line 8.")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(40, 3000), st.integers(1, 4), st.floats(1e-100, 1e100), st.integers(0, 99))
def test_scores_far_beyond_the_rest_are_found_in_any_unit(count, wild, unit, seed):
    scores = np.abs(np.random.default_rng(seed).standard_normal(count))
    scores[:wild] = 1e4 * np.arange(1, wild + 1)
    found = _beyond_the_tail(scores * unit / np.median(scores * unit), FALSE_ALARM_RATE)
    assert np.flatnonzero(found).tolist() == list(range(wild))


@pytest.mark.parametrize("freedom", [1, 3, 1000])
def test_clean_residuals_seldom_have_outliers_whatever_their_tail(freedom):
    draws = np.abs(np.random.default_rng(0).standard_t(freedom, (1000, 200)))
    assert sum(_beyond_the_tail(scores, FALSE_ALARM_RATE).any() for scores in draws) <= 10


def test_neighbouring_rows_that_are_missed_alike_are_a_feature():
    x, rows = np.linspace(0, 1, 200)[:, None], np.array([20, 90, 91, 92, 93, 150, 151])
    misses = np.zeros((200, 1))
    misses[rows, 0] = [9, 3, 8, 9, 4, 7, -7]
    assert np.flatnonzero(feature_mask(rows, misses, x, x)).tolist() == [90, 91, 92, 93]

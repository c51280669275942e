import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import unbraid
from tests.helpers import cube, random_model
from unbraid.sklearn import DecoupledRegressor

MODEL, X = random_model(3, 2, 2, 3), cube(200, 3)


@estimator_checks.parametrize_with_checks([DecoupledRegressor()])
def test_scikit_learns_own_checks(estimator, check, limit_work):
    limit_work(0.003)
    check(estimator)


@pytest.mark.parametrize(
    "options", [{"rank": 1, "degree": 2}, {"rank": 2, "degree": 3, "linear": True}]
)
def test_the_checks_with_few_rows_pass_with_a_degree_given(options):
    estimator_checks.check_sample_weights_shape("given", DecoupledRegressor(**options))
    estimator_checks.check_sample_weights_not_overwritten("given", DecoupledRegressor(**options))


def test_too_few_rows_for_the_degree_lower_it_with_a_note():
    x = np.linspace(-1, 1, 5)[:, None]
    fitted = DecoupledRegressor(1, degree=6).fit(x, x[:, 0] ** 2)
    np.testing.assert_allclose(fitted.predict([[0.3]]), [0.09], atol=1e-10)
    assert fitted.result_.notes[-1] == "With so few rows, the degree is at most 2, not 6."
    assert fitted.degree == 6


def test_data_frames_keep_their_names():
    frame = pd.DataFrame(X, columns=["speed", "angle of attack", "θ"])
    targets = pd.DataFrame(MODEL(X), columns=["lift", "drag"])
    fitted = unbraid.sklearn.DecoupledRegressor().fit(frame, targets)
    assert (fitted.model_.inputs, fitted.model_.outputs) == ((*frame,), ("lift", "drag"))
    np.testing.assert_allclose(fitted.predict(frame), targets, atol=1e-9)
    assert fitted.fit(frame, targets["drag"]).model_.outputs == ("drag",)
    assert fitted.predict(frame).shape == (200,)
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(frame[["θ", "speed", "angle of attack"]])


def test_a_grid_search_over_a_pipeline_finds_the_rank():
    Y = MODEL(X) + 0.01 * np.random.default_rng(0).standard_normal((200, 2))
    pipeline = make_pipeline(StandardScaler(), DecoupledRegressor(degree=3))
    search = GridSearchCV(pipeline, {"decoupledregressor__rank": [1, 2]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"decoupledregressor__rank": 2}
    assert search.best_score_ > 0.999


def test_more_columns_than_rows():
    wide = cube(40, 2) @ cube(2, 60, seed=1)
    y = np.tanh(wide[:, 0])
    fitted = DecoupledRegressor().fit(wide[:30], y[:30])
    assert fitted.score(wide[30:], y[30:]) > 0.95
    assert "principal components" in fitted.result_.notes[0]


def test_without_scikit_learn_the_error_gives_the_command():
    code = "import sys; sys.modules['sklearn'] = None; import unbraid; unbraid.sklearn"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install '.[sklearn]'" in shown


def test_an_estimator_that_was_pickled_without_n_jobs_still_works():
    estimator = DecoupledRegressor(2)
    del estimator.n_jobs
    assert estimator.get_params()["n_jobs"] == 1


def test_a_fit_to_principal_components_keeps_the_reason_for_its_status():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((12, 30)), rng.standard_normal(12)
    with pytest.warns(unbraid.ToleranceWarning):
        notes = DecoupledRegressor(rank=1, tol=1e-6).fit(X, y).result_.notes
    assert "meets tol" in notes[0]
    assert "principal components" in notes[1]

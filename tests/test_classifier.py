import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.utils import estimator_checks

from unbraid import InputError
from unbraid.sklearn import DecoupledClassifier, DecoupledRegressor


@estimator_checks.parametrize_with_checks([DecoupledClassifier()])
def test_scikit_learns_own_checks(estimator, check, limit_work):
    limit_work(0.003)
    check(estimator)


def chances(X):
    return softmax(np.c_[(X[:, 0] + X[:, 1]) ** 2 - 2, 2 * X[:, 2], 0 * X[:, 0]], axis=1)


def test_three_classes_share_an_oblique_branch():
    rng = np.random.default_rng(0)
    X, T = rng.standard_normal((2, 700, 3))
    y = np.array(["far", "high", "low"])[(rng.random((700, 1)) > chances(X).cumsum(1)).sum(1)]
    fitted = DecoupledClassifier().fit(X, y)
    assert np.abs(fitted.predict_proba(T) - chances(T)).mean() < 0.04
    np.testing.assert_allclose(fitted.model_(T), fitted.predict_proba(T), atol=1e-12)
    assert fitted.model_.outputs == ("p_far", "p_high", "p_low")
    assert fitted.model_.W.shape[0] == 3
    with pytest.raises(InputError, match="monotone needs two classes"):
        DecoupledClassifier(monotone={0: "increasing"}).fit(X, y)


def test_the_estimators_take_knowledge_by_name_or_position_beside_categories():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"kind": rng.choice([*"ab"], 200), "age": rng.random(200), "day": rng.random(200)}
    )
    score = 3 * X.age + (X.kind == "b") + np.cos(2 * np.pi * X.day) - 2
    known = {"monotone": {"age": "increasing"}, "periodic": {2: 1}}
    estimators = [
        DecoupledClassifier(**known).fit(X, score + rng.logistic(size=200) > 0),
        DecoupledRegressor(**known).fit(X, score + rng.normal(0, 0.1, 200)),
        DecoupledRegressor(**known, family="poisson").fit(X, rng.poisson(np.exp(score))),
    ]
    grid = pd.DataFrame({"kind": "a", "age": np.linspace(-3, 4, 300), "day": 0.2})
    for estimator in estimators:
        values = estimator.model_(grid)[:, 0]
        assert np.diff(values).min() >= -1e-12
        assert values[-1] > values[0] + 0.5
        np.testing.assert_allclose(estimator.model_(grid.assign(day=5.2))[:, 0], values, rtol=1e-9)
        assert estimator.predict(grid).shape == (300,)

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import unbraid
from unbraid import InputError, Samples
from unbraid.refine.families import Binomial, Multinomial, Poisson
from unbraid.verdict.measures import measures_of
from unbraid.verdict.notes import knowledge


def has(result, kind):
    return any(isinstance(note, kind) for note in result.typed_notes)


def wave(U):
    return expit(3 * np.sin(U @ [1.2, -1.2, 0.8]))


@pytest.fixture(scope="module")
def labelled():
    rng = np.random.default_rng(0)
    U = rng.standard_normal((700, 3))
    return unbraid.decouple(Samples(U, rng.random(700) < wave(U)), family="binomial")


def test_an_oblique_wave_is_found_and_its_stated_loss_is_true(labelled):
    T = np.random.default_rng(1).standard_normal((20000, 3))
    p, truth = labelled.model(T)[:, 0], wave(T)
    loss, least = (-np.mean(truth * np.log(q) + (1 - truth) * np.log1p(-q)) for q in (p, truth))
    assert loss < least + 0.03
    assert labelled.measures["log_loss"][0] == pytest.approx(loss, abs=0.06)
    assert labelled.measures_by_model["linear"]["log_loss"][0] > loss + 0.15
    low, high = labelled.interval(T[:2000])
    assert np.mean((low[:, 0] < truth[:2000]) & (truth[:2000] < high[:, 0])) > 0.8


def test_the_summary_and_the_report_speak_of_labels(labelled):
    assert all(word in str(labelled) for word in ("log loss", "AUC", "held out", "1 / (1 + exp(-"))
    assert "log loss" in labelled._repr_html_()
    page = unbraid.report(labelled)
    assert "<h2>Calibration</h2>" in page
    assert "binomial likelihood" in page


def test_the_measures_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    scores, w = rng.normal(size=(50, 3)).round(1), rng.uniform(1, 2, (50, 1))
    y, counts = rng.integers(0, 3, 50), rng.poisson(2, (50, 1))
    found = measures_of(Binomial(np.c_[y > 0] * 1.0, w), scores[:, :1], scores[:, :1])
    p, options = expit(scores[:, 0]), {"sample_weight": w[:, 0]}
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(y > 0, p, **options))
    assert found["log_loss"] == pytest.approx(metrics.log_loss(y > 0, p, **options))
    found = measures_of(Multinomial(np.eye(3)[y], w), scores, scores)
    assert found["log_loss"] == pytest.approx(
        metrics.log_loss(y, Multinomial.mean(scores), **options)
    )
    found = measures_of(Poisson(counts, w), scores[:, :1], scores[:, :1])
    expected = metrics.mean_poisson_deviance(counts[:, 0], np.exp(scores[:, 0]), **options)
    assert found["deviance"] == pytest.approx(expected)


def test_repeated_trials_at_a_few_doses_give_the_maximum_likelihood():
    rng = np.random.default_rng(0)
    dose = np.repeat([1.0, 2, 3, 4], 300)
    y = rng.random(1200) < expit(1.2 * dose - 3)
    model = unbraid.decouple(Samples(dose, y), family="binomial").model
    expected = LogisticRegression(C=1e9).fit(dose[:, None], y).predict_proba([[1], [4]])[:, 1]
    np.testing.assert_allclose(model([[1], [4]])[:, 0], expected, atol=0.02)


def test_counts_with_every_kind_of_knowledge_together():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "hour": rng.uniform(0, 24, 500),
            "size": rng.uniform(1, 20, 500),
            "site": rng.choice([*"ab"], 500),
        }
    )
    rate = np.sqrt(frame["size"]) * np.exp(np.cos(frame.hour * np.pi / 12) + (frame.site == "b"))
    samples = Samples(frame, rng.poisson(rate), groups=np.arange(500) // 25)
    known = {"monotone": {"size": "increasing"}, "periodic": {"hour": 24}, "family": "poisson"}
    result = unbraid.decouple(samples, scales={"size": "log"}, **known)
    assert np.abs(np.log(result.model(frame)[:, 0] / rate)).mean() < 0.06
    assert result.measures["deviance"][0] == pytest.approx(1, abs=0.25)
    low, high = result.interval(frame, 0.9)
    fresh = rng.poisson(rate)[:, None]
    assert 0.88 < np.mean((low <= fresh) & (fresh <= high)) < 0.98
    assert "20 groups held out" in str(result)
    assert not has(result, knowledge.Overdispersed)


def test_overdispersed_counts_are_remarked_and_not_chased():
    rng = np.random.default_rng(0)
    x = rng.random(400)
    result = unbraid.fit(
        Samples(x, rng.poisson(20 * np.exp(x) * rng.gamma(3, 1 / 3, 400))), family="poisson"
    )
    assert has(result, knowledge.Overdispersed)
    np.testing.assert_allclose(
        result.model([[0.1], [0.9]])[:, 0], 20 * np.exp([0.1, 0.9]), rtol=0.15
    )


def test_separable_labels_and_a_rare_class_give_finite_models():
    U = np.random.default_rng(0).standard_normal((200, 2))
    U[:, 0] += np.sign(U[:, 0])
    separable = unbraid.decouple(Samples(U, U[:, 0] > 0), family="binomial")
    assert has(separable, knowledge.SeparableLabels)
    assert np.abs(separable.model.function(U)).max() < 50
    rare = unbraid.decouple(Samples(U, np.arange(200) == 7), family="binomial")
    assert has(rare, knowledge.RareClass)
    assert rare.model(U).mean() == pytest.approx(0.005, abs=0.002)
    assert np.isfinite(rare.measures["log_loss"]).all()


def test_labels_that_disagree_with_a_direction_are_remarked():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    samples = Samples(x, rng.random(300) < expit(-2 * x))
    result = unbraid.decouple(samples, family="binomial", monotone={"u1": "increasing"})
    assert has(result, knowledge.DataNotMonotone)
    assert np.diff(result.model(np.linspace(-50, 50, 999)[:, None])[:, 0]).min() >= -1e-12


def test_the_size_and_the_kind_of_branch_can_be_asked_for(labelled):
    samples = labelled.provenance.samples[0]
    model = unbraid.decouple(samples, 1, degree=5, family="binomial").model
    assert (model.rank, model.branches[0].degree, model.linear) == (1, 5, None)
    assert unbraid.fit(samples, family="binomial", max_parameters=5).model.n_parameters <= 5


def test_an_output_of_two_values_under_least_squares_gets_a_note(labelled):
    assert has(
        unbraid.decouple(labelled.provenance.samples[0], 1, degree=1), knowledge.TwoValuedOutputs
    )


@pytest.mark.parametrize(
    ("family", "bad", "cause"),
    [
        ("binomial", 2, "row 3, column y1: the binomial family needs labels that are 0 or 1"),
        ("binomial", 0.5, "but this is 0.5"),
        ("binomial", 0, "every value of y1 is 0"),
        ("poisson", -1, "row 3, column y1: the poisson family needs counts"),
        ("poisson", 1.5, "whole numbers"),
    ],
)
def test_values_outside_the_family_are_refused(family, bad, cause):
    with pytest.raises(InputError, match=cause):
        unbraid.decouple(Samples(np.arange(20), bad * (np.arange(20) == 3)), family=family)


def test_the_report_of_a_periodic_model_of_labels_keeps_the_names():
    rng = np.random.default_rng(0)
    U = rng.uniform(0, [2, 360], (200, 2))
    sick = U[:, 0] + np.sin(np.radians(U[:, 1])) + 0.5 * rng.normal(size=200) > 1
    samples = unbraid.Samples(U, 1.0 * sick, inputs=["age", "angle"], outputs=["sick"])
    result = unbraid.decouple(samples, 1, family="binomial", periodic={"angle": 360})
    text = re.sub("<[^>]*>", "", unbraid.report(result))
    assert "logit_sick = " in text
    assert not re.search(r"\bz\d+ = ", text)

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import unbraid
from tests.helpers import cube
from unbraid import InputError, Samples, decouple, simplify
from unbraid.functions.frozen import replace_fields
from unbraid.laws.draft import Draft
from unbraid.laws.recipe import refit
from unbraid.laws.static import first_static_fit
from unbraid.laws.uncertainty import estimate_uncertainty
from unbraid.search.budget import Budget
from unbraid.verdict.notes.laws import FittedConstants

X, TRUTH = np.linspace(0, 5, 80), (121.7, 223.4, -0.873)
NAMES = ["the constant in y1", "the factor of g1", "the rate of g1"]


def decay(x, constant, factor, rate):
    return constant + factor * np.exp(rate * x)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def first():
    return decouple(Samples(X, decay(X, *TRUTH) + 1.5 * noise(len(X))))


@pytest.fixture(scope="module")
def simple(first):
    return simplify(first)


def test_the_errors_of_a_decay_are_those_of_curve_fit(simple):
    found = simple.uncertainty
    assert isinstance(found, unbraid.Uncertainty)
    assert [*found.constants] == NAMES
    values, errors = np.transpose([*found.constants.values()])
    best, covariance = optimize.curve_fit(decay, X, decay(X, *TRUTH) + 1.5 * noise(len(X)), TRUTH)
    np.testing.assert_allclose(values, best, rtol=1e-5)
    ratios = errors / np.sqrt(covariance.diagonal())
    assert ((ratios > 0.999) & (ratios < 1.2)).all()
    assert found.branches[0].tolist() == [errors[1], errors[2], 0, 0, 0]
    assert (found.offset, found.V, found.W, found.linear) == (errors[0], 0, 0, None)
    assert f"the rate of g1 = {values[2]:.4f} +/- {errors[2]:.4f}" in simple.notes[-1]
    assert "standard errors" in simple.summary()
    assert pickle.loads(pickle.dumps(simple)) == simple


def refits(result, truth, deviations, rounded):
    """Yield the model and its uncertainty after a refit to each of many draws of the noise."""
    fit = first_static_fit(result, Budget())
    fit = fit.with_draft(Draft.of(result.model).with_rounded(rounded))
    for seed in range(200):
        other = refit(replace(fit, Y=truth(fit.U) + deviations(fit.U) * noise(fit.Y.shape, seed)))
        yield other.model, estimate_uncertainty(replace_fields(result, model=other.model), other)


@pytest.mark.parametrize("deviations", [lambda x: 1.5, lambda x: 0.01 * decay(x, *TRUTH)])
def test_the_errors_match_the_scatter_under_even_and_uneven_noise(simple, deviations):
    linear_term = 6
    runs = [*refits(simple, lambda x: decay(x, *TRUTH), deviations, [linear_term])]
    values, errors = np.transpose([[found.constants[k] for k in NAMES] for _, found in runs])
    ratios = errors.mean(axis=1) / values.std(axis=1)
    assert ((ratios > 0.85) & (ratios < 1.3)).all()
    low, high = np.transpose([found.band(0, 1.0) for _, found in runs])
    branch = decay(1.0, 0, *TRUTH[1:])
    assert np.mean((low < branch) & (branch < high)) > 0.9


def test_factors_and_exponents_have_errors_on_the_models_scales():
    U = np.exp(cube(300, 2))
    g = np.abs(np.log(U) @ [1, 0.6180]) ** 1.437
    Y = np.exp(np.outer(g, [1, 0.4142]) + 0.002 * noise((300, 2)))
    scales = dict.fromkeys(["u1", "u2", "y1", "y2"], "log")
    result = simplify(decouple(Samples(U, Y), rank=1, scales=scales))
    found, truth = result.uncertainty, {"log(u2) in x1": 0.618, "g1 in log(y2)": 0.4142}
    for name, value in (truth | {"the exponent of g1": 1.437}).items():
        assert abs(found.constants[name].value - value) < 4 * found.constants[name].error < 0.01
    own = found.V[1, 0], found.W[1, 0], found.branches[0][4]
    assert own == tuple(found.constants[name].error for name in [*truth, "the exponent of g1"])
    assert np.isfinite(found.band(0, [-1, 0, 1])).all()


def test_a_spline_has_a_band_but_no_constants():
    U = cube(400, 2)
    y = np.sinc(2 * (U @ [1, 0.5])) + 0.004 * noise(400)
    result = simplify(decouple(Samples(U, y), rank=1, basis="spline"))
    found, x = result.uncertainty, np.linspace(-2, 2, 21)
    assert (dict(found.constants), found.offset, found.branches[0].size) == ({}, np.inf, 0)
    low, high = found.band(0, x)
    truth = np.sinc(x) - 1 + result.model.branches[0](0)
    assert np.mean((low <= truth + 1e-12) & (truth - 1e-12 <= high)) > 0.8
    assert (high - low).max() < 0.02
    with pytest.raises(InputError, match="branch"):
        found.band(1, x)


def test_there_are_no_errors_where_they_would_mean_nothing(first):
    exact = simplify(decouple(Samples(X, decay(X, *TRUTH))))
    assert (exact.status, exact.uncertainty) == ("exact", None)
    U, v = cube(5, 3), np.array([0.5, 1, -0.5])
    y = np.exp(U @ v) + 1e-3 * noise(5)
    stand_in = decouple(Samples(U, y, np.outer(y, v)), rank=1)
    fit = first_static_fit(stand_in, Budget())
    assert (fit.uses_samples, estimate_uncertainty(stand_in, fit)) == (False, None)
    stopped = replace_fields(first, status=unbraid.Status.STOPPED)
    assert estimate_uncertainty(stopped, first_static_fit(first, Budget())) is None


def test_the_note_gives_as_many_digits_as_the_error_needs():
    entries = ("a", 3.96, 0.00065), ("b", 1234567.0, 1234.0), ("c", 2.0, np.inf)
    assert str(FittedConstants(entries, 5)) == (
        "Fitted constants, with standard errors that take the forms and any rounding as right: a "
        "= 3.96000 +/- 0.00065; b = 1.2346e+06 +/- 1.2e+03; c = 2, which the data do not "
        "determine; and 5 more in result.uncertainty.constants."
    )

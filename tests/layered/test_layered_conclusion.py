import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from unbraid import plot
from unbraid.cli import documents
from unbraid.layered.conclusion import layered_result
from unbraid.model.expression import Factor, Term
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples
from unbraid.search.budget import Budget
from unbraid.search.context import Context

NAMES = {"inputs": ["v", "t"], "outputs": ["F"]}


def drag(a=2.5, p=1.7, b=-0.8):
    """Return the formula F = a v^p exp(b t), with all three numbers fitted."""
    decay = Factor("exp", (Term(b, (0, 1), is_fitted=True),))
    return unbraid.LayeredModel.from_expressions(
        [(Term(a, (p, 0), (decay,), True, (0,)),)], **NAMES
    )


def peak(width=1.0):
    squares = unbraid.Model(
        np.eye(2), [[1, 1]], [[0, 0, width], [0, 0, 2]], inputs=["v", "t"], outputs=["s"]
    )
    decay = unbraid.NamedBranch("exp", [1, -0.1, 0, 0])
    outer = unbraid.Model([[1]], [[1]], [decay], inputs=["s"], outputs=["F"])
    return unbraid.LayeredModel([squares, outer])


def points(count, seed=0):
    return np.random.default_rng(seed).uniform(0.5, 4, (count, 2))


def noise(count, seed=1):
    return np.random.default_rng(seed).standard_normal((count, 1))


def conclude(model, U, Y, J=None, refit=True, **options):
    problem = from_samples(unbraid.Samples(U, Y, J, **NAMES, **options), Request(None, None, False))
    return layered_result(model, problem, Context(Budget(), np.random.default_rng(0)), refit=refit)


def constants(result):
    return np.array([*result.uncertainty.constants.values()]).T


@pytest.fixture(scope="module")
def noisy():
    U = points(200)
    return conclude(drag(2.501), U, drag()(U) + 0.05 * noise(200))


@pytest.fixture(scope="module")
def smooth():
    U = points(200)
    return conclude(peak(1.01), U, peak()(U) + 0.01 * noise(200))


def test_a_formula_is_exact_only_if_it_matches_the_held_out_rows():
    U = points(60)
    exact = conclude(drag(), U, drag()(U))
    assert exact.status == "exact" and exact.model.expressions == drag().expressions
    assert "+/-" not in exact.summary()
    assert conclude(drag(p=1.7001), U, drag()(U)).status == "approximate"


def test_two_levels_of_an_input_prove_no_formula():
    U = np.c_[points(60)[:, 0], np.resize([1.0, 2.0], 60)]
    result = conclude(drag(), U, drag()(U))
    assert result.status == "approximate" and "t takes only 2 values" in result.notes[0]


def test_standard_errors_are_those_of_nonlinear_least_squares(noisy):
    from scipy.optimize import curve_fit

    U = points(200)
    Y = drag()(U) + 0.05 * noise(200)
    best, covariance = curve_fit(lambda U, *c: drag(*c)(U)[:, 0], U, Y[:, 0], [2.5, 1.7, -0.8])
    values, errors = constants(noisy)
    assert noisy.uncertainty.formula == "F = c1 v^c2 exp(-c3 t)"
    np.testing.assert_allclose(values, abs(best), rtol=1e-6)
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=0.2)
    assert noisy.error[0] == pytest.approx(0.05 / Y.std(), rel=0.1)


def test_intervals_follow_noise_that_is_proportional_to_the_value():
    U, new = points(400), points(4000, 2)
    result = conclude(drag(2.51), U, drag()(U) * (1 + 0.02 * noise(400)))
    truth = drag()(new)
    (low, high), observed = result.interval(new, 0.9), truth * (1 + 0.02 * noise(4000, 3))
    is_covered, is_small = (low < observed) & (observed < high), truth < np.median(truth)
    assert is_covered[is_small].mean() == pytest.approx(0.9, abs=0.04)
    assert is_covered[~is_small].mean() == pytest.approx(0.9, abs=0.04)


def test_weights_keep_bad_rows_out_of_the_constants():
    U, sigma = points(200), np.resize([1e-4, 1.0], 200)
    result = conclude(drag(2.51), U, drag()(U) + sigma[:, None] * noise(200), weights=sigma**-2)
    np.testing.assert_allclose(constants(result)[0], [2.5, 1.7, 0.8], atol=1e-4)


def test_good_jacobians_sharpen_the_constants_even_with_gaps():
    U = points(60)
    J = drag().jacobian(U) + 1e-4 * noise(120).reshape(60, 1, 2)
    J[::3, 0, 1] = np.nan
    values, errors = constants(conclude(drag(2.51), U, drag()(U) + 0.1 * noise(60, 5), J))
    assert (abs(values - [2.5, 1.7, 0.8]) < 4 * errors).all() and errors.max() < 2e-4


@settings(max_examples=5, deadline=None)
@given(st.integers(-9, 9))
def test_the_units_of_the_output_scale_only_the_coefficient(noisy, power):
    U, unit = points(200), 10.0**power
    result = conclude(drag(2.501 * unit), U, unit * (drag()(U) + 0.05 * noise(200)))
    np.testing.assert_allclose(constants(result), constants(noisy) * [unit, 1, 1], rtol=1e-4)


def test_a_summary_has_the_formula_then_the_error_then_the_constants(noisy):
    for text in (noisy.summary(), noisy._repr_html_(), unbraid.report(noisy)):
        places = [text.index(part) for part in ("v^1.", "RMS error", "c2 = 1.")]
        assert places == sorted(places)
        assert not any(word in text for word in ("nique", "Condition", "Decoupling saves"))
    assert repr(noisy).startswith("<Result: approximate, a formula, error")


def test_the_json_object_has_the_constants(noisy):
    found = json.loads(json.dumps(documents.of_result(noisy)))
    assert found["constants"]["c2"] == noisy.uncertainty.constants["c2"]._asdict()


def test_a_smooth_model_keeps_its_zeros_and_has_its_branches_by_effect(smooth):
    new = points(500, 4)
    assert np.std(smooth.model(new) - peak()(new)) < 0.003
    np.testing.assert_array_equal(smooth.model.layers[0].V, [[0, 1], [1, 0]])
    assert "Layer 2 of 2" in smooth.summary() and smooth.uniqueness == "unknown"
    assert smooth.model.outside([[2, 2], [2, 9]]).tolist() == [False, True]


def test_results_survive_pickling_and_simplify(noisy, smooth):
    for result in (noisy, smooth):
        copy = pickle.loads(pickle.dumps(result))
        assert copy == result and copy.summary() == result.summary()
        np.testing.assert_array_equal(copy.interval([1, 2]), result.interval([1, 2]))
        simple = unbraid.simplify(result)
        assert simple.model is result.model and "left as it is" in simple.notes[-1]


def test_plots_show_each_layer_and_each_input(noisy, smooth):
    titles = [ax.get_title("left") for ax in plot.branches(smooth)]
    assert titles == ["layer 1", "layer 1", "layer 2"]
    x, y = plot.effects(noisy)[0, 0].lines[0].get_data()
    assert np.polyfit(np.log(x), np.log(y), 1)[0] == pytest.approx(1.7, abs=0.02)
    assert len(plot.branches(noisy)) == noisy.model.rank
    assert len(plot.diagram(smooth).child_axes) == 2
    assert "<h2>Layer 2</h2>" in unbraid.report(smooth.model)
    plt.close("all")

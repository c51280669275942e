import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from unbraid import InputError, Samples, SplineBranch
from unbraid.model.slopes import slope_range
from unbraid.verdict.notes import knowledge

UP = {"u1": "increasing"}


def table(function, rows=60, noise=0.2, inputs=2, seed=0):
    rng = np.random.default_rng(seed)
    U = rng.random((rows, inputs))
    return Samples(U, function(*U.T) + noise * rng.standard_normal(rows))


def least_step(model, k, sign=1, low=-30, high=30):
    """The worst change along input k, at points far beyond the samples and among them."""
    rng = np.random.default_rng(1)
    U = np.r_[
        rng.uniform(low, high, (3000, len(model.inputs))), rng.random((3000, len(model.inputs)))
    ]
    later = U + np.eye(U.shape[1])[k] * rng.exponential(0.05, (len(U), 1))
    return (sign * (model(later) - model(U))).min()


def has(result, kind):
    return any(isinstance(note, kind) for note in result.typed_notes)


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=12))
def test_the_range_of_a_splines_slope_is_exact(coefficients):
    g = SplineBranch(coefficients, low=-1, high=2)
    slopes = g.evaluate(np.linspace(-2, 3, 15001), 1)
    np.testing.assert_allclose(slope_range(g.to_curve()), (slopes.min(), slopes.max()), atol=1e-4)


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [([0, 2], (2, 2)), ([0, 1, 1], (-np.inf, np.inf)), ([0, -1, 0, 1], (-1, np.inf))],
)
def test_the_range_of_a_polynomials_slope(coefficients, expected):
    assert slope_range(unbraid.PolynomialBranch(coefficients).to_curve()) == expected


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1, -1]))
def test_the_model_is_monotone_everywhere_whatever_the_data_say(seed, sign):
    a, b, c = np.random.default_rng(seed).normal(0, 3, 3)
    samples = table(lambda x, z: np.sin(a * x + b * z) + c * x * z, seed=seed)
    direction = "increasing" if sign > 0 else "decreasing"
    model = unbraid.decouple(samples, monotone={"u1": direction}).model
    assert least_step(model, 0, sign) >= -1e-10


def test_a_true_constraint_lowers_the_error_of_small_noisy_tables():
    def plateau(x, z):
        return np.minimum(3 * x, 1) + z

    T, ratios = np.random.default_rng(9).random((2000, 2)), []
    for seed in range(4):
        samples = table(plateau, 50, 0.12, seed=seed)
        free, held = unbraid.decouple(samples), unbraid.decouple(samples, monotone=UP)
        assert not has(held, knowledge.DataNotMonotone)
        errors = [np.std(r.model(T)[:, 0] - plateau(*T.T)) for r in (held, free)]
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 1


def test_the_whole_slope_is_constrained_and_not_each_branch():
    def wavy(x, z):
        return 3 * x + 0.5 * np.sin(3 * x + 6 * z)

    result = unbraid.decouple(table(wavy, 300, 0.01), monotone=UP)
    assert result.error[0] < 0.02
    assert least_step(result.model, 0) >= 0


def test_data_that_disagree_are_named_and_the_error_says_so():
    samples = table(lambda x, z: z - 2 * x, 100, 0.05)
    result = unbraid.decouple(samples, monotone=UP | {"u2": "increasing"})
    (note,) = (n for n in result.typed_notes if isinstance(n, knowledge.DataNotMonotone))
    assert note.inputs == (("u1", "increasing"),)
    true_error = np.std(result.model(samples.points) - samples.values) / samples.values.std()
    assert result.error[0] == pytest.approx(true_error, rel=0.05)
    assert "monotone increasing in u1, u2" in str(result)


def test_exact_data_that_disagree_keep_their_other_inputs():
    result = unbraid.decouple(table(lambda x, z: z - x**3, 100, 0), monotone=UP)
    assert result.model.jacobian([0.5, 0.5])[0, 1] == pytest.approx(1, abs=0.2)


def test_an_exact_monotone_function_stays_exact():
    cubic = unbraid.Polynomial.parse("f = (a + b)^3 + a + b + 2")
    result = unbraid.decouple(cubic, monotone={"a": "increasing"})
    assert result.status == "exact"
    assert result.model([1, 1]) == pytest.approx(12)


def test_scales_categories_gradients_and_several_outputs_go_with_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.uniform(1, 50, 120), "kind": rng.choice(["a", "b"], 120)})
    rise = np.tanh(np.log(frame.dose) - 2) + (frame.kind == "b")
    Y = np.c_[rise, 2 * rise] + 0.1 * rng.standard_normal((120, 2))
    options = {"monotone": {"dose": "increasing"}, "scales": {"dose": "log"}}
    model = unbraid.decouple(Samples(frame, Y), **options).model
    grid = pd.DataFrame({"dose": np.geomspace(1e-6, 1e6, 4000), "kind": "b"})
    assert np.diff(model(grid), axis=0).min() >= -1e-12
    x = np.linspace(-2, 2, 30)
    result = unbraid.decouple(Samples(x, np.tanh(3 * x), 3 / np.cosh(3 * x) ** 2), monotone=UP)
    assert least_step(result.model, 0) >= -1e-12
    assert result.error[0] < 0.005


def test_fit_and_exported_code_keep_the_constraint():
    result = unbraid.fit(table(lambda x, z: np.tanh(9 * x - 4) + z**2), monotone=UP)
    names = {}
    exec(unbraid.export(result.model, "numpy"), names)
    exported = names["model"]
    exported.inputs = result.model.inputs
    assert least_step(exported, 0) >= -1e-10
    assert unbraid.simplify(result).model == result.model


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"monotone": {"age": "increasing"}}, "'age' is no input; the inputs are u1"),
        ({"monotone": {"u1": "up"}}, 'u1 must be "increasing" or "decreasing"'),
        ({"monotone": ["u1"]}, "monotone must be a mapping"),
        ({"monotone": UP, "periodic": {"u1": 1}}, "both monotone and periodic"),
        ({"monotone": UP, "degree": 3}, "monotone cannot be used with degree"),
        ({"monotone": UP, "method": "cpd"}, "cpd.* cannot be used with monotone"),
        ({"periodic": {"u1": 0}}, "the period of u1"),
        ({"periodic": {"u1": 1}, "scales": {"u1": "log"}}, "both periodic and on a log scale"),
        ({"family": "gamma"}, "family must be"),
        ({"family": "poisson", "tol": 0.1}, "cannot be used with tol"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, cause):
    with pytest.raises(InputError, match=cause):
        unbraid.decouple(table(np.add), **options)

import json
import pickle
from functools import reduce

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import unbraid
from tests.formulas import (
    DECAY,
    ONE,
    RELATIVITY,
    TORQUE,
    A,
    B,
    C,
    every_form_formula,
    formula_model,
    layered_model,
    of,
    term,
)
from tests.helpers import ROOT, cube, differenced
from unbraid import InputError, LayeredModel, Model, ScaledModel
from unbraid.cli.main import main
from unbraid.model.expression import FACTOR_FORMS, Factor, Term
from unbraid.model.scaled import with_categories
from unbraid.refine.parameters import ChainParameters

MODELS = {"layers": layered_model(), "formula": every_form_formula()}
SQUARE = Model([[1]], [[1]], [[0, 0, 1]], bounds=[[0], [2]])


def composed(model, points):
    return reduce(lambda X, layer: layer(X), model.layers, points)


def box_points(model, count=40):
    low, high = model.bounds
    return np.vstack([model.bounds, np.random.default_rng(1).uniform(low, high, (count, 3))])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_values_and_derivatives_are_those_of_the_layers_in_turn(model):
    points = 1.5 + cube(10, 3) / 2
    np.testing.assert_allclose(model(points), composed(model, points), atol=1e-13)
    np.testing.assert_allclose(model.jacobian(points), differenced(model, points), atol=1e-7)
    assert model.rank == sum(layer.rank for layer in model.layers)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_step_in_the_parameters_moves_the_values_as_predicted(model):
    points = cube(10, 3)
    unknowns = ChainParameters.of(model.chain, np.zeros(3))
    step = 1e-7 * np.random.default_rng(0).standard_normal(unknowns.free.sum())
    change = model.with_chain(unknowns.moved(step).chain)(points) - model(points)
    np.testing.assert_allclose(change, unknowns.derivatives(points).in_full() @ step, atol=1e-11)


def test_a_formula_holds_beyond_its_box_and_is_nan_outside_its_domain():
    model = formula_model(TORQUE, RELATIVITY, (term(1, a=0.5, b=0.5),))
    points = np.array([[0, -2, 3], [-1e-30, -1e20, 2e20], [1, -3, 2]])
    a, b, c = points.T
    with np.errstate(invalid="ignore"):
        truth = np.c_[a * b * np.sin(c), a / np.sqrt(1 - b**2 / c**2), np.sqrt(a * b)]
    np.testing.assert_allclose(model(points), truth, rtol=1e-15)
    assert np.isnan(model.jacobian(points[2])).tolist() == [[False] * 3, [True] * 3, [True] * 3]
    assert model.outside([[1.5, 1.2, 1.5], [1.5, 1.5, 1.2], [3, 1, 2]]).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("terms", "low", "high", "layers", "rank", "n_parameters"),
    [
        ((term(0.3, a=1, b=-2, c=0.5),), 1e-20, 1e10, 1, 0, 3),
        ((A, term(2, a=1, b=2), term(1, of("cos", C))), 1, 2, 1, 3, 2),
        ((term(1, a=1, b=1), term(1, of("sin", A))), -1, 1, 1, 3, 1),
        (DECAY, 1, 2, 1, 0, 3),
        (TORQUE, 1, 5, 2, 3, 1),
        (TORQUE, -1, 5, 2, 5, 1),
        (RELATIVITY, [1, 1, 3], [5, 2, 9], 2, 1, 3),
        (
            (term(1, of("", term(1, a=2), term(1, of("", B, C, power=2)), power=0.5)),),
            -1,
            1,
            2,
            3,
            3,
        ),
    ],
)
def test_the_layers_of_a_formula_are_few(terms, low, high, layers, rank, n_parameters):
    model = formula_model(terms, low=low, high=high)
    assert (len(model.layers), model.n_parameters) == (layers, n_parameters)
    points = box_points(model)
    np.testing.assert_allclose(composed(model, points), model(points), rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(model.layers[0].bounds, model.bounds)


def sums(factors):
    powers = st.tuples(*[st.sampled_from([0, 0, 0, 1, 1, 2, -1, 0.5])] * 3)
    terms = st.builds(lambda *x: Term(*x), st.sampled_from([1, -1, 0.3, 2]), powers, factors)
    return st.lists(terms, min_size=1, max_size=2).map(tuple)


def factors_of(inner):
    forms, powers = st.sampled_from([*FACTOR_FORMS]), st.sampled_from([1, 1, 2, -1, -0.5, 1 / 3])
    return st.lists(st.builds(lambda *x: Factor(*x), forms, inner, powers), max_size=2).map(tuple)


@settings(max_examples=25)
@given(
    st.recursive(sums(st.just(())), lambda inner: sums(factors_of(inner)), max_leaves=4),
    st.tuples(*[st.sampled_from([0.3, 0.3, -0.2, -1.1])] * 3),
)
def test_layers_text_and_exported_code_all_equal_the_formula(terms, low):
    model = formula_model(terms, low=np.array(low), high=np.add(low, 0.6))
    points = box_points(model, 10)
    points = points[(np.abs(model.jacobian(points)) < 1e3).all(axis=(1, 2))]
    assume(len(points))
    close, code = {"rtol": 1e-7, "atol": 1e-7}, {}
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(composed(model, points), model(points), **close)
    read = unbraid.Formula.parse(model.formula(None), inputs=model.inputs)
    np.testing.assert_allclose(read(points), model(points), **close)
    exec(unbraid.export(model, "numpy"), code)
    np.testing.assert_allclose(code["model_jacobian"](points), model.jacobian(points), **close)


def test_each_layer_has_its_own_range_and_its_own_names():
    logarithm = ScaledModel(Model([[1]], [[1]], [[0, 1]], bounds=[[-9], [0]]), {"u1": "log"})
    model = LayeredModel([SQUARE, logarithm])
    assert model.outside([[0.5], [1.5], [-0.5], [0]]).tolist() == [False, True, True, True]
    assert np.isnan(model([0]))
    lines = "x1 = u1", "g1(x1) = x1^2", "z1 = g1(x1)", "x2 = log(z1)", "g2(x2) = x2", "y1 = g2(x2)"
    assert str(model) == "\n\n".join(lines)
    assert model.formula() == "y1 = log(u1^2)"
    assert r"x_{2} &= \log(z_{1})" in unbraid.export(model, "latex")


def test_categories_reach_the_first_layer(tmp_path):
    names, levels = ["a", "b", "m=steel"], {"m": ("oak", "steel")}
    formula = formula_model((A, term(2, b=1, c=1)), inputs=names, low=0)
    for model in (formula, LayeredModel(formula.layers)):
        with_categories(model, levels).save(tmp_path / "m.json")
        loaded = unbraid.load(tmp_path / "m.json")
        assert loaded({"a": [1, 1], "b": [2, 2], "m": ["oak", "steel"]}).tolist() == [[1], [5]]
        assert loaded.layers[0].categories == levels


@pytest.mark.parametrize("name", MODELS)
def test_files_and_pickles_keep_every_bit(name, tmp_path):
    model = MODELS[name]
    model.save(tmp_path / "model.json")
    fixture = unbraid.load(ROOT / f"tests/data/layered-{name}-v1.json")
    copies = unbraid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)), fixture
    assert {model, *copies} == {model} != {formula_model(TORQUE)}


def first_term(content):
    return content["formulas"][0][0]


def nest(content):
    for _ in range(16):
        factor = first_term(content)["factors"][0] | {"argument": content["formulas"][0]}
        content["formulas"][0] = [first_term(content) | {"factors": [factor]}]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("layers", lambda d: d.update(version=2), "upgrade unbraid"),
        ("layers", lambda d: d.update(layers=[]), "1 to 100 models"),
        (
            "layers",
            lambda d: d["layers"].pop(1),
            r"layers\[1\] has 2 inputs, but layers\[0\] has 4",
        ),
        ("layers", lambda d: d["layers"].append(dict(d, layers=[])), r"damaged: layers\[3\]"),
        ("formula", lambda d: d.update(layers=[]), "unknown key 'layers'"),
        ("formula", lambda d: d["outputs"].pop(), "outputs"),
        ("formula", lambda d: first_term(d).update(coefficient="1"), r"\[0\].coefficient must be"),
        ("formula", lambda d: first_term(d).update(coefficient=10**400), "coefficient"),
        ("formula", lambda d: first_term(d).update(powers=[1, 2]), r"\[0\]\[0\].powers"),
        ("formula", lambda d: first_term(d).update(fitted_powers=[3]), "distinct inputs"),
        ("formula", lambda d: first_term(d).update(is_fitted=1), "is_fitted"),
        ("formula", lambda d: first_term(d)["factors"][0].update(form="exit"), "must be one of"),
        ("formula", lambda d: d["formulas"][2].extend(d["formulas"][2] * 2000), "2,000 terms"),
        ("formula", nest, "nested more than 16 deep"),
    ],
)
def test_a_damaged_file_is_refused(name, damage, message, tmp_path):
    damage(content := MODELS[name].to_document())
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        unbraid.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LayeredModel(SQUARE), "must be a list"),
        (lambda: LayeredModel([SQUARE, "x"]), r"layers\[1\] must be a Model"),
        (lambda: LayeredModel([SQUARE]).expand(), "needs a model of one layer"),
        (lambda: formula_model("a + b"), "tuple of terms"),
        (lambda: formula_model((ONE,), low=None).outside([1, 2, 3]), "does not record"),
        (lambda: unbraid.sensitivity(formula_model(RELATIVITY)), "not finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_sensitivities_of_the_ishigami_function():
    terms = term(1, of("sin", A)), term(7, of("sin", B, power=2)), term(0.1, of("sin", A), c=4)
    model = formula_model(terms, (A, term(2, b=1)), low=-np.pi, high=np.pi)
    found = unbraid.sensitivity(model)
    np.testing.assert_allclose(found.first, [[0.3139, 0.4424, 0], [0.2, 0.8, 0]], atol=2e-3)
    np.testing.assert_allclose(found.total, [[0.5576, 0.4424, 0.2437], [0.2, 0.8, 0]], atol=2e-3)


def test_the_active_subspace_of_two_layers_is_that_of_the_first():
    ridge = Model([[3], [4], [0]], [[1]], [[0, 1, 1]])
    found = unbraid.sensitivity(LayeredModel([ridge, SQUARE]), bounds=(-1, 1))
    np.testing.assert_allclose(found.directions[:, 0], [0.6, 0.8, 0], atol=1e-12)
    assert found.total[0, 2] == 0


def test_the_commands_show_evaluate_and_export_a_formula(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    formula_model(RELATIVITY, high=9).save("m.json")
    (tmp_path / "u.csv").write_text("a,b,c\n8,3,5\n1,2,1\n")
    shown, values, latex = (
        CliRunner().invoke(main, words.split()).output
        for words in ("show m.json", "eval m.json u.csv", "export m.json --to latex")
    )
    assert "y1 = a / sqrt(1 - b^2/c^2)\n\nA model with a formula and 3 parameters" in shown
    assert "1 point at which the model is not defined" in values
    assert "\n10.0\n" in values
    assert r"y_{1} &= \frac{a}{\sqrt{1 - \frac{{b}^{2}}{{c}^{2}}}}" in latex

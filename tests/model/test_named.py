import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.helpers import ROOT, cube, named_model, run_tool
from unbraid import InputError, NamedBranch
from unbraid.model.canonical import canonical_form

MODEL, FIXTURE = named_model(), ROOT / "tests/data/model-v4.json"


@given(st.sampled_from(MODEL.branches[1:]), st.floats(0.3, 2), st.integers(1, 2))
def test_each_derivative_is_the_slope_of_the_one_before(g, x, order):
    change = np.diff(g.evaluate(np.array([x - 1e-6, x + 1e-6]), order - 1))[0] / 2e-6
    assert g.evaluate(np.array(x), order) == pytest.approx(change, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("form", "exponent", "value", "text"),
    [
        ("exp", None, np.exp(-0.5), "exp(x - 1)"),
        ("logistic", None, 1 / (1 + np.exp(0.5)), "logistic(x - 1)"),
        ("gaussian", None, np.exp(-0.25), "exp(-(x - 1)^2)"),
        ("softplus", None, np.log(1 + np.exp(-0.5)), "softplus(x - 1)"),
        ("power", -1, -2, "(x - 1)^(-1)"),
        ("power", 0.5, np.nan, "(x - 1)^0.5"),
        ("log", None, np.nan, "log(x - 1)"),
        ("signed_power", 2, -0.25, "sign(x - 1) abs(x - 1)^2"),
    ],
)
def test_values_and_formulas(form, exponent, value, text):
    g = NamedBranch(form, [1, 1, -1, 0], exponent=exponent)
    assert (g(0.5), g.formula()) == (pytest.approx(value, nan_ok=True), text)


def test_an_input_that_is_named_as_a_function_is_quoted():
    assert '"logistic"' in MODEL.equations()


def test_the_canonical_form_is_the_same_function():
    np.testing.assert_allclose(canonical_form(MODEL)(cube(9, 3)), MODEL(cube(9, 3)), rtol=1e-12)


def test_a_file_of_version_4_opens_and_is_written_again(tmp_path):
    assert unbraid.load(FIXTURE) == MODEL
    MODEL.save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(FIXTURE.read_text())


def test_latex_compiles(tmp_path):
    text = unbraid.export(MODEL, "latex", digits=3)
    assert r"\sin(-1.5\,x_{4} + 0.25)" in text
    page = r"\documentclass{article}\usepackage{amsmath}\begin{document}" + text + r"\end{document}"
    (tmp_path / "m.tex").write_text(page)
    run_tool("pdflatex", "-halt-on-error", "m.tex", cwd=tmp_path)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: NamedBranch("cosh", [1, 1, 0, 0]), "must be one of exp"),
        (lambda: NamedBranch("power", [1, 1, 0, 0]), "needs an exponent"),
        (lambda: NamedBranch("exp", [1, 1, 0, 0], exponent=2), "has no exponent"),
        (lambda: NamedBranch("exp", [1, 1]), "coefficients"),
        (MODEL.expand, "no polynomial"),
        (lambda: unbraid.export(MODEL, "matlab", name="tanh"), "named branches"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("form", ["arcsin", "arctan"])
def test_the_inverse_functions_have_derivatives_and_run_in_a_loop(form):
    model = unbraid.Model([[0.3], [0.4]], [[1]], [NamedBranch(form, [1, 1, 0, 0])])
    (g,), x, h = model.branches, np.linspace(-0.8, 0.8, 9), 1e-6
    for order in (0, 1):
        slopes = (g.evaluate(x + h, order) - g.evaluate(x - h, order)) / (2 * h)
        np.testing.assert_allclose(g.evaluate(x, order + 1), slopes, atol=1e-8)
    y = unbraid.dynamics.Narx(model, y_lags=1, u_lags=[0]).simulate(x).ravel()
    np.testing.assert_allclose(y[2:], getattr(np, form)(0.3 * y[1:-1] + 0.4 * x[2:]), rtol=1e-14)

import math

import numpy as np
import pytest

import unbraid
from tests.formulas import DECAY, ONE, RELATIVITY, TORQUE, A, B, C, formula_model, of, term
from tests.helpers import awkward_model, cube, named_model, random_model
from unbraid import Model, NamedBranch, ScaledModel
from unbraid.model.constants import simple_constants, spell

PI = math.pi
TEXTS = {
    "a / sqrt(1 - b^2/c^2)": RELATIVITY,
    "a b sin(c)": TORQUE,
    "2.5 a^1.3 exp(-0.7 b)": DECAY,
    "a / (4 pi b c^2)": (term(0.25 / PI, a=1, b=-1, c=-2),),
    "2 pi sqrt(a/b)": (term(2 * PI, a=0.5, b=-0.5),),
    "sqrt(8 a b/(pi c))": (term(math.sqrt(8 / PI), a=0.5, b=0.5, c=-0.5),),
    "exp(-a^2/(2 b^2)) / (sqrt(2 pi) b)": (
        term((2 * PI) ** -0.5, of("exp", term(-0.5, a=2, b=-2)), b=-1),
    ),
    "0.6 a^(1/3) / b^(3/2)": (term(0.6, a=1 / 3, b=-1.5),),
    "c - (a + b)": (term(-1, of("", A, B)), C),
    "-a * (b + c)^2 - 1": (term(-1, of("", B, C, power=2), a=1), term(-1)),
    "(a + b) / (1 + cos(c)^2)": (
        term(1, of("", A, B), of("", ONE, term(1, of("cos", C, power=2)), power=-1)),
    ),
    "6.6743e-11 a / b^2": (term(6.6743e-11, a=1, b=-2, fitted=True),),
    "0.5 a": (term(0.5, a=1, fitted=True),),
    "0": (),
}


@pytest.mark.parametrize("text", TEXTS)
def test_a_formula_is_written_as_a_scientist_would(text):
    model, points = formula_model(TEXTS[text], outputs=["y"]), [[1.5, 1.2, 1.9]]
    assert model.formula() == str(model) == f"y = {text}"
    read = unbraid.Formula.parse(model.formula(), inputs=model.inputs)
    np.testing.assert_allclose(read(points), model(points), rtol=1e-14)


@pytest.mark.parametrize("text", [text for text in TEXTS if "." not in text])
def test_sympy_has_the_same_exact_formula(text):
    sympy = pytest.importorskip("sympy")
    from sympy.parsing import sympy_parser

    rules = (sympy_parser.convert_xor, sympy_parser.implicit_multiplication)
    expected = sympy.parse_expr(text, transformations=sympy_parser.standard_transformations + rules)
    (found,) = unbraid.to_sympy(formula_model(TEXTS[text]))
    assert not found.atoms(sympy.Float)
    assert sympy.expand(found.doit() - expected) == 0


def test_odd_names_are_quoted():
    model = formula_model((term(PI, a=1, b=2, c=-1),), inputs=["pi", "a-b", "speed [m/s]"])
    assert model.formula() == 'y1 = pi "pi" "a-b"^2 / speed [m/s]'


@pytest.mark.parametrize("model", [named_model(), random_model(3, 2, 2, 3, linear=True)])
def test_the_formula_of_one_layer_reads_back(model):
    read, points = unbraid.Formula.parse(model.formula(None), inputs=model.inputs), cube(9, 3)
    np.testing.assert_allclose(read(points), model(points), atol=1e-12)


def test_log_scales_become_powers_and_splines_are_named_as_such():
    branches = [[math.log(2.5), 1], NamedBranch("log", [-1, 1, 1, 0])]
    V = [[1 / 3, 0], [-0.5, 0], [0.2, 3]]
    function = Model(V, [[1, 1]], branches, inputs=["a", "b", "t"], outputs=["y"])
    model = ScaledModel(function, {"a": "log", "b": "log", "y": "log"})
    assert model.formula() == "y = 2.5 a^(1/3) exp(0.2 t) / (sqrt(b) (3 t + 1))"
    assert awkward_model().formula(3) == awkward_model().equations(digits=3)


def test_constants_are_named_only_to_the_last_digits():
    names = {
        0.25 / PI: "1/(4 pi)",
        -2 / 3: "-2/3",
        -0.6: "-0.6",
        3**0.5 / 2: "sqrt(3)/2",
        PI**2 / 6: "pi^2/6",
    }
    assert {value: spell(value) for value in names} == names
    assert spell(PI * (1 + 1e-14)) == "3.14159"


def test_the_code_of_constants_is_decodable_and_cheapest_first():
    values, bits = np.transpose(simple_constants(-np.inf, np.inf))
    assert np.sum(2.0**-bits) < 1
    assert (np.diff(bits) >= 0).all()
    assert len(set(values)) == len(values)
    assert simple_constants(-0.0796, -0.0795)[0][0] == -1 / (4 * PI)
    assert simple_constants(0.123456789, 0.123456790) == simple_constants(2, 1) == []

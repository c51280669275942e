from html import escape

import numpy as np
import pytest

import unbraid
from tests.helpers import cube
from unbraid import Model
from unbraid.functions.text import symbols

ORDINARY = [
    *("speed [m/s]", "y(t-1)", "u(t)", "angle of attack", "T (°C)", "a [m/s²]", "x[0]", "|F|"),
    *(
        "x.1",
        "Sensor 1",
        "Unnamed: 0",
        "θ",
        "力",
        "一号",
        "%RH",
        "x_1",
        "x₁",
        "y'",
        "k [N/(m*s)](t-2)",
    ),
]
MISREAD = [
    *("5", "0.5", ".5", "-1", "1e-3", "1,5", "٣", "½", "nan", "Inf", "2x", "3 kHz", "a-b", "a + b"),
    *("a*b", "a/b", "x^2", "x²", "a=b", "a·b", "a\N{MINUS SIGN}b", "(a)", "a)", "f(a)+g(b)", " a"),
]


def cubic(inputs, output):
    return Model([[2], [1]], [[1]], [[0, 0, 0, 1]], linear=[[0, 4]], inputs=inputs, outputs=output)


@pytest.mark.parametrize("name", ORDINARY + MISREAD)
def test_only_names_that_could_be_misread_are_quoted(name):
    shown = f'"{name}"' if name in MISREAD else name
    model = cubic(["v", name], "w")
    assert str(model) == f"x1 = 2 v + {shown}\n\ng1(x1) = x1^3\n\nw = g1(x1) + 4 {shown}"
    assert str(cubic(["v", "w"], name)).endswith(f"\n{shown} = g1(x1) + 4 w")
    assert model.inputs == ("v", name)


def test_a_name_cannot_pass_for_a_quoted_one():
    assert symbols(["5", '"5"', '6" \\']) == ['"5"', r'"\"5\""', r'"6\" \\"']


def test_a_name_cannot_pass_for_a_product_or_a_branch():
    assert str(cubic(["a", "a 2"], "g1(x1)")).endswith('\n"g1(x1)" = g1(x1) + 4 "a 2"')
    assert symbols(["a", "b", "a b", "a c"]) == ["a", "b", '"a b"', "a c"]


def test_blocks():
    block = unbraid.Block([[2, 0], [1, 1]], [[1]], unbraid.Polynomial.parse("a^2*b"))
    model = unbraid.BlockModel([block], inputs=["3", "4"], outputs=["5"])
    assert str(model).split("\n\n")[::2] == ['x1 = 2 "3" + "4"\nx2 = "4"', '"5" = g1(x1, x2)']


def test_dynamic_models():
    f, names = cubic(["a", "b"], "c"), {"inputs": ["1"], "outputs": ["2"]}
    narx = unbraid.dynamics.Narx(f, y_lags=1, u_lags=0, **names)
    assert str(narx).split("\n\n")[::2] == [
        'x1 = 2 "2"(t-1) + "1"(t)',
        '"2"(t) = g1(x1) + 4 "1"(t)',
    ]
    f = Model([[1], [3]], [[1], [2]], [[0, 0, 1]])
    lines = str(unbraid.dynamics.StateSpace.from_function(f, 1, **names)).splitlines()
    assert (lines[0], lines[-1]) == ('z1 = x1 + 3 "1"', '"2" = 2 g1(z1)')


def test_the_summary_and_the_report():
    points = cube(50, 2)
    samples = unbraid.Samples(points, np.dot(points, [1, 1]) ** 3, inputs=["3", "4"], outputs=["5"])
    result = unbraid.decouple(samples)
    for part in ('x1 = "3" + "4"', '"5" = g1(x1)', 'held-out points: "5" ', 'on: "3" in ['):
        assert part in result.summary()
    pytest.importorskip("matplotlib")
    page = unbraid.report(result.model)
    assert escape('"5" = g1(x1)') in page
    assert escape('model of "5"') in page

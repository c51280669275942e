import math
import pickle

import numpy as np
import pytest

import unbraid
from tests.helpers import cube, differenced
from unbraid import Formula
from unbraid.functions.grammar.elementary import FUNCTIONS

X, Y = 0.3, 0.7


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sin(pi*x) + np.exp(-y**2)", math.sin(math.pi * X) + math.exp(-(Y**2))),
        ("2*tanh(x + y)^2 / (1 + y)", 2 * math.tanh(1) ** 2 / (1 + Y)),
        (r"\sin^2 x \cos\left(y\right)", math.sin(X) ** 2 * math.cos(Y)),
        (r"\frac{e^{-x}}{\sqrt{y}} + \sqrt[3]{x}", math.exp(-X) / Y**0.5 + X ** (1 / 3)),
        (r"\log_{10}{\left(x \right)} + \operatorname{erf}(y)", math.log10(X) + math.erf(Y)),
        ("sin²(x) + √y", math.sin(X) ** 2 + Y**0.5),
        ("x^y + y^-2 + 2^x", X**Y + Y**-2 + 2**X),
        ("|x - |y - 2|| + 2*max(x, y)", 1 + 2 * Y),
        ("(x + y - 1e6)^8 / 1e48", (1 - 1e6) ** 8 / 1e48),
        ("(x + y)^200 + ln(x)", 1 + math.log(X)),
    ],
)
def test_values_and_derivatives(text, value):
    f, point = Formula.parse(text), np.array([[X, Y]])
    assert f.inputs == ("x", "y")
    np.testing.assert_allclose(f(point), [[value]], rtol=1e-13)
    np.testing.assert_allclose(f.jacobian(point), differenced(f, point, 1e-6), rtol=1e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_the_right_slopes(name):
    arguments = ["x*y" + " + 2" * (name == "acosh"), "y - x/4"][: len(FUNCTIONS[name].slopes)]
    f, points = Formula.parse(f"{name}({', '.join(arguments)})"), 0.6 + 0.3 * cube(9, 2)
    np.testing.assert_allclose(f.jacobian(points), differenced(f, points), rtol=1e-6, atol=1e-9)


def test_it_is_decoupled_over_bounds_under_its_own_names():
    f = Formula.parse("lift(b, a) = tanh(a + 2*b)")
    result = unbraid.decouple(pickle.loads(pickle.dumps(f)), 1, bounds=(-1, 1))
    assert (result.model.inputs, result.model.outputs) == (("b", "a"), ("lift",))
    np.testing.assert_allclose(result.model.V, [[1], [0.5]], atol=1e-6)


def test_a_point_where_it_is_not_defined_is_named():
    with pytest.raises(unbraid.SamplingError, match=r"at the point \[-"):
        unbraid.sample(Formula.parse("log(x)"), (-1, 1))

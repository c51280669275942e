import re
from xml.etree import ElementTree

import numpy as np
import pytest

import unbraid
from tests.helpers import cube
from unbraid.verdict.figures import amount_text, error_text, interval_text
from unbraid.verdict.sentences import share_text

U = 2 + cube(200, 3)
NOISE = np.random.default_rng(1).standard_normal(200)
Y = 100 + 30 * (U[:, 1] - 2 + 0.3 * (U[:, 0] - 2)) ** 2 + 10 * U[:, 1] + NOISE


@pytest.fixture(scope="module", params=[None, {"<y>": "log"}], ids=["plain", "log"])
def result(request):
    samples = unbraid.Samples(U, Y, inputs=["a", "<b>", "idle"], outputs=["<y>"])
    return unbraid.decouple(samples, 1, degree=4, scales=request.param)


def figures(text, output):
    row = re.search(rf"^  {output} +(\S+) \((\S+)%\) +(\S+) \((\S+)%\)$", text, re.MULTILINE)
    return np.array(row.groups(), dtype=float)


def test_the_error_is_in_the_outputs_units_beside_a_linear_fits(result):
    X = np.c_[U, np.ones(200)]
    linear, own = np.std(Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]), result.error[0] * Y.std()
    expected = [own, 100 * own / Y.std(), linear, 100 * linear / Y.std()]
    np.testing.assert_allclose(figures(str(result), "<y>"), expected, rtol=0.05)


def test_the_answer_comes_before_the_diagnostics(result):
    marks = ["Status:", "RMS error", "<y>: <b> 9", "Fitted against", "x1 = ", "Condition numbers"]
    places = [str(result).index(mark) for mark in marks]
    assert places == sorted(places)
    assert re.search(r"x1 = <b> \+ 0\.\d+ a", str(result))
    assert re.search(r"x1 = 0\.\d+ a \+ <b>", str(result.model))
    shown = "".join(ElementTree.fromstring(result._repr_html_()).itertext())
    assert shown.index("linear fit") < shown.index("<b>") < shown.index("x1 = <b>")


def test_an_inexact_polynomial_has_its_error_and_indices_on_the_box():
    f = unbraid.Polynomial.parse("f = x^3 + 0.1*y^2")
    text = str(unbraid.decouple(f, 1, bounds=(-1, 1)))
    assert figures(text, "f")[0] == pytest.approx(0.1 * (4 / 45) ** 0.5, rel=0.03)
    assert "on the box that involves each input:\n  f: x 100%, y " in text


def test_a_dynamic_model_stands_beside_a_linear_one():
    u, y = cube(500, 2), np.zeros(500)
    for t in range(1, 500):
        y[t] = 0.5 * y[t - 1] + 0.2 * u[t - 1, 0] + u[t - 1, 1] + u[t - 1, 1] ** 2
    y += 0.01 * np.random.default_rng(1).standard_normal(500)
    result = unbraid.dynamics.fit_narx(u, y, y_lags=1, u_lags=[1], rank=1, degree=2)
    own, _, linear, _ = figures(str(result), "y")
    assert own == pytest.approx(0.01, rel=0.3)
    assert linear == pytest.approx((4 / 45 / 0.75) ** 0.5, rel=0.3)
    assert re.search(r"y: u2 (9|10)\d%, u1 \d%", str(result))


def test_numbers_as_text():
    amounts = [0, 4.2249, 0.017, 99.96, 12345.6, 3e-7, 2e9]
    texts = ["0", "4.22", "0.0170", "100", "12300", "3.00e-07", "2.00e+09"]
    assert list(map(amount_text, amounts)) == texts
    errors = {0: "< 1e-12", 2e-5: "2.0e-05", 0.008: "0.80%", 0.27: "27%", 1.04: "104%"}
    assert list(map(error_text, errors)) == list(errors.values())
    assert list(map(share_text, [1e-30, 1e-4, 0.571])) == ["0%", "<1%", "57%"]
    assert interval_text(801, 1145) == "[801, 1145]"

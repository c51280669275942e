import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import unbraid
from tests.helpers import HOSTILE, awkward_model, cube, random_model, sampled
from unbraid.dynamics import Narx, StateSpace

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def noisy():
    truth, points = random_model(3, 2, 2, 3), cube(300, 3)
    values = truth(points) + 0.02 * np.random.default_rng(1).standard_normal((300, 2))
    samples = unbraid.Samples(points, values, inputs=HOSTILE[:3], outputs=HOSTILE[4:6])
    return samples, unbraid.decouple(samples, max_rank=3, degree=3)


def test_a_branch_is_drawn_over_its_span_with_its_data_and_band(noisy):
    samples, result = noisy
    given = plt.subplots(1, 2)[1]
    assert list(unbraid.plot.branches(result, samples, ax=given)) == list(given)
    for i, ax in enumerate(given):
        x, g = ax.lines[0].get_data()
        np.testing.assert_allclose(x[[0, -1]], result.model.spans[:, i])
        np.testing.assert_allclose(g, result.model.branches[i](x))
        dots, band = ax.collections
        at, partial = dots.get_offsets().data.T
        np.testing.assert_allclose(at, samples.points @ result.model.V[:, i])
        assert 0.005 < np.std(partial - result.model.branches[i](at)) < 0.1
        at, edge = band.get_paths()[0].vertices.T
        width = np.abs(edge - result.model.branches[i](at)).max()
        assert width == pytest.approx((result.uncertainty.band(i, x)[1] - g).max(), rel=0.3)


def test_the_band_does_not_depend_on_the_origin():
    points, areas = cube(200, 3), []
    values = (points @ [1, 0.5, 0.3]) ** 3 + 0.05 * np.random.default_rng(1).standard_normal(200)
    for shift in (0, 300):
        result = unbraid.decouple(
            unbraid.Samples(points + np.array([0, shift, 0]), values), 1, degree=3
        )
        x, y = unbraid.plot.branches(result)[0].collections[1].get_paths()[0].vertices.T
        areas.append(abs(np.sum(np.diff(x) * (y[1:] + y[:-1]))) / 2)
    assert areas[1] == pytest.approx(areas[0], rel=1e-3)
    assert areas[0] < 0.5


def test_a_polynomial_is_compared_with_its_constant_in_place(cubics):
    (ax,) = unbraid.plot.fitted(unbraid.decouple(cubics), which="y2")
    actual, fitted = ax.collections[0].get_offsets().data.T
    assert len(actual) > 100
    np.testing.assert_allclose(fitted, actual, atol=1e-9)


def test_data_are_matched_by_name_and_a_value_without_weight_is_not_shown():
    model, points = random_model(2, 1, 1, 2), cube(20, 2)
    values, weights = model(points), np.r_[0, np.ones(19)]
    values[0] = 1e9
    data = unbraid.Samples(points[:, ::-1], values, inputs=["u2", "u1"], weights=weights)
    shown = unbraid.plot.fitted(model, data)[0].collections[0].get_offsets()
    np.testing.assert_allclose(
        np.ma.compress_rows(np.ma.masked_invalid(shown)), values[1:] * [1, 1]
    )


def test_heat_maps_ranks_and_the_diagram(noisy):
    _, result = noisy
    axes = plt.subplots(1, 4)[1]
    plots = unbraid.plot.directions, unbraid.plot.mixing, unbraid.plot.ranks, unbraid.plot.diagram
    assert [plot(result, ax=ax) for plot, ax in zip(plots, axes, strict=True)] == list(axes)
    for ax, A in zip(axes, (result.model.V, result.model.W), strict=False):
        np.testing.assert_allclose([float(t.get_text()) for t in ax.texts], A.ravel(), rtol=6e-3)
    assert [t.get_text() for t in axes[0].get_yticklabels()] == list(HOSTILE[:3])
    assert axes[2].lines[0].get_xdata().tolist() == [trial.rank for trial in result.trials]
    assert {*HOSTILE[:3], "g1", "g2"} <= {t.get_text() for t in axes[3].texts}


def test_refusals(noisy):
    samples, result = noisy
    for call, cause in (
        (lambda: unbraid.plot.branches(result, ax=plt.gca()), "needs 2"),
        (lambda: unbraid.plot.branches(result, which=2), "at most 1"),
        (lambda: unbraid.plot.fitted(result.model), "no samples"),
        (lambda: unbraid.plot.fitted(random_model(2, 2, 1, 2), samples), "has the inputs"),
        (lambda: unbraid.plot.ranks(result.model), "only a Result"),
        (lambda: unbraid.plot.poles(result), "a dynamic model"),
        (lambda: unbraid.plot.frequency_response(delayed_system(), dt=0), "dt"),
        (lambda: unbraid.plot.simulation(delayed_system(), cube(9, 2), start=2), "pass u and y"),
        (lambda: unbraid.report(samples), "Result or a Model"),
    ):
        with pytest.raises(unbraid.InputError, match=cause):
            call()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        assert "href" not in dict(attributes)
        if source := dict(attributes).get("src"):
            svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
            self.images.append("".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_names_stay_text(noisy, tmp_path):
    _, result = noisy
    text = unbraid.report(result, tmp_path / "a.html", title="<script>", notes=["<b>"])
    assert (tmp_path / "a.html").read_text(encoding="utf-8") == text
    page = Page(text)
    assert page.tags.isdisjoint({"script", "b", "link"})
    assert len(page.images) == 1 + 2 + 2 + 2 + 1
    for name in result.model.inputs + result.model.outputs:
        assert name in page.text
        assert name in page.images[4]
    printed = result.summary(full=True).partition("Mix the inputs")[2].splitlines()
    equations = [line.strip() for line in printed if " = " in line]
    assert len(equations) == 6
    for line in [*equations, "Status: approximate"]:
        assert line in page.text
    headings = [
        "Error",
        "Which inputs matter",
        "Fitted against measured",
        "Branches",
        "Diagnostics",
    ]
    assert re.findall("<h2>(.*?)</h2>", text) == [*headings, "Source"]
    assert re.findall(r"<h3>(g\d)", text) == [line[:2] for line in equations[2:4]]
    assert not plt.get_fignums()


def linear_function(slopes):
    n, m = np.shape(slopes)
    return unbraid.Model(np.ones((m, 1)), np.ones((n, 1)), [[0, 0, 0, 1]], linear=slopes)


def delayed_system():
    slopes = 0.3 * np.random.default_rng(0).standard_normal((6, 6))
    names = {"inputs": HOSTILE[:2], "outputs": HOSTILE[4:6]}
    return StateSpace.from_function(linear_function(slopes), 4, delays=[0, 40], **names)


@pytest.mark.parametrize(
    ("system", "dead_times"),
    [
        (delayed_system(), [0, 40]),
        (Narx(linear_function([[1.2, -0.7, 1, 0.5]]), y_lags=2, u_lags=[3, 9]), [3]),
        (Narx(linear_function([[2, -1, 0.1]]), y_lags=2, u_lags=[1]), [0]),
        (StateSpace.from_function(linear_function([[-2.0]]), 0), [0]),
    ],
    ids=["delayed", "narx", "integrators", "static"],
)
def test_poles_and_response_are_those_of_the_linear_part(system, dead_times):
    marks = unbraid.plot.poles(system).lines[1:3]
    drawn = np.vstack([line.get_xydata() for line in marks]) @ [1, 1j]
    np.testing.assert_array_equal(np.sort(drawn), np.sort(system.poles))
    axes, own = unbraid.plot.frequency_response(system, dt=0.1), system.to_scipy()
    assert axes.shape == (len(system.outputs), 2)
    for j, (gain, phase) in enumerate(axes):
        for k, late in enumerate(dead_times):
            hertz, decibels = gain.lines[k].get_xydata()[::40].T
            z = np.exp(0.2j * np.pi * hertz)
            states = [np.linalg.solve(at * np.eye(len(own.A)) - own.A, own.B[:, k]) for at in z]
            angles = np.radians(phase.lines[k].get_ydata()[::40])
            np.testing.assert_allclose(
                10 ** (decibels / 20) * np.exp(1j * angles) / z**late,
                np.array(states) @ own.C[j] + own.D[j, k],
                rtol=1e-9,
            )


def test_a_sharp_resonance_is_drawn_to_its_peak():
    radius, angle = 0.9999, 1.0
    slopes = [[2 * radius * np.cos(angle), -(radius**2), 1]]
    system = Narx(linear_function(slopes), y_lags=2, u_lags=[0])
    peak = unbraid.plot.frequency_response(system)[0, 0].lines[0].get_ydata().max()
    assert peak == pytest.approx(-20 * np.log10((1 - radius**2) * np.sin(angle)), abs=0.1)


def test_the_error_does_not_flatten_a_signal_far_from_zero():
    system, u = StateSpace([[0.0]], [[0]], [[0]], [[1]]), 440 + np.linspace(0, 10, 30)
    (ax,) = unbraid.plot.simulation(system, u, u + 0.5)
    assert ax.lines[2].get_label() == "error +438"
    np.testing.assert_allclose(ax.lines[2].get_ydata(), 438.5)


def test_the_table_has_each_pair_once():
    from unbraid.report.linear import modes

    pair = np.exp(0.5 * (-0.6 + np.array([0.8j, -0.8j])))
    assert [row[1:] for row in modes(np.r_[1.25, 1 + 1e-9j, 1 - 1e-9j, -1, pair, 0])] == [
        ("1.25", "0", "-1"),
        *[("1", "0", "integrator")] * 2,
        ("1", "0.5", "0"),
        ("0.740818", "0.06366", "0.6"),
        ("0", "0", "1"),
    ]


def test_the_page_of_a_dynamic_model_has_its_linear_part():
    page = Page(text := unbraid.report(delayed_system()))
    assert text.count('<source media="(max-width') == 2
    assert page.tags.isdisjoint({"script", "b"})
    assert "damping" in page.text
    for image, name in zip(page.images[3:5], HOSTILE[4:6], strict=True):
        assert f"gain of {name}" in image
        assert f"from {HOSTILE[1]}, dead time 40" in image
    page = Page(unbraid.report(Narx(linear_function([[1.5, 0]]), y_lags=1, u_lags=[1])))
    assert "1 pole outside the unit circle" in page.text
    assert "no linear response" in page.images[3]


def test_pages_of_a_bare_model_and_of_a_constant():
    assert HOSTILE[6] in Page(unbraid.report(awkward_model())).images[4]
    assert "f = 3" in unbraid.report(unbraid.decouple(unbraid.Polynomial.parse("f = 3")))
    flat = sampled(unbraid.Polynomial.parse("a = x + y; b = 2"), cube(40, 2))
    assert "0 branches" in unbraid.report(unbraid.decouple(flat, linear=True))

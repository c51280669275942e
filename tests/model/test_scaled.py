import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.helpers import ROOT, cube, differenced, random_model, scaled_model, scaled_result
from unbraid import InputError, Model, Samples, ScaledModel
from unbraid.cli import documents
from unbraid.cli.main import main
from unbraid.functions.frozen import replace_fields
from unbraid.functions.scales import apply_log_scales
from unbraid.report.subject import subject_of

FIXTURE = ROOT / "tests/data/model-v3.json"
LOGS = dict.fromkeys("abcy", "log")
LAW = ScaledModel(
    Model(
        [[1], [-2], [4]],
        [[0.5]],
        [[0, 1]],
        offset=[np.log(2.5)],
        inputs=["a", "b", "c"],
        outputs="y",
    ),
    LOGS,
)


def test_values_in_the_users_units():
    assert not isinstance(LAW, Model)
    np.testing.assert_allclose(LAW([4, 5, 3]), [9], rtol=1e-14)
    np.testing.assert_allclose(LAW.jacobian([4, 5, 3]), [[9 / 8, -9 / 5, 6]], rtol=1e-14)
    np.testing.assert_allclose(LAW(pd.DataFrame({"c": [3], "b": [5], "a": [4]})), [[9]], rtol=1e-14)
    assert (LAW.rank, LAW.n_parameters, LAW.bounds) == (1, LAW.function.n_parameters, None)


@given(st.lists(st.booleans(), min_size=5, max_size=5), st.integers(0, 99))
def test_the_transformed_samples_of_a_model_are_those_of_its_function(logs, seed):
    function = random_model(3, 2, 2, 2, seed, linear=True)
    names = function.inputs + function.outputs
    scales = {name: "log" if log else "linear" for name, log in zip(names, logs, strict=True)}
    model, U = ScaledModel(function, scales), 1 + 0.2 * cube(6, 3, seed)
    J = model.jacobian(U)
    np.testing.assert_allclose(J, differenced(model, U), atol=1e-5 * np.abs(J).max())
    inner = apply_log_scales(Samples(U, model(U), J), scales)
    np.testing.assert_allclose(inner.values, function(inner.points), atol=1e-12)
    np.testing.assert_allclose(inner.jacobians, function.jacobian(inner.points), atol=1e-11)


def test_transformed_carries_gaps_weights_and_the_box():
    J = [[2.0], [np.nan], [5.0]]
    samples = Samples([1, 2, 4], [3, 6, -999], J, weights=[1, 2, 0], inputs="a", outputs="y")
    inner = apply_log_scales(
        replace_fields(samples, input_bounds=np.array([[0.5], [8]]), n_probes=1),
        {"a": "log", "y": "log"},
    )
    np.testing.assert_allclose(inner.jacobians.ravel(), [2 / 3, np.nan, np.nan])
    np.testing.assert_allclose(np.exp(inner.input_bounds), [[0.5], [8]])
    assert (inner.weights.tolist(), inner.n_probes) == ([1, 2, 0], 1)
    assert np.isfinite(inner.values).all()
    with pytest.raises(InputError, match=r"values, row 2, column y: .* this is -999"):
        apply_log_scales(replace_fields(samples, weights=None), {"y": "log"})


@pytest.mark.parametrize(
    ("scales", "message"),
    [({"d": "log"}, "'d' is no input or output"), ({"a": "ln"}, "scale of a"), ("log", "must map")],
)
def test_bad_scales(scales, message):
    with pytest.raises(InputError, match=message):
        ScaledModel(LAW.function, scales)


@pytest.mark.parametrize("method", ["__call__", "jacobian", "outside"])
def test_a_point_outside_the_domain(method):
    with pytest.raises(InputError, match=r"row 1, column load: .* above 0, but this is 0"):
        getattr(unbraid.load(FIXTURE), method)([[1, 0, 0, -1], [0, 0, 0, 0]])


def test_a_model_is_within_its_own_bounds():
    ends = np.sort(0.01 * cube(2, 50), axis=0)
    function = Model(np.zeros((50, 0)), np.zeros((1, 0)), [], bounds=ends)
    model = ScaledModel(function, dict.fromkeys(function.inputs, "log"))
    np.testing.assert_allclose(model.bounds, np.exp(ends), rtol=1e-15)
    assert not model.outside(model.bounds).any()
    assert model.outside(model.bounds * [[1 - 1e-9], [1 + 1e-9]]).all()


def test_equations():
    assert str(LAW) == "y = 2.5 a^0.5 b^-1 c^2"
    assert str(ScaledModel(LAW.function, {**LOGS, "b": "linear"})) == "y = 2.5 a^0.5 c^2 exp(-b)"
    assert str(ScaledModel(LAW.function, {"a": "log"})).startswith("x1 = log(a) - 2 b + 4 c\n")
    curved = Model([[1]], [[1]], [[0, 0, 1]], inputs="a-b", outputs="y")
    lines = str(ScaledModel(curved, {"a-b": "log", "y": "log"})).split("\n\n")
    assert lines == ['x1 = log("a-b")', "g1(x1) = x1^2", "log(y) = g1(x1)"]
    centred = Model([[1]], [[2]], [unbraid.PolynomialBranch([0, 1], centre=400)], linear=[[-1]])
    assert str(ScaledModel(centred, {"u1": "log", "y1": "log"})) == "y1 = u1 exp(-800)"


def test_a_power_law_beside_another_output_hides_only_its_own_branch():
    assert str(unbraid.load(FIXTURE)).split("\n\n") == [
        'x2 = "material=tin" + angle',
        "g2(x2) = 3 x2^2",
        'wear = load^2 exp(-"material=steel" + 0.5 "material=tin")\ntilt = g2(x2) + 1',
    ]


def test_version_3_opens_whole_and_is_written_alike(tmp_path):
    model = unbraid.load(FIXTURE)
    assert model.scales == {"load": "log", "wear": "log"}
    assert model.categories == {"material": ("brass", "steel", "tin")}
    np.testing.assert_allclose(model([3, "tin", 1]), [9 * np.exp(0.5), 13], rtol=1e-14)
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == FIXTURE.read_text()
    assert LAW.function.to_document()["version"] == 2


def test_it_is_an_immutable_value(tmp_path):
    model = scaled_model()
    model.save(tmp_path / "model.json")
    assert {model, unbraid.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))} == {
        model
    }
    assert model not in (model.function, ScaledModel(model.function, {}))
    with pytest.raises(TypeError):
        model.scales["a"] = "log"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scales": {"load": "sqrt"}}, "scale of load"),
        ({"scales": {"material=tin": "log"}}, "is 1 or 0"),
        ({"scales": None}, "JSON object"),
        ({"categories": {"material": ["brass", "zinc"]}}, "material=zinc"),
        ({"categories": {"material": "brass"}}, "must be a list"),
        ({"version": 2}, "unknown key"),
    ],
)
def test_a_damaged_file(change, message, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(InputError, match=f"damaged.*{message}"):
        unbraid.load(tmp_path / "m.json")


def test_what_cannot_heed_scales_refuses_them(tmp_path):
    narx = unbraid.dynamics.Narx(LAW.function, y_lags=1, u_lags=1)
    (tmp_path / "m.json").write_text(
        json.dumps(narx.to_document() | {"function": LAW.to_document()})
    )
    for call in (
        LAW.expand,
        lambda: ScaledModel(LAW, {}),
        lambda: unbraid.dynamics.Narx(LAW, y_lags=1, u_lags=1),
        lambda: unbraid.dynamics.StateSpace.from_function(LAW, 0),
        lambda: unbraid.load(tmp_path / "m.json"),
        lambda: unbraid.classical.match(LAW, LAW.function),
        lambda: unbraid.classical.coefficient_error(LAW, LAW.function.expand()),
        lambda: unbraid.decouple_blocks(LAW),
    ):
        with pytest.raises(InputError):
            call()


def test_show_and_eval():
    run = CliRunner().invoke
    shown = run(main, ["show", str(FIXTURE)]).output
    assert "wear = load^2 exp(" in shown
    assert "The reference is brass" in shown
    command = ["eval", str(FIXTURE), "-", "--jacobian", "--json"]
    found = json.loads(run(main, command, input="angle,material,load\n0,brass,3\n").stdout)
    np.testing.assert_allclose(found["values"], [[9, 1]], rtol=1e-14)
    np.testing.assert_allclose(found["jacobians"][0][0], [6, -9, 4.5, 0], rtol=1e-14)
    assert found["outside"] == [False]
    refused = run(main, command, input="angle,material,load\n0,tin,3\n0,tin,-2\n")
    assert refused.exit_code == 2
    assert "line 3, column load: a log scale needs values above 0, but this is -2" in refused.output


@pytest.fixture(scope="module")
def fit():
    U = np.exp(2 * cube(120, 3))
    x = np.log(U[:, 0] / U[:, 1])
    y = np.exp(x + 0.1 * x**2 + 0.02 * np.random.default_rng(0).standard_normal(120))
    samples = Samples(U, y, inputs=["a", "b", "c"], outputs="y")
    return samples, scaled_result(samples, LOGS, rank=1, degree=2)


def test_a_result_holds_a_scaled_model(fit):
    _, result = fit
    assert result.uniqueness == "unique"
    for text in (result.summary(), result._repr_html_()):
        assert "log(y) = g1(x1)" in text
        assert "The factors are unique" in text
    assert json.loads(json.dumps(documents.of_result(result)))["model"]["scales"] == LOGS
    assert pickle.loads(pickle.dumps(result)) == result


def test_pictures(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    samples, result = fit
    for subject in (subject_of(result), subject_of(result.model, samples)):
        assert len(subject.points) == len(samples)
        curve = result.model.branches[0](subject.points @ result.model.V[:, 0])
        assert np.abs(subject.partial_values(0) - curve).max() < 0.1
    (ax,) = unbraid.plot.fitted(result.model, samples)
    dots = np.c_[samples.values, result.model(samples.points)]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), dots, rtol=1e-12)
    assert ax.get_xscale() == "log"
    assert unbraid.plot.directions(result).get_yticklabels()[0].get_text() == "log(a)"
    plt.close("all")
    page = unbraid.report(result)
    assert "logarithms of a, b, c, y" in page
    assert "log(y) = g1(x1)" in page

import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.export import test_steps
from tests.export.test_targets import MODELS, points_for
from unbraid import InputError
from unbraid.cli.main import main

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")


def session_of(model, folder):
    unbraid.export(model, path=folder / "m.onnx")
    onnx.checker.check_model(str(folder / "m.onnx"), full_check=True)
    return onnxruntime.InferenceSession(str(folder / "m.onnx"))


@pytest.mark.parametrize("name", MODELS)
def test_values_and_names(name, tmp_path):
    model, session = MODELS[name], session_of(MODELS[name], tmp_path)
    for points in (points_for(name), points_for(name)[:1]):
        (found,), own = session.run(["y"], {"u": points}), model(points)
        assert found.shape == own.shape
        np.testing.assert_allclose(found, own, rtol=0, atol=1e-12 * np.abs(own).max())
    names = session.get_modelmeta().custom_metadata_map
    assert tuple(json.loads(names["inputs"])) == model.inputs
    assert tuple(json.loads(names["outputs"])) == model.outputs


def test_a_point_without_a_value_spoils_only_its_own_row(tmp_path):
    points = np.ones((4, 4))
    points[:3, 0] = np.nan, 0, -1
    (found,) = session_of(MODELS["scaled"], tmp_path).run(None, {"u": points})
    assert np.isnan(found[:3]).all()
    np.testing.assert_allclose(found[3], MODELS["scaled"](points[3]), rtol=1e-12)


@pytest.mark.parametrize("name", test_steps.SYSTEMS)
def test_a_dynamic_model_steps_as_it_simulates(name, tmp_path):
    session = session_of(test_steps.SYSTEMS[name], tmp_path)
    state, outputs = np.tile(test_steps.first_state(name), (2, 1)), []
    for u in test_steps.drive(name):
        state, y = session.run(["next_state", "y"], {"state": state, "u": np.array([-u, u])})
        outputs.append(y[1])
    test_steps.assert_agrees(name, outputs)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODELS["awkward"].save("m.json")
    assert CliRunner().invoke(main, ["export", "m.json", "-o", "m.onnx"]).output == ""
    points = points_for("awkward")
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, {"u": points})
    np.testing.assert_allclose(found, MODELS["awkward"](points), rtol=1e-10)
    refused = CliRunner().invoke(main, ["export", "m.json", "--to", "onnx"])
    assert refused.exit_code == 2
    assert "name a file to write, such as model.onnx" in refused.output


def test_refusals(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="full precision"):
        unbraid.export(MODELS["single"], path=tmp_path / "m.onnx", digits=3)
    monkeypatch.delitem(sys.modules, "unbraid.export.onnx_graph", raising=False)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match=r"pip install '.\[onnx\]'"):
        unbraid.export(MODELS["single"], path=tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())

import contextlib
import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.helpers import ROOT, cube, random_model
from unbraid import InputError, Model, PolynomialBranch, load

FIXTURE = ROOT / "tests/data/model-v1.json"


def test_version_1_opens_whole():
    model = load(FIXTURE)
    assert (model.inputs, model.outputs) == (("speed", "θ"), ("lift", "drag"))
    assert model([3, 1]).tolist() == [12.5, -7.25]
    assert model.branches[1] == PolynomialBranch([1, 0, -2], centre=0.5)


@given(st.data(), st.integers(0, 3), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_round_trip_is_bit_for_bit(tmp_path_factory, data, m, n, r, linear):
    def draw(*shape):
        finite = st.floats(allow_nan=False, allow_infinity=False)
        return data.draw(arrays(float, shape, elements=finite))

    branches = [PolynomialBranch(draw(3), centre=draw()) for _ in range(r)]
    model = Model(
        draw(m, r), draw(n, r), branches, offset=draw(n), linear=draw(n, m) if linear else None
    )
    path = tmp_path_factory.getbasetemp() / "round-trip.json"
    model.save(path)
    text, loaded = path.read_text(), load(path)
    loaded.save(path)
    assert loaded == model
    assert (loaded.V.tobytes(), path.read_text()) == (model.V.tobytes(), text)


def test_a_loaded_model_predicts_the_same_bits(tmp_path):
    model, U = random_model(5, 3, 7, 4, linear=True), cube(50, 5)
    model.save(tmp_path / "m.json")
    assert np.array_equal(load(tmp_path / "m.json")(U), model(U))


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, step):
    def fail(*args, **kwargs):
        raise OSError("disk full")

    path = tmp_path / "m.json"
    path.write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="disk full"):
        random_model(2, 2, 2, 2).save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_save_keeps_links_and_permissions(tmp_path):
    real, link, model = tmp_path / "real", tmp_path / "link", random_model(2, 2, 2, 2)
    real.touch(0o600)
    link.symlink_to(real)
    model.save(link)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, load(real)) == (True, 0o600, model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "version 5, from a newer unbraid"),
        ({"version": True}, "whole number"),
        ({"format": "other"}, "not an unbraid model"),
        ({"V": [[1, 2], [3, float("nan")]]}, r"damaged: V\[1, 1\] is NaN"),
        ({"V": [[1, 2], [3, "4"]]}, r"V\[1\]\[1\] must be a number"),
        ({"V": [[1, 2], [3]]}, "rectangular"),
        ({"W": [[1], [2]]}, "branches=2"),
        ({"offset": [1, 10**400]}, "offset"),
        ({"offset": None}, "offset must be a list"),
        ({"inputs": ["a"]}, "2 inputs"),
        ({"branches": [{"kind": "polynomial"}]}, r"branches\[0\] lacks the key 'centre'"),
        ({"extra": 1}, "unknown key 'extra'"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    path = tmp_path / "m.json"
    path.write_text(json.dumps(json.loads(FIXTURE.read_bytes()) | change))
    with pytest.raises(InputError, match=f"m.json: .*{message}"):
        load(path)


def test_every_truncation_is_refused(tmp_path):
    data = FIXTURE.read_bytes().rstrip()
    for length in range(len(data)):
        (tmp_path / "m.json").write_bytes(data[:length])
        with pytest.raises(InputError, match=r"m\.json"):
            load(tmp_path / "m.json")


junk = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


@given(st.sampled_from(list(json.loads(FIXTURE.read_bytes()))), junk)
def test_any_entry_is_loaded_or_refused(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(json.loads(FIXTURE.read_bytes()) | {key: value}))
    with contextlib.suppress(InputError):
        assert load(path).V.shape == (2, 2)


SPLINES = FIXTURE.with_name("model-v2.json")
EXTREMES = st.sampled_from([1e308, -1e308, 5e-324, 10**400, "\ud800", "spline", [], [[]]])


@settings(max_examples=300)
@given(st.data())
def test_damage_at_any_depth_is_loaded_or_refused(tmp_path_factory, data):
    holder = node = {"model": json.loads(SPLINES.read_bytes())}
    key = "model"
    while isinstance(node[key], list | dict) and node[key] and data.draw(st.integers(0, 4)):
        node = node[key]
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    node[key] = data.draw(junk | EXTREMES)
    content = json.dumps(holder["model"]).encode()
    if data.draw(st.booleans()):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(st.binary(max_size=3)) + content[at + 1 :]
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        model = load(path)
        model.save(path)
        assert load(path) == model


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "model.json").write_text("keep")
    path.chmod(0o444)
    (tmp_path / "link.json").symlink_to(path)
    for target in (path, tmp_path / "link.json"):
        with pytest.raises(InputError, match="it is read-only"):
            Model([[1]], [[1]], [[0, 1]]).save(target)
    assert path.read_text() == "keep"

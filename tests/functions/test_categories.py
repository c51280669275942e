import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.helpers import ROOT, block_model, cube
from unbraid import InputError, Model, Samples
from unbraid.cli.main import main
from unbraid.functions.levels import without_unweighted_levels
from unbraid.functions.samples import drop_uninformative
from unbraid.io import sources
from unbraid.report.subject import subject_of
from unbraid.sklearn import DecoupledRegressor

SHIFTS = {"steel": 0.5, "brass": 0.0, "tin": -1.0}
FRAME = pd.DataFrame({"a": cube(60, 1)[:, 0], "m": [*SHIFTS] * 20, "b": cube(60, 1, 1)[:, 0]})
X = (FRAME.a + FRAME.m.map(SHIFTS) - 2 * FRAME.b).to_numpy()
INPUTS, LEVELS = ("a", "m=steel", "m=tin", "b"), {"m": ("brass", "steel", "tin")}
MODEL = Model([[1], [0.5], [-1], [-2]], [[1]], [[0, 0, 1]], inputs=INPUTS, categories=LEVELS)
CSV = "a,m,y\n1,tin,1.5\n2,none,2.5\n3,,3.5\n\n4,tin,4.5\n5,zinc,\n6,none,6.5\n"


def reading(text, drop=False, **choices):
    choices = sources.choices_of(**choices)
    return sources.from_bytes(text.encode(), "t.csv", choices, sources.Dialect(), drop)


@pytest.mark.parametrize("dtype", ["str", "object", "category", "string"])
def test_a_text_column_becomes_indicators(dtype):
    samples = Samples(FRAME.astype({"m": dtype}), X**2)
    assert (samples.inputs, samples.categories) == (INPUTS, LEVELS)
    assert samples.points[:3, 1:3].tolist() == [[1, 0], [0, 0], [0, 1]]
    assert "The reference is brass" in samples.notes[0]
    assert samples == pickle.loads(pickle.dumps(samples))


def test_other_tables_in_memory():
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(FRAME)
    for points in (arrow, FRAME.to_dict("list"), FRAME.to_records(index=False)):
        assert Samples(points, X) == Samples(FRAME, X)
        np.testing.assert_allclose(MODEL(points)[:, 0], X**2, atol=1e-14)
    assert Samples(FRAME, X, inputs=["m", "a"]).inputs == ("m=steel", "m=tin", "a")
    assert Samples(FRAME.assign(m=[4, 6] * 30).astype({"m": "category"}), X).categories == {}


@given(st.lists(st.text("abAB=,é ", min_size=1).filter(str.strip), min_size=1, max_size=5))
def test_indicators_give_the_levels_back_in_any_order(words):
    frame = pd.DataFrame({"m": words * 3})
    samples, backward = (Samples(f, np.zeros(len(f))) for f in (frame, frame[::-1]))
    assert samples.categories == backward.categories
    levels, m = samples.categories["m"], len(samples.inputs)
    codes = np.arange(len(levels))[None, -m:]
    model = Model(
        np.zeros((m, 0)),
        np.zeros((1, 0)),
        [],
        linear=codes,
        inputs=samples.inputs,
        categories=samples.categories,
    )
    assert [levels[int(k)] for k in model(frame)[:, 0]] == [" ".join(w.split()) for w in frame.m]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([*range(59), "failed"], "row 59, column m: 'failed' is not a number"),
        ([f"part {k}" for k in range(60)], "column m has 60 different texts .* identifier"),
        (["p", "q", None] * 20, "row 2, column m: the value is missing"),
    ],
)
def test_text_that_is_no_category(column, message):
    with pytest.raises(InputError, match=message):
        Samples(FRAME.assign(m=column), X)
    with pytest.raises(InputError, match=message.replace("row", "position")):
        unbraid.read(FRAME.assign(m=column, y=X), inputs="a,m", outputs="y")


def test_a_model_takes_levels_or_indicators():
    numbers = Samples(FRAME, X).points
    for points in (
        FRAME[["m", "b", "a"]],
        FRAME.to_numpy(),
        numbers,
        pd.DataFrame(numbers, columns=INPUTS).iloc[:, ::-1],
    ):
        np.testing.assert_allclose(MODEL(points)[:, 0], X**2, atol=1e-14)
    for point in (FRAME.iloc[0], dict(FRAME.iloc[0]), list(FRAME.iloc[0])):
        np.testing.assert_allclose(MODEL.jacobian(point), 2 * X[0] * MODEL.V.T, strict=True)
    unknown = "row 1, column m: the level 'zinc' is unknown; the levels are 'brass', 'steel', 'tin'"
    with pytest.raises(InputError, match=unknown):
        MODEL(FRAME[:2].assign(m=["tin", "zinc"]))
    with pytest.raises(InputError, match="must have the columns a, m, b"):
        MODEL(FRAME[["a", "m"]])


@pytest.mark.parametrize("gradients", [None, np.c_[2 * X, -4 * X]])
def test_decouple_hands_them_on(gradients, tmp_path):
    samples = Samples(FRAME, X**2, gradients)
    assert gradients is None or np.isnan(samples.jacobians[:, 0]).all(axis=0).tolist() == [
        0,
        1,
        1,
        0,
    ]
    result = unbraid.decouple(samples, degree=2)
    assert (result.status, result.model.rank) == ("exact", 1)
    assert [t.model.categories for t in result.trials] == [LEVELS] * len(result.trials)
    assert "The reference is brass" in " ".join(result.summary().split())
    result.model.save(tmp_path / "m.json")
    model = unbraid.load(tmp_path / "m.json")
    assert model == result.model
    np.testing.assert_allclose(model(FRAME)[:, 0], X**2, atol=1e-10)
    assert not model.outside(FRAME).any()


def test_pictured_data_may_lack_the_reference():
    rows = FRAME.m != "brass"
    subject = subject_of(MODEL, Samples(FRAME[rows], X[rows] ** 2))
    np.testing.assert_allclose(subject.model(subject.points), subject.values, atol=1e-14)


def test_a_dynamic_model_takes_indicators_as_plain_inputs(tmp_path):
    narx = unbraid.dynamics.Narx(MODEL, y_lags=2, u_lags=1)
    narx.save(tmp_path / "m.json")
    assert unbraid.load(tmp_path / "m.json") == narx


def test_values_that_were_pickled_without_categories():
    for value in (Samples([1, 2], [3, 4]), Model([[1]], [[1]], [[0, 1]]), block_model()):
        old = object.__new__(type(value))
        old.__setstate__({k: v for k, v in value.__getstate__().items() if k != "categories"})
        assert (old, old.categories) == (value, {})


def test_the_regressor():
    fitted = DecoupledRegressor(1, degree=2).fit(FRAME, X**2)
    assert (fitted.model_.categories, [*fitted.feature_names_in_]) == (LEVELS, ["a", "m", "b"])
    for points in (FRAME, Samples(FRAME, X).points):
        np.testing.assert_allclose(fitted.predict(points), X**2, atol=1e-10)
    with pytest.raises(ValueError, match="'zinc' is unknown"):
        fitted.predict(FRAME.assign(m="zinc"))
    assert DecoupledRegressor(degree=2).fit(FRAME[:7], X[:7]).predict(FRAME).shape == (60,)


def test_a_file():
    with pytest.raises(InputError, match="line 4, column m: the value is missing"):
        reading(CSV, inputs="a,m")
    found = reading(CSV, drop=True, inputs="m,a")
    assert found.source.categories == {"m": ("none", "tin")}
    assert found.source.points.tolist() == [[1, 1], [0, 2], [1, 4], [0, 6]]
    assert (list(found.rows), found.unit) == ([2, 3, 6, 8], "line")
    unnamed = reading(CSV, drop=True, outputs="y")
    assert (unnamed.source.inputs, list(unnamed.rows)) == (("a",), [2, 3, 4, 6, 8])


def test_a_file_has_no_derivatives_by_a_category():
    text = FRAME.assign(y=X**2, dydb=-4 * X, dyda=2 * X).to_csv(index=False)
    found = reading(text, inputs="a,m,b", outputs="y", jacobians="dy*").source
    assert found == Samples(FRAME, X**2, np.c_[2 * X, -4 * X], outputs="y")
    assert "Derivatives of y by each input: dyda, dydb" in found.notes


def test_levels_that_differ_in_case_cause_a_warning():
    text = "m,y\n" + "tin,1.5\nTin,2.5\nzinc,3.5\n" * 2
    assert reading(text, inputs="m").warnings == (
        "In m, Tin and tin were taken for different levels.",
    )


@pytest.mark.parametrize(
    ("text", "options", "printed"),
    [
        ("b,m,a\n0,tin,3\n1,brass,3\n", [], "y1\n4.0\n1.0\n"),
        ("a,m=steel,m=tin,b\n3,0,1,0\n", [], "y1\n4.0\n"),
        ("3,tin,0\n3,brass,1\n", [], "y1\n4.0\n1.0\n"),
        ("3,0,1,0\n3,0,0,1\n", [], "y1\n4.0\n1.0\n"),
        ("p,q,r\n0,tin,3\n", ["--inputs", "r,q,p"], "y1\n4.0\n"),
        ("a,m,b\n3,tin,0\n3,zinc,0\n", [], "line 3, column m: the level 'zinc' is unknown"),
        ("a,m,b\n3,tin,0\n3,NA,0\n", [], "line 3, column m: the value is missing"),
        ("a,b\n3,0\n", [], "no column is named 'm'"),
    ],
)
def test_eval(text, options, printed, tmp_path):
    MODEL.save(tmp_path / "m.json")
    command = ["eval", str(tmp_path / "m.json"), "-", *options]
    assert printed in CliRunner().invoke(main, command, input=text).output


def test_a_model_of_blocks_keeps_them(tmp_path):
    y = FRAME.a**2 * FRAME.b + (FRAME.m == "tin")
    result = unbraid.decouple_blocks(Samples(FRAME, y.to_numpy()), degree=3)
    assert result.model.categories == LEVELS
    np.testing.assert_allclose(result.model(FRAME)[:, 0], y, atol=1e-10)
    assert "The reference is brass" in " ".join(result.summary().split())
    assert "(the reference, which has no input)" in unbraid.export(result.model, "c")
    result.model.save(tmp_path / "m.json")
    assert (
        unbraid.load(tmp_path / "m.json")
        == result.model
        == pickle.loads(pickle.dumps(result.model))
    )


def test_a_file_of_blocks_has_version_2_only_with_categories(tmp_path):
    block = unbraid.Block(np.c_[MODEL.V, [0, 0, 0, 1]], [[1]], unbraid.Polynomial.parse("x^2*y"))
    model = unbraid.load(ROOT / "tests/data/blocks-v2.json")
    assert model == unbraid.BlockModel([block], inputs=INPUTS, categories=LEVELS)
    np.testing.assert_allclose(model(FRAME)[:, 0], X**2 * FRAME.b, atol=1e-14)
    for saved, version in ((model, 2), (unbraid.BlockModel([block]), 1)):
        saved.save(tmp_path / "m.json")
        assert json.loads((tmp_path / "m.json").read_bytes())["version"] == version


@given(st.sets(st.sampled_from([*SHIFTS]), min_size=1))
def test_rows_of_no_weight_give_no_levels(levels):
    used, J = FRAME.m.isin(levels).to_numpy(), np.c_[2 * X, -4 * X]
    weighted = drop_uninformative(
        without_unweighted_levels(Samples(FRAME, X**2, J, weights=1.0 * used))
    )
    assert weighted == Samples(FRAME[used], X[used] ** 2, J[used])


@pytest.mark.parametrize("level", ["brass", "tin"])
def test_a_level_of_no_weight_is_unknown(level):
    used = level != FRAME.m.to_numpy()
    samples = Samples(FRAME, np.where(used, X**2, 99), weights=1.0 * used)
    result = unbraid.decouple(samples, degree=2, bounds=([-1] * 4, [1] * 4))
    assert subject_of(result, samples).model == result.model
    for predict in (
        result.model,
        unbraid.decouple_blocks(samples, degree=2).model,
        DecoupledRegressor(1, degree=2).fit(FRAME, X**2, sample_weight=1.0 * used).predict,
    ):
        np.testing.assert_allclose(predict(FRAME[used]).ravel(), X[used] ** 2, atol=1e-10)
        with pytest.raises(InputError, match=f"{level!r} is unknown"):
            predict(FRAME)

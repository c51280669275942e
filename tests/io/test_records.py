import io

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from tests.helpers import ROOT, cube
from unbraid.cli.main import main
from unbraid.io import sources

A = cube(40, 4)


def records(header, rows=A, known=None, **choices):
    text = "\n".join([header, *(",".join(map(str, row)) for row in rows)]).strip()
    choices = sources.choices_of(**choices)
    return sources.records_of(
        text.encode(), "r.csv", choices, sources.Dialect(), known, slice(None)
    )


@pytest.mark.parametrize("rest", ["", 51200])
def test_a_single_value_is_set_aside_with_a_note(rest):
    rows = [[*row[:2], rest if k else 51200, ""] for k, row in enumerate(A)]
    found = records("drive,motion,fs,", rows)
    assert (found.inputs, found.outputs, found.warnings) == (["drive"], ["motion"], [])
    assert "Not used: fs, which has the single value 51200." in found.notes
    np.testing.assert_array_equal(found.y[0][:, 0], A[:, 1])


def test_a_step_is_still_an_input():
    assert records("drive,motion", [[1.5, y] for y in A[:, 0]]).inputs == ["drive"]


@pytest.mark.parametrize(
    ("header", "inputs", "outputs", "other"),
    [
        ("uVal,uEst,yVal,yEst", ["uEst"], ["yEst"], "--inputs uVal,uEst --outputs yVal,yEst"),
        ("u_train,y_train,u_test,y_test", ["u_train"], ["y_train"], "--inputs u_train,u_test"),
        ("uLeft,uRight,yLeft,yRight", ["uLeft", "uRight"], ["yLeft", "yRight"], "--outputs yLeft."),
        ("u1,u2,y1,y2", ["u1", "u2"], ["y1", "y2"], "--inputs u1 --outputs y1."),
        ("p,q,r,s", ["p", "q", "r"], ["s"], "--inputs p,q --outputs r,s"),
        ("", None, None, "--inputs 1,2 --outputs 3,4"),
    ],
)
def test_a_guess_is_named_with_the_options_for_the_other_reading(header, inputs, outputs, other):
    found = records(header)
    assert (found.inputs, found.outputs) == (inputs, outputs)
    assert other in found.warnings[0]
    assert not records(header, inputs="1", outputs="3").warnings


def test_an_experiment_keeps_its_own_output():
    for known in (None, (("uEst",), ("yEst",))):
        assert records("uEst,uVal,yEst,yVal", known=known, inputs="uVal").outputs == ["yVal"]


def test_the_benchmarks_are_read_as_published():
    if not (folder := ROOT.parent / "shared/data/records").is_dir():
        pytest.skip("needs the public data")
    data = (folder / "dataBenchmark.csv").read_bytes()
    found = sources.records_of(data, "tanks.csv", {}, sources.Dialect(), None, slice(None))
    assert (found.inputs, found.outputs, found.u[0].shape) == (["uEst"], ["yEst"], (1024, 1))


def test_names_in_words_settle_the_roles():
    found = records("Output,Input", A[:, :2])
    assert (found.inputs, found.outputs) == (["Input"], ["Output"])
    (warning,) = records("U,I,omega", A[:, :3]).warnings
    assert "--inputs U,I --outputs omega" in warning


def test_a_shorter_experiment_ends_early():
    rows = [[*(row[:2] if k < 30 else ["", ""]), *row[2:]] for k, row in enumerate(A)]
    np.testing.assert_array_equal(records("uEst,yEst,uVal,yVal", rows).y[0][:, 0], A[:30, 1])


@pytest.mark.parametrize("length", [40, 25])
def test_the_estimation_arrays_are_taken(length):
    arrays = {"uVal": A[:length, 2], "yVal": A[:length, 3], "uEst": A[:, 0], "yEst": A[:, 1]}
    scipy.io.savemat(file := io.BytesIO(), arrays)
    found = sources.records_of(file.getvalue(), "r.mat", {}, sources.Dialect(), None, slice(None))
    np.testing.assert_array_equal(np.c_[found.u[0], found.y[0]], A[:, :2])


def test_a_setting_that_differs_between_records_is_named(tmp_path):
    paths = [tmp_path / f"{load}.csv" for load in (1, 2)]
    for load, path in enumerate(paths):
        rows = np.c_[A[:, 0], np.full(40, load), np.roll(A[:, 0], 1)]
        np.savetxt(path, rows, delimiter=",", header="drive,load,motion", comments="")
    done = CliRunner().invoke(main, ["narx", *map(str, paths), "--y-lags", "1", "--u-lags", "1"])
    assert "load was not used, but differs between records" in done.output


def test_two_signals_are_said_to_be_taken_by_their_order():
    advice = "If the output does, give --inputs 2 --outputs 1."
    assert advice in records("", A[:, :2]).warnings[0]
    assert "give --inputs duty --outputs heat." in " ".join(records("heat,duty", A[:, :2]).notes)
    assert not records("", A[:, :2], outputs="1").warnings


@pytest.mark.parametrize("lengths", [[40], [25, 15]])
def test_an_iddata_object_gives_its_experiments_and_names(lengths):
    def cell(*members):
        box = np.empty((1, len(members)), object)
        for k, member in enumerate(members):
            box[0, k] = member
        return box

    parts = np.split(A, np.cumsum(lengths)[:-1])
    fields = {
        "OutputData": cell(*(part[:, 2:3] for part in parts)),
        "InputData": cell(*(part[:, :2] for part in parts)),
        "InputName": cell("valve", "pump").T,
        "OutputName": cell("level"),
        "Ts": cell(*[0.02] * len(parts)),
    }
    record = np.empty((1, 1), [(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    scipy.io.savemat(file := io.BytesIO(), {"z": scipy.io.matlab.MatlabObject(record, "iddata")})
    found = sources.records_of(file.getvalue(), "z.mat", {}, sources.Dialect(), None, slice(None))
    assert (found.inputs, found.outputs) == (["valve", "pump"], ["level"])
    assert [*map(len, found.u)] == lengths
    assert {step.value for step in found.sample_times} == {0.02}
    np.testing.assert_array_equal(np.c_[np.vstack(found.u), np.vstack(found.y)], A[:, :3])

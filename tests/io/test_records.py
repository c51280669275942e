import numpy as np
import pytest

from tests.helpers import ROOT, cube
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

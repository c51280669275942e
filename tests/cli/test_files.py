"""Tables in, and pages, values and code out."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import HOSTILE, awkward_model, cube, random_model
from unbraid.cli.main import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, points = random_model(2, 1, 1, 3), cube(40, 2)
    table = np.c_[np.arange(40), points, model(points), model.jacobian(points)[:, 0]]
    np.savetxt("runs.csv", table, delimiter=",", header="Run,x1,x2,f,df1,df2", comments="")
    awkward_model().save("odd.json")
    model.save("plain.json")


def run(*args, text=None):
    return CliRunner().invoke(main, args, input=text, catch_exceptions=False)


CHOICE = ("--inputs", "x*", "--outputs", "f", "--jacobians", "df*")


def test_a_table_is_decoupled_and_its_columns_are_named():
    pytest.importorskip("matplotlib")
    done = run("decouple", "runs.csv", *CHOICE, "--report", "runs.html")
    assert (done.exit_code, done.stderr) == (0, "")
    for line in ("Inputs: x1, x2", "f by each input: df1, df2", "Not used: Run", "Status: exact"):
        assert line in done.stdout
        assert line in Path("runs.html").read_text(encoding="utf-8")
    piped = run("decouple", "-", *CHOICE, "--json", text=Path("runs.csv").read_text())
    assert json.loads(piped.stdout)["columns"]["jacobians"] == ["df1", "df2"]


def test_a_function_is_decoupled_over_its_bounds():
    done = run("decouple", "-", "-r1", "--bounds", "0,-1", "2", "--json", text="tanh(a + 2b)")
    found = json.loads(done.stdout)
    assert found["bounds"] == [[0, -1], [2, 2]]
    np.testing.assert_allclose(found["model"]["V"], [[0.5], [1]], atol=1e-6)


def test_eval_matches_by_name_and_keeps_names_as_text():
    model, points = awkward_model(), cube(5, 4) * [[1], [1], [1], [9], [1]]
    with Path("points.csv").open("w", newline="", encoding="utf-8") as file:
        rows = [["label", *row[::-1]] for row in points.tolist()]
        csv.writer(file).writerows([["tag", *HOSTILE[3::-1]], *rows])
    done = run("eval", "odd.json", "points.csv", "--jacobian")
    header, *rows = csv.reader(done.stdout.splitlines())
    assert header[:4] == [*HOSTILE[4:], f"d{HOSTILE[4]}/d{HOSTILE[0]}"]
    expected = np.c_[model(points), model.jacobian(points).reshape(5, -1)]
    assert np.array(rows, dtype=float).tolist() == expected.tolist()
    assert "1 point beyond the range on which the model was fitted, at line 5" in done.stderr


def test_a_name_is_no_spreadsheet_formula_and_reads_back():
    unbraid.Model([[1]], [[1], [2]], [[0, 1]], outputs=["=1+1", "@a"]).save("m.json")
    assert run("eval", "m.json", "-", "-o", "out.csv", text="u1\n0.5\n3\n").exit_code == 0
    assert Path("out.csv").read_text() == "'=1+1,'@a\n0.5,1.0\n3.0,6.0\n"
    assert unbraid.read("out.csv").inputs == ("=1+1",)


@pytest.mark.parametrize(
    ("text", "options"), [("1 2", []), ("b;a\n2;1", ["--inputs", "a,b"]), ("u2,u1\n2,1", [])]
)
def test_eval_of_one_point(text, options):
    found = json.loads(run("eval", "plain.json", "-", "--json", *options, text=text).stdout)
    assert found["values"] == unbraid.load("plain.json")([[1, 2]]).tolist()


def test_eval_of_one_point_in_an_array_and_of_empty_rows():
    np.save("point.npy", [[1.0, 2.0]])
    assert (
        run("eval", "plain.json", "point.npy").stdout
        == run("eval", "plain.json", "-", text="1 2").stdout
    )
    assert "Skipped line 3" in run("eval", "plain.json", "-", text='u1,u2\n1,2\n"",\n3,4').stderr


def test_export_writes_what_python_gives():
    model = unbraid.load("odd.json")
    assert run("export", "odd.json", "--to", "latex").stdout == unbraid.export(model, "latex")
    assert run("export", "odd.json", "-o", "plant.m").stdout == ""
    assert Path("plant.m").read_text() == unbraid.export(model, "octave", name="plant")


@pytest.mark.parametrize(
    ("args", "text", "cause"),
    [
        (["decouple", "-"], "sin(x)", "--bounds LOW HIGH"),
        (["decouple", "-", "--bounds", "-1", "1"], "log(x)", "not finite at x = -"),
        (["decouple", "-", "--bounds", "a", "1"], "x", "two numbers"),
        (["decouple", "-", "--outputs", "f"], "f = x^2", "outputs is for tables"),
        (["decouple", "runs.csv", "--report", "runs.csv"], "", "it is the input file"),
        (["decouple", "runs.csv", "-o", "a", "--report", "./a"], "", "another output"),
        (["eval", "plain.json", "runs.csv"], "", "no column is named 'u1'"),
        (["eval", "plain.json", "-"], "u2 u1\n1.5,2", "not as a header"),
        (["eval", "plain.json", "-"], "1 2 3", "3 columns for 2 inputs"),
        (["eval", "plain.json", "-"], "u1,u2\n1,2\n3,", "line 3, column u2"),
        (["eval", "plain.json", "runs.csv", "-o", "plain.json"], "", "it is the input file"),
        (["export", "plain.json"], "", "name a target"),
    ],
)
def test_bad_input_exits_2(args, text, cause):
    done = run(*args, text=text)
    assert (done.exit_code, done.stdout) == (2, "")
    assert cause in done.stderr


def test_a_missing_extra_ends_the_command_before_the_work(monkeypatch):
    monkeypatch.delitem(sys.modules, "unbraid.report.canvas", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    done = run("decouple", "runs.csv", "--report", "a.html")
    assert (done.exit_code, done.stdout) == (2, "")
    assert "pip install '.[plot]'" in done.stderr

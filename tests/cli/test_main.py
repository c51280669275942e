import json
import os
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

import unbraid
from benchmarks.ranks import dense
from tests.helpers import ROOT
from unbraid.cli.main import main
from unbraid.search.budget import Budget

EXAMPLE = str(ROOT / "examples/two-cubics.txt")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*args, text=None):
    return CliRunner().invoke(main, args, input=text, catch_exceptions=False)


def test_decouple_save_and_show():
    made = run("decouple", EXAMPLE, "-o", "m.json")
    assert (made.exit_code, made.stderr) == (0, "")
    equations = str(unbraid.load("m.json"))
    assert "x1 = u1 + u2" in equations
    for text in (made.stdout, run("show", "m.json").stdout):
        assert set(equations.splitlines()) <= set(map(str.strip, text.splitlines()))
    assert json.loads(run("show", "m.json", "--json").stdout)["rank"] == 2


def test_json_is_one_object_that_holds_the_model(tmp_path):
    report = json.loads(run("decouple", EXAMPLE, "--json", "-o", "m.json").stdout)
    assert (report["status"], report["rank"], len(report["error"])) == ("exact", 2, 2)
    assert report["model"] == json.loads((tmp_path / "m.json").read_text())


def test_options_reach_the_solver():
    options = ["--rank", "1", "--degree", "2", "--linear", "--bounds", "-2", "3", "--json"]
    done = run("decouple", EXAMPLE, *options)
    report = json.loads(done.stdout)
    assert (done.exit_code, report["status"], report["rank"]) == (0, "approximate", 1)
    assert report["bounds"] == [[-2, -2], [3, 3]]
    assert len(report["model"]["branches"][0]["coefficients"]) == 3
    assert report["model"]["linear"] is not None


def test_a_degenerate_model_exits_1_and_is_still_saved():
    done = run("decouple", "-", "--rank", "2", "-o", "m.json", text="f = x^2*y")
    assert (done.exit_code, unbraid.load("m.json").rank) == (1, 2)


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["decouple", "missing.txt"], "cannot read missing.txt"),
        (["decouple", "."], "cannot read"),
        (["decouple", "-"], "standard input: line 1, column 8"),
        (["decouple", EXAMPLE, "--rank", "0"], "rank must be at least 1"),
        (["decouple", EXAMPLE, "--rank", "two"], "--rank"),
        (["decouple", EXAMPLE, "--bounds", "nan", "1"], "NaN"),
        (["decouple", EXAMPLE, "-o", "no/m.json"], "does not exist"),
        (["decouple", EXAMPLE, "-o", "."], "is a folder"),
        (["show", EXAMPLE], "not a model file"),
    ],
)
def test_bad_input_exits_2(args, cause):
    done = run(*args, text="f = x +")
    assert (done.exit_code, done.stdout) == (2, "")
    assert cause in done.stderr


def test_the_input_is_never_overwritten(tmp_path):
    (tmp_path / "f.txt").write_text("f = x")
    assert run("decouple", "f.txt", "-o", "./f.txt").exit_code == 2
    assert (tmp_path / "f.txt").read_text() == "f = x"


def test_the_answer_is_printed_even_if_it_cannot_be_saved():
    done = run("decouple", EXAMPLE, "-o", "x" * 300)
    assert done.exit_code == 2
    assert "Status: exact" in done.stdout
    assert "cannot write" in done.stderr


def test_version_and_help():
    assert run("--version").stdout == f"unbraid {unbraid.__version__}\n"
    for command in ([], ["decouple"], ["show"], ["eval"], ["export"], ["narx"], ["simulate"]):
        assert "Examples:" in run(*command, "--help").stdout


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_goes_to_a_terminal_and_leaves_the_output_clean():
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "unbraid", "decouple", EXAMPLE, "--json"]
    environment = os.environ | {"TERM": "xterm", "TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1"}
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, env=environment)
    os.write(theirs, b"end")
    shown = b""
    while not shown.endswith(b"end"):
        shown += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert b"Decoupling" in shown
    assert json.loads(done.stdout)["status"] == "exact"


def test_seeds_print_the_same_summary():
    assert len({run("decouple", EXAMPLE, "--seed", seed).stdout for seed in "012"}) == 1


def test_a_product_typed_as_one_name_is_pointed_out():
    assert "write a*b" in run("decouple", "-", text="f = a^2 - 2ab + b^2").stdout


def test_json_holds_the_verdict():
    report = json.loads(run("decouple", "-", "--json", text="f = x*y").stdout)
    assert (report["lower_bound"], report["uniqueness"]) == (2, "not unique")
    assert (report["condition"], report["freedom"]["branches"]) == ([None, None], [0, 1])
    assert [(t["rank"], t["n_parameters"]) for t in report["trials"]] == [(2, 7)]


def test_a_missed_tol_exits_1_with_a_warning():
    done = run("decouple", EXAMPLE, "--tol", "1e-3", "--max-rank", "1", "--json", "-o", "m.json")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (1, "missed")
    assert done.stderr.startswith("Warning: No model found meets tol")
    assert unbraid.load("m.json").rank == 1


@pytest.mark.parametrize(("options", "code"), [([], 0), (["--tol", "1e-6"], 1)])
def test_max_time_still_writes_the_model(options, code):
    text = str(dense(6, 1, 4, 0))
    done = run("decouple", "-", "--max-time", "1e-6", "-o", "m.json", *options, text=text)
    assert (done.exit_code, unbraid.load("m.json").rank > 0) == (code, True)
    assert "Status: stopped" in done.stdout


def test_ctrl_c_still_writes_the_model(monkeypatch):
    report = Budget.report

    def interrupted(*arguments):
        report(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Budget, "report", interrupted)
    done = run("decouple", EXAMPLE, "--json", "-o", "m.json")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (130, "stopped")
    assert unbraid.load("m.json").rank == 2


def test_spline_models_save_and_show():
    made = run("decouple", "-", "--basis", "spline", "-o", "m.json", "--json", text="(x + y)^4")
    assert json.loads(made.stdout)["model"]["branches"][0]["kind"] == "spline"
    assert "g1(x1) = spline of" in run("show", "m.json").stdout

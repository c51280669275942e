import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
from click.testing import CliRunner

import unbraid
from tests.helpers import cube, planted_state_space, pnlss_struct, spring
from unbraid.cli.main import main
from unbraid.functions.frozen import replace_fields

pytest.importorskip("numba")

_, COUPLED = planted_state_space()
SPRING = spring()
U = 0.4 * cube(300, 2)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, u in zip(("a.csv", "b.csv"), U.T, strict=True):
        table = np.c_[np.arange(300) / 50, u, SPRING.simulate(u, [0.1, 0.2])]
        np.savetxt(name, table, delimiter=",", header="time,force,position", comments="")
    y = np.stack(COUPLED.simulate(list(U.T), periodic=True), axis=1)
    scipy.io.savemat(
        "beam.mat",
        {"model": pnlss_struct(COUPLED), "u": U[:, None], "y": y[:, None], "utest": U[:50, :1]},
    )
    SPRING.save("spring.json")


def run(*args, text=None):
    return CliRunner().invoke(main, args, input=text, catch_exceptions=False)


def test_narx_is_fitted_saved_shown_and_reported():
    pytest.importorskip("matplotlib")
    done = run(
        "narx",
        "a.csv",
        "b.csv",
        "--y-lags",
        "2",
        "--u-lags",
        "1,",
        "-o",
        "m.json",
        "--report",
        "m.html",
    )
    assert (done.exit_code, done.stderr) == (0, "")
    for line in (
        "Inputs: force",
        "Not used: time",
        "Status: exact, with 1 branch",
        "position(t) = ",
    ):
        assert line in done.stdout
        assert line in Path("m.html").read_text(encoding="utf-8")
    assert 'alt="simulation of position"' in Path("m.html").read_text(encoding="utf-8")
    assert "position(t-2)" in run("show", "m.json").stdout
    assert json.loads(run("show", "m.json", "--json").stdout)["model"]["u_lags"] == [[1]]
    assert "void model_step" in run("export", "m.json", "--to", "c").stdout


def lagging(u, pole=0.8):
    """A linear record that begins far from rest."""
    return scipy.signal.lfilter([0, 1], [1, -pole], u, zi=[3.0])[0]


def write_lagging():
    np.savetxt("c.csv", np.c_[U[:, 0], lagging(U[:, 0])], delimiter=",", header="u,y", comments="")


@pytest.fixture(scope="module")
def identified():
    return unbraid.dynamics.fit_state_space(U[:, 0], lagging(U[:, 0]), order=1)


@pytest.mark.parametrize(
    ("flags", "kind", "said"),
    [
        ([], "state-space", "No NARX model was fitted"),
        (["--kind", "narx"], "narx", "The longest lags"),
        (["--kind", "state-space"], "state-space", "The order is 1"),
        (["--order", "1"], "state-space", ""),
    ],
)
def test_identify_fits_the_kind_that_is_asked_for(flags, kind, said):
    write_lagging()
    done = run("identify", "c.csv", "--json", "-o", "m.json", *flags)
    found, model = json.loads(done.stdout), unbraid.load("m.json")
    assert (done.exit_code, found["status"], model._kind) == (0, "exact", kind)
    assert said in " ".join(found["notes"])
    assert ("The order is" in done.stdout) == ("--order" not in flags and kind != "narx")
    np.testing.assert_allclose(model.poles[0], 0.8, atol=1e-8)


@pytest.mark.parametrize(
    ("fit", "args"),
    [
        ("identify", ["identify", "a.csv"]),
        ("fit_narx", ["narx", "a.csv"]),
        ("decouple_state_space", ["decouple", "beam.mat", "--data", "beam.mat"]),
    ],
)
def test_a_hazard_is_shown_once_as_a_warning(fit, args, identified, monkeypatch):
    def shaky(*_, **__):
        warnings.warn("It wobbles.", unbraid.dynamics.StabilityWarning, stacklevel=1)
        return replace_fields(
            identified, notes=("It wobbles.", "Other."), warned_notes=("It wobbles.",)
        )

    monkeypatch.setattr(unbraid.dynamics, fit, shaky)
    with warnings.catch_warnings(action="error"):
        done, document = run(*args), run(*args, "--json")
    assert done.stderr == "Warning: It wobbles.\n"
    assert ("wobbles" in done.stdout, "Other." in done.stdout) == (False, True)
    assert document.stderr.count("wobbles") == 1
    assert json.loads(document.stdout)["notes"] == ["It wobbles.", "Other."]


def test_a_fitted_state_space_model_is_shown_exported_and_estimates_its_start(identified):
    write_lagging()
    identified.model.save("m.json")
    assert "x1_next = " in run("show", "m.json").stdout
    assert "void model_step" in run("export", "m.json", "--to", "c").stdout
    for flags, first in (([], 50), (["--start", "3"], 3)):
        done = run("simulate", "m.json", "c.csv", "--json", *flags)
        assert f"from sample {first} on" in done.stderr
        assert json.loads(done.stdout)["rms_error"][0] < 1e-7
    cold = run("simulate", "m.json", "c.csv", "--json", "--start", "0")
    assert json.loads(cold.stdout)["rms_error"][0] > 0.1


def test_a_fitted_model_is_drawn_from_its_estimated_start(identified):
    plt = pytest.importorskip("matplotlib.pyplot")
    u, y = U[:, 0], lagging(U[:, 0])
    for start, given in ((None, 50), (3, 3)):
        measured = y + 1.0 * (np.arange(300) >= given)
        (ax,) = unbraid.plot.simulation(identified, u, measured, start=start)
        np.testing.assert_allclose(ax.lines[1].get_ydata(), y, atol=1e-7)
        assert ax.patches[0].get_label() == "given to start from"
    (ax,) = unbraid.plot.simulation(identified, u, y, start=0)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), identified.model.simulate(u))
    plt.close("all")


@pytest.mark.parametrize(
    ("names", "flags", "warns"),
    [
        (["whole", "split"], [], True),
        (["split", "whole"], [], True),
        (["whole", "whole"], [], False),
        (["whole", "split"], ["--transient", "5"], False),
    ],
)
def test_a_split_in_any_file_warns_of_the_zero_state(names, flags, warns):
    table = np.c_[np.arange(300), U[:, 0], COUPLED.simulate(U[:, 0])]
    for name, rows in (("whole", table), ("split", np.delete(table, range(140, 160), axis=0))):
        np.savetxt(f"{name}.csv", rows, delimiter=",", header="time,u,y", comments="")
    data = [word for name in names for word in ("--data", f"{name}.csv")]
    done = run("decouple", "beam.mat", *data, *flags, "-r", "1", "--no-refine")
    assert "Status:" in done.stdout
    assert ("Each record is run from the zero state" in done.stderr) == warns


def test_a_mat_file_is_decoupled_on_its_own_records():
    done = run("decouple", "beam.mat", "--data", "beam.mat", "--periodic", "-r", "2", "--json")
    found = json.loads(done.stdout)
    assert (found["rank"], found["n_coefficients"]) == (2, COUPLED.n_nonlinear)
    assert max(found["error"] + found["coupled_error"]) < 1e-5
    assert "2 records of 300 samples" in done.stderr


def test_simulate_starts_from_the_measured_outputs_and_scores_the_rest():
    done = run("simulate", "spring.json", "a.csv", "--rows", "100:", "--start", "5")
    header, *values = done.stdout.split()
    assert (header, done.exit_code) == ("position", 0)
    np.testing.assert_allclose(
        [*map(float, values)], SPRING.simulate(U[:, 0], [0.1, 0.2])[100:], atol=1e-13
    )
    assert "RMS error from sample 5 on: position" in done.stderr
    found = json.loads(
        run("simulate", "beam.mat", "beam.mat", "--inputs", "utest", "--json").stdout
    )
    assert (found["records"], found["rms_error"]) == ([COUPLED.simulate(U[:50, :1]).tolist()], None)


def lines_of(table):
    """The table as CSV with the spring's names, and with empty cells for NaN."""
    rows = (",".join(map(repr, row)).replace("nan", "") for row in table.tolist())
    return "\n".join(["time,force,position", *rows])


def test_empty_outputs_are_forecast_and_only_measured_ones_are_scored():
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    truth = table[:, 2].copy()
    table[5:, 2] += 0.25
    table[[20, *range(50, 300)], 2] = np.nan
    done = run("simulate", "spring.json", "-", "--start", "5", text=lines_of(table))
    np.testing.assert_allclose([*map(float, done.stdout.split()[1:])], truth, atol=1e-13)
    assert "from sample 5 on, on 44 measured samples: position 0.25" in done.stderr
    assert "--start" not in done.stderr
    table[20:, 2] = np.nan
    assert "give --start 20." in run("simulate", "spring.json", "-", text=lines_of(table)).stderr
    table[5:, 2] = np.nan
    done = run("simulate", "spring.json", "-", "--start", "50", "--json", text=lines_of(table))
    np.testing.assert_allclose(np.ravel(json.loads(done.stdout)["records"]), truth, atol=1e-13)
    assert "no error to give" in done.stderr
    table[1, 2] = np.nan
    assert "missing at line 3" in run("simulate", "spring.json", "-", text=lines_of(table)).stderr


def test_each_row_of_a_split_file_is_answered_with_its_line():
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1)[np.r_[:40, 50, 60:90]][::-1]
    table[10, 1] = np.nan
    done = run("simulate", "spring.json", "-", text=lines_of(table))
    assert done.stdout.startswith("line,record,position\n2,4,")
    line, record, position = np.genfromtxt(done.stdout.split()[1:], delimiter=",").T
    np.testing.assert_array_equal(line, np.arange(len(table)) + 2)
    np.testing.assert_array_equal(record, np.repeat([4, np.nan, 3, 2, 1], [10, 1, 19, 1, 40]))
    np.testing.assert_allclose(position, table[:, 2] + 0 * table[:, 1], atol=1e-13)
    found = json.loads(run("simulate", "spring.json", "-", "--json", text=lines_of(table)).stdout)
    assert found["rows"][1:3] == [[32], list(range(31, 12, -1))]


def test_a_divergence_exits_1_and_keeps_the_finite_part():
    done = run("simulate", "spring.json", "-", text="force\n" + "90.5\n" * 20)
    values = np.array(done.stdout.split()[1:], dtype=float)
    assert (done.exit_code, len(values)) == (1, 20)
    assert f"diverged at sample {np.isfinite(values).sum()}" in done.stderr


def test_simulated_is_drawn_against_measured():
    plt = pytest.importorskip("matplotlib.pyplot")
    y = SPRING.simulate(U[:, 0], [0.1, 0.2])
    measured = y + np.r_[0, 0, np.full(298, 0.01)]
    (ax,) = unbraid.plot.simulation(SPRING, U[:, 0], measured)
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines], [measured, y, measured - y], atol=1e-15
    )
    assert len(unbraid.plot.branches(SPRING)) == 1
    plt.close("all")


@pytest.mark.parametrize(
    ("args", "text", "cause"),
    [
        (["decouple", "beam.mat"], "", "with --data"),
        (["decouple", "a.csv", "--periodic"], "", "--periodic is only for use with --data"),
        (["decouple", "beam.mat", "--data", "a.csv", "--linear"], "", "--linear is not for use"),
        (["decouple", "a.csv", "--data", "a.csv"], "", "no dynamic model"),
        (["decouple", "beam.mat", "--data", "a.csv", "--model", "x"], "", "no model 'x'"),
        (["identify", "a.csv", "--kind", "narx", "--order", "2"], "", "--order is for state-space"),
        (["identify", "a.csv", "--order", "0"], "", "order must be"),
        (["narx", "a.csv", "--y-lags", "two"], "", "longest lag"),
        (["narx", "a.csv", "--run", "batch"], "", "run: no column matches 'batch'"),
        (["narx", "-", "--time", "t"], "t,u,y\nnoon,1,2\nnight,2,3", "line 2, column t"),
        (["decouple", "a.csv", "--run", "1"], "", "--run is only for use with --data"),
        (["narx", "a.csv", "--rows", "900:"], "", "none of the 300"),
        (["narx", "-"], "u,y\n0.5,1\n0.2,x\n0.1,2", "line 3, column y"),
        (["narx", "a.csv", "-"], "u,y\n0.5,1\n0.2,3\n0.1,2", "same columns"),
        (
            ["simulate", "spring.json", "-"],
            "position,other\n0.5,1\n0.2,3",
            "choose the inputs (force)",
        ),
        (["eval", "spring.json", "a.csv"], "", "unbraid simulate"),
    ],
)
def test_bad_input_exits_2(args, text, cause):
    done = run(*args, text=text)
    assert done.exit_code == 2
    assert cause in done.stderr

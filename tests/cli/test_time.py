import json

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import cube
from unbraid.cli.main import main
from unbraid.dynamics import Narx, NoiseModel, StateSpace
from unbraid.functions.frozen import replace_fields

N = 200
U = cube(N, 1)[:, 0]
LAG = replace_fields(StateSpace([[0.8]], [[0.4]], [[1]], [[0]]), dt=0.1)
Y = LAG.simulate(U)
FIT = ("narx", "--y-lags", "1", "--u-lags", "1,")


def write(name, dt, u=U, y=Y):
    table = np.c_[dt * np.arange(len(u)), u, y]
    np.savetxt(name, table, delimiter=",", header="time,u,y", comments="")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("fast.csv", 0.1)
    write("slow.csv", 0.4)
    LAG.save("lag.json")


def run(*args):
    return CliRunner().invoke(main, args, catch_exceptions=False)


def test_a_fit_keeps_the_step_of_its_file_unless_another_is_given():
    done = run(*FIT, "fast.csv", "-o", "m.json")
    assert unbraid.load("m.json").dt == 0.1
    assert "The sample time is 0.1, from column time of fast.csv." in done.stdout
    for text in (done.stdout, run("show", "m.json").stdout):
        assert f"time constant {-0.1 / np.log(0.8):.4g} time units" in text
        assert "Steady-state gain: 2." in text
    done = run(*FIT, "fast.csv", "--dt", "6", "-o", "m.json")
    assert unbraid.load("m.json").dt == 6
    assert "Warning: The sample time was given as 6, but it is 0.1" in done.stderr


def test_files_with_different_steps_are_refused():
    done = run(*FIT, "fast.csv", "slow.csv")
    assert done.exit_code == 2
    assert "0.1 in column time of fast.csv, but 0.4 in column time of slow.csv" in done.stderr


@pytest.mark.parametrize("command", ["simulate", "predict"])
def test_a_run_on_a_file_with_another_step_is_warned_of(command):
    assert "Warning" not in run(command, "lag.json", "fast.csv").stderr
    assert "Warning" not in run(command, "lag.json", "slow.csv", "--dt", "0.1").stderr
    done = run(command, "lag.json", "slow.csv")
    assert done.stderr.count("Warning: The sample time is 0.4") == 1


def test_a_decoupled_model_keeps_its_sample_time_or_takes_that_of_the_data():
    f = unbraid.Polynomial.parse("y = 0.8*past + 0.4*drive", inputs=["past", "drive"])
    for own, expected in ((None, 0.4), (0.1, 0.1)):
        Narx(f, y_lags=1, u_lags=[1], dt=own).save("coupled.json")
        done = run("decouple", "coupled.json", "--data", "slow.csv", "-o", "m.json")
        assert unbraid.load("m.json").dt == expected
        assert ("sample time is 0.4" in done.stderr) == bool(own)


def test_forecasts_follow_a_drift_and_are_scored_beside_repetition():
    plant = unbraid.Model(np.zeros((2, 0)), np.zeros((2, 0)), [], linear=[[0.8, 0.4], [1, 0]])
    drift = NoiseModel([[1]], np.zeros((1, 0)), [[0], [1]])
    system = StateSpace.from_function(plant, 1, noise=drift, dt=0.1)
    system.save("drift.json")
    y = Y + 0.01 * np.cumsum(np.random.default_rng(0).standard_normal(N))
    y[-10:] = np.nan
    write("log.csv", 0.1, U, y)
    arguments = "predict", "drift.json", "log.csv", "--horizon", "5", "--start", "20"
    answer, expected = json.loads(run(*arguments, "--json").stdout), system.predict(U, y, 5)
    np.testing.assert_allclose(np.ravel(answer["records"]), expected)
    errors = [np.sqrt(np.nanmean(e**2)) for e in ((expected - y)[20:], y[20:] - y[15:-5])]
    np.testing.assert_allclose([*answer["rms_error"], *answer["naive_rms_error"]], errors)
    done = run(*arguments, "-o", "out.csv")
    np.testing.assert_allclose(np.loadtxt("out.csv", skiprows=1), expected)
    assert f"5 samples before: y {errors[1]:.4g}" in done.stderr
    assert "noise model of order 1" in run("show", "drift.json").stdout
    assert run("simulate", "drift.json", "log.csv").exit_code == 0


def test_a_forecast_needs_outputs_and_reports_divergence():
    write("blind.csv", 0.1, U, np.full(N, np.nan))
    done = run("predict", "lag.json", "blind.csv")
    assert (done.exit_code, "needs measured values of y" in done.stderr) == (2, True)
    f = unbraid.Polynomial.parse("y = 2 + past^2 + drive", inputs=["past", "drive"])
    Narx(f, y_lags=1, u_lags=0).save("wild.json")
    done = run("predict", "wild.json", "fast.csv", "-k", "30")
    assert (done.exit_code, done.stderr.count("diverged")) == (1, 1)


def test_the_flags_on_the_method_reach_the_fit():
    write("noisy.csv", 0.1, U, Y + 0.01 * np.cumsum(np.random.default_rng(0).standard_normal(N)))
    fit = "narx", "noisy.csv", "--y-lags", "1", "--u-lags", "1,", "--rank", "1", "--degree", "2"
    run(*fit, "--noise-model", "-o", "m.json")
    assert unbraid.load("m.json").noise is not None
    assert "feedthrough is True" in run(*fit, "--feedthrough").stderr


def test_a_saved_model_is_refitted_on_columns_that_are_found_by_its_names():
    run(*FIT, "fast.csv", "--no-noise-model", "--no-feedthrough", "-o", "m.json")
    table = np.c_[0.1 * np.arange(N), 1.5 * Y, U]
    np.savetxt("later.csv", table, delimiter=",", header="time,y,u", comments="")
    done = run("identify", "later.csv", "--start-from", "m.json", "-o", "later.json")
    assert "Steady-state gain: 3." in done.stdout
    assert run("identify", "slow.csv", "--start-from", "m.json").exit_code == 2
    done = run("identify", "later.csv", "--start-from", "m.json", "-o", "m.json")
    assert "it is the input file" in done.stderr

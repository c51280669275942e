import json

import numpy as np
import pytest

import unbraid
from benchmarks.scoreboards import (
    curves,
    experiments,
    record_systems,
    records,
    running,
    table_tasks,
    tables,
)


def test_every_table_has_its_peers_figures():
    stored = json.loads(tables.STORED.read_text())
    names = table_tasks.SIMULATED | table_tasks.MEASURED | tables.MORE
    assert set(stored) == {f"{name}:{seed}" for name in names for seed in range(3)}


def test_the_stored_figures_are_those_of_these_tasks():
    peers = pytest.importorskip("benchmarks.scoreboards.table_peers")
    U, y, _, T, truth = table_tasks.SIMULATED["borehole"](0, None)
    guess = peers.linear((U - U.mean(0)) / U.std(0), y, None, (T - U.mean(0)) / U.std(0))
    stored = json.loads(tables.STORED.read_text())["borehole:0"]["linear"][0]
    assert tables.relative_error(guess, truth) == pytest.approx(stored, abs=1e-3)


def test_a_table_is_read_from_the_given_folder(tmp_path, capsys):
    U = np.random.default_rng(0).uniform(-1, 1, (260, 2))
    (tmp_path / "tables").mkdir()
    np.savetxt(tmp_path / "tables/yacht.csv", np.c_[U, (U @ [1, 2]) ** 3], delimiter=",", header="")
    saved = str(tmp_path / "runs.json")
    figures = tables.main(["yacht", "--data", str(tmp_path), "--save", saved, "--against", saved])
    assert figures["over kriging"] == pytest.approx(tables.LEAST_RATIO)
    assert "in geometric mean: 1.00" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="yacht needs --data"):
        tables.main(["yacht"])


def test_a_free_run_is_scored_against_the_target():
    pytest.importorskip("numba")
    u = np.random.default_rng(0).standard_normal(600)
    y = np.r_[0, u[:-1]]
    system = record_systems.System([(u, y)], [(u, y + 0.5)], 5, [0.25])
    run = records.run(lambda _: system, 0, None, "fit_narx", {"y_lags": 0, "u_lags": 1})
    assert (run["score"], run["broken"]) == (pytest.approx(2), False)


def test_a_median_outside_the_earlier_spread_is_named():
    def runs(*errors):
        return {f"{'ab'[k // 3]}:{k % 3}": {"error": e} for k, e in enumerate(errors)}

    assert running.compare(runs(2, 2, 9, 4, 4, 1), runs(1, 2, 3, 1, 2, 3), "error") == ["b"]


def test_plain_curves_are_counted_and_a_poor_model_fails(monkeypatch):
    assert curves.main(["--first", "4", "--count", "2"]) == {"failed": 0, "of": 2}
    fit = unbraid.decouple
    monkeypatch.setattr(unbraid, "decouple", lambda samples: fit(samples, 1, degree=1))
    assert "error" in curves.faults(curves.problem(4, curves.CURVES)._replace(spline_error=0))


def test_experiments_are_counted():
    figures = experiments.main(["--seeds", "2", "additive-24"])
    assert (figures["runs"], figures["over_thrice"]) == (2, 0)

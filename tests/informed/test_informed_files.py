import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import expit, softmax

import unbraid
from tests.helpers import ROOT
from tests.informed.models import informed_models
from unbraid import InputError
from unbraid.cli.main import main

MODELS, U = informed_models(), np.random.default_rng(0).uniform(-2, 2, (20, 2))


def test_the_links_are_those_of_the_families():
    for name, link in {
        "probability": expit,
        "rate": np.exp,
        "classes": lambda s: softmax(s, 1),
    }.items():
        model = MODELS[name]
        np.testing.assert_allclose(model(U), link(model.function(model.function_points(U))))


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_keeps_what_was_known(name, tmp_path):
    MODELS[name].save(tmp_path / "m.json")
    loaded = unbraid.load(tmp_path / "m.json")
    assert loaded == MODELS[name] == pickle.loads(pickle.dumps(loaded))
    assert loaded.knowledge == MODELS[name].knowledge


def test_the_first_format_opens():
    model = unbraid.load(ROOT / "tests/data/informed-v1.json")
    assert model == MODELS["probability"]
    assert (dict(model.monotone), dict(model.periodic)) == ({"age": "increasing"}, {"day": 7})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"monotone": {"age": "decreasing"}}, "do not prove it monotone in age"),
        ({"phases": [[0, 1.5]]}, "a whole number of times"),
        ({"periodic": {}}, "inputs"),
        ({"family": 3}, "family must be"),
        ({"function": None}, "function: "),
        ({"version": 2}, "upgrade unbraid"),
    ],
)
def test_a_file_that_claims_what_its_model_lacks_is_refused(change, cause, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(MODELS["rate"].to_document() | change))
    with pytest.raises(InputError, match=cause):
        unbraid.load(tmp_path / "m.json")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(columns, *words):
        rows = zip(*columns.values(), strict=True)
        (tmp_path / "t.csv").write_text("\n".join(",".join(map(str, r)) for r in [columns, *rows]))
        return CliRunner().invoke(main, [words[0], "t.csv", *words[1:]])

    return run


@pytest.mark.parametrize("verb", ["fit", "decouple"])
def test_the_commands_take_every_kind_of_knowledge(command, verb):
    rng = np.random.default_rng(0)
    hour, dose, lot = rng.uniform(0, 24, 200), rng.random(200), rng.choice([*"abcdef"], 200)
    cured = np.where(rng.random(200) < expit(4 * dose - 2 + np.cos(hour * np.pi / 12)), "yes", "no")
    done = command(
        {"hour": hour, "dose": dose, "lot": lot, "cured": cured},
        *(verb, "--outputs", "cured", "--groups", "lot", "--family", "binomial", "--json"),
        *("--periodic", "hour=24", "--monotone", "dose=increasing", "-o", "m.json"),
    )
    found, model = json.loads(done.stdout), unbraid.load("m.json")
    assert found["auc"][0] > 0.7
    assert "whole groups were held out" in found["notes"][0]
    assert (model.family, dict(model.periodic), [*model.monotone]) == (
        "binomial",
        {"hour": 24},
        ["dose"],
    )
    assert "1 / (1 + exp(" in CliRunner().invoke(main, ["show", "m.json"]).output


def test_the_command_uses_error_bars_unless_told_not_to(command):
    rng = np.random.default_rng(0)
    x, bars = rng.random(80), rng.uniform(0.01, 0.3, 80)
    columns = {"x": x, "y": 2 * x + bars * rng.standard_normal(80), "yerr": bars}
    found = json.loads(command(columns, "decouple", "--json").stdout)
    assert found["columns"]["sigma"] == ["yerr"]
    assert found["reduced_chi_square"][0] == pytest.approx(1, abs=0.4)
    assert "chi-square" not in command(columns, "decouple", "--no-sigma").output
    columns["yerr"] = np.where(np.arange(80) == 4, 0, bars)
    refusal = command(columns, "decouple", "--sigma", "yerr")
    assert refusal.exit_code == 2
    assert "line 6" in refusal.output
    assert "must be above 0" in refusal.output


def test_the_command_names_the_line_of_a_bad_count(command):
    columns = {"x": np.linspace(0, 1, 20), "n": np.where(np.arange(20) == 5, -2, np.arange(20))}
    assert "line 7, column n" in command(columns, "fit", "--family", "poisson").output

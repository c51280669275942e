"""The one-layer models of `fit`: how small they are, the trade-off, and what they still offer."""

import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from unbraid.cli.main import main
from unbraid.model.coarsening import coarser_models
from unbraid.selection.criterion import Entrant, Tradeoff
from unbraid.verdict.answer import static_effects

NOISE = 0.1


def draw(count, seed):
    """A weak ripple in the first input, a strong kink in the others, and noise."""
    rng = np.random.default_rng(seed)
    U = rng.uniform(-1, 1, (count, 3))
    y = 0.4 * np.abs(U[:, 0]) + 2 * np.abs(U[:, 1] - 0.5 * U[:, 2] - 0.2) ** 1.3
    return U, y + NOISE * rng.standard_normal(count)


@pytest.fixture(scope="module")
def result():
    return unbraid.fit(unbraid.Samples(*draw(250, 0)), layers=1)


def test_the_model_is_small_and_as_accurate_as_stated(result):
    U, y = draw(4000, 1)
    error = np.sqrt(np.mean((result.model(U)[:, 0] - y) ** 2))
    assert result.model.rank == 2
    assert result.model.n_parameters < result.trials[-1].n_parameters
    assert error < 1.2 * NOISE
    assert result.error[0] * y.std() == pytest.approx(error, rel=0.25)
    low, high = result.interval(U, level=0.9)
    assert 0.85 < np.mean((low[:, 0] < y) & (y < high[:, 0])) < 0.97


def test_branches_and_their_uncertainty_are_in_order_of_effect(result):
    assert static_effects(result).order == [0, 1]
    assert result.model.V[:, 0] == pytest.approx([0, 1, -0.5], abs=0.03)
    assert result.uncertainty.V[1, 0] == result.uncertainty.V[0, 1] == 0
    assert 0 < result.uncertainty.V[2, 0] < 0.03
    low, high = result.uncertainty.band(0, [1.0])
    assert low < result.model.branches[0](1.0) < high < low + 0.3


def test_the_tradeoff_is_kept_and_shown(result):
    sizes, errors = np.array([(t.n_parameters, t.error[0]) for t in result.trials]).T
    assert (np.diff(sizes) > 0).all()
    assert (np.diff(errors) < 0).all()
    assert errors[-1] <= result.error[0] <= 1.1 * errors[-1]
    assert f"[{result.model.n_parameters}]" in str(result).partition("Size against error")[2]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_report_has_the_tradeoff_and_held_out_predictions(result):
    pytest.importorskip("matplotlib")
    page = unbraid.report(result)
    assert "<h2>Size against error</h2>" in page
    assert "held-out predictions of 250 rows" in page
    rows, changes, _ = result.provenance.unseen
    residuals = rows.values - result.model(rows.points)
    assert 1.01 < np.std(residuals - changes) / np.std(residuals) < 1.2


def test_the_command_picks_a_point_of_the_tradeoff(result, tmp_path):
    table, saved, trial = tmp_path / "runs.csv", tmp_path / "model.json", result.trials[2]
    np.savetxt(table, np.column_stack(draw(250, 0)), delimiter=",", header="a,b,c,y", comments="")
    limit = f"--max-parameters={trial.n_parameters}"
    done = CliRunner().invoke(main, ["fit", str(table), "--layers=1", limit, "--json", "-o", saved])
    assert json.loads(done.stdout)["error"] == pytest.approx(trial.error)
    assert unbraid.load(saved).n_parameters == trial.n_parameters


def test_a_polynomial_gets_its_exact_branches_with_the_largest_first():
    f = unbraid.Polynomial.parse("p = (a + b)^2 + 50*(a - 2*b)^3")
    exact = unbraid.fit(f, bounds=(-1, 1))
    assert exact.proved
    assert "x1 = a - 2 b" in str(exact)
    assert "g1(x1) = 50 x1^3" in str(exact)
    smaller = unbraid.fit(f, bounds=(-1, 1), max_parameters=6)
    assert (smaller.status, smaller.model.rank, smaller.proved) == ("approximate", 1, False)
    U = np.random.default_rng(0).uniform(*smaller.bounds, (2000, 2))
    assert smaller.error[0] == pytest.approx(np.std(smaller.model(U) - f(U)) / f(U).std(), rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_parameters": 2}, "the smallest model that was found has 3 parameters"),
        ({"max_parameters": 0}, "max_parameters must be"),
        ({"layers": 1.5}, "layers must be"),
    ],
)
def test_impossible_limits_are_refused(options, message):
    with pytest.raises(unbraid.InputError, match=message):
        unbraid.fit(unbraid.Polynomial.parse("f = (a + b)^3 + a + b"), **options)


def test_coarser_models_shrink_to_the_least_squares_line():
    x = np.linspace(3, 5, 200)[:, None]
    spline = unbraid.SplineBranch(np.sin(np.linspace(0, 5, 35)), low=3, high=5)
    model = unbraid.Model([[1]], [[2]], [spline], offset=[7])
    models = list(coarser_models(model, x, lambda change: float(np.mean(change**2))))
    errors = [np.sqrt(np.mean((each(x) - model(x)) ** 2)) for each in models]
    assert (np.diff([each.n_parameters for each in models]) < 0).all()
    assert (np.diff(errors) > 0).all()
    assert errors[1] < 1e-4
    line = np.polyval(np.polyfit(x[:, 0], model(x)[:, 0], 1), x)
    assert models[-1](x) == pytest.approx(line, abs=0.02)


def proposal(size, error, is_formula=False):
    model = unbraid.Model([[1]], [[1]], [np.ones(size)])
    return Entrant(model, np.array([error]), unbraid.Status.APPROXIMATE, None, is_formula)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(2, 30), st.floats(0.1, 0.2), st.booleans()), max_size=8))
def test_the_choice_is_the_smallest_within_the_noise_and_never_a_worse_formula(entries):
    proposals = [proposal(31, 0.15), *(proposal(*entry) for entry in entries)]
    tradeoff = Tradeoff.of(proposals, np.array([0.1]))
    limit = min(each.error[0] for each in proposals) * (1 + 0.1)
    assert tradeoff.simplest.size == min(p.size for p in proposals if p.error[0] <= limit)
    assert all(p.error[0] <= limit for p in tradeoff.front if p.is_formula)
    assert tradeoff.choose(tradeoff.simplest.size) is tradeoff.simplest


def test_a_linear_fit_that_replaced_principal_components_is_shrunk():
    rng = np.random.default_rng(1)
    U = rng.uniform(-1, 1, (80, 16))
    clean, mixing = U @ rng.standard_normal((16, 2)), rng.standard_normal((2, 8))
    samples = unbraid.Samples(U, (clean + rng.standard_normal((80, 2))) @ mixing)
    model = unbraid.fit(samples, layers=1).model
    assert np.std(model(U) - clean @ mixing) < 0.4 * np.std(clean @ mixing)


def test_a_form_with_a_rival_does_not_end_the_naming_of_exact_branches():
    U = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    y = 3 * np.abs(U @ [1, 0.43] - 0.2) + np.tanh(U @ [-0.7, 2.1])
    result = unbraid.fit(unbraid.Samples(U, y), layers=1)
    assert (result.status, {g.form for g in result.model.branches}) == ("exact", {"abs", "tanh"})

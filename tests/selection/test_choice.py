"""How `fit` chooses between a formula and a smooth model. The formula is given, not sought."""

import numpy as np
import pytest

import unbraid
from unbraid.discovery.laws import Laws
from unbraid.model.expression import Factor, Term
from unbraid.selection import proposals

U = np.random.default_rng(0).uniform(1, 3, (120, 1))
NOISE = 0.02 * np.random.default_rng(1).standard_normal(120)
SQUARE = (Term(1.0, (2.0,), is_fitted=True),)


def wave(rate, m=1):
    argument = (Term(rate, (1.0, *[0.0] * (m - 1))),)
    return (Term(1.0, (0.0,) * m, (Factor("sin", argument),)),)


@pytest.fixture
def offer(monkeypatch):
    def offer(terms, is_exact=False):
        monkeypatch.setattr(proposals, "find_laws", lambda *_: Laws((terms,), is_exact))

    return offer


def test_a_formula_as_good_as_the_smooth_model_is_chosen_despite_outliers(offer):
    offer(SQUARE)
    y = U[:, 0] ** 2 + NOISE + 40 * (np.arange(120) == 7)
    result = unbraid.fit(unbraid.Samples(U, y))
    assert result.model.expressions is not None
    assert result.outliers.tolist() == [7]
    assert result.model([10]) == pytest.approx(100, rel=2e-3)
    assert not any("No short formula" in note for note in result.notes)


def test_a_formula_that_is_a_little_worse_is_refused(offer):
    offer(SQUARE)
    result = unbraid.fit(unbraid.Samples(U, U[:, 0] ** 2 + 0.06 * np.abs(U[:, 0] - 2) + NOISE))
    assert not any(isinstance(trial.model, unbraid.LayeredModel) for trial in result.trials)
    assert any("No short formula" in note for note in result.notes)


def test_an_exact_formula_ends_the_work(offer, monkeypatch):
    offer(wave(7.0), is_exact=True)
    monkeypatch.setattr("unbraid.selection.recipe.fit_table", None)
    result = unbraid.fit(unbraid.Samples(U, np.sin(7 * U)))
    assert (result.status, result.model.formula()) == ("exact", "y1 = sin(7 u1)")


def test_a_wave_that_only_the_grid_hides_is_refused(offer):
    grid = np.c_[np.tile(np.arange(8) / 4, 6), np.repeat(np.linspace(0, 1.2, 6), 8)]
    offer(wave(1 + 8 * np.pi, 2), is_exact=True)
    result = unbraid.fit(unbraid.Samples(grid, np.sin(grid[:, 0])))
    assert result.model([0.6, 0.5]) == pytest.approx(np.sin(0.6), abs=1e-3)


def test_samples_of_a_decoupled_polynomial_get_its_branch_and_not_its_expansion(offer):
    points = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    offer(tuple(Term(c, (3.0 - k, float(k))) for k, c in enumerate([1, 6, 12, 8])), is_exact=True)
    result = unbraid.fit(unbraid.Samples(points, (points @ [1, 2]) ** 3))
    assert (result.status, result.model.rank, result.model.n_parameters) == ("exact", 1, 5)


def test_a_curve_along_one_direction_has_rank_one_however_it_is_spelled():
    decay = Factor("exp", (Term(-1.0, (1.0, 0.0)), Term(-2.0, (0.0, 1.0))))
    ringing = Term(1.0, (0.0, 0.0), (decay, Factor("cos", decay.argument)))
    torque = Term(1.0, (0.0, 1.0), wave(3.0, 2)[0].factors)
    one, other = (
        unbraid.LayeredModel.from_expressions([(term,)], bounds=[[1, 1], [3, 3]])
        for term in (ringing, torque)
    )
    assert one.rank == 1
    assert other.rank == sum(layer.rank for layer in other.layers) > 1


def test_a_search_for_a_law_that_runs_out_of_time_leaves_some_for_a_smooth_model(monkeypatch):
    def endless(_, context):
        while True:
            context.budget.spend(0)

    clock = iter(np.r_[np.linspace(0, 40, 100), np.full(10**6, 40)].tolist())
    monkeypatch.setattr(proposals, "find_laws", endless)
    monkeypatch.setattr("unbraid.search.budget.time.monotonic", clock.__next__)
    result = unbraid.fit(unbraid.Samples(U, 3 * U), max_time=90)
    assert result.status == "stopped"
    assert result.model([2]) == pytest.approx(6)

import numpy as np
import pytest

from benchmarks import honesty, planted
from benchmarks.recovery import SOURCES, as_samples
from tests.helpers import cube, misfit, random_model, sampled
from unbraid import Polynomial, Samples, classical, decouple
from unbraid.numerics import optimiser
from unbraid.search import budget
from unbraid.static.tensors import DerivativeTensors


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", planted.FAMILIES)
def test_every_family_is_recovered(family, seed):
    problem = planted.make(family, seed)
    for kind, build in SOURCES.items():
        if (source := build(problem, seed)) is None:
            continue
        result = decouple(source, problem.rank, degree=problem.degree)
        lossy = (family, kind) == ("off-centre", "polynomial")
        assert problem.error(result.model) < (30 * problem.error(source) if lossy else 1e-11)
        assert (result.status, result.model.rank) == ("exact", problem.rank)


@pytest.mark.parametrize("seed", range(3))
def test_with_bounds_an_off_centre_polynomial_is_as_good_as_its_coefficients(seed):
    problem = planted.make("off-centre", seed)
    source = Polynomial(*problem.expanded())
    result = decouple(source, bounds=(problem.low, problem.high))
    assert (result.status, result.model.rank) == ("exact", 4)
    assert problem.error(result.model) < 2 * problem.error(source)


@pytest.mark.parametrize("dense_limit", [0, 1500])
@pytest.mark.parametrize("family", ["small", "beyond-3x2", "one-output"])
def test_the_optimiser_needs_no_algebraic_start(monkeypatch, family, dense_limit):
    monkeypatch.setattr(DerivativeTensors, "starts", lambda *args, **kwargs: iter(()))
    monkeypatch.setattr(optimiser, "DENSE_LIMIT", dense_limit)
    problem = planted.make(family, 0)
    assert problem.error(decouple(as_samples(problem, 0), problem.rank).model) < 1e-10


@pytest.mark.parametrize("family", ["small", "bad-units", "off-centre", "one-output-over"])
def test_a_free_linear_term(family):
    problem = planted.make(family, 0)
    base = as_samples(problem, 0)
    A = base.jacobians.std(axis=0) * cube(*base.jacobians.shape[1:])
    source = Samples(base.points, base.values + base.points @ A.T, base.jacobians + A)
    result = decouple(source, problem.rank, linear=True)
    assert result.status == "exact"
    assert problem.error(lambda U: result.model(U) - U @ A.T) < 1e-11


@pytest.mark.parametrize("family", ["small", "high-degree", "mixed-degrees", "beyond-5x3"])
@pytest.mark.parametrize("with_jacobians", [True, False])
def test_rank_and_degree_are_found(family, with_jacobians):
    problem = planted.make(family, 1)
    U = problem.points(800, 0)
    source = Samples(U, problem.values(U), problem.jacobians(U) if with_jacobians else None)
    result = decouple(source)
    assert result.status == "exact"
    degrees = sorted(g.trim().degree() for g in problem.branches)
    assert sorted(g.degree for g in result.model.branches) == degrees


def test_strongly_correlated_inputs():
    model = random_model(4, 2, 4, 3)
    U = cube(300, 1) + 0.02 * cube(300, 4, seed=1)
    found = decouple(sampled(model, U), 4, degree=3).model
    assert classical.match(found, model).factor_error < 1e-8


def test_noisy_samples_give_the_rank_and_an_honest_error():
    problem = planted.make("small", 0)
    clean, draw = as_samples(problem, 0), np.random.default_rng(0).standard_normal
    Y, J = (A + 0.01 * A.std(axis=0) * draw(A.shape) for A in (clean.values, clean.jacobians))
    result = decouple(Samples(clean.points, Y, J))
    assert (result.status, result.model.rank) == ("approximate", 3)
    assert problem.error(result.model) < 0.005
    np.testing.assert_allclose(result.error, 0.01, rtol=0.4)


def test_spent_work_ends_the_search_and_says_so(monkeypatch):
    monkeypatch.setattr(budget, "WORK_LIMIT", 2e9)
    source = random_model(6, 1, 40, 4).expand()
    result = decouple(source, bounds=(-1, 1))
    assert result.status != "exact"
    assert "limit on work" in " ".join(result.notes)
    assert misfit(result.model, source, cube(99, 6)) < 0.5


def test_many_samples_lose_no_digits():
    model = random_model(2, 2, 2, 3)
    assert decouple(sampled(model, cube(100_000, 2)), 2, degree=3).error.max() < 1e-13


@pytest.mark.parametrize("seed", [0, 56])
def test_barely_enough_points_still_give_the_exact_model(seed):
    assert honesty.outcome("too few points", seed) == ["exact"]

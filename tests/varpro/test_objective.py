import numpy as np
import pytest

from tests.helpers import cube, random_model
from unbraid import Samples
from unbraid.model.basis import PolynomialBasis, SplineBasis
from unbraid.numerics import cache, optimiser
from unbraid.problem.scaling import fit_scaling
from unbraid.search.budget import Budget
from unbraid.varpro import moves, terms
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

SOURCES = ["values", "jacobians", "balanced", "weights", "output weights", "few gaps", "many gaps"]


def drawn_fit(source, basis):
    rng, linear = np.random.default_rng(5), basis.lowest > 1
    model, U = random_model(3, 2, 4, 4), cube(60, 3)
    J = None if source == "values" else model.jacobian(U)
    weights = {"weights": (60,), "few gaps": (60,), "output weights": (60, 2)}.get(source)
    if "gaps" in source:
        J[rng.random(J.shape) < (0.1 if "few" in source else 0.8)] = np.nan
        J[:5], J[:, 1, 2] = np.nan, np.nan
    data, _ = fit_scaling(Samples(U, model(U), J, weights=weights and rng.random(weights)), linear)
    balance = None if source in SOURCES[:2] else rng.random((2, 4))
    metric = EntryMetric(data, linear, balance)
    return moves.random_fit(Objective(data, basis, Budget(), metric), 3, rng)


@pytest.fixture(
    params=[
        PolynomialBasis(4, 1),
        PolynomialBasis(4, 2),
        SplineBasis(6, 2),
        SplineBasis(5, 1),
    ]
)
def basis(request):
    return request.param


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("degrees", "tikhonov"), [([4, 4, 4], 0), ([3, 4, 3], 0.1)])
def test_descent_is_the_gradient_of_the_projected_misfit(source, basis, degrees, tikhonov):
    fit = drawn_fit(source, basis)
    layout = fit.layout._replace(orders=np.array(degrees))
    fit = Fit(fit.objective, fit.V, fit.W, layout, tikhonov)
    descent = fit.normal_equations().descent
    step = 1e-6 * np.random.default_rng(0).standard_normal((3, len(descent) // 3))
    for part, unit in ((step[:, :3], fit.V.T), (step[:, -2:], fit.W.T)):
        part -= unit * np.sum(part * unit, axis=1, keepdims=True)
    change = fit.moved(-step).error ** 2 - fit.moved(step).error ** 2
    assert change / 4 == pytest.approx(descent @ step.ravel(), rel=1e-5)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("work", [0, 1000])
def test_gram_matrix_agrees_with_the_matrix_free_product(source, basis, work, monkeypatch):
    fit = drawn_fit(source, basis).with_tikhonov(0.1)
    dense = fit.normal_equations()
    monkeypatch.setattr(optimiser, "DENSE_LIMIT", 0)
    monkeypatch.setattr(terms, "_IMPLICIT_WORK", work)
    free = fit.normal_equations()
    products = [free.product(unit) for unit in np.eye(len(dense.gram))]
    np.testing.assert_allclose(products, dense.gram, atol=1e-13 * dense.gram.max())
    own = np.einsum("ikil->ikl", dense.gram.reshape(free.blocks[0].shape[:2] * 2))
    np.testing.assert_allclose(free.blocks[0], own, atol=1e-13 * dense.gram.max())
    np.testing.assert_allclose(free.descent, dense.descent, atol=1e-13)


@pytest.mark.parametrize("source", SOURCES)
def test_the_gram_matrix_of_some_unknowns_is_part_of_the_whole(source, basis):
    fit = drawn_fit(source, basis)
    needed = np.random.default_rng(0).random((3, fit.unknowns // 3)) < 0.6
    needed[:, -2:] = True
    whole, part = fit.gram(), fit.objective.gram(fit.derivatives()._replace(needed=needed))
    places = np.ix_(needed.ravel(), needed.ravel())
    np.testing.assert_allclose(part, whole[places], atol=1e-13 * whole.max())


@pytest.mark.parametrize("order", range(3))
def test_a_splines_tables_are_those_of_its_finished_branches(order):
    basis, X = SplineBasis(6, 1), cube(50, 2)
    layout, C = basis.layout(X / 2)._replace(orders=np.array([6, 4])), cube(2, 6, seed=1)
    C[1, 4:] = 0
    branches = basis.curves(X, C, layout)
    expected = np.column_stack([g.evaluate(x, order) for g, x in zip(branches, X.T, strict=True)])
    tables, size = basis.tabulate(X, layout), np.abs(expected).max()
    np.testing.assert_allclose(tables.mixed(order, C), expected, atol=1e-10 * size)
    np.testing.assert_allclose(
        np.einsum("ink,ik->ni", tables[order], C), expected, atol=1e-10 * size
    )


def test_only_the_latest_large_tables_are_kept(monkeypatch):
    monkeypatch.setattr(cache, "CHUNK_ELEMENTS", 0)
    fits = [drawn_fit("jacobians", SplineBasis(6, 1))]
    gram = fits[0].gram()
    fits += [fits[0].moved(np.full(len(gram), k / 10)) for k in range(4)]
    assert [fit._tables.made is not None for fit in fits] == [False, False, False, True, True]
    assert (fits[0].gram() == gram).all()

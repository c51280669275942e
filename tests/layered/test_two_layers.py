import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from unbraid.functions.frozen import replace_fields
from unbraid.layered.assembly import assemble_layers
from unbraid.layered.conclusion import layered_result
from unbraid.layered.coordinates import Coordinates
from unbraid.layered.nodes import (
    ChebyshevCurve,
    Evaluated,
    Exponential,
    Product,
    Projection,
    Total,
    derivatives_by_numbers,
)
from unbraid.layered.posterior import TreeFit
from unbraid.layered.search import search_two_layers
from unbraid.layered.tuning import tidied
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples
from unbraid.search.budget import Budget
from unbraid.search.context import Context


def points(count, m, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, m))


def search(samples, guide=None, budget=None, error=0.5):
    """Search from a one-layer result that is made by hand, by default a sum of squares."""
    problem = from_samples(samples, Request(None, None, False))
    m, n = len(samples.inputs), len(samples.outputs)
    guide = guide or unbraid.Model(np.eye(m), np.ones((n, m)), [[0, 0, 1]] * m)
    one_layer = unbraid.Result(
        model=guide, status="approximate", error=np.full(n, error), bounds=problem.bounds, notes=[]
    )
    evidence = type(one_layer.provenance)(with_jacobians=samples.jacobians is not None)
    context = Context(budget or Budget(), np.random.default_rng(0))
    model = search_two_layers(problem, replace_fields(one_layer, provenance=evidence), context)
    return model and layered_result(model, problem, context, refit=True)


def true_error(result, f, m):
    U = points(2000, m, 9)
    Y = f(U).reshape(len(U), -1)
    return np.sqrt(np.mean((result.model(U) - Y) ** 2, axis=0)) / Y.std(axis=0)


def ripple(U):
    return np.cos(1.5 * np.sum(U**2, axis=1) + U[:, 0])


def signed_product(U):
    return np.sin(2 * U[:, 0]) * (U[:, 1] - 0.3) * np.exp(U[:, 2])


def test_a_curve_of_a_sum_is_found_although_it_is_not_monotone():
    result = search(unbraid.Samples(U := points(100, 3), ripple(U)))
    assert true_error(result, ripple, 3) < min(1e-3, 2 * result.error[0])
    assert [layer.rank for layer in result.model.layers] == [3, 1]
    assert type(result.model) is unbraid.LayeredModel
    assert result.status == "approximate"


def test_jacobians_make_up_for_few_rows():
    U = points(25, 3)
    J = np.stack([signed_product(U + 1e-30j * e).imag * 1e30 for e in np.eye(3)], axis=1)
    assert true_error(search(unbraid.Samples(U, signed_product(U), J)), signed_product, 3) < 1e-4


def test_noisy_outputs_get_honest_errors_and_intervals():
    def both(U):
        return np.c_[ripple(U), 100 * signed_product(U)]

    U, new, rng = points(200, 3), points(2000, 3, 1), np.random.default_rng(2)
    result = search(unbraid.Samples(U, both(U) + [0.02, 1] * rng.standard_normal((200, 2))))
    noise = [0.02, 1] / both(U).std(axis=0)
    assert (true_error(result, both, 3) < noise).all()
    assert (0.8 * noise < result.error).all() and (result.error < 1.6 * noise).all()
    low, high = pickle.loads(pickle.dumps(result)).interval(new, 0.9)
    observed = both(new) + [0.02, 1] * rng.standard_normal((2000, 2))
    np.testing.assert_allclose(((low < observed) & (observed < high)).mean(axis=0), 0.9, atol=0.06)


def test_a_noisy_sum_of_ridges_gets_no_second_layer():
    U, noise = points(150, 3), np.random.default_rng(1).standard_normal(150)
    y = np.sum(U**2, axis=1) + 0.05 * noise
    assert search(unbraid.Samples(U, y), error=0.05 / y.std()) is None


def test_a_search_that_is_out_of_time_gives_nothing():
    U, budget = points(100, 3), Budget(max_time=1e-9)
    budget.report(0, 0, 1.0)
    assert search(unbraid.Samples(U, ripple(U)), budget=budget) is None
    assert budget.stop == "max_time"


def random_tree(rng):
    """Return a tree with every kind of term that two layers can hold."""

    def curve(argument):
        return ChebyshevCurve((argument,), rng.normal(size=2) / 3, 0.1, 50.0, 1.0)

    def ridges():
        lines = (Projection.along(rng.normal(size=3)) for _ in range(2))
        return Total.of(*map(curve, lines), level=rng.normal())

    inner = Total.of(ridges(), Exponential.of(ridges(), -2.0))
    product = Product.of(ridges(), Total.of(Exponential.of(ridges()), level=1.0), inner)
    return Total.of(ridges(), Exponential.of(ridges()), curve(inner), product)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 1000), st.integers(-20, 20))
def test_the_layers_compute_the_tree_in_any_units(seed, power):
    tree, U = random_tree(np.random.default_rng(seed)), (3 + points(40, 3)) * [10.0**power, 1, 1]
    samples = unbraid.Samples(U, 5 + U[:, 1])
    coordinates = Coordinates.of(samples, {"u2": "log"})
    (data,) = coordinates.observations(samples)
    fit = TreeFit(tidied(tree, data.points), data, np.full(40, 1e-7), Budget())
    expected = coordinates.mean + coordinates.spread * Evaluated(tree, data.points).local.values
    model = unbraid.LayeredModel(assemble_layers([fit], coordinates))
    np.testing.assert_allclose(model(U)[:, 0], expected, rtol=1e-9)


def test_the_derivatives_of_a_tree_match_differences():
    rng, X = np.random.default_rng(0), points(20, 3)
    # Some of the points lie beyond the curves' intervals.
    tree = tidied(random_tree(rng), X / 2)
    sites = [*Evaluated(tree, X).sites(np.ones(20))]
    numbers = np.concatenate([site.node.numbers for site in sites])
    step = 1e-6 * rng.normal(size=len(numbers))
    above, below = (Evaluated(tree.with_numbers(numbers + s)[0], X) for s in (step, -step))
    change = (above.local.values - below.local.values) / 2
    assert derivatives_by_numbers(sites) @ step == pytest.approx(change, rel=1e-5)


def test_the_error_on_a_grid_allows_for_the_values_between_its_levels():
    U = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 5)] * 3), (3, -1)).T
    result = search(unbraid.Samples(U, signed_product(U)))
    assert 1e-4 < true_error(result, signed_product, 3) < 2 * result.error[0]
    assert any("4 a b" in note for note in result.notes)

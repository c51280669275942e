from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from tests.helpers import cube, misfit, random_model
from unbraid import InputError, Samples, limits
from unbraid.problem import arguments
from unbraid.search.budget import Budget
from unbraid.wide import starts
from unbraid.wide.rows import Whitening, WideRows
from unbraid.wide.splines import SplinesAtPoints, SplineTable

M, R = 44, 12
RNG = np.random.default_rng(0)
V, W, SHIFTS = RNG.normal(size=(M, R)) / M**0.5, RNG.normal(size=(M, R)), RNG.normal(0, 0.5, R)
U, FRESH = RNG.normal(size=(2, 1500, M))


def layer(points):
    Z = points @ V + SHIFTS
    return np.where(np.arange(R) % 2, np.tanh(Z), np.logaddexp(0, 2 * Z)) @ W.T


def with_jacobians(points):
    T = np.tanh(points @ V + SHIFTS)
    slopes = np.where(np.arange(R) % 2, 1 - T**2, 1 + T)
    return Samples(points, layer(points), (W * slopes[:, None]) @ V.T)


def true_error(result):
    truth = layer(FRESH)
    return np.linalg.norm(result.model(FRESH) - truth) / np.linalg.norm(truth - truth.mean(axis=0))


@settings(max_examples=20)
@given(st.integers(0, 99), st.integers(1, 6))
def test_the_table_of_splines_agrees_with_its_branches(seed, pieces):
    rng = np.random.default_rng(seed)
    splines = SplineTable(np.array([-1.0, 0]), np.array([1.0, 3]), rng.normal(size=(2, pieces + 3)))
    Z = rng.uniform(-4, 5, (30, 2))
    table = SplinesAtPoints(splines, Z)
    for i, g in enumerate(splines.branches()):
        design, slopes = g.design_matrix(Z[:, i])
        np.testing.assert_allclose(table.values[:, i], g(Z[:, i]), atol=1e-12)
        np.testing.assert_allclose(table.slopes[:, i], slopes, atol=1e-12)
        np.testing.assert_allclose(table.grams(np.ones(30))[i], design.T @ design, atol=1e-9)


def test_the_gradient_is_that_of_the_error_with_jacobians_among_the_rows():
    samples, rng = with_jacobians(U[:60]), np.random.default_rng(1)
    rows = WideRows.of(samples, Whitening.of(samples, samples.values.std(axis=0)), rng)
    fit = replace(starts.at_random(rows, 5, Budget(), rng), stiffness=0.3, ridge=0.1)
    descent = fit.normal_equations().descent
    # The step must be so short that no point crosses the end of a spline, where the bend jumps.
    step = 3e-8 * rng.standard_normal(len(descent))
    change = fit.moved(-step).error ** 2 - fit.moved(step).error ** 2
    assert change == pytest.approx(4 * step @ descent, rel=1e-3)


@pytest.mark.parametrize("rank", [None, R])
def test_a_planted_layer_is_found_from_values(rank):
    result = unbraid.decouple(Samples(U, layer(U)), rank)
    assert result.model.rank == R
    assert true_error(result) < min(0.003, 3 * result.error.mean())


def test_noise_is_not_fitted_and_spare_branches_are_not_used():
    Y = layer(U)
    result = unbraid.decouple(
        Samples(U, Y + 0.03 * Y.std(axis=0) * RNG.normal(size=Y.shape)), R + 4
    )
    assert result.model.rank == R
    assert f"since {R + 4} branches fit no better" in result.notes[-1]
    assert true_error(result) < 0.01
    assert result.error.mean() == pytest.approx(0.03, rel=0.15)


def test_a_few_jacobians_give_the_directions_by_algebra():
    result = unbraid.decouple(with_jacobians(U[:150]), R)
    found = result.model.V / np.linalg.norm(result.model.V, axis=0)
    assert np.abs(found.T @ V / np.linalg.norm(V, axis=0)).max(axis=0).min() > 1 - 1e-6
    assert true_error(result) < 0.01


def test_a_wide_polynomial_stays_exact():
    model = random_model(M, M, R, 3)
    points = cube(60, M)
    assert (
        unbraid.decouple(Samples(points, model(points), model.jacobian(points)), R).status
        == "exact"
    )


def test_a_stopped_fit_is_at_least_linear():
    result = unbraid.decouple(Samples(U, layer(U)), R, max_time=1e-3)
    assert result.status == "stopped"
    assert true_error(result) < 0.5


@pytest.mark.parametrize("rank", [6, 8])
def test_a_given_rank_is_fitted_to_the_end_in_spite_of_the_limit_on_work(limit_work, rank):
    limit_work(1e-4)
    points = U[:600, :8]
    Y = np.tanh(2 * points @ V[:8, :rank] + SHIFTS[:rank]) @ W[:8, :rank].T
    result = unbraid.decouple(Samples(points, Y), rank)
    assert result.model.rank == rank
    assert result.error.max() < 0.01


def test_a_wide_function_gives_only_a_few_jacobians(monkeypatch):
    monkeypatch.setattr(arguments, "_MOST_SLOPES", 10**5)
    counted = []
    result = unbraid.decouple(lambda u: counted.append(u.size // M) or layer(u), R, points=U)
    assert sum(counted) < 2 * len(U)
    assert true_error(result) < 0.003


def test_jacobians_beyond_the_memory_are_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 1e6)
    with pytest.raises(InputError, match="pass jacobian=False or fewer points"):
        unbraid.sample(layer, points=U)


def test_a_model_is_refitted_by_name_and_on_its_own_scales():
    rng = np.random.default_rng(0)
    points = rng.uniform(1, 3, (150, 2))

    def law(power):
        return lambda u: np.exp(np.sin(np.log(u[:, :1] * u[:, 1:] ** power)))

    logs = {"a": "log", "b": "log", "y": "log"}
    first = unbraid.decouple(
        Samples(points, law(2)(points), inputs=[*"ab"], outputs=["y"]), scales=logs
    )
    later = Samples(points[:, ::-1], law(2.2)(points), inputs=[*"ba"], outputs=["y"])
    model = unbraid.decouple(later, start=first).model
    assert (model.rank, dict(model.scales)) == (1, logs)
    assert misfit(lambda u: model(u[:, ::-1]), law(2.2), points) < 1e-4
    with pytest.raises(InputError, match="start has the inputs a, b, but the samples have a, c"):
        unbraid.decouple(Samples(points, points[:, 0], inputs=[*"ac"]), start=first)
    with pytest.raises(InputError, match="start must be a Model"):
        unbraid.decouple(later, start="model.json")


def test_a_torch_block_is_a_start_and_its_useful_units_are_kept():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    block = torch.nn.Sequential(torch.nn.Linear(M, 30), torch.nn.GELU(), torch.nn.Linear(30, M))
    with torch.no_grad():
        block[2].weight[:, R:] = 0
        samples = Samples(U, block(torch.tensor(U).float()).numpy())
    for result in (unbraid.decouple(samples, R, start=block), unbraid.decouple(block, R, points=U)):
        assert result.model.rank == R
        assert result.error.max() < 2e-3
    block[1] = torch.nn.Softmax(dim=-1)
    with pytest.raises(InputError, match="an activation of each entry"):
        unbraid.decouple(samples, R, start=block)


def test_the_torch_layer_compiles_as_one_graph_and_takes_an_earlier_state():
    torch = pytest.importorskip("torch")
    branches = [unbraid.SplineBranch(RNG.normal(size=5 + k), low=-1, high=2) for k in range(3)]
    branches += [[0, 1, 0, 0, 2], unbraid.NamedBranch("tanh", [1, 2, 0.5, 0.1])]
    model = unbraid.Model(V[:4, :5], W[:2, :5], branches)
    network, x = unbraid.to_torch(model), torch.tensor(U[:40, :4])
    compiled = torch.compile(network, backend="eager", fullgraph=True)
    for rows in (x[:1], x):
        np.testing.assert_allclose(compiled(rows).detach(), model(rows.numpy()), atol=1e-12)
    state = {name: value for name, value in network.state_dict().items() if "." not in name}
    state["curves.coefficients"] = 0 * torch.cat([*network.branches.parameters()])
    network.load_state_dict(state)
    assert not network(x).any()


def test_one_branch_of_the_torch_layer_can_be_called_and_frozen():
    torch = pytest.importorskip("torch")
    branches = [unbraid.SplineBranch(RNG.normal(size=7), low=-1, high=2), [0, 1, 0, 0, 2]]
    model = unbraid.Model(V[:4, :2], W[:2, :2], branches)
    network, x = unbraid.to_torch(model), np.linspace(-2, 3, 9)
    for module, branch in zip(network.branches, model.branches, strict=True):
        np.testing.assert_allclose(module(torch.tensor(x)).detach(), branch(x), atol=1e-12)
    network.branches[0].requires_grad_(False)
    network(torch.tensor(U[:40, :4])).sum().backward()
    assert network.branches[0].coefficients.grad is None
    assert network.branches[1].coefficients.grad.any()
    assert "branches.1.coefficients" in network.state_dict()

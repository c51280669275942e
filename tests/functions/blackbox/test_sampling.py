import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube, random_model
from unbraid import InputError, Polynomial, SamplingError, decouple, sample

BOX = ([0.0, -2.0], [1.0, 3.0])


def truth(U):
    a, b = np.asarray(U).T
    return np.array([np.sin(a) * b, a + b**2]).T


def slopes(U):
    a, b = np.asarray(U).T
    return np.array([[np.cos(a) * b, 1 + 0 * a], [np.sin(a), 2 * b]]).T


def one_by_one(u):
    a, b = map(float, u)
    return [np.sin(a) * b, a + b**2]


def in_batches(U):
    return np.column_stack([np.sin(U[:, 0]) * U[:, 1], U[:, 0] + U[:, 1] ** 2])


def by_index(u):
    return np.array([np.sin(u[0]) * u[1], u[0] + u[1] ** 2])


class Counted:
    def __init__(self, function, fails=lambda u: False):
        self.function, self.fails, self.points = function, fails, []

    def __call__(self, u):
        values = self.function(u)
        if any(map(self.fails, np.atleast_2d(u))):
            raise RuntimeError("no convergence")
        self.points += np.atleast_2d(u).tolist()
        return values


@pytest.mark.parametrize(
    "function", [truth, one_by_one, in_batches, by_index, lambda U: tuple(in_batches(U).T)]
)
def test_any_form_of_function(function):
    samples = sample(function, BOX, count=40)
    np.testing.assert_allclose(samples.values, truth(samples.points), atol=1e-14)
    np.testing.assert_allclose(samples.jacobians, slopes(samples.points), atol=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u / np.linalg.norm(u),
        lambda u: u / np.abs(u).max(),
        lambda u: 101325 + np.sin(u) + np.mean(u),
        lambda u: np.maximum(u, 0) * np.sum(u),
    ],
)
@pytest.mark.parametrize("seed", range(6))
def test_a_function_that_only_looks_vectorised(function, seed):
    samples = sample(function, (-np.ones(2), 1), count=20, jacobian=False, seed=seed)
    assert np.array_equal(samples.values, [function(u) for u in samples.points])
    assert samples.jacobians is None


def test_a_vectorised_function_is_called_seldom():
    calls = []
    sample(lambda U: calls.append(U) or truth(U), BOX)
    assert len(calls) < 30


def test_an_unclear_function_is_refused():
    def each(U):
        return np.array([np.sum(u**2) for u in U])

    with pytest.raises(InputError, match="vectorised=True"):
        sample(each, BOX)
    assert sample(each, BOX, count=9, vectorised=True).values.shape == (9, 1)


@settings(max_examples=30)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_differences_stay_within_the_bounds(low, width):
    high = low + width

    def function(u):
        assert np.all((low <= u) & (u <= high))
        return np.exp((u - low) / width)

    points = [low, high, low + 1e-7 * width, low + width / 2]
    samples = sample(function, (low, high), points=points)
    tolerance = 1e-9 * (1 + abs(low) / width) ** 0.7
    np.testing.assert_allclose(samples.jacobians[:, 0] * width, samples.values, rtol=tolerance)


def test_single_precision_gets_a_longer_step():
    samples = sample(lambda u: truth(u).astype(np.float32), BOX, count=30)
    np.testing.assert_allclose(samples.jacobians, slopes(samples.points), atol=2e-3)


def test_points_fill_the_box_evenly_and_follow_the_seed():
    points = sample(truth, BOX, jacobian=False).points
    assert np.histogram(points[:1024, 1], 16, (-2, 3))[0].tolist() == [64] * 16
    assert np.abs(points[1024:, 0] - 0.5).mean() > 0.4
    assert sample(truth, BOX, count=9) == sample(truth, BOX, count=9)
    assert sample(truth, BOX, count=9) != sample(truth, BOX, count=9, seed=1)


def test_given_derivatives_and_names_are_used():
    function = Counted(one_by_one)
    samples = sample(function, points=cube(20, 2), jacobian=slopes, inputs=["a", "b"])
    assert np.array_equal(samples.jacobians, slopes(samples.points))
    assert samples.inputs == ("a", "b")
    assert len({tuple(point) for point in function.points}) == 20
    polynomial = Polynomial.parse("f = x*y^2")
    samples = sample(polynomial, (0, 1), count=8)
    assert np.array_equal(samples.jacobians, polynomial.jacobian(samples.points))
    assert samples.outputs == ("f",)


@pytest.mark.parametrize("form", [one_by_one, in_batches])
def test_a_failure_names_its_point_and_loses_nothing(form):
    U = cube(300, 2)
    function = Counted(form, lambda u: np.array_equal(u, U[200]))
    with pytest.raises(SamplingError, match="RuntimeError: no convergence") as caught:
        sample(function, points=U)
    error = caught.value
    assert str(U[200].tolist()) in str(error)
    assert np.array_equal(error.point, U[200])
    assert np.array_equal(error.samples.points, U[:200])
    assert isinstance(error.__cause__, RuntimeError)

    function.points, paid = [], {tuple(point) for point in function.points}
    rest = sample(function, points=U, resume=error.samples, skip_failures=True)
    assert len(rest) == 299
    np.testing.assert_allclose(rest.jacobians, slopes(rest.points), atol=1e-8)
    assert not paid & {tuple(point) for point in function.points}


def test_nan_is_a_failure_and_the_rest_of_its_batch_is_kept():
    U = cube(50, 2)
    with pytest.raises(SamplingError, match="returned NaN") as caught:
        sample(lambda X: np.where(X[:, 0] > 0.8, np.nan, X[:, 1]), points=U)
    assert caught.value.point[0] > 0.8
    assert len(caught.value.samples) >= np.argmax(U[:, 0] > 0.8)
    assert np.array_equal(caught.value.samples.values[:, 0], caught.value.samples.points[:, 1])


def test_ctrl_c_keeps_the_samples():
    U = cube(50, 2)

    def function(u):
        if np.array_equal(u, U[30]):
            raise KeyboardInterrupt
        return one_by_one(u)

    with pytest.raises(KeyboardInterrupt) as caught:
        sample(function, points=U)
    assert len(caught.value.samples) == 30


def test_a_polynomial_behind_a_plain_function_comes_out_exact():
    model = random_model(4, 2, 3, 4)
    result = decouple(lambda u: model(u), bounds=(-np.ones(4), 1))
    assert (result.status, result.model.rank) == ("exact", 3)
    assert [g.degree for g in result.model.branches] == [4, 4, 4]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (truth, {}, "needs bounds"),
        (truth, {"bounds": (0, 1)}, "how many inputs"),
        (truth, {"bounds": BOX, "points": [[0, 0], [2, 0]]}, r"points\[1, 0\] lies outside"),
        (truth, {"points": [[0, 0]], "count": 3}, "not both"),
        (truth, {"bounds": BOX, "jacobian": "exact"}, "jacobian must be"),
        (truth, {"bounds": BOX, "jacobian": lambda u: np.ones(3)}, r"\(2, 2\)"),
        (truth, {"bounds": BOX, "outputs": ["f"]}, "2 outputs"),
        (truth, {"bounds": BOX, "resume": sample(truth, points=[[9, 9]])}, "not among"),
        (lambda u: None, {"bounds": BOX}, "must return real numbers"),
        (lambda u: 1j, {"bounds": BOX}, "must return real numbers"),
        (lambda u: 1 / 0, {"bounds": BOX, "skip_failures": True}, "ZeroDivisionError"),
        (3, {"bounds": BOX}, "must be callable"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(InputError, match=message):
        sample(function, **options)


def test_a_missing_framework_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[jax\]'"):
        sample(truth, BOX, jacobian="jax")


def test_a_torch_module_is_differentiated_in_doubles_and_left_alone():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn = torch.nn
    net = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Dropout(), nn.Linear(5, 2))
    samples = sample(net, (-1, 1), count=40)
    A, b, B, _ = (p.detach().double().numpy() for p in net.parameters())
    expected = B * np.cosh(samples.points @ A.T + b)[:, None] ** -2 @ A
    np.testing.assert_allclose(samples.jacobians, expected, atol=1e-14)
    assert (net.training, net[0].weight.dtype, net[0].weight.grad) == (True, torch.float32, None)
    single = sample(lambda x: net.eval()(x), (-np.ones(3), 1), count=40)
    np.testing.assert_allclose(single.jacobians, expected, atol=1e-6)
    plain = sample(lambda U: net(torch.from_numpy(U).float()), (-np.ones(3), 1), count=40)
    np.testing.assert_allclose(plain.jacobians, expected, atol=1e-3)


@pytest.mark.parametrize("name", ["torch", "jax.numpy"])
@pytest.mark.parametrize("place", [(), (slice(None),), (...,)])
def test_functions_of_either_framework(name, place):
    xp = pytest.importorskip(name)

    def function(x):
        a, b = x[(*place, 0)], x[(*place, 1)]
        return xp.stack([xp.sin(a) * b, a + b**2], -1)

    samples = sample(function, BOX, count=12)
    np.testing.assert_allclose(samples.values, truth(samples.points), atol=1e-14)
    np.testing.assert_allclose(samples.jacobians, slopes(samples.points), atol=1e-14)


def test_points_pushed_toward_the_corners_are_counted():
    assert sample(by_index, BOX, count=27, jacobian=False).n_probes == 3

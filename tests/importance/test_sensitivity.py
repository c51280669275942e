import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.polynomial import Polynomial as Powers

import unbraid
from tests.helpers import block_model, cube, random_model, scaled_model, spring
from unbraid import Model, ScaledModel, SplineBranch, sensitivity
from unbraid.functions.frozen import replace_fields


def close(found, expected, tolerance=1e-3):
    np.testing.assert_allclose(found, np.reshape(expected, found.shape), rtol=0, atol=tolerance)


def spline(g, low, high, pieces=400):
    """The spline whose coefficients make it follow g to fourth order."""
    step = (high - low) / pieces
    x = low + step * np.arange(-1, pieces + 2)
    return SplineBranch((8 * g(x) - g(x - step) - g(x + step)) / 6, low=low, high=high)


def ishigami():
    """sin x + 7 sin^2 y + 0.1 z^4 sin x. The product is a sum of ridges, by differences in x."""
    weights = np.array([-1, 12, -39, 56, -39, 12, -1]) / 6
    steps = 0.04 * np.arange(-3, 4)
    V = [[1, 0, 0], [0, 1, 0], *([1, 0, step] for step in steps)]
    sine = Chebyshev.interpolate(np.sin, 21, [-4, 4]).convert(kind=Powers)
    branches = [sine, spline(lambda y: np.sin(y) ** 2, -4, 4), *[sine] * 7]
    return Model(np.transpose(V), [[1, 7, *(0.1 * weights / 0.04**4)]], branches)


def sobol_g(a):
    """The product of (|4 u - 2| + a) / (1 + a), as the exponential of a sum."""
    branches = [spline(lambda u, c=c: np.log(abs(4 * u - 2) + c), 0, 1, 4000) for c in a]
    function = Model(np.eye(len(a)), np.ones((1, len(a))), branches, outputs=["g"])
    return ScaledModel(function, {"g": "log"})


def test_ishigami():
    alone, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    joint = 0.01 * np.pi**8 * 8 / 225
    s, variance = sensitivity(ishigami(), (-np.pi, np.pi)), alone + second + joint
    close(s.first * variance, [alone, second, 0], 1e-3 * variance)
    close(s.total * variance, [alone + joint, second, joint], 1e-3 * variance)


def test_sobols_g():
    a = np.array([0.01, 1, 4.5, 9, 99, 99, 99, 99])
    parts = 1 / (3 * (1 + a) ** 2)
    s, variance = sensitivity(sobol_g(a), (0, 1)), np.prod(1 + parts) - 1
    close(s.first, parts / variance)
    close(s.total, parts * (variance + 1) / (1 + parts) / variance)


def test_a_result_and_its_blocks_have_the_polynomials_indices():
    f = unbraid.Polynomial.parse("f(x, y, z, w) = x + 3*x*y; g(x, y, z, w) = z^2 + 1e9")
    for result in (unbraid.decouple(f, bounds=(-1, 1)), unbraid.decouple_blocks(f, bounds=(-1, 1))):
        s = sensitivity(result)
        close(s.first, [[0.25, 0, 0, 0], [0, 0, 1, 0]])
        close(s.total, [[1, 0.75, 0, 0], [0, 0, 1, 0]])
        assert np.count_nonzero(s.total) == 3
        assert s == sensitivity(result.model) == pickle.loads(pickle.dumps(s))


def test_hundreds_of_inputs():
    """The square of a sum, with the variance of each of its terms known."""
    v = np.r_[0, 1 / np.arange(1, 200) ** 2][::-1]
    own, pairs = v**4 * 4 / 45, 4 * v**2 * (v @ v - v**2) / 9
    s, variance = sensitivity(Model(v[:, None], [[1]], [[0, 0, 1]]), (-1, 1)), sum(own + pairs / 2)
    close(s.first, own / variance)
    close(s.total, (own + pairs) / variance)
    close(s.directions[:, 0], v / np.linalg.norm(v), 1e-12)
    assert s.total[0, -1] == 0
    assert s.eigenvalues[1] < 1e-12 * s.eigenvalues[0]


def test_a_power_law_is_uniform_in_the_users_units():
    names = {"inputs": ["a", "b"], "outputs": ["y"]}
    function = Model(np.zeros((2, 0)), np.zeros((1, 0)), [], linear=[[1, 1]], offset=[800], **names)
    s = sensitivity(ScaledModel(function, dict.fromkeys("aby", "log")), ([1, 1], [3, 7]))
    # Means of 2 and 4, variances of 1/3 and 3, and half-widths of 1 and 3.
    close(s.first, np.array([16, 36]) / 55)
    close(s.total, np.array([19, 39]) / 55)
    C = np.array([[19, 24], [24, 39]]) * 3 / 55
    close(s.directions * s.eigenvalues @ s.directions.T, C)


def test_a_category_is_one_input_with_equally_likely_levels():
    names = {
        "inputs": ["m=b", "x", "m=c", "k=only"],
        "categories": {"m": ["a", "b", "c"], "k": ["only"]},
    }
    model = Model([[0], [1], [0], [1]], [[1]], [[0, 0, 0.5]], linear=[[1, 0, 2, 0]], **names)
    category, x = 2 / 3, 1 / 3 + 1 / 45
    for bounds in ((-1, 1), ([-1], [1]), ({"x": -1}, {"x": 1}), ([0, -1, 0, 0], [1] * 4)):
        s = sensitivity(model, bounds)
        close(s.total, np.array([category, x, category, 0]) / (category + x))
    assert s.directions[:, 0].tolist() == [0, 1, 0, 0]
    assert [line.split()[0] for line in str(s).splitlines()] == ["y1", "m", "x", "k"]


def test_constant_outputs_and_fixed_inputs_have_zeros():
    V, W = [[1, 3, 0], [0, 0, 1]], [[9, -1, 0], [0, 0, 0], [1e-200, 0, 1]]
    s = sensitivity(Model(V, W, [[0, 0, 0.1]] * 3, bounds=[[-1, 0], [1, 0]]))
    assert s.total.tolist() == s.first.tolist() == [[0, 0], [0, 0], [pytest.approx(1), 0]]
    close(s.eigenvalues, [15, 0])
    s = sensitivity(unbraid.decouple(unbraid.Polynomial.parse("f = 3")))
    assert (s.first.shape, s.directions.shape) == ((1, 0), (0, 0))


@pytest.mark.parametrize("model", [block_model(), scaled_model()], ids=["blocks", "scaled"])
def test_total_indices_agree_with_plain_sampling(model):
    A, B = 1 + cube(40_000, 4) / 2, 1 + cube(40_000, 4, seed=1) / 2
    moves = [model(np.where(np.arange(4) == k, B, A)) - model(A) for k in range(4)]
    close(sensitivity(model, (0.5, 1.5)).total, (np.var(moves, 1) / 2 / model(A).var(0)).T, 0.03)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(-30, 30))
def test_indices_are_ordered_and_free_of_units(seed, m, power):
    model, units = (
        random_model(m, 2, 2, 2, seed, linear=True),
        10.0 ** (power / np.arange(1, m + 1)),
    )
    other = replace_fields(model, V=model.V / units[:, None], linear=model.linear / units)
    s, t = sensitivity(model, (-1, 1)), sensitivity(other, (-units, units))
    assert (s.first >= 0).all() and (s.first <= s.total).all() and (s.total <= 1).all()
    assert (s.first.sum(axis=1) < 1.002).all() and (s.total.sum(axis=1) > 0.998).all()
    close(t.total, s.total)
    np.testing.assert_allclose(t.eigenvalues, s.eigenvalues, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "bounds", "cause"),
    [
        (random_model(2, 1, 1, 2), None, "pass bounds"),
        (random_model(2, 1, 1, 2), (1, -1), "low must be below high"),
        (random_model(2, 1, 1, 2), ([0] * 3, [1] * 3), "array of 2 numbers"),
        (random_model(2, 1, 1, 2), (0, np.inf), "bounds"),
        (random_model(2, 1, 1, 9), (0, 1e40), "not finite"),
        (scaled_model(), (0, 1), "log scale"),
        (spring(), (0, 1), "dynamic"),
        (unbraid.Polynomial.parse("x*y"), (0, 1), "decouple it first"),
    ],
)
def test_refusals(model, bounds, cause):
    with pytest.raises(unbraid.InputError, match=cause):
        sensitivity(model, bounds)

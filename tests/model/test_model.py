import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import cube, differenced, misfit, random_model
from unbraid import InputError, Model, PolynomialBranch, SplineBranch
from unbraid.model.canonical import canonical_form

sizes = st.integers(1, 4)
models = st.builds(
    random_model, sizes, sizes, st.integers(0, 4), sizes, st.integers(0, 10**6), st.booleans()
)


@given(models)
def test_values_jacobians_and_expansion_agree(model):
    U = cube(6, len(model.inputs))
    expected = model.offset + (0 if model.linear is None else U @ model.linear.T) + np.zeros((6, 1))
    for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
        expected += np.outer(g.to_numpy()(U @ v), w)
    assert misfit(model, lambda _: expected, U) < 1e-12
    assert misfit(model.expand(), model, U) < 1e-12
    assert misfit(model.jacobian, lambda U: differenced(model, U), U) < 1e-6
    assert model(U[0]).shape == (len(model.outputs),)
    assert model.jacobian(U[0]).shape == (len(model.outputs), len(model.inputs))


@given(st.integers(0, 10**6), st.booleans())
def test_canonical_form_forgets_scale_sign_and_order(seed, linear):
    model, rng = random_model(3, 2, 4, 3, seed, linear), np.random.default_rng(seed)
    order, (alpha, beta) = rng.permutation(4), rng.uniform(0.1, 9, (2, 4)) * rng.choice([-1, 1], 4)
    branches = [
        PolynomialBranch(g.coefficients / b / a ** np.arange(4), centre=g.centre * a)
        for g, a, b in zip(model.branches, alpha, beta, strict=True)
    ]
    other = Model(
        (model.V * alpha)[:, order],
        (model.W * beta)[:, order],
        [branches[i] for i in order],
        offset=model.offset,
        linear=model.linear,
    )
    assert str(canonical_form(other)) == str(canonical_form(model))
    assert misfit(canonical_form(other), model, cube(9, 3)) < 1e-12


def test_rounding_does_not_decide_a_tie():
    assert {
        str(canonical_form(Model([[1], [-1 - e]], [[1]], [[0, 1]]))) for e in (1e-13, -1e-13)
    } == {"x1 = u1 - u2\n\ng1(x1) = x1\n\ny1 = g1(x1)"}


def test_equations_use_the_users_names_and_keep_small_terms():
    branch = PolynomialBranch([0, 1e-30, -2], centre=-5)
    names = {"inputs": ["x1", "x2"], "outputs": ["g1"]}
    model = Model([[1], [-1 / 3]], [[2]], [branch], offset=[-4], linear=[[0, 1]], **names)
    assert model.equations(digits=3).split("\n\n") == [
        "z1 = x1 - 0.333 x2",
        "h1(z1) = -2 (z1 + 5)^2 + 1e-30 (z1 + 5)",
        "g1 = 2 h1(z1) + x2 - 4",
    ]


def test_parameter_count():
    assert random_model(13, 1, 2, 3, linear=True).n_parameters == 2 * (12 + 3) + 13 + 1
    assert random_model(2, 3, 0, 3).n_parameters == 3


def test_a_numpy_branch_keeps_its_domain():
    g = np.polynomial.Polynomial([1, 2, 3], domain=[10, 14])
    assert Model([[1]], [[1]], [g])([11.5]) == pytest.approx(g(11.5), rel=1e-15)


def test_immutable():
    model = random_model(2, 2, 2, 2, linear=True)
    for array in (model.V, model.W, model.offset, model.linear, model.branches[0].coefficients):
        assert not array.flags.writeable
    with pytest.raises(AttributeError):
        model.V = None
    with pytest.raises(AttributeError):
        del model.branches[0].centre


def test_an_expansion_too_large_to_hold_is_refused():
    with pytest.raises(InputError, match="96,560,646 terms"):
        random_model(100, 1, 1, 5).expand()


@pytest.mark.parametrize("spline", [False, True])
def test_many_points_give_what_few_do(spline):
    model, U = random_model(3, 2, 4, 3, linear=True), cube(25_000, 3)
    branches = [[2.0], [0, 1], *model.branches[2:]]
    branches[3] = SplineBranch([1, -1, 2, 0, 3], low=-1, high=1) if spline else branches[3]
    model = Model(model.V, model.W, branches, offset=model.offset, linear=model.linear)
    G = np.transpose([g(x) for g, x in zip(model.branches, (U @ model.V).T, strict=True)])
    np.testing.assert_allclose(
        model(U), G @ model.W.T + U @ model.linear.T + model.offset, atol=1e-12
    )
    np.testing.assert_allclose(model.jacobian(U), differenced(model, U), atol=1e-6)
    assert U.flags.writeable

"""The refiner on every kind of chain, and with a new likelihood, prior and constraint."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, optimize, special

from tests.helpers import cube, named_model
from unbraid import Block, BlockModel, Model, NamedBranch, Polynomial, ScaledModel, SplineBranch
from unbraid.functions.frozen import Frozen, from_fields
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.layers import Chain, ExpLayer
from unbraid.model.parts import Branch
from unbraid.numerics.optimiser import minimise
from unbraid.refine.covariance import ParameterCovariance
from unbraid.refine.fit import ChainFit
from unbraid.refine.likelihood import Gaussian
from unbraid.refine.parameters import ChainParameters, FixedParameters
from unbraid.search.budget import Budget

U, MIDDLE = 1 + cube(120, 3) / 2, np.ones(3)
V, W = [[1, 0.3], [-0.5, 1], [0.2, -0.6]], [[1, 0.4], [-0.7, 1]]
TANH, CUBIC = NamedBranch("tanh", [1, 2, -1, 0]), [0, 0, 0.5, 0.3]
SPLINE = SplineBranch(np.sin(np.linspace(0, 4, 7)), low=0, high=1.4)
FIRST = Model(V, W, [TANH, CUBIC], offset=[0.1, -0.2])
SECOND = Model([[1], [0.5]], [[1], [0.3]], [NamedBranch("sin", [1, 2, 0.2, 0])])
BLOCKS = BlockModel(
    [
        Block(V, W, Polynomial.parse("f = x^2*y + x\ng = y^3 - x*y"), centre=[0.5, 0.2]),
        Block([[0.2], [0.4], [1]], [[0.5], [1]], Polynomial.parse("x^4")),
    ]
)


class Hyperbola(Frozen, Branch):
    """A new kind of branch, a x / (b + x), with only what the refiner needs."""

    _fields = ("coefficients",)

    def evaluate(self, x, order=0):
        a, b = self.coefficients
        return a * b / (b + x) ** 2 if order else a * x / (b + x)

    def with_coefficients(self, coefficients, shift):
        return from_fields(Hyperbola, coefficients=coefficients)

    def free_parameters(self, with_slope):
        return np.ones(2, bool)

    def parameter_derivatives(self, x, chosen):
        a, b = self.coefficients
        return np.c_[x / (b + x), -a * x / (b + x) ** 2][:, chosen]


HYPERBOLA = from_fields(Hyperbola, coefficients=np.array([2.0, 0.7]))
CHAINS = {
    "branches": FIRST.chain,
    "spline and linear term": Model(V, W, [SPLINE, CUBIC], linear=np.ones((2, 3))).chain,
    "blocks": BLOCKS.chain,
    "log scales": ScaledModel(FIRST, {"u1": "log", "y2": "log"}).chain,
    "two layers": Chain((FIRST.mixing_layer, SECOND.mixing_layer)),
    "blocks first": Chain((BLOCKS.mixing_layer, SECOND.mixing_layer)),
    "new branch": Chain(
        (BranchLayer(np.c_[[1, 0.5, 0.2]], np.c_[[1, 0.5]], np.zeros(2), None, (HYPERBOLA,)),)
    ),
}


def fitted(unknowns, points, likelihood, *priors):
    start = ChainFit(unknowns, points, likelihood, Budget(), priors)
    return minimise(start, steps=200, progress=1e-14)


def direction(unknowns):
    return cube(unknowns.free.sum(), 1, seed=3)[:, 0]


@pytest.mark.parametrize("chain", [*CHAINS.values(), named_model().chain], ids=[*CHAINS, "named"])
def test_the_derivatives_match_differences(chain):
    unknowns = ChainParameters.of(chain, MIDDLE)
    step = 1e-6 * direction(unknowns)
    above, below = (unknowns.moved(s).chain.values_at(U) for s in (step, -step))
    assert np.isfinite(above).all()
    expected = unknowns.derivatives(U).in_full() @ step
    np.testing.assert_allclose((above - below) / 2, expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("rows", [1, len(U)])
@pytest.mark.parametrize("name", ["branches", "blocks", "two layers"])
def test_the_structured_equations_are_the_dense_ones(name, rows):
    unknowns, weights = ChainParameters.of(CHAINS[name], MIDDLE), 2 + cube(rows, 2)
    fit = ChainFit(unknowns, U, Gaussian(U[:, :2], weights), Budget())
    J = (unknowns.derivatives(U).in_full() * weights[:, :, None]).reshape(2 * len(U), -1)
    residuals = ((U[:, :2] - fit.predictions) * weights).ravel()
    equations = fit.normal_equations()
    np.testing.assert_allclose(equations.gram, J.T @ J / len(J), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(equations.descent, residuals @ J / len(J), rtol=1e-11, atol=1e-13)


def test_the_last_layer_keeps_its_cheap_structure():
    derivatives = ChainParameters.of(CHAINS["two layers"], MIDDLE).derivatives(U)
    assert derivatives.dense.shape[2] == FIRST.mixing_layer.free_parameters().sum()
    assert len(derivatives.vectors) == SECOND.mixing_layer.free_parameters().sum()


@pytest.mark.parametrize("name", CHAINS)
def test_a_disturbed_chain_is_recovered(name):
    truth = ChainParameters.of(CHAINS[name], MIDDLE)
    start, Y = truth.moved(0.03 * direction(truth)), truth.chain.values_at(U)
    chain = fitted(start, U, Gaussian(Y, np.ones((1, 2)))).unknowns.chain
    fresh = 1 + cube(30, 3, seed=1) / 3
    np.testing.assert_allclose(chain.values_at(fresh), truth.chain.values_at(fresh), atol=1e-9)


def affine_chain(*after):
    return Chain((Model(np.zeros((3, 0)), [[]], [], linear=[[0, 0, 0]]).mixing_layer, *after))


TABLE, NOISY = np.c_[np.ones(len(U)), U], U @ [[1], [2], [-1]] + cube(len(U), 1, seed=5)


def test_fixed_parameters_keep_their_values():
    unknowns = ChainParameters.of(affine_chain(), MIDDLE, FixedParameters(np.arange(4) == 2))
    found = fitted(unknowns, U, Gaussian(NOISY, np.ones((1, 1)))).unknowns.values
    assert found[2] == 0
    expected = linalg.lstsq(TABLE[:, [0, 1, 3]], NOISY[:, 0])[0]
    np.testing.assert_allclose(found[[0, 1, 3]], expected, rtol=1e-7)


class Poisson(NamedTuple):
    counts: np.ndarray

    def deviance(self, predicted):
        return 2 * special.kl_div(self.counts, predicted).sum()

    def residuals_and_weights(self, predicted):
        return self.counts - predicted, 1 / predicted


def test_a_new_likelihood_gives_the_group_means_of_counts():
    groups = np.arange(200) % 4
    counts = np.random.default_rng(0).poisson(np.array([0.5, 2, 5, 20])[groups])
    unknowns = ChainParameters.of(affine_chain(ExpLayer(np.array([True]))), MIDDLE)
    fit = fitted(unknowns, np.eye(4)[groups, 1:], Poisson(counts[:, None]))
    np.testing.assert_allclose(fit.predictions[:4, 0], np.bincount(groups, counts) / 50, rtol=1e-7)
    # The logarithm of a count has a variance of one over the count.
    error = ParameterCovariance.of(fit).standard_errors(np.array([[1, 0, 0, 1]]))
    assert error == pytest.approx(counts[groups == 3].sum() ** -0.5, rel=0.2)


class Ridge(NamedTuple):
    strength: float

    def residuals(self, parameters):
        return self.strength * parameters

    def jacobian(self, parameters):
        return self.strength * np.eye(len(parameters))


def test_a_new_prior_gives_ridge_regression():
    unknowns = ChainParameters.of(affine_chain(), MIDDLE)
    found = fitted(unknowns, U, Gaussian(NOISY, np.ones((1, 1))), Ridge(3)).unknowns.values
    expected = linalg.solve(TABLE.T @ TABLE + 9 * np.eye(4), TABLE.T @ NOISY[:, 0])
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@dataclass
class Inequalities:
    """Equations whose step keeps slack + A step >= 0. It is found from the dual problem."""

    inner: object
    A: np.ndarray
    slack: np.ndarray
    descent = property(lambda self: self.inner.descent)
    weights = property(lambda self: self.inner.weights)

    def solve(self, shift):
        step = self.inner.solve(shift)
        pushes = np.transpose([self.inner.with_descent(row).solve(shift) for row in self.A])
        root = linalg.cholesky(self.A @ pushes)
        return (
            step
            + pushes @ optimize.nnls(root, -linalg.solve(root.T, self.slack + self.A @ step))[0]
        )

    def with_descent(self, descent):
        return replace(self, inner=self.inner.with_descent(descent))


class RisingSpline:
    fixed = False

    def restrict(self, equations, unknowns):
        (layer,) = unknowns.chain.layers
        rows = np.eye(len(unknowns.values))[layer.places[0].own]
        A = np.diff(rows[: len(layer.branches[0].coefficients)], axis=0)
        return Inequalities(equations, A[:, unknowns.free], A @ unknowns.values)


def test_a_new_constraint_gives_the_best_rising_spline():
    x, g = np.linspace(0, 1, 100), SplineBranch(np.zeros(10), low=0, high=1)
    y = 2 * x + 0.5 * np.sin(10 * x)
    unknowns = ChainParameters.of(Model([[1]], [[1]], [g]).chain, np.zeros(1), RisingSpline())
    fit = fitted(unknowns, x[:, None], Gaussian(y[:, None], np.ones((1, 1))))
    table = g.design_matrix(x)[0] @ np.tri(10)
    best = optimize.lsq_linear(table, y, ([-np.inf] + [0] * 9, np.inf), method="bvls")
    assert best.active_mask.any()
    np.testing.assert_allclose(fit.predictions[:, 0], table @ best.x, atol=1e-7)


def test_only_what_the_data_leave_free_has_no_standard_error():
    points = U[:, [0, 1, 1]]
    unknowns = ChainParameters.of(affine_chain(), MIDDLE)
    covariance = ParameterCovariance.of(fitted(unknowns, points, Gaussian(NOISY, np.ones((1, 1)))))
    errors = covariance.standard_errors(np.r_[np.eye(4), [[0, 0, 1, 1]]])
    assert np.isinf(errors).tolist() == [False, False, True, True, False]

"""The paper's worked examples, at its own operating points and with its misprints corrected."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from unbraid import Model, classical

TRUE_1 = Model([[-2, 3], [-2, -1]], [[1, 2], [-3, -1]], [[1, -3, 2], [0, -1, 0, 1]])
POINTS_2 = np.array([[-1, 0], [1, -2]])
POINTS_3 = np.array([[-0.2, 0], [0.25, -2], [0.5, 0.25], [0, 0.5]])
PRINTED_V = [[-512.1246, -31.6350], [170.7082, -31.6350]]
PRINTED_W = [[-0.9189, -0.4470], [0.4595, 1.3411]]

TRUE_4 = Model(
    [[1, 0, 0, 1], [0, 1, 0, -1], [-1, 2, 1, 0]],
    [[-2, 0, 1, 0], [1, 1, 0, 0], [-1, 0, 0, 1]],
    [[3, -3, 2], [0, -1, 0, 1], [0, -2, 1], [-5, 1]],
)
POINTS_4 = np.array(
    [[-1 / 4, 0, 1 / 3], [0, -1, 0], [1, 1 / 2, 1 / 3], [1 / 3, 0, -2 / 3], [3 / 8, -2 / 3, 1]]
)


@pytest.fixture
def quartet(known):
    return known["paper-example-4"][0]


def test_example_1_expands_to_the_coupled_form(cubics):
    assert TRUE_1.expand() == cubics


def test_example_2(cubics):
    J = classical.jacobian_tensor(cubics, POINTS_2)
    assert J[:, :, 0].tolist() == [[146, -62], [-48, 56]]
    assert J[:, :, 1].tolist() == [[434, -158], [-192, 104]]
    assert (POINTS_2 @ TRUE_1.V).tolist() == [[2, -3], [2, 5]]

    found = classical.find_rank(J)
    assert found.rank == 2
    assert found.error < 5e-16
    assert classical.cpd(J, 1).error > 1e-3
    assert classical.kruskal_condition(found.V, found.W, found.H)
    assert [classical.simplified_kruskal_condition(2, 2, r) for r in (2, 3)] == [True, False]

    pairing = classical.match(Model(found.V, found.W, [[0], [0]]), TRUE_1)
    assert pairing.factor_error < 1e-14
    assert_allclose(
        found.H[:, pairing.order] * pairing.alpha * pairing.beta, [[5, 26], [5, 74]], 1e-13
    )


@pytest.mark.parametrize("seed", range(20))
def test_example_3(cubics, seed):
    found = classical.cpd(classical.jacobian_tensor(cubics, POINTS_2), 2, seed=seed)
    assert classical.minimum_points(found.W, 3) == 4
    R = classical.block_vandermonde(found.V, found.W, POINTS_3, 3)
    assert (R.shape, np.linalg.matrix_rank(R)) == ((8, 8), 8)
    model = classical.solve_branches(found.V, found.W, POINTS_3, cubics(POINTS_3), 3)
    assert classical.coefficient_error(model, cubics).max() < 1e-14


def test_examples_3_and_5_with_the_printed_factors(cubics):
    values = cubics(POINTS_3)
    printed = [[0.8880, -0.7440], [51.0938, -63.0469], [11.4063, -30.7032], [6.75, -18.375]]
    assert_allclose(values, printed, atol=1e-4)
    model = classical.solve_branches(PRINTED_V, PRINTED_W, POINTS_3, values, 3)
    assert_allclose(model.branches[0].coefficients[[1, 3]], [-0.0127, 4.3751e-7], rtol=0.02)
    assert_allclose(model.branches[1].coefficients[:3], [-2.2369, 0.4243, -0.0179], rtol=0.01)

    pairing = classical.match(model, TRUE_1)
    assert pairing.order.tolist() == [1, 0]
    assert_allclose(pairing.alpha, [15.8175, -170.7082], rtol=1e-4)
    assert_allclose(pairing.beta, [-0.4470, -0.4595], rtol=2e-4)
    c = model.branches[1].coefficients[:3]
    assert_allclose(pairing.beta[0] * pairing.alpha[0] ** np.arange(3) * c, [1, -3, 2], rtol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_example_4(quartet, seed):
    assert TRUE_4.expand() == quartet
    J = classical.jacobian_tensor(quartet, POINTS_4[:4])
    found = classical.find_rank(J, seed=seed)
    assert (J.shape, found.rank) == ((3, 3, 4), 4)
    assert found.error < 1e-15
    assert [classical.kruskal_rank(F) for F in (found.V, found.W, found.H)] == [3, 3, 4]
    assert classical.kruskal_condition(found.V, found.W, found.H)

    assert classical.minimum_points(found.W, 3) == 5
    R = classical.block_vandermonde(found.V, found.W, POINTS_4, 3)
    assert (R.shape, np.linalg.matrix_rank(R)) == ((15, 16), 15)
    model = classical.solve_branches(found.V, found.W, POINTS_4, quartet(POINTS_4), 3)
    assert classical.coefficient_error(model, quartet).max() < 1e-12

    pairing = classical.match(model, TRUE_4)
    assert max(pairing.factor_error, *pairing.coefficient_error) < 1e-11
    printed_H = [
        [-3.2850, 0.1365, -0.5376, -6.0104],
        [-1.8478, 0.8193, -0.8064, -6.0104],
        [-0.2053, 1.2630, -0.5376, -6.0104],
        [0.6159, 1.7751, -1.3440, -6.0104],
    ]
    printed_scales = np.multiply(
        [1.6749, 1.0821, -1.6455, -0.3464], [0.9693, 2.2561, -1.5072, 0.4803]
    )
    H = found.H[:, pairing.order] * pairing.alpha * pairing.beta
    assert_allclose(H / printed_scales, printed_H, rtol=1e-3)


def test_fitting_and_integrating_h(quartet):
    points = POINTS_4[:4]
    found = classical.cpd(classical.jacobian_tensor(quartet, points), 4)
    with pytest.raises(ValueError, match="distinct arguments"):
        classical.integrate_branches(found.V, found.W, found.H, points, quartet(points), 4)
    model = classical.integrate_branches(found.V, found.W, found.H, points, quartet(points), 3)
    assert classical.coefficient_error(model, quartet).max() < 1e-13

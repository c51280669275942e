import numpy as np
import pytest

from tests.helpers import cube, random_model
from unbraid import Samples
from unbraid.fit import moves
from unbraid.fit.effort import Effort
from unbraid.fit.objective import Fit, Objective
from unbraid.fit.scaling import scale


@pytest.fixture(params=[(False, False), (False, True), (True, False), (True, True)])
def fit(request):
    linear, with_jacobians = request.param
    model, U = random_model(3, 2, 4, 4), cube(60, 3)
    data, _ = scale(Samples(U, model(U), model.jacobian(U) if with_jacobians else None), linear)
    return moves.drawn(Objective(data, 4, linear, Effort()), 3, np.random.default_rng(5))


@pytest.mark.parametrize("restraint", [0, 0.1])
@pytest.mark.parametrize("degrees", [[4, 4, 4], [2, 4, 3]])
def test_descent_is_the_gradient_of_the_projected_misfit(fit, degrees, restraint):
    fit = Fit(fit.objective, fit.V, fit.W, np.array(degrees), restraint)
    descent = fit.normal_equations().descent
    step = 1e-6 * np.random.default_rng(0).standard_normal(len(descent))
    change = fit.moved(-step).error ** 2 - fit.moved(step).error ** 2
    assert change / 4 == pytest.approx(descent @ step, rel=1e-5)


def test_gram_matrix_agrees_with_the_matrix_free_product(fit):
    gram = fit.normal_equations().gram
    products = [fit._product(unit) for unit in np.eye(len(gram))]
    np.testing.assert_allclose(products, gram, atol=1e-13 * gram.max())

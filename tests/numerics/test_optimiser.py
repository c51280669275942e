import numpy as np

from unbraid.numerics.optimiser import DenseEquations, IterativeEquations, minimise


class Rosenbrock:
    """Undefined below y = -1, where an undamped first step lands."""

    def __init__(self, x):
        self.x = np.asarray(x, float)
        self.residual = np.array([10 * (x[0] ** 2 - x[1]), x[0] - 1])
        self.error = np.linalg.norm(self.residual) if x[1] > -1 else np.nan

    def normal_equations(self):
        J = np.array([[-20 * self.x[0], 10], [-1, 0]])
        return DenseEquations(J.T @ J, J.T @ self.residual, np.ones(2))

    def moved(self, step):
        return Rosenbrock(self.x + step)


def test_reaches_the_minimum_past_steps_that_fail():
    end = minimise(Rosenbrock([-1.2, 1]), steps=200, progress=0)
    np.testing.assert_allclose(end.x, [1, 1], rtol=1e-14)


def test_can_be_stopped():
    start = Rosenbrock([-1.2, 1])
    assert minimise(start, steps=200, progress=0, proceed=lambda _: False) is start


def test_conjugate_gradients_give_the_dense_step():
    A = np.random.default_rng(0).standard_normal((40, 12))
    gram, descent, shift = A.T @ A, A[0], np.full(12, 0.1)
    blocks = [np.array([gram[:3, :3], gram[3:6, 3:6]]), gram[None, 6:, 6:]]
    step = IterativeEquations(gram.dot, blocks, descent, shift).solve(shift)
    np.testing.assert_allclose(step, DenseEquations(gram, descent, shift).solve(shift), atol=1e-3)

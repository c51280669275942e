"""How much of the data may be only the rounding of a polynomial's coefficients."""

import numpy as np

from unbraid.fit.problem import Problem
from unbraid.fit.scaling import Scaling
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.numerics.linalg import nonzero

# Rounding moves a number by at most this many times its typical, RMS, amount.
_WORST_CASE = np.sqrt(3)
# Rounding that would leave less of the function than two digits is no explanation of anything.
_MOST = 1e-2
_DRAWS = 8
_POINTS = 100


def coefficient_noise(problem: Problem, scaling: Scaling) -> float:
    """The largest error, in the solver's measure, that rounding explains; 0 if there was none."""
    polynomial = problem.polynomial
    if polynomial is None or (steps := rounding_steps(polynomial.coefficients)) is None:
        return 0.0
    used = scaling.output_scale > 0
    typical = (steps / nonzero(scaling.output_scale)[:, None])[used] / np.sqrt(12)
    # The outputs' errors are independent, so one polynomial can stand for all of them.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, steps.shape[1]))
    errors = Polynomial(polynomial.exponents, signs * np.linalg.norm(typical, axis=0))
    points = problem.fitted.points[:_POINTS]
    values, slopes = errors(points), errors.jacobian(points) @ scaling.directions
    squares = np.sum((values - values.mean(axis=0)) ** 2) + np.sum(slopes**2)
    noise = float(_WORST_CASE * np.sqrt(squares / _DRAWS * len(problem.fitted) / len(points)))
    return noise if noise < _MOST else 0.0

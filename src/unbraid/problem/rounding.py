"""How much of a polynomial may be only the rounding of its coefficients."""

import math

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.numerics.linalg import Array, nonzero, rms
from unbraid.problem.definition import CHECK_POINTS, Problem
from unbraid.problem.scaling import Scaling

# Rounding that would leave less of the function than two digits is no explanation of anything.
_MOST = 1e-2
# This many half-widths from 0, the terms differ so little that the rounding of one hides another.
_FAR = 5
# Outputs are weighted if the rounding of one is this many times that of another, up to a limit.
_UNEQUAL, _LEAST_WEIGHT = 4.0, 1e-4
_DRAWS = 8


def output_noise(problem: Problem, scaling: Scaling) -> Array:
    """(n,): the error, in the solver's measure, of moving each coefficient by half a unit."""
    polynomial, (low, high) = problem.polynomial, problem.bounds
    none = np.zeros(len(scaling.output_scale))
    if polynomial is None or problem.covariance is not None:
        return none
    if (np.abs(high + low) > _FAR * (high - low)).any():
        return none
    if (rounding := rounding_steps(polynomial.coefficients)) is None:
        return none
    halves = rounding.steps / 2 * (scaling.output_scale > 0)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, 1, halves.shape[1]))
    moves = signs * halves / nonzero(scaling.output_scale)[:, None]
    errors = Polynomial(polynomial.exponents, moves.reshape(-1, halves.shape[1]))
    points = problem.fitted.points[:CHECK_POINTS]
    slopes = errors.jacobian(points) @ scaling.directions
    squares = errors(points).var(axis=0) + np.sum(slopes**2, axis=2).mean(axis=0)
    return np.sqrt(squares.reshape(_DRAWS, -1).mean(axis=0) * len(problem.fitted))


def levelling_weights(noise: Array) -> Array | None:
    """Weights that keep one output's rounding from hiding another's branches, if any are needed."""
    present = noise[noise > 0]
    if len(present) == 0 or present.max() < _UNEQUAL * present.min():
        return None
    weights = np.clip(present.min() / nonzero(noise), _LEAST_WEIGHT, 1.0)
    return weights / rms(weights[noise > 0])


def total(noise: Array) -> float:
    size = math.hypot(*noise.tolist())
    return size if size < _MOST else 0.0

"""Estimates the error in a polynomial that is due to the rounding of its coefficients."""

import math

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.numerics.linalg import Array, rms, safe_divisor
from unbraid.problem.definition import CHECK_POINTS, Problem
from unbraid.problem.scaling import Scaling

# A larger relative error leaves under two correct digits, and is not put down to rounding.
_MAX_NOISE = 1e-2
# On a box this many half-widths from 0, monomials are so alike that one's rounding hides another.
_FAR = 5
# Outputs are weighted if one's rounding error is this many times another's. Weights have a floor.
_UNEQUAL, _LEAST_WEIGHT = 4.0, 1e-4
_DRAWS = 8


def output_noise(problem: Problem, scaling: Scaling) -> Array:
    """Return each output's error (n,) if every coefficient is off by half its last digit.

    The error is in the solver's norm. It is 0 if the coefficients do not look rounded, or if no
    estimate applies.
    """
    polynomial, (low, high) = problem.polynomial, problem.bounds
    zeros = np.zeros(len(scaling.output_scale))
    if polynomial is None or problem.covariance is not None:
        return zeros
    if (np.abs(high + low) > _FAR * (high - low)).any():
        return zeros
    if (rounding := rounding_steps(polynomial.coefficients)) is None:
        return zeros
    halves = rounding.steps / 2 * (scaling.output_scale > 0)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, 1, halves.shape[1]))
    moves = signs * halves / safe_divisor(scaling.output_scale)[:, None]
    errors = Polynomial(polynomial.exponents, moves.reshape(-1, halves.shape[1]))
    points = problem.fitted.points[:CHECK_POINTS]
    slopes = errors.jacobian(points) @ scaling.directions
    squares = errors(points).var(axis=0) + np.sum(slopes**2, axis=2).mean(axis=0)
    return np.sqrt(squares.reshape(_DRAWS, -1).mean(axis=0) * len(problem.fitted))


def levelling_weights(noise: Array) -> Array | None:
    """Return weights that keep one output's rounding from hiding another's branches, or None."""
    present = noise[noise > 0]
    if len(present) == 0 or present.max() < _UNEQUAL * present.min():
        return None
    weights = np.clip(present.min() / safe_divisor(noise), _LEAST_WEIGHT, 1.0)
    return weights / rms(weights[noise > 0])


def total_noise(noise: Array) -> float:
    """Return the norm of the outputs' errors, or 0 if it is too large to be due to rounding."""
    size = math.hypot(*noise.tolist())
    return size if size < _MAX_NOISE else 0.0

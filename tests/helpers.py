from pathlib import Path

import numpy as np

import unbraid

ROOT = Path(__file__).parent.parent


def cube(count, inputs, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, inputs))


def sampled(function, points):
    return unbraid.Samples(points, function(points), function.jacobian(points))


def misfit(model, function, points):
    """The largest difference, relative to the largest value."""
    values = function(points)
    return np.abs(model(points) - values).max() / (np.abs(values).max() or 1)


def differenced(function, points, step=1e-5):
    shifts = step * np.eye(points.shape[1])
    return np.stack([function(points + s) - function(points - s) for s in shifts], -1) / (2 * step)


def random_model(m, n, r, degree, seed=0, linear=False):
    draw = np.random.default_rng(seed).standard_normal
    branches = [unbraid.PolynomialBranch(draw(degree + 1), centre=draw()) for _ in range(r)]
    return unbraid.Model(
        draw((m, r)),
        draw((n, r)),
        branches,
        offset=draw(n),
        linear=draw((n, m)) if linear else None,
    )


def true_error(model, function):
    """Each output's relative error on the cube."""
    points = cube(20_000, len(model.inputs), seed=5)
    values = function(points)
    return np.sqrt(np.mean((model(points) - values) ** 2, axis=0)) / values.std(axis=0)

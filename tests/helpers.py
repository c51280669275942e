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


HOSTILE = ("</script><b>", "=1+1", "*/ ??/", "lambda", r"$\alpha_{$ %{ #1", "'\"\\", "力;@θ")


def awkward_model(seed=0):
    """Splines, polynomials of several degrees, a linear term, and names that look like code."""
    draw = np.random.default_rng(seed).standard_normal
    branches = [
        unbraid.SplineBranch(draw(9), low=-0.7, high=1.1),
        unbraid.PolynomialBranch(draw(6), centre=0.3),
        unbraid.SplineBranch(1e-7 * draw(4), low=-2, high=-1),
        [2.5],
    ]
    return unbraid.Model(
        *(draw((4, 4)), draw((3, 4)), branches),
        offset=draw(3),
        linear=draw((3, 4)),
        inputs=HOSTILE[:4],
        outputs=HOSTILE[4:],
        bounds=[[-1] * 4, [1] * 4],
    )

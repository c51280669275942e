"""Further simulated tasks, of kinds that the main ones lack. They have a board of their own."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.scoreboards.table_tasks import Task, on_a_hypercube


def wing(x: np.ndarray) -> np.ndarray:
    """The weight of a light aircraft's wing: a product of powers, and a little more."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(sweep * np.pi / 180)
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def cantilever(x: np.ndarray) -> np.ndarray:
    """The deflection of a beam's tip under two loads."""
    modulus, across, down, width, depth = x.T
    return (
        4e6 / (modulus * width * depth) * np.sqrt((down / depth**2) ** 2 + (across / width**2) ** 2)
    )


def additive(x: np.ndarray) -> np.ndarray:
    """Eight separate effects of falling size, and a weak interaction."""
    k = np.arange(1, 9)
    return np.sum(np.sin(k + (2 + k % 3) * x) / k, axis=1) + 0.02 * x[:, 0] * x[:, 7]


def screening(x: np.ndarray) -> np.ndarray:
    """Six of 20 inputs matter, three of them together."""
    mixed = 5 * x[:, 11] / (1 + x[:, 0]) + 5 * (x[:, 3] - x[:, 19]) ** 2
    return mixed + 40 * x[:, 18] ** 3 - 5 * x[:, 18] + x[:, 4]


def bump(x: np.ndarray) -> np.ndarray:
    """A radial peak, which no few ridges can match."""
    return np.exp(-np.sum((x - 0.4) ** 2 * [4, 3, 2, 1], axis=1))


def ridges(x: np.ndarray) -> np.ndarray:
    """Three dense directions among 12 inputs."""
    a, b, c = (x @ np.random.default_rng(7).standard_normal((12, 3)) / 2).T
    return np.tanh(2 * a) + np.exp(b / 2) + np.sin(2 * c)


def kinked(x: np.ndarray) -> np.ndarray:
    """A hinge that turns within a hundredth of its range."""
    return np.sqrt((x[:, 0] - x[:, 1]) ** 2 + 1e-4) + x[:, 2] * x[:, 3]


BOXES = {
    wing: (
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    cantilever: ([2.5e7, 300, 700, 1.5, 2], [3.3e7, 700, 1300, 4, 4]),
    additive: ([-1] * 8, [1] * 8),
    screening: ([-0.5] * 20, [0.5] * 20),
    bump: ([0] * 4, [1] * 4),
    ridges: ([-1] * 12, [1] * 12),
    kinked: ([0] * 5, [1] * 5),
}


def simulated(f: Callable, gradients: bool, noise: float, seed: int, folder: Path | None) -> Task:
    """`noise` is relative to the values' deviation, and is in the test values too."""
    task, rng = on_a_hypercube(f, BOXES[f], gradients, seed), np.random.default_rng([seed, 1])
    values, tests = (
        y + noise * task.test_values.std() * rng.standard_normal(len(y))
        for y in (task.values, task.test_values)
    )
    return task._replace(values=values, test_values=tests)


MORE = {
    f.__name__ + suffix: partial(simulated, f, suffix == "+g", 0.1 * (suffix == "+noise"))
    for f, suffixes in {
        wing: ("", "+g"),
        cantilever: ("", "+noise"),
        additive: ("+g", "+noise"),
        screening: ("",),
        bump: ("", "+g"),
        ridges: ("", "+noise"),
        kinked: ("",),
    }.items()
    for suffix in suffixes
}

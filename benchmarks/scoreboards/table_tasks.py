"""The tasks of the tables' scoreboard. One whose name ends in `+g` has gradients."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc


class Task(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray | None
    test_points: np.ndarray
    test_values: np.ndarray


def borehole(x: np.ndarray) -> np.ndarray:
    rw, r, Tu, Hu, Tl, Hl, L, Kw = x.T
    g = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (g * (1 + 2 * L * Tu / (g * rw**2 * Kw) + Tu / Tl))


def piston(x: np.ndarray) -> np.ndarray:
    M, S, V0, k, P0, Ta, T0 = x.T
    A = P0 * S + 19.62 * M - k * V0 / S
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * P0 * V0 / T0 * Ta) - A)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * P0 * V0 / T0 * Ta / V**2))


def otl(x: np.ndarray) -> np.ndarray:
    b1, b2, f, c1, c2, beta = x.T
    B = beta * (c2 + 9)
    return (
        (12 * b2 / (b1 + b2) + 0.74) * B / (B + f)
        + 11.35 * f / (B + f)
        + 0.74 * f * B / ((B + f) * c1)
    )


def arm(x: np.ndarray) -> np.ndarray:
    angle, L = np.cumsum(x[:, :4], axis=1), x[:, 4:]
    return np.sqrt((L * np.cos(angle)).sum(1) ** 2 + (L * np.sin(angle)).sum(1) ** 2)


def ishigami(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def friedman(x: np.ndarray) -> np.ndarray:
    product = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
    return product + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


BOXES = {
    borehole: (
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
    ),
    piston: ([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]),
    otl: ([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    arm: ([0] * 8, [2 * np.pi] * 4 + [1] * 4),
    ishigami: ([-np.pi] * 3, [np.pi] * 3),
    friedman: ([0] * 10, [1] * 10),
}
TRAINING_ROWS = {
    "yacht": 200,
    "servo": 110,
    "autompg": 260,
    "pendulum": 420,
    "concrete": 700,
    "wine": 1000,
    "kin8nm": 2000,
}


def simulated(f: Callable, gradients: bool, seed: int, folder: Path | None) -> Task:
    return on_a_hypercube(f, BOXES[f], gradients, seed)


def on_a_hypercube(f: Callable, box: tuple, gradients: bool, seed: int) -> Task:
    """On a Latin hypercube: 25 values for each input, or 5 with gradients and at least 30."""
    low, high = box
    m = len(low)
    design = qmc.LatinHypercube(m, seed=seed).random(max(30, 5 * m) if gradients else 25 * m)
    U, T = qmc.scale(design, low, high), np.random.default_rng(99).uniform(low, high, (3000, m))
    J = np.stack([f(U + 1e-30j * e).imag * 1e30 for e in np.eye(m)], 1) if gradients else None
    return Task(U, f(U), J, T, f(T))


def _split(U: np.ndarray, y: np.ndarray, J: np.ndarray | None, rows: int, seed: int) -> Task:
    a, b = np.split(np.random.default_rng(seed).permutation(len(y)), [rows])
    return Task(U[a], y[a], None if J is None else J[a], U[b], y[b])


def regression(name: str, seed: int, folder: Path) -> Task:
    table = np.loadtxt(folder / "tables" / f"{name}.csv", delimiter=",", skiprows=1)
    return _split(table[:, :-1], table[:, -1], None, TRAINING_ROWS[name], seed)


def airfoil(output: int, gradients: bool, seed: int, folder: Path) -> Task:
    table = np.loadtxt(folder / "NACA0012.txt", delimiter=",", skiprows=1)
    J = table[:, 21:].reshape(-1, 2, 18)[:, output] if gradients else None
    return _split(table[:, 1:19], table[:, 19 + output], J, 100 if gradients else 400, seed)


SIMULATED = {
    f.__name__ + "+g" * gradients: partial(simulated, f, gradients)
    for f in BOXES
    for gradients in (False, True)
}
MEASURED = {
    f"naca-{name}" + "+g" * gradients: partial(airfoil, output, gradients)
    for output, name in enumerate(("lift", "drag"))
    for gradients in (False, True)
} | {name: partial(regression, name) for name in TRAINING_ROWS}

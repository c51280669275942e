"""Simulated plants under feedback, with loads and drift, and the logs that they give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A setpoint is drawn anew after this many samples.
HOLD = 50


class Plant(NamedTuple):
    step: Callable  # (state, inputs) -> the next state
    sensor: Callable  # state -> the outputs
    start: list
    setpoints: tuple  # the lowest and the highest, for each output
    control: Callable  # (setpoints, errors, their sums, their last changes) -> the inputs
    dither: float  # white noise that is added to each input, and logged with it
    noise: float  # white noise on each output
    load: float = 0  # the size of a slow disturbance that acts with each input, and is not logged
    drift: float = 0  # the steps of a random walk on each output
    horizon: int = 20  # the samples over which the effect of an input is scored


class Log(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    states: np.ndarray
    loads: np.ndarray


def euler(rate: Callable, dt: float, steps: int = 5) -> Callable:
    """Return the step over dt of a differential equation, by Euler's method."""

    def step(x, u):
        for _ in range(steps):
            x = x + dt / steps * np.array(rate(x, *u))
        return x

    return step


def run_under_control(plant: Plant, length: int, rng: np.random.Generator) -> Log:
    """Return a log of the plant under its controller, with setpoints that change in soft steps."""
    low, high = np.atleast_1d(*plant.setpoints)
    x, setpoint, rows = np.array(plant.start, float), (low + high) / 2, []
    p, m = len(low), np.size(plant.control(setpoint, 0 * low, 0 * low, 0 * low))
    total, last, load, drift = np.zeros(p), np.zeros(p), np.zeros(m), np.zeros(p)
    for t in range(length):
        if t % HOLD == 0:
            target = rng.uniform(low, high)
        setpoint = setpoint + 0.2 * (target - setpoint)
        load = 0.98 * load + 0.2 * plant.load * rng.standard_normal(m)
        drift = drift + plant.drift * rng.standard_normal(p)
        y = plant.sensor(x) + drift + plant.noise * rng.standard_normal(p)
        total, change, last = total + setpoint - y, (last - y) * (t > 0), y
        u = plant.control(setpoint, setpoint - y, total, change)
        u = u + plant.dither * rng.standard_normal(m)
        rows.append((u, y, x, load))
        x = plant.step(x, u + load)
    return Log(*map(np.array, zip(*rows, strict=True)))


def _first(x):
    return x[:1]


def _root(level):
    return np.sqrt(max(level, 0))


SINGLE = {
    "lag": Plant(
        lambda x, u: 0.9 * x + 0.1 * u, _first, [0], (-1, 1),
        lambda r, e, s, d: 2 * e + 0.2 * s, 0.1, 0.01, drift=0.05,
    ),
    "valve": Plant(
        euler(lambda x, u: [0.5 * np.exp(1.2 * u) - _root(x[0])], 0.3), _first, [0.25], (0.1, 1.5),
        lambda r, e, s, d: e + 0.1 * s, 0.05, 0.003, load=0.1,
    ),
    "maglev": Plant(
        euler(lambda x, u: [x[1], 9810 * (1 - (10 * u / x[0]) ** 2)], 0.002), _first, [10, 0],
        (8, 12), lambda r, e, s, d: r / 10 - 0.3 * e - 1.75 * d, 0.05, 0.003, horizon=10,
    ),
    "probe": Plant(
        lambda x, u: np.array([0.8 * x[0] + 0.2 * x[1], 0.6 * x[1] + 0.4 * u[0]]),
        lambda x: np.tanh(1.5 * x[:1]), [0, 0], (-1.2, 1.2),
        lambda r, e, s, d: r, 0.2, 0.01, drift=0.01,
    ),
    "spring": Plant(
        euler(lambda x, u: [x[1], u - 0.3 * x[1] - x[0] - x[0] ** 3], 0.25, 20), _first, [0, 0],
        (-2, 2), lambda r, e, s, d: r + 0.5 * e + 0.03 * s + 2 * d, 0.3, 0.005, load=0.3,
    ),
}  # fmt: skip

MORE = {
    # A heater whose power goes with the square of its input, behind a dead time of five samples.
    "heater": Plant(
        lambda x, u: np.r_[0.93 * x[0] + 0.07 * x[1] ** 2, x[2:], u], _first, [1] * 6, (0.5, 2.5),
        lambda r, e, s, d: 1 + 0.4 * e + 0.03 * s, 0.1, 0.01, drift=0.005,
    ),
    # A level that integrates the flow through a saturating pump.
    "level": Plant(
        lambda x, u: x + 0.1 * np.tanh(u), _first, [0], (-1, 1),
        lambda r, e, s, d: 1.5 * e + 0.03 * s, 0.2, 0.005, load=0.05,
    ),
    "pendulum": Plant(
        euler(lambda x, u: [x[1], np.sin(x[0]) - 0.1 * x[1] + u], 0.1), _first, [0, 0], (-1.5, 1.5),
        lambda r, e, s, d: -np.sin(r) + 4 * e + 25 * d, 0.2, 0.002, load=0.05, horizon=10,
    ),
    # Two pumps fill two tanks, of which the upper drains into the lower.
    "tanks": Plant(
        euler(lambda x, a, b: [a - _root(x[0]), b + 0.5 * _root(x[0]) - _root(x[1])], 0.3),
        lambda x: x, [1, 1], ([0.3, 0.5], [2, 3]),
        lambda r, e, s, d: [1, 0.5] + 0.8 * e + 0.08 * s, 0.08, 0.003, load=0.04,
    ),
    # A column with two coupled loops, one of whose sensors saturates. Both sensors drift.
    "column": Plant(
        lambda x, u: [0.9, 0.8, 0.7] * x + [[0.1, -0.04], [0.06, 0.2], [0.3, 0]] @ u,
        lambda x: np.array([x[0] + 0.3 * x[2], 1.5 * np.tanh(x[1])]), [0, 0, 0],
        ([-1, -1], [1, 1]), lambda r, e, s, d: 0.5 * e + 0.06 * s, 0.15, 0.01, drift=0.003,
    ),
    # Two flows set one temperature, and only the first is under control.
    "mixer": Plant(
        lambda x, u: np.array([0.85 * x[0] + 0.15 * np.sinh(u[0] - x[1]), 0.6 * x[1] + 0.4 * u[1]]),
        _first, [0, 0], (-2, 2), lambda r, e, s, d: np.r_[0.5 * e + 0.08 * s, 0], 0.25, 0.01,
        drift=0.01,
    ),
}  # fmt: skip

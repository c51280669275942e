"""Planted systems of other kinds than the scoreboard's, so that no rule serves only those.

Each is driven twice, by inputs of one kind. The target is the noise on the measured outputs.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.scoreboards.record_systems import System

Generator = np.random.Generator


def _system(respond: Callable, drive: Callable, length: int, noise: float, **given: int) -> System:
    """`drive(length, rng)` gives inputs, and `respond(u)` the outputs. Runs start on the way."""
    rng, records = np.random.default_rng(length), given.get("records", 1)
    inputs = [drive(size + 100, rng) for size in [length] * records + [max(length, 1000)]]
    outputs = [respond(u) for u in inputs]
    scale = np.concatenate(outputs).std(axis=0)
    noisy = [y / scale + noise * rng.standard_normal(y.shape) for y in outputs]
    *train, test = ((u[100:], y[100:]) for u, y in zip(inputs, noisy, strict=True))
    return System(train, [test], given.get("start", 20), [noise])


def _steps(hold: int, low: float, high: float) -> Callable:
    """Random levels that last for about `hold` samples."""

    def drive(length: int, rng: Generator) -> np.ndarray:
        return rng.uniform(low, high, length + 1)[np.cumsum(rng.random(length) < 1 / hold)]

    return drive


def _band(cut: float, *channels: int) -> Callable:
    """Noise of unit variance, below that share of the Nyquist frequency."""

    def drive(length: int, rng: Generator) -> np.ndarray:
        white = rng.standard_normal((length, *channels))
        return signal.lfilter(*signal.butter(4, cut), white, axis=0) / cut**0.5

    return drive


def _integrated(rate: Callable, first: list[float], step: float) -> Callable:
    """The states of x' = rate(x, u) under held inputs, by the midpoint rule."""

    def respond(u: np.ndarray) -> np.ndarray:
        x, states = np.array(first), []
        for value in u:
            states.append(x)
            for _ in range(4):
                x = x + step / 4 * np.array(rate(x + step / 8 * np.array(rate(x, value)), value))
        return np.array(states)

    return respond


def draining(folder: Path | None) -> System:
    """Three vessels in a row with square-root outflows, from one short record."""

    def rate(x: np.ndarray, u: float) -> list[float]:
        flows = np.sqrt(np.maximum(x, 0)) * [1, 0.8, 1.1]
        return [u - flows[0], flows[0] - flows[1], flows[1] - flows[2]]

    levels = _integrated(rate, [1.0, 1.0, 1.0], 0.3)
    return _system(lambda u: levels(u)[:, 2], _steps(25, 0.3, 1.6), 700, 0.03)


def rectified(folder: Path | None) -> System:
    """A resonant drive whose speed is measured without its sign, from two short records."""
    sections = signal.zpk2sos([], [0.85, 0.9 * np.exp(0.5j), 0.9 * np.exp(-0.5j)], 1)
    drive = _steps(5, -1, 1.6)
    return _system(
        lambda u: abs(signal.sosfilt(sections, u)), drive, 400, 0.05, records=2, start=10
    )


def valve(folder: Path | None) -> System:
    """A valve with a dead band, a pipe that takes 35 samples, and a lag of second order."""

    def respond(u: np.ndarray) -> np.ndarray:
        flow = np.tanh(np.sign(u - 50) * np.maximum(abs(u - 50) - 5, 0) / 25)
        return 40 + signal.lfilter(np.r_[np.zeros(35), 0.03], np.poly([0.9, 0.7]), flow)

    return _system(respond, _steps(8, 0, 100), 2000, 0.02, start=50)


def pendulum(folder: Path | None) -> System:
    """A damped pendulum that swings to about a radian."""
    swing = _integrated(lambda x, u: [x[1], 0.3 * u - 0.25 * x[1] - np.sin(x[0])], [0.0, 0.0], 0.4)
    return _system(lambda u: swing(u)[:, 0], _band(0.4), 1200, 0.02)


def disturbed(folder: Path | None) -> System:
    """A linear system with a slow disturbance that is not measured. No branch is right."""

    def respond(u: np.ndarray) -> np.ndarray:
        drift = signal.lfilter([1], [1, -0.95], np.random.default_rng(len(u)).normal(size=len(u)))
        y = signal.lfilter([0, 0, 1, 0.5], np.poly([0.8, 0.6]), u)
        return y / 7.6 + 0.15 * drift / drift.std()

    return _system(respond, _steps(6, -1, 1), 500, 0.02)._replace(target=[0.15])


def bioreactor(folder: Path | None) -> System:
    """Growth that is a product of two states, with two inputs and both states measured."""

    def rate(x: np.ndarray, u: np.ndarray) -> list[float]:
        growth = x[0] * x[1] / (0.5 + x[1])
        return [growth - u[0] * x[0], u[0] * (u[1] - x[1]) - growth]

    def drive(length: int, rng: Generator) -> np.ndarray:
        return np.c_[_steps(15, 0.2, 0.55)(length, rng), _steps(20, 1.5, 3)(length, rng)]

    return _system(_integrated(rate, [1.5, 0.4], 0.4), drive, 3000, 0.02)


def joint(folder: Path | None) -> System:
    """Six masses in a chain, with a clearance and friction at the last. Three are measured."""
    springs = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)

    def rate(x: np.ndarray, u: float) -> np.ndarray:
        forces = -springs @ (x[:6] + 0.03 * x[6:]) - 0.03 * x[6:]
        forces[0] += u
        forces[5] -= np.sign(x[5]) * max(abs(x[5]) - 0.5, 0) + 0.1 * np.tanh(3 * x[11])
        return np.r_[x[6:], forces]

    motion = _integrated(rate, [0.0] * 12, 0.4)
    return _system(lambda u: motion(u)[:, [0, 3, 5]], _band(0.5), 8000, 0.01, records=3, start=50)


def many_modes(folder: Path | None) -> System:
    """A Hammerstein system of order 26, with two outputs."""

    def respond(u: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(5)
        poles, bent = 0.98 * np.exp(1j * rng.uniform(0.15, 1.6, 13)), np.tanh(u + 0.3)
        modes = [signal.lfilter([0, np.exp(1j * k)], [1, -z], bent) for k, z in enumerate(poles)]
        return np.real(modes).T @ rng.standard_normal((13, 2))

    return _system(respond, _band(0.9), 30_000, 0.01, start=100)


_ALL = draining, rectified, valve, pendulum, disturbed, bioreactor, joint, many_modes
MORE = {load.__name__: load for load in _ALL}

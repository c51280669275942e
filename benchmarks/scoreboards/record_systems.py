"""The systems of the records' scoreboard: eight from public data, and three planted ones."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import io, signal

Record = tuple[np.ndarray, np.ndarray]


class System(NamedTuple):
    train: list[Record]
    test: list[Record]
    start: int  # the first outputs of a test record, which a model may see
    target: list[float]  # an RMS error for each test record, in its own unit


def _columns(path: Path, which: Iterable[int]) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=which).T


def _cut(u: np.ndarray, y: np.ndarray, at: int, start: int, target: float) -> System:
    return System([(u[:at], y[:at])], [(u[at:], y[at:])], start, [target])


def silverbox(folder: Path) -> System:
    u, y = _columns(folder / "SNLS80mV.csv", (0, 1))
    train, *tests = ((u[a:b], y[a:b]) for a, b in ((40650, 105712), (105712, 127400), (100, 40575)))
    return System([train], tests, 50, [2.3e-4, 3.3e-4])


def boucwen(folder: Path) -> System:
    import h5py

    def record(part: str) -> Record:
        with h5py.File(folder / f"boucwen_{part}.h5") as file:
            return np.ravel(file["multisine/u"]), np.ravel(file["multisine/y"])

    return System([record("train")], [record("test")], 50, [7.2e-6])


def wiener_hammerstein(folder: Path) -> System:
    u, y = _columns(folder / "records/WienerHammerBenchmark.csv", (0, 1))[:, 5200:184000]
    return _cut(u, y, 100_000, 50, 2.41e-4)


def tanks(folder: Path) -> System:
    u, u_test, y, y_test = _columns(folder / "records/dataBenchmark.csv", range(4))
    return System([(u, y)], [(u_test, y_test)], 50, [0.306])


def emps(folder: Path) -> System:
    names = "DATA_EMPS", "DATA_EMPS_PULSES"
    train, test = (io.loadmat(folder / f"records/{name}.mat", squeeze_me=True) for name in names)
    return System([(train["vir"], train["qm"])], [(test["vir"], test["qm"])], 20, [2.64e-3])


def exchanger(folder: Path) -> System:
    return _cut(*_columns(folder / "records/exchanger.csv", (1, 2)), 3000, 50, 0.064)


def robot_arm(folder: Path) -> System:
    return _cut(*_columns(folder / "records/robot-arm.csv", (0, 1)), 800, 20, 0.0059)


def cstr(folder: Path) -> System:
    table = np.loadtxt(folder / "records/cstr.dat")
    return _cut(table[:, 1], table[:, 2:4], 5000, 50, 0.0134)


def _planted(respond: Callable, inputs: int, length: int, seed: int) -> System:
    """White inputs, and 1% noise on the outputs. The target is the noise itself."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((length + 4000, inputs))
    y = respond(u, rng).reshape(len(u), -1)
    return _cut(u, y / y.std(0) + 0.01 * rng.standard_normal(y.shape), length, 100, 0.01)


def _mode(x: np.ndarray, rng: np.random.Generator, radius: float) -> np.ndarray:
    """The response to x of a random second-order filter, with unit variance."""
    pole = radius * np.exp(1j * rng.uniform(0.15, 1.6))
    numerator = np.r_[0, rng.standard_normal(2)]
    response = signal.lfilter(numerator, np.poly([pole, pole.conjugate()]).real, x)
    return response / response.std()


def blind_sensor(folder: Path | None) -> System:
    """A Wiener system whose sensor loses the sign, so that past outputs are a poor state."""
    return _planted(lambda u, rng: np.hypot(_mode(u[:, 0], rng, 0.9) + 0.5, 0.3), 1, 1500, 1)


def parallel_paths(folder: Path | None) -> System:
    """Two Wiener-Hammerstein paths side by side."""

    def respond(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        curves = np.tanh, lambda x: np.logaddexp(0, 2 * x)
        return sum(_mode(g(_mode(u[:, 0], rng, 0.8)), rng, 0.8) for g in curves)

    return _planted(respond, 1, 10_000, 2)


def flexible(folder: Path | None) -> System:
    """Three inputs and outputs, and eight lightly damped modes, of which one saturates."""

    def respond(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        modes = np.stack([_mode(u @ rng.standard_normal(3), rng, 0.97) for _ in range(8)], 1)
        return np.c_[2 * np.tanh(modes[:, 0] / 2), modes[:, 1:]] @ rng.standard_normal((8, 3))

    return _planted(respond, 3, 60_000, 3)


_PUBLIC = silverbox, boucwen, wiener_hammerstein, tanks, emps, exchanger, robot_arm, cstr
MEASURED = {load.__name__: load for load in _PUBLIC}
SIMULATED = {load.__name__: load for load in (blind_sensor, parallel_paths, flexible)}

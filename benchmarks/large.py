"""Searches at ten times the usual size: their time, memory and progress, and `max_time`.

python -m benchmarks.large [CASE ...] [--limits 2 10]

Each run has a fresh process. Memory is its peak, less that after making the data. The last figures
are the seconds by which a run with each `max_time` ends late.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.signal import lfilter

import unbraid
from benchmarks.real import noisy
from benchmarks.sizes import peak_megabytes

# A fit that takes the options, and the error of its model on fresh data.
Case = tuple[Callable, Callable]


def _error(guess: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(guess - truth) / np.linalg.norm(truth - truth.mean(axis=0)))


def _table(f: Callable, rows: int, inputs: int, rng: np.random.Generator) -> Case:
    U, T = rng.uniform(-1, 1, (rows, inputs)), rng.uniform(-1, 1, (500, inputs))
    fit = partial(unbraid.decouple, unbraid.Samples(U, noisy(f(U), 0.03, rng)))
    return fit, lambda model: _error(model(T), f(T))


def _curves(X: np.ndarray) -> np.ndarray:
    return np.c_[np.sin(2 * X[:, 0]), np.tanh(2 * X[:, 1]), X[:, 2] ** 2]


def inputs(rng: np.random.Generator) -> Case:
    """Three branches on 25 of 500 inputs; 5,000 rows with 3% noise."""
    V = np.zeros((500, 3))
    V[rng.permutation(500)[:25]] = rng.standard_normal((25, 3)) / 4
    return _table(lambda U: _curves(U @ V).sum(axis=1, keepdims=True), 5000, 500, rng)


def outputs(rng: np.random.Generator) -> Case:
    """Three branches in 10 inputs, mixed into 2,000 outputs; 2,000 rows with 3% noise."""
    V, W = rng.standard_normal((10, 3)) / 2, rng.standard_normal((2000, 3))
    return _table(lambda U: _curves(U @ V) @ W.T, 2000, 10, rng)


def record(rng: np.random.Generator) -> Case:
    """`identify` on a million samples of a Wiener-Hammerstein system, with 1% noise."""

    def response(u: np.ndarray) -> np.ndarray:
        return lfilter([0, 1], [1, -0.7], np.tanh(lfilter([0, 0.4], [1, -1.2, 0.6], u)))[:, None]

    u, test = rng.standard_normal(10**6), rng.standard_normal(5000)
    fit, y = partial(unbraid.dynamics.identify, u, noisy(response(u), 0.01, rng)), response(test)
    return fit, lambda model: _error(model.simulate(test, y_start=y[:50]).reshape(y.shape), y)


CASES = {case.__name__: case for case in (inputs, outputs, record)}


def measured(name: str, max_time: float | None) -> tuple[float, float, float, float]:
    """The error, the seconds, the longest wait for a report of progress, and the megabytes."""
    fit, error = CASES[name](np.random.default_rng(0))
    idle, times = peak_megabytes(), [time.perf_counter()]
    with warnings.catch_warnings(action="ignore"):
        result = fit(max_time=max_time, progress=lambda _: times.append(time.perf_counter()))
    times.append(time.perf_counter())
    peak = peak_megabytes() - idle
    return error(result.model), times[-1] - times[0], float(np.diff(times).max()), peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--limits", type=float, nargs="*", default=[0.5, 2, 5, 10])
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    print("| case | error | seconds | longest silence, s | MB | late by, s |")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in given.cases or CASES:
            error, seconds, silence, peak = pool.submit(measured, name, None).result()
            limits = [limit for limit in given.limits if limit < seconds]
            late = (pool.submit(measured, name, limit).result()[1] - limit for limit in limits)
            cells = f"{error:.2%} | {seconds:.1f} | {silence:.1f} | {peak:.0f}"
            print(f"| {name} | {cells} | {', '.join(f'{s:.1f}' for s in late)} |", flush=True)


if __name__ == "__main__":
    main()

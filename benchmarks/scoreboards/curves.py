"""What share of plain curves fails?

    python -m benchmarks.scoreboards.curves --count 300 -j 2

A problem is one or two plain curves along known directions, at any level and in any units, with at
least 12 rows for each feature. It fails in these ways:

    error      The model is off the truth by more than the noise and 0.1%, and by over 3 times as
               much as a spline of SciPy's that is given the true direction of a single curve.
    rank       It has more branches than there are curves.
    bound      The lower bound is above the number of curves.
    claim      The error at new observations is over 0.1%, and over twice the stated one.
    simplify   `simplify` more than doubles the distance from the truth, to beyond the noise and
               0.1%.
    crash      An exception is raised.
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.interpolate import CubicSpline, make_smoothing_spline
from threadpoolctl import threadpool_limits

import unbraid

# Each is a function of x from 0 to 1, and of a number k of features such as periods.
CURVES = {
    "sine": lambda x, k: np.sin(2 * np.pi * k * x + 0.3),
    "peak": lambda x, k: np.exp(-0.5 * (5 * k * (x - 0.45)) ** 2),
    "ringing": lambda x, k: np.exp(-3 * x) * np.cos(2 * np.pi * k * x),
    "step": lambda x, k: np.tanh(4 * k * (x - 0.55)),
    "decay": lambda x, k: np.exp(-3 * x),
    "root": lambda x, k: np.sqrt(x + 0.1),
    "log": lambda x, k: np.log(x + 0.1),
    "saturation": lambda x, k: x / (x + 0.2),
    "cubic": lambda x, k: (x - 0.3) ** 3 - 0.2 * x,
    "hinge": lambda x, k: np.logaddexp(0, 12 * (x - 0.5)),
}
MORE_CURVES = {
    "resonance": lambda x, k: 1 / (1 + (6 * k * (x - 0.6)) ** 2),
    "chirp": lambda x, k: np.sin(np.pi * k * x * (1 + x) / 1.5),
    "dip": lambda x, k: x - np.exp(-((4 * k * (x - 0.3)) ** 2)),
    "edge": lambda x, k: special.erf(3 * k * (x - 0.35)),
    "doublet": lambda x, k: sum(at * np.exp(-((6 * k * (x - at)) ** 2)) for at in (0.3, 0.7)),
    "bessel": lambda x, k: special.j0(2 * np.pi * k * x),
    "reciprocal": lambda x, k: 1 / (x + 0.15),
    "growth": lambda x, k: np.exp(4 * x),
    "seasons": lambda x, k: 2 * x + 0.5 * np.cos(2 * np.pi * k * x),
    "hill": lambda x, k: x**3 / (x**3 + 0.06),
    "parabola": lambda x, k: (x - 0.2) ** 2,
    "sinc": lambda x, k: np.sinc(2 * k * (x - 0.5)),
    "ripple": lambda x, k: np.exp(3 * x) + 0.5 * np.sin(2 * np.pi * k * x),
    "beats": lambda x, k: np.sin(2 * np.pi * k * x) + np.sin(1.6 * np.pi * k * x),
    "line": lambda x, k: 3 * np.sin(4 * x) + np.exp(-((5 * k * (x - 0.6)) ** 2)),
    "stairs": lambda x, k: np.tanh(4 * k * (x - 0.3)) + 0.4 * np.tanh(4 * k * (x - 0.75)),
    "square": lambda x, k: np.tanh(2 * np.sin(np.pi * k * x / 2)),
    "corner": lambda x, k: np.hypot(x - 0.4, 0.2 / k),
    "power": lambda x, k: x**7.5,
    "wavelet": lambda x, k: np.exp(-((5 * (x - 0.5)) ** 2)) * np.sin(2 * np.pi * k * x),
}


class Problem(NamedTuple):
    """The values have a spread of about 1. The level and the units apply to what is fitted."""

    names: list[str]
    points: np.ndarray
    values: np.ndarray
    test_points: np.ndarray
    truth: np.ndarray
    noise: float
    spline_error: float
    level: float
    unit: float
    units: np.ndarray


def problem(number: int, curves: dict) -> Problem:
    rng = np.random.default_rng(number)
    m = int(rng.choice([1, 1, 2, 3, 5]))
    names = list(rng.choice(list(curves), 1 + (m > 1 and rng.random() < 0.4), replace=False))
    rows = int(rng.choice([30, 60, 200, 1000] if m == 1 else [200, 500, 1500]))
    k = rng.uniform(1, min(rows / 12, 16) if m == 1 else 2)
    V = np.linalg.qr(rng.standard_normal((m, m)))[0][:, : len(names)]
    is_even = m == 1 and rng.random() < 0.6
    U = np.linspace(0, 1, rows)[:, None] if is_even else rng.random((rows, m))
    T = rng.uniform(U.min(axis=0), U.max(axis=0), (4000, m))
    X, Z = (0.5 + (points - 0.5) @ V / np.abs(V).sum(axis=0) for points in (U, T))
    inside = np.all((X.min(axis=0) <= Z) & (X.max(axis=0) >= Z), axis=1)
    T, Z = T[inside], Z[inside]
    clean, truth = np.zeros(rows), np.zeros(len(T))
    for name, x, z in zip(names, X.T, Z.T, strict=True):
        size = curves[name](z, k).std() * len(names) ** 0.5
        clean, truth = clean + curves[name](x, k) / size, truth + curves[name](z, k) / size
    noise = rng.choice([0, 0, 0.002, 0.02, 0.1])
    y = clean + noise * rng.standard_normal(rows)
    peer = spline_error(X[:, 0], y, Z[:, 0], truth, noise) if len(names) == 1 else 0.0
    level, unit = rng.choice([0] * 7 + [-41.5, 300, 1e6]), 10.0 ** rng.integers(-3, 4)
    return Problem(names, U, y, T, truth, noise, peer, level, unit, 10.0 ** rng.integers(-3, 4, m))


def spline_error(x, y, z, truth, noise: float) -> float:
    order = np.argsort(x)
    try:
        spline = (make_smoothing_spline if noise else CubicSpline)(x[order], y[order])
    except ValueError:
        return 0.0
    return float(np.sqrt(np.mean((spline(z) - truth) ** 2)))


def faults(p: Problem, entry: str = "decouple") -> list[str]:
    """Return the ways in which a fit with no options fails on this problem."""

    def distance(result) -> float:
        values = result.model(p.test_points * p.units)[:, 0] / p.unit - p.level
        return np.sqrt(np.mean((values - p.truth) ** 2))

    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        try:
            samples = unbraid.Samples(p.points * p.units, (p.values + p.level) * p.unit)
            result = getattr(unbraid, entry)(samples)
            error, simplified = distance(result), distance(unbraid.simplify(result))
        except Exception:
            return ["crash"]
    allowed, stated = max(p.noise, 1e-3), result.error[0] * p.values.std()
    found = {
        "error": not error <= max(allowed, 3 * p.spline_error),
        "rank": result.model.rank > len(p.names),
        "bound": result.lower_bound > len(p.names),
        "claim": np.hypot(error, p.noise) > max(2 * stated, 1e-3),
        "simplify": not simplified <= max(2 * error, allowed),
    }
    return [name for name, is_so in found.items() if is_so]


def described(number: int, curves: dict, entry: str) -> tuple[str, list[str]]:
    p = problem(number, curves)
    label = f"{number:6} {'+'.join(p.names):22}{p.points.shape!s:11}noise {p.noise:<6}"
    return label, faults(p, entry)


def main(arguments: list[str] | None = None) -> dict:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--more", action="store_true", help="twenty other curves")
    parser.add_argument("--entry", choices=["decouple", "fit"], default="decouple")
    parser.add_argument("-j", "--jobs", type=int, default=1)
    given = parser.parse_args(arguments)
    curves, counts = MORE_CURVES if given.more else CURVES, Counter(failed=0, of=given.count)
    tasks = (delayed(described)(given.first + k, curves, given.entry) for k in range(given.count))
    for label, found in Parallel(given.jobs, return_as="generator")(tasks):
        if found:
            print(label, *found, flush=True)
            counts.update(["failed", *found])
    print(figures := dict(counts))
    return figures


if __name__ == "__main__":
    main()

"""Dynamic models on public data, and the speed of a free run.

python -m benchmarks.dynamics [CASE ...] [--data FOLDER] [--seeds 1]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import unbraid
from benchmarks.races import timed
from unbraid import dynamics

# A score is the RMS error of a free run that is given this many outputs, from there on.
GIVEN = 50
SILVERBOX_TESTS = slice(105712, 127400), slice(100, 40575), slice(100, 32100)


def score(model: dynamics.Narx, u: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.mean((model.simulate(u, y[:GIVEN]) - y)[GIVEN:] ** 2)))


def rows(
    seeds: range, fit: Callable, scores: Callable[[object], str], heading: str
) -> Iterator[str]:
    yield f"| seed | {heading} | branches | parameters | nonlinear | seconds |"
    for seed in seeds:
        start = time.perf_counter()
        model = fit(seed=seed).model
        seconds = time.perf_counter() - start
        sizes = f"{model.rank} | {model.n_parameters} | {model.n_nonlinear}"
        yield f"| {seed} | {scores(model)} | {sizes} | {seconds:.0f} |"


def silverbox(seeds: range, folder: Path) -> Iterator[str]:
    """6 and 6 lags, and 2 cubic branches."""
    options = {"y_lags": 6, "u_lags": 6, "rank": 2, "degree": 3}
    table = unbraid.read(folder / "SNLS80mV.csv", inputs="V1", outputs="V2")
    u, y = table.points[:, 0], table.values[:, 0]
    fit = partial(dynamics.fit_narx, u[40650:105712], y[40650:105712], **options)

    def scores(model: dynamics.Narx) -> str:
        return " | ".join(f"{1e3 * score(model, u[s], y[s]):.3f}" for s in SILVERBOX_TESTS)

    return rows(seeds, fit, scores, "multisine, mV | arrow | without extrapolation")


def boucwen(seeds: range, folder: Path) -> Iterator[str]:
    """With fewer than 160 parameters, and no other option."""

    def record(part: str, signal: str) -> tuple[np.ndarray, np.ndarray]:
        table = unbraid.read(
            folder / f"boucwen_{part}.h5", inputs=f"{signal}/u", outputs=f"{signal}/y"
        )
        return table.points[:, 0], table.values[:, 0]

    def scores(model: dynamics.Narx) -> str:
        return " | ".join(
            f"{score(model, *record('test', s)):.1e}" for s in ("multisine", "sinesweep")
        )

    fit = partial(dynamics.fit_narx, *record("train", "multisine"), max_parameters=159)
    return rows(seeds, fit, scores, "multisine, m | sweep")


def beam(seeds: range, folder: Path) -> Iterator[str]:
    """pnlss01.mat with 5 branches, refined on u and y. Errors are those of the steady state."""
    import scipy.io

    system, saved = unbraid.read(folder / "pnlss01.mat"), scipy.io.loadmat(folder / "pnlss01.mat")
    u, y, theirs = saved["utest"], saved["ytest"], saved["ytest_nl"]

    def error(model: dynamics.StateSpace) -> float:
        return float(np.sqrt(np.mean((model.simulate(u, periodic=True) - y) ** 2)) / y.std())

    def scores(model: dynamics.StateSpace) -> str:
        return f"{100 * error(model):.2f}% | {error(model) / error(system):.2f}"

    difference = np.abs(system.simulate(u) - theirs).max() / np.abs(theirs).max()
    yield f"Difference from MATLAB's run: {difference:.0e}"
    yield f"Coupled: {100 * error(system):.2f}%, with {system.n_nonlinear} nonlinear coefficients"
    fit = partial(
        dynamics.decouple_state_space, system, saved["u"], saved["y"], rank=5, periodic=True
    )
    yield from rows(seeds, fit, scores, "error | over the coupled model's")


def speed(seeds: range, _: Path | None) -> Iterator[str]:
    """A free run of 20,000 samples, against sysidentpy's `predict` on the same model."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    rng = np.random.default_rng(seeds[0])
    u, y = rng.uniform(-1, 1, (20_000, 1)), np.zeros((20_000, 1))
    for t in range(2, len(y)):
        y[t] = 0.5 * np.tanh(y[t - 1]) - 0.2 * y[t - 2] + np.sin(u[t - 1]) + 0.1 * rng.normal()
    yield "| terms | sysidentpy, ms | ours, ms | ratio | largest difference |"
    for terms in (5, 20, 60):
        theirs = FROLS(
            ylag=3,
            xlag=3,
            n_terms=terms,
            order_selection=False,
            estimator=LeastSquares(),
            basis_function=Polynomial(3),
        )
        theirs.fit(X=u[:3000], y=y[:3000])
        run = partial(unbraid.read(theirs).simulate, u, y[:3])
        run()
        (slow, expected), (fast, found) = timed(partial(theirs.predict, X=u, y=y[:3])), timed(run)
        times = f"{1e3 * slow:.0f} | {1e3 * fast:.2f} | {slow / fast:.0f}"
        yield f"| {terms} | {times} | {np.abs(found - expected).max():.0e} |"


CASES = {case.__name__: case for case in (silverbox, boucwen, beam, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    for name in options.cases:
        print(f"\n{name}: {CASES[name].__doc__}")
        if options.data is None and name != "speed":
            print("skipped: give --data, the folder that holds the public data")
            continue
        for line in CASES[name](range(options.seeds), options.data):
            print(line, flush=True)


if __name__ == "__main__":
    main()

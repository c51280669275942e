"""Does a true constraint lower the error, and what does it cost in time?

python -m benchmarks.scoreboards.constraints --seeds 5 -j 2 [--peer] [TASK ...]

Each function is sampled as a small noisy table and as a large clean one, and fitted with and
without what is known of it. The error is the RMS distance from the function at new points. --peer
runs pyGAM with the same constraints.
"""

import contextlib
import io
import time
from functools import partial

import numpy as np
from scipy.stats import gmean

import unbraid
from benchmarks.scoreboards import running
from benchmarks.scoreboards.running import by_task

UP, DOWN = "increasing", "decreasing"
SIZES = {"small": (50, 0.3), "large": (500, 0.02)}
TURN = 2 * np.pi
# Each has a function on the unit box, its number of inputs, and the options that are true of it.
FUNCTIONS = {
    "step": (lambda a: np.tanh(12 * (a - 0.4)), 1, {"monotone": {"u1": UP}}),
    "plateau": (lambda a, b: np.minimum(3 * a, 1) + np.sin(5 * b), 2, {"monotone": {"u1": UP}}),
    "ridge": (
        lambda a, b, c: np.logaddexp(0, 8 * (a - b)) + 2 * c**2,
        3,
        {"monotone": {"u1": UP, "u2": DOWN}},
    ),
    "product": (lambda a, b: a * (1 + 2 * b), 2, {"monotone": {"u1": UP, "u2": UP}}),
    "additive": (
        lambda a, b, c, d: np.sqrt(a + 0.02) + np.exp(-4 * b) + 0.3 * c + d**4,
        4,
        {"monotone": {"u1": UP, "u2": DOWN, "u3": UP, "u4": UP}},
    ),
    "season": (lambda a: np.exp(1.5 * np.cos(TURN * a - 1)), 1, {"periodic": {"u1": 1}}),
    "harmonics": (
        lambda a, b: np.sin(TURN * a) + 0.6 * np.cos(2 * TURN * a + 1) + 2 * b**2,
        2,
        {"periodic": {"u1": 1}},
    ),
    "wind": (lambda a, b: (1 + 2 * b) * np.cos(TURN * a - 2), 2, {"periodic": {"u1": 1}}),
    "lag": (lambda a, b: np.sin(TURN * a - 3 * b), 2, {"periodic": {"u1": 1}}),
}  # fmt: skip


def pygam_values(U: np.ndarray, y: np.ndarray, known: dict, T: np.ndarray) -> np.ndarray:
    from pygam import LinearGAM, s

    terms = None
    for k in range(U.shape[1]):
        direction = known.get("monotone", {}).get(f"u{k + 1}")
        term = s(k, constraints=direction and f"monotonic_{direction[:3]}")
        if f"u{k + 1}" in known.get("periodic", {}):
            term = s(k, basis="cp", edge_knots=[0, 1])
        terms = term if terms is None else terms + term
    with contextlib.redirect_stdout(io.StringIO()):
        return LinearGAM(terms).gridsearch(U, y, progress=False).predict(T)


def run(task: tuple, seed: int, with_peer: bool) -> dict:
    (function, inputs, known), (rows, noise) = task
    rng = np.random.default_rng([seed, rows])
    U, T = rng.random((rows, inputs)), rng.random((3000, inputs))
    truth = function(*T.T)
    y = function(*U.T) + noise * truth.std() * rng.standard_normal(rows)

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((np.ravel(values) - truth) ** 2)) / truth.std())

    start = time.process_time()
    plain = unbraid.decouple(unbraid.Samples(U, y))
    middle = time.process_time()
    informed = unbraid.decouple(unbraid.Samples(U, y), **known)
    found = {
        "time": (time.process_time() - middle) / (middle - start),
        "error": error(informed.model(T)),
        "plain": error(plain.model(T)),
        "objections": sum("clearly disagree" in note for note in informed.notes),
    }
    return found | ({"pyGAM": error(pygam_values(U, y, known, T))} if with_peer else {})


def main(arguments: list[str] | None = None) -> dict[str, float]:
    every = {f"{name}-{size}": (f, s) for size, s in SIZES.items() for name, f in FUNCTIONS.items()}
    parser = running.parser_for(__doc__, every)
    parser.add_argument("--peer", action="store_true", help="run pyGAM too")
    given = parser.parse_args(arguments)
    runs = running.run_all(
        given, running.chosen(given, {}, every), partial(run, with_peer=given.peer)
    )
    columns = {field: by_task(runs, field) for field in next(iter(runs.values()))}
    rivals = [field for field in ("plain", "pyGAM") if field in columns]
    print("| task | error |", *(f"over {rival} (worst) |" for rival in rivals), "time over plain |")
    for name, errors in columns["error"].items():
        ratios = (errors / columns[rival][name] for rival in rivals)
        cells = (f"{gmean(r):.2f} ({r.max():.2f}) |" for r in ratios)
        print(
            f"| `{name}` | {gmean(errors):.3f} |", *cells, f"{gmean(columns['time'][name]):.1f} |"
        )
    figures = {"false objections": sum(run["objections"] for run in runs.values())}
    figures["worst time over plain"] = max(run["time"] for run in runs.values())
    for size in SIZES:
        own = [run for key, run in runs.items() if size in key]
        for rival in rivals if own else ():
            figures[f"{size} over {rival}"] = gmean([run["error"] / run[rival] for run in own])
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


if __name__ == "__main__":
    main()

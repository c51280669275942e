"""unbraid on 11 dynamic systems.

python -m benchmarks.scoreboards.records --data FOLDER --seeds 3 -j 2 [TASK ...]

A score is the RMS error of a free run on a test record, after the first outputs, which the model
may see. It is averaged over the outputs, and divided by the system's target.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.scoreboards import running
from benchmarks.scoreboards.more_systems import MORE
from benchmarks.scoreboards.record_peers import sysidentpy
from benchmarks.scoreboards.record_systems import MEASURED, SIMULATED
from benchmarks.scoreboards.running import Runs, by_task
from unbraid import dynamics

# No run counts as worse than this many times its target, so that a divergence stays finite.
WORST_RATIO = 100
# A run is broken if its error is this many times the output's deviation, or is not finite.
BROKEN = 3


def run(load: Callable, seed: int, folder: Path | None, entry: str, options: dict) -> dict:
    system = load(folder)
    inputs, outputs = map(list, zip(*system.train, strict=True))
    start = time.process_time()
    if entry == "sysidentpy":
        simulate, stated, parameters = sysidentpy(inputs, outputs), np.inf, 0
    else:
        result = getattr(dynamics, entry)(inputs, outputs, seed=seed, **options)
        simulate, stated, parameters = (
            result.model.simulate,
            result.error,
            result.model.n_parameters,
        )
    seconds, given = time.process_time() - start, system.start
    errors = []
    for u, y in system.test:
        misses = np.reshape(simulate(u, y_start=y[:given]), y.shape) - y
        errors.append(np.sqrt(np.mean(misses[given:] ** 2, axis=0)))
    rms = np.nan_to_num([np.mean(error) for error in errors], nan=np.inf, posinf=np.inf)
    relative = np.mean(errors[0] / system.test[0][1][given:].std(axis=0))
    return {
        "rms": rms.tolist(),
        "score": float(gmean(np.minimum(rms / system.target, WORST_RATIO))),
        "surprise": float(np.nan_to_num(relative / np.mean(stated), nan=np.inf)),
        "broken": bool(not relative < BROKEN or not np.isfinite(rms).all()),
        "parameters": parameters,
        "seconds": round(seconds, 1),
    }


def beside_peer(load: Callable, seed: int, **arguments) -> dict:
    """A run, and then sysidentpy's in the same process. That has no seed, so it is run once."""
    peer = run(load, seed, arguments["folder"], "sysidentpy", {}) if seed == 0 else {}
    return run(load, seed, **arguments) | {"peer": (peer.get("score"), peer.get("seconds"))}


def board(runs: Runs) -> dict[str, float]:
    """Print a row for each system, and return the figures for all runs."""
    columns = {field: by_task(runs, field) for field in next(iter(runs.values()))}
    print("| system | median error | over target | worst | broken | parameters | s", end=" ")
    print("| longest | worst true over stated error |")
    for name, scores in columns["score"].items():
        errors = ", ".join(f"{error:.3g}" for error in np.median(columns["rms"][name], axis=0))
        ratios = f"{np.median(scores):.3g} | {scores.max():.3g} | {columns['broken'][name].sum()}"
        sizes = (f"{np.median(columns[field][name]):.0f}" for field in ("parameters", "seconds"))
        most = f"{columns['seconds'][name].max():.0f} | {columns['surprise'][name].max():.2g}"
        print(f"| {name} | {errors} | {ratios} | {' | '.join(sizes)} | {most} |")
    figures = {
        "runs": len(runs),
        "over the target": gmean([run["score"] for run in runs.values()]),
        "seconds, in geometric mean": gmean([run["seconds"] for run in runs.values()]),
        "broken": sum(run["broken"] for run in runs.values()),
        "over three times the stated error": sum(run["surprise"] >= 3 for run in runs.values()),
    }
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = running.parser_for(__doc__, MEASURED | SIMULATED)
    parser.add_argument("--entry", default="identify", help="the function of unbraid.dynamics")
    parser.add_argument("--more", action="store_true", help=f"run these instead: {', '.join(MORE)}")
    parser.add_argument("--peer", action="store_true", help="run sysidentpy too")
    given = parser.parse_args(arguments)
    tasks = running.chosen(given, *(({}, MORE) if given.more else (MEASURED, SIMULATED)))
    fit = partial(
        beside_peer if given.peer else run,
        folder=given.data,
        entry=given.entry,
        options=given.options,
    )
    runs = running.run_all(given, tasks, fit)
    figures = board(runs)
    if given.peer:
        print("| system | sysidentpy over the target | s | our time over its |")
        for name in tasks:
            score, seconds = (own := runs[f"{name}:0"])["peer"]
            print(f"| {name} | {score:.3g} | {seconds} | {own['seconds'] / seconds:.1f} |")
    if given.against:
        running.compare(runs, json.loads(given.against.read_text()), "score")
    return figures


if __name__ == "__main__":
    main()

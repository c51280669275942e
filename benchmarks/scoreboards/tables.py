"""unbraid on 23 tables, beside a linear fit, kriging, boosting and projection pursuit.

python -m benchmarks.scoreboards.tables --data FOLDER --seeds 3 -j 2 [TASK ...]

An error is the RMS error at test points over the test values' standard deviation. The peers'
errors and seconds for 3 seeds are stored; `--peers --save FILE` measures them again, with Rscript.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import unbraid
from benchmarks.scoreboards import running
from benchmarks.scoreboards.more_tasks import MORE
from benchmarks.scoreboards.running import Runs, by_task
from benchmarks.scoreboards.table_tasks import MEASURED, SIMULATED

STORED = Path(__file__).with_name("table_peers.json")
# No ratio counts as lower, so that one exact answer cannot carry a geometric mean.
LEAST_RATIO = 0.01


def relative_error(guess: np.ndarray, truth: np.ndarray) -> float:
    return float(f"{np.sqrt(np.mean((np.ravel(guess) - truth) ** 2)) / truth.std():.3g}")


def ours(task: Callable, seed: int, folder: Path | None, options: dict, entry: str) -> dict:
    U, y, J, T, truth = task(seed, folder)
    start = time.process_time()
    result = getattr(unbraid, entry)(unbraid.Samples(U, y, J), **options)
    seconds, model = time.process_time() - start, result.model
    low, high = (end.ravel() for end in result.interval(T, level=0.9))
    return {
        "held": float(np.mean((low <= truth) & (truth <= high))),
        "error": relative_error(model(T), truth),
        "stated": float(result.error[0]),
        "rank": model.rank,
        "nonzero": sum(int(np.count_nonzero(one.V)) for one in getattr(model, "layers", [model])),
        "parameters": model.n_parameters,
        "seconds": round(seconds, 2),
    }


def raced(task: Callable, seed: int, folder: Path | None, options: dict, entry: str) -> dict:
    """Our run, with its time over that which kriging takes straight afterwards."""
    run = ours(task, seed, folder, options, entry)
    return run | {"slower": run["seconds"] / theirs(task, seed, folder, "kriging")["kriging"][1]}


def theirs(task: Callable, seed: int, folder: Path | None, only: str | None = None) -> dict:
    from benchmarks.scoreboards.table_peers import PEERS

    U, y, J, T, truth = task(seed, folder)
    mean, scale = U.mean(0), np.where(U.std(0) > 0, U.std(0), 1)
    slopes = None if J is None else J * scale / y.std()
    found = {}
    for peer in (peer for peer in PEERS if only in (None, peer.__name__)):
        start = time.process_time()
        guess = peer((U - mean) / scale, (y - y.mean()) / y.std(), slopes, (T - mean) / scale)
        error = relative_error(guess * y.std() + y.mean(), truth)
        found[peer.__name__] = [error, round(time.process_time() - start, 3)]
    return found


def with_ratios(runs: Runs, peers: Runs) -> Runs:
    """Each run with its error over that of kriging, a linear fit and the best peer."""
    found = {}
    for key, run in runs.items():
        errors = {name: error for name, (error, _) in peers[key].items()}
        errors["best"] = min(errors.values())
        ratios = {name: max(run["error"] / error, LEAST_RATIO) for name, error in errors.items()}
        found[key] = run | ratios | {"surprise": run["error"] / run["stated"]}
    return found


def board(runs: Runs) -> dict[str, float]:
    """Print a row for each task, and return the figures for all runs."""
    columns = {field: by_task(runs, field) for field in next(iter(runs.values()))}
    print(
        "| task | median error | worst | over kriging | over best | over stated | held | rank | s |"
        + " time over kriging |" * ("slower" in columns)
    )
    for name, errors in columns["error"].items():
        ratios = (f"{gmean(columns[f][name]):.2f}" for f in ("kriging", "best", "surprise"))
        held = f"{columns['held'][name].mean():.0%}"
        means = (f"{columns[f][name].mean():.1f}" for f in ("rank", "seconds"))
        cells = name, f"{np.median(errors):.2g}", f"{errors.max():.2g}", *ratios, held, *means
        slower = [f"{gmean(columns['slower'][name]):.2g}"] if "slower" in columns else []
        print(f"| {' | '.join([*cells, *slower])} |")
    every = {field: np.concatenate([*tasks.values()]) for field, tasks in columns.items()}
    figures = {
        "over kriging": gmean(every["kriging"]),
        "over the best peer": gmean(every["best"]),
        "worst task over its best peer": max(map(gmean, columns["best"].values())),
        "worst run over a linear fit": every["linear"].max(),
        "share with over twice the stated error": np.mean(every["surprise"] > 2),
        "median nonzero entries of V": np.median(every["nonzero"]),
        "parameters": gmean(np.maximum(every["parameters"], 1)),
        "share that 90% intervals hold": every["held"].mean(),
        "median seconds": np.median(every["seconds"]),
    }
    figures |= {"time over kriging": gmean(every["slower"])} if "slower" in every else {}
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = running.parser_for(__doc__, SIMULATED | MEASURED)
    parser.add_argument("--peers", action="store_true", help="run the peers, and not unbraid")
    parser.add_argument("--more", action="store_true", help=f"run these instead: {', '.join(MORE)}")
    parser.add_argument("--race", action="store_true", help="time kriging in the same run")
    parser.add_argument("--entry", choices=["decouple", "fit"], default="decouple")
    given = parser.parse_args(arguments)
    tasks = running.chosen(given, *(({}, MORE) if given.more else (MEASURED, SIMULATED)))
    if given.peers:
        print(json.dumps(running.run_all(given, tasks, partial(theirs, folder=given.data))))
        return {}
    peers = json.loads(STORED.read_text())
    if f"{next(iter(tasks))}:{given.first + given.seeds - 1}" not in peers:
        parser.error(f"{STORED.name} has no figures for those seeds; measure them with --peers")
    runs = running.run_all(
        given,
        tasks,
        partial(
            raced if given.race else ours,
            folder=given.data,
            options=given.options,
            entry=given.entry,
        ),
    )
    figures = board(with_ratios(runs, peers))
    if given.against:
        running.compare(runs, json.loads(given.against.read_text()), "error")
    return figures


if __name__ == "__main__":
    main()

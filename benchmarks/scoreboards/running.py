"""The options that the scoreboards share, their runs, and the comparison with an earlier run."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

# The measurements of each run, under the key "task:seed".
Runs = dict[str, dict]


def parser_for(description: str, tasks: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="TASK", help=", ".join(tasks))
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("-j", "--jobs", type=int, default=1)
    parser.add_argument("-k", "--options", type=json.loads, default={}, help="of the fit, as JSON")
    parser.add_argument("--save", type=Path, help="write every run's figures here")
    parser.add_argument("--against", type=Path, help="compare with the runs saved there")
    return parser


def chosen(given: argparse.Namespace, measured: dict, simulated: dict) -> dict[str, Callable]:
    """The tasks that were asked for. Without a folder, only simulated ones can run."""
    available = simulated | (measured if given.data else {})
    for name in (name for name in given.names if name not in available):
        raise SystemExit(f"{name} needs --data" if name in measured else f"no task is named {name}")
    if given.data and not given.data.is_dir():
        raise SystemExit(f"{given.data} is not a folder")
    if measured and not (given.data or given.names):
        print(f"Without --data, {len(measured)} tasks on public data are left out.")
    return {name: available[name] for name in given.names or available}


def run_all(given: argparse.Namespace, tasks: dict[str, Callable], run: Callable) -> Runs:
    """`run(task, seed)` for each task and seed, on one core each."""

    def quietly(task: Callable, seed: int) -> dict:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return run(task, seed)

    seeds = range(given.first, given.first + given.seeds)
    cases = {f"{name}:{s}": (task, s) for name, task in tasks.items() for s in seeds}
    found = Parallel(given.jobs)(delayed(quietly)(*case) for case in cases.values())
    runs = dict(zip(cases, found, strict=True))
    if given.save:
        given.save.write_text(json.dumps(runs, indent=1))
    return runs


def by_task(runs: Runs, field: str) -> dict[str, np.ndarray]:
    """One measurement of each task, over its seeds."""
    found: dict[str, list] = {}
    for key, run in runs.items():
        found.setdefault(key.partition(":")[0], []).append(run[field])
    return {name: np.array(values) for name, values in found.items()}


def compare(runs: Runs, earlier: Runs, field: str) -> list[str]:
    """Print how `field` changed. Returns the tasks whose median is above all their earlier runs."""
    now, before = by_task(runs, field), by_task(earlier, field)
    names = [name for name in now if name in before]
    worse = [name for name in names if np.median(now[name]) > before[name].max()]
    better = [name for name in names if np.median(now[name]) < before[name].min()]
    ratio = gmean([gmean(now[name]) / gmean(before[name]) for name in names])
    print(f"Over the earlier runs, in geometric mean: {ratio:.2f}")
    for heading, found in (("Above", worse), ("Below", better)):
        changes = (f"{name} {np.median(now[name]) / np.median(before[name]):.2f}" for name in found)
        print(f"{heading} their earlier spread: {', '.join(changes) or 'none'}")
    return worse

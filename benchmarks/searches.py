"""The time of searches: against an earlier version of unbraid, and against one job.

python -m benchmarks.searches [CASE ...] [--data FOLDER] [--earlier CHECKOUT/src]

With `--earlier`, both versions run each job at the same time, on a core each. Without it, one job
and two take turns, once the workers have started.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

# Each has a name, and a function that takes more options. They import unbraid only when they are
# made, by which time a process knows which version it is to run.
Jobs = Iterator[tuple[str, Callable]]


def frontier(folder: Path | None) -> Jobs:
    from benchmarks import planted, recovery
    from unbraid import decouple

    tables = [recovery.as_samples(planted.make("frontier-10x1", s), s) for s in range(200, 220)]
    for name, given in {"no options": {}, "size given": {"rank": 16, "degree": 3}}.items():
        yield (
            f"20 seeds, {name}",
            lambda g=given, **more: [decouple(t, **g, **more) for t in tables],
        )


def dense(folder: Path | None) -> Jobs:
    from benchmarks import ranks
    from unbraid import decouple

    for sizes in ((4, 2, 3), (6, 2, 3), (5, 1, 5), (7, 1, 4), (10, 1, 4), (10, 3, 4)):
        name = "{} inputs, {} outputs, degree {}".format(*sizes)
        yield name, partial(decouple, ranks.dense(*sizes, 2))


def restarts(folder: Path | None) -> Jobs:
    from benchmarks import ranks
    from unbraid import decouple

    yield "a dense quartic at rank 20", partial(decouple, ranks.dense(7, 1, 4, 2), 20)
    yield "a dense cubic at rank 19", partial(decouple, ranks.dense(6, 2, 3, 2), 19)


def tables(folder: Path | None) -> Jobs:
    from benchmarks.scoreboards.table_tasks import MEASURED, SIMULATED
    from unbraid import Samples, decouple

    tasks = SIMULATED | (MEASURED if folder else {})
    for name, scales in (("borehole+g", "auto"), ("concrete", "auto"), ("kin8nm", None)):
        if name in tasks:
            samples = Samples(*tasks[name](0, folder)[:3])
            yield name + ", scales" * bool(scales), partial(decouple, samples, scales=scales)


def choices(folder: Path | None) -> Jobs:
    from benchmarks.scoreboards.table_tasks import SIMULATED
    from unbraid import Samples, fit

    for name in ("piston", "otl+g", "borehole"):
        yield f"fit on {name}", partial(fit, Samples(*SIMULATED[name](0, folder)[:3]))


def records(folder: Path | None) -> Jobs:
    from benchmarks.scoreboards.record_systems import MEASURED, SIMULATED
    from unbraid.dynamics import identify

    for name, load in ((MEASURED if folder else {}) | SIMULATED).items():
        yield name, partial(identify, *map(list, zip(*load(folder).train, strict=True)), seed=7)


CASES = {case.__name__: case for case in (frontier, dense, restarts, tables, choices, records)}


def _timed(job: Callable, **options: object) -> tuple[float, object]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        found = job(**options)
    return time.perf_counter() - start, found


def _run(case: str, name: str, folder: Path | None) -> tuple[float, str]:
    """A job's seconds, and the ranks and the worst stated error of its results."""
    seconds, found = _timed(dict(CASES[case](folder))[name])
    results = found if isinstance(found, list) else [found]
    ranks = ", ".join(map(str, sorted({_rank(result) for result in results})))
    return seconds, f"{ranks}; {max(result.error.max() for result in results):.2g}"


def _rank(result: object) -> int:
    return getattr(result.model, "function", result.model).rank


def _using(source: str | None) -> None:
    """Makes a process import unbraid from there, and compiles its kernels."""
    sys.path[:0] = filter(None, [source])
    from unbraid.dynamics import identify

    u = np.random.default_rng(0).standard_normal(200)
    _timed(partial(identify, u, np.tanh(np.convolve(u, [1, 0.5], "same")), max_rank=1))


def against_earlier(cases: list[str], folder: Path | None, source: Path) -> None:
    print("| job | earlier: ranks; error | now | earlier, s | now, s | ratio |")
    fresh = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, fresh, _using, (str(source.resolve()),)) as earlier,
        ProcessPoolExecutor(1, fresh, _using, (None,)) as present,
    ):
        for case in cases:
            ratios = []
            for name, _ in CASES[case](folder):
                runs = [pool.submit(_run, case, name, folder) for pool in (earlier, present)]
                (then, old), (now, new) = (run.result() for run in runs)
                ratios.append(now / then)
                cells = f"{old} | {new} | {then:.1f} | {now:.1f} | {now / then:.2f}"
                print(f"| {case}: {name} | {cells} |", flush=True)
            print(f"| {case}: geometric mean | | | | | {np.exp(np.mean(np.log(ratios))):.2f} |")


def against_one_job(cases: list[str], folder: Path | None, only: list[str]) -> None:
    print("| job | one job, s | two, s | speed-up | same result |")
    for case in cases:
        for name, job in CASES[case](folder):
            if only and name not in only:
                continue
            _timed(job, n_jobs=2, max_time=2 / 20 if case == "frontier" else 3)
            (one, first), (two, second) = (_timed(job, n_jobs=count) for count in (1, 2))
            cells = f"{one:.1f} | {two:.1f} | {one / two:.2f} | {first == second}"
            print(f"| {case}: {name} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--earlier", type=Path, help="the folder that holds another unbraid")
    parser.add_argument("--only", nargs="*", default=[], metavar="JOB", help="to run on two jobs")
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if given.earlier is None:
        against_one_job(given.cases or [*CASES], given.data, given.only)
    elif (given.earlier / "unbraid").is_dir():
        against_earlier(given.cases or [*CASES], given.data, given.earlier)
    else:
        parser.error(f"{given.earlier} holds no folder named unbraid")


if __name__ == "__main__":
    main()

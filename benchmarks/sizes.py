"""How time and memory grow with the size of the work, each against a yardstick in the same run."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import unbraid
from benchmarks import planted
from benchmarks.races import NOISE, task_of, timed
from unbraid.functions import monomials

HUGE = planted.Family(200, 100, 100, 5)
LONG = planted.Family(10, 3, 8, 3)
EXAMPLE = Path(__file__).parent.parent / "examples/two-cubics.txt"
_NAMES = ("points", "values", "jacobians")


def peak_megabytes() -> float:
    """The resident set, mapped pages included. Linux's `getrusage` would count the parent's too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _solved(
    folder: Path, names: tuple[str, ...], mode: str | None, options: dict
) -> tuple[unbraid.Result, float, float]:
    decouple, idle = unbraid.decouple, peak_megabytes()
    arrays = [np.load(folder / f"{name}.npy", mmap_mode=mode) for name in names]
    start = time.perf_counter()
    result = decouple(unbraid.Samples(*arrays), **options)
    return result, time.perf_counter() - start, peak_megabytes() - idle


def _alone(arrays: tuple, mode: str | None, **options) -> tuple[unbraid.Result, float, float]:
    """A result, its seconds and its megabytes, from a fresh process."""
    names, fresh = _NAMES[: len(arrays)], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, fresh) as pool:
        for name, array in zip(names, arrays, strict=True):
            np.save(Path(folder, name), array)
        return pool.submit(_solved, Path(folder), names, mode, options).result()


def memory(seeds: range, _: object) -> Iterator[str]:
    """From 300 samples. Memory is the peak, data included, above that after the imports."""
    yield "| problem | status | error | seconds | MB |"
    yield "|---" * 5 + "|"
    for name, family, noise in (("large, noisy", "large", NOISE), ("200 x 100 x 100", HUGE, 0)):
        truth = planted.make(family, seeds[0])
        arrays = task_of(truth, seeds[0], noise)[:3]
        result, seconds, peak = _alone(arrays, None, rank=truth.rank, degree=truth.degree)
        error = truth.error(result.model)
        yield f"| {name} | {result.status} | {error:.0e} | {seconds:.1f} | {peak:.0f} |"


def rows(seeds: range, _: object) -> Iterator[str]:
    """10^5 and 10^6 noisy samples. Memory is measured in the same way, less the data."""
    truth = planted.make(LONG, seeds[0])
    tasks = [task_of(truth, seeds[0], NOISE, count) for count in (10**5, 10**6)]
    given = {"rank": truth.rank, "degree": truth.degree}
    yield "| samples | errors | seconds | ratio | MB beyond the data |"
    yield "|---" * 5 + "|"
    for name, arrays, mode, options in (
        ("with Jacobians, in memory", 3, None, given),
        ("with Jacobians, mapped", 3, "r", given),
        ("with Jacobians, in memory, no options", 3, None, {}),
        ("values alone, in memory, no options", 2, None, {}),
    ):
        runs = [_alone(task[:arrays], mode, **options) for task in tasks]
        errors = ", ".join(f"{truth.error(result.model):.0e}" for result, *_ in runs)
        (_, short, _), (_, long, peak) = runs
        beyond = peak - sum(array.nbytes for array in tasks[1][:arrays]) / 1e6
        yield f"| {name} | {errors} | {short:.1f}, {long:.1f} | {long / short:.1f} | {beyond:.0f} |"


def terms(seeds: range, _: object) -> Iterator[str]:
    """Random terms of degree up to 6 in 20 inputs, sampled with Jacobians at 500 points."""
    rng = np.random.default_rng(seeds[0])
    exponents, points = rng.permutation(monomials.up_to(20, 6)), rng.uniform(-1, 1, (500, 20))
    yield "| terms | parse, s | per term, us | sample, s | per term, us |"
    yield "|---" * 5 + "|"
    for count in (10**3, 10**4, 10**5):
        text = str(unbraid.Polynomial(exponents[:count], rng.standard_normal(count)))
        parsing, polynomial = timed(partial(unbraid.Polynomial.parse, text))
        sampling, _ = timed(partial(unbraid.sample, polynomial, points=points))
        cells = (f"{seconds:.2f} | {1e6 * seconds / count:.0f}" for seconds in (parsing, sampling))
        yield f"| {count:,} | {' | '.join(cells)} |"


def _by_hand(model: unbraid.Model) -> Callable[[np.ndarray], np.ndarray]:
    """Horner's rule in place, on a row for each branch: the fastest plain NumPy that we know."""
    powers = np.array([branch.coefficients for branch in model.branches]).T[:, :, None]

    def evaluated(U: np.ndarray) -> np.ndarray:
        X = model.V.T @ U.T
        G = powers[-1] * X
        for coefficient in powers[-2:0:-1]:
            G += coefficient
            G *= X
        return G.T @ model.W.T + (model.offset + model.W @ powers[0, :, 0])

    return evaluated


def evaluation(seeds: range, _: object) -> Iterator[str]:
    """A model at 10^6 points."""
    yield "| inputs, outputs, branches, degree | ours, ms | by hand, ms | ratio |"
    yield "|---" * 4 + "|"
    for sizes in ((2, 1, 1, 3), (3, 3, 3, 3), (10, 3, 8, 3), (4, 4, 5, 9), (50, 50, 40, 5)):
        truth = planted.make(planted.Family(*sizes), seeds[0])
        model, U = unbraid.Model(truth.V, truth.W, truth.branches), truth.points(10**6, seeds[0])
        turns = [[timed(partial(f, U))[0] for f in (model, _by_hand(model))] for _ in range(3)]
        np.testing.assert_allclose(model(U[:99]), _by_hand(model)(U[:99]), atol=1e-9)
        ours, hand = np.min(turns, axis=0)
        yield f"| {str(sizes)[1:-1]} | {1e3 * ours:.0f} | {1e3 * hand:.0f} | {ours / hand:.2f} |"


def startup(seeds: range, _: object) -> Iterator[str]:
    """Fresh interpreters in turn, with the package compiled as an installation leaves it."""
    commands = {
        "import scipy.linalg": ["-c", "import scipy.linalg"],
        "import unbraid": ["-c", "import unbraid"],
        "from unbraid import decouple": ["-c", "from unbraid import decouple"],
        "the command, on the paper's example": ["-m", "unbraid", "decouple", str(EXAMPLE)],
    }

    def seconds(arguments: list[str]) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    seconds(["-m", "compileall", str(Path(unbraid.__file__).parent)])
    turns = np.array([[seconds(command) for command in commands.values()] for _ in range(15)])
    yield "| work | median seconds | ratio |"
    yield "|---" * 3 + "|"
    for name, column in zip(commands, turns.T, strict=True):
        yield f"| {name} | {np.median(column):.2f} | {np.median(column / turns[:, 0]):.2f} |"


def _simulation(truth: planted.Problem, point: np.ndarray) -> np.ndarray:
    """A function that keeps a core busy for a few milliseconds."""
    sum(range(200_000))
    return truth.values(point[None])[0]


def workers(seeds: range, _: object) -> Iterator[str]:
    """One job against all cores, in three turns, of which the median counts."""
    small = planted.make("small", seeds[0])
    function, box = partial(_simulation, small), (small.low, small.high)
    jobs = {
        "a slow function's evaluations": partial(
            unbraid.sample, function, box, count=200, vectorised=False
        )
    }
    yield "| work | one job, s | all cores, s | speed-up | same result |"
    yield "|---" * 5 + "|"
    for name, job in jobs.items():
        turns = [[timed(partial(job, n_jobs=k)) for k in (1, -1)] for _ in range(3)]
        one, many = (np.median([turn[k][0] for turn in turns]) for k in (0, 1))
        first, second = (answer for _, answer in turns[0])
        yield f"| {name} | {one:.1f} | {many:.1f} | {one / many:.2f} | {first == second} |"

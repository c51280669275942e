"""unbraid against the peers, on the same planted problems in the same run."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import unbraid
from benchmarks import peers, planted, real
from benchmarks.peers import Function, Task
from benchmarks.recovery import SAMPLES, SLOW, TARGET
from unbraid.model.basis import PolynomialBasis
from unbraid.numerics.optimiser import minimise
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples
from unbraid.problem.scaling import apply_scaling, fit_scaling
from unbraid.search.budget import Budget
from unbraid.static.restore import Branches, restore
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

FIRST_NINE = list(planted.FAMILIES)[:9]
HARD = [name for name in planted.FAMILIES if name.startswith(("beyond", "frontier"))]
# The peers stop short of the target, so a looser one shows whether they found the factors at all.
FOUND = 1e-5
NOISE = 0.01
# A run that is quicker than this is repeated, and the best of three counts.
_QUICK = 0.25
# Seeds for a peer that takes seconds, as a share of all.
_SLOW_SHARE = 1 / 4
# Below this many entries in the Jacobians, a second BLAS thread slows the peers down too.
_THREADED = 500_000


def timed(run: Callable[[], object]) -> tuple[float, object]:
    best = math.inf
    for _ in range(3):
        start = time.perf_counter()
        answer = run()
        if (best := min(best, time.perf_counter() - start)) > _QUICK:
            break
    return best, answer


def task_of(problem: planted.Problem, seed: int, noise: float = 0.0, count: int = SAMPLES) -> Task:
    """`noise` is relative to the spread of each column of the values and of the Jacobians."""
    U, rng = problem.points(count, seed), np.random.default_rng(seed + 1)
    Y, J = (real.noisy(A, noise, rng) for A in (problem.values(U), problem.jacobians(U)))
    return Task(U, Y, J, problem.rank, problem.degree, seed)


def ours(task: Task, *, diagnosed: bool = False) -> Function:
    """From the arrays to a checked model. `diagnosed` adds the parts that are made on first use."""
    result = unbraid.decouple(unbraid.Samples(*task[:3]), task.rank, degree=task.degree)
    if diagnosed:
        _ = result.uniqueness
    return result.model


def _raced(
    method: peers.Peer, problem: planted.Problem, task: Task, *, limited: bool
) -> tuple[float, float]:
    """Seconds and the error. A method that raises has failed, in the time that it took."""

    def run() -> Function | None:
        try:
            return method.solve(task)
        except peers.FAILURES:
            return None

    with threadpool_limits(1 if limited and task.jacobians.size < _THREADED else None):
        seconds, model = timed(run)
    if model is None:
        return seconds, math.inf
    if not method.on_own_points:
        return seconds, problem.error(model)
    truth = problem.values(task.points)
    errors = np.sqrt(np.mean((model(task.points) - truth) ** 2, axis=0)) / truth.std(axis=0)
    return seconds, float(np.nan_to_num(errors.max(), nan=math.inf))


def race(family: str, seeds: range, rivals: dict[str, peers.Peer], noise: float = 0.0) -> dict:
    """For each method, rows of (seconds, error). All take turns at each seed, after a warm-up."""
    own = {"unbraid": ours, "unbraid, with uniqueness": partial(ours, diagnosed=True)}
    methods = {name: peers.Peer("unbraid", solve) for name, solve in own.items()} | rivals
    few = max(1, round(len(seeds) * _SLOW_SHARE))
    rows: dict[str, list] = {name: [] for name in methods}
    for index, seed in enumerate(seeds[:few] if family in SLOW else seeds):
        problem = planted.make(family, seed)
        task = task_of(problem, seed, noise)
        for name, method in methods.items():
            if index == 0:
                method.warm_up(task)
            if index < (method.most_seeds or len(seeds)):
                rows[name].append(_raced(method, problem, task, limited=name in rivals))
    return {name: np.array(found) for name, found in rows.items()}


def _table(
    families: list[str], seeds: range, rivals: dict[str, peers.Peer], ratios: dict[str, list]
) -> Iterator[str]:
    yield (
        f"| family | method | below {TARGET:.0e} | below {FOUND:.0e} | median error "
        "| median ms | time over ours |"
    )
    yield "|---" * 7 + "|"
    for family in families:
        found = race(family, seeds, rivals)
        for name, rows in found.items():
            seconds, errors = rows.T
            ratio = np.median(seconds) / np.median(found["unbraid"][: len(rows), 0])
            ratios.setdefault(name, []).append(ratio)
            yield (
                f"| {family} | {name} | {np.sum(errors < TARGET)}/{len(rows)} "
                f"| {np.sum(errors < FOUND)}/{len(rows)} | {np.median(errors):.0e} "
                f"| {1e3 * np.median(seconds):,.1f} | {ratio:,.1f} |"
            )


def exact(seeds: range, rivals: dict[str, peers.Peer]) -> Iterator[str]:
    """The first nine families, with the rank and the degree given."""
    ratios: dict[str, list] = {}
    yield from _table(FIRST_NINE, seeds, rivals, ratios)
    yield ""
    for name in list(ratios)[1:]:
        mean, least = np.exp(np.mean(np.log(ratios[name]))), min(ratios[name])
        yield f"{name}: {mean:.1f} times our time in geometric mean, and at least {least:.1f}"


def hard(seeds: range, rivals: dict[str, peers.Peer]) -> Iterator[str]:
    """The families beyond Kruskal's bound."""
    yield from _table(HARD, seeds[: max(1, round(len(seeds) * _SLOW_SHARE))], rivals, {})


def floor(truth: planted.Problem, seed: int) -> float:
    """For inputs that need no whitening, so that each column keeps its own noise."""
    task = task_of(truth, seed, NOISE)
    problem = from_samples(unbraid.Samples(*task[:3]), Request(truth.rank, truth.degree, False))
    scaling = fit_scaling(problem.fitted, linear=False)[1]
    data, basis = apply_scaling(problem.all_samples, scaling), PolynomialBasis(truth.degree, 1)
    balance = 1 / np.c_[data.Y.var(axis=0), data.J.var(axis=0)]
    metric = EntryMetric(data, False, balance / (balance.size * len(data.U)))
    V, W = scaling.directions.T @ truth.V, truth.W / scaling.output_scale[:, None]
    fit = minimise(Fit(Objective(data, basis, Budget(), metric), V, W), steps=20, progress=1e-6)
    branches = Branches(fit.V, fit.W, basis.curves(fit.X, fit.C, fit.layout), fit.affine)
    return truth.error(restore(branches, problem, scaling, linear=False))


def noisy(seeds: range, rivals: dict[str, peers.Peer]) -> Iterator[str]:
    """`large` with 1% noise. The floor is the error of least squares from the true factors."""
    found = race("large", seeds, rivals, NOISE)
    yield "| method | errors | median seconds | time over ours |"
    yield "|---" * 4 + "|"
    floors = [floor(planted.make("large", seed), seed) for seed in seeds[: len(found["unbraid"])]]
    yield f"| the floor | {', '.join(f'{e:.2e}' for e in floors)} | | |"
    for name, rows in found.items():
        seconds, errors = np.median(rows[:, 0]), ", ".join(f"{e:.2e}" for e in rows[:, 1])
        ratio = seconds / np.median(found["unbraid"][: len(rows), 0])
        yield f"| {name} | {errors} | {seconds:.2f} | {ratio:.1f} |"

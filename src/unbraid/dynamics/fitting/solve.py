"""What every dynamic fit does: run the search, refit on everything, and give the verdict."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from unbraid.dynamics import kernels
from unbraid.dynamics.fitting.family import EXACT, Search, Seeder
from unbraid.dynamics.fitting.free_run import FreeRun
from unbraid.dynamics.fitting.task import Task
from unbraid.dynamics.result import Result, Trace, Trial
from unbraid.dynamics.systems import System
from unbraid.errors import InputError, ToleranceWarning
from unbraid.functions import checks
from unbraid.functions.frozen import assembled, revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.canonical import canonical
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, extremes, least_squares, nonzero, rms
from unbraid.numerics.threads import one_thread
from unbraid.problem import arguments
from unbraid.problem.definition import Request
from unbraid.progress import Bar, Listener, listening
from unbraid.search.budget import Budget
from unbraid.static import notes
from unbraid.varpro.degeneracy import CANCELLATION
from unbraid.verdict.facts import Evidence
from unbraid.verdict.terms import Status

_REFIT = (40, 0.002)
# Favouring the peaks must gain this many times what fitting noise would, and may raise the held-out
# error by this factor.
_BY_CHANCE, _PEAK_COST = 20, 1.03
_TRACED = 20_000
_RANGE_POINTS = 200_000
# Above this error, a model follows little of the output.
_POOR = 0.5
# An input that repeats after fewer samples than this goes round one short path.
_LEAST_DISTINCT = 100


@dataclass(frozen=True)
class Options:
    request: Request
    largest: float
    refine: bool
    seconds: float | None
    seed: int
    progress: Listener | Bar | bool | None


def options(
    rank: int | None,
    degree: int | None,
    basis: str,
    tol: float | None,
    max_rank: int | None,
    max_parameters: int | None,
    refine: bool,
    max_time: float | None,
    seed: int,
    progress: Listener | Bar | bool | None,
) -> Options:
    request = arguments.request(rank, degree, basis, True, tol, max_rank)
    if degree == 1:
        raise InputError("degree must be at least 2, since the model has a linear term of its own")
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    seed = checks.whole_number(seed, "seed", 0)
    largest = (
        np.inf
        if max_parameters is None
        else checks.whole_number(max_parameters, "max_parameters", 1)
    )
    kernels.require_compiler()
    return Options(request, largest, checks.flag(refine, "refine"), seconds, seed, progress)


@dataclass
class Job:
    """`start` gives a model without branches. `wrap` makes a system of a point's function."""

    start: Callable[[Search], FreeRun]
    wrap: Callable[[FreeRun, Model], System]
    seeder: Seeder
    coupled: System | None = None
    measured: bool = True
    notes: list[str] = field(default_factory=list)


def solved(job: Job, asked: Options) -> Result:
    with listening(asked.progress) as listener, one_thread():
        budget, rng = Budget(listener, asked.seconds), checks.generator(asked.seed)
        search = Search(
            asked.request,
            job.seeder,
            budget,
            rng,
            known=job.coupled is not None,
            largest=asked.largest,
        )
        final = None
        with budget.stoppable():
            start = job.start(search)
            if (least := start.model.n_parameters) > asked.largest:
                raise InputError(f"max_parameters is below the {least} that the linear part has")
            search.run(start) if asked.refine else search.run_unrefined(start)
            final = _refitted(search) if asked.refine else None
        if not search.ledger:
            raise KeyboardInterrupt
        result = _concluded(job, search, final or search.best)
    if result.status is Status.MISSED:
        warnings.warn(result.notes[0], ToleranceWarning, stacklevel=3)
    return result


def _refitted(search: Search) -> FreeRun | None:
    """With the held-out stretches, and with whatever the search left out of long records."""
    with search.budget.extended():
        peaks = _gains_at_peaks(search)
    best = search.best
    task = best.setting.task.whole
    with search.budget.extended():
        point = FreeRun(replace(best.setting, task=task.at_peaks if peaks else task), best.model)
        if point.runs is None:
            return None
        final = search.descended(point, _REFIT)
        return point if final.fragility > point.fragility and final.error > EXACT else final


def _gains_at_peaks(search: Search) -> bool:
    """Whether a fit that favours the largest swings follows them better at almost no cost.

    Least squares spends a model on the many small swings, though it is at the few large ones that
    it must extrapolate. If so, this fit becomes the best.
    """
    best = search.best
    if not best.model.rank or best.error <= EXACT or best.runs is None:
        return False
    before = FreeRun(replace(best.setting, task=best.setting.task.at_peaks), best.model)
    after = search.descended(before, _REFIT)
    plain = FreeRun(best.setting, after.model)
    chance = _BY_CHANCE * best.unknowns / best.setting.task.equations
    gains = before.error**2 > (1 + chance) * after.error**2
    harmless = plain.held_error < _PEAK_COST * best.held_error and search.enough(
        plain
    ) >= search.enough(best)
    harmless = harmless and plain.fragility <= best.fragility
    search.best = plain if gains and harmless else best
    return gains and harmless


def _concluded(job: Job, search: Search, final: FreeRun) -> Result:
    best, request, budget = search.best, search.request, search.budget
    task, trials = best.setting.task, []
    for rank, point in sorted(search.ledger.items()):
        point = best if rank == best.model.rank else point
        system, status = job.wrap(point, _finished(point)), _status(point, _error(point))
        trials.append(Trial(model=system, status=status, error=_error(point)))
    # No model does better on new records than on those that it was fitted to.
    everywhere = final.setting.task.whole
    error = np.maximum(
        best.held_errors, everywhere.errors(everywhere.runs(final.model), held=False)
    )
    status, said = _status(final, error), _remarks(search, final, error)
    if request.tol is not None and error.max() > request.tol:
        status, said = Status.MISSED, [notes.missed(request.tol, error.max()), *said]
    compared = job.coupled is not None and job.measured
    return assembled(
        Result,
        model=job.wrap(final, _finished(final)),
        status=Status.STOPPED if budget.stop else status,
        error=error,
        trials=tuple(trials),
        notes=(*([notes.stopped(budget.stop)] if budget.stop else []), *said, *job.notes),
        n_coefficients=job.coupled and job.coupled.n_nonlinear,
        coupled_error=task.errors(task.runs(job.coupled.function), held=True)
        if job.coupled and compared
        else None,
        _trace=_trace(task, final.model, job.measured),
        _evidence=Evidence(stop=budget.stop, otherwise=status),
    )


def _error(point: FreeRun) -> Array:
    return np.maximum(point.held_errors, point.setting.task.errors(point.runs, held=False))


def _status(point: FreeRun, error: Array) -> Status:
    if not np.isfinite(error).all() or _cancellation(point) > CANCELLATION[1]:
        return Status.DEGENERATE
    return Status.EXACT if error.max() <= EXACT and not _poor_input(point) else Status.APPROXIMATE


def _poor_input(point: FreeRun) -> bool:
    task = point.setting.task
    return task.distinct < min(task.equations, _LEAST_DISTINCT * len(task.spread))


def _remarks(search: Search, final: FreeRun, error: Array) -> list[str]:
    said, rank, wanted = [], final.model.rank, search.request.rank
    if not np.isfinite(error).all():
        said.append(
            "The model diverges on these records. Allow it to be refined, or change the rank."
        )
    elif error.max() > _POOR:
        said.append(
            "The free run follows little of the output. The model may need more branches or lags, "
            "or refinement. If the system is chaotic or unstable, no free run can follow it."
        )
    if _poor_input(final):
        said.append("The input repeats so soon that the error says little about other inputs.")
    if (cancellation := _cancellation(final)) > CANCELLATION[0]:
        said.append(
            f"Some branches are {cancellation:.0f} times larger than their sum, so they mean "
            "nothing singly."
        )
    if wanted and rank < wanted and search.budget.stop is None:
        reason = (
            "is enough"
            if search.enough(search.best)
            else "is all that the data and the limits allow"
        )
        said.append(f"Rank {wanted} was asked for, but {rank} {reason}.")
    return said


def _cancellation(point: FreeRun) -> float:
    """The largest curved part of a branch in any output, over that of their sum."""
    model = point.model
    if model.rank < 2 or point.runs is None:
        return 1.0
    points = point.setting.task.points(point.runs, 3000)[0]
    G, affine = model._through(points, 0), np.c_[np.ones(len(points)), points - points.mean(axis=0)]
    G = G - affine @ least_squares(affine, G)
    W = model.W / point.setting.frame.scales[:, None]
    return float((rms(G) * rms(W)).max() / nonzero(rms(rms(G @ W.T))))


def _finished(point: FreeRun) -> Model:
    """In canonical form, and knowing where its run went."""
    branches = tuple(
        PolynomialBranch(g.coefficients, centre=g.centre) if isinstance(g, PolynomialBranch) else g
        for g in point.model.branches
    )
    model, task = canonical(revised(point.model, branches=branches)), point.setting.task.whole
    if (runs := task.runs(model)) is None:
        return model
    ends = [
        (extremes(points), extremes(points @ model.V))
        for Z, record in zip(runs, task.records, strict=True)
        for at in range(record.start, len(Z), _RANGE_POINTS)
        for points in [task.loop.arguments(Z, np.arange(at, min(at + _RANGE_POINTS, len(Z))))]
    ]
    bounds, spans = (np.array(extremes(np.vstack(side))) for side in zip(*ends, strict=True))
    return revised(model, bounds=bounds, spans=spans)


def _trace(task: Task, model: Model, measured: bool) -> Trace:
    record = task.records[0]
    Z = record.first_rows()
    Z[task.loop.run(model, Z, record.start) :] = np.nan
    rows, seen = np.flatnonzero(record.fitted | record.held)[:_TRACED], task.loop.observed
    return Trace(record.Z[rows, seen], Z[rows, seen], record.held[rows], measured)

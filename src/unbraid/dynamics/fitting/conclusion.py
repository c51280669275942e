"""From the last state of a search to a dynamic result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unbraid.dynamics.fitting.criterion import EXACT
from unbraid.dynamics.fitting.free_run import FreeRun
from unbraid.dynamics.fitting.seeds import Coupled
from unbraid.dynamics.fitting.task import Task
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.result import Result, Trace, Trial
from unbraid.dynamics.systems import System
from unbraid.functions.frozen import assembled, revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.canonical import canonical
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, chunks, extremes
from unbraid.problem.definition import Request
from unbraid.search.criterion import Criterion
from unbraid.search.driver import State
from unbraid.verdict import status

# Makes a system of a fitted function, which is fed back through that loop.
Wrap = Callable[[Loop, Model], System]

_TRACED = 20_000
# Above this error, a model follows little of the output.
_POOR = 0.5
# An input that repeats after fewer samples than this goes round one short path.
_LEAST_DISTINCT = 100


def concluded(
    state: State[FreeRun], final: FreeRun, request: Request, wrap: Wrap, coupled: Coupled | None
) -> Result:
    """The result for `final`, which is the state's best fit or its refit to all the samples."""
    best, task, trials = state.best, state.best.setting.task, []
    fits = {rank: record.fit() for rank, record in state.trials.items()} | {best.rank: best}
    for _, fit in sorted(fits.items()):
        error = np.maximum(fit.held_errors, fit.setting.task.errors(fit.runs, held=False))
        found = _checks(fit, error, state.criterion).status
        trials.append(
            Trial(model=wrap(fit.setting.task.loop, _finished(fit)), status=found, error=error)
        )
    # No model does better on new records than on those that it was fitted to.
    whole = final.setting.task.whole
    error = np.maximum(best.held_errors, whole.errors(whole.runs(final.model), held=False))
    checks = replace(_checks(final, error, state.criterion), tol=request.tol)
    measured, theirs = coupled is None or coupled.measured, None
    if coupled is not None and measured:
        theirs = task.errors(task.runs(coupled.function), held=True)
    return assembled(
        Result,
        model=wrap(task.loop, _finished(final)),
        status=checks.status,
        error=error,
        trials=tuple(trials),
        notes=(*checks.notes, *_remarks(state, error, request)),
        n_coefficients=coupled and coupled.size,
        coupled_error=theirs,
        _trace=_trace(task, final.model, measured),
    )


def _checks(fit: FreeRun, error: Array, criterion: Criterion[FreeRun]) -> status.Checks:
    task, degeneracy = fit.setting.task, None
    if not np.isfinite(error).all():
        degeneracy = (
            "The model diverges on these records. Allow it to be refined, or change the rank."
        )
    elif criterion.degenerate(fit):
        degeneracy = status.cancelling("branches", fit.cancellation)
    repeats = task.distinct < min(task.equations, _LEAST_DISTINCT * len(task.spread))
    doubt = "The input repeats so soon that the error says little about other inputs."
    return status.Checks(
        error=error, exact_below=EXACT, doubts=[doubt] * repeats, degeneracy=degeneracy
    )


def _remarks(state: State[FreeRun], error: Array, request: Request) -> list[str]:
    said, rank, sufficient = [], state.best.rank, state.criterion.sufficient(state.best)
    if _POOR < error.max() < np.inf:
        said.append(
            "The free run follows little of the output. The model may need more branches or lags, "
            "or refinement. If the system is chaotic or unstable, no free run can follow it."
        )
    if request.rank and rank < request.rank and state.budget.stop is None:
        reason = "is enough" if sufficient else "is all that the data and the limits allow"
        said.append(f"Rank {request.rank} was asked for, but {rank} {reason}.")
    return said


def _finished(fit: FreeRun) -> Model:
    """The fit's function in canonical form, with the range that its run covered."""
    branches = tuple(
        PolynomialBranch(g.coefficients, centre=g.centre) if isinstance(g, PolynomialBranch) else g
        for g in fit.model.branches
    )
    model, task = canonical(revised(fit.model, branches=branches)), fit.setting.task.whole
    if (runs := task.runs(model)) is None:
        return model
    ends = [
        (extremes(points), extremes(points @ model.V))
        for Z, record in zip(runs, task.records, strict=True)
        for rows in chunks(len(Z) - record.start, len(model.V))
        for points in [task.loop.arguments(Z, np.arange(record.start, len(Z))[rows])]
    ]
    bounds, spans = (np.array(extremes(np.vstack(side))) for side in zip(*ends, strict=True))
    return revised(model, bounds=bounds, spans=spans)


def _trace(task: Task, model: Model, measured: bool) -> Trace:
    record = task.records[0]
    Z = record.first_rows()
    Z[task.loop.run(model, Z, record.start) :] = np.nan
    rows, seen = np.flatnonzero(record.fitted | record.held)[:_TRACED], task.loop.observed
    return Trace(record.Z[rows, seen], Z[rows, seen], record.held[rows], measured)

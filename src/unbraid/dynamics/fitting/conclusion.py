"""From the last state of a search to a dynamic result."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from unbraid.dynamics.fitting.criterion import HeldOutError
from unbraid.dynamics.fitting.recipe import GROWTH
from unbraid.dynamics.fitting.seeds import CoupledSystem
from unbraid.dynamics.fitting.validation import EXACT, appraised, overall_errors
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.result import DynamicResult, DynamicTrial, Trace
from unbraid.dynamics.start import WINDOW, StatePrior
from unbraid.dynamics.systems import System
from unbraid.functions.frozen import assembled, revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.canonical import canonical
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, chunks, extremes, nonzero, rms, variation
from unbraid.problem.definition import EXAMINED_ROWS, Request
from unbraid.search.criterion import Criterion
from unbraid.search.driver import State
from unbraid.verdict import status
from unbraid.verdict.outcome import Evidence
from unbraid.verdict.terms import Status

# Makes a system of a fitted function, which is fed back through that loop.
Wrap = Callable[[Loop, Model, StatePrior | None], System]

_TRACED = 20_000
# Above this error, a model follows little of the output.
_POOR = 0.5
# An input that repeats after fewer samples than this goes round one short path.
_LEAST_DISTINCT = 100
# A stable model forgets its start by this many time constants within a record.
_FORGOTTEN = 2


def concluded(
    state: State[FreeRun],
    final: FreeRun,
    criterion: HeldOutError,
    request: Request,
    wrap: Wrap,
    coupled: CoupledSystem | None,
) -> DynamicResult:
    """The result for `final`, which is the state's best fit or its refit to all the samples."""
    best, task, trials = state.best, state.best.setting.task, []
    fits = {rank: record.fit() for rank, record in state.trials.items()} | {best.rank: best}
    for _, fit in sorted(fits.items()):
        error = criterion.expected(fit)
        found = _checks(fit, error, state.criterion).status
        trials.append(DynamicTrial(model=_system(fit, wrap), status=found, error=error))
    # No model does better on new records than on those that it was fitted to.
    expected, overall = criterion.expected(best), overall_errors(final)
    error = np.max([expected, criterion.appraisal(final).fitted, overall], axis=0)
    setback = max(float(rms(overall) / nonzero(rms(expected))), 1) if best.error < np.inf else 1
    checks = replace(_checks(final, error, state.criterion), tol=request.tol)
    system = wrap(final.task.loop, function := _finished(final), final.prior)
    hazards = tuple(_hazards(final, system, criterion.appraisal(final).failures))
    measured, theirs = coupled is None or coupled.measured, None
    if coupled is not None and measured:
        theirs = _coupled_errors(task, coupled)
    return assembled(
        DynamicResult,
        model=system,
        status=checks.status,
        error=error,
        trials=tuple(trials),
        notes=(*checks.notes, *hazards, *_remarks(state, error, request)),
        n_coefficients=coupled and coupled.size,
        coupled_error=theirs,
        warned_notes=hazards,
        selection_score=state.criterion.loss(best) * setback,
        simulation_trace=_trace(final, measured),
        provenance=Evidence(
            points=_points(final, function, system), spread=task.spread, tol=request.tol
        ),
        fitting_task=replace(task),
    )


def revisited(
    old: DynamicResult, before: FreeRun, fit: FreeRun, own_status: Status
) -> DynamicResult:
    """Return the result for a changed function. Its error grows as that of its runs has.

    `own_status` is that of its trial, which takes no account of tol or of a stop.
    """
    system = old.model
    function = _with_range(fit, fit.model)
    system = revised(system, function=function, start=system.start and fit.prior)
    own, theirs = (appraised(run, folds=False) for run in (fit, before))
    errors = (
        np.maximum(a.fitted, overall_errors(run)) for a, run in ((own, fit), (theirs, before))
    )
    now, then = errors
    error = np.maximum(old.error * np.maximum(now / nonzero(then), 1), now)
    error = now if now.max() <= EXACT else error
    hazards = tuple(_hazards(fit, system, own.failures))
    notes = (note for note in old.notes if note not in old.warned_notes)
    trials = [trial for trial in old.trials if trial.rank != fit.rank]
    trials.append(DynamicTrial(model=system, status=own_status, error=error))
    return revised(
        old,
        model=system,
        error=error,
        notes=(*notes, *hazards),
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        warned_notes=hazards,
        simulation_trace=_trace(fit, old.simulation_trace.measured),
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


def _hazards(fit: FreeRun, system: System, failures: tuple[float, ...]) -> Iterator[str]:
    """Signs that a run on other records may be far worse than the error says."""
    if not np.isfinite(fit.error):
        return
    if failures:
        yield (
            f"The model diverges on inputs that swing {failures[-1]:g} times as far as those of "
            "the records. Use it only within their range."
        )
    resting = float(np.abs(system.poles).max(initial=0))
    radius, where = max((fit.radius, "on average along the records"), (resting, "at rest"))
    if radius > np.exp(-_FORGOTTEN / (length := max(fit.task.longest, WINDOW))):
        state, outcome = "near instability", "add up over a long run, as in an integrator"
        if radius > np.exp(_FORGOTTEN / length):
            state, outcome = "unstable to small changes", "grow, or start an oscillation"
        yield (
            f"The model is {state}: its slowest pole has a radius of {radius:.6g}, {where}. "
            f"Errors may {outcome}."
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
    return said + [status.OUT_OF_WORK] * (state.budget.used > GROWTH and not sufficient)


def _coupled_errors(task: Task, coupled: CoupledSystem) -> Array:
    whole = replace(task, records=task.full)
    if (runs := whole.runs(coupled.function)) is None:
        return np.full(len(task.spread), np.inf)
    with np.errstate(all="ignore"):
        return whole.errors(whole.misses(runs, held=True))


def _system(fit: FreeRun, wrap: Wrap) -> System:
    return wrap(fit.task.loop, _finished(fit), fit.prior)


def _finished(fit: FreeRun) -> Model:
    """The fit's function in canonical form, with the range that its run covered."""
    branches = tuple(
        PolynomialBranch(g.coefficients, centre=g.centre) if isinstance(g, PolynomialBranch) else g
        for g in fit.model.branches
    )
    return _with_range(fit, canonical(revised(fit.model, branches=branches)))


def _with_range(fit: FreeRun, model: Model) -> Model:
    loop = fit.task.loop
    if (runs := fit.task.runs(model, fit.starts)) is None:
        return model
    ends = [
        (extremes(points), extremes(points @ model.V))
        for Z in runs
        for rows in chunks(len(Z) - loop.memory, len(model.V))
        for points in [loop.arguments(Z, np.arange(loop.memory, len(Z))[rows])]
    ]
    bounds, spans = (np.array(extremes(np.vstack(side))) for side in zip(*ends, strict=True))
    return revised(model, bounds=bounds, spans=spans)


def _points(fit: FreeRun, function: Model, system: System) -> Array | None:
    """Some arguments along the runs of the system, which is `function` with its origin moved."""
    bounds = getattr(system.function, "bounds", None)
    if bounds is None or function.bounds is None:
        return None
    return fit.task.points(fit.runs, EXAMINED_ROWS)[0] + (bounds[0] - function.bounds[0])


def _trace(fit: FreeRun, measured: bool) -> Trace:
    """The first record that is long enough to run."""
    task, loop = fit.task, fit.task.loop
    record = next(record for record in task.full if len(record.y) > loop.lead)
    record = record.part(slice(int(record.scored.argmax()) + _TRACED))._replace(
        at_rest=record.at_rest
    )
    alone = fit.on(replace(task, records=(record,)))
    table = alone.task.tables[0]
    rows = loop.memory + np.flatnonzero((table.fitted | table.held)[loop.memory :])

    def run(steady: int | None = None) -> Array:
        """The outputs, with any `steady` channel held at its mean."""
        Z = table.Z.copy()
        Z[task.first] = alone.starts[0]
        if steady is not None:
            Z[:, steady] = Z[loop.memory :, steady].mean()
        Z[loop.run(fit.model, Z, loop.memory) :] = np.nan
        return Z[rows, loop.observed]

    simulated, inputs, shares = run(), range(loop.width, table.Z.shape[1]), None
    if len(inputs) > 1 and len(rows):
        with np.errstate(all="ignore"):
            changes = np.column_stack([variation(run(k) - simulated) for k in inputs])
            shares = np.minimum(changes / nonzero(variation(simulated))[:, None], 1) ** 2
    return Trace(table.Z[rows, loop.observed], simulated, table.held[rows], measured, shares)

"""Runs a model as its user will: from fresh starts, each estimated from a few measured outputs."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Function, Loop, Runner
from unbraid.dynamics.output_error.records import Record, spaced_indices, stretches_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.start import WINDOW, StatePrior, estimate_start
from unbraid.numerics.linalg import Array

# The most runs that are made, and the most samples that a run from a held-out stretch lasts.
_PLACES, _LONGEST = 8, 30_000
# The numbers of first outputs that successive runs are given, in turn.
_WINDOWS = WINDOW // 3, WINDOW
# A model should still run on inputs that swing this many times as far as those of the records.
STRESS_FACTORS = 1.5, 1.1
# A run has diverged if its outputs go this many times further from their mean than the records'.
_BOUND = 6


class Restart(NamedTuple):
    """A run from an estimated state, whose errors count from sample `given` of its record on."""

    record: Record
    Z: Array
    start: int
    given: int

    def errors_at(self, loop: Loop, mask: np.ndarray) -> Array:
        """Return the errors (T, p) at the samples in `mask`, from sample `given` on."""
        errors = self.record.y - self.Z[loop.memory :, loop.observed]
        return errors[self.given :][mask[self.given :]]


def held_out_restarts(
    task: Task, function: Function, prior: StatePrior, *, is_corrected: bool = True
) -> Iterator[Restart]:
    """Yield runs from just before a few held-out stretches, each as long as a fitted record.

    The first goes further, to show a slow divergence.
    """
    loop, run = task.loop, task.loop.runner(function)
    reach = min(max(len(record.y) for record in task.records), _LONGEST)
    places = [(r, rows.start) for r in task.full for rows in stretches_of(r.held) if rows.start]
    for number, k in enumerate(spaced_indices(len(places), _PLACES)):
        record, place = places[k]
        given = min(loop.window(task.oversampling * _WINDOWS[number % 2]), place)
        end = place + (reach if number else _LONGEST)
        yield restart(loop, run, prior, record.part(slice(place - given, end)), given, is_corrected)


def whole_runs(
    task: Task, function: Function, prior: StatePrior, *, is_corrected: bool = True
) -> Iterator[Restart]:
    """Yield runs through a few uncut records, from their start to their end or a length limit."""
    loop, run = task.loop, task.loop.runner(function)
    given = loop.window(task.oversampling * WINDOW)
    records = [record for record in task.full if len(record.y) > 2 * given]
    for k in spaced_indices(len(records), _PLACES):
        yield restart(
            loop, run, prior, records[k].part(slice(_PLACES * _LONGEST)), given, is_corrected
        )


def restart(
    loop: Loop,
    run: Runner,
    prior: StatePrior,
    record: Record,
    given: int,
    is_corrected: bool = True,
) -> Restart:
    """Run through the record from the state that best explains its first `given` outputs.

    If it `is_corrected`, any noise model gets the later outputs too.
    """
    signals = np.c_[record.u, record.y[:, : loop.disturbances]]
    Z = np.pad(signals, [(loop.memory, 0), (loop.width, 0)])
    Z[: loop.memory, loop.width :] = signals.mean(axis=0)
    if not is_corrected:
        Z[loop.memory + given :, loop.width + record.u.shape[1] :] = np.nan
    with np.errstate(all="ignore"):
        start = estimate_start(loop, run, prior, Z, record.y[:given])
        Z[run(Z, start) :, : loop.width] = np.nan
    return Restart(record, Z, start, given)


def diverging_factors(
    task: Task, function: Function, runs: list[tuple[Array, int]]
) -> tuple[float, ...]:
    """Return the first of `STRESS_FACTORS`, for as long as one of the runs diverges at them."""
    return tuple(takewhile(lambda k: not _stays_bounded(task, function, runs, k), STRESS_FACTORS))


def _stays_bounded(
    task: Task, function: Function, runs: list[tuple[Array, int]], stress: float
) -> bool:
    """Return whether the runs stay bounded when their inputs swing `stress` times as far.

    Each run is a signal table and its first simulated row.
    """
    loop, run = task.loop, task.loop.runner(function)
    measured = np.vstack([record.y for record in task.records])
    mean = measured.mean(axis=0)
    limit = _BOUND * np.maximum(np.abs(measured - mean).max(axis=0), task.spread)
    with np.errstate(all="ignore"):
        for table, start in runs:
            Z = table.copy()
            inputs = Z[:, loop.width :]
            inputs += (stress - 1) * (inputs - inputs.mean(axis=0))
            if run(Z, start) < len(Z) or (np.abs(Z[start:, loop.observed] - mean) > limit).any():
                return False
    return True

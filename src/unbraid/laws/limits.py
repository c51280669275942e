"""Says how much accuracy a simplified model may lose, and carries `tol` and a stop over to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.verdict.assess import missed_tolerance
from unbraid.verdict.outcome import Outcome, R
from unbraid.verdict.terms import Status

# A few samples leave the error so vague that its confidence interval would allow almost any model.
# So no output's sum of squares may grow by more than this factor.
_GROWTH = 3


class Limits(NamedTuple):
    """Bounds (n,) on the errors of a simplified model."""

    measured: Array  # the highest error at the result's own samples
    negligible: Array  # up to this error at the samples, the result's stated error covers the loss
    stated: Array  # the highest error that the new result may state


def accuracy_limits(result: Outcome, measured: Array, upper: Array, floor: float) -> Limits:
    """Return the limits for a result whose model has these `measured` errors at its samples.

    `upper` is the highest that its true error may be, and errors below `floor` are only rounding.
    """
    stated = np.maximum(upper, floor)
    if result.provenance.tol is not None and unstopped_status(result) is not Status.MISSED:
        stated = np.minimum(stated, result.provenance.tol)
    error_ratio = np.minimum(stated / safe_divisor(result.error), _GROWTH**0.5)
    highest = np.maximum(measured * error_ratio, np.minimum(floor, stated))
    return Limits(highest, np.minimum(highest, result.error), stated)


def unstopped_status(result: Outcome) -> Status:
    """Return the result's status, or the one that it would have if its work had ended."""
    return result.provenance.otherwise or result.status


def with_status(result: R, status: Status) -> R:
    """Return the result with this status, unless it misses its tol or was stopped.

    The result still has the status and the notes of the model before it, but has its own error.
    """
    notes, tol = result.typed_notes, result.provenance.tol
    if unstopped_status(result) is Status.MISSED:
        if tol is None:
            # An older version did not keep tol, so nothing shows that it is met.
            return result
        if miss := missed_tolerance(result.error, tol):
            status = Status.MISSED
            notes = tuple(miss if note.explains is Status.MISSED else note for note in notes)
        else:
            notes = tuple(note for note in notes if note.explains is not Status.MISSED)
    if result.status is Status.STOPPED:
        evidence = replace(result.provenance, otherwise=status)
        return replace_fields(result, typed_notes=notes, provenance=evidence)
    return replace_fields(result, typed_notes=notes, status=status)


def status_apart_from_tol(result: Outcome) -> Status:
    """Return what the result's model would be called without tol or a stop."""
    if (status := unstopped_status(result)) is not Status.MISSED:
        return status
    statuses = (trial.status for trial in result.trials if trial.rank == result.model.rank)
    return Status.DEGENERATE if Status.DEGENERATE in statuses else Status.APPROXIMATE

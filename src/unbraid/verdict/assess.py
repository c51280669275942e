"""The one source of a model's error, its status, and the confidence interval of that error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array
from unbraid.problem import validation
from unbraid.problem.definition import Problem
from unbraid.verdict.doubts import find_doubts
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.status import MissedTolerance
from unbraid.verdict.outcome import Unseen
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.tails import tail_error
from unbraid.verdict.terms import Status


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The verdict on a static, block or dynamic model. Its status is the first that applies:

    missed        the largest `measured` error is above `tol`
    degenerate    it has a `degeneracy`
    exact         `error` is held out and at most `exact_below`, and there are no `doubts`
    approximate   otherwise

    A result whose search ended early is "stopped" instead; see `outcome.warn_and_mark_stop`.
    """

    error: Array  # (n,): the relative error to expect at new points
    measured: Array  # (n,): the error that `tol` limits, which has no allowance for rare points
    is_held_out: bool  # whether `error` was measured on rows that the fit did not see
    exact_below: float
    # This is called only when needed, since the checks are slow.
    find_doubts: Callable[[], Sequence[Note]] = tuple
    degeneracy: Note | None = None
    tol: float | None = None
    check: Check | None = None  # gives the confidence interval around `error`
    unseen: Unseen | None = None  # gives predictions at rows that the fit did not see

    @cached_property
    def doubts(self) -> Sequence[Note]:
        """Return the reasons why the rows may be a poor test of the model."""
        return self.find_doubts()

    @property
    def matches(self) -> bool:
        """Return whether the model matches held-out rows to rounding, whatever the doubts."""
        return self.is_held_out and bool(self.error.max() <= self.exact_below)

    @property
    def status(self) -> Status:
        """Return the status by the rule above."""
        return Status.MISSED if missed_tolerance(self.measured, self.tol) else self.apart_from_tol

    @property
    def apart_from_tol(self) -> Status:
        """Return the status that the model would have if no `tol` had been given."""
        if self.degeneracy:
            return Status.DEGENERATE
        return Status.EXACT if self.matches and not self.doubts else Status.APPROXIMATE

    @property
    def notes(self) -> list[Note]:
        """Return the reasons for the status, gravest first."""
        reasons = missed_tolerance(self.measured, self.tol), self.degeneracy, *self.doubts
        return [note for note in reasons if note]


def missed_tolerance(error: Array, tol: float | None) -> MissedTolerance | None:
    """Return the note that some output's error is above `tol` or is NaN, or else None."""
    worst = float(error.max())
    return None if tol is None or worst <= tol else MissedTolerance(tol, worst)


class ErrorEstimate(NamedTuple):
    """Indirect evidence of the error at new points, for a model that was fitted to every row."""

    error: Array  # (n,): from earlier fits that held some rows out
    check: Check | None = None  # the sample size behind `error`
    predictor: Predictor | None = None  # if given, the error past the branches' ends is added
    leave_one_out: Array | float = 0.0  # the model's own leave-one-out error, to which that adds
    unseen: Unseen | None = None


def assess(
    model: StaticModel,
    problem: Problem,
    *,
    saw_every_row: ErrorEstimate | None = None,
    tol: float | None = None,
    degree: int | None = None,
    degeneracy: Note | None = None,
    at_least_own_error: bool = False,
    are_rows_trusted: bool = False,
) -> Assessment:
    """Return the error, the status and the error's interval for a model of the problem's rows.

    Args:
        model: The model, fitted to `problem.fitted` alone unless `saw_every_row` is given.
        problem: The rows, split into fitted and held-out ones.
        saw_every_row: For a fit that used the held-out rows too, the estimate that stands in for
            their error. Such a model is never exact, however small its residuals are.
        tol: The highest error that the user accepts, at held-out and at fitted rows.
        degree: The highest degree that the function can have, if that is known.
        degeneracy: Why the model is degenerate, if the search found it so.
        at_least_own_error: State no less than the error at all the rows, as is always done with
            `saw_every_row`. A polynomial that was sampled on its whole box has no need of this.
        are_rows_trusted: Seek no doubts, since these rows have been cleared of them already.
    """
    if saw_every_row is None:
        estimate = ErrorEstimate(
            validation.held_out_error(model, problem),
            Check.for_gaussian_errors(len(problem.held_out), len(model.outputs)),
        )
    else:
        estimate = saw_every_row
    error = measured = estimate.error
    if not problem.whole_box and (saw_every_row or at_least_own_error):
        overall = validation.error_at_all_rows(model, problem)
        error = measured = np.maximum(error, overall)
        if estimate.predictor is not None:
            tails = tail_error(estimate.predictor, problem)
            error = np.maximum(error, np.hypot(np.maximum(overall, estimate.leave_one_out), tails))
    elif tol is not None:
        measured = validation.at_least_fitted_error(error, model, problem)
    return Assessment(
        error=error,
        measured=measured,
        is_held_out=saw_every_row is None and len(problem.held_out) > 0,
        exact_below=validation.exact_tolerance(problem),
        find_doubts=lambda: [] if are_rows_trusted else find_doubts(model, error, problem, degree),
        degeneracy=degeneracy,
        tol=tol,
        check=estimate.check,
        unseen=estimate.unseen,
    )

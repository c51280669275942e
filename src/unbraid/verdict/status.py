"""The one rule that gives a static, block or dynamic model its status."""

from collections.abc import Sequence
from dataclasses import dataclass

from unbraid.numerics.linalg import Array
from unbraid.search.criterion import CANCELLATION
from unbraid.verdict.terms import Status

OUT_OF_WORK = "The search reached its limit on work; a better model may exist."


@dataclass(frozen=True, kw_only=True)
class Checks:
    """What was found of a model. The first that applies of these is its status:

    missed        its worst error is above `tol`
    degenerate    it has a `degeneracy`, which is a sentence that says what is wrong
    exact         `error` is at most `exact_below`, and there are no `doubts` of what that shows
    approximate   otherwise

    A result whose search ended early is "stopped" instead; see `Outcome`.
    """

    error: Array  # of each output, on data that the fit did not use
    exact_below: float
    doubts: Sequence[str] = ()
    degeneracy: str | None = None
    tol: float | None = None
    worst: float | None = None  # the error that `tol` limits, if that is not the largest `error`

    @property
    def status(self) -> Status:
        return Status.MISSED if self._miss else self.apart_from_tol

    @property
    def apart_from_tol(self) -> Status:
        if self.degeneracy:
            return Status.DEGENERATE
        exact = self.error.max() <= self.exact_below and not self.doubts
        return Status.EXACT if exact else Status.APPROXIMATE

    @property
    def notes(self) -> list[str]:
        """The reasons for the status, gravest first."""
        return [note for note in (self._miss, self.degeneracy, *self.doubts) if note]

    @property
    def _miss(self) -> str | None:
        if self.tol is None or (worst := self.worst or float(self.error.max())) <= self.tol:
            return None
        return f"No model found meets tol = {self.tol:g}. The best has an error of {worst:.1e}."


def cancelling(parts: str, factor: float = 0.0) -> str:
    """Says that some of the model's parts diverge, and by what factor if that is large."""
    sign = "fit better the more they grow and cancel"
    if factor > CANCELLATION:
        sign = f"are {factor:.0f} times larger than their sum"
    return f"Some {parts} {sign}, so they mean nothing singly."

"""Bounds on work, and reports of progress.

Work counts operations, not seconds, so that a seed gives one answer on a fast or a slow machine.
"""

from collections.abc import Callable
from dataclasses import dataclass

# Up to a minute on one core. Once it is spent, the search keeps the best model that it has.
WORK_LIMIT = 5e11
# What the interpreter costs around any group of array operations, in the same units.
_OVERHEAD = 1e7


@dataclass(frozen=True)
class Progress:
    """The model that the solver is working on, and its relative error on the fitted points."""

    rank: int
    degree: int
    error: float


class Effort:
    """A running estimate of the floating-point operations spent."""

    def __init__(self, listener: Callable[[Progress], object] | None = None) -> None:
        self.spent = 0.0
        self.listener = listener

    def spend(self, operations: float) -> None:
        self.spent += operations + _OVERHEAD

    @property
    def exhausted(self) -> bool:
        return self.spent > WORK_LIMIT

    @property
    def plentiful(self) -> bool:
        """Whether there is work to spare for restarts that cannot end in an exact model."""
        return self.spent < WORK_LIMIT / 5

    def report(self, rank: int, degree: int, error: float) -> None:
        if self.listener is not None:
            self.listener(Progress(rank, degree, error))

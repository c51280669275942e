"""Bounds on work and time, and reports of progress.

Work counts operations, not seconds, so that a seed gives one answer on a fast or a slow machine.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

# About half a minute on one core. Once it is spent, the search keeps the best model that it has.
WORK_LIMIT = 5e11
# What the interpreter costs around any group of array operations, in the same units.
_OVERHEAD = 1e7

Stop = Literal["max_time", "interrupt"]


@dataclass(frozen=True)
class Progress:
    """The model that the solver is working on, and its relative error on the fitted points.

    `spent` is the share, from 0 to 1, of the work or the time that the call may take at most.
    """

    rank: int
    degree: int
    error: float
    spent: float = 0.0


class _OutOfTime(Exception):
    pass


class Budget:
    """A running estimate of the floating-point operations spent, and a watch on the clock."""

    def __init__(
        self, listener: Callable[[Progress], object] | None = None, max_time: float | None = None
    ) -> None:
        self.spent = 0.0
        self.stop: Stop | None = None
        self._listener, self._max_time = listener, max_time or math.inf
        self._limit, self._start = WORK_LIMIT, time.monotonic()
        self._reported, self._share = False, 0.0

    def __getstate__(self) -> dict[str, Any]:
        """Another process has a clock of its own, and no one to report to."""
        return vars(self) | {"_listener": None, "_start": self._start - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _start=state["_start"] + time.monotonic())

    def spend(self, operations: float, *, overhead: bool = True) -> None:
        # Whole numbers add up to the same in any order.
        self.spent += int(operations) + overhead * _OVERHEAD
        # Before the first report there is no model to return.
        if self._reported and self.stop is None and self._time_share > 1:
            raise _OutOfTime

    @property
    def left(self) -> float:
        return self._limit - self.spent

    @property
    def seconds_left(self) -> float | None:
        """Always above 0, and None without a limit."""
        return (
            None if self._max_time == math.inf else max(1 - self._time_share, 1e-6) * self._max_time
        )

    @property
    def exhausted(self) -> bool:
        return self.spent > self._limit

    @property
    def plentiful(self) -> bool:
        """Whether there is work to spare for restarts that cannot end in an exact model."""
        return self.spent < WORK_LIMIT / 5

    @property
    def half_spent(self) -> bool:
        return self.spent > WORK_LIMIT / 2

    def report(self, rank: int, degree: int, error: float) -> None:
        self._reported = True
        if self._listener is not None:
            self._share = min(max(self.spent / WORK_LIMIT, self._time_share, self._share), 1.0)
            self._listener(Progress(rank, degree, error, self._share))

    @contextmanager
    def limited(self, operations: float) -> Iterator[None]:
        """A block that is exhausted after this much work, if not before."""
        limit, self._limit = self._limit, min(self._limit, self.spent + operations)
        try:
            yield
        finally:
            self._limit = limit

    @contextmanager
    def extended(self, *, timed: bool = True) -> Iterator[None]:
        """A block that finishes an answer, and so has some work even if the rest is spent.

        Unless it is `timed`, the time limit ends with it.
        """
        self._max_time = self._max_time if timed else math.inf
        limit, self._limit = self._limit, max(self._limit, self.spent + WORK_LIMIT / 10)
        try:
            yield
        finally:
            self._limit = limit

    def renew(self, share: float) -> None:
        """Leave this share of the work, for a search on other data. The clock runs on."""
        self.spent = round((1 - share) * WORK_LIMIT)

    def pass_on_a_stop(self) -> None:
        """Leave the enclosing block too, if an inner one was stopped."""
        if self.stop is not None:
            raise _OutOfTime

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """A block that the time limit or a first Ctrl-C ends quietly. A second Ctrl-C is raised."""
        try:
            yield
        except _OutOfTime:
            self.stop = self.stop or "max_time"
        except KeyboardInterrupt:
            if self.stop == "interrupt":
                raise
            self.stop = "interrupt"

    @property
    def _time_share(self) -> float:
        return (time.monotonic() - self._start) / self._max_time

"""Bounds on work and time, and reports of progress.

Work counts operations, not seconds, so that a seed gives one answer on a fast or a slow machine.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Literal

# From 15 to 50 s on one core. Once it is spent, a search keeps the best model that it has.
WORK_LIMIT = 5e11
# The interpreter's cost for one group of array operations, counted as floating-point operations.
_OVERHEAD = 1e7
# Seconds past `max_time` that a search may take for its first model, and seconds without a report
# after which the last report is repeated.
_GRACE, _REPORT_INTERVAL = 0.25, 1.0

Stop = Literal["max_time", "interrupt"]


@dataclass(frozen=True)
class Progress:
    """The model that the solver is working on, and its relative error on the fitted points.

    `spent` is the share, from 0 to 1, of the work or the time that the call may take at most.

    >>> seen = []
    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = x^3"), progress=seen.append)
    >>> all(0 <= progress.spent <= 1 for progress in seen)
    True
    """

    rank: int
    degree: int
    error: float
    spent: float = 0.0


class _Stopped(Exception):
    """Raised inside `Budget.stoppable` to end a search that is out of time or interrupted."""


class _Call:
    """The state that all budgets of one call share: the clock, the listener and why it stopped."""

    def __init__(self, listener: Callable[[Progress], object] | None, max_time: float) -> None:
        self.listener, self.max_time, self.start = listener, max_time, time.monotonic()
        self.stop: Stop | None = None
        self.stoppable = self.reported = False
        self.reserve = self.held_back = 0.0  # seconds for the result, and for later searches
        self.was_hurried = False
        self.shown, self.shown_at = Progress(0, 0, 1.0), self.start

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the start relative to now, and no listener: another process has its own clock."""
        return vars(self) | {"listener": None, "start": self.start - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, start=state["start"] + time.monotonic())

    @property
    def elapsed(self) -> float:
        """Return the fraction of `max_time` that has passed."""
        return (time.monotonic() - self.start) / self.max_time


class Budget:
    """A running count of floating-point operations against a limit, and a watch on the clock.

    Sizes are given as shares of `WORK_LIMIT`. This is the only thing that a search changes.
    """

    def __init__(
        self, listener: Callable[[Progress], object] | None = None, max_time: float | None = None
    ) -> None:
        self._call, self._enclosing = _Call(listener, max_time or math.inf), list[Budget]()
        self._spent, self._limit, self._size = 0.0, WORK_LIMIT, WORK_LIMIT
        self._iterates: deque[Any] = deque(maxlen=0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_iterates": deque(maxlen=0), "_enclosing": []}

    def nested(self, share: float) -> "Budget":
        """Return an inner budget of `share` of `WORK_LIMIT`, whose work is also charged here."""
        inner = Budget()
        inner._call, inner._enclosing = self._call, [*self._enclosing, self]
        inner._limit = inner._size = max(share * WORK_LIMIT, 1.0)
        return inner

    def spend(self, operations: float, *, overhead: bool = True) -> None:
        """Charge `operations`, and `_OVERHEAD` if asked. In `stoppable`, raise if overdue."""
        # Whole numbers add up to the same in any order.
        work, call = int(operations) + (_OVERHEAD if overhead else 0.0), self._call
        self._spent += work
        for budget in self._enclosing:
            budget._spent += work
        if call.listener is not None and time.monotonic() > call.shown_at + _REPORT_INTERVAL:
            self._notify_listener(call.shown.rank, call.shown.degree, call.shown.error)
        if call.stoppable and self.is_overdue:
            raise _Stopped

    @property
    def is_overdue(self) -> bool:
        """Return whether the call has been stopped, or has no time left but its reserve.

        Before the first report there is no model to return, so a little extra time is allowed.
        """
        call = self._call
        late = time.monotonic() - call.start - call.max_time + call.held_back
        return call.stop is not None or late > (-call.reserve if call.reported else _GRACE)

    def reserve(self, seconds: float) -> None:
        """Set aside `seconds` of `max_time`, up to a third of it, for building the result."""
        call = self._call
        call.reserve = min(max(call.reserve, seconds), call.max_time / 3)

    @property
    def spent(self) -> float:
        """Return the work so far, in operations."""
        return self._spent

    @property
    def left(self) -> float:
        """Return the work that remains under the current limit, as a share of `WORK_LIMIT`."""
        return (self._limit - self._spent) / WORK_LIMIT

    @property
    def used(self) -> float:
        """Return the fraction of this budget's own size that is spent."""
        return self._spent / self._size

    @property
    def exhausted(self) -> bool:
        """Return whether the work so far exceeds the current limit."""
        return self._spent > self._limit

    @property
    def stop(self) -> Stop | None:
        """Return why the call was stopped, or None. Running out of work is not a stop."""
        return self._call.stop

    def limit_to(self, share: float) -> AbstractContextManager[None]:
        """Return a context in which at most a further `share` of `WORK_LIMIT` is available."""
        return self._with_limit(min(self._limit, self._spent + share * WORK_LIMIT))

    def extend_to_finish(self) -> AbstractContextManager[None]:
        """Return a context with at least a tenth of `WORK_LIMIT` left, for finishing an answer."""
        return self._with_limit(max(self._limit, self._spent + WORK_LIMIT / 10))

    @contextmanager
    def _with_limit(self, limit: float) -> Iterator[None]:
        before, self._limit = self._limit, limit
        try:
            yield
        finally:
            self._limit = before

    def report(self, rank: int, degree: int, error: float, iterate: object = None) -> None:
        """Report the current model to the listener, and store `iterate` for `watching`."""
        call = self._call
        call.reported = True
        if iterate is not None:
            self._iterates.append(iterate)
        self._notify_listener(rank, degree, error)

    def _notify_listener(self, rank: int, degree: int, error: float) -> None:
        call, outermost = self._call, [*self._enclosing, self][0]
        if call.listener is not None:
            spent = min(max(outermost.used, call.elapsed, call.shown.spent), 1.0)
            call.shown, call.shown_at = Progress(rank, degree, error, spent), time.monotonic()
            call.listener(call.shown)

    @contextmanager
    def watching(self) -> Iterator[deque[Any]]:
        """Give the block a deque that holds the last iterate reported within it."""
        before, self._iterates = self._iterates, deque(maxlen=1)
        try:
            yield self._iterates
        finally:
            self._iterates = before

    @contextmanager
    def within_time(self, share: float) -> Iterator[None]:
        """Let the block end quietly after this share of any `max_time`, and go on with the rest."""
        call, was_reported = self._call, self._call.reported
        if math.isfinite(call.max_time):
            call.held_back = (1 - share) * call.max_time
        try:
            with self.stoppable():
                yield
        finally:
            call.held_back, call.reported = 0.0, was_reported
            if call.stop == "max_time":
                call.stop, call.was_hurried = None, True

    @property
    def cut_short_by(self) -> Stop | None:
        """Return what ended the call, or any one of its searches, early."""
        return self._call.stop or ("max_time" if self._call.was_hurried else None)

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Let the time limit or a first Ctrl-C end the block quietly. A second Ctrl-C is raised."""
        call, was_stoppable = self._call, self._call.stoppable
        call.stoppable = True
        try:
            yield
        except _Stopped:
            call.stop = call.stop or "max_time"
        except KeyboardInterrupt:
            if call.stop == "interrupt":
                raise
            call.stop = "interrupt"
        finally:
            call.stoppable = was_stoppable

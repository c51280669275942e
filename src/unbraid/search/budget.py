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

# About half a minute on one core. Once it is spent, a search keeps the best model that it has.
WORK_LIMIT = 5e11
# What the interpreter costs around any group of array operations, in the same units.
_OVERHEAD = 1e7
# Seconds past `max_time` that a search may take for its first model, and between signs of life.
_GRACE, _SILENCE = 0.25, 1.0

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
    pass


class _Call:
    """What all the budgets of one call share: the clock, the listener and the reason to stop."""

    def __init__(self, listener: Callable[[Progress], object] | None, max_time: float) -> None:
        self.listener, self.max_time, self.start = listener, max_time, time.monotonic()
        self.stop: Stop | None = None
        self.stoppable = self.reported = False
        self.reserve = 0.0
        self.shown, self.told = Progress(0, 0, 1.0), self.start

    def __getstate__(self) -> dict[str, Any]:
        """Another process has a clock of its own, and no one to report to."""
        return vars(self) | {"listener": None, "start": self.start - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, start=state["start"] + time.monotonic())

    @property
    def elapsed(self) -> float:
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
        """A budget for a search within this one. Its work is charged here, and both stop as one."""
        inner = Budget()
        inner._call, inner._enclosing = self._call, [*self._enclosing, self]
        inner._limit = inner._size = max(share * WORK_LIMIT, 1.0)
        return inner

    def spend(self, operations: float, *, overhead: bool = True) -> None:
        """Count work. Within `stoppable`, this is where a search that is out of time ends."""
        # Whole numbers add up to the same in any order.
        work, call = int(operations) + overhead * _OVERHEAD, self._call
        self._spent += work
        for budget in self._enclosing:
            budget._spent += work
        if call.listener is not None and time.monotonic() > call.told + _SILENCE:
            self._tell(call.shown.rank, call.shown.degree, call.shown.error)
        if call.stoppable and self.overdue:
            raise _Stopped

    @property
    def overdue(self) -> bool:
        """Whether the call should end now. Before the first report it has no model to return."""
        call = self._call
        late = time.monotonic() - call.start - call.max_time
        return call.stop is not None or late > (-call.reserve if call.reported else _GRACE)

    def reserve(self, seconds: float) -> None:
        """Keeps that much of `max_time`, up to a third, for making the result."""
        call = self._call
        call.reserve = min(max(call.reserve, seconds), call.max_time / 3)

    @property
    def spent(self) -> float:
        """The work so far, in operations."""
        return self._spent

    @property
    def left(self) -> float:
        return (self._limit - self._spent) / WORK_LIMIT

    @property
    def used(self) -> float:
        """The share of this budget that is spent."""
        return self._spent / self._size

    @property
    def exhausted(self) -> bool:
        return self._spent > self._limit

    @property
    def stop(self) -> Stop | None:
        return self._call.stop

    def limited(self, share: float) -> AbstractContextManager[None]:
        """A block that is exhausted after this much work, if not before."""
        return self._until(min(self._limit, self._spent + share * WORK_LIMIT))

    def extended(self) -> AbstractContextManager[None]:
        """A block that finishes an answer, and so has some work even if the rest is spent."""
        return self._until(max(self._limit, self._spent + WORK_LIMIT / 10))

    @contextmanager
    def _until(self, limit: float) -> Iterator[None]:
        before, self._limit = self._limit, limit
        try:
            yield
        finally:
            self._limit = before

    def report(self, rank: int, degree: int, error: float, iterate: object = None) -> None:
        """Tell the listener of the model in hand. `iterate` is that model, for `watching`."""
        call = self._call
        call.reported = True
        if iterate is not None:
            self._iterates.append(iterate)
        self._tell(rank, degree, error)

    def _tell(self, rank: int, degree: int, error: float) -> None:
        call, whole = self._call, [*self._enclosing, self][0]
        if call.listener is not None:
            spent = min(max(whole.used, call.elapsed, call.shown.spent), 1.0)
            call.shown, call.told = Progress(rank, degree, error, spent), time.monotonic()
            call.listener(call.shown)

    @contextmanager
    def watching(self) -> Iterator[deque[Any]]:
        """Gives a container for the last iterate that is reported within the block."""
        before, self._iterates = self._iterates, deque(maxlen=1)
        try:
            yield self._iterates
        finally:
            self._iterates = before

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """A block that the time limit or a first Ctrl-C ends quietly. A second Ctrl-C is raised."""
        call, within = self._call, self._call.stoppable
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
            call.stoppable = within

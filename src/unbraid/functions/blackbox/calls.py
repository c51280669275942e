"""Calls a user's function at many points, and keeps every answer that it gives."""

import functools
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.numerics.linalg import EPSILON, Array, IntArray
from unbraid.numerics.workers import Workers

# A function that takes longer than this for one point is a simulation. It is not shown several
# points at once, which it might take for one point with strange coordinates.
_SLOW_SECONDS = 1.0
# Two ways to compute the same answer, as for one point and for several, agree to so many roundings.
ROUNDINGS = 100
# A worker is given about this much to do at a time.
_TASK_SECONDS = 0.2


class Failure(Exception):
    """What went wrong at one point. An exception of the function's own is the `__cause__`."""

    def __init__(self, point: Array, what: str) -> None:
        super().__init__(what)
        self.point = point

    def __reduce__(self) -> tuple[object, ...]:
        """Its cause comes back from a worker too, if it can."""
        try:
            cause = pickle.loads(pickle.dumps(self.__cause__))
        except Exception:
            cause = None
        return Failure, (self.point, str(self)), {"__cause__": cause}


class _Reply(NamedTuple):
    """A worker's answers, each with its first row, and what they showed of the function."""

    answers: list[tuple[int, Array | Failure]]
    shape: tuple[int, ...] | None
    precision: float
    seconds: float  # for each answer


class Caller:
    """A function of one point (m,) or of several (N, m), as one from (N, m) to (N, size).

    Unless `vectorised` says which it is, the first calls find out. `precision` is the relative
    rounding of the answers. It grows if they come in a shorter type of float.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        name: str,
        vectorised: bool | None,
        precision: float = EPSILON,
    ) -> None:
        self._function, self.name, self.vectorised = function, name, vectorised
        self.shape: tuple[int, ...] | None = None  # of the answer at one point
        self.precision, self._seconds = precision, _TASK_SECONDS
        self.first_failure: Failure | None = None  # of `table`

    def table(self, U: Array) -> Array | None:
        """The answers (N, size), with NaN where the function fails. None if it always does."""
        rows: dict[int, Array] = {}

        def fail(failure: Failure) -> None:
            self.first_failure = self.first_failure or failure

        self.fill(U, np.zeros(len(U), dtype=np.int64), rows.__setitem__, fail, Workers(1))
        if not rows:
            return None
        table = np.full((len(U), len(rows[min(rows)])), np.nan)
        for index, row in rows.items():
            if len(row) == table.shape[1]:
                table[index] = row
        return table

    def fill(
        self,
        U: Array,
        groups: IntArray,
        keep: Callable[[int, Array], None],
        fail: Callable[[Failure], None],
        workers: Workers,
        *,
        partial: bool = False,
    ) -> None:
        """Hand the answer at each row of U to `keep`, with its index, or its failure to `fail`.

        A vectorised function is shown one of the `groups` of rows at a time, whoever calls it. With
        `partial`, an answer that is not all finite goes to both.
        """

        def deliver(start: int, rows: Array | Failure) -> None:
            if isinstance(rows, Failure):
                fail(rows)
                return
            finite = np.isfinite(rows).all(axis=1)
            for index in np.flatnonzero(finite | partial):
                keep(start + int(index), rows[index])
            for index in np.flatnonzero(~finite):
                kind = "NaN" if np.isnan(rows[index]).any() else "an infinite value"
                fail(Failure(U[start + index], f"{self.name} returned {kind}"))

        start, ends = 0, [*(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(U)]
        for end in ends:
            while start < end and (workers.count == 1 or self.vectorised is None):
                deliver(start, rows := self._attempted(U[start:end]))
                start += _length(rows)
        if start < len(U):
            pieces = self._pieces(start, ends, workers.count)
            self._spread(((first, U[first:last]) for first, last in pieces), deliver, workers)

    def _pieces(self, start: int, ends: list[int], workers: int) -> Iterator[tuple[int, int]]:
        """The rows for each task. Single points go in runs that are worth the trip."""
        while start < ends[-1]:
            if self.vectorised:
                end = next(end for end in ends if end > start)
            else:
                share = (ends[-1] - start) // (2 * workers)
                end = start + max(1, min(int(_TASK_SECONDS / self._seconds), share))
            yield start, end
            start = end

    def _spread(
        self,
        pieces: Iterable[tuple[int, Array]],
        deliver: Callable[[int, Array | Failure], None],
        workers: Workers,
    ) -> None:
        """After a failure no more is begun, and what the workers still finish is kept."""
        failures: dict[int, Failure] = {}
        begun = takewhile(lambda _: not failures, pieces)
        for reply in self._replies(begun, workers):
            self.shape = reply.shape if self.shape is None else self.shape
            self.precision = max(self.precision, reply.precision)
            self._seconds = max(reply.seconds, EPSILON)
            for start, rows in reply.answers:
                try:
                    deliver(start, rows)
                except Failure as failure:
                    failures[start] = failure
        if failures:
            raise failures[min(failures)]

    def _replies(self, pieces: Iterable[tuple[int, Array]], workers: Workers) -> Iterator[_Reply]:
        try:
            yield from workers.run(functools.partial(self._reply, *piece) for piece in pieces)
        except pickle.PicklingError as error:
            raise InputError(
                f"{self.name} cannot be copied to other processes, as when it holds an open file "
                'or a lock; use n_jobs=1, or threads: with joblib.parallel_config("threading")'
            ) from error

    def _reply(self, first: int, U: Array) -> _Reply:
        answers, start, begun = [], 0, time.monotonic()
        while start < len(U):
            answers.append((first + start, rows := self._attempted(U[start:])))
            start += _length(rows)
        return _Reply(answers, self.shape, self.precision, (time.monotonic() - begun) / len(U))

    def _attempted(self, U: Array) -> Array | Failure:
        try:
            return self._next(U)
        except Failure as failure:
            return failure

    def _next(self, U: Array) -> Array:
        """The answers at one or more of the first rows."""
        if self.vectorised is None:
            return self._exploring(U)
        if not self.vectorised:
            return self._shaped(self._called(U[0]), None)
        while len(U) > 1:
            try:
                return self._shaped(self._called(U), len(U))
            except Failure:
                U = U[: len(U) // 2]
        return self._shaped(self._called(U), 1)

    def _exploring(self, U: Array) -> Array:
        begun = time.monotonic()
        try:
            single = self._called(U[0])
        except Failure as failure:
            return self._as_vectorised(U, failure)
        self.vectorised = False
        # With as many points as inputs or outputs, rows and columns could not be told apart.
        unclear = U.shape[1], single.size, *single.shape
        count = next((k for k in range(len(U), 2, -1) if k not in unclear), None)
        if count and time.monotonic() - begun < _SLOW_SECONDS:
            with suppress(Failure):
                several = self._called(U[:count])
                if self._agrees(U[:count], several, single):
                    self.vectorised = True
                    return self._shaped(several, count)
        return self._shaped(single, None)

    def _agrees(self, U: Array, several: Array, first: Array) -> bool:
        """Whether the answer for all of U is what some of its points give singly."""
        if several.shape == (len(U),) and first.shape == U[0].shape and first.size > 1:
            raise InputError(
                f"{self.name} gives {first.size} numbers for one point, but one for each of "
                "several points; say which is meant, with vectorised=True or vectorised=False"
            )
        if several.shape[:1] != (len(U),) or several.size != len(U) * first.size:
            return False
        rows = np.nan_to_num(several.reshape(len(U), -1))
        allowed = ROUNDINGS * self.precision * np.abs(rows).max(axis=0)
        # The largest answers would show a sum or a peak that was taken over all the points.
        places = {0, len(U) - 1, *np.argsort(np.abs(rows - rows[0]).max(axis=1))[-2:]}
        singles = (self._called(U[place]) if place else first for place in sorted(places))
        return all(
            single.size == first.size and (np.abs(single.ravel() - rows[place]) <= allowed).all()
            for place, single in zip(sorted(places), singles, strict=True)
        )

    def _as_vectorised(self, U: Array, failure: Failure) -> Array:
        """After a failure at one point (m,), which may be due to its shape or to the point."""
        try:
            answer = self._called(U[:1])
        except Failure:
            raise failure from failure.__cause__
        if answer.shape[:1] != (1,):
            raise failure from failure.__cause__
        self.vectorised = True
        return self._shaped(answer, 1)

    def _called(self, U: Array) -> Array:
        point = U if U.ndim == 1 else U[0]
        try:
            answer = self._function(np.array(U))
        except Exception as error:
            raise Failure(point, f"{self.name} raised {type(error).__name__}: {error}") from error
        try:
            array = _as_array(answer, U)
            if answer is not None and array.dtype.kind in "biufO":
                if array.dtype.kind == "f":
                    self.precision = max(self.precision, float(np.finfo(array.dtype).eps))
                return np.array(array, dtype=float)
        except (ValueError, TypeError, RuntimeError):
            pass
        raise Failure(point, f"{self.name} must return real numbers, but returned {answer!r:.60}")

    def _shaped(self, answer: Array, count: int | None) -> Array:
        if count is not None and answer.shape[:1] != (count,) and (count > 1 or answer.ndim > 1):
            raise InputError(
                f"{self.name} returned shape {answer.shape} for {count} points, but must return "
                "a row for each"
            )
        rows = answer.reshape(count or 1, -1)
        if self.shape is None:
            self.shape = answer.shape[1:] if count else answer.shape
        return rows


def _length(rows: Array | Failure) -> int:
    return 1 if isinstance(rows, Failure) else len(rows)


def _as_array(answer: Any, U: Array) -> np.ndarray:
    if np.ma.isMaskedArray(answer):
        return np.ma.filled(answer, np.nan)
    array = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    columns = isinstance(answer, tuple) and U.ndim == 2 and array.shape[1:] == (len(U),)
    return array.T if columns else array

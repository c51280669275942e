"""Calls of a user's function at many points, in a way that loses no answer to a failure."""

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
# Two ways to compute the same answer, as for one point and for several, agree to this many ulps.
ROUNDINGS = 100
# A worker is given about this many seconds of work at a time.
_TASK_SECONDS = 0.2


class Failure(Exception):
    """The function failed at `point`. If it raised an exception, that is the `__cause__`."""

    def __init__(self, point: Array, what: str) -> None:
        super().__init__(what)
        self.point = point

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the failure with its cause, if the cause can be pickled."""
        try:
            cause = pickle.loads(pickle.dumps(self.__cause__))
        except Exception:
            cause = None
        return Failure, (self.point, str(self)), {"__cause__": cause}


class _Reply(NamedTuple):
    """A worker's answers, each with its first row, and what it learnt about the function."""

    answers: list[tuple[int, Array | Failure]]
    shape: tuple[int, ...] | None
    precision: float
    seconds: float  # for each answer


class Caller:
    """A wrapper that evaluates a function of one point (m,), or of several (N, m), on many rows.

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
        self.first_failure: Failure | None = None  # the first that `table` met

    def table(self, U: Array) -> Array | None:
        """Return the answers (N, size), with NaN in rows that fail, or None if all rows fail."""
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
        """Pass each row's index and answer to `keep`, or its failure to `fail`.

        A vectorised function gets one of the `groups` of rows at a time, whatever the number of
        workers. With `partial`, an answer that is not all finite goes to both callbacks.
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
                deliver(start, rows := self._answers_or_failure(U[start:end]))
                start += _rows_covered(rows)
        if start < len(U):
            pieces = self._task_ranges(start, ends, workers.count)
            self._run_on_workers(
                ((first, U[first:last]) for first, last in pieces), deliver, workers
            )

    def _task_ranges(self, start: int, ends: list[int], workers: int) -> Iterator[tuple[int, int]]:
        """Yield each task's range of rows: a group, or enough points to repay the overhead."""
        while start < ends[-1]:
            if self.vectorised:
                end = next(end for end in ends if end > start)
            else:
                share = (ends[-1] - start) // (2 * workers)
                end = start + max(1, min(int(_TASK_SECONDS / self._seconds), share))
            yield start, end
            start = end

    def _run_on_workers(
        self,
        pieces: Iterable[tuple[int, Array]],
        deliver: Callable[[int, Array | Failure], None],
        workers: Workers,
    ) -> None:
        """Run the tasks on workers. After a failure, start no more, but keep those that finish."""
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
            answers.append((first + start, rows := self._answers_or_failure(U[start:])))
            start += _rows_covered(rows)
        return _Reply(answers, self.shape, self.precision, (time.monotonic() - begun) / len(U))

    def _answers_or_failure(self, U: Array) -> Array | Failure:
        try:
            return self._next_answers(U)
        except Failure as failure:
            return failure

    def _next_answers(self, U: Array) -> Array:
        """Return the answers at one or more of the first rows of U. A failing batch is halved."""
        if self.vectorised is None:
            return self._detect_vectorisation(U)
        if not self.vectorised:
            return self._as_rows(self._call(U[0]), None)
        while len(U) > 1:
            try:
                return self._as_rows(self._call(U), len(U))
            except Failure:
                U = U[: len(U) // 2]
        return self._as_rows(self._call(U), 1)

    def _detect_vectorisation(self, U: Array) -> Array:
        """Find out whether the function is vectorised, and return the answers at the first rows."""
        begun = time.monotonic()
        try:
            single = self._call(U[0])
        except Failure as failure:
            return self._retry_as_batch(U, failure)
        self.vectorised = False
        # With as many points as inputs or outputs, rows and columns could not be told apart.
        unclear = U.shape[1], single.size, *single.shape
        count = next((k for k in range(len(U), 2, -1) if k not in unclear), None)
        if count and time.monotonic() - begun < _SLOW_SECONDS:
            with suppress(Failure):
                several = self._call(U[:count])
                if self._batch_agrees(U[:count], several, single):
                    self.vectorised = True
                    return self._as_rows(several, count)
        return self._as_rows(single, None)

    def _batch_agrees(self, U: Array, several: Array, first: Array) -> bool:
        """Return whether the batch's answers `several` match those for some of its points alone."""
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
        singles = (self._call(U[place]) if place else first for place in sorted(places))
        return all(
            single.size == first.size and (np.abs(single.ravel() - rows[place]) <= allowed).all()
            for place, single in zip(sorted(places), singles, strict=True)
        )

    def _retry_as_batch(self, U: Array, failure: Failure) -> Array:
        """Retry a failed point (m,) as a batch (1, m), in case its shape caused the failure."""
        try:
            answer = self._call(U[:1])
        except Failure:
            raise failure from failure.__cause__
        if answer.shape[:1] != (1,):
            raise failure from failure.__cause__
        self.vectorised = True
        return self._as_rows(answer, 1)

    def _call(self, U: Array) -> Array:
        """Call the function once and return floats, or raise `Failure`."""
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

    def _as_rows(self, answer: Array, count: int | None) -> Array:
        """Return `answer` as rows for `count` points. None means a call with one point (m,)."""
        if count is not None and answer.shape[:1] != (count,) and (count > 1 or answer.ndim > 1):
            raise InputError(
                f"{self.name} returned shape {answer.shape} for {count} points, but must return "
                "a row for each"
            )
        rows = answer.reshape(count or 1, -1)
        if self.shape is None:
            self.shape = answer.shape[1:] if count else answer.shape
        return rows


def _rows_covered(rows: Array | Failure) -> int:
    return 1 if isinstance(rows, Failure) else len(rows)


def _as_array(answer: Any, U: Array) -> np.ndarray:
    """Convert an answer to an array. A tuple of one array for each output becomes columns."""
    if np.ma.isMaskedArray(answer):
        return np.ma.filled(answer, np.nan)
    array = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    columns = isinstance(answer, tuple) and U.ndim == 2 and array.shape[1:] == (len(U),)
    return array.T if columns else array

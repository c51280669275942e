"""Runs calls in other processes, or on a cluster, through whichever backend joblib is set to."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TypeVar

T = TypeVar("T")


class Workers:
    """A pool of `n_jobs` workers, as joblib counts them. One job does not load joblib."""

    def __init__(self, n_jobs: int | None) -> None:
        self._n_jobs = n_jobs

    @cached_property
    def count(self) -> int:
        if self._n_jobs == 1:
            return 1
        import joblib

        return max(1, joblib.effective_n_jobs(self._n_jobs))

    def run(self, calls: Iterable[Callable[[], T]]) -> Iterator[T]:
        """The answers, as they are finished. `calls` is read only a little ahead of the workers.

        Read the answers to their end, since joblib restarts its workers otherwise.
        """
        yield from self._begun(calls, "generator_unordered")

    @contextmanager
    def beside(self, calls: Sequence[Callable[[], T]]) -> Iterator[Iterator[T]]:
        """Begins the calls while this process goes on, and gives their answers in order.

        The block does not wait for answers that it has not read.
        """
        answers = iter(self._begun(calls, "generator") if calls else ())
        try:
            yield answers
        finally:
            if calls:
                threading.Thread(target=_drain, args=[answers], daemon=True).start()

    def _begun(self, calls: Iterable[Callable[[], T]], return_as: str) -> Iterable[T]:
        import joblib

        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        parallel = joblib.Parallel(self._n_jobs, return_as=return_as if streams else "list")
        return parallel(joblib.delayed(call)() for call in calls)


def _drain(answers: Iterator[object]) -> None:
    """Reads answers that nobody wants, and so nobody wants their failures either."""
    with suppress(BaseException):
        deque(answers, maxlen=0)

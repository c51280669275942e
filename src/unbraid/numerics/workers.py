"""Runs calls in other processes, or on a cluster, through whichever backend joblib is set to."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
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
    def beside(
        self, calls: Sequence[Callable[[], T]], *, wait: bool = True
    ) -> Iterator[Iterator[T]]:
        """Begins the calls while this process goes on, and gives their answers in order.

        The block ends by waiting for the answers that it has not read. If it does not `wait`, or is
        interrupted, they are cancelled, and joblib must then start its workers again.
        """
        answers = iter(self._begun(calls, "generator") if calls else ())
        try:
            yield answers
        except KeyboardInterrupt:
            wait = False
            raise
        finally:
            if wait:
                deque(answers, maxlen=0)
            elif isinstance(answers, Generator):
                with warnings.catch_warnings(action="ignore"):
                    answers.close()

    def _begun(self, calls: Iterable[Callable[[], T]], return_as: str) -> Iterable[T]:
        import joblib

        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        parallel = joblib.Parallel(self._n_jobs, return_as=return_as if streams else "list")
        return parallel(joblib.delayed(call)() for call in calls)

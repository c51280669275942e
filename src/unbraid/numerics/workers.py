"""Runs calls in other processes, or on a cluster, through whichever backend joblib is set to."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

T = TypeVar("T")


class Workers:
    """A pool of `n_jobs` workers, as joblib counts them."""

    def __init__(self, n_jobs: int | None) -> None:
        self._n_jobs = n_jobs

    @cached_property
    def count(self) -> int:
        """Return the number of workers. For a single job, joblib is not imported."""
        if self._n_jobs == 1:
            return 1
        import joblib

        return max(1, joblib.effective_n_jobs(self._n_jobs))

    def run(self, calls: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Yield the results of `calls` as they finish, in any order.

        `calls` is consumed only a little ahead of the workers. Read the results to their end, since
        joblib restarts its workers otherwise.
        """
        yield from self._submit(calls, "generator_unordered")

    @contextmanager
    def run_in_background(
        self, calls: Sequence[Callable[[], T]], *, wait: bool = True
    ) -> Iterator[Iterator[T]]:
        """Start `calls` in the background, and give the block their results in order.

        On leaving, the block waits for the results that it has not read. If `wait` is False, or on
        Ctrl-C, they are cancelled, and joblib must then start its workers again.
        """
        answers = iter(self._submit(calls, "generator") if calls else ())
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

    def _submit(self, calls: Iterable[Callable[[], T]], return_as: str) -> Iterable[T]:
        """Submit `calls` to joblib. A backend that cannot stream results returns a list."""
        import joblib

        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        parallel = joblib.Parallel(self._n_jobs, return_as=return_as if streams else "list")
        return parallel(joblib.delayed(call)() for call in calls)

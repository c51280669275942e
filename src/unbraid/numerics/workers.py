"""Runs calls in other processes, or on a cluster, through whichever backend joblib is set to."""

from collections.abc import Callable, Iterable, Iterator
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
        import joblib

        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        parallel = joblib.Parallel(
            self._n_jobs, return_as="generator_unordered" if streams else "list"
        )
        yield from parallel(joblib.delayed(call)() for call in calls)

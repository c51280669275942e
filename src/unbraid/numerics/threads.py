"""Keeps BLAS to one thread where more would slow it down.

NumPy and SciPy may each bring a pool of threads, and the two then spin against each other. So small
problems get one thread, and large ones get NumPy's pool alone.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# With more numbers than this in the data, the products are large enough to share.
_SMALL = 2_000_000
_LOCK = threading.Lock()


class _Limit:
    """The setting belongs to the process, so it holds until the last thread has left."""

    def __init__(self, pools: list[LibController]) -> None:
        self._pools, self._users = pools, 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with _LOCK:
            if not self._users:
                self._before = [pool.get_num_threads() for pool in self._pools]
                self._set([1] * len(self._pools))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            self._users -= 1
            if not self._users:
                self._set(self._before)

    def _set(self, counts: list[int]) -> None:
        for pool, count in zip(self._pools, counts, strict=True):
            pool.set_num_threads(count)


def one_thread() -> AbstractContextManager[None]:
    return threads_for(0)


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    with _LOCK:
        scipys, others = _limits()
    with scipys, others if size <= _SMALL else nullcontext():
        yield


@cache
def _limits() -> tuple[_Limit, _Limit]:
    """For the BLAS that is packed with SciPy, if there is one, and for all others."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    scipys = [pool for pool in pools if re.search(r"scipy[./\\]+(libs|dylibs)", pool.filepath)]
    return _Limit(scipys), _Limit([pool for pool in pools if pool not in scipys])

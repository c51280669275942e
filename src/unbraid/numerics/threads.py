"""Limits BLAS to one thread where more would slow it down.

NumPy and SciPy may each bring a pool of threads, and the two then spin against each other. So small
problems get one thread, and large ones get NumPy's pool alone.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# With more numbers than this in the data, matrix products gain from several threads.
_SMALL_DATA = 2_000_000

# A pool's size belongs to the process, and calls in several threads may end in any order. So the
# first to limit a pool records its size, and the last to leave restores it. Keys are library paths.
_lock = threading.Lock()
_sizes: dict[str, int] = {}
_holders: dict[str, set[object]] = {}


def threads_for(size: int) -> AbstractContextManager[None]:
    """Return a context that limits BLAS threads as suits data with `size` numbers."""
    return _single_threaded(_blas_pools() if size <= _SMALL_DATA else _scipy_pools())


def one_thread() -> AbstractContextManager[None]:
    """Return a context that limits every BLAS library to one thread."""
    return _single_threaded(_blas_pools())


@contextmanager
def _single_threaded(pools: list[LibController]) -> Iterator[None]:
    holder = object()
    try:
        with _lock:
            for pool in pools:
                _sizes.setdefault(pool.filepath, pool.num_threads)
                _holders.setdefault(pool.filepath, set()).add(holder)
                pool.set_num_threads(1)
        yield
    finally:
        with _lock:
            for pool in pools:
                holders = _holders.get(pool.filepath, set())
                holders.discard(holder)
                if not holders and pool.filepath in _sizes:
                    pool.set_num_threads(_sizes.pop(pool.filepath))


@cache
def _blas_pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _scipy_pools() -> list[LibController]:
    """Return the thread pools of the BLAS that is bundled in SciPy's wheel, if there is one."""
    return [pool for pool in _blas_pools() if re.search(r"scipy\W+(libs|dylibs)", pool.filepath)]

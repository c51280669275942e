"""Keeps BLAS to one thread where more would slow it down.

NumPy and SciPy may each bring a pool of threads, and the two then spin against each other. So small
problems get one thread, and large ones get NumPy's pool alone.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# With more numbers than this in the data, the products are large enough to share.
_SMALL = 2_000_000

# A pool's size belongs to the process, and calls in several threads may end in any order. So the
# first to limit a pool records its size, and the last to leave restores it. Both go by its path.
_lock = threading.Lock()
_sizes: dict[str, int] = {}
_holders: dict[str, set[object]] = {}


def threads_for(size: int) -> AbstractContextManager[None]:
    """Limits BLAS as suits data of this many numbers."""
    return _limited(_pools() if size <= _SMALL else _scipys_own())


def one_thread() -> AbstractContextManager[None]:
    """Limits every BLAS to one thread."""
    return _limited(_pools())


@contextmanager
def _limited(pools: list[LibController]) -> Iterator[None]:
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
def _pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _scipys_own() -> list[LibController]:
    """The BLAS that is packed in SciPy's wheel, if it came in one."""
    return [pool for pool in _pools() if re.search(r"scipy\W+(libs|dylibs)", pool.filepath)]

"""Keeps BLAS to one thread where more would slow it down.

NumPy and SciPy may each bring a pool of threads, and the two then spin against each other. So small
problems get one thread, and large ones get NumPy's pool alone.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

# With more numbers than this in the data, the products are large enough to share.
_SMALL = 2_000_000
_LOCK = threading.Lock()


class _Limit:
    """The setting belongs to the process, so it holds until the last thread has left."""

    def __init__(self, pools: ThreadpoolController) -> None:
        self._pools, self._users, self._undo = pools, 0, ExitStack()

    def __enter__(self) -> None:
        with _LOCK:
            if not self._users:
                self._undo.enter_context(self._pools.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            self._users -= 1
            if not self._users:
                self._undo.close()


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
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    scipys = [path for path in paths if re.search(r"scipy[./\\]+(libs|dylibs)", path)]
    others = [path for path in paths if path not in scipys]
    return _Limit(pools.select(filepath=scipys)), _Limit(pools.select(filepath=others))

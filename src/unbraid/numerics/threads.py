"""Keeps BLAS to one thread where more would slow it down.

NumPy and SciPy may each bring a pool of threads, and the two then spin against each other. So small
problems get one thread, and large ones get NumPy's pool alone.
"""

import re
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

# With more numbers than this in the data, the products are large enough to share.
_SMALL = 2_000_000


def threads_for(size: int) -> AbstractContextManager[object]:
    return one_thread() if size <= _SMALL else _scipys_own().limit(limits=1)


def one_thread() -> AbstractContextManager[object]:
    return _pools().limit(limits=1)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _scipys_own() -> ThreadpoolController:
    """The BLAS that is packed in SciPy's wheel, if it came in one."""
    paths = [pool["filepath"] for pool in _pools().info()]
    return _pools().select(filepath=[p for p in paths if re.search(r"scipy\W+(libs|dylibs)", p)])

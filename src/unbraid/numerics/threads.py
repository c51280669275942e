"""Keeps BLAS to one thread where more would slow it down.

NumPy and SciPy each bring a pool of threads, and on small matrices the two spin against each other.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

# With more numbers than this in the data, the products are large enough to share.
_SMALL = 2_000_000


def threads_for(size: int) -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas") if size <= _SMALL else nullcontext()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()

import itertools
import threading

import pytest
from threadpoolctl import ThreadpoolController

from unbraid import Polynomial, decouple
from unbraid.numerics.threads import one_thread, threads_for


@pytest.fixture
def sizes():
    """A function that gives the sizes of the BLAS pools, which start at two threads."""
    pools = ThreadpoolController().select(user_api="blas")
    with pools.limit(limits=2):
        yield lambda: [pool["num_threads"] for pool in pools.info()]


@pytest.mark.parametrize("leaving", list(itertools.permutations(range(3))))
def test_limits_may_end_in_any_order(sizes, leaving):
    before, limits = sizes(), [one_thread(), threads_for(10**9), threads_for(10)]
    for limit in limits:
        limit.__enter__()
    for done, index in enumerate(leaving):
        if {0, 2} & set(leaving[done:]):
            assert set(sizes()) == {1}
        limits[index].__exit__(None, None, None)
    assert sizes() == before


def test_an_error_restores_the_pools(sizes):
    before = sizes()
    with pytest.raises(KeyboardInterrupt), one_thread(), one_thread():
        raise KeyboardInterrupt
    assert sizes() == before


def test_the_first_call_to_start_may_be_the_first_to_end(sizes):
    before, f = sizes(), Polynomial.parse("f = (x + y)^3 + (x - 2*y)^3")
    first_in, second_in = threading.Event(), threading.Event()

    def started(listener):
        thread = threading.Thread(target=decouple, args=(f, 1), kwargs={"progress": listener})
        thread.start()
        return thread

    first = started(lambda _: (first_in.set(), second_in.wait(30)))
    assert first_in.wait(30)
    started(lambda _: (second_in.set(), first.join(30))).join()
    assert second_in.is_set()
    assert sizes() == before

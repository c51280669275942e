"""Numbered tasks that workers can run ahead of a sequential search.

The search takes their results in order, and may stop taking them at any point. Each task draws from
a random stream of its own, runs BLAS on one thread, and is charged its work only when its result is
taken. So the answer does not depend on who ran a task, or when.
"""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from unbraid.numerics.threads import one_thread
from unbraid.search.budget import Budget
from unbraid.search.context import Context

T = TypeVar("T")
# A task and its result must pickle. The result should not refer to the data or to the budget.
Task = Callable[[int, Context], T]


class _TaskOutput(NamedTuple, Generic[T]):
    result: T
    work: float
    left: tuple[float, float]  # `Budget.left` when the task began and when it ended


def map_in_order(task: Task[T], numbers: range, context: Context) -> Iterator[T]:
    """Yield the task's result for each number. This process runs the first of each batch itself."""
    budget, workers, stream = context.budget, context.workers, int(context.rng.integers(2**63))
    for at in range(0, len(numbers), workers.count):
        first, *rest = numbers[at : at + workers.count]
        # Pickled here, so that the arrays arrive the same through every backend.
        pickled = pickle.dumps((task, budget)) if rest else b""
        calls = [partial(_run_in_worker, pickled, stream, number) for number in rest]
        with workers.run_in_background(calls) as outputs:
            budget.spend(0, overhead=False)
            yield _run(task, budget, stream, first)
            for number in rest:
                budget.spend(0, overhead=False)
                output: _TaskOutput[T] | None = next(outputs)
                if output and _is_reproducible(output, budget):
                    budget.spend(output.work, overhead=False)
                    yield output.result
                else:
                    yield _run(task, budget, stream, number)


def _is_reproducible(output: _TaskOutput[T], budget: Budget) -> bool:
    """Return whether a worker's result is the one that running the task here would give.

    It need not be if the budget ran out there, or would run out here, at a different step.
    """
    before, after = output.left
    return before == budget.left or before - after < min(before, budget.left)


def _run(task: Task[T], budget: Budget, stream: int, number: int) -> T:
    with one_thread():
        return task(number, Context(budget, np.random.default_rng([stream, number])))


def _run_in_worker(pickled: bytes, stream: int, number: int) -> _TaskOutput[T] | None:
    """Run a pickled task in a worker. Return None if the time limit or Ctrl-C stopped it."""
    task, budget = pickle.loads(pickled)
    spent, left = budget.spent, budget.left
    with budget.stoppable():
        result = _run(task, budget, stream, number)
        return _TaskOutput(result, budget.spent - spent, (left, budget.left))
    return None

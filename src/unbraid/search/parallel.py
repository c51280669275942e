"""Restarts as tasks that other workers can run ahead of the search.

The search stays sequential. It asks for one task's fits at a time, and names the tasks that it
expects to want next. A task draws from a stream of its own, runs BLAS on one thread, and is charged
its work only when its fits are taken. So the answer does not depend on who ran it, or when.
"""

import itertools
import pickle
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.model.basis import Basis, Layout
from unbraid.numerics.linalg import Array
from unbraid.numerics.threads import one_thread
from unbraid.numerics.workers import Workers
from unbraid.static.setup import Workspace
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric, Metric
from unbraid.varpro.objective import Objective

Key = tuple[int, ...]


class Sketch(NamedTuple):
    """Enough to make a fit again, without the data. `weights` are those of an `EntryMetric`."""

    V: Array
    W: Array
    layout: Layout
    basis: Basis
    weights: tuple[Array | None, Array | None] | None

    @classmethod
    def of(cls, fit: Fit) -> "Sketch":
        metric = fit.objective.metric
        weights = metric.given if isinstance(metric, EntryMetric) else None
        return cls(fit.V.copy(), fit.W.copy(), fit.layout, fit.objective.basis, weights)

    def fit(self, like: Objective) -> Fit:
        """On the data of `like`."""
        metric: Metric = like.metric
        if self.weights is not None:
            metric = EntryMetric(like.data, self.basis.lowest > 1, *self.weights)
        objective = Objective(like.data, self.basis, like.budget, metric)
        return Fit(objective, self.V, self.W, self.layout)


class Task(Protocol):
    @property
    def key(self) -> Key:
        """Seeds the task. Within a search, tasks with the same key must be the same."""

    def run(self, space: Workspace) -> Iterable[Fit]: ...


class _Outcome(NamedTuple):
    sketches: list[Sketch]
    work: float
    allowance: float  # the work that was left when it began


class Attempts:
    def __init__(self, space: Workspace) -> None:
        self._space = space
        self._ready: dict[tuple[Key, tuple[object, ...]], _Outcome | None] = {}

    def sketches(self, task: Task, upcoming: Iterable[Task] = ()) -> list[Sketch]:
        space, budget, workers = self._space, self._space.budget, self._space.workers
        if workers.count > 1:
            if self._label(task) not in self._ready:
                self._run_ahead(itertools.chain([task], upcoming), workers)
            outcome = self._ready.pop(self._label(task))
            # Work that ran out, there or here, would have cut the task short at another place.
            if outcome is not None and (
                outcome.allowance == budget.left
                or outcome.work <= min(outcome.allowance, budget.left)
            ):
                budget.spend(outcome.work, overhead=False)
                return outcome.sketches
            budget.spend(0, overhead=False)
        return _sketches(task, space.for_tasks())

    def _run_ahead(self, tasks: Iterable[Task], workers: Workers) -> None:
        wanted = (task for task in tasks if self._label(task) not in self._ready)
        batch, space = list(itertools.islice(wanted, workers.count)), self._space.for_tasks()
        # Pickled here, so that the arrays arrive the same through every backend.
        calls = [partial(_remotely, pickle.dumps((task, space))) for task in batch]
        # Workers that are threads share this process's setting.
        with one_thread():
            self._ready.update(((key, space.findings), done) for key, done in workers.run(calls))

    def _label(self, task: Task) -> tuple[Key, tuple[object, ...]]:
        return task.key, self._space.findings


def _sketches(task: Task, space: Workspace) -> list[Sketch]:
    space.rng = np.random.default_rng([space.stream, *task.key])
    with one_thread():
        return list(map(Sketch.of, task.run(space)))


def _remotely(parcel: bytes) -> tuple[Key, _Outcome | None]:
    """A task that was stopped has no outcome."""
    task, space = pickle.loads(parcel)
    budget, allowance = space.budget, space.budget.left
    with budget.stoppable():
        return task.key, _Outcome(_sketches(task, space), allowance - budget.left, allowance)
    return task.key, None

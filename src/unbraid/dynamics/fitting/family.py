"""Finds the rank, the degree and the kind of branch by the free-run error on held-out stretches.

Branches are added one at a time. Each rank starts from the last, and from the static solver's fit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from unbraid.dynamics.fitting import moves
from unbraid.dynamics.fitting.free_run import FreeRun, Setting
from unbraid.model.model import Model, has_splines
from unbraid.numerics.optimiser import minimise
from unbraid.problem.definition import Request
from unbraid.search.budget import Budget

# A free run gathers rounding errors, so one this close is exact.
EXACT = 1e-9
# The share of the error that each parameter must take off. Held-out stretches do not show how a
# model extrapolates, so splines and each degree above a cubic must take off a share of their own.
_PRICE, _SPLINE_HANDICAP, _DEGREE_HANDICAP = 0.001, 0.1, 0.03
# So must a model for each of a few larger sizes of the input at which it diverges.
_FRAGILITY_HANDICAP = 0.03
_PATIENCE, _STARTS, _SHAKES = 2, 3, 3
_TRIAL, _RESHAPED, _FULL = (12, 0.02), (25, 0.02), (80, 0.01)  # steps, and the least progress
FIRST_DEGREE, _HIGHEST_DEGREE = 3, 9
# A spline of "degree" d has d - 2 pieces.
_FIRST_SPLINE, _FINEST_SPLINE = 7, 26
# A model may have at most one parameter for this many fitted values.
_SUPPORT = 3
_MOST_UNREFINED = 12

# The static solver's model of at most this rank and this degree, or None for splines.
Seeder = Callable[[Setting, int, int | None], Model | None]


@dataclass(frozen=True)
class Shape:
    degree: int
    spline: bool = False

    @property
    def finer(self) -> "Shape | None":
        degree = 7 * self.degree // 5 + 1 if self.spline else self.degree + 2
        return (
            Shape(degree, self.spline)
            if degree <= (_FINEST_SPLINE if self.spline else _HIGHEST_DEGREE)
            else None
        )


def shape_of(model: Model) -> Shape:
    sizes = (len(branch.coefficients) - 1 for branch in model.branches)
    return Shape(max(sizes, default=FIRST_DEGREE), has_splines(model))


class Search:
    """`best` and `ledger`, the best point at each rank, are sound whenever the work is stopped."""

    def __init__(
        self,
        request: Request,
        seeder: Seeder,
        budget: Budget,
        rng: np.random.Generator,
        *,
        known: bool,
        largest: float,
    ) -> None:
        """`known` says that the static solver has the function itself, and not noisy samples.

        `largest` is the most parameters that the answer may have.
        """
        self.request, self.seeder, self.budget, self.rng = request, seeder, budget, rng
        self.known, self.most, self.largest = known, request.most or math.inf, largest
        self.ledger: dict[int, FreeRun] = {}
        self.best: FreeRun

    def score(self, point: FreeRun) -> float:
        """A held-out error below the fitted one is luck."""
        error = max(point.held_error, point.error, EXACT)
        price = max(_PRICE, 4 / point.setting.task.equations)
        shape = shape_of(point.model)
        handicap = (
            _SPLINE_HANDICAP
            if shape.spline
            else _DEGREE_HANDICAP * max(shape.degree - FIRST_DEGREE, 0)
        )
        handicap += _FRAGILITY_HANDICAP * point.fragility * (error > EXACT)
        return math.log(error) + price * point.model.n_parameters + handicap

    def enough(self, point: FreeRun) -> bool:
        return max(point.held_errors.max(), point.error) <= (self.request.tol or EXACT)

    def _demerit(self, point: FreeRun) -> tuple[float, ...]:
        if self.enough(point):
            return 0, point.model.rank, self.score(point)
        if self.request.tol is not None:
            return 1, 0, point.held_errors.max()
        return 1, -point.model.rank * (self.request.rank is not None), self.score(point)

    def record(self, point: FreeRun) -> FreeRun:
        rank = point.model.rank
        if self.ledger and point.model.n_parameters > self.largest:
            return point
        self.best = min(self.best, point, key=self._demerit) if self.ledger else point
        self.ledger[rank] = min(self.ledger.get(rank, point), point, key=self._demerit)
        self._report(point)
        return point

    def _report(self, point: FreeRun) -> bool:
        shape = shape_of(point.model)
        self.budget.report(point.model.rank, 3 if shape.spline else shape.degree, point.error)
        return not self.budget.exhausted

    def descended(self, point: FreeRun, length: tuple[int, float] = _FULL) -> FreeRun:
        if not point.unknowns or not math.isfinite(point.error):
            return point
        return minimise(point, steps=length[0], progress=length[1], proceed=self._report)

    def larger(
        self, point: FreeRun, shape: Shape, starts: int = _STARTS, *, seeded: bool = False
    ) -> FreeRun:
        """With one more branch."""
        trials = moves.grown(point, shape.degree, shape.spline, starts, self.rng)
        trials += self._seeds(point.setting, point.model.rank + 1, shape) if seeded else []
        best = min((self.descended(trial, _TRIAL) for trial in trials), key=lambda p: p.error)
        # A new branch is still zero if the work ran out, or if no step could gain.
        unborn = best.model.rank and not best.model.branches[-1].coefficients.any()
        return point if unborn else self.descended(best)

    def _seeds(self, setting: Setting, rank: int, shape: Shape) -> list[FreeRun]:
        if shape.spline or (model := self.seeder(setting, rank, shape.degree)) is None:
            return []
        seed = moves.tamed(setting, model)
        return [moves.reshaped(seed, shape.degree, False)] if seed.runs is not None else []

    def run(self, start: FreeRun) -> None:
        """From a model with no branches."""
        self.record(start)
        shapes = list(self._first_shapes())
        for done, shape in enumerate(shapes):
            if not self.enough(self.best):
                # Splines come last, and get the more work.
                with self.budget.limited(
                    self.budget.left * (0.35 if done + 1 < len(shapes) else 0.85)
                ):
                    self._climb(start, shape)
        if (
            not self.known
            and self.request.rank is None
            and self.best.model.rank
            and not self.enough(self.best)
        ):
            best = self.best
            for seed in self._seeds(best.setting, best.model.rank, shape_of(best.model)):
                self.record(self.descended(seed))
        if (rank := self.request.rank or 0) > self.best.model.rank and not self.enough(self.best):
            with self.budget.extended():
                if self.has_room(start, rank, shapes[0]):
                    for seed in self._seeds(start.setting, rank, Shape(shapes[0].degree)):
                        self.record(self.descended(seed))
        self._shake()
        self._simplify()

    def _first_shapes(self) -> Iterator[Shape]:
        request = self.request
        if request.basis != "spline":
            yield Shape(request.degree or FIRST_DEGREE)
        if request.basis != "polynomial" and request.degree is None:
            yield Shape(_FIRST_SPLINE, spline=True)

    def _climb(self, point: FreeRun, shape: Shape) -> None:
        request, best, idle = self.request, point, 0
        patience = math.inf if request.rank else _PATIENCE * (1 + (request.tol is not None))
        while idle < patience and not self.enough(point):
            if not self.has_room(point, rank := point.model.rank + 1, shape):
                return
            seeded = rank == request.rank or (self.known and request.rank is None)
            point = self.record(self.larger(point, shape, seeded=seeded))
            if point.model.rank < rank:
                return
            if request.degree is None:
                point = self._finest(point)
                shape = shape_of(point.model)
            gains = self.score(point) < self.score(best) or (
                request.tol and point.held_error < 0.99 * best.held_error
            )
            best, idle = (point, 0) if gains else (best, idle + 1)

    def _finest(self, point: FreeRun) -> FreeRun:
        """With higher degrees or more knots, for as long as they repay their price."""
        while (shape := shape_of(point.model).finer) and not self.enough(point):
            if not self.has_room(point, self.request.rank or point.model.rank, shape):
                break
            finer = self.descended(moves.reshaped(point, shape.degree, shape.spline), _RESHAPED)
            if not self.score(finer) < self.score(point):
                break
            point = self.record(finer)
        return point

    def has_room(self, point: FreeRun, rank: int, shape: Shape) -> bool:
        model = point.model
        each = len(model.V) + len(model.W) - 2 + shape.degree + 2 * shape.spline
        size = model.offset.size * (1 + len(model.V)) + rank * each
        supported = size <= min(point.setting.task.distinct / _SUPPORT, self.largest)
        return rank <= self.most and supported and not self.budget.exhausted

    def _shake(self) -> None:
        """Add a branch and drop the least useful, which leaves a poor minimum."""
        idle = 0
        while idle < _SHAKES and self.best.model.rank and not self.budget.exhausted:
            if (best := self.best).error <= EXACT:
                break
            spare = self.larger(best, shape_of(best.model), starts=1)
            trials = [self.descended(point, _TRIAL) for point in moves.pruned(spare)[:2]]
            self.record(self.descended(min(trials, key=lambda point: point.error)))
            idle = 0 if self.score(self.best) < self.score(best) - _FULL[1] else idle + 1

    def _simplify(self) -> None:
        """Fewer branches and lower degrees, for as long as they are better."""
        request, before = self.request, None
        while (best := self.best) is not before and best.model.rank and not self.budget.exhausted:
            shape, before = shape_of(best.model), best
            if request.rank is None or self.enough(best):
                self.record(self.descended(moves.pruned(best)[0]))
            if (
                self.best is best
                and request.degree is None
                and not shape.spline
                and shape.degree > 2
            ):
                self.record(self.descended(moves.reshaped(best, shape.degree - 1, False)))

    def run_unrefined(self, start: FreeRun) -> None:
        """The static solver's models as they are, which only their free runs choose among."""
        self.record(start)
        request, idle = self.request, 0
        degrees: list[int | None] = (
            [request.degree] if request.degree else [2, 3, 5] * (request.basis != "spline")
        )
        degrees += [None] * (request.degree is None and request.basis != "polynomial")
        for rank in (
            [request.rank] if request.rank else range(1, (request.most or _MOST_UNREFINED) + 1)
        ):
            if idle >= 2 * _PATIENCE or self.enough(self.best) or self.budget.exhausted:
                break
            before = self.best
            for model in filter(None, (self.seeder(start.setting, rank, d) for d in degrees)):
                self.record(FreeRun(start.setting, model))
            idle = idle + 1 if self.best is before else 0

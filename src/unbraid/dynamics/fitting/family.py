"""The moves of a search for a dynamic model. Each ends in a descent on the free-run error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from unbraid.dynamics.fitting import moves
from unbraid.dynamics.fitting.criterion import EXACT, HeldOutError
from unbraid.dynamics.fitting.free_run import FreeRun, Setting
from unbraid.dynamics.fitting.moves import Shape, shape_of
from unbraid.dynamics.fitting.seeds import Coupled, one_step_model
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.search.descent import descend
from unbraid.search.stepwise import local_search

# Steps, and the least progress: of a descent that compares starts, and of any other.
_TRIAL, FULL = (12, 0.02), (80, 0.01)
_STARTS, _PERTURBATIONS = 3, 3
# A model may have at most one parameter for this many fitted values.
_SUPPORT = 3


@dataclass(frozen=True)
class DynamicFamily:
    criterion: HeldOutError
    request: Request
    coupled: Coupled | None
    context: Context

    def descended(self, fit: FreeRun, length: tuple[int, float] = FULL) -> FreeRun:
        if not fit.unknowns or not math.isfinite(fit.error):
            return fit
        return descend(fit, self.context.budget, *length)

    def grow(self, fit: FreeRun, first: Shape) -> Iterator[FreeRun]:
        """The fit with one more branch, and then ever better ones with finer branches.

        `first` is the shape of a first branch. Later ones follow those before them.
        """
        request, rank, shape = self.request, fit.rank + 1, shape_of(fit.model) or first
        if not self.has_room(fit, rank, shape):
            return
        seeded = rank == request.rank or (self.coupled is not None and request.rank is None)
        if (fit := self.larger(fit, shape, seeded=seeded)).rank == rank:
            yield fit
            yield from () if request.degree else local_search(fit, self._finer, self.criterion)

    def larger(
        self, fit: FreeRun, shape: Shape, *, starts: int = _STARTS, seeded: bool = False
    ) -> FreeRun:
        """The fit with one more branch, if that gains. If `seeded`, a one-step fit competes."""
        trials = moves.grown(fit, shape, starts, self.context.rng)
        trials += self.seeds(fit.setting, fit.rank + 1, shape) if seeded else []
        best = min((self.descended(trial, _TRIAL) for trial in trials), key=lambda fit: fit.error)
        idle = best.rank and not best.model.branches[-1].coefficients.any()
        return fit if idle else self.descended(best)

    def seeds(self, setting: Setting, rank: int, shape: Shape) -> list[FreeRun]:
        """The polynomial model that fits single steps, if it can be made to run."""
        if shape.spline:
            return []
        model = one_step_model(setting, rank, shape.size - 1, self.coupled, self.context)
        seed = None if model is None else moves.damped(setting, model)
        return [] if seed is None or seed.runs is None else [moves.reshaped(seed, shape)]

    def _finer(self, fit: FreeRun) -> Iterator[FreeRun]:
        shape = (own := shape_of(fit.model)) and own.finer
        wanted = shape and not self.criterion.sufficient(fit)
        if shape and wanted and self.has_room(fit, self.request.rank or fit.rank, shape):
            yield self.descended(moves.reshaped(fit, shape), (2 * _TRIAL[0], _TRIAL[1]))

    def perturb(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Fits of the same rank: a branch is added, and the least useful is dropped."""
        if (shape := shape_of(fit.model)) and fit.error > EXACT:
            for _ in range(_PERTURBATIONS):
                smaller = moves.pruned(self.larger(fit, shape, starts=1))[:2]
                trials = [self.descended(trial, _TRIAL) for trial in smaller]
                yield self.descended(min(trials, key=lambda fit: fit.error))

    def prune(self, fit: FreeRun) -> Iterator[FreeRun]:
        """The fit with a branch fewer, and the one with a degree less, as far as those are free."""
        if (shape := shape_of(fit.model)) is None or self.context.budget.exhausted:
            return
        if self.request.rank is None or self.criterion.sufficient(fit):
            yield self.descended(moves.pruned(fit)[0])
        if self.request.degree is None and not shape.spline and shape.size > 3:
            yield self.descended(moves.reshaped(fit, Shape(shape.size - 1)))

    def has_room(self, fit: FreeRun, rank: int, shape: Shape) -> bool:
        """Whether the data, the user's limits and the budget allow a model of that size."""
        (n, m), criterion = (len(fit.model.W), len(fit.model.V)), self.criterion
        size = n * (1 + m) + rank * (m + n - 3 + shape.size + 2 * shape.spline)
        supported = size <= min(fit.setting.task.distinct / _SUPPORT, criterion.largest)
        return rank <= criterion.most and supported and not self.context.budget.exhausted

"""The moves of a search for a dynamic model. Each ends in a descent on the free-run error."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from unbraid.dynamics.fitting import screening
from unbraid.dynamics.fitting.criterion import FEWEST, HeldOutError, advantage
from unbraid.dynamics.fitting.seeds import CoupledSystem, one_step_model
from unbraid.dynamics.fitting.structure import Structure
from unbraid.dynamics.fitting.validation import EXACT
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.moves import (
    FIRST_POLYNOMIAL,
    FIRST_SPLINE,
    BranchShape,
    shape_of,
)
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.search.criterion import HANDICAP
from unbraid.search.descent import descend

# Steps, and the least progress: of a descent that compares starts, and of any other.
TRIAL, FULL = (10, 0.02), (50, 0.01)
# A trial that ends within this of its rival may yet beat it.
_CLOSE = TRIAL[1] / 4
_STARTS, _PERTURBATIONS = 3, 2
# A model may have at most one free parameter for this many fitted values.
_SUPPORT = 3
# A polynomial is tried in place of a spline if it follows all but this share of its curved part.
_POLYNOMIAL = 0.1


@dataclass(frozen=True)
class DynamicFamily:
    structure: Structure
    criterion: HeldOutError
    request: Request
    coupled: CoupledSystem | None
    context: Context

    @property
    def first_shape(self) -> BranchShape:
        """That of a new branch: a spline, which stays tame past its range, if that is allowed."""
        if self.request.degree:
            return BranchShape(self.request.degree + 1)
        return FIRST_POLYNOMIAL if self.request.basis == "polynomial" else FIRST_SPLINE

    def descended(
        self,
        fit: FreeRun,
        length: tuple[int, float] = FULL,
        hopeless: Callable[[FreeRun], bool] = lambda _: False,
    ) -> FreeRun:
        if not fit.unknowns or not math.isfinite(fit.error):
            return fit
        return descend(
            self.structure.conditioned(fit), self.context.budget, *length, hopeless=hopeless
        )

    def lines(self, start: FreeRun) -> Iterator[FreeRun]:
        """A linear model, fitted; and fitted by prewhitened errors too, if its own are smooth."""
        length = 2 * TRIAL[0], TRIAL[1]
        yield (plain := self.descended(start, length))
        if plain.independent < FEWEST and plain.prior is not None and plain.error > EXACT:
            trials = (self.descended(fit.reweighted(), TRIAL) for fit in (start, plain))
            yield self.descended(
                max(trials, key=lambda fit: advantage(fit, plain)).reweighted(), length
            )

    def grow(self, fit: FreeRun) -> Iterator[FreeRun]:
        """The fit with one more branch, and then ever better ones of that rank."""
        request, rank = self.request, fit.rank + 1
        if not self.has_room(fit, rank, self.first_shape):
            return
        fit = fit.reweighted() if fit.prewhitened else fit
        seeded = rank == request.rank or (self.coupled is not None and request.rank is None)
        if (larger := self.larger(fit, seeded=seeded)).rank == rank:
            yield larger
            # A branch that does not repay its size has changed nothing that was settled before.
            if rank in (1, request.rank) or advantage(larger, fit) > 0:
                yield from self.adjust(larger)

    def adjust(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Ever better fits of the same rank: with other shapes of branch, and of other orders."""
        # A larger model must gain more than a descent of the same one might have.
        margins = {self._finer: FULL[1], self._longer: FULL[1], self._shorter: 0}
        for move, margin in (margins | {self._polynomial: 0}).items():
            while better := next((new for new in move(fit) if advantage(new, fit) > margin), None):
                yield (fit := better)

    def larger(self, fit: FreeRun, *, starts: int = _STARTS, seeded: bool = False) -> FreeRun:
        """The fit with one more branch, if that gains. If `seeded`, a one-step fit competes."""
        if not math.isfinite(fit.error):
            return fit
        fit, shape = self.structure.conditioned(fit), self.first_shape
        places = screening.promising(fit, starts, self.context.rng)
        trials = [moves.grown(fit, v, w, shape) for v, w in places]
        trials += self.seeds(fit, fit.rank + 1) if seeded else []
        found = list[FreeRun]()
        for trial in sorted((self.descended(t, TRIAL) for t in trials), key=lambda fit: fit.error):
            if trial.rank and not trial.model.branches[-1].coefficients.any():
                break
            found.append(self.descended(trial))
            # Polynomials that fit closest often diverge soonest, so then the next has its turn.
            if not self.criterion.brittle(found[-1]):
                break
        return min(found, key=self.criterion.loss) if len(found) > 1 else (found or [fit])[0]

    def seeds(self, fit: FreeRun, rank: int) -> list[FreeRun]:
        """The polynomial model that fits single steps, if those are known and it can be run."""
        unknown = fit.task.loop.hidden and self.coupled is None
        if unknown or self.request.basis == "spline" or self.context.budget.exhausted:
            return []
        shape = BranchShape((self.request.degree or 3) + 1)
        model = one_step_model(fit.setting, rank, shape.size - 1, self.coupled, self.context)
        seed = None if model is None else moves.damped(fit, model)
        if seed is None or seed.runs is None:
            return []
        return [moves.reshaped(seed, dict.fromkeys(range(seed.rank), shape))]

    def _tried(self, fit: FreeRun, starts: Iterable[FreeRun]) -> Iterator[FreeRun]:
        """The best of these starts after a few steps, descended in full if it may beat the fit."""
        if self.context.budget.exhausted:
            return
        trials = [self._raced(start, fit) for start in starts if self._supported(start)]
        best = max(trials, key=lambda trial: advantage(trial, fit), default=None)
        if best and advantage(best, fit) > -_CLOSE:
            yield self.descended(best)

    def _raced(self, start: FreeRun, rival: FreeRun) -> FreeRun:
        """A trial descent, which is given up once its pace could not bring it close to `rival`."""
        leads = list[float]()

        def hopeless(iterate: FreeRun) -> bool:
            if (lead := advantage(iterate, rival)) not in leads:
                leads.append(lead)
            return len(leads) > 2 and lead + TRIAL[0] / 2 * (lead - leads[-3]) < -_CLOSE

        return self.descended(start, TRIAL, hopeless)

    def _polynomial(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Polynomials in place of splines, where a branch's shape is plain and its effect large."""
        if self.request.basis != "auto":
            return
        shapes = {}
        for i in (i for i, g in enumerate(fit.model.branches) if shape_of(g).spline):
            sizes = (
                size for size in (4, 6) if moves.misfit(fit, i, BranchShape(size)) < _POLYNOMIAL
            )
            if (size := next(sizes, 0)) and moves.without(fit, i).error > HANDICAP * fit.error:
                shapes[i] = BranchShape(size)
        if shapes:
            yield from self._tried(fit, [moves.reshaped(fit, shapes)])
        if len(shapes) > 1:
            singles = (moves.reshaped(fit, {i: shape}) for i, shape in shapes.items())
            yield from self._tried(fit, [min(singles, key=lambda single: single.error)])

    def _finer(self, fit: FreeRun) -> Iterator[FreeRun]:
        """The branches that gain most from more coefficients get them."""
        shapes = {i: shape_of(g).finer for i, g in enumerate(fit.model.branches)}
        finer = {i: shape for i, shape in shapes.items() if shape}
        if self.request.degree or not finer or self.criterion.sufficient(fit):
            return
        for widely in (False, True):
            chosen = screening.worth_refining(moves.reshaped(fit, finer, widely=widely), fit, finer)
            if chosen:
                yield from self._tried(
                    fit, [moves.reshaped(fit, {i: finer[i] for i in chosen}, widely=widely)]
                )
                return

    def _longer(self, fit: FreeRun) -> Iterator[FreeRun]:
        """A higher order, unless it loses when held out: more of the past can fit any noise."""
        if not self.criterion.sufficient(fit):
            limit = (1 + TRIAL[1]) * self.criterion.loss(fit)
            found = self._tried(fit, self.structure.longer(fit, self.context.rng))
            yield from (new for new in found if self.criterion.loss(new) <= limit)

    def _shorter(self, fit: FreeRun) -> Iterator[FreeRun]:
        if not self.context.budget.exhausted:
            starts = sorted(self.structure.shorter(fit), key=lambda start: start.error)
            yield from self._tried(fit, starts[:2])

    def perturb(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Fits of the same rank: by other weights, or with a branch added and the weakest gone."""
        if fit.rank and fit.error > EXACT:
            if fit.prewhitened:
                yield from (self.descended(other) for other in (fit.reweighted(), fit.plain()))
            for _ in range(_PERTURBATIONS):
                yield from self._tried(fit, moves.pruned(self.larger(fit, starts=1))[:2])

    def prune(self, fit: FreeRun) -> Iterator[FreeRun]:
        """The fit with a branch fewer, a coarser branch or a lower order, where those are free."""
        if self.context.budget.exhausted:
            return
        if fit.rank and (self.request.rank is None or self.criterion.sufficient(fit)):
            yield self.descended(moves.pruned(fit)[0])
        shapes = {i: shape_of(g).coarser for i, g in enumerate(fit.model.branches)}
        if self.request.degree is None:
            starts = [moves.reshaped(fit, {i: shape}) for i, shape in shapes.items() if shape]
            yield from self._tried(fit, sorted(starts, key=lambda start: start.error)[:1])
        yield from self._shorter(fit)
        yield from self._polynomial(fit)

    def has_room(self, fit: FreeRun, rank: int, shape: BranchShape) -> bool:
        """Whether the data, the user's limits and the budget allow more branches of that shape."""
        each = len(fit.model.W) + len(fit.model.V) - 3 + shape.size + 2 * shape.spline
        room = self._supported(fit, (rank - fit.rank) * each)
        return room and rank <= self.criterion.most and not self.context.budget.exhausted

    def _supported(self, fit: FreeRun, more: int = 0) -> bool:
        free = fit.free_parameters + more <= fit.task.distinct / _SUPPORT
        return free and fit.parameters + more <= self.criterion.largest

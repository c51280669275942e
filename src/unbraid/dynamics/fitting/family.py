"""The moves of a search for a dynamic model. Each ends in a descent on the free-run error."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.fitting import screening
from unbraid.dynamics.fitting.criterion import (
    LEAST_INDEPENDENT,
    HeldOutError,
    advantage,
    effective_count,
)
from unbraid.dynamics.fitting.seeds import CoupledSystem, one_step_model
from unbraid.dynamics.fitting.structure import Structure
from unbraid.dynamics.fitting.validation import EXACT_RUN_ERROR
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.disturbances import with_noise_order, without_drift
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.moves import (
    FIRST_POLYNOMIAL,
    FIRST_SPLINE,
    BranchShape,
    shape_of,
)
from unbraid.numerics.linalg import rms
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.search.criterion import DEGENERACY_PENALTY
from unbraid.search.descent import descend
from unbraid.search.stepwise import Move


class DescentLimits(NamedTuple):
    steps: int
    min_relative_gain: float  # a descent ends once its error falls by less than this share


# The limits of a descent that only compares starts, and of any other.
TRIAL, FULL = DescentLimits(10, 0.02), DescentLimits(50, 0.01)
# A trial that ends within this of its rival may yet beat it.
_CLOSE = TRIAL.min_relative_gain / 4
_STARTS, _PERTURBATIONS = 3, 2
# A model may have at most one free parameter for this many fitted values.
_VALUES_PER_PARAMETER = 3
# A polynomial is tried in place of a spline if it follows all but this share of its curved part.
_POLYNOMIAL_MISFIT = 0.1


@dataclass(frozen=True)
class DynamicFamily:
    """The moves from a dynamic fit to its fitted neighbours, within the user's request."""

    structure: Structure
    criterion: HeldOutError
    request: Request
    source_system: CoupledSystem | None  # the given model that is to be decoupled
    context: Context

    @property
    def first_shape(self) -> BranchShape:
        """Return the shape of a new branch. Splines are preferred, as they extrapolate linearly."""
        if self.request.degree:
            return BranchShape(self.request.degree + 1)
        return FIRST_POLYNOMIAL if self.request.basis_class.is_polynomial else FIRST_SPLINE

    def descend(
        self,
        fit: FreeRun,
        limits: DescentLimits = FULL,
        hopeless: Callable[[FreeRun], bool] = lambda _: False,
    ) -> FreeRun:
        """Return the fit after Levenberg-Marquardt steps, which end early if it is `hopeless`."""
        if not fit.n_unknowns or not math.isfinite(fit.error):
            return fit
        return descend(
            self.structure.recondition(fit), self.context.budget, *limits, hopeless=hopeless
        )

    def fit_linear(self, start: FreeRun) -> Iterator[FreeRun]:
        """Yield the fitted linear model, and a prewhitened fit too if its errors are smooth."""
        limits = TRIAL._replace(steps=2 * TRIAL.steps)
        if start.task.loop.disturbances:
            yield from self.fit_with_noise_order(start, limits)
            return
        yield (plain := self.descend(start, limits))
        smooth = plain.n_independent < LEAST_INDEPENDENT
        if smooth and plain.prior is not None and plain.error > EXACT_RUN_ERROR:
            trials = (self.descend(fit.prewhiten(), TRIAL) for fit in (start, plain))
            best = max(trials, key=lambda fit: advantage(fit, plain))
            yield self.descend(best.prewhiten(), limits)

    def fit_with_noise_order(
        self, start: FreeRun, limits: DescentLimits = FULL
    ) -> Iterator[FreeRun]:
        """Yield the descended fit, and then ever longer noise models while they gain."""
        yield (fit := self.descend(start, limits))
        while better := self._first_gain(self._try_higher_noise_order, fit, _CLOSE):
            yield (fit := better)

    def with_best_dead_times(self, fit: FreeRun) -> FreeRun:
        """Return the fit after a pattern search over its dead times.

        The first moves are as long as the slowest time constant, which may be hiding a dead time.
        """
        size = int(min(1 / max(1 - fit.pole_radius, 1e-9), fit.task.shortest_record / 8)) + 1
        while size:
            fits = self._try_starts(fit, self.structure.other_dead_times(fit, size))
            better = next((new for new in fits if advantage(new, fit) > 0), None)
            fit, size = (better, size) if better else (fit, size // 2)
        return fit

    def without_needless_terms(self, fit: FreeRun) -> FreeRun:
        """Return the fit without direct feedthrough and without drift, unless the data need them.

        A drift that is not there is more than a spare parameter: its pole can go anywhere.
        """
        fit = self._first_as_good(fit, self.structure.without_feedthrough(fit), 0)
        if fit.task.loop.disturbances and fit.task.loop.hidden and math.isfinite(fit.error):
            fit = self._first_as_good(fit, [without_drift(fit)], _CLOSE)
        return fit

    def _first_as_good(self, fit: FreeRun, starts: Iterable[FreeRun], margin: float) -> FreeRun:
        """Return the best descent from the starts if it loses at most `margin`, else the fit."""
        fits = self._try_starts(fit, starts)
        return next((new for new in fits if self.is_as_good(new, fit, margin)), fit)

    def is_as_good(self, simpler: FreeRun, fit: FreeRun, margin: float = 0.0) -> bool:
        """Return whether the fitted samples favour the simpler fit, and the held-out ones allow it.

        Those are few, so a difference within their standard error does not count.
        """
        criterion = self.criterion
        scatter = max(TRIAL.min_relative_gain, effective_count(fit) ** -0.5)
        new, old = (rms(criterion.run_errors(each).worse) for each in (simpler, fit))
        is_close = new <= np.maximum((1 + scatter) * old, EXACT_RUN_ERROR)
        holds_out = bool(is_close) and criterion.loss(simpler) <= (1 + scatter) * criterion.loss(
            fit
        )
        is_enough = criterion.is_sufficient(simpler) or not criterion.is_sufficient(fit)
        return advantage(simpler, fit) >= -margin and holds_out and is_enough

    def grow(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield the fit with one more branch if there is room, then better fits of that rank."""
        request, rank = self.request, fit.rank + 1
        if not self.has_room(fit, rank, self.first_shape):
            return
        fit = fit.prewhiten() if fit.is_prewhitened else fit
        seeded = rank == request.rank or (self.source_system is not None and request.rank is None)
        if (larger := self.add_branch(fit, seeded=seeded)).rank == rank:
            yield larger
            # Shapes and orders need no new search if the branch gained less than its penalty.
            if rank in (1, request.rank) or advantage(larger, fit) > 0:
                yield from self.adjust(larger)

    def adjust(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield ever better fits of the same rank, with other branch shapes and other orders."""
        # A larger model must gain more than a descent of the same one might have.
        for move, margin in (
            (self._try_finer, FULL.min_relative_gain),
            (self._try_higher_noise_order, _CLOSE),
            (self._try_higher_order, FULL.min_relative_gain),
            (self._try_lower_order, 0),
            (self._try_polynomials, 0),
        ):
            while better := self._first_gain(move, fit, margin):
                yield (fit := better)

    def _first_gain(self, move: Move[FreeRun], fit: FreeRun, margin: float) -> FreeRun | None:
        """Return the first of the move's fits that leads `fit` by the margin, if there is one."""
        return next((new for new in move(fit) if advantage(new, fit) > margin), None)

    def add_branch(self, fit: FreeRun, *, starts: int = _STARTS, seeded: bool = False) -> FreeRun:
        """Return the fit with one more branch, or the fit itself if no new branch gains.

        If `seeded`, a fit to single steps competes with the `starts` screened directions.
        """
        if not math.isfinite(fit.error):
            return fit
        fit, shape = self.structure.recondition(fit), self.first_shape
        places = screening.best_new_branches(fit, starts, self.context.rng)
        trials = [moves.add_zero_branch(fit, v, w, shape) for v, w in places]
        trials += self.one_step_starts(fit, fit.rank + 1) if seeded else []
        fits = list[FreeRun]()
        for trial in sorted((self.descend(t, TRIAL) for t in trials), key=lambda fit: fit.error):
            if trial.rank and not trial.model.branches[-1].coefficients.any():
                break
            fits.append(self.descend(trial))
            # Polynomials that fit closest often diverge soonest, so then the next has its turn.
            if not self.criterion.diverges_on_slightly_larger_inputs(fits[-1]):
                break
        return min(fits, key=self.criterion.loss) if len(fits) > 1 else (fits or [fit])[0]

    def one_step_starts(self, fit: FreeRun, rank: int) -> list[FreeRun]:
        """Return the polynomial fit to single steps in a list, if they are known and it runs."""
        states_unknown = fit.task.loop.hidden and self.source_system is None
        if states_unknown or not self.request.allows_polynomials or self.context.budget.exhausted:
            return []
        shape = BranchShape((self.request.degree or 3) + 1)
        model = one_step_model(fit.setting, rank, shape.size - 1, self.source_system, self.context)
        seed = None if model is None else moves.damp_branches(fit, model)
        if seed is None or seed.runs is None:
            return []
        return [moves.reshape_branches(seed, dict.fromkeys(range(seed.rank), shape))]

    def _try_starts(self, fit: FreeRun, starts: Iterable[FreeRun]) -> Iterator[FreeRun]:
        """Yield the best start after short trials, descended in full, if it may beat the fit."""
        if self.context.budget.exhausted:
            return
        trials = [self._trial_descent(start, fit) for start in filter(self._is_allowed, starts)]
        best = max(trials, key=lambda trial: advantage(trial, fit), default=None)
        if best and advantage(best, fit) > -_CLOSE:
            yield self.descend(best)

    def _trial_descent(self, start: FreeRun, rival: FreeRun) -> FreeRun:
        """Return a short descent, which is abandoned once it is too slow to approach `rival`."""
        leads = list[float]()

        def hopeless(iterate: FreeRun) -> bool:
            if (lead := advantage(iterate, rival)) not in leads:
                leads.append(lead)
            return len(leads) > 2 and lead + TRIAL.steps / 2 * (lead - leads[-3]) < -_CLOSE

        return self.descend(start, TRIAL, hopeless)

    def _try_polynomials(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield fits with polynomials for those splines of large effect that are nearly such."""
        if self.request.basis != "auto":
            return
        shapes = {}
        for i in (i for i, g in enumerate(fit.model.branches) if shape_of(g).spline):
            options = map(BranchShape, (4, 6))
            new = next((s for s in options if moves.misfit(fit, i, s) < _POLYNOMIAL_MISFIT), None)
            if new and moves.drop_branch(fit, i).error > DEGENERACY_PENALTY * fit.error:
                shapes[i] = new
        if shapes:
            yield from self._try_starts(fit, [moves.reshape_branches(fit, shapes)])
        if len(shapes) > 1:
            singles = (moves.reshape_branches(fit, {i: shape}) for i, shape in shapes.items())
            yield from self._try_starts(fit, [min(singles, key=lambda single: single.error)])

    def _try_finer(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield a fit with more coefficients in the branches that promise to gain most."""
        shapes = {i: shape_of(g).finer for i, g in enumerate(fit.model.branches)}
        finer = {i: shape for i, shape in shapes.items() if shape}
        if self.request.degree or not finer or self.criterion.is_sufficient(fit):
            return
        for widely in (False, True):
            all_finer = moves.reshape_branches(fit, finer, widely=widely)
            if chosen := screening.worth_refining(all_finer, fit, finer):
                start = moves.reshape_branches(fit, {i: finer[i] for i in chosen}, widely=widely)
                yield from self._try_starts(fit, [start])
                return

    def _try_higher_order(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield a fit of a higher order, unless its held-out score shows that it overfits."""
        if not self.criterion.is_sufficient(fit):
            limit = (1 + TRIAL.min_relative_gain) * self.criterion.loss(fit)
            fits = self._try_starts(fit, self.structure.higher_orders(fit, self.context.rng))
            yield from (new for new in fits if self.criterion.loss(new) <= limit)

    def _try_higher_noise_order(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield a fit with one more lag of each disturbance, if it has a noise model."""
        if (order := fit.task.loop.noise_order) and not self.criterion.is_sufficient(fit):
            yield from self._try_starts(fit, [with_noise_order(fit, order + 1)])

    def _try_lower_order(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield a fit with fewer states or lags, and one with a shorter noise model."""
        if not self.context.budget.exhausted:
            starts = sorted(self.structure.lower_orders(fit), key=lambda start: start.error)
            yield from self._try_starts(fit, starts[:2])
            if (order := fit.task.loop.noise_order) > 1:
                yield from self._try_starts(fit, [with_noise_order(fit, order - 1)])

    def perturb(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield fits of the same rank: weighted anew, or with a branch added and one dropped."""
        if fit.rank and fit.error > EXACT_RUN_ERROR:
            if fit.is_prewhitened:
                yield from map(self.descend, (fit.prewhiten(), fit.without_prewhitening()))
            for _ in range(_PERTURBATIONS):
                larger = self.add_branch(fit, starts=1)
                yield from self._try_starts(fit, moves.drop_each_branch(larger)[:2])

    def prune(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield smaller fits: a branch fewer, a coarser one, a lower order, or polynomials."""
        if self.context.budget.exhausted:
            return
        if fit.rank and (self.request.rank is None or self.criterion.is_sufficient(fit)):
            yield self.descend(moves.drop_each_branch(fit)[0])
        shapes = {i: shape_of(g).coarser for i, g in enumerate(fit.model.branches)}
        if self.request.degree is None:
            starts = [moves.reshape_branches(fit, {i: new}) for i, new in shapes.items() if new]
            yield from self._try_starts(fit, sorted(starts, key=lambda start: start.error)[:1])
        yield from self._try_lower_order(fit)
        yield from self._try_polynomials(fit)

    def has_room(self, fit: FreeRun, rank: int, shape: BranchShape) -> bool:
        """Return whether the data, the limits and the budget allow growth to `rank` branches."""
        added = len(fit.model.W) + len(fit.model.V) - 3 + shape.size + (2 if shape.spline else 0)
        room = self._is_allowed(fit, (rank - fit.rank) * added)
        return room and rank <= self.criterion.most and not self.context.budget.exhausted

    def _is_allowed(self, fit: FreeRun, more: int = 0) -> bool:
        """Return whether the data and `max_parameters` allow the fit and `more` parameters."""
        free = fit.free_parameters + more <= fit.task.n_distinct / _VALUES_PER_PARAMETER
        return free and fit.parameters + more <= self.criterion.max_parameters

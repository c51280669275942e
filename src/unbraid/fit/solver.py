"""Steps 2 to 5 at one rank and degree: start algebraically, descend, and restart with purpose."""

import itertools
import math

import numpy as np

from unbraid.fit import moves
from unbraid.fit.objective import Fit, Objective
from unbraid.fit.slices import Slices
from unbraid.numerics.optimiser import DENSE_LIMIT, ROUNDING, minimise

# Terms that grow and cancel are how a fit imitates a rank that it does not have. Up to the first
# of these factors they are sound, and beyond the second never. In between, a fit is sound if its
# error is no more than some roundings of its terms, which an imitation does not reach.
_CANCELLATION = (20.0, 1e3)
_ROUNDINGS = 20
# An exact fit whose terms cancel less than this is as good as any other.
_CALM = 4.0

# An algebraic start this good has only lost digits, and is polished before any other is tried.
_PROMISING = 1e-5
# A large problem, whose steps are dear, is not polished below this error.
_LARGE_GOAL = 1e-13
# While it has spare branches, a fit need only show that it is on its way to zero.
_ROUGH_GOAL = 1e-8
# Step limits: for a fit at its final rank, with all its spare branches, and between prunings.
_STEPS, _SPARE_STEPS, _PRUNING_STEPS = 200, 50, 10
# Steps that a promising fit may still take once the work is spent.
_LAST_STEPS = 10
# The least recent progress for which a descent goes on: among starts, and for the answer.
_EXPLORING, _FINISHING = 0.02, 1e-9
_SPARE_SHARE = 0.25
# Restarts at the rank that the user gave, and at each rank of a search; first where an exact
# answer may exist, then where it cannot.
_RESTARTS_GIVEN = (80, 10)
_RESTARTS_SEARCHED = (8, 1)
# Errors this close, relatively, come from the same minimum.
_SAME_MINIMUM = 1e-3
# Independent starts that must end in the best minimum before it is believed to be the lowest.
_CONFIRMATIONS = 4


def is_degenerate(fit: Fit, rounding: float) -> bool:
    """`rounding` is the relative error of the data."""
    factor = fit.cancellation
    explained = fit.error <= _ROUNDINGS * max(rounding, ROUNDING * factor)
    return factor > _CANCELLATION[bool(explained)]


class Solver:
    """A fit within `tolerance` ends the work."""

    def __init__(self, slices: Slices, tolerance: float, rng: np.random.Generator) -> None:
        self.slices, self.tolerance, self.rng = slices, tolerance, rng

    def solved(self, fit: Fit) -> bool:
        return fit.error <= self.tolerance and not self.degenerate(fit)

    def degenerate(self, fit: Fit) -> bool:
        return is_degenerate(fit, self.slices.problem.rounding)

    def algebraic(self, objective: Objective, rank: int, *, rough: bool) -> list[Fit]:
        """The algebraic starts, best first. If one is exact, it is the only one."""
        fits = []
        for V, W in self.slices.starts(rank, self.rng, rough=rough):
            fit = Fit(objective, V, W)
            if fit.error < max(_PROMISING, self.tolerance):
                fit = self._descend(fit)
                if self.solved(fit):
                    return [self._shed(fit)]
            fits.append(fit)
        return sorted(fits, key=lambda fit: fit.error)

    def best(self, objective: Objective, rank: int, starts: list[Fit], *, searching: bool) -> Fit:
        """The best fit with at most `rank` branches, from `starts` and then from restarts."""
        effort = objective.effort
        hopeless = self.slices.needs(rank + 1) or self.slices.rules_out(objective.basis.degree)
        restarts = (_RESTARTS_SEARCHED if searching else _RESTARTS_GIVEN)[hopeless]
        best, confirmations = moves.empty(objective), 0
        for attempt in range(len(starts) + restarts):
            if attempt > 0 and (effort.exhausted or (hopeless and not effort.plentiful)):
                break
            fresh = False
            if attempt < len(starts):
                fit = self._descend(moves.grown(starts[attempt], rank, self.rng))
            # Every other restart keeps the best fit's calm branches, which are mostly right.
            elif (attempt - len(starts)) % 2:
                sound = moves.keeping(best, best.cancellations <= _CALM)
                fit = self._pruned_to(moves.grown(sound, _with_spares(rank), self.rng), rank)
            else:
                fit, fresh = self._restart(objective, rank), True
            if fit.error <= self.tolerance and self.solved(fit := self._shed(fit)):
                return self._calmest(fit)
            if fit.error < _PROMISING and self.degenerate(fit):
                confirmations += fresh
            elif fit.error < (1 - _SAME_MINIMUM) * best.error:
                confirmations = int(fresh)
            elif fit.error < (1 + _SAME_MINIMUM) * best.error:
                confirmations += fresh
            best = min(best, fit, key=lambda fit: fit.error)
            if confirmations == _CONFIRMATIONS:
                break
        return best

    def finish(self, fit: Fit) -> Fit:
        """Settle an inexact fit in its minimum."""
        return fit if fit.rank == 0 else self._descend(fit, progress=_FINISHING)

    def _shed(self, fit: Fit) -> Fit:
        """Drop branches from an exact fit for as long as it stays exact."""
        while fit.rank > 1 and not self.slices.needs(fit.rank):
            smaller = self._descend(moves.pruned(fit))
            if smaller.error > self.tolerance or (self.solved(fit) and not self.solved(smaller)):
                break
            fit = smaller
        return fit

    def _calmest(self, fit: Fit) -> Fit:
        """If exact fits are many, look among them for one whose terms cancel less."""
        for _ in range(_CONFIRMATIONS):
            if fit.cancellation <= _CALM or fit.objective.effort.exhausted:
                break
            other = self._restart(fit.objective, fit.rank)
            if self.solved(other):
                if math.isclose(other.cancellation, fit.cancellation, rel_tol=_SAME_MINIMUM):
                    break
                fit = min(fit, other, key=lambda fit: fit.cancellation)
        return fit

    def _restart(self, objective: Objective, rank: int) -> Fit:
        return self._pruned_to(moves.drawn(objective, _with_spares(rank), self.rng), rank)

    def _pruned_to(self, fit: Fit, rank: int) -> Fit:
        steps = _SPARE_STEPS
        while fit.rank > rank:
            fit = moves.pruned(self._descend(fit, steps=steps, goal=_ROUGH_GOAL))
            steps = _PRUNING_STEPS
        return self._descend(fit)

    def _descend(
        self,
        fit: Fit,
        *,
        steps: int = _STEPS,
        progress: float = _EXPLORING,
        goal: float = ROUNDING,
    ) -> Fit:
        objective, allowance = fit.objective, itertools.count(_LAST_STEPS, -1)

        def proceed(point: Fit) -> bool:
            objective.effort.report(point.rank, objective.basis.degree, point.error)
            return not objective.effort.exhausted or (
                point.error < _PROMISING and next(allowance) > 0
            )

        if fit.V.size + fit.C.size + fit.W.size > DENSE_LIMIT:
            goal = max(goal, _LARGE_GOAL)
        fit = minimise(fit, steps=steps, progress=progress, goal=goal, proceed=proceed)
        objective.effort.report(fit.rank, objective.basis.degree, fit.error)
        return fit


def _with_spares(rank: int) -> int:
    return rank + math.ceil(_SPARE_SHARE * rank)

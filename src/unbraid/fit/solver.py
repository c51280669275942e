"""Steps 2 to 5 at one rank and degree: start algebraically, descend, and restart with purpose."""

import math
from collections.abc import Iterator

import numpy as np

from unbraid.fit import moves
from unbraid.fit.objective import Fit, Objective
from unbraid.fit.slices import Slices
from unbraid.numerics.optimiser import DENSE_LIMIT, ROUNDING, minimise

# Terms this many times larger than their sum are how a fit imitates a rank that it does not have.
# Such a fit is never exact, whatever its error.
MAX_CANCELLATION = 1e3
# An inexact fit whose terms cancel this much is degenerate, and a poor start for any other.
DEGENERATE_CANCELLATION = 20.0

# An algebraic start this good has only lost digits, and is polished before any other is tried.
_PROMISING = 1e-5
# A large problem, whose steps are dear, is not polished below this error.
_LARGE_GOAL = 1e-13
# While it has spare branches, a fit need only show that it is on its way to zero.
_ROUGH_GOAL = 1e-8
# Step limits: for a fit at its final rank, with all its spare branches, and between prunings.
_STEPS, _SPARE_STEPS, _PRUNING_STEPS = 200, 50, 10
# The least recent progress for which a descent goes on: among starts, and for the answer.
_EXPLORING, _FINISHING = 0.02, 1e-9
_SPARE_SHARE = 0.25
# Errors this close, relatively, come from the same minimum.
_SAME_MINIMUM = 1e-3
# Independent starts that must end in the best minimum before it is believed to be the lowest.
_CONFIRMATIONS = 4


class Solver:
    """A fit within `tolerance` ends the work."""

    def __init__(self, slices: Slices, tolerance: float, rng: np.random.Generator) -> None:
        self.slices, self.tolerance, self.rng = slices, tolerance, rng

    def solved(self, fit: Fit) -> bool:
        return fit.error <= self.tolerance and fit.cancellation <= MAX_CANCELLATION

    def algebraic(self, objective: Objective, rank: int) -> list[Fit]:
        """The algebraic starts, best first. If one is exact, it is the only one."""
        fits = []
        for V, W in self.slices.starts(rank, self.rng):
            fit = Fit(objective, V, W)
            if fit.error < max(_PROMISING, self.tolerance):
                fit = self._descend(fit, _STEPS, _EXPLORING, always=True)
                if self.solved(fit):
                    return [fit]
            fits.append(fit)
        return sorted(fits, key=lambda fit: fit.error)

    def best(self, objective: Objective, rank: int, starts: list[Fit], restarts: int) -> Fit:
        """The best fit with at most `rank` branches, from `starts` and then from restarts."""
        best, confirmations = moves.empty(objective), 0
        for attempt, start in enumerate(self._padded(starts, restarts)):
            if objective.effort.exhausted and attempt > 0:
                break
            # Every other restart keeps the best fit's branches, most of which are usually right.
            independent = start is None and (
                (attempt - len(starts)) % 2 == 0 or best.cancellation > DEGENERATE_CANCELLATION
            )
            spare = rank + math.ceil(_SPARE_SHARE * rank)
            if independent:
                fit = self._pruned_to(moves.drawn(objective, spare, self.rng), rank)
            elif start is None:
                fit = self._pruned_to(moves.grown(best, spare, self.rng), rank)
            else:
                fit = self._descend(moves.grown(start, rank, self.rng), _STEPS, _EXPLORING)
            if fit.error <= self.tolerance and self.solved(fit := self.shed(fit)):
                return fit
            if fit.error < (1 - _SAME_MINIMUM) * best.error:
                confirmations = 0
            confirmations += independent and fit.error < (1 + _SAME_MINIMUM) * best.error
            best = min(best, fit, key=lambda fit: fit.error)
            if confirmations == _CONFIRMATIONS:
                break
        return best

    def shed(self, fit: Fit) -> Fit:
        """Drop branches from an exact fit for as long as it stays exact."""
        while fit.rank > max(self.slices.least_rank, 1):
            smaller = self._descend(moves.pruned(fit), _STEPS, _EXPLORING)
            if smaller.error > self.tolerance or (self.solved(fit) and not self.solved(smaller)):
                break
            fit = smaller
        return fit

    def finish(self, fit: Fit) -> Fit:
        """Settle an inexact fit in its minimum."""
        return fit if fit.rank == 0 else self._descend(fit, _STEPS, _FINISHING)

    @staticmethod
    def _padded(starts: list[Fit], restarts: int) -> Iterator[Fit | None]:
        yield from starts
        yield from [None] * restarts

    def _pruned_to(self, fit: Fit, rank: int) -> Fit:
        steps = _SPARE_STEPS
        while fit.rank > rank:
            fit = moves.pruned(self._descend(fit, steps, _EXPLORING, goal=_ROUGH_GOAL))
            steps = _PRUNING_STEPS
        return self._descend(fit, _STEPS, _EXPLORING)

    def _descend(
        self, fit: Fit, steps: int, progress: float, *, goal: float = ROUNDING, always: bool = False
    ) -> Fit:
        """`always` descends even when the work is spent."""
        objective = fit.objective

        def proceed(point: Fit) -> bool:
            objective.effort.report(point.rank, objective.basis.degree, point.error)
            return always or not objective.effort.exhausted

        if fit.V.size + fit.C.size + fit.W.size > DENSE_LIMIT:
            goal = max(goal, _LARGE_GOAL)
        proceed(fit)
        return minimise(fit, steps=steps, progress=progress, goal=goal, proceed=proceed)

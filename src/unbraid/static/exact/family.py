"""The moves of a search for an exact model with polynomial branches of one degree.

A fit at one rank starts from algebra, and then from restarts. A restart is overparametrised: it
fits a quarter more branches than are wanted, which removes most poor minima, and prunes them.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import numpy as np

from unbraid.search.context import Context
from unbraid.search.criterion import FitSummary
from unbraid.search.descent import report
from unbraid.search.multistart import KEPT_SHARE, multistart
from unbraid.search.parallel import in_order
from unbraid.static.criterion import Accuracy
from unbraid.varpro import descent, moves
from unbraid.varpro.degeneracy import sound_part
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import null_space
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.whiteness import leaves_only_noise

# An algebraic start this good has only lost digits, and is polished before any other is tried.
_PROMISING = 1e-5
# Up to this rank, the algebraic start costs less than a descent.
CHEAP_ALGEBRA = 30
# Restarts where the rank decides the answer, and on the way there; first where an exact fit may
# exist, then where it cannot.
_RESTARTS_DECISIVE, _RESTARTS_PASSING = (80, 10), (6, 1)
# Shares of the budget: up to which any restart is worth its cost; for each move to a model that is
# larger than the polynomial; and for a search or restarts that are unlikely to end in a small one.
_QUICK, _BRIEF, _THRIFT = 0.005, 0.02, 0.2
# Where a fit at the lower bound has this error, no exact model is near.
_FAR = 0.1
# Independent starts that must end in the best minimum before it is believed to be the lowest.
_CONFIRMATIONS = 4
# Rounds of descent with all the spare branches. After each pruning there is one.
_SPARE_ROUNDS = 5
# Growth of the rank: below the lower bound, where fits only show the trade-off, and above it.
_STRIDE, _STEP = 0.4, 1 / 16


@dataclass(frozen=True)
class ExactFamily:
    accuracy: Accuracy
    objective: Objective
    context: Context

    def algebraic(self, rank: int, *, rough: bool) -> list[Fit]:
        """The algebraic starts, best first. If one is exact, it is the only one."""
        fits, setup = [], self.accuracy.setup
        for V, W in setup.tensors.starts(rank, self.context.rng, rough=rough):
            report(fit := Fit(self.objective, V, W), setup.budget)
            if fit.error < max(_PROMISING, setup.tolerance):
                fit = descent.descend(fit, goal=self.objective.goal)
                if self.accuracy.exact(fit):
                    return [self.without_spares(fit)]
            fits.append(fit)
        return sorted(fits, key=lambda fit: fit.error)

    def without_spares(self, fit: Fit) -> Fit:
        """A fit that matches to rounding, less the branches that it does not need for that."""
        exact, setup = self.accuracy.exact, self.accuracy.setup
        while fit.error <= setup.tolerance and fit.rank > 1 and not setup.bound.reaches(fit.rank):
            smaller = descent.descend(moves.pruned(fit))
            if smaller.error > setup.tolerance or (exact(fit) and not exact(smaller)):
                break
            fit = smaller
        return fit

    def grow(self, fit: Fit) -> Iterator[Fit]:
        """Ever better fits at the next rank that is worth trying."""
        setup, most = self.accuracy.setup, self.accuracy.most
        if fit.rank and not setup.determined(fit.rank + 1, fit.degree):
            return
        least = setup.bound.greatest(self.accuracy.noise)
        # Once a fit is as large as the polynomial, a still larger one is not worth much work.
        large = fit.parameters >= self.objective.coefficients
        futile = large or (fit.rank >= least and fit.error > _FAR)
        if fit.rank and futile and setup.budget.used > _THRIFT and setup.request.tol is None:
            return
        rank = fit.rank + 1 + int(_STEP * fit.rank)
        if fit.rank < least:
            rank = min(least, fit.rank + max(1, int(_STRIDE * fit.rank)))
        rank = int(min(rank, most))
        algebra = rank in (least, most) or rank <= CHEAP_ALGEBRA
        starts = self.algebraic(rank, rough=True) if algebra else []
        if not (starts and self.accuracy.exact(starts[0])):
            fit = sound_part(fit) if self.accuracy.degenerate(fit) else fit
            starts.insert(0, Fit(self.objective, fit.V, fit.W))
        yield from self.at_rank(rank, starts, decisive=rank == most)

    def prune(self, fit: Fit, trials: Mapping[int, FitSummary[Fit]]) -> Iterator[Fit]:
        """The best fit with a branch fewer than a sufficient one, unless the bound forbids it."""
        accuracy, budget = self.accuracy, self.context.budget
        if fit.rank < 2 or accuracy.setup.bound.reaches(fit.rank, accuracy.leeway):
            return
        starts, exact = [moves.pruned(fit)], accuracy.exact(fit)
        if accuracy.sufficient(starts[0]):
            yield starts[0]
        free = free_branches(fit) if exact else np.zeros(fit.rank, dtype=bool)
        if (below := trials.get(fit.rank - 1)) is not None:
            if exact and not free.any():
                # The starts at that rank may all have run to a border, past a sound fit.
                yield from [descent.local_minimum(starts[0], accuracy)] if below.degenerate else []
                return
            starts.append(below.fit())
        # Three branches that can turn freely often stand for two, which pruning does not find.
        starts += [moves.keeping(fit, ~free)] * _CONFIRMATIONS if free.any() else []
        # Each try may double the work so far.
        with budget.limited(max(budget.used, _THRIFT / 2)), self._work_on(fit):
            *_, best = self.at_rank(fit.rank - 1, starts, decisive=bool(free.any()) or not exact)
        yield best

    def at_rank(self, rank: int, starts: list[Fit], *, decisive: bool) -> Iterator[Fit]:
        """Ever better fits of at most that rank: from these starts, and then from restarts."""
        accuracy, setup = self.accuracy, self.accuracy.setup
        if starts and accuracy.exact(starts[0]):
            yield starts[0]
            return
        hopeless = setup.tensors.rules_out(self.objective.basis.highest)
        hopeless = hopeless or setup.bound.reaches(rank + 1, accuracy.noise)
        count = (_RESTARTS_DECISIVE if decisive else _RESTARTS_PASSING)[hopeless]
        thrifty = hopeless or not decisive

        def confirmations(best: Fit) -> int:
            """Descents toward a border rank are slow, so on the way half as many must agree."""
            far = best.error > descent.NEARLY and setup.budget.used > _QUICK
            if not decisive and (hopeless or far or self._wasteful(best)):
                return 0
            halved = thrifty and accuracy.degenerate(best)
            return 0 if leaves_only_noise(best) else _CONFIRMATIONS // (1 + halved)

        grown = (moves.grown(start, rank, self.context.rng) for start in starts)
        yield from multistart(
            (self._descended(start, decisive) for start in grown),
            lambda best, made: self._restarts(rank, best, range(made, count)),
            accuracy,
            setup.budget,
            confirmations=confirmations,
            share=_THRIFT if thrifty else 1.0,
        )

    def _wasteful(self, fit: Fit) -> bool:
        """Whether the fit is as large as the polynomial, and a branch fewer not worth more work."""
        large = fit.parameters >= self.objective.coefficients
        return large and self.accuracy.setup.request.unaided and self.context.budget.used > _BRIEF

    def _work_on(self, fit: Fit) -> AbstractContextManager[None]:
        return self.context.budget.limited(_BRIEF if self._wasteful(fit) else math.inf)

    def _descended(self, start: Fit, decisive: bool) -> Fit:
        with self._work_on(start):
            fit = descent.local_minimum(start, self.accuracy, roughly=not decisive)
        # The last digits come quickly, and must not be cut off.
        if self._wasteful(fit) and fit.error < descent.NEARLY:
            fit = self.accuracy.preferred(fit, descent.descend(fit, progress=1 / 2))
        return self._finished(fit)

    def _finished(self, fit: Fit) -> Fit:
        with self._work_on(fit):
            smaller = self.without_spares(fit)
        return smaller if self.accuracy.exact(smaller) else fit

    def _restarts(self, rank: int, best: Fit | None, numbers: range) -> Iterator[tuple[Fit, bool]]:
        """Even ones start at random. Odd ones keep the sound branches of `best`."""
        kept = None if best is None or not numbers else Sketch.of(sound_part(best))
        task = partial(
            _restart, self.accuracy.portable(), self.objective, rank, kept, numbers.start
        )
        for number, sketch in zip(numbers, in_order(task, numbers, self.context), strict=False):
            report(fit := sketch.fit(self.objective), self.context.budget)
            yield self._finished(fit), kept is None or number % 2 == 0


def _restart(
    accuracy: Accuracy,
    objective: Objective,
    rank: int,
    kept: Sketch | None,
    first: int,
    number: int,
    context: Context,
) -> Sketch:
    """Fits spare branches, at random or beside those `kept`, and prunes them one by one."""
    if kept is None or number % 2 == 0:
        fit = moves.drawn(objective, moves.with_spares(rank), context.rng)
    else:
        fit = kept.fit(objective)
        # After the first time, the same branches would only lead to the same minimum again.
        if number > first + 1:
            fit = moves.thinned(fit, int(KEPT_SHARE * rank), context.rng)
        fit = moves.grown(fit, moves.with_spares(rank), context.rng)
    rounds = _SPARE_ROUNDS
    while fit.rank > rank:
        fit, rounds = moves.pruned(descent.continuation(fit, rounds)), 1
    return Sketch.of(descent.local_minimum(fit, accuracy))


def free_branches(fit: Fit) -> np.ndarray:
    """Which branches of an exact fit can turn, although it is small enough to show structure."""
    found = null_space(fit, fit.error) if fit.parameters < fit.objective.coefficients else None
    return np.isin(np.arange(fit.rank), () if found is None else found.branches)

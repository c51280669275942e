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
from unbraid.search.parallel import map_in_order
from unbraid.static.criterion import Accuracy
from unbraid.varpro import descent, moves
from unbraid.varpro.degeneracy import drop_cancelling_branches
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import null_space
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.whiteness import leaves_only_noise

# Up to this rank, the algebraic start costs less than a descent.
CHEAP_ALGEBRA_RANK = 30
# The numbers of restarts at a rank that decides the answer, and at a rank on the way there. The
# first of each pair is for where an exact fit may exist, and the second for where none can.
_RESTARTS_DECISIVE, _RESTARTS_PASSING = (80, 10), (6, 1)
# Shares of the budget. Up to the first, any restart is worth its cost. The second limits each move
# on a model that is larger than the polynomial. The third limits a search, or restarts, that are
# unlikely to end in a small model.
_FREE_SHARE, _OVERSIZED_SHARE, _UNPROMISING_SHARE = 0.005, 0.02, 0.2
# Where a fit at the lower bound has this error, no exact model is near.
_FAR_ERROR = 0.1
# Independent starts that must end in the best minimum before it is believed to be the lowest.
_CONFIRMATIONS = 4
# Rounds of descent with all the spare branches. After each pruning there is one.
_SPARE_ROUNDS = 5
# The relative growth of the rank: below the lower bound, where no fit can be exact, and above it.
_GROWTH_BELOW_BOUND, _GROWTH_ABOVE_BOUND = 0.4, 1 / 16


@dataclass(frozen=True)
class ExactFamily:
    """The moves that grow, prune and restart fits to one objective, in search of an exact one."""

    accuracy: Accuracy
    objective: Objective
    context: Context

    def algebraic_starts(self, rank: int, *, rough: bool) -> list[Fit]:
        """Return the algebraic starts, best first. If one is exact, return that one alone."""
        fits, setup = [], self.accuracy.setup
        for V, W in setup.tensors.starts(rank, self.context.rng, rough=rough):
            report(fit := Fit(self.objective, V, W), setup.budget)
            if fit.error < setup.tolerance:
                fit = descent.descend(fit, goal=self.objective.goal)
                if self.accuracy.is_exact(fit):
                    return [self.drop_spare_branches(fit)]
            fits.append(fit)
        return sorted(fits, key=lambda fit: fit.error)

    def drop_spare_branches(self, fit: Fit) -> Fit:
        """Return the fit without the branches that it does not need to match to rounding."""
        is_exact, setup = self.accuracy.is_exact, self.accuracy.setup
        while fit.error <= setup.tolerance and fit.rank > 1 and not setup.bound.reaches(fit.rank):
            smaller = descent.descend(moves.drop_weakest_branch(fit))
            if smaller.error > setup.tolerance or (is_exact(fit) and not is_exact(smaller)):
                break
            fit = smaller
        return fit

    def grow(self, fit: Fit) -> Iterator[Fit]:
        """Yield ever better fits at the next rank, unless points are too few or it looks futile."""
        setup, max_rank = self.accuracy.setup, self.accuracy.most
        if fit.rank and not setup.has_enough_points(fit.rank + 1, fit.degree):
            return
        lower_bound = setup.bound.greatest(self.accuracy.noise)
        # Once a fit is as large as the polynomial, a still larger one is not worth much work.
        large = fit.parameters >= self.objective.coefficients
        futile = large or (fit.rank >= lower_bound and fit.error > _FAR_ERROR)
        is_late = setup.budget.used > _UNPROMISING_SHARE
        if fit.rank and futile and is_late and setup.request.tol is None:
            return
        rank = fit.rank + 1 + int(_GROWTH_ABOVE_BOUND * fit.rank)
        if fit.rank < lower_bound:
            rank = min(lower_bound, fit.rank + max(1, int(_GROWTH_BELOW_BOUND * fit.rank)))
        rank = int(min(rank, max_rank))
        use_algebra = rank in (lower_bound, max_rank) or rank <= CHEAP_ALGEBRA_RANK
        starts = self.algebraic_starts(rank, rough=True) if use_algebra else []
        if not (starts and self.accuracy.is_exact(starts[0])):
            fit = drop_cancelling_branches(fit) if self.accuracy.degenerate(fit) else fit
            starts.insert(0, Fit(self.objective, fit.V, fit.W))
        yield from self.fit_at_rank(rank, starts, decisive=rank == max_rank)

    def prune(self, fit: Fit, trials: Mapping[int, FitSummary[Fit]]) -> Iterator[Fit]:
        """Yield fits with fewer branches than a sufficient fit, unless the bound forbids that.

        If an exact fit has no free branch, a lower rank in `trials` is not searched again.
        """
        accuracy, budget = self.accuracy, self.context.budget
        if fit.rank < 2 or accuracy.setup.bound.reaches(fit.rank, accuracy.max_sufficient_error):
            return
        starts, exact = [moves.drop_weakest_branch(fit)], accuracy.is_exact(fit)
        if accuracy.is_sufficient(starts[0]):
            yield starts[0]
        free = free_branches(fit) if exact else np.zeros(fit.rank, dtype=bool)
        if (below := trials.get(fit.rank - 1)) is not None:
            if exact and not free.any():
                # The starts at that rank may all have diverged, and missed a sound fit.
                if below.degenerate:
                    yield descent.local_minimum(starts[0], accuracy)
                return
            starts.append(below.fit())
        # Three branches that can turn freely often stand for two, which pruning does not find.
        if free.any():
            starts += [fit.select(~free)] * _CONFIRMATIONS
        decisive = bool(free.any()) or not exact
        # Each try may double the work so far.
        with budget.limit_to(max(budget.used, _UNPROMISING_SHARE / 2)), self._limit_work(fit):
            *_, best = self.fit_at_rank(fit.rank - 1, starts, decisive=decisive)
        yield best

    def fit_at_rank(self, rank: int, starts: list[Fit], *, decisive: bool) -> Iterator[Fit]:
        """Yield ever better fits of at most this rank, from `starts` and then from restarts.

        A rank is `decisive` if the answer depends on it, and then gets many more restarts.
        """
        accuracy, setup = self.accuracy, self.accuracy.setup
        if starts and accuracy.is_exact(starts[0]):
            yield starts[0]
            return
        hopeless = setup.tensors.rules_out(self.objective.basis.highest)
        hopeless = hopeless or setup.bound.reaches(rank + 1, accuracy.noise)
        if_possible, if_hopeless = _RESTARTS_DECISIVE if decisive else _RESTARTS_PASSING
        count = if_hopeless if hopeless else if_possible
        thrifty = hopeless or not decisive

        def confirmations(best: Fit) -> int:
            """Return how many independent restarts must end in the minimum of `best`."""
            far = best.error > descent.NEARLY_EXACT and setup.budget.used > _FREE_SHARE
            if not decisive and (hopeless or far or self._is_oversized(best)):
                return 0
            # Descents toward a border rank are slow, so on the way half as many must agree.
            halved = thrifty and accuracy.degenerate(best)
            if leaves_only_noise(best):
                return 0
            return _CONFIRMATIONS // 2 if halved else _CONFIRMATIONS

        grown = (moves.add_branches(start, rank, self.context.rng) for start in starts)
        yield from multistart(
            (self._descend(start, decisive) for start in grown),
            lambda best, made: self._restarts(rank, best, range(made, count)),
            accuracy,
            setup.budget,
            confirmations=confirmations,
            share=_UNPROMISING_SHARE if thrifty else 1.0,
        )

    def _is_oversized(self, fit: Fit) -> bool:
        """Return whether a long open-ended search has reached a fit as large as the polynomial."""
        large = fit.parameters >= self.objective.coefficients
        is_late = self.context.budget.used > _OVERSIZED_SHARE
        return large and self.accuracy.setup.request.is_open_ended and is_late

    def _limit_work(self, fit: Fit) -> AbstractContextManager[None]:
        """Return a context that limits the work if the fit is oversized."""
        share = _OVERSIZED_SHARE if self._is_oversized(fit) else math.inf
        return self.context.budget.limit_to(share)

    def _descend(self, start: Fit, decisive: bool) -> Fit:
        """Return the local minimum from a start, without spare branches if it is exact."""
        with self._limit_work(start):
            fit = descent.local_minimum(start, self.accuracy, roughly=not decisive)
        # The last digits come quickly, and must not be cut off.
        if self._is_oversized(fit) and fit.error < descent.NEARLY_EXACT:
            fit = self.accuracy.better_of(fit, descent.descend(fit, progress=1 / 2))
        return self._trim_if_exact(fit)

    def _trim_if_exact(self, fit: Fit) -> Fit:
        """Return the fit without its spare branches if that is exact, and otherwise unchanged."""
        with self._limit_work(fit):
            smaller = self.drop_spare_branches(fit)
        return smaller if self.accuracy.is_exact(smaller) else fit

    def _restarts(self, rank: int, best: Fit | None, numbers: range) -> Iterator[tuple[Fit, bool]]:
        """Yield each restart's fit, and whether its start was independent of `best`.

        Even numbers start at random. Odd ones keep the branches of `best` that do not cancel: all
        of them the first time, and a random part later.
        """
        kept = None if best is None or not numbers else Sketch.of(drop_cancelling_branches(best))
        task = partial(
            _restart, self.accuracy.portable(), self.objective, rank, kept, numbers.start
        )
        for number, sketch in zip(numbers, map_in_order(task, numbers, self.context), strict=False):
            report(fit := sketch.fit(self.objective), self.context.budget)
            yield self._trim_if_exact(fit), kept is None or number % 2 == 0


def _restart(
    accuracy: Accuracy,
    objective: Objective,
    rank: int,
    kept: Sketch | None,
    first: int,
    number: int,
    context: Context,
) -> Sketch:
    """Fit spare branches, at random or beside those `kept`, and prune them one by one."""
    if kept is None or number % 2 == 0:
        fit = moves.random_fit(objective, moves.rank_with_spares(rank), context.rng)
    else:
        fit = kept.fit(objective)
        # After the first time, the same branches would only lead to the same minimum again.
        if number > first + 1:
            fit = moves.keep_random_branches(fit, int(KEPT_SHARE * rank), context.rng)
        fit = moves.add_branches(fit, moves.rank_with_spares(rank), context.rng)
    rounds = _SPARE_ROUNDS
    while fit.rank > rank:
        fit, rounds = moves.drop_weakest_branch(descent.continuation(fit, rounds)), 1
    return Sketch.of(descent.local_minimum(fit, accuracy))


def free_branches(fit: Fit) -> np.ndarray:
    """Return a mask of the branches of an exact fit that can turn without changing its function.

    No branch is marked in a fit that has as many parameters as the polynomial has coefficients.
    """
    null = null_space(fit, fit.error) if fit.parameters < fit.objective.coefficients else None
    return np.isin(np.arange(fit.rank), () if null is None else null.branches)

"""Steps 2 to 5 at one rank and degree: start algebraically, descend, and restart with purpose."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from unbraid.model.spline import SplineBranch
from unbraid.numerics.optimiser import DENSE_LIMIT, ROUNDING, minimise
from unbraid.search.parallel import Attempts, Key, Sketch, Task
from unbraid.static.setup import Workspace
from unbraid.varpro import moves
from unbraid.varpro.degeneracy import CALM, calm_part
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.whiteness import leaves_only_noise

# An algebraic start this good has only lost digits, and is polished before any other is tried.
_PROMISING = 1e-5
# A large problem, whose steps are dear, is not polished below this error.
_LARGE_GOAL = 1e-13
# While it has spare branches, a fit need only show that it is on its way to zero.
_ROUGH_GOAL = 1e-8
# Hessians give no better start if their polynomial has this many times the error of the first.
_OUTDONE = 3.0
_STEPS = 200
# Steps that a promising fit may still take once the work is spent.
_LAST_STEPS = 10
# The least recent progress for which a descent goes on: among starts, and for the answer.
_EXPLORING, _FINISHING = 0.02, 1e-9

# The tikhonov is this multiple of the squared error, so it vanishes at an exact fit. From 0.001
# to 0.01 it served equally: it doubled the starts that recover a hard problem, and kept fits of
# dense polynomials sound at no cost in error. It is renewed for each round of steps.
_TIKHONOV = 0.004
_ROUND_STEPS = 10
# Rounds: for a fit at its final rank, with all its spare branches, and between prunings.
_ROUNDS, _SPARE_ROUNDS, _PRUNING_ROUNDS = 20, 5, 1
# Below this error the tikhonov may be all that holds a fit back, so it is tried without.
_NEARLY = 0.03

# Shares of the rank: the branches that a restart adds, and those that a repeated one keeps.
_SPARE_SHARE, _KEPT_SHARE = 0.25, 0.7
# Errors this close, relatively, come from the same minimum.
_SAME_MINIMUM = 1e-3
# Degenerate fits this close are all on their way to the same limit, however far each has come. One
# that grew from the best fit is half a confirmation.
_IMITATION = 1e-3
# Independent starts that must end in the best minimum before it is believed to be the lowest.
_CONFIRMATIONS = 4


class Solver:
    """A fit that the workspace finds enough ends the work."""

    def __init__(self, space: Workspace) -> None:
        self.space, self.ledger, self.rng = space, space.ledger, space.rng
        self.attempts = Attempts(space)
        self._visits: Counter[tuple[int, int]] = Counter()

    def algebraic(self, objective: Objective, rank: int, *, rough: bool) -> list[Fit]:
        """The algebraic starts, best first. If one is exact, it is the only one."""
        fits, problem = [], self.space.problem
        for V, W in self.space.tensors.starts(rank, self.rng, rough=rough):
            self.show(fit := Fit(objective, V, W))
            if fit.error < max(_PROMISING, self.space.tolerance):
                fit = self.descend(fit, goal=objective.goal)
                if self.space.exact(fit):
                    return [self.shed(fit)]
            fits.append(fit)
            if not problem.polynomial and _OUTDONE * fit.error < self.space.tensors.scatter:
                break
        return sorted(fits, key=lambda fit: fit.error)

    def best(
        self,
        objective: Objective,
        rank: int,
        starts: list[Fit],
        restarts: int,
        *,
        thrifty: bool,
        later: Iterable[int] = (),
    ) -> Fit:
        """The best fit with at most `rank` branches, from `starts` and then from restarts.

        A `thrifty` run makes one attempt, and more only while work is plentiful. Spare workers
        begin on the `later` ranks.
        """
        budget, ledger, degree = objective.budget, self.ledger, objective.basis.highest
        best, confirmations = moves.empty(objective), 0.0
        series = self._series(degree, rank)
        self._visits[degree, rank] += 1
        later = list(itertools.islice(later, self.space.workers.count))
        for attempt in range(len(starts) + restarts):
            if attempt > 0 and (budget.exhausted or (thrifty and not budget.plentiful)):
                break
            fresh = False
            if attempt < len(starts):
                fit = self.improved(moves.grown(starts[attempt], rank, self.rng))
            else:
                number = attempt - len(starts)
                if attempt and ledger.demerit(best) < (1 - _SAME_MINIMUM) * series.demerit:
                    kept = Sketch.of(calm_part(best))
                    series = _Series(series.visit, kept, ledger.demerit(best), number + 1)
                task, upcoming = series.restart(number), series.after(number, restarts)
                ahead = (self._series(degree, other).restart(0) for other in later)
                fit = self._taken(task, itertools.chain(upcoming, ahead), objective)
                fresh = task.kept is None
            if fit.error <= self.space.tolerance and self.space.exact(shed := self.shed(fit)):
                return self._calmest(shed)
            if self.space.met(fit):
                return fit
            if fit.error < _IMITATION and ledger.degenerate(fit):
                confirmations += (2 if thrifty else 1) if fresh else 0.5
            elif fit.error < (1 - _SAME_MINIMUM) * best.error:
                confirmations = int(fresh)
            elif fit.error < (1 + _SAME_MINIMUM) * best.error:
                confirmations += fresh
            best = fit if attempt == 0 else min(best, fit, key=ledger.demerit)
            ledger.record(ledger.entry(best))
            if confirmations >= _CONFIRMATIONS or (best is fit and leaves_only_noise(fit)):
                break
        return best

    def finish(self, fit: Fit) -> Fit:
        """Settle an inexact fit in its minimum, unless that is a worse answer."""
        if fit.rank == 0:
            return fit
        return self._preferred(fit, self.descend(fit, progress=_FINISHING))

    def _preferred(self, fit: Fit, successor: Fit) -> Fit:
        if self.space.met(fit) and not self.space.met(successor):
            return fit
        return min(successor, fit, key=self.ledger.demerit)

    def shed(self, fit: Fit) -> Fit:
        """Drop branches from an exact fit for as long as it stays exact."""
        exact = self.space.exact
        while fit.rank > 1 and not self.space.bound.reaches(fit.rank):
            smaller = self.descend(moves.pruned(fit))
            if smaller.error > self.space.tolerance or (exact(fit) and not exact(smaller)):
                break
            fit = smaller
        return fit

    def _calmest(self, fit: Fit) -> Fit:
        """If exact fits are many, look among them for one whose terms cancel less."""
        self.ledger.record(self.ledger.entry(fit))
        series = self._series(degree := fit.objective.basis.highest, fit.rank)
        self._visits[degree, fit.rank] += 1
        for number in range(_CONFIRMATIONS):
            if not fit.cancels_beyond(CALM) or not fit.objective.budget.plentiful:
                break
            upcoming = series.after(number, _CONFIRMATIONS)
            other = self._taken(series.restart(number), upcoming, fit.objective)
            if self.space.exact(other):
                if math.isclose(other.cancellation, fit.cancellation, rel_tol=_SAME_MINIMUM):
                    break
                fit = min(fit, other, key=lambda fit: fit.cancellation)
        return fit

    def _series(self, degree: int, rank: int) -> "_Series":
        return _Series((degree, rank, self._visits[degree, rank]))

    def _taken(self, task: Task, upcoming: Iterable[Task], objective: Objective) -> Fit:
        (sketch,) = self.attempts.sketches(task, upcoming)
        self.show(fit := Fit(objective, sketch.V, sketch.W, sketch.layout))
        return fit

    def pruned_to(self, fit: Fit, rank: int) -> Fit:
        rounds = _SPARE_ROUNDS
        while fit.rank > rank:
            fit, rounds = moves.pruned(self._settled(fit, rounds)), _PRUNING_ROUNDS
        return self.improved(fit)

    def improved(self, fit: Fit) -> Fit:
        fit = self._settled(fit, _ROUNDS)
        return self._preferred(fit, self.descend(fit)) if fit.error < _NEARLY else fit

    def _settled(self, fit: Fit, rounds: int) -> Fit:
        """Descend under a tikhonov that shrinks with the error."""
        for _ in range(rounds):
            if (before := fit.error) <= _ROUGH_GOAL:
                break
            fit = self.regularised_descent(fit, _ROUND_STEPS, _EXPLORING, _ROUGH_GOAL)
            if fit.error > (1 - _EXPLORING) * before:
                break
        return fit

    def regularised_descent(
        self, fit: Fit, steps: int, progress: float, goal: float = ROUNDING
    ) -> Fit:
        return self.descend(held(fit), steps=steps, progress=progress, goal=goal).regularised(0.0)

    def descend(
        self,
        fit: Fit,
        *,
        steps: int = _STEPS,
        progress: float = _EXPLORING,
        goal: float = ROUNDING,
    ) -> Fit:
        objective, allowance = fit.objective, itertools.count(_LAST_STEPS, -1)

        def proceed(point: Fit) -> bool:
            self.show(point)
            return not objective.budget.exhausted or (
                point.error < _PROMISING and next(allowance) > 0
            )

        if fit.unknowns > DENSE_LIMIT:
            goal = max(goal, _LARGE_GOAL)
        fit = minimise(fit, steps=steps, progress=progress, goal=goal, proceed=proceed)
        self.show(fit)
        return fit

    def show(self, fit: Fit) -> None:
        self.ledger.glimpse(fit)
        degree = SplineBranch.degree if fit.has_splines else fit.objective.basis.highest
        self.space.budget.report(fit.rank, degree, fit.error)


@dataclass(frozen=True)
class _Restart:
    """Fits spare branches, at random or beside those `kept`, and drops the least useful."""

    key: Key  # the degree, the rank, the visit, the number, and the series' `since`
    kept: Sketch | None

    def run(self, space: Workspace) -> list[Fit]:
        degree, rank, _, number, since = self.key
        objective, spares = space.objective(degree), with_spares(rank)
        if self.kept is None:
            start = moves.drawn(objective, spares, space.rng)
        else:
            start = self.kept.fit(objective)
            # The same branches would only lead to the same minimum again.
            if number > since:
                start = moves.thinned(start, int(_KEPT_SHARE * rank), space.rng)
            start = moves.grown(start, spares, space.rng)
        return [Solver(space).pruned_to(start, rank)]


@dataclass(frozen=True)
class _Series:
    """The restarts of one visit to a degree and a rank.

    Every other one keeps the calm branches, which are mostly right, of a fit with this `demerit`.
    `since` tells its restarts from those of an earlier fit.
    """

    visit: Key
    kept: Sketch | None = None
    demerit: float = math.inf
    since: int = 0

    def restart(self, number: int) -> _Restart:
        if number % 2 and self.kept is not None:
            return _Restart((*self.visit, number, self.since), self.kept)
        return _Restart((*self.visit, number, 0), None)

    def after(self, number: int, stop: int) -> Iterator[_Restart]:
        """Those of its own kind come first, since they take about as long."""
        return map(self.restart, (*range(number + 2, stop, 2), *range(number + 1, stop, 2)))


def held(fit: Fit) -> Fit:
    return fit.regularised(_TIKHONOV * fit.misfit**2)


def with_spares(rank: int) -> int:
    return rank + math.ceil(_SPARE_SHARE * rank)

"""Step 6 for a function that no model may fit exactly: finds the rank that the data repay.

A climb adds branches while they repay their parameters. A shake adds spare branches to the best fit
and drops the least useful. After each move the noise, the degree, the knots and the smoothing are
estimated anew.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.parallel import Key, Sketch
from unbraid.static.degrees import PATIENCE
from unbraid.static.exact.family import Solver, with_spares
from unbraid.static.noisy import shapes
from unbraid.static.noisy.noise import Criterion
from unbraid.static.setup import Workspace
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.whiteness import leaves_only_noise

# With this many parameters a model is no longer small. The search chooses one unaided only if it
# divides the error by the second figure, or if the small one's error is above the third.
SMALL, _WORTH, _FAIR = 500, 2.0, 0.25
# Past that size the climb ends at a stride that keeps this much of the error.
_SLOW = 0.75
# The rank grows by this share while each parameter repays its price this many times over.
_STRIDE, _AMPLE = 0.25, 4.0
_CANDIDATES, _SCOUTS = 3, 2
_STEPS, _PROGRESS, _ROUNDS = 8, 0.01, 8
# A final fit is settled once a round gains this share of what noise moves its parameters by.
_SETTLED = 0.002
# Shakes in a row that may gain nothing.
_SHAKES = 4
# In the end it is the smoothing that must limit a spline, since bands allow only for its bias.
_LAST_KNOT_PRICE = 0.7
# A knot is not worth having if it buys less than this share of what a further branch would.
_KNOT_SHARE = 0.5


class Growth:
    def __init__(self, solver: Solver, criterion: Criterion, rate: float = 0.0) -> None:
        self.solver, self.criterion, self.space = solver, criterion, solver.space
        self.request, self.budget = self.space.request, self.space.budget
        self.fixed = self.request.rank is not None and self.request.tol is None
        self.most = self.request.most or math.inf
        self.highest_degree = shapes.supported_degree(self.space.data)
        # What a parameter buys as part of a branch. A knot must buy as much.
        self._rate, self._shakes = rate, 0
        self._enough: WeakKeyDictionary[Fit, bool] = WeakKeyDictionary()
        self._last_rounds: WeakKeyDictionary[Fit, tuple[Criterion, float]] = WeakKeyDictionary()

    def better(self, fit: Fit, other: Fit, margin: float = 0.0) -> bool:
        if self._met(fit) != self._met(other):
            return self._met(fit)
        if self._met(fit) and fit.rank != other.rank:
            return fit.rank < other.rank
        ledger = self.space.ledger
        if ledger.degenerate(fit) != ledger.degenerate(other):
            return ledger.demerit_in_values(fit) < ledger.demerit_in_values(other)
        return self.criterion.gain(fit, other) > margin

    def _met(self, fit: Fit) -> bool:
        if fit not in self._enough:
            self._enough[fit] = self.criterion.explains(fit) or self.space.met(fit)
        return self._enough[fit]

    def climbed(self, fit: Fit) -> Fit:
        best = small = fit
        idle, stride, rate_when_small = 0, 1, 0.0
        patience = PATIENCE * (1 if self.request.tol is None else 2)
        while idle < patience and (rank := self._next_rank(fit, stride)):
            smaller, fit = fit, self._at_rank(fit, rank)
            before, added = self._rate, max(fit.parameters - smaller.parameters, 1)
            self._rate = max(
                self.criterion.gain(fit, smaller) / added + self.criterion.penalty(fit), 0
            )
            changed = self._rate < before / _AMPLE or _risk(fit) < _risk(smaller) / 2
            if changed and fit.has_splines and fit.rank > 1 and not self.fixed:
                # Finer knots, which were too dear until now, may do all that the new branch does.
                fit = self.kept(fit, self.settled(moves.pruned(fit)))
            ample = self._rate > _AMPLE * self.criterion.penalty(fit) or not self._is_small(fit)
            stride = max(1, int(_STRIDE * fit.rank)) if ample else 1
            if self.fixed or self.better(fit, best):
                best, idle = fit, 0
            elif _risk(fit) > _risk(smaller) / 2:
                idle += 1
            if self._is_small(best):
                small, rate_when_small = best, self._rate
            elif not self._worth(best, small) and smaller is not small:
                idle += patience * (_risk(fit) > _SLOW * _risk(smaller))
            self.space.ledger.nominate(fit, best if self._worth(best, small) else small)
        self.space.kept_small = not self._worth(best, small)
        if self.space.kept_small:
            self._rate = rate_when_small
            return small
        self._rate = self._next_rate(best)
        return self.kept(best, self.settled(best))

    def _next_rate(self, fit: Fit) -> float:
        """What knots must buy where a limit, and not the data, has ended the climb."""
        limited = fit.rank >= self.most or self._met(fit)
        if not (limited and fit.has_splines and self._determined(fit, fit.rank + 1)):
            return 0.0
        larger = self._descended(self._grown(fit, fit.rank + 1))
        gain = max(self.criterion.gain(larger, fit), 0.0)
        return _KNOT_SHARE * gain / (larger.parameters - fit.parameters)

    def _next_rank(self, fit: Fit, stride: int) -> int | None:
        tired = self.budget.exhausted and fit.rank > 0
        close = fit.unweighted_error <= self.space.tolerance or self.criterion.at_floor(fit)
        if tired or close or fit.rank >= self.most or self._met(fit):
            return None
        rank = int(min(fit.rank + stride, self.most))
        if fit.rank and self._is_small(fit):
            rank = max(min(rank, fit.rank * SMALL // self._size(fit)), fit.rank + 1)
        return next((r for r in (rank, fit.rank + 1) if self._determined(fit, r)), None)

    def _worth(self, fit: Fit, small: Fit) -> bool:
        if fit is small or self._is_small(fit) or self._met(fit):
            return True
        return _risk(small) > min(_FAIR, _WORTH * _risk(fit))

    def _is_small(self, fit: Fit) -> bool:
        return not self.request.unaided or self._size(fit) < SMALL

    def _size(self, fit: Fit) -> int:
        """The parameters of its model, in the user's inputs and outputs."""
        n, m = self.space.scaling.output_slope.shape
        each = m + n - 2 + 2 * fit.has_splines
        return int(np.sum(each + fit.orders)) + n * (1 + m * self.request.linear)

    def shaken(self, best: Fit) -> Fit:
        # A fit that was kept small has no true minimum to find, only many that are alike.
        idle, shakes = 0, _SHAKES // 2 if self.space.kept_small else _SHAKES
        start, series = best, self._series(best)
        while best.rank and idle < shakes and not self.budget.half_spent:
            if best.unweighted_error <= self.space.tolerance or (
                self.criterion.at_floor(best) and (self.fixed or idle)
            ):
                break
            # Where the rank is open, a shake may yet find a branch too weak to show in that way.
            if (self.fixed or best.parameters > DENSE_LIMIT) and leaves_only_noise(best):
                break
            tasks = (series(self._shakes + ahead) for ahead in range(shakes - idle))
            for sketch in self.solver.attempts.sketches(next(tasks), tasks):
                self.solver.show(fit := sketch.fit(best.objective))
                best = self.kept(best, fit)
                self.space.ledger.nominate(fit, best)
            idle, self._shakes = idle + 1, self._shakes + 1
            # Shakes start from the same fit until one gains much, so they can run side by side.
            if self.better(best, start, 2 * self.criterion.penalty(best) + self._rate * best.rank):
                idle, start, series = 0, best, self._series(best)
        return best

    def _series(self, start: Fit) -> Callable[[int], "_Shake"]:
        """The shakes of this fit, by number."""
        label = int(self.space.rng.integers(2**63))
        state = self.criterion, self._rate, self.highest_degree
        return lambda number: _Shake((label, number), start.objective, Sketch.of(start), *state)

    def shake(self, start: Fit, *, afresh: bool) -> Iterator[Fit]:
        """Fits near `start`, down to the first smaller one that is no better."""
        best = start
        for fit in self._neighbours(start, afresh=afresh):
            best = self.kept(best, fit)
            yield fit
            if fit.rank <= start.rank - (not self.fixed) and fit is not best:
                return

    def kept(self, best: Fit, fit: Fit) -> Fit:
        """`fit`, if it is allowed and better than `best`."""
        too_few = self.fixed and fit.rank < best.rank
        if fit is best or fit.rank > self.most or (too_few and not self._met(fit)):
            return best
        if self._is_small(best) and not self._worth(fit, best):
            return best
        return fit if self.better(fit, best) else best

    def _neighbours(self, best: Fit, *, afresh: bool) -> Iterator[Fit]:
        """Fits of falling rank, from one with spare branches. `afresh` keeps half of `best`."""
        top = with_spares(best.rank)
        while top > best.rank and not self._determined(best, top):
            top -= 1
        fit = best
        if afresh:
            fit = moves.keeping(best, self.space.rng.permutation(best.rank)[: best.rank // 2])
        while fit.rank < top:
            rank = min(top, fit.rank + max(1, int(_STRIDE * best.rank)))
            fit = self._descended(self._grown(fit, rank))
        while not self.budget.exhausted:
            yield (fit := self.settled(fit) if fit.rank <= best.rank + 1 else fit)
            if fit.rank == 1:
                return
            fit = self._descended(moves.pruned(fit))

    def _at_rank(self, fit: Fit, rank: int) -> Fit:
        starts = [self._grown(fit, rank)]
        for V, W in self.space.tensors.starts(rank, self.space.rng, rough=True):
            if V.shape[1] == rank:
                starts.append(Fit(fit.objective, V, W))
        return self.settled(self._descended(min(starts, key=lambda fit: fit.error)))

    def _grown(self, fit: Fit, rank: int) -> Fit:
        ways = [moves.grown] * _CANDIDATES + [moves.scouted] * _SCOUTS
        trials = (way(fit, rank, self.space.rng) for way in ways)
        return min(trials, key=lambda fit: fit.error)

    def _descended(self, fit: Fit) -> Fit:
        return self.solver.regularised_descent(fit, _STEPS, _PROGRESS)

    def settled(self, fit: Fit, *, final: bool = False) -> Fit:
        """Estimate all but the directions anew, and descend, for as long as that gains much."""
        for _ in range(_ROUNDS):
            # Only knots and degrees depend on what else has changed since the last round.
            criterion, gain = self._last_rounds.get(fit, (None, math.inf))
            if criterion is self.criterion and gain < self._least_gain(fit, final):
                break
            if (
                fit.rank == 0
                or fit.unweighted_error <= self.space.tolerance
                or self.budget.exhausted
            ):
                break
            before, fit = fit, self._descended(self._shaped(self.criterion.reweighted(fit), final))
            gain = self.criterion.gain(fit, before)
            if self.space.degree and not fit.has_splines:
                self._last_rounds[fit] = self.criterion, gain
            if gain < self._least_gain(fit, final):
                break
        return fit

    def _least_gain(self, fit: Fit, final: bool) -> float:
        if final:
            return max(1.0, _SETTLED * fit.parameters)
        return fit.parameters / fit.rank * max(self._rate, self.criterion.penalty(fit)) / 2

    def _shaped(self, fit: Fit, final: bool) -> Fit:
        if not fit.has_splines:
            return fit if self.space.degree else self.as_polynomials(fit)
        price = max(_LAST_KNOT_PRICE if final else self.criterion.penalty(fit), self._rate)
        shaped = shapes.best_splines(fit, self.criterion, price, final=final)
        if self.space.kept_small and self._is_small(fit) and not self._is_small(shaped):
            return shapes.smoothed(fit, self.criterion)
        return shaped

    def as_polynomials(self, fit: Fit) -> Fit:
        def allowed(degree: int) -> bool:
            return degree <= self.highest_degree and self.space.determined(fit.rank, degree)

        return shapes.best_degree(fit, self.criterion, allowed)

    def _determined(self, fit: Fit, rank: int) -> bool:
        degree = shapes.FIRST_DEGREE if fit.has_splines else fit.objective.basis.highest
        return rank == 1 or self.space.determined(rank, degree)


@dataclass(frozen=True)
class _Shake:
    key: Key  # the series, and the number within the search
    objective: Objective
    start: Sketch
    criterion: Criterion
    rate: float
    highest_degree: int

    def run(self, space: Workspace) -> Iterator[Fit]:
        growth = Growth(Solver(space), self.criterion, self.rate)
        growth.highest_degree = self.highest_degree
        return growth.shake(self.start.fit(self.objective), afresh=self.key[1] % 2 == 1)


def _risk(fit: Fit) -> float:
    """About the relative error in the values at new points."""
    objective = fit.objective
    share = min(fit.effective_parameters / objective.equations, 0.9)
    whole = np.linalg.norm(objective.data.Y) or 1.0
    return float(np.linalg.norm(fit.residual.values) / whole / (1 - share))

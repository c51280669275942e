"""Step 6 at one degree: finds the fewest branches that are enough.

Algebra usually gives the rank at once. Otherwise the search climbs, each rank starting from the
last, until a fit is enough, and then comes down again for as long as a smaller one is.
"""

import sys
from collections.abc import Iterable, Iterator

import numpy as np

from unbraid.static import degrees
from unbraid.static.criterion import Entry
from unbraid.static.exact.family import Solver
from unbraid.static.exact.rational import plainly_exact
from unbraid.varpro import moves
from unbraid.varpro.degeneracy import calm_part
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import null_space
from unbraid.varpro.objective import Objective

# Restarts where the rank decides the answer, and on the way there; first where an exact fit may
# exist, then where it cannot.
_RESTARTS_DECISIVE = (80, 10)
_RESTARTS_PASSING = (6, 1)
# A try at one branch fewer may double the work so far, or take this much if that is more.
_LEAST_RETRY = 5e10
_REGROWTHS = 4
# Growth of the rank: below the lower bound, where fits only show the trade-off, and above it.
_STRIDE, _STEP = 0.4, 1 / 16
# Up to this rank, the algebraic start costs less than a descent.
_CHEAP_ALGEBRA = 30
# A rank that only fits noise has an error within this factor of the next lower one.
_NOISE_MARGIN = 2.0


class RankSearch:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.space = solver, solver.space
        self.request, self.ledger = self.space.request, self.space.ledger
        self.most = self.request.most or sys.maxsize

    def is_given(self, degree: int) -> bool:
        """Whether the user's rank is the one to fit, and not merely a limit."""
        rank = self.request.rank
        if rank is None or self.request.tol is not None:
            return False
        return not _lavish(self.space.objective(degree), rank)

    def at_degree(self, degree: int) -> Fit:
        space, objective = self.space, self.space.objective(degree)
        if objective.basis.size == 0:
            return moves.empty(objective)
        if self.is_given(degree):
            fit = self._at_rank(objective, self.most, None, decisive=True)
            return self.trimmed(fit) if space.exact(fit) else fit
        fit = self.direct(objective) or self._climb(objective)
        return self.fewest(fit) if space.met(fit) else fit

    def trimmed(self, fit: Fit) -> Fit:
        """An exact fit without spare branches. At a given rank, only loose ones are suspected."""
        if self.space.bound.reaches(fit.rank, self.space.leeway):
            return fit
        firm = self.is_given(fit.objective.basis.highest) and not _loose(fit).any()
        return fit if firm else self.fewest(fit)

    def direct(self, objective: Objective) -> Fit | None:
        """A fit that is enough, from the algebraic start alone."""
        space, most = self.space, self.most
        if space.bound.plainly_above(most, space.noise):
            return None
        if not space.noise:
            fits = self.solver.algebraic(objective, most, rough=False)
            return fits[0] if fits and space.exact(fits[0]) else None
        rank = min(most, max(1, space.bound.greatest(space.noise)))
        fits = self.solver.algebraic(objective, rank, rough=False)
        return fit if fits and space.met(fit := self.solver.improved(fits[0])) else None

    def exact_after_all(self, fit: Fit) -> Fit | None:
        """Coefficients only looked rounded if a few more branches with tiny factors are exact."""
        space, most = self.space, min(2 * fit.rank + 2, _CHEAP_ALGEBRA, self.most)
        if not (self.request.unaided and space.noise and space.met(fit)):
            return None
        if space.bound.reaches(most + 1):
            return None
        fits = self.solver.algebraic(fit.objective, most, rough=False)
        return fits[0] if fits and space.exact(fits[0]) and plainly_exact(fits[0], space) else None

    def _climb(self, objective: Objective) -> Fit:
        """If no fit is enough, the most accurate."""
        space, most, degree = self.space, self.most, objective.basis.highest
        least = space.bound.greatest(space.noise)
        rank, fit = 1, moves.empty(objective)
        while True:
            later = _ranks_above(rank, least, most)
            fit = self._at_rank(
                objective, rank, fit, decisive=rank == most, fresh=rank == least, later=later
            )
            self.ledger.record(self.ledger.entry(fit))
            if floor := self._noise_floor(degree):
                space.noise = _NOISE_MARGIN * floor.error
                return floor.fit(objective)
            if space.met(fit):
                return fit
            # Once a fit is as large as the polynomial, a still larger one is not worth much work.
            futile = fit.parameters >= objective.coefficients and space.budget.half_spent
            tired = space.budget.exhausted or (futile and self.request.tol is None)
            if rank == most or tired or not space.determined(rank + 1, degree):
                entries = self.ledger.at_degree(degree).values()
                return min(entries, key=lambda entry: entry.demerit).fit(objective)
            rank = next(_ranks_above(rank, least, most))

    def _noise_floor(self, degree: int) -> Entry | None:
        """Coefficients of full length may be measured ones. Short ones mean what they say."""
        space, problem = self.space, self.space.problem
        measured = problem.polynomial is not None and problem.fractions is None
        if not (measured and self.request.unaided) or space.noise:
            return None
        return degrees.noise_floor([*self.ledger.at_degree(degree).values()], space.tolerance)

    def fewest(self, fit: Fit) -> Fit:
        """From a fit that is enough, drop branches for as long as one is."""
        space = self.space
        while fit.rank > 1 and not space.bound.reaches(fit.rank, space.leeway):
            self.ledger.record(self.ledger.entry(fit))
            with space.budget.limited(max(space.budget.spent, _LEAST_RETRY)):
                smaller = self._one_fewer(fit)
            if not space.met(smaller):
                break
            fit = smaller
        return fit

    def _one_fewer(self, fit: Fit) -> Fit:
        objective, starts = fit.objective, [moves.pruned(fit)]
        if self.space.met(starts[0]):
            return starts[0]
        if below := self.ledger.at_degree(objective.basis.highest).get(fit.rank - 1):
            starts.append(below.fit(objective))
        exact = self.space.exact(fit)
        loose = _loose(fit) if exact else np.zeros(fit.rank, dtype=bool)
        if loose.any():
            # Three loose branches often stand for two, and dropping one does not find those.
            starts += [moves.keeping(fit, ~loose)] * _REGROWTHS
        elif exact and below:
            return starts[-1]
        return self._best(objective, fit.rank - 1, starts, decisive=bool(loose.any()) or not exact)

    def _at_rank(
        self,
        objective: Objective,
        rank: int,
        previous: Fit | None,
        *,
        decisive: bool,
        fresh: bool = False,
        later: Iterable[int] = (),
    ) -> Fit:
        """`fresh` asks for the algebraic start even where it is dear."""
        wanted = decisive or fresh or previous is None or rank <= _CHEAP_ALGEBRA
        starts = self.solver.algebraic(objective, rank, rough=True) if wanted else []
        if starts and self.space.exact(starts[0]):
            return starts[0]
        if previous is not None:
            if self.ledger.degenerate(previous):
                previous = calm_part(previous)
            starts.insert(0, Fit(objective, previous.V, previous.W))
        return self._best(objective, rank, starts, decisive=decisive, later=later)

    def _best(
        self,
        objective: Objective,
        rank: int,
        starts: list[Fit],
        *,
        decisive: bool,
        later: Iterable[int] = (),
    ) -> Fit:
        space = self.space
        hopeless = space.tensors.rules_out(objective.basis.highest) or space.bound.reaches(
            rank + 1, space.noise
        )
        restarts = (_RESTARTS_DECISIVE if decisive else _RESTARTS_PASSING)[hopeless]
        return self.solver.best(
            objective, rank, starts, restarts, thrifty=hopeless or not decisive, later=later
        )


def _ranks_above(rank: int, least: int, most: int) -> Iterator[int]:
    while rank < most:
        if rank < least:
            rank = min(least, rank + max(1, int(_STRIDE * rank)), most)
        else:
            rank = min(rank + 1 + int(_STEP * rank), most)
        yield rank


def _lavish(objective: Objective, rank: int) -> bool:
    """Whether that many branches have far more parameters than any function of the degree."""
    each = objective.m + objective.n - 2 + objective.basis.size
    return rank * each > 2 * (objective.coefficients + objective.n)


def _loose(fit: Fit) -> np.ndarray:
    """Which branches of an exact fit can turn, although it is small enough to show structure."""
    found = null_space(fit, fit.error) if fit.parameters < fit.objective.coefficients else None
    return np.isin(np.arange(fit.rank), () if found is None else found.branches)

"""Chooses the rank and the degree where the user has not, by trying them from below."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from unbraid.fit import moves
from unbraid.fit.effort import Effort
from unbraid.fit.objective import Fit, Objective
from unbraid.fit.problem import Problem, Request, points_needed
from unbraid.fit.scaling import Data, Scaling
from unbraid.fit.slices import MAX_FOUND_DEGREE, Slices
from unbraid.fit.solver import Solver
from unbraid.functions import monomials

# A search for an inexact model ends after this many sizes that are no better.
_PATIENCE = 2


def information(error: float, equations: int, parameters: int) -> float:
    """The Bayesian information criterion. Lower is better."""
    return equations * math.log(max(error, 1e-16) ** 2) + parameters * math.log(equations)


class Search:
    def __init__(
        self,
        problem: Problem,
        request: Request,
        scaled: tuple[Data, Scaling],
        tolerance: float,
        rng: np.random.Generator,
        effort: Effort,
    ) -> None:
        self.problem, self.request, self.effort = problem, request, effort
        self.data = scaled[0]
        self.slices = Slices(problem, request, *scaled, tolerance)
        self.solver = Solver(self.slices, tolerance, rng)

    def run(self) -> Fit:
        affine = moves.empty(self._objective(1))
        if self.solver.solved(affine) or affine.objective.m == 0:
            return affine
        degree = self.request.degree or self.slices.exact_degree
        fit = self._over_degrees() if degree is None else self._at_degree(degree, None)
        return fit if self.solver.solved(fit) else self.solver.finish(fit)

    def remarks(self, fit: Fit) -> list[str]:
        """What is known of why `fit` is not exact."""
        if self.solver.solved(fit):
            return []
        remarks = []
        degree, needed = fit.objective.basis.degree, self.slices.exact_degree
        if needed is not None and degree < needed:
            remarks.append(f"An exact model needs branches of degree {needed}.")
        if needed is not None and fit.rank < self.slices.least_rank:
            remarks.append(f"An exact model needs at least {self.slices.least_rank} branches.")
        if self.effort.exhausted:
            remarks.append("The search reached its limit on work; a better model may exist.")
        return remarks

    def _objective(self, degree: int) -> Objective:
        return Objective(self.data, degree, self.request.linear, self.effort)

    def _over_degrees(self) -> Fit:
        rank, linear = self.request.rank, self.request.linear
        degrees = [
            degree
            for degree in range(1, MAX_FOUND_DEGREE + 1)
            if degree == 1 or self._determined(rank or 1, degree)
        ]
        # Where the algebraic start works, it needs no search at the degrees that are too low.
        for degree in degrees[linear:]:
            if not self.slices.rules_out(degree) and (fit := self._direct(self._objective(degree))):
                return fit

        def fits() -> Iterator[Fit]:
            fit = None
            for degree in degrees:
                yield (fit := self._at_degree(degree, fit, searching=True))

        best = self._most_informative(fits())
        if self.solver.solved(best) or rank is None:
            return best
        return self._at_degree(best.objective.basis.degree, best)

    def _direct(self, objective: Objective) -> Fit | None:
        """An exact fit by algebra alone."""
        most = self.request.rank or len(self.data.U)
        fits = self.solver.algebraic(objective, most, rough=False)
        return fits[0] if fits and self.solver.solved(fits[0]) else None

    def _at_degree(self, degree: int, previous: Fit | None, *, searching: bool = False) -> Fit:
        objective, rank = self._objective(degree), self.request.rank
        if objective.basis.size == 0:
            return moves.empty(objective)
        if rank is not None and not self._lavish(objective, rank):
            return self._at_rank(objective, rank, previous, searching)
        return self._direct(objective) or self._over_ranks(objective)

    def _lavish(self, objective: Objective, rank: int) -> bool:
        """Whether that many branches have far more parameters than any function of the degree."""
        coupled = objective.n * monomials.count(objective.m, objective.basis.degree)
        return _parameters(objective, rank) > 2 * coupled

    def _over_ranks(self, objective: Objective) -> Fit:
        degree, most = objective.basis.degree, self.request.rank
        reachable = self.slices.exact_degree is not None and not self.slices.rules_out(degree)
        first = min(max(self.slices.least_rank, 1), most or math.inf) if reachable else 1

        def fits() -> Iterator[Fit]:
            fit = None
            for rank in itertools.count(int(first)):
                yield (fit := self._at_rank(objective, rank, fit, searching=rank != most))
                if rank == most or not self._determined(rank + 1, degree):
                    return

        return self._most_informative(fits(), patient=reachable)

    def _at_rank(
        self, objective: Objective, rank: int, previous: Fit | None, searching: bool
    ) -> Fit:
        starts = self.solver.algebraic(objective, rank, rough=True)
        if starts and self.solver.solved(starts[0]):
            return starts[0]
        if previous is not None and not self.solver.degenerate(previous):
            starts.insert(0, Fit(objective, previous.V, previous.W))
        return self.solver.best(objective, rank, starts, searching=searching)

    def _most_informative(self, fits: Iterable[Fit], *, patient: bool = False) -> Fit:
        """The first exact fit, or else the sound one that best repays its parameters."""
        best, best_score = None, (True, math.inf)
        least, last_gain = math.inf, 0
        for index, fit in enumerate(fits):
            if self.solver.solved(fit):
                return fit
            target = fit.objective.target
            equations = target.values.size + target.jacobians.size
            score = information(fit.error, equations, _parameters(fit.objective, fit.rank))
            if (ranked := (self.solver.degenerate(fit), score)) < best_score or best is None:
                best, best_score = fit, ranked
            if best is fit or fit.error < least / 2:
                least, last_gain = min(least, fit.error), index
            if self.effort.exhausted or (not patient and index - last_gain >= _PATIENCE):
                break
        assert best is not None
        return best

    def _determined(self, rank: int, degree: int) -> bool:
        fitted = self.problem.fitted
        return points_needed(fitted, rank, degree, self.request.linear) <= len(fitted)


def _parameters(objective: Objective, rank: int) -> int:
    return rank * (objective.m + objective.n - 2 + objective.basis.size)

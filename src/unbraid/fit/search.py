"""Step 6: chooses the degree where the user has not, and has the rank found at each."""

from collections.abc import Iterator

from unbraid.fit import selection
from unbraid.fit.objective import Fit
from unbraid.fit.ranks import RankSearch
from unbraid.fit.slices import MAX_FOUND_DEGREE
from unbraid.fit.solver import Solver
from unbraid.fit.workspace import Workspace


class Search:
    def __init__(self, space: Workspace) -> None:
        self.space, self.request, self.ledger = space, space.request, space.ledger
        self.solver = Solver(space)
        self.ranks = RankSearch(self.solver)

    def run(self) -> None:
        """Leaves its answer in the ledger."""
        space = self.space
        fit = space.affine()
        if not (space.met(fit) or fit.objective.m == 0):
            fit = self._at_apparent_degree() or self._at_any_degree()
        if not space.exact(fit):
            self.ledger.record(self.ledger.entry(fit))
            fit = self.ranks.exact_after_all(fit) or self.solver.finish(fit)
        if not (space.exact(fit) or self.ledger.degenerate(fit)):
            fit = selection.lowest_degrees(fit, self.solver)
        self.ledger.answer = self.ledger.entry(fit)

    def _at_apparent_degree(self) -> Fit | None:
        """The short way, for samples whose Jacobians alone give an exact fit."""
        space = self.space
        if self.request.degree or space.problem.polynomial:
            return None
        degree = space.slices.apparent_degree(self.ranks.most, space.rng)
        if degree is None or degree <= self.request.linear:
            return None
        fit = self.ranks.direct(space.objective(degree))
        return fit and self.ranks.fewest(fit)

    def _at_any_degree(self) -> Fit:
        degree = self.request.degree or self.space.slices.exact_degree
        return self._over_degrees() if degree is None else self.ranks.at_degree(degree, None)

    def _over_degrees(self) -> Fit:
        space, rank = self.space, self.request.rank
        degrees = [
            degree
            for degree in range(1, MAX_FOUND_DEGREE + 1)
            if degree == 1 or self.ranks.determined(rank or 1, degree)
        ]
        # Where the algebraic start works, it needs no search at the degrees that are too low.
        for degree in degrees[self.request.linear :]:
            possible = not space.slices.rules_out(degree)
            if possible and (fit := self.ranks.direct(space.objective(degree))):
                return self.ranks.fewest(fit)

        def fits() -> Iterator[Fit]:
            fit = None
            for degree in degrees:
                yield (fit := self.ranks.at_degree(degree, fit, decisive=False))

        best = selection.most_informative(fits(), space)
        if space.exact(best):
            return best
        if space.met(best):
            return self._fewest_at_higher_degrees(best, degrees)
        return best if rank is None else self.ranks.at_degree(best.objective.basis.degree, best)

    def _fewest_at_higher_degrees(self, fit: Fit, degrees: list[int]) -> Fit:
        """The lowest degree that meets `tol` may need more branches than a higher one."""
        idle = 0
        for degree in degrees[fit.objective.basis.degree :]:
            if fit.rank == 1 or idle == selection.PATIENCE or self.space.effort.exhausted:
                break
            other = self.ranks.fewest(Fit(self.space.objective(degree), fit.V, fit.W))
            fit, idle = (other, 0) if other.rank < fit.rank else (fit, idle + 1)
        return fit

"""Step 6: looks for an exact model where there may be one, and otherwise for an approximation."""

from unbraid.static import degrees
from unbraid.static.exact.family import Solver
from unbraid.static.exact.recipe import RankSearch
from unbraid.static.noisy.recipe import approximated
from unbraid.static.noisy.shapes import TAME_DEGREE
from unbraid.static.setup import Workspace
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective

# The work for an exact model of the given size, if the samples do not show that one can exist.
_HOPEFUL_WORK = 3e11
# With this many values for each parameter, an approximation needs no Jacobians to hold it steady.
_AMPLE_VALUES = 5
# Equations are few below this many for each parameter and a handful more, up to a limit.
_FEW, _HANDFUL, _MOST_HUNTED = 2, 30, 300
# About a second for each degree.
_HUNTING_WORK = 1.5e10


class Search:
    def __init__(self, space: Workspace) -> None:
        self.space, self.request, self.ledger = space, space.request, space.ledger
        self.solver = Solver(space)
        self.ranks = RankSearch(self.solver)

    def run(self) -> None:
        """Leaves its answer in the ledger."""
        space = self.space
        if space.may_be_affine and (space.met(fit := space.affine()) or fit.objective.m == 0):
            pass
        elif self.request.basis == "spline" or space.problem.covariance is not None:
            fit = approximated(self.solver)
        else:
            fit = self._by_algebra() or self._of_a_polynomial() or self._of_any_function()
        self.ledger.answer = self.ledger.entry(fit)

    def _by_algebra(self) -> Fit | None:
        """The short way, for samples whose Jacobians alone give an exact fit."""
        space, given = self.space, self.request.degree
        if space.problem.polynomial:
            return None
        degree = given or space.tensors.apparent_degree(self.ranks.most, space.rng)
        if degree is None or degree <= self.request.linear:
            return None
        fit = self.ranks.direct(space.objective(degree))
        return fit and self.ranks.trimmed(fit)

    def _of_a_polynomial(self) -> Fit | None:
        """None unless the function is known to be one, and the degree or the rank is its match."""
        space, needed = self.space, self.space.tensors.exact_degree
        if needed is None or not space.degree:
            return None
        if space.degree < needed and not self.ranks.is_given(space.degree):
            return None
        fit = self.ranks.at_degree(space.degree)
        if not space.exact(fit):
            self.ledger.record(self.ledger.entry(fit))
            fit = self.ranks.exact_after_all(fit) or self.solver.finish(fit)
        if space.exact(fit) or self.ledger.degenerate(fit):
            return fit
        fit = degrees.lowest_degrees(fit, self.solver)
        return fit if space.problem.whole_box else self._for_the_values(fit)

    def _for_the_values(self, fit: Fit) -> Fit:
        """At the user's own points, it is the values that an approximation must get right."""
        data, objective = self.space.data, fit.objective
        if data.J is None or data.Y.size < _AMPLE_VALUES * fit.parameters:
            return fit
        objective = Objective(data.values_only, objective.basis, objective.budget)
        other = self.solver.finish(Fit(objective, fit.V, fit.W, fit.layout))
        worse = self.ledger.degenerate(other) or (self.space.met(fit) and not self.space.met(other))
        return fit if worse else other

    def _among_few_samples(self, approximation: Fit) -> Fit | None:
        """An exact fit that has nearly as many parameters as there are equations, if one is found.

        No criterion leads there, since the fits on the way do not repay their size.
        """
        space, request = self.space, self.request
        guided = space.data.J is not None or request.rank or request.degree
        few = approximation.objective.equations < _FEW * approximation.parameters + _HANDFUL
        if not (guided and few and approximation.objective.equations < _MOST_HUNTED):
            return None
        for degree in [request.degree] if request.degree else range(2, TAME_DEGREE + 1):
            if space.tensors.rules_out(degree) or not space.determined(request.rank or 1, degree):
                continue
            with space.budget.limited(_HUNTING_WORK):
                if space.exact(fit := self.ranks.at_degree(degree)):
                    return fit
        return None

    def _of_any_function(self) -> Fit:
        space, given, start = self.space, self.request.degree, None
        for degree in [given] if given else range(1 + self.request.linear, MAX_FOUND_DEGREE + 1):
            if space.tensors.rules_out(degree) or not space.determined(1, degree):
                continue
            if given and self.ranks.is_given(degree):
                with space.budget.limited(_HOPEFUL_WORK):
                    start = self.ranks.at_degree(degree)
            elif fit := self.ranks.direct(space.objective(degree)):
                return self.ranks.fewest(fit)
        if start is not None and space.exact(start):
            return start
        fit = approximated(self.solver, start)
        if start is None and not space.met(fit) and (exact := self._among_few_samples(fit)):
            return exact
        if fit.unweighted_error > space.tolerance or fit.has_splines:
            return fit
        plain = Fit(space.objective(fit.objective.basis.highest), fit.V, fit.W)
        plain = self.solver.shed(self.solver.descend(plain))
        return self.ranks.fewest(plain) if space.exact(plain) else fit

"""The test of whether a static fit is exact, within `tol`, or within the data's rounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

from unbraid.problem import validation
from unbraid.search.criterion import Criterion
from unbraid.search.driver import State
from unbraid.static.setup import Setup
from unbraid.varpro.degeneracy import is_degenerate
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch

# `tol` limits the error in the values. That in the Jacobians is taken to be within this factor.
_TOL_MARGIN = 100
# With fewer equations to spare, only the held-out points can show that a fit is exact.
_SPARE_EQUATIONS = 3
# The typical error of a model with a branch too few, and the accepted probability that such a model
# passes as being within the noise.
_TYPICAL_MISFIT, _CHANCE = 0.1, 0.01
# Degenerate fits below this error all approach the same limit, however far each has come.
_BORDER_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Accuracy(Criterion[Fit]):
    """A criterion that prefers the smaller misfit, and among sufficient fits the lower rank.

    `noise` is the relative error that the source's own coefficients carry.
    """

    setup: Setup
    noise: float
    _known: WeakKeyDictionary[Fit, dict[str, bool]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @classmethod
    def of(cls, setup: Setup) -> "Accuracy":
        """Return the criterion for a problem, with the highest rank that its request allows."""
        return cls(setup, setup.noise, most=setup.request.most or math.inf)

    def portable(self) -> Self:
        """Return a copy that is small enough to send to worker processes."""
        return replace(self, setup=self.setup.portable())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _known=WeakKeyDictionary())

    def _cached_test(self, test: Callable[[Fit], bool], fit: Fit) -> bool:
        """Return the outcome of an expensive test, which is cached for as long as the fit lives."""
        known = self._known.setdefault(fit, {})
        if test.__name__ not in known:
            known[test.__name__] = test(fit)
        return known[test.__name__]

    def error(self, fit: Fit) -> float:
        return fit.misfit

    def degenerate(self, fit: Fit) -> bool:
        """Return whether the fit diverges, with branches that grow and cancel."""
        return self._cached_test(self._is_degenerate, fit)

    def _is_degenerate(self, fit: Fit) -> bool:
        problem, tensors = self.setup.problem, self.setup.tensors
        return is_degenerate(
            fit,
            problem.rounding,
            lambda: self.noise if problem.polynomial else tensors.coupled_misfit,
        )

    def confirms(self, fit: Fit, best: Fit) -> bool:
        """Return whether `fit` ended in the minimum of `best`, or close to a border rank."""
        return super().confirms(fit, best) or (fit.error < _BORDER_ERROR and self.degenerate(fit))

    def stored(self, fit: Fit) -> Callable[[], Fit]:
        """Return a function that rebuilds the fit, and that holds none of its tables."""
        objective = fit.objective
        metric = None if isinstance(objective.metric, EntryMetric) else objective.metric
        rebuild = partial(Objective, objective.data, objective.basis, objective.budget, metric)
        sketch, goal = Sketch.of(fit), objective.goal
        return lambda: sketch.fit(rebuild(goal))

    def is_exact(self, fit: Fit) -> bool:
        """Return whether the fit matches to rounding, without diverging or merely interpolating."""
        setup = self.setup
        if fit.unweighted_error > setup.tolerance or self.degenerate(fit):
            return False
        tested = setup.problem.whole_box or fit.spare_equations >= _SPARE_EQUATIONS
        return tested or self._meets_limit(fit, max(setup.tolerance**0.5, setup.request.tol or 0))

    def is_sufficient(self, fit: Fit) -> bool:
        """Return whether the fit is exact, or is not degenerate and is close enough.

        Close enough means within `tol`, or within `noise` if neither `tol` nor `rank` is given.
        """
        return self._cached_test(self._is_sufficient, fit)

    def _is_sufficient(self, fit: Fit) -> bool:
        tol, error = self.setup.request.tol, fit.unweighted_error
        if error <= self.setup.tolerance:
            return self.is_exact(fit)
        if (tol is None and error > self.max_sufficient_error) or self.degenerate(fit):
            return False
        return self.within_noise(fit) if tol is None else self._meets_limit(fit, tol)

    def within_noise(self, fit: Fit) -> bool:
        """Return whether `noise` explains the error of a fit too small to get there by chance."""
        if fit.unweighted_error > self.noise:
            return False
        # Each coefficient beyond the parameters is a test that the fit has passed.
        tests = max(fit.objective.coefficients - fit.parameters, 0)
        return min(self.noise / _TYPICAL_MISFIT, 1.0) ** tests < _CHANCE

    @property
    def max_sufficient_error(self) -> float:
        """Return the error above which no inexact fit is sufficient."""
        request = self.setup.request
        if request.tol is not None:
            return _TOL_MARGIN * request.tol
        return self.noise if request.rank is None else 0.0

    @property
    def may_be_affine(self) -> bool:
        """Return whether a fit with no branches could be sufficient.

        Without a linear term, that takes a constant function or a loose tolerance.
        """
        request, data = self.setup.request, self.setup.data
        loose = request.tol is not None or self.setup.tolerance > _TYPICAL_MISFIT
        return request.linear or loose or not (data.U.size and data.Y.size)

    def _meets_limit(self, fit: Fit, limit: float) -> bool:
        """Return whether every output's error meets the limit, on fitted and held-out points."""
        problem, model = self.setup.problem, self.setup.model(fit, subsample=True)
        error = validation.worst_error(model, problem.subsample)
        if problem.bulk is not None and error <= limit:
            error = validation.worst_error(model, problem)
        return error <= limit


def accuracy_of(state: State[Fit]) -> Accuracy:
    """Return the criterion of a static search, which may have changed since the search began."""
    assert isinstance(state.criterion, Accuracy)
    return state.criterion

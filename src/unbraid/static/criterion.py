"""When a static fit is accurate enough: exact, within `tol`, or within the data's rounding."""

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

# `tol` limits the error in the values. That in the Jacobians is not this many times larger.
_TOL_MARGIN = 100
# With fewer equations to spare, only the held-out points can show that a fit is exact.
_SPARE_EQUATIONS = 3
# A model with a branch too few has an error of about the first. It may pass as within the noise
# about as often as the second.
_TYPICAL_MISFIT, _CHANCE = 0.1, 0.01
# Degenerate fits this close are all on their way to the same limit, however far each has come.
_BORDER = 1e-3


@dataclass(frozen=True, eq=False)
class Accuracy(Criterion[Fit]):
    """Prefers the smaller error. `noise` is the error that the source's own coefficients carry."""

    setup: Setup
    noise: float
    _known: WeakKeyDictionary[Fit, dict[str, bool]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @classmethod
    def of(cls, setup: Setup) -> "Accuracy":
        return cls(setup, setup.noise, most=setup.request.most or math.inf)

    def portable(self) -> Self:
        return replace(self, setup=self.setup.portable())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _known=WeakKeyDictionary())

    def _once(self, test: Callable[[Fit], bool], fit: Fit) -> bool:
        """The outcome of a test that may be dear, which is remembered for as long as the fit."""
        known = self._known.setdefault(fit, {})
        if test.__name__ not in known:
            known[test.__name__] = test(fit)
        return known[test.__name__]

    def error(self, fit: Fit) -> float:
        return fit.misfit

    def degenerate(self, fit: Fit) -> bool:
        return self._once(self._degenerate, fit)

    def _degenerate(self, fit: Fit) -> bool:
        problem, tensors = self.setup.problem, self.setup.tensors
        return is_degenerate(
            fit, problem.rounding, lambda: self.noise if problem.polynomial else tensors.scatter
        )

    def agrees(self, fit: Fit, best: Fit) -> bool:
        return super().agrees(fit, best) or (fit.error < _BORDER and self.degenerate(fit))

    def stored(self, fit: Fit) -> Callable[[], Fit]:
        objective = fit.objective
        own = None if isinstance(objective.metric, EntryMetric) else objective.metric
        like = partial(Objective, objective.data, objective.basis, objective.budget, own)
        sketch, goal = Sketch.of(fit), objective.goal
        return lambda: sketch.fit(like(goal))

    def exact(self, fit: Fit) -> bool:
        """Whether it matches to rounding, is sound, and could not pass through any samples."""
        setup = self.setup
        if fit.unweighted_error > setup.tolerance or self.degenerate(fit):
            return False
        tested = setup.problem.whole_box or fit.spare_equations >= _SPARE_EQUATIONS
        return tested or self._within(fit, max(setup.tolerance**0.5, setup.request.tol or 0))

    def sufficient(self, fit: Fit) -> bool:
        return self._once(self._sufficient, fit)

    def _sufficient(self, fit: Fit) -> bool:
        tol, error = self.setup.request.tol, fit.unweighted_error
        if error <= self.setup.tolerance:
            return self.exact(fit)
        if (tol is None and error > self.leeway) or self.degenerate(fit):
            return False
        return self.within_noise(fit) if tol is None else self._within(fit, tol)

    def within_noise(self, fit: Fit) -> bool:
        """Whether `noise` explains the error, and the fit is too small to be so close by chance."""
        if fit.unweighted_error > self.noise:
            return False
        # Each coefficient beyond the parameters is a test that the fit has passed.
        tests = max(fit.objective.coefficients - fit.parameters, 0)
        return min(self.noise / _TYPICAL_MISFIT, 1.0) ** tests < _CHANCE

    @property
    def leeway(self) -> float:
        """No fit with a larger error is sufficient."""
        request = self.setup.request
        if request.tol is not None:
            return _TOL_MARGIN * request.tol
        return self.noise if request.rank is None else 0.0

    @property
    def may_be_affine(self) -> bool:
        """Without a linear term, rank 0 can suffice only for a constant or a loose tolerance."""
        request, data = self.setup.request, self.setup.data
        loose = request.tol is not None or self.setup.tolerance > _TYPICAL_MISFIT
        return request.linear or loose or not (data.U.size and data.Y.size)

    def _within(self, fit: Fit, limit: float) -> bool:
        """Whether the model's worst output meets the limit, on fitted and held-out points."""
        setup, portion = self.setup, self.setup.problem.portion
        model = setup.model(fit, portion=True)
        error = validation.worst_error(model, portion)
        if setup.problem.bulk is not None and error <= limit:
            error = validation.worst_error(model, setup.problem)
        return error <= limit


def accuracy_of(state: State[Fit]) -> Accuracy:
    """The criterion of a static search, which may have changed since the search began."""
    assert isinstance(state.criterion, Accuracy)
    return state.criterion

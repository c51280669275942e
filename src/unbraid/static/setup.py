"""What every method shares while it works on one problem."""

import sys
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from unbraid.functions.samples import has_gaps
from unbraid.model.basis import PolynomialBasis
from unbraid.model.model import Model
from unbraid.numerics.optimiser import ROUNDING
from unbraid.numerics.workers import Workers
from unbraid.problem import rounding
from unbraid.problem.definition import Problem, Request, points_needed
from unbraid.problem.scaling import scale
from unbraid.search.budget import Budget
from unbraid.static.criterion import Entry, Ledger
from unbraid.static.lower_bound import LowerBound
from unbraid.static.noisy.noise import Criterion
from unbraid.static.restore import restore
from unbraid.static.tensors import DerivativeTensors
from unbraid.varpro import moves
from unbraid.varpro.degeneracy import is_degenerate
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# Samples that are fitted this closely could gain only a few roundings from more work.
_ROUNDING_PER_ORDER = 2e-15
# `tol` limits the error in the values. That in the Jacobians is not this many times larger.
_TOL_MARGIN = 100
# The noise in coefficients is taken to be at most this many times the error of a model of them.
_HIDDEN_NOISE = 3
# With fewer equations to spare, only the held-out points can show that a fit is exact.
_SPARE_EQUATIONS = 3
# A model with a branch too few has an error of about the first. It may pass as within the noise
# about as often as the second.
_TYPICAL_MISFIT, _CHANCE = 0.1, 0.01
# A model is checked on all of a large table only if its error on a portion is this near the limit.
_NEAR = 1.2


class Workspace:
    """The scaled data, what their derivatives show, the fits so far, and when one is good enough.

    `tolerance` is the error of an exact fit. `measure` gives the error that `request.tol` limits.
    """

    def __init__(
        self,
        problem: Problem,
        request: Request,
        *,
        tolerance: float,
        measure: Callable[[Model, Problem], float],
        rng: np.random.Generator,
        budget: Budget,
        workers: Workers,
    ) -> None:
        self.problem, self.request, self.tolerance = problem, request, tolerance
        self.rng, self.budget, self._measure, self.workers = rng, budget, measure, workers
        gaps = has_gaps(problem.held_out if problem.bulk is None else problem.bulk.samples)
        self.data, self.scaling = scale(problem.fitted, request.linear, gaps=gaps)
        errors = rounding.output_noise(problem, self.scaling)
        if request.unaided and (weights := rounding.levelling_weights(errors)) is not None:
            self.data, self.scaling = scale(problem.fitted, request.linear, weights)
            errors = errors * weights
        self._metric = EntryMetric(self.data, request.linear)
        # The error that a polynomial's own coefficients carry. A search may yet discover some.
        self.noise = rounding.total(errors)
        self.tensors = DerivativeTensors(
            problem, request, self.data.complete, self.scaling, tolerance
        )
        self.bound = LowerBound(self.tensors)
        self.ledger = self._new_ledger()
        # How a search for an approximation judged its fits, and whether it passed a better one by.
        self.criterion: Criterion | None = None
        self.kept_small = False

    def _new_ledger(self) -> Ledger:
        # A cycle would keep all the data until the next collection.
        known = partial(Workspace._known_noise, weakref.proxy(self))
        degenerate = partial(is_degenerate, rounding=self.problem.rounding, noise=known)
        return Ledger(degenerate, self.request.most)

    @cached_property
    def stream(self) -> int:
        """Seeds the tasks."""
        return int(self.rng.integers(2**63))

    @property
    def findings(self) -> tuple[object, ...]:
        """All that a task depends on, of what a search may change."""
        return self.noise, self.kept_small

    def for_tasks(self) -> "Workspace":
        """A copy that is small enough to send. Tasks ask for no lower bound and no algebra."""
        other = object.__new__(Workspace)
        vars(other).update(vars(self), problem=self.problem.portion, stream=self.stream)
        other.tensors = self.tensors.without_tensors(other.problem)
        del other.bound
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"ledger": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.ledger = self._new_ledger()

    def _known_noise(self) -> float:
        return self.tensors.scatter if self.problem.polynomial is None else self.noise

    def objective(self, degree: int) -> Objective:
        basis = PolynomialBasis(degree, 1 + self.request.linear)
        # A polynomial's model is also used far from its points, so there the last digit counts.
        goal = ROUNDING if self.problem.polynomial else _ROUNDING_PER_ORDER * degree
        return Objective(self.data, basis, self.budget, self._metric, goal)

    @property
    def degree(self) -> int | None:
        """That of polynomial branches, unless it is to be found."""
        return self.request.degree or self.tensors.exact_degree

    def determined(self, rank: int, degree: int) -> bool:
        fitted = self.problem.fitted
        return points_needed(fitted, rank, degree, self.request.linear) <= len(fitted)

    @property
    def may_be_affine(self) -> bool:
        """Without a linear term, rank 0 is enough only for a constant or a loose tolerance."""
        loose = self.request.tol is not None or self.tolerance > _TYPICAL_MISFIT
        return self.request.linear or loose or not (self.data.U.size and self.data.Y.size)

    def affine(self) -> Fit:
        return moves.empty(self.objective(1))

    def model(self, entry: Entry) -> Model:
        return restore(entry.branches, self.problem, self.scaling, self.request.linear)

    def exact(self, fit: Fit) -> bool:
        if fit.unweighted_error > self.tolerance or self.ledger.degenerate(fit):
            return False
        return self.is_tested(fit) or self._predicts(self.ledger.entry(fit))

    def is_tested(self, fit: Fit) -> bool:
        """Whether it has too few parameters to pass through whatever samples it is given."""
        return self.problem.whole_box or fit.spare_equations >= _SPARE_EQUATIONS

    def _predicts(self, entry: Entry) -> bool:
        return self._within(entry, max(self.tolerance**0.5, self.request.tol or 0))

    def _within(self, entry: Entry, limit: float) -> bool:
        model = restore(entry.branches, self.problem.portion, self.scaling, self.request.linear)
        error = self._measure(model, self.problem.portion)
        if self.problem.bulk is not None and error <= _NEAR * limit:
            error = self._measure(model, self.problem)
        return error <= limit

    def met(self, fit: Fit) -> bool:
        if fit.unweighted_error <= self.tolerance:
            return self.exact(fit)
        if self.request.tol is None and fit.unweighted_error > self.leeway:
            return False
        return self.enough(self.ledger.entry(fit))

    def enough(self, entry: Entry) -> bool:
        """Whether a search may end here. An exact fit is always enough, a degenerate one never."""
        if entry.degenerate or entry.error <= self.tolerance:
            return not entry.degenerate
        if self.request.tol is not None:
            return self._within(entry, self.request.tol)
        return self.request.rank is None and self.within_noise(entry)

    def within_noise(self, entry: Entry) -> bool:
        """Each coefficient beyond the parameters is a test that a close fit has passed."""
        tests = entry.coefficients - entry.parameters
        chance = min(self.noise / _TYPICAL_MISFIT, 1.0) ** max(tests, 0)
        return entry.error <= self.noise and chance < _CHANCE

    @property
    def leeway(self) -> float:
        """No fit with a larger error is enough."""
        if self.request.tol is not None:
            return _TOL_MARGIN * self.request.tol
        return self.noise if self.request.rank is None else 0.0

    def best_so_far(self) -> Entry:
        """The answer, or what stands in for it after a stop."""
        if self.ledger.answer is None:
            entries = [self.ledger.entry(self.affine()), *self.ledger.unfinished()]
            good = (e for e in sorted(entries, key=lambda e: e.rank) if self.enough(e))
            self.ledger.answer = next(good, min(entries, key=lambda entry: entry.demerit))
        return self.ledger.answer

    def lower_bound(self, answer: Entry, held_out: float) -> int:
        """It allows for noise, so that it holds for the function behind the data as well.

        A fit can hide noise in its own error, but not in that on the held-out points.
        """
        error, margin = max(answer.error, held_out), self.noise
        if error > 2 * self.tolerance and self.tensors.may_be_noise:
            margin = error
        if self.problem.covariance is not None:
            margin = _HIDDEN_NOISE * error
        ceiling = answer.rank if answer.error <= self.tolerance else sys.maxsize
        # After a stop there is time for the first flattening only.
        self.bound.reaches(ceiling if self.budget.stop is None else 1, margin)
        return min(max(self.bound.so_far(margin), min(answer.rank, 1)), ceiling)

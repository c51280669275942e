"""Two ways to compare dynamic models: on held-out stretches, and on the fitted samples.

    score = log(error) + parameters * log(N) / (2 N)

The second term is the penalty of the Bayesian information criterion, for N values. The answer is
the model whose held-out free run scores best. Held-out stretches do not show how a model
extrapolates, so one that diverges on larger inputs has the handicap of an unsound fit, and has it
twice if they need be only a little larger.

The steps on the way go by the fitted samples, which are more and are not worn out by the choosing.
Their errors are correlated, so there N is the effective number of them.
"""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.dynamics.fitting.validation import EXACT, RunErrors, appraised
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.restarts import STRESSES
from unbraid.numerics.linalg import Array, rms
from unbraid.search.criterion import HANDICAP, ROUNDINGS, Criterion, cancellation_limit

# Residuals count as at least so many independent ones, however smooth they are.
FEWEST = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldOutError(Criterion[FreeRun]):
    """Prefers the lower score. `largest` is the most parameters that the answer may have."""

    tol: float | None
    largest: float
    folds: bool  # whether short records are cross-validated
    _known: WeakKeyDictionary[FreeRun, RunErrors] = field(default_factory=WeakKeyDictionary)

    def appraisal(self, fit: FreeRun) -> RunErrors:
        if fit not in self._known:
            self._known[fit] = appraised(fit, folds=self.folds and not fit.setting.budget.stop)
        return self._known[fit]

    def allowed(self, fit: FreeRun) -> bool:
        return super().allowed(fit) and fit.parameters <= self.largest

    def sufficient(self, fit: FreeRun) -> bool:
        limit = self.tol or EXACT
        # A prewhitened error may exceed the plain one, but not by far.
        close = fit.error <= 1e3 * limit and self.expected(fit).max() <= limit
        return bool(close) and not self.degenerate(fit)

    def brittle(self, fit: FreeRun) -> bool:
        """Whether the model diverges even on inputs that are only a little larger."""
        return self.appraisal(fit).failures == STRESSES

    def degenerate(self, fit: FreeRun) -> bool:
        return fit.cancellation > cancellation_limit(fit.error, fit.cancellation, EXACT / ROUNDINGS)

    def error(self, fit: FreeRun) -> float:
        """The exponential of the score."""
        found = self.appraisal(fit)
        if not found.errors.max() < 1e100:
            return math.inf
        error = max(float(self.expected(fit).max() if self.tol else rms(found.errors)), EXACT)
        penalty = min(_size(fit) * _cost(self._independent(fit)), 100)
        return error * math.exp(penalty) * HANDICAP ** len(found.failures)

    def expected(self, fit: FreeRun) -> Array:
        """(p,): the error to expect on a new record.

        The best of many models owes some of its held-out error to luck. The allowance for that is
        the factor of Akaike's final prediction error.
        """
        luck = math.exp(min(fit.free_parameters / self._independent(fit), 1))
        return self.appraisal(fit).errors * luck

    def _independent(self, fit: FreeRun) -> float:
        """The effective number of fitted values, by the correlation of the held-out errors."""
        N, square = fit.task.equations, self.appraisal(fit).correlation ** 2
        return max(N * (1 - square) / (1 + square), min(N, FEWEST), N / 10)


def _size(fit: FreeRun) -> int:
    """The free parameters. A power past the cube counts thrice, as it swings widely further out."""
    return fit.free_parameters + 2 * sum(max(g.degree - 3, 0) for g in fit.model.branches)


def _cost(N: float) -> float:
    return math.log(max(N, 3)) / (2 * max(N, 3))


def effective_count(fit: FreeRun) -> float:
    """The number of fitted values that count as independent."""
    return max(fit.independent, min(fit.task.equations, FEWEST))


def parameter_cost(fit: FreeRun) -> float:
    """By how much one more parameter must lower the log of the fitted error."""
    return _cost(effective_count(fit))


def advantage(fit: FreeRun, rival: FreeRun) -> float:
    """By how much the fitted samples favour `fit`, in the log of the error."""
    if math.inf in (fit.error, rival.error):
        return -math.inf if fit.error == math.inf else math.inf
    cost = min(parameter_cost(fit), parameter_cost(rival))
    return _log_innovation(rival) - _log_innovation(fit) + (_size(rival) - _size(fit)) * cost


def _log_innovation(fit: FreeRun) -> float:
    """The log of what prewhitening leaves of the error, in which any two fits can be compared."""
    a = fit.task.correlation
    left = 0.0 if a is None else float(np.mean(np.log1p(-(a**2)))) / 2
    return math.log(max(fit.error, EXACT)) + left

"""Two ways to compare dynamic models: on held-out stretches, and on the fitted samples.

    score = log(error) + parameters * log(N) / (2 N)

The second term is the penalty of the Bayesian information criterion, for N values. The answer is
the model whose held-out free run scores best. Held-out stretches do not show how a model
extrapolates, so one that diverges on larger inputs has the handicap of an unsound fit, and has it
twice if they need be only a little larger.

Intermediate moves are judged on the fitted samples, which are more, so that repeated choices do not
overfit the held-out ones. Their errors are correlated, so there N is their effective number.
"""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.dynamics.fitting.validation import EXACT_RUN_ERROR, RunErrors, measure_run_errors
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.restarts import STRESS_FACTORS
from unbraid.numerics.linalg import Array, rms
from unbraid.search.criterion import (
    DEGENERACY_PENALTY,
    ROUNDING_MARGIN,
    Criterion,
    cancellation_limit,
)

# Residuals count as at least so many independent ones, however smooth they are.
LEAST_INDEPENDENT = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldOutError(Criterion[FreeRun]):
    """The criterion that prefers the lower held-out score, within `largest` parameters."""

    tol: float | None
    largest: float
    folds: bool  # whether short records are cross-validated
    _known: WeakKeyDictionary[FreeRun, RunErrors] = field(default_factory=WeakKeyDictionary)

    def appraisal(self, fit: FreeRun) -> RunErrors:
        """Return the fit's errors on the fitted and the held-out samples, computed only once."""
        if fit not in self._known:
            self._known[fit] = measure_run_errors(
                fit, folds=self.folds and not fit.setting.budget.stop
            )
        return self._known[fit]

    def allowed(self, fit: FreeRun) -> bool:
        return super().allowed(fit) and fit.parameters <= self.largest

    def is_sufficient(self, fit: FreeRun) -> bool:
        """Return whether the expected error meets `tol` or is exact, and no branches cancel."""
        limit = self.tol or EXACT_RUN_ERROR
        # A prewhitened error may exceed the plain one, but not by far.
        close = fit.error <= 1e3 * limit and self.expected_errors(fit).max() <= limit
        return bool(close) and not self.degenerate(fit)

    def diverges_on_larger_inputs(self, fit: FreeRun) -> bool:
        """Return whether the model diverges even on inputs that are only a little larger."""
        return self.appraisal(fit).failures == STRESS_FACTORS

    def degenerate(self, fit: FreeRun) -> bool:
        """Return whether the branches are large and cancel each other."""
        return fit.cancellation > cancellation_limit(
            fit.error, fit.cancellation, EXACT_RUN_ERROR / ROUNDING_MARGIN
        )

    def error(self, fit: FreeRun) -> float:
        """Return the exponential of the score, times the handicap for any divergence."""
        found = self.appraisal(fit)
        if not found.errors.max() < 1e100:
            return math.inf
        error = max(
            float(self.expected_errors(fit).max() if self.tol else rms(found.errors)),
            EXACT_RUN_ERROR,
        )
        penalty = min(_penalised_size(fit) * _bic_cost(self._effective_count(fit)), 100)
        return error * math.exp(penalty) * DEGENERACY_PENALTY ** len(found.failures)

    def expected_errors(self, fit: FreeRun) -> Array:
        """Return the relative error (p,) to expect on a new record.

        The best of many models owes some of its held-out error to luck. The allowance for that is
        the factor of Akaike's final prediction error.
        """
        luck = math.exp(min(fit.free_parameters / self._effective_count(fit), 1))
        return self.appraisal(fit).errors * luck

    def _effective_count(self, fit: FreeRun) -> float:
        """Return the effective number of fitted values, by the held-out errors' correlation."""
        N, square = fit.task.equations, self.appraisal(fit).correlation ** 2
        return max(N * (1 - square) / (1 + square), min(N, LEAST_INDEPENDENT), N / 10)


def _penalised_size(fit: FreeRun) -> int:
    """Count the free parameters. A power past the cube counts thrice, as it extrapolates badly."""
    return fit.free_parameters + 2 * sum(max(g.degree - 3, 0) for g in fit.model.branches)


def _bic_cost(N: float) -> float:
    """Return the penalty on the log of the error for one parameter, given N values."""
    return math.log(max(N, 3)) / (2 * max(N, 3))


def effective_count(fit: FreeRun) -> float:
    """Return the number of fitted values that count as independent."""
    return max(fit.n_independent, min(fit.task.equations, LEAST_INDEPENDENT))


def parameter_cost(fit: FreeRun) -> float:
    """Return by how much one more parameter must lower the log of the fitted error."""
    return _bic_cost(effective_count(fit))


def advantage(fit: FreeRun, rival: FreeRun) -> float:
    """Return how much lower `fit` scores than `rival` on the fitted samples, in log error."""
    if math.inf in (fit.error, rival.error):
        return -math.inf if fit.error == math.inf else math.inf
    cost = min(parameter_cost(fit), parameter_cost(rival))
    saved = _penalised_size(rival) - _penalised_size(fit)
    return _log_innovation(rival) - _log_innovation(fit) + saved * cost


def _log_innovation(fit: FreeRun) -> float:
    """Return the log of the error after any prewhitening, by which all fits can be compared."""
    a = fit.task.correlation
    left = 0.0 if a is None else float(np.mean(np.log1p(-(a**2)))) / 2
    return math.log(max(fit.error, EXACT_RUN_ERROR)) + left

"""Two ways to compare dynamic models: on held-out stretches, and on the fitted samples.

    score = log(error) + parameters * log(N) / (2 N)

The second term is the penalty of the Bayesian information criterion, for N values. The answer has
the best score for the larger of its held-out and its fitted free-run error. Held-out stretches do
not show how a model extrapolates, so one that diverges on inputs 1.5 times as large is penalised
like one whose branches cancel, and twice over if it diverges at 1.1 times too.

Prediction errors are nearly independent, as the penalty assumes, and a branch lowers them only a
little. So a fit with a noise model is scored on the held-out and the fitted samples together.

Intermediate moves are judged on the fitted samples, which are more, so that repeated choices do not
overfit the held-out ones. Their errors are correlated, so there N is their effective number.
"""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.dynamics.fitting.forecast_errors import errors_ahead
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
    """The criterion that prefers the lower score, on the worse of held-out and fitted error."""

    tol: float | None
    max_parameters: float
    cross_validate: bool  # whether short records are cross-validated
    _cache: WeakKeyDictionary[FreeRun, RunErrors] = field(default_factory=WeakKeyDictionary)

    def run_errors(self, fit: FreeRun) -> RunErrors:
        """Return the fit's errors on the fitted and the held-out samples, computed only once."""
        if fit not in self._cache:
            self._cache[fit] = measure_run_errors(
                fit, cross_validate=self.cross_validate and not fit.setting.budget.stop
            )
        return self._cache[fit]

    def allowed(self, fit: FreeRun) -> bool:
        return super().allowed(fit) and fit.parameters <= self.max_parameters

    def is_sufficient(self, fit: FreeRun) -> bool:
        """Return whether the expected error meets `tol` or is exact, and no branches cancel."""
        limit = self.tol or EXACT_RUN_ERROR
        # A prewhitened error may exceed the plain one, but not by far.
        close = fit.error <= 1e3 * limit and self.expected_errors(fit).max() <= limit
        return bool(close) and not self.degenerate(fit)

    def diverges_on_slightly_larger_inputs(self, fit: FreeRun) -> bool:
        """Return whether the model diverges at every stress factor, even on inputs 10% larger."""
        return self.run_errors(fit).diverging_factors == STRESS_FACTORS

    def degenerate(self, fit: FreeRun) -> bool:
        """Return whether the branches are large and cancel each other."""
        return fit.cancellation > cancellation_limit(
            fit.error, fit.cancellation, EXACT_RUN_ERROR / ROUNDING_MARGIN
        )

    def error(self, fit: FreeRun) -> float:
        """Return a penalised score: exp(score), times the penalties for divergence.

        Its error is the RMS over the outputs, or with `tol` the largest of `expected_errors`.
        """
        errors = self.run_errors(fit)
        if not errors.worse.max() < 1e100:
            return math.inf
        scored = errors.pooled if fit.task.loop.disturbances else errors.worse
        error = max(
            float(self.expected_errors(fit).max() if self.tol else rms(scored * fit.task.emphasis)),
            EXACT_RUN_ERROR,
        )
        penalty = min(_penalised_size(fit) * _bic_cost(self._count_for_score(fit)), 100)
        return error * math.exp(penalty) * DEGENERACY_PENALTY ** len(errors.diverging_factors)

    def expected_errors(self, fit: FreeRun, measured: Array | None = None) -> Array:
        """Return the relative error (p,) to expect on a new record, for any `measured` one.

        That is by default the larger of the held-out and the fitted error. The best of many models
        is flattered by chance, so it gets the factor of Akaike's final prediction error.
        """
        fpe_factor = math.exp(min(fit.free_parameters / self._count_for_score(fit), 1))
        return (self.run_errors(fit).worse if measured is None else measured) * fpe_factor

    def stated_errors(self, fit: FreeRun, horizon: int | None) -> Array:
        """Return the errors (p,) to expect of the fit's free run, or of forecasts at a horizon."""
        has_noise_model = fit.task.loop.disturbances
        return self.expected_errors(fit, errors_ahead(fit, horizon) if has_noise_model else None)

    def _count_for_score(self, fit: FreeRun) -> float:
        """Return the effective N of the final score, by the correlation of held-out errors."""
        N, square = fit.task.equations, self.run_errors(fit).correlation ** 2
        return max(N * (1 - square) / (1 + square), min(N, LEAST_INDEPENDENT), N / 10)


def _penalised_size(fit: FreeRun) -> int:
    """Count the free parameters and any dead times of a state-space model.

    A power past the cube counts thrice, as it extrapolates badly.
    """
    plant = fit.task.loop.plant
    dead_times = np.count_nonzero(plant.wires[1][plant.hidden :]) if plant.hidden else 0
    high_powers = sum(max(g.degree - 3, 0) for g in fit.model.branches)
    return fit.free_parameters + int(dead_times) + 2 * high_powers


def _bic_cost(N: float) -> float:
    """Return the penalty on the log of the error for one parameter, given N values."""
    return math.log(max(N, 3)) / (2 * max(N, 3))


def effective_count(fit: FreeRun) -> float:
    """Return the effective N of intermediate moves, by the correlation of fitted residuals."""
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
    """Return the log of the error, less the 1 / sqrt(1 - a^2) by which prewhitening scales it."""
    a = fit.task.correlation
    log_scale = 0.0 if a is None else float(np.mean(np.log1p(-(a**2)))) / 2
    return math.log(max(fit.error, EXACT_RUN_ERROR)) + log_scale

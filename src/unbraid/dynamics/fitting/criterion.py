"""Chooses among dynamic models by their free-run error on held-out stretches.

    score = log(error) + parameters * log(N) / (2 N)

The second term is the penalty of the Bayesian information criterion, for N fitted values.
"""

import math
from dataclasses import dataclass

from unbraid.dynamics.fitting.free_run import FreeRun
from unbraid.search.criterion import ROUNDINGS, Criterion, cancellation_limit

# A free run gathers rounding errors, so one this close is exact.
EXACT = 1e-9
# Held-out stretches do not show how a model extrapolates, so one that diverges on larger inputs
# must be this many times more accurate. On the records, 1.35 to 2 served alike, and 1.1 worse.
_FRAGILE = 1.4


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldOutError(Criterion[FreeRun]):
    """Prefers the lower score. `largest` is the most parameters that the answer may have."""

    tol: float | None
    largest: float

    def allowed(self, fit: FreeRun) -> bool:
        return super().allowed(fit) and fit.parameters <= self.largest

    def sufficient(self, fit: FreeRun) -> bool:
        close = max(fit.held_errors.max(), fit.error) <= (self.tol or EXACT)
        return bool(close) and not self.degenerate(fit)

    def degenerate(self, fit: FreeRun) -> bool:
        return fit.cancellation > cancellation_limit(fit.error, fit.cancellation, EXACT / ROUNDINGS)

    def error(self, fit: FreeRun) -> float:
        return self.penalised(fit) * (_FRAGILE if fit.fragile else 1)

    def penalised(self, fit: FreeRun) -> float:
        """The exponential of the score. A held-out error below the fitted one is luck."""
        N, held = fit.setting.task.equations, fit.held_errors.max() if self.tol else fit.held_error
        return max(held, fit.error, EXACT) * math.exp(fit.parameters * math.log(N) / (2 * N))

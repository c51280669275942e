"""Chooses among dynamic models by their free-run error on held-out stretches.

    score = log(error) + parameters * log(N) / (2 N)

The second term is the penalty of the Bayesian information criterion, for N fitted values.
Held-out stretches do not show how a model extrapolates, so one that diverges on larger inputs has
the handicap of an unsound fit.
"""

import math
from dataclasses import dataclass

from unbraid.dynamics.fitting.free_run import FreeRun
from unbraid.search.criterion import HANDICAP, ROUNDINGS, Criterion, cancellation_limit

# A free run gathers rounding errors, so one this close is exact.
EXACT = 1e-9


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
        """The exponential of the score. A held-out error below the fitted one is luck."""
        N, held = fit.setting.task.equations, fit.held_errors.max() if self.tol else fit.held_error
        error = max(held, fit.error, EXACT) * (HANDICAP if fit.fragile else 1)
        return error * math.exp(fit.parameters * math.log(N) / (2 * N))

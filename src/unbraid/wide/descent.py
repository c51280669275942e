"""Improves a wide fit in rounds: by descent, by new starts for idle branches and by finer knots."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unbraid.numerics.linalg import rms
from unbraid.numerics.optimiser import minimise
from unbraid.wide import starts
from unbraid.wide.fit import WideFit

_STEPS, _MOST_PIECES = 5, 64
# A round, a new start or finer knots must lower the error by this share to count as a gain.
GAIN = 0.02
# Below this error on the fitted rows, what limits a model is the points beyond its knots.
_SMALL_ERROR = 1e-3
# One branch in this many is started again at a time, until so many tries in a row have failed.
_RESTARTED_ONE_IN, _PATIENCE = 16, 2


class Descent:
    """Keeps the fit that has had the least error on the held-out rows, which `judge` gives.

    No fit can have less error than `floor`.
    """

    def __init__(
        self, judge: Callable[[WideFit], float], floor: float, rng: np.random.Generator
    ) -> None:
        self._judge, self._floor, self._rng = judge, floor, rng
        self.best: WideFit | None = None
        self.error = np.inf

    def offer(self, fit: WideFit) -> float:
        """Keep the fit if it is the best so far, and return its held-out error."""
        if (error := self._judge(fit)) < self.error:
            self.best, self.error = fit, error
            fit.budget.report(fit.V.shape[1], 3, error)
        return error

    def is_enough(self, fit: WideFit, error: float) -> bool:
        """Return whether a fit, whose held-out error this is, leaves nothing more to gain."""
        return error <= (1 + GAIN) * self._floor or fit.error <= _SMALL_ERROR

    def run(self, fit: WideFit, *, is_guess: bool) -> None:
        """Improve a fit until nothing gains, or until it is enough.

        Only the branches of a guess are ever started again.
        """
        (fit, error), failures = self._settle(fit), 0
        while not self.is_enough(fit, error) and failures < (_PATIENCE if is_guess else 1):
            tried, its_error = fit, error
            if fit.splines.pieces < _MOST_PIECES and not failures:
                tried, its_error = self._settle(fit.renewed(2 * fit.splines.pieces))
            if is_guess and its_error > (1 - GAIN) * error:
                tried, its_error = self._settle(self._restarted(fit))
            failures = 0 if its_error < (1 - GAIN) * error else failures + 1
            fit, error = min((fit, error), (tried, its_error), key=lambda pair: pair[1])

    def _settle(self, fit: WideFit) -> tuple[WideFit, float]:
        """Return the best fit in some rounds of descent, and its held-out error."""
        best = fit, self.offer(fit)

        def after_step(point: WideFit) -> bool:
            return point is fit or not self.is_enough(point, self.offer(point))

        while not self.is_enough(*best):
            fit = _with_balanced_slopes(fit).renewed()
            fit = minimise(fit, steps=_STEPS, progress=GAIN / 10, proceed=after_step)
            error, before = self.offer(fit), best[1]
            best = min(best, (fit, error), key=lambda pair: pair[1])
            if self.is_enough(fit, error):
                return fit, error
            if not error < (1 - GAIN) * before:
                break
        return best

    def _restarted(self, fit: WideFit) -> WideFit:
        """Return the fit with random branches in place of those that it can best spare."""
        losses = np.sum(fit.mixing[:-1] ** 2, axis=1) / fit.inverse_gram.diagonal()[:-1]
        count = -(-len(losses) // _RESTARTED_ONE_IN)
        return starts.with_new_branches(fit, np.argsort(losses)[count:], count, self._rng)


def _with_balanced_slopes(fit: WideFit) -> WideFit:
    """Return the fit with any derivatives weighted so that they miss by as much as the values."""
    values, slopes = (
        rms(part.ravel()) if part.size else 0
        for part in np.split(fit.residuals, [fit.rows.n_values])
    )
    if not (values and slopes):
        return fit
    # Few values can be fitted too closely, so the derivatives are doubted only if far worse.
    return replace(fit, rows=fit.rows.with_slopes_weighted(min(float(10 * values / slopes), 1)))

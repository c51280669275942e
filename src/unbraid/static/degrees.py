"""Chooses among inexact fits: which rank or degree repays its parameters, and which fits noise."""

import math
from collections.abc import Sequence

import numpy as np

from unbraid.static.criterion import Entry
from unbraid.static.exact.family import Solver
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit

# A search for an inexact model ends after this many sizes that are no better.
PATIENCE = 2
# The error has met a floor of noise if it fell by the first factor, to below the level, and the
# error for each remaining degree of freedom then falls by less than the second.
_CLIFF, _FLOOR_LEVEL, _FLAT = 10.0, 1e-2, 4.0
# Parameters over coefficients: beyond the first a floor means little, beyond the second all fits.
_SMALL, _FULL = 0.75, 0.9
# The share of the noise's square that one coefficient of a branch may be fitting.
_NOISE_SHARE = 0.25


def information(error: float, equations: int, parameters: int) -> float:
    """The Bayesian information criterion, corrected for few equations. Lower is better."""
    price = math.log(equations) * equations / max(equations - parameters - 1, 1)
    return equations * math.log(max(error, 1e-16) ** 2) + parameters * price


def noise_floor(entries: Sequence[Entry], tolerance: float) -> Entry | None:
    """The fit, among some of rising rank, after which more branches fit only noise."""

    def level(entry: Entry) -> float:
        return entry.error / math.sqrt(1 - entry.size) if entry.size < _FULL else math.inf

    # No noise is fitted exactly by fewer parameters than it has numbers.
    if any(entry.error <= tolerance and entry.size < 1 for entry in entries):
        return None
    before = 1.0
    for index, entry in enumerate(entries):
        later = entries[index + 1 :]
        cliff = entry.error < min(_FLOOR_LEVEL, before / _CLIFF) and entry.size < _SMALL
        tried = len(later) >= PATIENCE or any(other.size >= _FULL for other in later)
        flat = all(level(other) > level(entry) / _FLAT for other in later)
        if cliff and tried and flat and not entry.degenerate:
            return entry
        before = entry.error
    return None


def lowest_degrees(fit: Fit, solver: Solver, allowed: float | None = None) -> Fit:
    """An inexact fit, less the highest orders of its branches wherever they do next to nothing.

    `allowed` is what the loss of one may add to the squared error.
    """
    space, equations, ceiling = solver.space, fit.objective.equations, math.inf
    allowed = allowed or fit.error**2 * math.log(equations) / equations
    if space.within_noise(space.ledger.entry(fit)):
        allowed, ceiling = _NOISE_SHARE * space.noise**2, space.noise
    met = space.met(fit)

    def without(orders: np.ndarray) -> Fit | None:
        lower = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(orders=fit.orders - orders))
        lower = solver.improved(lower)
        close = lower.error <= min(ceiling, math.sqrt(fit.error**2 + allowed * orders.sum()))
        sound = space.met(lower) if met else not space.ledger.degenerate(lower)
        return lower if close and sound else None

    while fit.rank and not space.budget.exhausted:
        losses = moves.top_order_losses(fit)
        idle = losses <= allowed
        lower = without(idle) if idle.any() else None
        if lower is None and idle.sum() > 1:
            lower = without(np.arange(fit.rank) == np.argmin(losses))
        if lower is None:
            break
        fit = lower
    return fit

"""Chooses among inexact fits: which rank or degree repays its parameters, and which fits noise."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from unbraid.fit import moves
from unbraid.fit.ledger import Entry
from unbraid.fit.objective import Fit
from unbraid.fit.solver import Solver
from unbraid.fit.workspace import Workspace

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


def most_informative(fits: Iterable[Fit], space: Workspace) -> Fit:
    """The first fit that is enough, or else the sound one that best repays its parameters."""
    best, best_score = None, (True, math.inf)
    least, last_gain = math.inf, 0
    for index, fit in enumerate(fits):
        if space.met(fit):
            return fit
        score = information(fit.error, fit.objective.equations, fit.parameters)
        if (ranked := (space.ledger.degenerate(fit), score)) < best_score or best is None:
            best, best_score = fit, ranked
        if best is fit or fit.error < least / 2:
            least, last_gain = min(least, fit.error), index
        if space.effort.exhausted or index - last_gain >= PATIENCE:
            break
    assert best is not None
    return best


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


def lowest_degrees(fit: Fit, solver: Solver) -> Fit:
    """An inexact fit, less the highest orders of its branches wherever they do next to nothing."""
    space, equations = solver.space, fit.objective.equations
    allowed, ceiling = fit.error**2 * math.log(equations) / equations, math.inf
    if space.within_noise(space.ledger.entry(fit)):
        allowed, ceiling = _NOISE_SHARE * space.noise**2, space.noise
    met = space.met(fit)

    def without(orders: np.ndarray) -> Fit | None:
        lower = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(degrees=fit.degrees - orders))
        lower = solver.improved(lower)
        close = lower.error <= min(ceiling, math.sqrt(fit.error**2 + allowed * orders.sum()))
        sound = space.met(lower) if met else not space.ledger.degenerate(lower)
        return lower if close and sound else None

    while fit.rank and not space.effort.exhausted:
        losses = moves.top_order_losses(fit)
        idle = losses <= allowed
        lower = without(idle) if idle.any() else None
        if lower is None and idle.sum() > 1:
            lower = without(np.arange(fit.rank) == np.argmin(losses))
        if lower is None:
            break
        fit = lower
    return fit

"""Searches for the tree of one output: from a few starts, by growing and pruning."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.layered.growth import RidgeChoices, deeper_trees, widened_tree
from unbraid.layered.nodes import Node
from unbraid.layered.posterior import CURVE_COST, TreeFit
from unbraid.layered.starts import factored_trees
from unbraid.layered.tuning import LEAST_NOISE, tidied, tuned_tree, with_estimated_noise
from unbraid.numerics.optimiser import Damping
from unbraid.refine.observations import Observations
from unbraid.search.budget import Budget

# A round is this many steps of the optimiser, and then a revision of the tree. A few rounds show
# which of some rivals is best, and only that one is given more.
_STEPS, _TRIAL_ROUNDS, _MOST_ROUNDS = 8, 3, 25
_RIVALS = 3
# A descent, or the search, ends after this many rounds, or starts, that gain nothing.
_PATIENCE = 2


def first_fit(tree: Node, data: Observations, budget: Budget) -> TreeFit:
    """Return the tree as a fit, with noise at half its misfit."""
    fit = TreeFit(tidied(tree, data.points), data, np.ones(len(data.points)), budget)
    levels = data.noise_levels(fit.residuals[:, None])[:, 0]
    return replace(fit, noise=np.maximum(levels / 2, LEAST_NOISE))


def settle(fit: TreeFit, ridges: RidgeChoices | None, rounds: int = _MOST_ROUNDS) -> TreeFit:
    """Return the best fit in some rounds of fitting, tuning and, given `ridges`, widening."""
    best, idle, damping = fit, 0, Damping()
    for k in range(rounds):
        if not np.isfinite((fit := fit.descended(_STEPS, damping)).cost):
            break
        fit = with_estimated_noise(fit)
        idle = 0 if k == 0 or fit.cost < best.cost - CURVE_COST / 3 else idle + 1
        best = min(best, fit, key=_cost)
        if idle == _PATIENCE or k == rounds - 1 or fit.budget.exhausted:
            break
        wider = fit.tree if ridges is None else widened_tree(fit, ridges)
        fit = fit.with_tree(tidied(tuned_tree(fit, wider), fit.data.points))
    return best


def without_spare_degrees(fit: TreeFit) -> TreeFit:
    """Return the fit without the degrees that its curves kept for growth, unless they matter."""
    tree = tidied(tuned_tree(fit, fit.tree, spare=0), fit.data.points)
    shorter = fit.with_tree(tree).descended(2 * _STEPS)
    return shorter if shorter.cost < fit.cost + CURVE_COST else fit


def is_at_floor(fit: TreeFit) -> bool:
    """Return whether the fit is about as close as its arithmetic allows."""
    return bool(fit.noise[0] <= 10 * LEAST_NOISE)


class TreeSearch(NamedTuple):
    """The observations of one output, the ridges that may be added, and the budget."""

    data: Observations
    ridges: RidgeChoices
    budget: Budget

    def run(self, one_layer: Node, starts: Iterable[Node]) -> TreeFit:
        """Return the best fit that grows from the tree `one_layer`, or from the other starts."""
        with self.budget.limit_to(self.budget.left / _RIVALS):
            best = flat = settle(first_fit(one_layer, self.data, self.budget), self.ridges)
        if is_at_floor(flat):
            return flat
        tried, idle = self._race(first_fit(tree, self.data, self.budget) for tree in starts), 0
        for fit in [*tried[:1], flat, *tried[1:]]:
            grown = self._grow(fit if fit is flat else settle(fit, self.ridges))
            idle = 0 if grown.cost < best.cost - CURVE_COST else idle + 1
            best = min(best, grown, key=_cost)
            if idle == _PATIENCE or self.budget.exhausted or is_at_floor(best):
                break
        return best

    def _race(self, fits: Iterable[TreeFit]) -> list[TreeFit]:
        """Return the fits after a few rounds each, the best first."""
        tried = (
            settle(fit, self.ridges, _TRIAL_ROUNDS) for fit in fits if not self.budget.exhausted
        )
        return sorted((fit for fit in tried if np.isfinite(fit.cost)), key=_cost)

    def _grow(self, fit: TreeFit) -> TreeFit:
        """Return the fit after the best of the likeliest proposals, for as long as one gains."""
        while np.isfinite(fit.cost) and not (self.budget.exhausted or is_at_floor(fit)):
            goal, X = fit.cost - CURVE_COST, self.data.points
            trees = deeper_trees(fit, self.ridges)[:_RIVALS]
            rivals = [fit.with_tree(tidied(tree, X)) for tree in trees]
            rivals += [first_fit(tree, self.data, self.budget) for tree in factored_trees(fit)]
            for winner in self._race(rivals)[:1]:
                fit = min(fit, settle(winner, self.ridges), key=_cost)
            if fit.cost > goal:
                break
        return fit


def _cost(fit: TreeFit) -> float:
    return fit.cost

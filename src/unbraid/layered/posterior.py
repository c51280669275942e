"""Fits the numbers of a tree under their priors, and gives Laplace's estimate of its evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from unbraid.layered.nodes import (
    ChebyshevCurve,
    Evaluated,
    Node,
    NodeSite,
    Path,
    Product,
    Projection,
    Total,
    derivatives_by_numbers,
)
from unbraid.layered.refinement import spare_freedom
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.numerics.optimiser import Damping, DenseEquations, minimise
from unbraid.refine.observations import Observations
from unbraid.search.budget import Budget

# What a curve and an entry of a direction add to minus twice the log evidence, for having been
# chosen among many and for a curve's fitted prior.
CURVE_COST, ENTRY_COST = 6.0, 3.0
# The degrees of freedom that it takes to choose a curve and its prior.
_CURVE_CHOICES = 2
# The operations that the interpreter's time for one node is worth.
_NODE_WORK = 1.2e6


@dataclass(frozen=True, eq=False)
class TreeFit:
    """A tree with one output, as a point for the Levenberg-Marquardt loop."""

    tree: Node
    data: Observations
    noise: Array  # (M,): the standard deviation of each observation, at unit weight
    budget: Budget
    prior: tuple[Array, Array] | None = None  # `numbers` and `deviations`, if they are known

    def with_tree(self, tree: Node) -> Self:
        return replace(self, tree=tree, prior=None)

    def descended(self, steps: int, damping: Damping | None = None) -> Self:
        """Return the fit after at most this many steps."""
        return minimise(self, steps=steps, progress=1e-2, goal=0.0, first_damping=damping)

    @cached_property
    def evaluated(self) -> Evaluated:
        self.budget.spend(len(self.data.points) * 2e4, overhead=False)
        return Evaluated(self.tree, self.data.points)

    @cached_property
    def sites(self) -> dict[Path, NodeSite]:
        found = {site.path: site for site in self.evaluated.sites(np.ones(len(self.noise)))}
        self.budget.spend(len(found) * (_NODE_WORK + 1e3 * len(self.noise)), overhead=False)
        return found

    @cached_property
    def places(self) -> dict[Path, np.ndarray]:
        """Return the indices of each node's numbers among those of the tree."""
        ends = np.cumsum([len(site.node.numbers) for site in self.sites.values()])
        return dict(zip(self.sites, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def numbers(self) -> Array:
        if self.prior is not None:
            return self.prior[0]
        return np.concatenate([site.node.numbers for site in self.sites.values()])

    @cached_property
    def deviations(self) -> Array:
        """Return the prior's standard deviations, with 0 for each number that is held."""
        if self.prior is not None:
            return self.prior[1]
        variances = np.concatenate([site.node.variances for site in self.sites.values()])
        for path in self.sites:
            variances[self._redundant_numbers(path)] = 0
        return np.sqrt(variances)

    def _redundant_numbers(self, path: Path) -> list[int]:
        """Return the numbers that only set a level or a scale which the node above could set."""
        node = self.sites[path].node
        if not path or not isinstance(node, Total):
            return []
        above, level = self.sites[path[:-1]].node, self.places[path][0]
        curves = [k for k, child in enumerate(node.children) if isinstance(child, ChebyshevCurve)]
        own = [index for k in curves for index in self.places[(*path, k)]]
        largest = [max(own, key=lambda index: abs(self.numbers[index]))] if own else []
        if isinstance(above, ChebyshevCurve):
            # Without a curve the terms are exponentials, whose levels set their sizes.
            return [level, *(largest or self.places[(*path, 0, 0)][:1])]
        if isinstance(above, Product):
            is_level_larger = not own or abs(node.level) > abs(self.numbers[largest[0]])
            return [] if path[-1] == 0 else [level] if is_level_larger else largest
        is_later_factor = path[-2] > 0 and isinstance(self.sites[path[:-2]].node, Product)
        return [level] if is_later_factor else []

    @cached_property
    def weights(self) -> Array:
        return self.data.roots[:, 0] / self.noise

    @cached_property
    def residuals(self) -> Array:
        """Return the observations (M,) less the tree's predictions of them."""
        return self.data.targets[:, 0] - self.data.observe(self.evaluated.local.values)

    @cached_property
    def standardised(self) -> Array:
        """Return the numbers in units of their priors' standard deviations, and 0 if held."""
        return self.numbers / np.where(self.deviations > 0, self.deviations, np.inf)

    @cached_property
    def deviance(self) -> float:
        total = np.sum((self.residuals * self.weights) ** 2) + np.sum(self.standardised**2)
        return float(total) if np.isfinite(total) else np.inf

    @property
    def _unit(self) -> float:
        """Return the factor that makes the deviance a mean square relative to the data's."""
        return float(self.noise[0] ** 2 / len(self.noise))

    @property
    def error(self) -> float:
        return float(np.sqrt(self.deviance * self._unit))

    def whitened(self, columns: Array) -> Array:
        """Return changes (M, k) to the tree's values as observed, in units of the noise."""
        return self.data.observe(columns) * self.weights[:, None]

    @cached_property
    def design(self) -> Array:
        """Return the whitened derivatives (M, P) by the `standardised` numbers."""
        return self.whitened(derivatives_by_numbers([*self.sites.values()]) * self.deviations)

    @cached_property
    def precision(self) -> Array:
        """Return the posterior precision of the `standardised` numbers."""
        M, P = self.design.shape
        self.budget.spend((M + P) * P * (P + 100), overhead=False)
        return self.design.T @ self.design + np.eye(P)

    def normal_equations(self) -> DenseEquations:
        descent = (self.residuals * self.weights) @ self.design - self.standardised
        gram = self._unit * self.precision
        return DenseEquations(gram, self._unit * descent, gram.diagonal())

    def moved(self, step: Array) -> Self:
        numbers = self.numbers + step * self.deviations
        tree = self.tree.with_numbers(numbers)[0]
        return replace(self, tree=tree, prior=(numbers, self.deviations))

    @cached_property
    def root(self) -> Array:
        """Return an upper triangular R for which R R^T is the inverse of `precision`."""
        # The Gram matrix would lose the prior to rounding where the data are nearly exact.
        stacked = np.r_[self.design, np.eye(len(self.numbers))]
        self.budget.spend(6 * stacked.size * len(self.numbers))
        return lapack.dtrtri(np.linalg.qr(stacked, mode="r"))[0]

    @cached_property
    def basis(self) -> Array:
        """Return Q (M, P) for which Q Q^T maps whitened observations to their fitted values."""
        return self.design @ self.root

    @property
    def leverages(self) -> Array:
        return np.sum(self.basis**2, axis=1)

    @property
    def total_leverages(self) -> Array:
        """Return the leverages, with an allowance for the choices that the search has made."""
        spare = (1 - self.leverages) * (self.weights > 0)
        curves = sum(isinstance(site.node, ChebyshevCurve) for site in self.sites.values())
        return 1 - spare / (1 + _CURVE_CHOICES * curves / max(spare.sum(), 1))

    @cached_property
    def converged_residuals(self) -> Array:
        """Return the whitened residuals (M,) that the linearised model has at its optimum."""
        residuals = self.residuals * self.weights
        return residuals - self.basis @ (residuals @ self.basis - self.standardised @ self.root)

    @property
    def left_out_residuals(self) -> Array:
        """Return each residual (M,) as it would be, to first order, without that observation."""
        whitened = self.converged_residuals / spare_freedom(self.total_leverages)
        return whitened / safe_divisor(self.weights)

    @cached_property
    def cost(self) -> float:
        """Return minus twice the log evidence, plus the cost of choosing the tree's structure."""
        if not np.isfinite(self.deviance) or not np.isfinite(self.design).all():
            return np.inf
        nodes = [site.node for site in self.sites.values()]
        curves = sum(not isinstance(node, Projection | Total) for node in nodes)
        entries = sum(len(node.numbers) for node in nodes if isinstance(node, Projection))
        volume = (
            np.log(self.noise[self.weights > 0]).sum() - np.log(abs(self.root.diagonal())).sum()
        )
        return float(self.deviance + 2 * volume + CURVE_COST * curves + ENTRY_COST * entries)

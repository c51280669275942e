"""A two-layer model that keeps the trees behind it, so that a refit can use their priors."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.samples import Samples
from unbraid.functions.scales import chain_rule_factors, exponentials
from unbraid.layered.assembly import assemble_layers
from unbraid.layered.coordinates import Coordinates
from unbraid.layered.nodes import (
    ChebyshevCurve,
    Evaluated,
    Node,
    Product,
    derivatives_by_numbers,
    without_needless_tails,
)
from unbraid.layered.posterior import TreeFit
from unbraid.layered.refinement import Refinement
from unbraid.layered.trees import settle, without_spare_degrees
from unbraid.layered.tuning import tidied, with_spare_degrees
from unbraid.model.layered import LayeredModel
from unbraid.model.scaled import with_categories
from unbraid.numerics.linalg import EPSILON, Array
from unbraid.search.budget import Budget
from unbraid.verdict.notes.laws import ProductAsPowers

# The trees are nearly right for all the rows, and need only a few rounds on them.
_REFIT_ROUNDS = 4


class FittedTree(NamedTuple):
    """The tree of one output, with the noise in its values and in its slopes."""

    tree: Node
    value_noise: float
    slope_noise: float

    @classmethod
    def of(cls, fit: TreeFit) -> Self:
        return cls(fit.tree, fit.noise[0], fit.noise[-1])


class Forest(NamedTuple):
    """A tree for each output, in common coordinates."""

    coordinates: Coordinates
    trees: tuple[FittedTree, ...]
    uses_jacobians: bool

    def fits(self, samples: Samples, budget: Budget, *, refit: bool) -> list[TreeFit]:
        """Return each tree as a fit to these samples, and with `refit` adapt it to them."""
        samples = samples if self.uses_jacobians else replace_fields(samples, jacobians=None)
        fits = []
        for fitted, data in zip(self.trees, self.coordinates.observations(samples), strict=True):
            is_value = np.arange(len(data.points)) < data.n_values
            noise = np.where(is_value, fitted.value_noise, fitted.slope_noise)
            fit = TreeFit(with_spare_degrees(fitted.tree), data, noise, budget)
            if refit:
                fit = fit.with_tree(tidied(fit.tree, data.points))
                fit = without_spare_degrees(settle(fit, None, _REFIT_ROUNDS))
            fits.append(fit)
        return fits


class TreeModel(LayeredModel):
    """A `LayeredModel` as the search returns it, with the `forest` from which it was written."""

    _fields = (*LayeredModel._fields, "forest")  # type: ignore[assignment]
    forest: Forest

    @classmethod
    def fitted_to(cls, samples: Samples, forest: Forest, budget: Budget) -> Self:
        """Return the model of the forest, once that is refitted to the samples."""
        fits = forest.fits(samples, budget, refit=True)
        first, second = assemble_layers(fits, forest.coordinates)
        model = LayeredModel([with_categories(first, samples.categories), second])
        forest = forest._replace(trees=tuple(map(FittedTree.of, fits)))
        return from_fields(cls, **model.__getstate__(), forest=forest)

    def refine(self, samples: Samples, budget: Budget, *, refit: bool) -> Refinement:
        """Return the refinement on the samples. Without `refit` the model stays as it is."""
        model = self.fitted_to(samples, self.forest, budget) if refit else self
        fits, coordinates = model.forest.fits(samples, budget, refit=False), self.forest.coordinates
        roots = tuple(fit.deviations[:, None] * fit.root for fit in fits)
        leverages = np.transpose([fit.total_leverages[: len(samples)] for fit in fits])
        # On a log scale the noise is proportional to the value, however small that is.
        knees = np.where(coordinates.log_outputs, EPSILON * np.exp(coordinates.mean), np.inf)
        trees = tuple(without_needless_tails(fit.tree) for fit in fits)
        has_product = any(isinstance(term, Product) for tree in trees for term in tree.children)
        notes = (ProductAsPowers(),) if has_product else ()
        errors = _ForestErrors(coordinates, trees, roots)
        return Refinement(model, errors, leverages, knees, notes=notes)


@dataclass(frozen=True, eq=False)
class _ForestErrors:
    """The first-order standard errors of a forest's values, from its posterior covariances."""

    coordinates: Coordinates
    trees: tuple[Node, ...]
    roots: tuple[Array, ...]  # for each tree, a square root of the covariance of its numbers

    def __call__(self, U: Array) -> Array:
        X, (*_, mean, spread) = self.coordinates.of_points(U), self.coordinates
        pairs = map(_values_and_errors, (Evaluated(tree, X) for tree in self.trees), self.roots)
        values, errors = np.transpose([*pairs], (1, 2, 0))
        logs = self.coordinates.log_outputs
        return (
            errors * spread * chain_rule_factors(exponentials(mean + spread * values, logs), logs)
        )


def _values_and_errors(tree: Evaluated, root: Array) -> tuple[Array, Array]:
    """Return the tree's values (N,), and their errors due to its numbers and to its tails."""
    values = tree.local.values
    sites = {site.path: site for site in tree.sites(np.ones(len(values)))}
    tails = [
        site.adjoint * site.node.tail_error(sites[(*path, 0)].local.values)
        for path, site in sites.items()
        if isinstance(site.node, ChebyshevCurve) and site.node.has_tails
    ]
    parts = np.column_stack([derivatives_by_numbers([*sites.values()]) @ root, *tails])
    return values, np.linalg.norm(parts, axis=1)

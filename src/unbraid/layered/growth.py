"""Proposes larger trees, each of which starts as the same function as the tree that it extends.

A proposal is judged before it is fitted, by the evidence that its new numbers would add to the
linearised model.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from unbraid.layered.nodes import (
    ChebyshevCurve,
    Exponential,
    Node,
    NodeSite,
    Product,
    Projection,
    Total,
    chebyshev_table,
    depth_of_output,
    is_ridge,
    linked_groups,
)
from unbraid.layered.posterior import CURVE_COST, ENTRY_COST, TreeFit
from unbraid.numerics.linalg import Array

# A product of k factors takes 2^(k - 1) branches in the second layer.
MOST_FACTORS = 4
# The degree of a new curve, and the most curves that one round adds to a sum.
_NEW_DEGREE, _MOST_NEW = 4, 3
# An entry must promise well over its cost, since it is the best of very many.
_ENTRY_GAIN = 3 * ENTRY_COST


class RidgeChoices(NamedTuple):
    """The directions (K, m) along which a new curve may lie, and its polynomials (M, K, degree)."""

    directions: Array
    arguments: Array  # (M, K)
    table: Array

    @classmethod
    def at(cls, X: Array, leading: np.ndarray, known: Array) -> Self:
        """Return the axes, the sums and differences of the `leading` inputs, and `known` rows."""
        axes = np.eye(X.shape[1])
        pairs = [axes[i] + s * axes[j] for i, j in combinations(leading, 2) for s in (1, -1)]
        directions = np.vstack([axes, *pairs, known])
        directions /= np.take_along_axis(directions, abs(directions).argmax(axis=1)[:, None], 1)
        return cls(directions, X @ directions.T, chebyshev_table(X @ directions.T, _NEW_DEGREE))

    def curve(self, k: int, amplitude: float) -> ChebyshevCurve:
        """Return a curve along direction k that is still 0."""
        line = Projection.along(self.directions[k])
        return ChebyshevCurve.over(line, self.arguments[:, k], np.zeros(_NEW_DEGREE), amplitude)

    def gains(self, fit: TreeFit, lever: Array) -> tuple[Array, Array]:
        """Return the net gain and the amplitude (K,) of each curve, if `lever` multiplies it."""
        gains, amplitudes = _gains(fit, self.table * lever[:, None, None])
        entries = np.count_nonzero(self.directions, axis=1) - 1
        return gains - CURVE_COST - 2 * ENTRY_COST * entries, amplitudes


def _gains(fit: TreeFit, blocks: Array) -> tuple[Array, Array]:
    """Return how far each block of columns (M, K, d) would lower the cost, and its amplitude."""
    M, K, d = blocks.shape
    fit.budget.spend(M * K * d * (2 * len(fit.numbers) + 200))
    columns = fit.whitened((blocks * ChebyshevCurve.decay ** np.arange(d)).reshape(M, -1))
    own, shared = (A.T.reshape(K, d, -1) for A in (columns, fit.basis.T @ columns))
    sizes, axes = np.linalg.eigh(own @ own.transpose(0, 2, 1) - shared @ shared.transpose(0, 2, 1))
    # What is left of a column that the tree already holds is only rounding.
    sizes = np.maximum(sizes, 1e-12 * np.sum(own**2, axis=(1, 2))[:, None] + 1e-100)
    scores = np.einsum("kd,kde->ke", own @ fit.converged_residuals, axes)
    v = np.geomspace(1, 1e5, 11)[:, None, None] / sizes[:, -1:]
    gains = np.sum(scores**2 * v / (1 + v * sizes) - np.log1p(v * sizes), axis=2)
    return gains.max(axis=0), np.sqrt(v[gains.argmax(axis=0), np.arange(K), 0])


def widened_tree(fit: TreeFit, ridges: RidgeChoices) -> Node:
    """Return the tree with the curves, and the entries of directions, that promise a gain."""
    tree = _with_more_entries(fit)
    for site in fit.sites.values():
        if isinstance(site.node, Total):
            total = tree.node_at(site.path)
            terms = (*total.children, *_new_curves(fit, site, ridges))
            tree = tree.with_node(site.path, replace(total, children=terms))
    return tree


def _with_more_entries(fit: TreeFit) -> Node:
    """Return the tree with the likeliest new entries in a few directions, each still 0."""
    tree, X = fit.tree, fit.data.points
    if not (sites := [site for site in fit.sites.values() if isinstance(site.node, Projection)]):
        return tree
    levers = np.hstack([site.adjoint[:, None] * X for site in sites])
    gains = _gains(fit, levers[:, :, None])[0].reshape(len(sites), -1)
    for i in np.argsort(-gains.max(axis=1))[:_MOST_NEW]:
        line, best = sites[i].node, np.argsort(-gains[i])[:_MOST_NEW]
        assert isinstance(line, Projection)
        new = [k for k in best if gains[i, k] > _ENTRY_GAIN and k not in line.inputs]
        others, numbers = np.r_[line.others, new].astype(int), np.pad(line.numbers, (0, len(new)))
        tree = tree.with_node(sites[i].path, replace(line, numbers=numbers, others=others))
    return tree


def _new_curves(fit: TreeFit, site: NodeSite, ridges: RidgeChoices) -> Iterator[Node]:
    """Yield the likeliest new terms of a sum, no two of which share an input."""
    gains, amplitudes = ridges.gains(fit, site.adjoint)
    axes = [term.inputs for term in site.node.children if is_ridge(term) and len(term.inputs) == 1]
    used = frozenset[int]()
    for k in np.argsort(-gains)[: 2 * _MOST_NEW]:
        inputs = frozenset(np.flatnonzero(ridges.directions[k]).tolist())
        if gains[k] > 0 and inputs not in axes and not inputs & used:
            yield ridges.curve(k, amplitudes[k])
            used |= inputs


class _TermGroup(NamedTuple):
    """Some terms of a sum within a fitted tree, and the values z (M,) that they add up to."""

    fit: TreeFit
    site: NodeSite  # of the sum
    terms: Total
    others: tuple[Node, ...]
    z: Array

    def tree_with(self, node: Node) -> Node:
        """Return the whole tree with `node` in place of the terms."""
        total = replace(self.site.node, children=(*self.others, node))
        return self.fit.tree.with_node(self.site.path, total)

    def allows(self, node: Node) -> bool:
        """Return whether two layers can hold the tree with `node` in place of the terms."""
        return depth_of_output(self.tree_with(node)) <= 2

    def gain(self, columns: Array) -> float:
        """Return the gain that these changes (M, d) to the terms promise."""
        return float(_gains(self.fit, (self.site.adjoint[:, None] * columns)[:, None])[0][0])


def deeper_trees(fit: TreeFit, ridges: RidgeChoices) -> list[Node]:
    """Return the trees in which some terms of a sum are bent or gain a factor, the best first."""
    proposals = [
        (gain, group.tree_with(node))
        for site in fit.sites.values()
        if isinstance(site.node, Total)
        for group in _groups_of_terms(fit, site)
        for gain, node in (
            *_with_curve(group),
            *_as_exponential(group),
            *_with_factor(group, ridges),
        )
    ]
    return [tree for gain, tree in sorted(proposals, key=lambda pair: -pair[0]) if gain > 0]


def _groups_of_terms(fit: TreeFit, site: NodeSite) -> Iterator[_TermGroup]:
    """Yield all the terms of a sum, all its ridges, those that share inputs, and each alone."""
    terms = site.node.children
    every, linked = frozenset(range(len(terms))), linked_groups([term.inputs for term in terms])
    ridges = frozenset(k for k in every if is_ridge(terms[k]))
    for group in dict.fromkeys([every, ridges, *linked, *(frozenset({k}) for k in every)]):
        if group:
            z = np.sum([fit.sites[(*site.path, k)].local.values for k in group], axis=0)
            others = tuple(terms[k] for k in every - group)
            yield _TermGroup(fit, site, Total.of(*(terms[k] for k in group)), others, z)


def _with_curve(group: _TermGroup) -> Iterator[tuple[float, Node]]:
    """Yield the terms within a curve that is still a straight line."""
    curve = ChebyshevCurve.over(group.terms, group.z, np.eye(_NEW_DEGREE)[0], 1.0)
    if len(group.terms.children) > 1 and group.allows(curve):
        gain = group.gain(chebyshev_table(group.z, _NEW_DEGREE)[:, 1:])
        yield gain, Total.of(curve.scaled(curve.half), level=curve.centre)


def _as_exponential(group: _TermGroup) -> Iterator[tuple[float, Node]]:
    """Yield an exponential that has the terms as its tangent, and bends as the residuals ask."""
    fit, site, terms, _, z = group
    if len(terms.children) > 1 and group.allows(Exponential.of(terms)):
        square = (z - z.mean())[:, None] ** 2
        bend = (fit.residuals * fit.weights) @ fit.whitened(site.adjoint[:, None] * square)
        size = np.copysign(np.ptp(z), bend[0])
        exponent = replace(terms, level=-z.mean()).scaled(1 / size)
        yield group.gain(square), Total.of(Exponential.of(exponent, size), level=z.mean() - size)


def _with_factor(group: _TermGroup, ridges: RidgeChoices) -> Iterator[tuple[float, Node]]:
    """Yield the terms times the likeliest factor that is still 1, as a sum and an exponential."""
    fit, site, terms, _, z = group
    level = float(z.mean())
    factors: tuple[Node, ...] = (replace(terms, level=-level),)
    if len(terms.children) == 1 and isinstance(terms.children[0], Product):
        level, factors = 0.0, terms.children[0].children
    if len(factors) < MOST_FACTORS and group.allows(Product.of(*factors)):
        gains, amplitudes = ridges.gains(fit, site.adjoint * (z - level))
        curve = ridges.curve(k := int(gains.argmax()), amplitudes[k])
        for factor in (Total.of(curve, level=1.0), Exponential.of(Total.of(curve))):
            yield gains[k], Total.of(Product.of(*factors, factor), level=level)

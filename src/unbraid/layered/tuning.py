"""Adapts a fitted tree to its data: the noise, the priors, the degrees, and what can be dropped.

Each choice maximises the evidence of the linearised model, as in sparse Bayesian learning (Tipping
and Faul, Fast marginal likelihood maximisation for sparse Bayesian models, 2003).
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from unbraid.layered.nodes import (
    HIGHEST_DEGREE,
    ChebyshevCurve,
    Evaluated,
    Exponential,
    Node,
    Path,
    Product,
    Projection,
    Total,
    interval_around,
)
from unbraid.layered.posterior import CURVE_COST, ENTRY_COST, TreeFit
from unbraid.numerics.linalg import Array

# Below this relative noise, differences and normal equations have no more digits to give.
LEAST_NOISE = 1e-7
# The factors by which a round may change a prior's amplitude and its decay, and the decay's range.
_AMPLITUDES, _DECAYS = np.geomspace(1 / 4, 4, 9), np.array([0.6, 0.8, 0.92, 1, 1.08, 1.25, 1.6])
_DECAY_RANGE = 0.02, 0.8
# A curve keeps this many degrees above its last clear one, which may be followed by a zero.
_SPARE_DEGREES = 2


def with_estimated_noise(fit: TreeFit) -> TreeFit:
    """Return the fit with the noise that its residuals and leverages imply."""
    levels = fit.data.noise_levels(fit.residuals[:, None], fit.leverages[:, None])[:, 0]
    return replace(fit, noise=np.maximum(levels, LEAST_NOISE))


def tuned_tree(fit: TreeFit, tree: Node, spare: int = _SPARE_DEGREES) -> Node:
    """Return `tree`, which extends that of the fit, with new priors and without needless parts."""
    variances, dropped = np.sum(fit.root**2, axis=1), _needless_numbers(fit)

    def tuned(node: Node, path: Path) -> Node:
        if path not in fit.sites:
            return node
        node = replace(
            node, children=tuple(tuned(c, (*path, k)) for k, c in enumerate(node.children))
        )
        own = fit.places[path]
        if isinstance(node, Projection):
            kept = np.r_[~dropped[own], np.ones(len(node.numbers) - len(own), bool)]
            return replace(node, numbers=node.numbers[kept], others=node.others[kept])
        if not isinstance(node, ChebyshevCurve):
            return node
        if dropped[own].all():
            return Total.of(level=float(fit.sites[path].local.values.mean()))
        return _with_best_prior(node, variances[own], fit.deviations[own] == 0, spare)

    return tuned(tree, ())


def _needless_numbers(fit: TreeFit) -> np.ndarray:
    """Return a mask of the curves and the entries of directions that do not earn their cost.

    They go one at a time, so that only one goes of two that can stand in for each other.
    """
    groups = []
    for path, own in fit.places.items():
        if isinstance(node := fit.sites[path].node, Projection):
            groups += [(own[[k]], ENTRY_COST) for k in range(len(own))]
        elif isinstance(node, ChebyshevCurve) and fit.deviations[own].all():
            groups.append((own, CURVE_COST))
    mean, root, dropped = fit.standardised, fit.root, np.zeros(len(fit.numbers), bool)

    def surplus(own: np.ndarray, cost: float) -> tuple[float, Array, Array]:
        left, sizes, right = np.linalg.svd(root[own], full_matrices=False)
        scores = mean[own] @ left / sizes
        return scores @ scores + 2 * np.log(sizes).sum() - cost, scores, right

    first = np.array([surplus(*group)[0] for group in groups])
    for k in np.argsort(first)[: np.count_nonzero(first < 0)]:
        gain, scores, right = surplus(*groups[k])
        if gain < 0:
            shared = root @ right.T
            mean, root = mean - shared @ scores, root - shared @ right
            dropped[groups[k][0]] = True
    return dropped


def _with_best_prior(
    curve: ChebyshevCurve, relative: Array, held: np.ndarray, spare: int
) -> ChebyshevCurve:
    """Return the curve with a likelier prior, and with `spare` degrees above the last clear one.

    `relative` holds the posterior variances of its numbers, as shares of the prior's.
    """
    relative, orders = np.where(held, 1e-6, np.clip(relative, 1e-30, 1)), np.arange(len(held))
    # The data alone give each number this precision, and this score.
    precisions = (1 / relative - 1) / curve.variances
    scores = curve.numbers / (relative * curve.variances)
    amplitudes, decays = (
        curve.amplitude * _AMPLITUDES,
        np.clip(curve.decay * _DECAYS, *_DECAY_RANGE),
    )
    v = (amplitudes[:, None, None] * decays[:, None] ** orders) ** 2
    # The part of the misfit that no prior changes is left out, since it would swamp the rest.
    explained = scores**2 / np.maximum(precisions, 1e-9 / curve.variances)
    costs = np.sum(np.log1p(v * precisions) + explained / (1 + v * precisions), axis=2)
    i, j = np.unravel_index(costs.argmin(), costs.shape)
    is_clear = held | (curve.numbers * scores > 2)
    clear = orders[is_clear].max(initial=0) + 1
    # A long series converges slowly, so it grows in longer strides.
    degree = min(clear + spare * (1 + clear // 10), HIGHEST_DEGREE)
    numbers = np.pad(curve.numbers, (0, HIGHEST_DEGREE))[:degree]
    return replace(curve, numbers=numbers, amplitude=float(amplitudes[i]), decay=decays[j])


def with_spare_degrees(node: Node) -> Node:
    """Return the same function with more degrees, whose uncertainty then counts in its errors."""
    node = replace(node, children=tuple(map(with_spare_degrees, node.children)))
    if not isinstance(node, ChebyshevCurve):
        return node
    return replace(node, numbers=np.pad(node.numbers, (0, _SPARE_DEGREES))[:HIGHEST_DEGREE])


def tidied(tree: Node, X: Array) -> Node:
    """Return the same function at the points X, with each curve on the range of its argument.

    Constants are gathered in the sums, and needless sums and products are dissolved.
    """
    return _as_total(_tidied(Evaluated(tree, X)))


def _tidied(part: Evaluated) -> Node:
    node, values = part.node, part.local.values
    if isinstance(node, Projection):
        return node
    children = [_tidied(child) for child in part.children]
    if not any(child.inputs for child in children):
        return Total.of(level=float(values.mean()))
    if isinstance(node, ChebyshevCurve):
        if len(node.numbers) == 1 and not isinstance(children[0], Projection):
            slope, total = node.numbers[0] / node.half, _as_total(children[0])
            return replace(total, level=total.level - node.centre).scaled(slope)
        return _on_interval(replace(node, children=(children[0],)), part.children[0].local.values)
    if isinstance(node, Product):
        constants = [_as_total(child).level for child in children if not child.inputs]
        factors = [child for child in children if child.inputs]
        whole = Product.of(*factors) if len(factors) > 1 else factors[0]
        return whole.scaled(float(np.prod(constants)))
    if isinstance(node, Exponential):
        return replace(node, children=(replace(_as_total(children[0]), spread=1.0),))
    assert isinstance(node, Total)
    totals = [_as_total(child) for child in children]
    level = node.level + node.numbers[0] + sum(total.level for total in totals)
    terms = tuple(term for total in totals for term in total.children)
    return Total(terms, np.zeros(1), level, float(np.sqrt(np.mean(values**2))) or 1.0)


def _as_total(node: Node) -> Total:
    return node if isinstance(node, Total) else Total.of(node)


def _on_interval(curve: ChebyshevCurve, z: Array) -> Node:
    """Return the curve on the interval of its arguments z, plus the constant that this frees."""
    centre, half = interval_around(z)
    if abs(centre - curve.centre) + abs(half - curve.half) < 0.02 * half:
        return curve
    x = chebyshev.chebpts1(len(curve.numbers) + 1)
    values = curve.apply(x[:, None], [centre + half * x]).values
    series: Array = np.linalg.solve(chebyshev.chebvander(x, len(x) - 1), values)
    moved = replace(curve, numbers=series[1:], centre=centre, half=half)
    return Total.of(replace(moved, amplitude=curve.amplitude * half / curve.half), level=series[0])

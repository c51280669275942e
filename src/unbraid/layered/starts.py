"""Trees from which a fit starts. Most are read from a function's gradients G (N, m) at X (N, m)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh

from unbraid.layered.growth import MOST_FACTORS
from unbraid.layered.nodes import (
    ChebyshevCurve,
    Evaluated,
    Exponential,
    Node,
    Product,
    Projection,
    Total,
    chebyshev_table,
    is_ridge,
    linked_groups,
)
from unbraid.layered.posterior import TreeFit
from unbraid.numerics.linalg import Array, safe_divisor

_DEGREE = 4
# A direction that is only a guess loses the entries below this share of its largest.
_FAINT = 0.1


def trees_from_gradients(
    X: Array, y: Array, whole: Array, G: Array, inputs: np.ndarray, known: Array
) -> Iterator[Node]:
    """Yield trees in these inputs for the values y, which are `whole` less a constant.

    The `known` directions (K, m) of a one-layer model show which inputs act together.
    """
    if len(used := np.flatnonzero(G.any(axis=0))) > len(inputs) > 1:
        # A sum of curves has few enough numbers to take in every input.
        yield _sum_of_curves([next(_inner_layers(X, G, used))], X, y, 2 * _DEGREE)
    yield sum_of_ridges(X, y, np.eye(X.shape[1])[inputs])
    if len(inputs) < 2 or not G.any():
        return
    supports = [frozenset(inputs[_clear_entries(v)[inputs] != 0].tolist()) for v in known]
    groups = (frozenset().union(*(supports[k] for k in group)) for group in linked_groups(supports))
    for group in dict.fromkeys([frozenset(inputs.tolist()), *groups]):
        if len(group) > 1:
            others = [Projection.along(np.eye(X.shape[1])[k]) for k in inputs if k not in group]
            for inner in _inner_layers(X, G, np.array(sorted(group))):
                yield _sum_of_curves([inner, *others], X, y, 2 * _DEGREE)
    for product in _product_of_curves(X, whole, G, inputs):
        yield Total.of(product, level=y[0] - whole[0])


def sum_of_ridges(X: Array, y: Array, directions: Array, degree: int = _DEGREE) -> Total:
    """Return a sum of curves along the rows of `directions`, fitted roughly to the values y."""
    return _sum_of_curves([Projection.along(v) for v in directions], X, y, degree)


def _sum_of_curves(arguments: list[Node], X: Array, y: Array, degree: int) -> Total:
    """Return a sum of a curve of each argument, fitted to the values y with a light penalty."""
    Z = np.column_stack([X[:, :0], *(Evaluated(node, X).local.values for node in arguments)])
    table = np.c_[np.ones(len(X)), chebyshev_table(Z, degree).reshape(len(X), -1)]
    penalties = 1e-3 * np.r_[0, np.tile(4.0 ** np.arange(degree), len(arguments))]
    numbers = np.linalg.solve(table.T @ table + np.diag(penalties), y @ table)
    curves = (
        ChebyshevCurve.over(node, z, own, float(np.linalg.norm(own)) or 1.0)
        for node, z, own in zip(arguments, Z.T, numbers[1:].reshape(-1, degree), strict=True)
    )
    return Total.of(*curves, level=numbers[0])


def _clear_entries(direction: Array) -> Array:
    return direction * (abs(direction) >= _FAINT * abs(direction).max())


def _inner_layers(X: Array, G: Array, inputs: np.ndarray) -> Iterator[Total]:
    """Yield two sums z in these inputs for which the function is most nearly a curve of z.

    The gradient of h(z) is parallel to that of z, whatever h is. One sum has a curve of each input.
    The other is a quadratic form, with a curve along each of its principal axes.
    """
    U, G, axes, own = X[:, inputs], G[:, inputs], np.eye(X.shape[1])[inputs], np.eye(len(inputs))
    orders = np.arange(1, _DEGREE + 1)
    slopes = own[:, :, None] * (orders * U[:, :, None] ** (orders - 1))[:, None]
    weights = _parallel_combination(slopes.reshape(*U.shape, -1), G)
    z = (U[:, :, None] ** orders).reshape(len(U), -1) @ weights
    yield sum_of_ridges(X, z / (z.std() or 1.0), axes)

    i, j = np.triu_indices(len(inputs))
    slopes = own[:, i] * U[:, None, j] + own[:, j] * U[:, None, i]
    weights = _parallel_combination(np.dstack([slopes, np.tile(own, (len(U), 1, 1))]), G)
    z, form = np.c_[U[:, i] * U[:, j], U] @ weights, np.zeros(own.shape)
    form[i, j] = weights[: len(i)]
    directions = np.array([*map(_clear_entries, np.linalg.eigh(form + form.T)[1].T)])
    yield sum_of_ridges(X, z / (z.std() or 1.0), directions @ axes, 2)


def _parallel_combination(gradients: Array, G: Array) -> Array:
    """Return the weights (K,) of the `gradients` (N, m, K) whose sum is most nearly along G."""
    lengths = np.linalg.norm(G, axis=1, keepdims=True)
    # Where the gradient is short its direction is unsure, so those points count for less.
    trust = lengths / safe_divisor(np.hypot(lengths, np.median(lengths)))
    weighted = gradients * trust[:, :, None]
    along = np.einsum("im,imk->ik", G / safe_divisor(lengths), weighted)
    return _largest_ratio(along, weighted.reshape(-1, gradients.shape[2]))


def _largest_ratio(A: Array, B: Array) -> Array:
    """Return the vector c that maximises |A c| / |B c|."""
    gram = B.T @ B
    return eigh(A.T @ A, gram + (1e-10 * gram.trace() or 1.0) * np.eye(len(gram)))[1][:, -1]


def _product_of_curves(X: Array, y: Array, G: Array, inputs: np.ndarray) -> Iterator[Node]:
    """Yield a product of a curve of each of these inputs, unless too many come near 0.

    A factor g of the function y satisfies g dy/dx = y dg/dx, which is linear in g.
    """
    factors, positive, logarithm, axes = list[Node](), [], np.zeros(len(X)), np.eye(X.shape[1])
    for k in inputs:
        table = chebyshev.chebvander(X[:, k], _DEGREE)
        left = table * G[:, [k]]
        right = table[:, :-1] @ chebyshev.chebder(np.eye(_DEGREE + 1)) * y[:, None]
        g = table @ _largest_ratio(left + right, np.r_[left, right])
        g /= abs(g).max() or 1.0
        if g.min() * g.max() > _FAINT:
            logarithm += np.log(abs(g))
            positive.append(k)
        else:
            factors.append(sum_of_ridges(X, g, axes[[k]]))
    if positive:
        factors.append(Exponential.of(sum_of_ridges(X, logarithm, axes[positive])))
    if 1 < len(factors) <= MOST_FACTORS:
        values = Evaluated(product := Product.of(*factors), X).local.values
        if factor := values @ y / (values @ values or 1.0):
            yield product.scaled(float(factor))


def factored_trees(fit: TreeFit) -> Iterator[Node]:
    """Yield trees in which ridges that share inputs have become a product of two ridges.

    One layer mimics g(a) h(b) by ridges along mixtures of a and b, as in 4 a b = (a + b)^2 -
    (a - b)^2. So the factors are sought along the sum and the difference of the two largest.
    """
    for path, site in fit.sites.items():
        above = fit.sites[path[:-1]].node
        is_factor = isinstance(above, Product) and len(above.children) < MOST_FACTORS
        if path and not (is_factor and isinstance(site.node, Total)):
            continue
        terms = [fit.sites[(*path, k)] for k in range(len(site.node.children))]
        ridges = [term for term in terms if is_ridge(term.node) and len(term.node.inputs) > 1]
        if len(ridges) < 2:
            continue
        others = [term for term in terms if all(term is not ridge for ridge in ridges)]
        X, lines = fit.data.points, [ridge.node.children[0] for ridge in ridges]
        largest = np.argsort([-ridge.local.values.std() for ridge in ridges])[:2]
        a, b = (_unit_direction(lines[k], X) for k in largest)
        if not lines[largest[0]].inputs & lines[largest[1]].inputs:
            continue
        if is_factor:
            pair = _two_factors(X, site.local.values, a + b, a - b)
            rest = (factor for k, factor in enumerate(above.children) if k != path[-1])
            yield fit.tree.with_node(path[:-1], Product.of(*pair, *rest))
        else:
            z = np.sum([ridge.local.values for ridge in ridges], axis=0)
            product = Product.of(*_two_factors(X, z - z.mean(), a + b, a - b))
            kept = replace(site.node, children=tuple(term.node for term in others))
            yield Total.of(kept, product, level=z.mean())


def _unit_direction(line: Node, X: Array) -> Array:
    """Return the direction of a projection, scaled so that its values have a unit spread."""
    assert isinstance(line, Projection)
    direction = line.direction(X.shape[1])
    return direction / (np.std(X @ direction) or 1.0)


def _two_factors(X: Array, z: Array, *directions: Array) -> list[Total]:
    """Return a curve along each of two directions, whose product is near the values z."""
    lines = [_clear_entries(v) if v.any() else np.ones(len(v)) for v in directions]
    A, B = (np.c_[np.ones(len(X)), chebyshev_table(X @ v, _DEGREE)] for v in lines)
    table = (A[:, :, None] * B[:, None]).reshape(len(X), -1)
    surface = np.linalg.solve(table.T @ table + np.eye(table.shape[1]) / 10, z @ table)
    left, sizes, right = np.linalg.svd(surface.reshape(_DEGREE + 1, -1))
    factors = A @ left[:, 0] * sizes[0], B @ right[0]
    return [sum_of_ridges(X, g, v[None]) for g, v in zip(factors, lines, strict=True)]

"""The parts of a smooth function of several layers, as a tree that a search can edit.

A leaf is a linear combination of the inputs. Above it stand curves, sums, products and
exponentials. Every node has some fitted `numbers`, with a Gaussian prior about 0 on each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from unbraid.numerics.linalg import Array, IntArray

# Enough for a few oscillations. Higher degrees swing between the sparse points at a curve's ends.
HIGHEST_DEGREE = 20
# Column k holds the Chebyshev coefficients of the derivative of T_k.
_DERIVATIVES = chebyshev.chebder(np.eye(HIGHEST_DEGREE + 1))
# A curve's interval is this much wider than its arguments, so that its prior covers new points.
_MARGIN = 1.02
# A series is tame if its range grows at most this much on an interval that is 1.5 times as wide,
# which any single power up to the fifth does.
_TAME_GROWTH = 8.0
# The bend at a curve's end is measured in steps of this many half widths, which skip its wiggles.
_BEND_STEP = 0.03

Path = tuple[int, ...]


class Local(NamedTuple):
    """A node's values (N,), and their derivatives by its numbers (N, p) and by each child."""

    values: Array
    by_numbers: Array
    by_children: list[Array | float]


@dataclass(frozen=True, eq=False)
class Node:
    """A function of the inputs, made from the functions that are its `children`."""

    children: tuple["Node", ...]
    numbers: Array

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        """Return the node's values and derivatives at X (N, m), given its children's values."""
        raise NotImplementedError

    def scaled(self, factor: float) -> "Node":
        """Return the node times a constant."""
        raise NotImplementedError

    @property
    def variances(self) -> Array:
        """Return the prior variances of the numbers."""
        return np.ones(len(self.numbers))

    @cached_property
    def inputs(self) -> frozenset[int]:
        """Return the inputs on which the node depends."""
        return frozenset().union(*(child.inputs for child in self.children))

    def with_numbers(self, numbers: Array, start: int = 0) -> tuple[Self, int]:
        """Return the tree with the numbers from `start` on, and where the unused ones begin."""
        end, children = start + len(self.numbers), list[Node]()
        own = numbers[start:end]
        for child in self.children:
            child, end = child.with_numbers(numbers, end)
            children.append(child)
        # This is several times as fast as `replace`, and every step of a fit comes here.
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), children=tuple(children), numbers=own)
        return changed, end

    def node_at(self, path: Path) -> "Node":
        """Return the node that `path` leads to."""
        return self.children[path[0]].node_at(path[1:]) if path else self

    def with_node(self, path: Path, node: "Node") -> "Node":
        """Return the tree with `node` in place of the one that `path` leads to."""
        if not path:
            return node
        children = list(self.children)
        children[path[0]] = children[path[0]].with_node(path[1:], node)
        return replace(self, children=tuple(children))


@dataclass(frozen=True, eq=False)
class Projection(Node):
    """The input `pivot`, plus the inputs `others` times the numbers."""

    pivot: int
    others: IntArray

    @classmethod
    def along(cls, direction: Array) -> Self:
        """Return the projection on a direction (m,), scaled so that its largest entry is 1."""
        pivot = int(np.abs(direction).argmax())
        others = np.setdiff1d(np.flatnonzero(direction), [pivot])
        return cls((), direction[others] / direction[pivot], pivot, others)

    def direction(self, m: int) -> Array:
        """Return the weight of each of the m inputs."""
        weights = np.zeros(m)
        weights[self.pivot], weights[self.others] = 1, self.numbers
        return weights

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        columns = X[:, self.others]
        return Local(X[:, self.pivot] + columns @ self.numbers, columns, [])

    @cached_property
    def inputs(self) -> frozenset[int]:
        return frozenset([self.pivot, *self.others.tolist()])


@dataclass(frozen=True, eq=False)
class ChebyshevCurve(Node):
    """The sum of numbers[k - 1] T_k((z - centre) / half) from k = 1, for the child's value z.

    A curve that `has_tails` follows its tangent beyond its interval.

    The prior's standard deviations start at `amplitude`, and fall by `decay` with each degree.
    """

    centre: float
    half: float
    amplitude: float
    decay: float = 0.5
    has_tails: bool = True

    @classmethod
    def over(cls, argument: Node, z: Array, numbers: Array, amplitude: float) -> Self:
        """Return a curve whose interval holds the values z of its argument."""
        return cls((argument,), numbers, *interval_around(z), amplitude)

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        degree, x = len(self.numbers), (arguments[0] - self.centre) / self.half
        within = np.minimum(np.maximum(x, -1), 1)
        # T_k(cos t) = cos(k t), which takes fewer calls to NumPy than the recurrence.
        turns = within + 1j * np.sqrt(1 - within**2)
        table = np.vander(turns, degree + 1, increasing=True).real.copy()
        derivatives, columns = _DERIVATIVES[:degree, 1 : degree + 1], table[:, 1:]
        by_z = derivatives @ self.numbers / self.half
        if (beyond := x - within).any():
            if not self.has_tails:
                table = chebyshev.chebvander(x, degree)
                return Local(table[:, 1:] @ self.numbers, table[:, 1:], [table[:, :-1] @ by_z])
            columns = columns + table[:, :-1] @ derivatives * beyond[:, None]
        return Local(columns @ self.numbers, columns, [table[:, :-1] @ by_z])

    @property
    def is_tame(self) -> bool:
        """Return whether the series itself stays moderate for some way beyond its interval."""
        grid, series = np.linspace(-1, 1, 101), np.r_[0, self.numbers]
        own, wider = (np.ptp(chebyshev.chebval(reach * grid, series)) for reach in (1, 1.5))
        return bool(wider <= _TAME_GROWTH * own)

    def tail_error(self, z: Array) -> Array:
        """Return how far the curve would leave its tangent at z, with the bend near its end."""
        x, series = (z - self.centre) / self.half, np.r_[0, self.numbers]
        near_end = chebyshev.chebval(np.outer(np.sign(x), 1 - _BEND_STEP * np.arange(3)), series)
        return abs(near_end @ [1, -2, 1]) * (np.maximum(abs(x) - 1, 0) / _BEND_STEP) ** 2 / 2

    def scaled(self, factor: float) -> Node:
        return replace(self, numbers=factor * self.numbers, amplitude=abs(factor) * self.amplitude)

    @property
    def variances(self) -> Array:
        return (self.amplitude * self.decay ** np.arange(len(self.numbers))) ** 2


@dataclass(frozen=True, eq=False)
class Total(Node):
    """The sum of the children, a fixed `level` and one fitted number, whose prior has `spread`."""

    level: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, *children: Node, level: float = 0.0) -> Self:
        return cls(children, np.zeros(1), level)

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        values = sum(arguments, np.full(len(X), self.level + self.numbers[0]))
        return Local(values, np.ones((len(X), 1)), [1.0] * len(arguments))

    def scaled(self, factor: float) -> Node:
        children = tuple(child.scaled(factor) for child in self.children)
        return Total(
            children, factor * self.numbers, factor * self.level, abs(factor) * self.spread
        )

    @property
    def variances(self) -> Array:
        return np.array([self.spread**2])


@dataclass(frozen=True, eq=False)
class Product(Node):
    """The product of the children."""

    @classmethod
    def of(cls, *children: Node) -> Self:
        return cls(children, np.zeros(0))

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        others = [
            np.asarray(prod(arguments[:k] + arguments[k + 1 :])) for k in range(len(arguments))
        ]
        return Local(others[0] * arguments[0], X[:, :0], [*others])

    def scaled(self, factor: float) -> Node:
        return Product.of(self.children[0].scaled(factor), *self.children[1:])


@dataclass(frozen=True, eq=False)
class Exponential(Node):
    """A fixed `factor` times the exponential of a sum: a product whose factors keep their signs."""

    factor: float = 1.0

    @classmethod
    def of(cls, exponent: Node, factor: float = 1.0) -> Self:
        return cls((exponent,), np.zeros(0), factor)

    def apply(self, X: Array, arguments: list[Array]) -> Local:
        values = self.factor * np.exp(arguments[0])
        return Local(values, X[:, :0], [values])

    def scaled(self, factor: float) -> Node:
        return replace(self, factor=factor * self.factor)


class NodeSite(NamedTuple):
    """A node within an evaluated tree."""

    path: Path
    node: Node
    local: Local
    adjoint: Array  # (N,): the derivative of the whole tree by this node's value


class Evaluated:
    """A tree at the points X (N, m), with what its derivatives need."""

    def __init__(self, node: Node, X: Array) -> None:
        self.node, self.children = node, [Evaluated(child, X) for child in node.children]
        self.local: Local = node.apply(X, [child.local.values for child in self.children])

    def sites(self, adjoint: Array, path: Path = ()) -> Iterator[NodeSite]:
        """Yield each node before its children, which is the order of the tree's numbers."""
        yield NodeSite(path, self.node, self.local, adjoint)
        for k, (child, slope) in enumerate(zip(self.children, self.local.by_children, strict=True)):
            yield from child.sites(adjoint * slope, (*path, k))


def derivatives_by_numbers(sites: list[NodeSite]) -> Array:
    """Return the derivatives (N, P) of a tree by all its numbers."""
    used = (site for site in sites if len(site.node.numbers))
    return np.concatenate([site.local.by_numbers * site.adjoint[:, None] for site in used], axis=1)


def interval_around(z: Array) -> tuple[float, float]:
    """Return the centre and the half width of a curve's interval, for the arguments z."""
    low, high = float(z.min()), float(z.max())
    return (low + high) / 2, _MARGIN * (high - low) / 2 or 1.0


def chebyshev_table(z: Array, degree: int) -> Array:
    """Return T_1 to T_degree, on a new last axis, of each column of z on its own interval."""
    low, high = z.min(axis=0), z.max(axis=0)
    x = (2 * z - low - high) / np.where(high > low, _MARGIN * (high - low), 1)
    return chebyshev.chebvander(x, degree)[..., 1:]


def depth(node: Node) -> int:
    """Return how many layers of branches it takes to compute the node.

    An exponential is free at the end of a layer, but then only the next layer can add to it.
    """
    if isinstance(node, Exponential):
        return depth_of_output(node.children[0])
    below = max(map(depth, node.children), default=0)
    return below + isinstance(node, ChebyshevCurve | Product)


def depth_of_output(node: Node) -> int:
    """Return how many layers it takes to have the node's value as one output of the last."""
    if not isinstance(node, Total):
        return depth(node)
    return max((depth(c) + isinstance(c, Exponential) for c in node.children), default=1)


def is_ridge(node: Node) -> bool:
    """Return whether the node is a curve of a linear combination of the inputs."""
    return isinstance(node, ChebyshevCurve) and isinstance(node.children[0], Projection)


def linked_groups(inputs: list[frozenset[int]]) -> list[frozenset[int]]:
    """Return the indices of these sets of inputs, in groups that shared inputs connect."""
    linked = list[frozenset[int]]()
    for k, own in enumerate(inputs):
        near = [group for group in linked if any(own & inputs[j] for j in group)]
        linked = [*(group for group in linked if group not in near), frozenset({k}).union(*near)]
    return linked


def without_needless_tails(node: Node) -> Node:
    """Return the tree in which each tame curve goes on as a polynomial beyond its interval."""
    node = replace(node, children=tuple(map(without_needless_tails, node.children)))
    return replace(node, has_tails=not node.is_tame) if isinstance(node, ChebyshevCurve) else node

"""How a model's outputs change when one input takes its value from another point.

A swap of input k moves the arguments V^T u along row k of V, and only those parts in which that row
is not zero. So it costs a few branches and not a whole evaluation, and an idle input costs nothing.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid.functions.categories import columns_of, indicator_names
from unbraid.model.base import Decoupled
from unbraid.model.blocks import Block, BlockModel
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import EPSILON, ROUNDINGS, Array, IntArray


class Part(NamedTuple):
    """A branch or a block: its columns of V and of W, and its function (size, N) -> (k, N)."""

    arguments: slice
    functions: slice
    g: Callable[[Array], Array]


def parts_in(model: Decoupled) -> list[Part]:
    inner = model.unscaled
    if isinstance(inner, Model):
        return [
            Part(slice(i, i + 1), slice(i, i + 1), partial(_branch, g))
            for i, g in enumerate(inner.branches)
        ]
    assert isinstance(inner, BlockModel)
    parts, v, w = [], 0, 0
    for block in inner.blocks:
        arguments, functions = slice(v, v := v + block.size), slice(w, w := w + block.W.shape[1])
        parts.append(Part(arguments, functions, partial(_block, block)))
    return parts


def _branch(g: Branch, X: Array) -> Array:
    return g.evaluate(X[0])[None]


def _block(block: Block, X: Array) -> Array:
    return block.g.values_at(X.T - block.centre).T


def columns_in(model: Decoupled) -> dict[str, IntArray]:
    """The inputs that make up each of the user's columns: one, or a category's indicators."""
    places, levels = {name: k for k, name in enumerate(model.inputs)}, model.categories
    return {
        column: np.array([places[name] for name in names])
        for column in columns_of(model.inputs, levels)
        for names in [indicator_names(column, levels[column]) if column in levels else [column]]
    }


def slopes_of(model: Decoupled) -> Array:
    """V, beside the rows of any linear term: every direction along which the model varies."""
    return model.V if model.linear is None else np.hstack([model.V, model.linear.T])


def used_inputs(model: Decoupled) -> np.ndarray:
    """(m,): whether each input enters a branch or the linear term."""
    return np.count_nonzero(slopes_of(model), axis=1) > 0


class Swaps:
    """A model at the points Z (m, N), which hold logarithms where an input has a log scale.

    `values` (n, N) are the outputs less a constant or, on a log scale, over exp(`level`). That
    keeps the digits that a large offset would take. Indices depend on neither.
    """

    def __init__(self, model: Decoupled, Z: Array, level: Array | None = None) -> None:
        self.model, self.parts, self.Z = model, parts_in(model), Z
        self.X = model.V.T @ Z
        self.G = np.vstack([Z[:0], *(part.g(self.X[part.arguments]) for part in self.parts)])
        sums, sizes = model.W @ self.G, np.abs(model.W) @ np.abs(self.G).max(axis=1)
        if model.linear is not None:
            sums += model.linear @ Z
            sizes += np.abs(model.linear) @ np.abs(Z).max(axis=1)
        # Terms that cancel leave a constant output with their rounding errors.
        self.constant = np.ptp(sums, axis=1) <= ROUNDINGS * EPSILON * sizes
        self.level = sums.mean(axis=1) if level is None else level
        self.values = sums - self.level[:, None]
        logs = model.log_masks[1]
        self.values[logs] = np.exp(self.values[logs])

    def changes(self, inputs: IntArray, new: Array) -> Array:
        """(n, N): what is added to `values` when those rows of Z become `new`."""
        model, step = self.model, new - self.Z[inputs]
        change = np.zeros_like(self.values)
        if moved := [*self._moved(inputs, step)]:
            weights, differences = zip(*moved, strict=True)
            change += np.hstack(weights) @ np.vstack(differences)
        if model.linear is not None:
            change += model.linear[:, inputs] @ step
        logs = model.log_masks[1]
        change[logs] = self.values[logs] * np.expm1(change[logs])
        return change

    def _moved(self, inputs: IntArray, step: Array) -> Iterator[tuple[Array, Array]]:
        """The columns of W, and the change in g, of each part that these inputs enter."""
        V = self.model.V[inputs]
        for arguments, functions, g in self.parts:
            if V[:, arguments].any():
                shift = V[0, arguments, None] * step if len(V) == 1 else V[:, arguments].T @ step
                yield self.model.W[:, functions], g(self.X[arguments] + shift) - self.G[functions]

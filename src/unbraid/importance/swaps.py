"""How a model's outputs change when one input takes its value from another point.

A swap of input k moves the arguments V^T u along row k of V, and only those parts in which that row
is not zero. So it costs a few branches and not a whole evaluation, and an unused input is free.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from unbraid.functions.categories import indicator_names, original_columns
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.layered import LayeredModel
from unbraid.numerics.linalg import CONSTANT_ULPS, EPSILON, Array, IntArray


def inputs_by_column(model: StaticModel) -> dict[str, IntArray]:
    """Return the input indices of each of the user's columns: one, or a category's indicators."""
    places, levels = {name: k for k, name in enumerate(model.inputs)}, model.categories
    return {
        column: np.array([places[name] for name in names])
        for column in original_columns(model.inputs, levels)
        for names in [indicator_names(column, levels[column]) if column in levels else [column]]
    }


def input_directions(model: StaticModel) -> Array:
    """Return all directions along which the first layer varies: V, then the linear term's rows."""
    first = model.layers[0] if isinstance(model, LayeredModel) else cast(Decoupled, model)
    return first.V if first.linear is None else np.hstack([first.V, first.linear.T])


def used_inputs(model: StaticModel) -> np.ndarray:
    """Return a mask (m,) of the inputs that enter a branch or the linear term."""
    return np.count_nonzero(input_directions(model), axis=1) > 0


class Swaps:
    """A model evaluated at the points Z (m, N), which hold logarithms for inputs on a log scale.

    `X` holds the arguments V^T Z, `G` the values of the branches or blocks, and `constant` (n,)
    marks the outputs that vary only by rounding. `values` (n, N) are the outputs less a constant
    or, on a log scale, divided by one. That keeps the digits that a large offset would take, and
    does not change a Sobol index. Evaluations with the same `centre` use the same constants.
    """

    def __init__(self, model: Decoupled, Z: Array, centre: Array | None = None) -> None:
        self.model, self.parts, self.Z = model, model.mixing_layer.parts, Z
        self.X = model.V.T @ Z
        self.G = np.vstack([Z[:0], *(part.g(self.X[part.arguments]) for part in self.parts)])
        sums, sizes = model.W @ self.G, np.abs(model.W) @ np.abs(self.G).max(axis=1)
        if model.linear is not None:
            sums += model.linear @ Z
            sizes += np.abs(model.linear) @ np.abs(Z).max(axis=1)
        # Terms that cancel leave a constant output with their rounding errors.
        self.constant = np.ptp(sums, axis=1) <= CONSTANT_ULPS * EPSILON * sizes
        self.centre = sums.mean(axis=1) if centre is None else centre
        self.values = sums - self.centre[:, None]
        logs = model.log_masks.outputs
        self.values[logs] = np.exp(self.values[logs])

    def changes(self, inputs: IntArray, new: Array) -> Array:
        """Return the change (n, N) in `values` when the rows `inputs` of Z become `new`."""
        model, step = self.model, new - self.Z[inputs]
        change = np.zeros_like(self.values)
        if moved := [*self._part_changes(inputs, step)]:
            weights, differences = zip(*moved, strict=True)
            change += np.hstack(weights) @ np.vstack(differences)
        if model.linear is not None:
            change += model.linear[:, inputs] @ step
        logs = model.log_masks.outputs
        change[logs] = self.values[logs] * np.expm1(change[logs])
        return change

    def _part_changes(self, inputs: IntArray, step: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the columns of W, and the change in g, of each part that `inputs` enter."""
        V = self.model.V[inputs]
        for arguments, functions, g in self.parts:
            if V[:, arguments].any():
                shift = V[0, arguments, None] * step if len(V) == 1 else V[:, arguments].T @ step
                yield self.model.W[:, functions], g(self.X[arguments] + shift) - self.G[functions]


class ChainSwaps:
    """What `Swaps` gives, for a model of several layers, which each swap evaluates in full."""

    def __init__(self, model: StaticModel, Z: Array, centre: Array | None = None) -> None:
        self.model, self.Z, self._outputs = model, Z, model.values_at(Z.T).T
        sizes = np.abs(self._outputs).max(axis=1)
        self.constant = np.ptp(self._outputs, axis=1) <= CONSTANT_ULPS * EPSILON * sizes
        self.centre = self._outputs.mean(axis=1) if centre is None else centre
        self.values = self._outputs - self.centre[:, None]

    def changes(self, inputs: IntArray, new: Array) -> Array:
        """Return the change (n, N) in `values` when the rows `inputs` of Z become `new`."""
        moved = self.Z.copy()
        moved[inputs] = new
        return self.model.values_at(moved.T).T - self._outputs


def swaps_of(model: StaticModel, Z: Array, centre: Array | None = None) -> Swaps | ChainSwaps:
    """Return the model evaluated at the points Z (m, N), in the cheapest form for swaps."""
    return Swaps(model, Z, centre) if isinstance(model, Decoupled) else ChainSwaps(model, Z, centre)


def swap_cost(model: StaticModel, inputs: IntArray) -> int:
    """Return about how many branches and outputs a swap of these inputs computes at a point."""
    moved = model.V[inputs].any(axis=0).sum() if isinstance(model, Decoupled) else model.rank
    return int(moved) + len(model.outputs)

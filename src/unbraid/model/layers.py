"""A model as a chain of layers, each of which maps the columns of a table to new columns.

`Model`, `ScaledModel` and `BlockModel` add names, a fitted range and a saved form to such a chain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.functions.scales import Mask, exponentials, logarithms, stretches
from unbraid.model.branch import PolynomialBranch, horner
from unbraid.model.parts import Branch
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    MatrixTerm,
    Step,
    StepList,
    TransformStep,
)
from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, chunks, khatri_rao

# The temporaries that a spline needs for each point.
_SPLINE_WIDTH = 5


class Layer(Protocol):
    """A differentiable map from rows of k numbers to rows of l numbers."""

    @property
    def n_parameters(self) -> int:
        """Return how many numbers are needed to evaluate the layer."""

    def values_at(self, X: Array) -> Array:
        """Return the outputs (N, l) for the rows X (N, k)."""

    def jacobians_at(self, X: Array) -> Array:
        """Return the Jacobians (N, l, k), or only their diagonals (N, k) if no columns mix."""

    def lower(self, steps: StepList, source: str) -> str:
        """Append the steps that apply the layer to the vector `source`, and name their result."""


class Chain(NamedTuple):
    """Layers that are applied in turn, of which at least one mixes its columns."""

    layers: tuple[Layer, ...]

    @property
    def n_parameters(self) -> int:
        return sum(layer.n_parameters for layer in self.layers)

    def values_at(self, X: Array) -> Array:
        """Return the last layer's outputs (N, n) for the points X (N, m)."""
        for layer in self.layers:
            X = layer.values_at(X)
        return X

    def jacobians_at(self, X: Array) -> Array:
        """Return the Jacobians (N, n, m) at the points X (N, m), by the chain rule."""
        J = self.layers[0].jacobians_at(X)
        for previous, layer in zip(self.layers, self.layers[1:], strict=False):
            X = previous.values_at(X)
            J = _jacobian_product(layer.jacobians_at(X), J)
        return J

    def lower(self, *reserved: str) -> StepList:
        """Return the steps that compute the chain from `u`, under names that are not reserved."""
        steps, source = StepList(*reserved), "u"
        for layer in self.layers:
            source = layer.lower(steps, source)
        return steps


def _jacobian_product(outer: Array, inner: Array) -> Array:
    """Return the product of two stacks of Jacobians, each of which may hold only diagonals."""
    if outer.ndim == 2:
        return outer * inner if inner.ndim == 2 else outer[:, :, None] * inner
    return outer * inner[:, None, :] if inner.ndim == 2 else outer @ inner


@dataclass(frozen=True, eq=False)
class LogLayer:
    """Takes the logarithms of the masked columns. An error about their domain uses `names`."""

    mask: Mask
    names: tuple[str, ...]
    n_parameters = 0

    def values_at(self, X: Array) -> Array:
        scales = {name: "log" for name, is_log in zip(self.names, self.mask, strict=True) if is_log}
        return logarithms(X, self.names, scales, "points")

    def jacobians_at(self, X: Array) -> Array:
        # A point outside the domain is refused when the next layer asks for the values.
        with np.errstate(divide="ignore"):
            return 1 / stretches(X, self.mask)

    def lower(self, steps: StepList, source: str) -> str:
        columns = np.flatnonzero(self.mask)
        return steps.add(TransformStep("logarithms", len(self.mask), (source,), "log", columns))


@dataclass(frozen=True, eq=False)
class ExpLayer:
    """Takes the exponentials of the masked columns."""

    mask: Mask
    n_parameters = 0

    def values_at(self, X: Array) -> Array:
        return exponentials(X, self.mask)

    def jacobians_at(self, X: Array) -> Array:
        return stretches(self.values_at(X), self.mask)

    def lower(self, steps: StepList, source: str) -> str:
        columns = np.flatnonzero(self.mask)
        return steps.add(TransformStep("exponentials", len(self.mask), (source,), "exp", columns))


class Part(NamedTuple):
    """A branch or a block: its columns of V and of W, and its function (size, N) -> (k, N)."""

    arguments: slice
    functions: slice
    g: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class MixingLayer(ABC):
    """The map offset + linear u + W g(V^T u + shifts), where g falls into independent parts."""

    V: Array
    W: Array
    offset: Array
    linear: Array | None

    @property
    def shifts(self) -> Array | None:
        """Return what is added to V^T u before g is applied, if anything is."""
        return None

    @property
    @abstractmethod
    def parts(self) -> list[Part]:
        """Return the independent parts of g, as functions of V^T u."""

    @abstractmethod
    def _step_of_parts(self, steps: StepList, source: str) -> Step:
        """Return the step that applies g."""

    def lower(self, steps: StepList, source: str) -> str:
        mixing = MatrixTerm(source, steps.table("V", self.V), False)
        shifts = None if self.shifts is None else steps.table("shifts", self.shifts)
        x = steps.add(AffineStep("x", self.V.shape[1], (mixing,), shifts))
        g = steps.add(self._step_of_parts(steps, x))
        terms = [MatrixTerm(g, steps.table("W", self.W), True)]
        if self.linear is not None:
            terms.append(MatrixTerm(source, steps.table("linear", self.linear), True))
        offset = steps.table("offset", self.offset)
        return steps.add(AffineStep("f", len(self.W), tuple(terms), offset))


@dataclass(frozen=True, eq=False)
class BranchLayer(MixingLayer):
    """A mixing layer in which each part of g is a function of one variable."""

    branches: tuple[Branch, ...]

    @property
    def n_parameters(self) -> int:
        m, n = len(self.V), len(self.W)
        affine = n + (0 if self.linear is None else n * m)
        return affine + sum(m + n - 2 + branch.n_parameters for branch in self.branches)

    @property
    def parts(self) -> list[Part]:
        return [
            Part(slice(i, i + 1), slice(i, i + 1), partial(_values_in_a_row, branch))
            for i, branch in enumerate(self.branches)
        ]

    def values_at(self, X: Array) -> Array:
        values = np.empty((len(X), len(self.W)))
        for rows in self._row_chunks(len(X)):
            block = self.W.dot(self.branch_values(X[rows], 0).T)
            if self.linear is not None:
                block += self.linear @ X[rows].T
            np.add(block, self.offset[:, None], out=values[rows].T)
        return values

    def jacobians_at(self, X: Array) -> Array:
        pairs = khatri_rao(self.W, self.V)
        J: Array = np.empty((len(X), len(pairs)))
        for rows in self._row_chunks(len(X)):
            np.matmul(self.branch_values(X[rows], 1), pairs.T, out=J[rows])
        J = J.reshape(len(X), len(self.W), len(self.V))
        if self.linear is not None:
            J += self.linear
        return J

    def branch_values(self, U: Array, order: int) -> Array:
        """Return each branch's derivative of this order at the points U (N, m), as (N, r)."""
        X = self.V.T @ U.T
        if self._stacked_powers is None:
            for x, branch in zip(X, self.branches, strict=True):
                x[:] = branch.evaluate(x, order)
            return X.T
        powers, centres = self._stacked_powers
        for _ in range(order):
            powers = (powers * np.arange(len(powers))[:, None, None])[len(powers) > 1 :]
        if np.count_nonzero(centres):
            X -= centres
        return horner(powers, X).T

    def _row_chunks(self, count: int) -> list[slice]:
        """Return slices of the points that are small enough for their work to stay in the cache."""
        width = _SPLINE_WIDTH if self._stacked_powers is None else len(self.branches)
        return chunks(count, width, CACHE_ELEMENTS)

    @cached_property
    def _stacked_powers(self) -> tuple[Array, Array] | None:
        """Return coefficients (degree + 1, r, 1) and centres (r, 1), if all are polynomials."""
        polynomials = [g for g in self.branches if isinstance(g, PolynomialBranch)]
        if len(polynomials) < len(self.branches):
            return None
        degree = max((g.degree for g in polynomials), default=0)
        powers = np.zeros((degree + 1, len(polynomials), 1))
        for i, g in enumerate(polynomials):
            powers[: len(g.coefficients), i, 0] = g.coefficients
        return powers, np.array([g.centre for g in polynomials])[:, None]

    def _step_of_parts(self, steps: StepList, source: str) -> Step:
        table = steps.new_name("branches")
        return CurveStep("g", len(self.branches), (source,), table, self.branches)


def _values_in_a_row(branch: Branch, X: Array) -> Array:
    return branch.evaluate(X[0])[None]

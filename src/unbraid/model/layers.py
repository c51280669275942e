"""A model as a chain of layers, each of which maps the columns of a table to new columns.

The public models add names, a fitted range and a saved form to such a chain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from unbraid.functions.scales import Mask, chain_rule_factors, exponentials, masked_logarithms
from unbraid.model.steps import (
    AffineStep,
    MatrixTerm,
    Step,
    StepList,
    TransformStep,
)
from unbraid.numerics.linalg import Array


class ParameterDerivatives(NamedTuple):
    """The derivatives of l outputs at N points by Q + P parameters.

    The first Q are given in full. The derivative by each of the other P is a feature of the point
    times a fixed vector of outputs, which makes their Gram matrix l times as cheap.
    """

    dense: Array  # (N, l, Q)
    features: Array  # (N, P)
    vectors: Array  # (P, l)

    @classmethod
    def of_products(cls, features: Array, vectors: Array) -> Self:
        """Return derivatives that are all products of a feature and a vector."""
        return cls(np.zeros((len(features), vectors.shape[1], 0)), features, vectors)

    def in_full(self) -> Array:
        """Return all the derivatives as one array (N, l, Q + P)."""
        return np.concatenate([self.dense, self.features[:, None] * self.vectors.T], axis=2)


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

    @property
    def parameters(self) -> Array:
        """Return the numbers that a fit may change, as one vector."""

    def free_parameters(self) -> Mask:
        """Return which parameters a fit needs to vary: not those that only set a scale or level."""

    def with_parameters(self, parameters: Array, middle: Array) -> Self:
        """Return the layer with these parameters.

        `middle` (k,) is a point amid the data. A spline's knots move as its argument there does, so
        that they stay on the data when V changes.
        """

    def parameter_derivatives(self, X: Array, chosen: Mask, middle: Array) -> ParameterDerivatives:
        """Return the derivatives of the outputs at X by the chosen parameters, in their order."""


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
            J = jacobian_product(layer.jacobians_at(X), J)
        return J

    def lower(self, *reserved: str) -> StepList:
        """Return the steps that compute the chain from `u`, under names that are not reserved."""
        steps, source = StepList(*reserved), "u"
        for layer in self.layers:
            source = layer.lower(steps, source)
        return steps


def jacobian_product(outer: Array, inner: Array) -> Array:
    """Return the product of two stacks of Jacobians, each of which may hold only diagonals."""
    if outer.ndim == 2:
        return outer * inner if inner.ndim == 2 else outer[:, :, None] * inner
    return outer * inner[:, None, :] if inner.ndim == 2 else outer @ inner


@dataclass(frozen=True, eq=False)
class TransformLayer:
    """A layer without parameters, which applies a fixed function to each masked column."""

    mask: Mask
    n_parameters = 0

    @property
    def parameters(self) -> Array:
        return np.zeros(0)

    def free_parameters(self) -> Mask:
        return np.zeros(0, bool)

    def with_parameters(self, parameters: Array, middle: Array) -> Self:
        return self

    def parameter_derivatives(self, X: Array, chosen: Mask, middle: Array) -> ParameterDerivatives:
        return ParameterDerivatives.of_products(X[:, :0], np.zeros((0, len(self.mask))))

    def _add_step(self, steps: StepList, name: str, source: str, form: str) -> str:
        columns, table = np.flatnonzero(self.mask), steps.new_name(f"{form}_columns")
        return steps.add(TransformStep(name, len(self.mask), (source,), form, columns, table=table))


@dataclass(frozen=True, eq=False)
class LogLayer(TransformLayer):
    """A layer that takes logarithms of the masked columns. Its domain errors cite `names`.

    Without names its columns are not the user's, and one that is not above 0 gives NaN.
    """

    names: tuple[str, ...] = ()

    def values_at(self, X: Array) -> Array:
        if not self.names:
            return np.log(X, np.where(self.mask, np.nan, X), where=self.mask & (X > 0))
        return masked_logarithms(X, self.names, self.mask, "points")

    def jacobians_at(self, X: Array) -> Array:
        # A point outside the domain is refused when the next layer asks for the values.
        with np.errstate(divide="ignore"):
            return 1 / chain_rule_factors(X, self.mask)

    def lower(self, steps: StepList, source: str) -> str:
        return self._add_step(steps, "logarithms", source, "log")


class ExpLayer(TransformLayer):
    """A layer that takes the exponentials of the masked columns."""

    def values_at(self, X: Array) -> Array:
        return exponentials(X, self.mask)

    def jacobians_at(self, X: Array) -> Array:
        return chain_rule_factors(self.values_at(X), self.mask)

    def lower(self, steps: StepList, source: str) -> str:
        return self._add_step(steps, "exponentials", source, "exp")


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


def all_but_largest(columns: Array) -> Mask:
    """Return a mask of all entries but the largest in each column, which only sets its scale."""
    return np.not_equal.outer(np.arange(len(columns)), np.abs(columns).argmax(axis=0))

"""A model as a chain of layers, each of which maps the columns of a table to new columns.

`Model`, `ScaledModel` and `BlockModel` add names, a fitted range and a saved form to such a chain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from unbraid.functions.scales import Mask, chain_rule_factors, exponentials, logarithms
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
from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, khatri_rao, row_chunks

# The temporaries that a spline needs for each point.
_SPLINE_WIDTH = 5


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


@dataclass(frozen=True, eq=False)
class LogLayer(TransformLayer):
    """A layer that takes logarithms of the masked columns. Its domain errors cite `names`."""

    names: tuple[str, ...]

    def values_at(self, X: Array) -> Array:
        scales = {name: "log" for name, is_log in zip(self.names, self.mask, strict=True) if is_log}
        return logarithms(X, self.names, scales, "points")

    def jacobians_at(self, X: Array) -> Array:
        # A point outside the domain is refused when the next layer asks for the values.
        with np.errstate(divide="ignore"):
            return 1 / chain_rule_factors(X, self.mask)

    def lower(self, steps: StepList, source: str) -> str:
        columns = np.flatnonzero(self.mask)
        return steps.add(TransformStep("logarithms", len(self.mask), (source,), "log", columns))


class ExpLayer(TransformLayer):
    """A layer that takes the exponentials of the masked columns."""

    def values_at(self, X: Array) -> Array:
        return exponentials(X, self.mask)

    def jacobians_at(self, X: Array) -> Array:
        return chain_rule_factors(self.values_at(X), self.mask)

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


class Places(NamedTuple):
    """Where a branch's columns of V and of W, and its own parameters, are among its layer's."""

    v: slice
    w: slice
    own: slice


@dataclass(frozen=True, eq=False)
class BranchLayer(MixingLayer):
    """A mixing layer in which each part of g is a function of one variable.

    Its parameters are the offset, the rows of any linear term, and then each branch's `places`.
    """

    branches: tuple[Branch, ...]

    @property
    def n_parameters(self) -> int:
        m, n = len(self.V), len(self.W)
        return self.n_affine + sum(m + n - 2 + branch.n_parameters for branch in self.branches)

    @property
    def n_affine(self) -> int:
        """Return how many numbers the offset and any linear term hold."""
        return len(self.W) + (0 if self.linear is None else self.linear.size)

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

    @cached_property
    def places(self) -> list[Places]:
        """Return where each branch's numbers are among the layer's parameters."""
        start, places = self.n_affine, []
        for g in self.branches:
            ends = np.cumsum([start, len(self.V), len(self.W), len(g.parameters)]).tolist()
            places.append(Places(*map(slice, ends, ends[1:])))
            start = ends[-1]
        return places

    @property
    def parameters(self) -> Array:
        parts = [self.offset, np.ravel([] if self.linear is None else self.linear)]
        for v, w, g in zip(self.V.T, self.W.T, self.branches, strict=True):
            parts += [v, w, g.parameters]
        return np.concatenate(parts)

    def free_parameters(self) -> Mask:
        parts = [np.ones(self.n_affine, bool)]
        for v, w, g in zip(self.V.T, self.W.T, self.branches, strict=True):
            parts += [
                all_but_largest(v),
                all_but_largest(w),
                g.free_parameters(self.linear is None),
            ]
        return np.concatenate(parts)

    def with_parameters(self, parameters: Array, middle: Array) -> Self:
        V, W, n = np.empty_like(self.V), np.empty_like(self.W), len(self.W)
        for i, (v, w, _) in enumerate(self.places):
            V[:, i], W[:, i] = parameters[v], parameters[w]
        branches = tuple(
            g.with_parameters(parameters[place.own].copy(), shift)
            for g, place, shift in zip(
                self.branches, self.places, middle @ (V - self.V), strict=True
            )
        )
        linear = None if self.linear is None else parameters[n : self.n_affine].reshape(n, -1)
        return replace(self, V=V, W=W, offset=parameters[:n], linear=linear, branches=branches)

    def parameter_derivatives(self, X: Array, chosen: Mask, middle: Array) -> ParameterDerivatives:
        n, ones, affine = len(self.W), np.ones((len(X), 1)), np.flatnonzero(chosen[: self.n_affine])
        rows, columns = np.divmod(affine - n, max(X.shape[1], 1))
        features = [np.c_[ones, X][:, np.where(affine < n, 0, columns + 1)]]
        vectors = [np.eye(n)[np.where(affine < n, affine, rows)]]
        for g, x, mixing, place in zip(
            self.branches, (X @ self.V).T, self.W.T, self.places, strict=True
        ):
            v, w, own = (chosen[part] for part in place)
            levers = X[:, v] - middle[v] if g.has_knots else X[:, v]
            features += [
                g.evaluate(x, 1)[:, None] * levers,
                g.evaluate(x)[:, None] * ones.repeat(w.sum(), axis=1),
                g.parameter_derivatives(x, own),
            ]
            vectors += [
                np.tile(mixing, (v.sum(), 1)),
                np.eye(n)[w],
                np.tile(mixing, (own.sum(), 1)),
            ]
        # A power may have no finite derivative at a point that lies on its kink.
        finite = np.nan_to_num(np.hstack(features), posinf=0, neginf=0)
        return ParameterDerivatives.of_products(finite, np.vstack(vectors))

    def _row_chunks(self, count: int) -> list[slice]:
        """Return slices of the points that are small enough for their work to stay in the cache."""
        width = _SPLINE_WIDTH if self._stacked_powers is None else len(self.branches)
        return row_chunks(count, width, CACHE_ELEMENTS)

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


def all_but_largest(columns: Array) -> Mask:
    """Return a mask of all entries but the largest in each column, which only sets its scale."""
    return np.not_equal.outer(np.arange(len(columns)), np.abs(columns).argmax(axis=0))


def _values_in_a_row(branch: Branch, X: Array) -> Array:
    """Return the branch's values (1, N) at the arguments X (1, N)."""
    return branch.evaluate(X[0])[None]

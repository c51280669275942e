"""The layer of a `Model`, which applies one branch to each mixture of the inputs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.scales import Mask
from unbraid.model.branch import PolynomialBranch, horner
from unbraid.model.layers import MixingLayer, ParameterDerivatives, Part, all_but_largest
from unbraid.model.parts import Branch
from unbraid.model.steps import (
    CurveStep,
    Step,
    StepList,
)
from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, khatri_rao, row_chunks

# The temporaries that a spline needs for each point.
_SPLINE_WIDTH = 5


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


def _values_in_a_row(branch: Branch, X: Array) -> Array:
    """Return the branch's values (1, N) at the arguments X (1, N)."""
    return branch.evaluate(X[0])[None]

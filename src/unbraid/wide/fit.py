"""A wide layer as a point for the Levenberg-Marquardt loop, with no matrix of all its unknowns.

The unknowns are V and the splines' coefficients. W and the offset are solved for at each point, as
in variable projection. The Gram matrix is applied by two passes through the layer, and conjugate
gradients solve with it. For whitened points its block for V is nearly a Kronecker product with an
r by r matrix, which is the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.numerics.optimiser import conjugate_gradients
from unbraid.search.budget import Budget
from unbraid.wide.rows import WideRows
from unbraid.wide.splines import SplinesAtPoints, SplineTable

# A step of a descent needs only a rough solution of its equations.
_CG_STEPS, _CG_TOLERANCE = 25, 0.1
# The prior's standard deviation of the coefficients' third differences, over the branch's own.
_ROUGHNESS = 0.05
_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class WideFit:
    """Directions V (m, r) and splines on some rows, under penalties that do not depend on scale.

    Each branch has the penalty `stiffness` on its third differences, and `ridge` on its mixing.
    """

    rows: WideRows
    V: Array
    splines: SplineTable
    budget: Budget
    stiffness: Array | float = 0.0
    ridge: Array | float = 0.0

    @cached_property
    def table(self) -> SplinesAtPoints:
        self.budget.spend(len(self.rows.X) * self.V.shape[1] * (len(self.V) + 500))
        return SplinesAtPoints(self.splines, self.rows.X @ self.V)

    @cached_property
    def features(self) -> Array:
        """Return what is observed (M, r + 1) of each branch, and of the constant."""
        return self.rows.observe(np.c_[self.table.values, np.ones(len(self.rows.X))])

    @cached_property
    def inverse_gram(self) -> Array:
        gram = self.features.T @ self.features
        shift = _RIDGE * safe_divisor(gram.diagonal())
        shift[:-1] += self.ridge
        return np.linalg.inv(gram + np.diag(shift))

    @cached_property
    def mixing(self) -> Array:
        """Return the rows (r + 1, n) of W^T, and then the offset."""
        return self.inverse_gram @ (self.features.T @ self.rows.Y)

    @cached_property
    def residuals(self) -> Array:
        return self.rows.Y - self.features @ self.mixing

    @cached_property
    def _total(self) -> float:
        return float(np.vdot(self.rows.Y, self.rows.Y)) or 1.0

    @cached_property
    def error(self) -> float:
        """Return the root of the penalised sum of squares, relative to that of the data."""
        if not np.isfinite(self.features).all():
            return np.inf
        roughness = np.sum(np.diff(self.splines.coefficients, 3) ** 2, axis=1)
        penalties = self.stiffness * roughness + self.ridge * np.sum(self.mixing[:-1] ** 2, axis=1)
        return float(np.sqrt((np.sum(self.residuals**2) + penalties.sum()) / self._total))

    def predict(self, X: Array) -> Array:
        """Return the output components (N, n) at whitened points."""
        return self.splines.values_at(X @ self.V) @ self.mixing[:-1] + self.mixing[-1]

    def moved(self, step: Array) -> Self:
        V, C = self.split(step)
        splines = self.splines._replace(coefficients=self.splines.coefficients + C)
        return replace(self, V=self.V + V, splines=splines)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return a vector of the unknowns as arrays like V and like the coefficients."""
        V, C = np.split(vector, [self.V.size])
        return V.reshape(self.V.shape), C.reshape(self.splines.coefficients.shape)

    def renewed(self, pieces: int | None = None) -> Self:
        """Return nearly the same function with unit directions, new knots and new penalties."""
        lengths = safe_divisor(np.linalg.norm(self.V, axis=0))
        G = self.table.values
        level, sizes = G.mean(axis=0), safe_divisor(G.std(axis=0))
        splines = SplineTable.through(
            lambda Z: (self.splines.values_at(Z * lengths) - level) / sizes,
            self.rows.X @ self.V / lengths,
            pieces or self.splines.pieces,
        )
        noise = float(np.mean(self.residuals**2))
        effects = np.sum(self.mixing[:-1] ** 2, axis=1) * sizes**2 + noise / len(G)
        stiffness = np.full(len(effects), noise / _ROUGHNESS**2)
        # At these ridges, a branch gains nothing by trading size with its column of W.
        ridge = stiffness * np.sum(np.diff(splines.coefficients, 3) ** 2, axis=1) / effects
        return replace(self, V=self.V / lengths, splines=splines, stiffness=stiffness, ridge=ridge)

    def normal_equations(self) -> "WideEquations":
        pull = self.rows.spread_back(self.residuals @ self.mixing[:-1].T)
        descent = self._gradient(pull) - self._penalty_gradient(self.splines.coefficients)
        return WideEquations(self, descent / self._total)

    def _gradient(self, by_values: Array) -> Array:
        """Return the derivatives by the unknowns of a function of the branches' values (M, r)."""
        by_directions = self.rows.X.T @ (self._slopes * by_values)
        return np.r_[by_directions.ravel(), self.table.basis.T @ by_values.ravel()]

    @cached_property
    def _slopes(self) -> Array:
        return self.table.slopes

    @cached_property
    def _roughness_matrix(self) -> Array:
        differences = np.diff(np.eye(self.splines.pieces + 3), 3, axis=0)
        return differences.T @ differences

    def _penalty_gradient(self, C: Array) -> Array:
        own = np.reshape(self.stiffness, (-1, 1)) * (C @ self._roughness_matrix)
        return np.r_[np.zeros(self.V.size), own.ravel()]

    @cached_property
    def _overlaps(self) -> Array:
        return self.mixing[:-1] @ self.mixing[:-1].T

    def gram_product(self, vector: Array) -> Array:
        """Return the Gauss-Newton matrix times a vector of the unknowns."""
        (V, C), (M, r) = self.split(vector), self._slopes.shape
        self.budget.spend(M * r * (4 * len(V) + 6 * r + 200))
        changes = self._slopes * (self.rows.X @ V) + (self.table.basis @ C.ravel()).reshape(M, r)
        observed = self.rows.observe(changes)
        observed -= self.features @ (self.inverse_gram @ (self.features.T @ observed))
        pull = self.rows.spread_back(observed @ self._overlaps)
        return (self._gradient(pull) + self._penalty_gradient(C)) / self._total

    @cached_property
    def gram_blocks(self) -> tuple[Array, Array]:
        """Return approximations to the Gram matrix: of a row of V, and of each branch's spline."""
        weights, overlaps = self.rows.roots[:, 0] ** 2, self._overlaps
        of_directions = (self._slopes.T * weights @ self._slopes) * overlaps
        of_splines = self.table.grams(weights) * overlaps.diagonal()[:, None, None]
        of_splines += np.multiply.outer(
            self.stiffness * np.ones(len(overlaps)), self._roughness_matrix
        )
        return of_directions / self._total, of_splines / self._total


@dataclass(frozen=True, eq=False)
class WideEquations:
    """The normal equations of a wide fit."""

    fit: WideFit
    descent: Array

    @cached_property
    def weights(self) -> Array:
        of_directions, of_splines = self.fit.gram_blocks
        rows, own = of_directions.diagonal(), np.einsum("rkk->rk", of_splines).mean(axis=1)
        # The floors keep a branch that has hardly any effect from running away.
        rows, own = (safe_divisor(each + 1e-3 * each.mean()) for each in (rows, own))
        return np.r_[np.tile(rows, len(self.fit.V)), own.repeat(of_splines.shape[1])]

    def with_descent(self, descent: Array) -> Self:
        return replace(self, descent=descent)

    def solve(self, shift: Array) -> Array | None:
        return conjugate_gradients(
            lambda vector: self.fit.gram_product(vector) + shift * vector,
            self._preconditioner(shift + 1e-3 * self.weights),
            self.descent,
            _CG_STEPS,
            _CG_TOLERANCE,
        )

    def _preconditioner(self, shift: Array) -> Callable[[Array], Array]:
        (of_directions, of_splines), (rows, own) = self.fit.gram_blocks, self.fit.split(shift)
        for_directions = np.linalg.inv(of_directions + np.diag(rows[0]))
        for_splines = np.linalg.inv(of_splines + own[:, :, None] * np.eye(own.shape[1]))

        def precondition(vector: Array) -> Array:
            V, C = self.fit.split(vector)
            return np.r_[(V @ for_directions).ravel(), (for_splines @ C[:, :, None]).ravel()]

        return precondition

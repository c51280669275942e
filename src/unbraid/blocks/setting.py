"""What the search for blocks starts from: the equations, the degree and the Hessians."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, Rows, count_terms
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.functions.samples import Samples
from unbraid.numerics.linalg import Array, least_squares, safe_divisor
from unbraid.problem.definition import POINT_STREAM, Problem, draw_points
from unbraid.problem.scaling import Data, Scaling, apply_scaling, fit_scaling
from unbraid.search.budget import Budget
from unbraid.search.stepwise import PATIENCE
from unbraid.static.coupled import NO_GAIN_RATIO, SPARE_POINTS

# One least-squares problem of this many columns takes most of a minute.
MAX_TERMS = 6500
HIGHEST_DEGREE = 8
# A fit gets this many equations for each unknown, and this many more in all.
_ROWS_PER_UNKNOWN, _EXTRA_ROWS = 3, 300


class CoupledSource(NamedTuple):
    """The function as one coupled polynomial: the source itself, or a fit to the samples.

    `hessians` (K, m, m) are slices that span its Hessians, in the solver's coordinates.
    """

    hessians: Array
    degree: int
    noise: float  # the polynomial's relative error on the samples
    settled: bool  # whether the degree is given or known, or a higher one fitted no better


@dataclass(frozen=True)
class BlockSetting:
    """The problem in the solver's coordinates. `tolerance` is the error of an exact fit."""

    problem: Problem
    data: Data
    scaling: Scaling
    budget: Budget
    tolerance: float
    given_degree: int | None

    @classmethod
    def of(
        cls, problem: Problem, budget: Budget, tolerance: float, degree: int | None
    ) -> "BlockSetting":
        return cls(problem, *fit_scaling(problem.fitted, linear=False), budget, tolerance, degree)

    @property
    def m(self) -> int:
        """Return the number of the solver's inputs: the directions in which the function varies."""
        return self.data.U.shape[1]

    @property
    def is_written_exactly(self) -> bool:
        """Return whether the source's coefficients are short numbers that do not look rounded."""
        polynomial = self.problem.polynomial
        return (
            polynomial is not None
            and self.problem.fractions is not None
            and rounding_steps(polynomial.coefficients) is None
        )

    def rows(
        self, sizes: list[int], degree: int, *, oversampling: int = 1, real: bool = False
    ) -> Rows:
        """Return enough equations for such blocks, from the samples or from the polynomial.

        A polynomial is evaluated at fresh complex points, unless `real` is set. There the monomials
        are orthogonal, so noise in the coefficients is white, and a misfit can be told from it.
        `oversampling` multiplies the number of equations for each unknown.
        """
        data, polynomial = self.data, self.problem.polynomial
        terms = count_terms(sizes, self.m, degree)
        unknowns = min(terms, 700) + self.m * sum(sizes) // max(data.Y.shape[1], 1)
        wanted = _ROWS_PER_UNKNOWN * unknowns * oversampling + terms + _EXTRA_ROWS
        if polynomial is not None:
            scaling, n_terms = self.scaling, monomials.count(self.m, polynomial.degree)
            if real:
                points = draw_points(*self.problem.bounds, wanted, POINT_STREAM + 3)
                return Rows(
                    apply_scaling(Samples(points, polynomial(points)), scaling),
                    self.budget,
                    n_terms,
                )
            draws = np.random.default_rng(POINT_STREAM).standard_normal((wanted // 2, self.m, 2))
            U = draws @ np.array([1, 1j]) / np.sqrt(2)
            Y = polynomial.values_at(scaling.input_mean + U @ scaling.directions.T)
            Y = (Y - Y.mean(axis=0).real) @ self._to_solver_outputs
            return Rows(Data(U, Y, None), self.budget, n_terms)
        # Derivatives at one point say less than as many values would.
        count = wanted if data.J is None else max(wanted // (1 + self.m // 2), _EXTRA_ROWS)
        return Rows(_subsample(data, count), self.budget)

    @property
    def _to_solver_outputs(self) -> Array:
        return self.scaling.output_map / safe_divisor(self.scaling.output_scale)[:, None]

    @cached_property
    def coupled(self) -> CoupledSource | None:
        """Return the function as one polynomial, or None if the samples are too few for that."""
        if (polynomial := self.problem.polynomial) is not None:
            reach = safe_divisor(np.abs(self.problem.bounds).max(axis=0))
            inward = self.scaling.directions / reach[:, None]
            H: Array = inward.T @ algebra.hessian_slices(polynomial, reach) @ inward
            H = algebra.condense(np.einsum("kjab,jl->klab", H, self._to_solver_outputs))
            return CoupledSource(H, self.given_degree or max(polynomial.degree, 1), 0.0, True)
        best, failures = None, 0
        for degree in [self.given_degree] if self.given_degree else range(1, HIGHEST_DEGREE + 1):
            if (fitted := self._fit_polynomial(degree)) is None:
                break
            candidate, noise = fitted
            if best is None or noise < NO_GAIN_RATIO * best.noise:
                H = algebra.condense(algebra.hessian_slices(candidate, np.ones(self.m)))
                best, failures = CoupledSource(H, degree, noise, bool(self.given_degree)), 0
            else:
                best, failures = best._replace(settled=True), failures + 1
            if best.noise <= self.tolerance or failures == PATIENCE:
                return best._replace(settled=True)
        return best if best and (best.degree > 1 or best.settled) else None

    def _fit_polynomial(self, degree: int) -> tuple[Polynomial, float] | None:
        """Fit a full polynomial to the samples, and return it with its noise, or else None.

        A large polynomial is found from its gradient, which has far fewer terms.
        """
        data, m, terms = self.data, self.m, monomials.count(self.m, degree)
        lower = monomials.count(m, degree - 1)
        has_full_jacobians = data.J is not None and data.seen is None and data.weights is None
        determined = lower <= min(len(data.U) - SPARE_POINTS, MAX_TERMS)
        if has_full_jacobians and determined and terms > MAX_TERMS // 4:
            return _fit_from_jacobians(_subsample(data, 2 * lower), degree)
        if terms > MAX_TERMS or not self.determines([m], degree):
            return None
        fit = BlockFit(self.rows([m], degree), [np.eye(m)], degree)
        return Polynomial(monomials.up_to(m, degree), fit.C.T), fit.noise

    def determines(self, sizes: list[int], degree: int) -> bool:
        """Return whether there are enough samples to determine blocks of these sizes."""
        if self.problem.polynomial is not None:
            return True
        n, rows = self.data.Y.shape[1], Rows(self.data, self.budget)
        angles = sum(s * (self.m - s) for s in sizes)
        unknowns = count_terms(sizes, self.m, degree) + angles / max(n, 1)
        has_slopes = self.data.J is not None
        # At each point, a block shows its value and one slope for each of its own variables.
        needed = (monomials.count(s, degree) / (1 + s if has_slopes else 1) for s in sizes)
        return unknowns + SPARE_POINTS <= rows.count and max(needed, default=0) < len(self.data.U)


def _subsample(data: Data, count: int) -> Data:
    """Return the data at no more than `count` of its points, chosen at random."""
    if count >= len(data.U):
        return data
    rows = np.random.default_rng(0).choice(len(data.U), count, replace=False)
    parts = {key: getattr(data, key) for key in ("U", "Y", "J", "weights", "seen")}
    return replace(data, **{key: A[rows] for key, A in parts.items() if A is not None})


def _fit_from_jacobians(data: Data, degree: int) -> tuple[Polynomial, float]:
    """Fit the Jacobians, integrate by Euler's identity, and return the polynomial and its noise."""
    assert data.J is not None
    (N, n, m), E = data.J.shape, monomials.up_to(data.U.shape[1], degree - 1)
    table, slopes = monomials.table(data.U, degree - 1), data.J.reshape(N, -1)
    C = least_squares(table, slopes)
    noise = np.linalg.norm(slopes - table @ C) / np.linalg.norm(slopes) * (N / (N - len(E))) ** 0.5
    parts = (C / (1 + E.sum(axis=1))[:, None]).reshape(-1, n, m).transpose(1, 0, 2).reshape(n, -1)
    return Polynomial((E[:, None] + np.eye(m)).reshape(-1, m), parts), float(noise)

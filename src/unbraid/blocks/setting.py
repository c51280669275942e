"""What the search for blocks starts from: the equations, the degree and the Hessians."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, Rows, terms_of
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import rounding_steps
from unbraid.functions.samples import Samples
from unbraid.numerics.linalg import Array, least_squares, nonzero
from unbraid.problem.definition import POINT_STREAM, Problem, drawn
from unbraid.problem.scaling import Data, Scaling, scale, scaled
from unbraid.search.budget import Budget
from unbraid.search.stepwise import PATIENCE
from unbraid.static.coupled import GAINING, SPARE_POINTS

# One least-squares problem of this many columns takes most of a minute.
MAX_TERMS = 6500
HIGHEST_DEGREE = 8
# Equations for each unknown, and a few more.
_AMPLE, _SPARE = 3, 300


class CoupledSource(NamedTuple):
    """The polynomial itself, or one fitted to the samples in the solver's coordinates."""

    hessians: Array
    degree: int
    noise: float  # what it leaves of the samples
    settled: bool  # whether the samples rule out a higher degree


@dataclass(frozen=True)
class BlockSetting:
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
        return cls(problem, *scale(problem.fitted, linear=False), budget, tolerance, degree)

    @property
    def m(self) -> int:
        return self.data.U.shape[1]

    @property
    def written_exactly(self) -> bool:
        """Whether the coefficients are short numbers that do not look rounded."""
        polynomial = self.problem.polynomial
        return (
            polynomial is not None
            and self.problem.fractions is not None
            and rounding_steps(polynomial.coefficients) is None
        )

    def rows(self, sizes: list[int], degree: int, *, plenty: int = 1, real: bool = False) -> Rows:
        """Enough equations for such blocks: from the samples, or fresh values of the polynomial.

        Those are at complex points unless `real`. There the monomials are orthogonal, so noise in
        the coefficients is white, and a misfit can be told from it.
        """
        data, polynomial = self.data, self.problem.polynomial
        terms = terms_of(sizes, self.m, degree)
        unknowns = min(terms, 700) + self.m * sum(sizes) // max(data.Y.shape[1], 1)
        wanted = _AMPLE * unknowns * plenty + terms + _SPARE
        if polynomial is not None:
            scaling, room = self.scaling, monomials.count(self.m, polynomial.degree)
            if real:
                points = drawn(*self.problem.bounds, wanted, POINT_STREAM + 3)
                return Rows(scaled(Samples(points, polynomial(points)), scaling), self.budget, room)
            draws = np.random.default_rng(POINT_STREAM).standard_normal((wanted // 2, self.m, 2))
            U = draws @ np.array([1, 1j]) / np.sqrt(2)
            Y = polynomial.values_at(scaling.input_mean + U @ scaling.directions.T)
            return Rows(Data(U, (Y - Y.mean(axis=0).real) @ self._outward, None), self.budget, room)
        # Derivatives at one point say less than as many values would.
        count = wanted if data.J is None else max(wanted // (1 + self.m // 2), _SPARE)
        return Rows(_thinned(data, count), self.budget)

    @property
    def _outward(self) -> Array:
        """From the user's outputs to the solver's."""
        return self.scaling.output_map / nonzero(self.scaling.output_scale)[:, None]

    @cached_property
    def coupled(self) -> CoupledSource | None:
        """The function as one polynomial; None if the samples determine no curved one."""
        if (polynomial := self.problem.polynomial) is not None:
            reach = nonzero(np.abs(self.problem.bounds).max(axis=0))
            inward = self.scaling.directions / reach[:, None]
            H: Array = inward.T @ algebra.hessian_slices(polynomial, reach) @ inward
            H = algebra.condensed(np.einsum("kjab,jl->klab", H, self._outward))
            return CoupledSource(H, self.given_degree or max(polynomial.degree, 1), 0.0, True)
        best, idle = None, 0
        for degree in [self.given_degree] if self.given_degree else range(1, HIGHEST_DEGREE + 1):
            if (found := self._fitted(degree)) is None:
                break
            if best is None or found[1] < GAINING * best.noise:
                H = algebra.condensed(algebra.hessian_slices(found[0], np.ones(self.m)))
                best, idle = CoupledSource(H, degree, found[1], bool(self.given_degree)), 0
            else:
                best, idle = best._replace(settled=True), idle + 1
            if best.noise <= self.tolerance or idle == PATIENCE:
                return best._replace(settled=True)
        return best if best and (best.degree > 1 or best.settled) else None

    def _fitted(self, degree: int) -> tuple[Polynomial, float] | None:
        """A full polynomial and its noise. Its gradient, which has far fewer terms, will do."""
        data, m, terms = self.data, self.m, monomials.count(self.m, degree)
        lower = monomials.count(m, degree - 1)
        plain = data.J is not None and data.seen is None and data.weights is None
        determined = lower <= min(len(data.U) - SPARE_POINTS, MAX_TERMS)
        if plain and determined and terms > MAX_TERMS // 4:
            return _integrated(_thinned(data, 2 * lower), degree)
        if terms > MAX_TERMS or not self.determines([m], degree):
            return None
        fit = BlockFit(self.rows([m], degree), [np.eye(m)], degree)
        return Polynomial(monomials.up_to(m, degree), fit.C.T), fit.noise

    def determines(self, sizes: list[int], degree: int) -> bool:
        if self.problem.polynomial is not None:
            return True
        n, rows = self.data.Y.shape[1], Rows(self.data, self.budget)
        turns = sum(s * (self.m - s) for s in sizes)
        unknowns = terms_of(sizes, self.m, degree) + turns / max(n, 1)
        sloped = self.data.J is not None
        # At each point, a block shows its value and one slope for each of its own variables.
        each = max((monomials.count(s, degree) / (1 + s * sloped) for s in sizes), default=0)
        return unknowns + SPARE_POINTS <= rows.count and each < len(self.data.U)


def _thinned(data: Data, count: int) -> Data:
    if count >= len(data.U):
        return data
    rows = np.random.default_rng(0).choice(len(data.U), count, replace=False)
    parts = {key: getattr(data, key) for key in ("U", "Y", "J", "weights", "seen")}
    return replace(data, **{key: A[rows] for key, A in parts.items() if A is not None})


def _integrated(data: Data, degree: int) -> tuple[Polynomial, float]:
    """A polynomial and its noise, from a fit to the Jacobians and Euler's identity."""
    assert data.J is not None
    (N, n, m), E = data.J.shape, monomials.up_to(data.U.shape[1], degree - 1)
    table, slopes = monomials.table(data.U, degree - 1), data.J.reshape(N, -1)
    C = least_squares(table, slopes)
    noise = np.linalg.norm(slopes - table @ C) / np.linalg.norm(slopes) * (N / (N - len(E))) ** 0.5
    parts = (C / (1 + E.sum(axis=1))[:, None]).reshape(-1, n, m).transpose(1, 0, 2).reshape(n, -1)
    return Polynomial((E[:, None] + np.eye(m)).reshape(-1, m), parts), float(noise)

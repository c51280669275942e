"""What the solver is given: points to fit, points kept back for the check, and the request."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.formula import Formula, as_polynomial
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import Exact, as_fractions
from unbraid.functions.samples import (
    Samples,
    has_gaps,
    join_samples,
    normalised_weights,
    point_moments,
    row_blocks,
)
from unbraid.functions.scales import exponentials
from unbraid.model.basis import BASES, Basis
from unbraid.model.model import Model
from unbraid.numerics.linalg import (
    Array,
    IntArray,
    column_norms,
    column_std,
    min_and_max,
    row_chunks,
    safe_divisor,
)

# Beyond this degree, plain powers of x cannot hold a branch to the accuracy of an exact answer.
MAX_DEGREE = 30
# The points belong to the problem and not to the seed, so that all seeds minimise the same misfit.
POINT_STREAM = 14104060
CHECK_POINTS = 200
# A diagnostic examines at most this many rows of a table.
EXAMINED_ROWS = 4000

_MIN_POINTS = 300
_MAX_POINTS = 5000
# A few points show whether a model is exact, but it takes many to measure an error to 2%.
_MEASURING_POINTS = 10_000
_MEASURING_TERMS = 30_000_000
# Two ways to evaluate one function differ by at most this many times its rounding error.
_SAME_FUNCTION = 1e3


class Bulk(NamedTuple):
    """The whole of a table that is too large to work on at once. The masks run over its rows."""

    samples: Samples
    held: np.ndarray  # the rows at points that the search does not fit
    rest: np.ndarray  # the rows in neither `Problem.fitted` nor `Problem.held_out`


@dataclass(frozen=True)
class Problem:
    """Samples to fit, and samples to check on.

    Of a large table, `fitted` and `held_out` are only a subsample, and `bulk` is the whole.
    """

    fitted: Samples
    held_out: Samples
    bounds: tuple[Array, Array]
    spread: Array  # (n,): each output's standard deviation, or if constant its magnitude (1 for 0)
    rounding: float  # the relative error with which the values themselves are known
    polynomial: Polynomial | None  # the source, less `constant`
    constant: Array  # (n,): taken off before sampling, where it would only cost digits
    whole_box: bool  # whether the points stand for all that lies within the bounds
    covariance: tuple[IntArray, Array] | None = None  # exponents, and coefficient covariance
    bulk: Bulk | None = None
    source: Polynomial | None = None  # the polynomial as the user gave it
    formula: Formula | None = None  # the formula that was sampled
    # A few samples with Jacobians, of a function whose Jacobians at all points would be too many.
    few_jacobians: Samples | None = None

    @property
    def subsample(self) -> "Problem":
        """Return the problem without the rest of a large table: only `fitted` and `held_out`."""
        return self if self.bulk is None else replace(self, bulk=None)

    @property
    def gaps(self) -> bool:
        """Return whether the held-out samples, or all of a large table, have Jacobian gaps."""
        return has_gaps(self.held_out if self.bulk is None else self.bulk.samples)

    def parts(self, *, held: bool, jacobians: bool = False) -> Iterator[Samples]:
        """Yield the held-out samples if `held`, or else all samples, a block at a time.

        The blocks of a large table keep their Jacobians only if `jacobians` is set.
        """
        if self.bulk is None:
            return iter([self.held_out if held else self.all_samples])
        samples = self.bulk.samples
        rows = self.bulk.held if held else np.ones(len(samples), dtype=bool)
        samples = samples if jacobians else replace_fields(samples, jacobians=None)
        return row_blocks(samples, rows, len(self.fitted) + len(self.held_out))

    def misses(self, predicted: Array, values: Array) -> Array:
        """Return `predicted` - `values` (N, n) in the user's units, over each output's spread."""
        if not self.fitted.log_outputs:
            return (predicted - values) / self.spread
        with np.errstate(over="ignore"):
            logs = np.array(self.fitted.log_outputs)
            predicted, values = exponentials(predicted, logs), exponentials(values, logs)
        return (predicted - values) / self.spread_in_user_units

    @cached_property
    def spread_in_user_units(self) -> Array:
        """Return `spread` (n,) as it is once the outputs' log scales are undone."""
        samples = self.all_samples if self.bulk is None else self.bulk.samples
        Y = exponentials(samples.values, np.array(samples.log_outputs))
        weights = normalised_weights(samples)
        spread = column_norms((Y - np.sum(weights * Y, axis=0)) * np.sqrt(weights))
        return np.where(np.ptp(Y, axis=0) > 0, spread, safe_divisor(np.abs(Y[0])))

    def argument_range(self, V: Array) -> Array:
        """Return the lowest and the highest argument (2, r) of each branch over all the points."""
        if self.bulk is None:
            return np.array(min_and_max(self.points @ V))
        U = self.bulk.samples.points
        ends = [min_and_max(U[rows] @ V) for rows in row_chunks(len(U), sum(V.shape))]
        return np.array(min_and_max(np.concatenate(ends)))

    def argument_bounds(self, V: Array) -> Array:
        """Return the lowest and the highest argument (2, r) of each branch within the bounds."""
        return np.sort(np.array(self.bounds)[:, :, None] * V, axis=0).sum(axis=1)

    @property
    def input_spread(self) -> Array:
        """Return each input's standard deviation (m,) at the fitted points, or 0 if constant."""
        return point_moments(self.fitted)[1]

    @cached_property
    def points(self) -> Array:
        """Return the fitted points followed by the held-out points."""
        return np.concatenate([self.fitted.points, self.held_out.points])

    @cached_property
    def all_samples(self) -> Samples:
        """Return the fitted samples followed by the held-out samples."""
        return join_samples(self.fitted, self.held_out)

    @cached_property
    def sparse(self) -> Polynomial | None:
        """Return the polynomial or expanded formula if half its terms or more are 0, else None."""
        expanded = self.polynomial if self.formula is None else as_polynomial(self.formula)
        if expanded is None or expanded.degree > MAX_DEGREE:
            return None
        possible = len(expanded.outputs) * monomials.count(len(expanded.inputs), expanded.degree)
        if 2 * np.count_nonzero(expanded.coefficients) > possible:
            return None
        if self.formula is None:
            return expanded
        # Far from 0, plain powers can lose the digits that brackets keep.
        with np.errstate(all="ignore"):
            residuals = self.misses(expanded(self.held_out.points), self.held_out.values)
        return expanded if (np.abs(residuals) <= _SAME_FUNCTION * self.rounding).all() else None

    @cached_property
    def fractions(self) -> Exact | None:
        """Return the polynomial's exact coefficients, if all are short fractions or decimals."""
        return None if self.polynomial is None else as_fractions(self.polynomial.coefficients)

    @cached_property
    def measuring_points(self) -> tuple[Array, Array, Array]:
        """Return fresh points for measuring an error, the polynomial's values, and their spread."""
        assert self.polynomial is not None
        affordable = _MEASURING_TERMS // max(len(self.polynomial.exponents), 1)
        count = int(np.clip(affordable, CHECK_POINTS, _MEASURING_POINTS))
        points = draw_points(*self.bounds, count, POINT_STREAM + 1)
        values = self.polynomial(points)
        spread = column_std(values)
        return points, values, np.where(spread > 0, spread, self.spread)


@dataclass(frozen=True)
class Request:
    """What the user asked for. A field that is None is left to the search."""

    rank: int | None
    degree: int | None
    linear: bool
    tol: float | None = None
    max_rank: int | None = None
    basis: str = "auto"
    thorough: bool = False  # whether more than the error hangs on the search, such as outliers
    resumable: bool = False  # whether the result keeps its last fit, to find smaller ones from
    start: Model | None = None  # a model to refit, in place of a search from nothing

    @property
    def most(self) -> int | None:
        """Return the highest rank allowed, or None if there is no limit."""
        return self.rank or self.max_rank

    @property
    def basis_class(self) -> type[Basis]:
        """Return the basis in which an approximation is sought first, if no degree is known."""
        return BASES[self.basis]

    @property
    def allows_polynomials(self) -> bool:
        return self.basis == "auto" or self.basis_class.is_polynomial

    @property
    def is_open_ended(self) -> bool:
        """Return whether neither `rank` nor `tol` is given, so the search decides when to stop."""
        return self.rank is None and self.tol is None


def ample_points(inputs: int, rank: int, degree: int) -> int:
    """Return a number of points that, with their Jacobians, determines such a model well."""
    return int(min(max(4 * rank * (1 + degree / (inputs + 1)), _MIN_POINTS), _MAX_POINTS))


def points_needed(samples: Samples, rank: int, degree: int, linear: bool) -> int:
    """Return the fewest points, at least 2, that give an equation for each unknown.

    The unknowns are at most those of a coupled polynomial, and the points must determine a branch.
    """
    m, n = len(samples.inputs), len(samples.outputs)
    equations = 1.0
    if samples.jacobians is not None and has_gaps(samples):
        equations += m * (1 - float(np.isnan(samples.jacobians).mean()))
    elif samples.jacobians is not None:
        # One Jacobian shows the subspaces of V and W; further points inform only within them.
        m, n = min(m, rank), min(n, rank)
        equations += m
    unknowns = rank * (m + n - 2 + degree) + n + (n * m if linear else 0)
    unknowns = min(unknowns, n * monomials.count(m, degree))
    for_one_branch = (degree + 1) / min(equations, 2)
    return max(2, math.ceil(unknowns / (n * equations)), math.ceil(for_one_branch))


def draw_points(low: Array, high: Array, count: int, stream: int) -> Array:
    """Draw `count` points uniformly from the box, with `stream` as the seed."""
    unit = np.random.default_rng(stream).random((count, len(low)))
    return low * (1 - unit) + high * unit

"""Algebraic initialisation: tensors of derivatives whose CP decompositions reveal V and W.

    Jacobians     N x n x m         terms  h_i o w_i o v_i
    Hessians      (N n) x m x m     terms  (h_i w_i) o v_i o v_i
    Hessians      N x (n m) x m     terms  h_i o (w_i v_i) o v_i

The first needs many outputs. The other two work for few, even one. A polynomial gives its Hessians
directly; samples give them through the coupled polynomial that fits them, where they determine it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from unbraid.functions.polynomial import Polynomial, hessians
from unbraid.model.basis import PolynomialBasis
from unbraid.numerics.linalg import Array, safe_divisor, unit_columns
from unbraid.problem.definition import Problem, Request
from unbraid.problem.scaling import Data, Scaling
from unbraid.search.budget import Budget
from unbraid.static.coupled import CoupledFit, coupled_fit
from unbraid.tensor.algebraic import Factors, Subspaces, nearest_rank_one
from unbraid.tensor.kruskal import DEPENDENCE_TOLERANCE

# The highest degree that is tried on samples when none is given.
MAX_FOUND_DEGREE = 15

# Singular values count toward a rank only well above rounding, so that a rank is never overstated.
_ROUNDING_MARGIN = 1e3
# A degree is guessed from the slopes at this many points, and must fit them to this error.
_SLOPE_POINTS = 40
_SLOPE_ERROR = 1e-6
_HESSIAN_POINTS = 64
_MAX_HESSIAN_ENTRIES = 10_000_000
# Estimated Hessians have full rank. Their singular values may cost this many operations.
_MAX_ROUGH_WORK = 1e9


class DerivativeTensors:
    """The Jacobian and Hessian tensors of a problem, each built when it is first needed."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        data: Data,
        scaling: Scaling,
        tolerance: float,
        budget: Budget,
    ) -> None:
        self.problem, self.request, self.data, self.scaling = problem, request, data, scaling
        self.tolerance, self._budget = tolerance, budget
        self.negligible = max(DEPENDENCE_TOLERANCE, _ROUNDING_MARGIN * problem.rounding)
        self.m, self.n = data.U.shape[1], data.Y.shape[1]
        self._decomposed: dict[tuple[Subspaces, int], Factors | None] = {}

    def without_tensors(self, problem: Problem) -> "DerivativeTensors":
        """Return a copy for `problem` that keeps the coupled fit, but no cached tensors."""
        other = DerivativeTensors(
            problem, self.request, self.data, self.scaling, self.tolerance, self._budget
        )
        if problem.polynomial is None:
            other._coupled = self._coupled
        return other

    def starts(
        self, rank: int, rng: np.random.Generator, *, rough: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield algebraic guesses at V and W, cheapest first, with at most `rank` columns.

        `rough` includes guesses from Hessians that are only estimates.
        """
        # Values give Jacobians only through a coupled polynomial, which may be far from exact.
        estimated = self.data.J is None and self._polynomial is None
        if estimated and not rough and self.coupled_misfit > self.tolerance**0.25:
            return
        if factors := self._factors(self._jacobian_tensor, rank, rng):
            _, W, V = factors
            yield V, W
        if self.exact_degree is None and not rough:
            return
        if factors := self._factors(self._symmetric_tensor, rank, rng):
            mixed, V, _ = factors
            yield self._output_directions(mixed, V, rank)
        if factors := self._factors(self._stacked_tensor, rank, rng):
            _, pairs, _ = factors
            W, V = nearest_rank_one(pairs.T.reshape(-1, self.n, self.m))
            yield V, W

    def apparent_degree(self, rank: int, rng: np.random.Generator) -> int | None:
        """Return the branches' degree, if the slopes from the Jacobian tensor are polynomials.

        The result is only a guess, but for samples it is far cheaper than `exact_degree`.
        """
        factors = None if self.data.J is None else self._factors(self._jacobian_tensor, rank, rng)
        if factors is None or len(self.data.U) < _SLOPE_POINTS:
            return None
        rows = np.linspace(0, len(self.data.U) - 1, _SLOPE_POINTS).astype(int)
        slopes, _, V = factors
        H, X = unit_columns(slopes[rows]), self.data.U[rows] @ V
        table = PolynomialBasis(MAX_FOUND_DEGREE - 1, lowest=0).tabulate(X)[0]
        R = np.linalg.qr(np.concatenate([table, H.T[:, :, None]], axis=2))[1]
        is_needed = (np.abs(R[:, :, -1]) > _SLOPE_ERROR).any(axis=0)
        degree = int(np.flatnonzero(is_needed).max(initial=0))
        return degree + 1 if degree < MAX_FOUND_DEGREE else None

    def _factors(
        self, tensor: Subspaces | None, rank: int, rng: np.random.Generator
    ) -> Factors | None:
        """Return the cached CP factors of a tensor, with at most `rank` terms, if any are found."""
        self._budget.spend(0, overhead=False)
        if tensor is None or tensor.least_rank == 0:
            return None
        key = tensor, min(rank, tensor.least_rank)
        if key not in self._decomposed:
            self._decomposed[key] = tensor.decompose(key[1], rng)
        return self._decomposed[key]

    @property
    def exact_degree(self) -> int | None:
        """Return the function's degree, if it is known to be a polynomial."""
        if self._polynomial is not None:
            return self._polynomial.degree
        return self._coupled.degree if self._coupled and self._coupled.exact else None

    @property
    def coupled_misfit(self) -> float:
        """Return the least misfit of a coupled polynomial, or 0 if the samples determine none."""
        return 0.0 if self._coupled is None else self._coupled.misfit

    def rules_out(self, degree: int) -> bool:
        """Return whether it is known that no model of this degree is exact."""
        if self.exact_degree is not None:
            return degree < self.exact_degree
        return self._coupled is not None and degree <= self._coupled.highest_tried

    def measured_tensors(self) -> Iterator[tuple[Subspaces, int]]:
        """Yield the tensors that are known and not estimated, each with its order of derivative."""
        known = self.data.J is not None or self.exact_degree is not None
        if known and self._jacobian_tensor:
            yield self._jacobian_tensor, 1
        if self.exact_degree is not None and self._symmetric_tensor:
            yield self._symmetric_tensor, 2
            if self._stacked_tensor:
                yield self._stacked_tensor, 2

    def coefficient_form(self) -> tuple[Polynomial, Array]:
        """Return the function or its Jacobian as a polynomial, and the size of each input.

        `exact_degree` must be known.
        """
        if self._polynomial is not None:
            return self._polynomial, np.abs(self.problem.bounds).max(axis=0)
        assert self._coupled is not None
        return self._coupled.polynomial, np.ones(self.m)

    @property
    def may_be_noise(self) -> bool:
        """Return whether sampled Jacobians have the full rank that noise would give them."""
        if self.data.J is None or self.exact_degree is not None or self._jacobian_tensor is None:
            return False
        fitted, values = self.problem.fitted, self._jacobian_tensor.singular_values[0]
        full_rank = min(len(fitted) - 1, len(fitted.inputs) * len(fitted.outputs))
        return bool(np.sum(values > _ROUNDING_MARGIN * self.problem.rounding) >= full_rank)

    @property
    def _polynomial(self) -> Polynomial | None:
        return self.problem.polynomial or self.problem.sparse

    @cached_property
    def _jacobian_tensor(self) -> Subspaces | None:
        """Return the N x n x m tensor of Jacobians, which are given or else estimated."""
        J = self.data.J
        if J is None:
            if self._coupled is None or not (self._coupled.exact or self._coupled.degree > 1):
                return None
            J = self._coupled.polynomial.jacobian(self.data.U)
            if self.request.linear:
                J = J - J.mean(axis=0)
        return Subspaces(J, self.negligible)

    @cached_property
    def _symmetric_tensor(self) -> Subspaces | None:
        """Return the Hessians as a (K n) x m x m tensor."""
        if self._hessians is None:
            return None
        return Subspaces(self._hessians.reshape(-1, self.m, self.m), self.negligible)

    @cached_property
    def _stacked_tensor(self) -> Subspaces | None:
        """Return the Hessians as a K x (n m) x m tensor, if there are several outputs."""
        if self._hessians is None or self.n == 1:
            return None
        return Subspaces(self._hessians.reshape(-1, self.n * self.m, self.m), self.negligible)

    def _output_directions(self, mixed: Array, V: Array, rank: int) -> tuple[Array, Array]:
        """Return V and W, by splitting each column h (x) w of `mixed` with an SVD.

        Branches that share a v leave several terms in one column, and each gives a branch.
        """
        blocks = (mixed * np.linalg.norm(V, axis=0)).T.reshape(V.shape[1], -1, self.n)
        _, sizes, directions = np.linalg.svd(blocks, full_matrices=False)
        sizes[:, 1:] *= sizes[:, 1:] > np.sqrt(self.negligible) * sizes[:, :1]
        sizes[:, 0] = np.inf
        chosen = np.argsort(-sizes, axis=None, kind="stable")[: min(rank, np.count_nonzero(sizes))]
        columns, terms = np.unravel_index(chosen, sizes.shape)
        return V[:, columns], directions[columns, terms].T

    @cached_property
    def _hessians(self) -> Array | None:
        """Return Hessians (K, n, m, m) in solver coordinates, scaled to stand for N points."""
        problem, scaling, U = self.problem, self.scaling, self.data.U
        K = min(len(U), _HESSIAN_POINTS, _MAX_HESSIAN_ENTRIES // (self.n * self.m**2))
        if self.exact_degree is None and K * self.n * self.m**4 > _MAX_ROUGH_WORK:
            K = min(K, max(2, int(_MAX_ROUGH_WORK**0.5 / (self.n * self.m))))
        if K < 2:
            return None
        rows = np.linspace(0, len(U) - 1, K).astype(int)
        if self._polynomial is not None:
            H = hessians(self._polynomial, problem.fitted.points[rows], scaling.directions)
            to_solver = scaling.output_map / safe_divisor(scaling.output_scale)[:, None]
            H = np.einsum("kjab,jl->klab", H, to_solver, optimize=True)
        elif self._coupled is None or self._coupled.degree < 2:
            return None
        elif self.data.J is None:
            H = hessians(self._coupled.polynomial, U[rows], np.eye(self.m))
        else:
            H = self._coupled.polynomial.jacobian(U[rows]).reshape(K, self.n, self.m, self.m)
        return (H + H.swapaxes(2, 3)) * (np.sqrt(len(U) / K) / 2)

    @cached_property
    def _coupled(self) -> CoupledFit | None:
        """Return the coupled polynomial that fits the data, if they determine one."""
        max_degree = self.request.degree or MAX_FOUND_DEGREE
        # A given degree asks for polynomials, and so does a `tol` that is beyond splines.
        series = bool(self.request.degree) or (self.request.tol or 1) <= 1e-6
        return coupled_fit(self.data, max_degree, self.tolerance, self._budget, series=series)

"""A fit under Gaussian priors: the posterior's mode, and Laplace's approximation around it.

    minimise  |residual|^2 + variance * (sum of c_k^2 / prior variance_k  +  sum of alpha_a v_a^2)

Each entry of V has a precision alpha of its own (automatic relevance determination), and is 0 where
that is infinite. Columns of V and W stay on the unit sphere, where the prior of W is uniform.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbraid.model.basis import Basis, Layout
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import EPSILON, Array, IntArray, safe_divisor
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# The penalty that holds a column's length is the first factor stiffer than the data are on its
# direction. That on a function which the prior rules out is the second factor stiffer than the
# data.
_LENGTH_STIFFNESS, _ZERO_STIFFNESS = 100, 1e4
# The number of unused inputs that are examined at a time, for a new branch or an existing one.
SCREENED_INPUTS = 24


class Prior(NamedTuple):
    """The hyperparameters of the Gaussian priors. The last axis runs over the branches."""

    amplitudes: Array  # (2, r): the variance of each branch's line, and of its curved part
    precisions: Array  # (m, r): of the entries of V

    def select(self, kept: np.ndarray) -> "Prior":
        """Return the prior of the `kept` branches."""
        return Prior(self.amplitudes[:, kept], self.precisions[:, kept])

    def concatenate(self, other: "Prior") -> "Prior":
        """Return the prior of these branches followed by those of `other`."""
        return Prior._make(map(np.hstack, zip(self, other, strict=True)))


class _Laplace(NamedTuple):
    """The parts of Laplace's approximation."""

    blocks: list[Array]  # the diagonal blocks of the covariance of the free unknowns
    occam: float
    variances: Array  # (r, width): of each unknown
    information_on_zeros: Array  # (m, r): the precision that the data give an entry held at zero


class Posterior(Fit):
    """A fit whose coefficients are the posterior mode under `prior`, given its directions.

    The noise has the metric's `variance`. `support` (m, r) marks the entries of V that may be
    nonzero. In shapes, `width` is the number of unknowns of one branch: m + size + n.
    """

    penalties: Array  # (r, size): the noise variance over each coefficient's prior variance
    used: np.ndarray  # (r, size): a mask of the orders that each branch has

    def __init__(
        self,
        objective: Objective,
        V: Array,
        W: Array,
        layout: Layout,
        prior: Prior,
        C: Array | None = None,
    ) -> None:
        self.prior, self.variance, basis = prior, objective.metric.variance, objective.basis
        self.support = np.isfinite(prior.precisions)
        self.used = np.arange(basis.lowest, basis.highest + 1) <= layout.orders[:, None]
        unit_variances = _unit_variances(basis, tuple(layout.kernels.tolist()))
        variances = unit_variances * prior.amplitudes[1][:, None]
        variances[:, 1] = prior.amplitudes[0]
        least_variance = self.variance / (_ZERO_STIFFNESS * len(objective.U))
        self.penalties = self.variance / (variances[:, basis.lowest :] + least_variance)
        super().__init__(objective, V * self.support, W, layout, C=C)
        penalty = self.variance * self._direction_penalties.sum()
        self.error = float(np.hypot(self.error, np.sqrt(penalty)))

    def with_factors(
        self, V: Array, W: Array, layout: Layout, C: Array | None = None
    ) -> "Posterior":
        return Posterior(self.objective, V, W, layout, self.prior, C)

    def select(self, kept: np.ndarray) -> "Posterior":
        parts = self.V[:, kept], self.W[:, kept], self.layout.keeping(kept)
        return Posterior(self.objective, *parts, self.prior.select(kept))

    def moved(self, step: Array) -> "Posterior":
        dV, _, dW = self.split(step)
        return self.with_factors(self.V + dV, self.W + dW, self.layout)

    @cached_property
    def _alphas(self) -> Array:
        """Return the prior precisions (m, r) of V, with 0 outside the support."""
        return np.where(self.support, self.prior.precisions, 0.0)

    @cached_property
    def _direction_penalties(self) -> Array:
        """Return the sum (r,) of alpha v^2 over each column of V."""
        return np.sum(self._alphas * self.V**2, axis=0)

    @cached_property
    def free(self) -> np.ndarray:
        """Return a mask (r, width) of the unknowns that may change."""
        return np.hstack([self.support.T, self.used, np.ones(self.W.T.shape, dtype=bool)])

    @cached_property
    def precisions(self) -> Array:
        """Return the prior precision (r, width) of each unknown, valid where it is `free`."""
        on_W = np.full(self.W.T.shape, float(len(self.W)))
        return np.hstack([self._alphas.T, self.penalties / self.variance, on_W])

    @cached_property
    def descent(self) -> Array:
        """Return minus half the squared error's gradient (r, width), along the unit spheres."""
        on_V = self.variance * (self._alphas - self._direction_penalties) * self.V
        of_prior = np.hstack([on_V.T, self.penalties * self.C, 0 * self.W.T])
        return self.adjoint(self.weighted_residual).reshape(of_prior.shape) - of_prior

    @cached_property
    def inputs(self) -> IntArray:
        """Return the Gram matrix's inputs: all with Jacobians, else those in use and a few more."""
        (m, _), active = self.V.shape, self.support.any(axis=1)
        count = np.count_nonzero(active) + SCREENED_INPUTS
        if self.objective.data.J is not None or count >= m or not self.rank:
            return np.arange(m)
        sizes = self.branch_values[1].T ** 2 @ self.objective.data.squared_points
        scores = (self.descent[:, :m] ** 2 / safe_divisor(sizes)).max(axis=0)
        return np.sort(np.argsort(-np.where(active, np.inf, scores))[:count])

    @cached_property
    def covered_indices(self) -> IntArray:
        """Return the indices, among a branch's unknowns, of those that the Gram matrix covers."""
        return np.concatenate([self.inputs, np.arange(len(self.V), self.free.shape[1])])

    @cached_property
    def is_dense(self) -> bool:
        """Return whether the full covariance is formed. If not, branches count as independent.

        The orders that a branch lacks take no part in a factorisation, but they do take memory.
        """
        padded = self.rank * len(self.covered_indices)
        return max(padded - np.count_nonzero(~self.used), padded / 2) <= optimiser.DENSE_LIMIT

    def _hessian(self, needed: np.ndarray) -> tuple[Array, Array]:
        """Return the Hessian of half the squared error, for the `needed` covered unknowns.

        The second result holds the radial directions that `_add_penalties` returns.
        """
        gram = self._gram_of(self.covered_derivatives()._replace(needed=needed))
        return gram, self._add_penalties(gram, needed)

    def _add_penalties(
        self, gram: Array, needed: np.ndarray, branches: slice = slice(None)
    ) -> Array:
        """Add the prior and the unit-length penalties to `gram`, in place.

        Return a row for each v and each w of the branches: the radial step that would lengthen it.
        """
        branch, place = np.nonzero(needed)
        place, m, n = self.covered_indices[place], len(self.V), len(self.W)
        diagonal = np.einsum("kk->k", gram)
        diagonal += self.variance * self.precisions[branches][branch, place]
        own = branch == np.arange(len(needed))[:, None]
        members = np.vstack([own & (place < m), own & (place >= self.free.shape[1] - n)])
        factors = np.hstack([self.V.T, self.C, self.W.T])[branches]
        lengths = members * factors[branch, place]
        gram += (lengths.T * (_LENGTH_STIFFNESS * (members @ diagonal))) @ lengths
        return lengths

    @cached_property
    def covered_free(self) -> IntArray:
        """Return the indices of the free unknowns among the covered ones, over all branches."""
        return np.flatnonzero(self.free[:, self.covered_indices])

    def normal_equations(self) -> optimiser.NormalEquations:
        """Return the Gauss-Newton equations for a step in the free unknowns, priors included."""
        descent, weights = (self.descent * self.free).ravel(), self._damping()
        if self.is_dense:
            gram = self._hessian(self.free[:, self.covered_indices])[0]
            return optimiser.DenseEquations(gram, descent, weights, np.flatnonzero(self.free))
        diagonal, free = self._diagonal_blocks(), self.free.ravel()
        added = np.zeros_like(diagonal)
        np.einsum("ikk->ik", added)[:] = self.variance * self.precisions
        added += unit_length_penalty(diagonal + added, self.V, self.W)

        def product(step: Array) -> Array:
            step = step * free
            penalty = (added @ step.reshape(self.rank, -1, 1)).ravel()
            return free * (self._gram_product(step) + penalty)

        blocks = (diagonal + added) * self.free[:, :, None] * self.free[:, None]
        np.einsum("ikk->ik", blocks)[~self.free] = 1.0
        return optimiser.IterativeEquations(product, [blocks], descent, weights)

    @cached_property
    def _laplace(self) -> _Laplace:
        if self.rank == 0:
            return _Laplace([], 0.0, np.zeros(self.free.shape), self.V)
        m, n, free = len(self.V), len(self.W), self.free[:, self.covered_indices]
        blocks, needed = [], free | (self.covered_indices < m)
        information = np.zeros(free.shape)
        occam = np.sum(self._direction_penalties + np.log(self._direction_penalties) - 1)
        occam += np.vdot(self.penalties * self.C, self.C) / self.variance
        for branches, H, lengths in self._independent_parts(needed):
            moving = free[branches][needed[branches]]
            kept, zeros = np.flatnonzero(moving), np.flatnonzero(~moving)
            inverse, log_determinant = _inverse_and_log_determinant(H.take(kept, 0).take(kept, 1))
            self.objective.budget.spend(len(kept) ** 2 * (len(kept) + 2 * len(zeros) + 100))
            cross = H.take(zeros, 0).take(kept, 1)
            schur = H[zeros, zeros] - np.einsum("zk,zk->z", cross @ inverse, cross)
            information[branches][(needed & ~free)[branches]] = schur
            blocks.append(self.variance * inverse)
            # The fixed lengths have no part in the determinant.
            stiffness = np.einsum("lk,lk->l", lengths @ H, lengths)
            occam += log_determinant - np.log(safe_divisor(np.abs(stiffness))).sum()
        occam += self.rank * (2 * np.log(self.variance) + n - 1 + np.log(n))
        occam -= np.log(self.variance * self.precisions[self.free]).sum()
        variances = np.zeros(self.free.shape)
        variances[self.free] = np.concatenate([block.diagonal() for block in blocks])
        on_zeros = np.zeros(self.V.shape)
        on_zeros[self.inputs] = information[:, : len(self.inputs)].T / self.variance
        return _Laplace(blocks, float(occam), variances, np.maximum(on_zeros, 0))

    def _independent_parts(self, needed: np.ndarray) -> Iterator[tuple[slice, Array, Array]]:
        """Yield sets of branches that count as independent, each with its `_hessian`."""
        if self.is_dense:
            yield slice(None), *self._hessian(needed)
            return
        for i, block in enumerate(self._diagonal_blocks()):
            places, alone = self.covered_indices[needed[i]], slice(i, i + 1)
            H = block.take(places, 0).take(places, 1)
            yield alone, H, self._add_penalties(H, needed[alone], alone)

    @property
    def occam(self) -> float:
        """Return minus twice the log of the Occam factor, the share of the prior that fits."""
        return self._laplace.occam

    @property
    def covariance(self) -> Array:
        """Return the covariance of the free unknowns. The posterior must be dense."""
        return self._laplace.blocks[0] if self.rank else np.zeros((0, 0))

    @cached_property
    def effective_dof(self) -> Array:
        """Return MacKay's gamma (r, width): 0 if the prior alone sets an unknown, 1 if data do."""
        return self.free * np.clip(1 - self.precisions * self._laplace.variances, 0, 1)

    @property
    def information(self) -> Array:
        """Return the precision (m, r) that the data give each entry of V, with the rest free."""
        variances = safe_divisor(self._laplace.variances[:, : len(self.V)].T)
        on_support = np.maximum(1 / variances - self._alphas, 0)
        return np.where(self.support, on_support, self._laplace.information_on_zeros)

    @property
    def effective_parameters(self) -> float:
        """Return the effective degrees of freedom, less the two fixed lengths of each branch."""
        return float(self.effective_dof.sum()) - 2 * self.rank

    def coefficient_covariances(self) -> Array:
        """Return the covariance (r, size, size) of each branch's coefficients, given V and W.

        An order that a branch lacks has a variance of 1. With the directions free, the linearised
        model would let one branch stand in for another by turning much further than it can.
        """
        precision = self.coefficient_gram + np.diag(self.penalties[self.used])
        inverse = self.variance * _inverse_and_log_determinant(precision)[0]
        self.objective.budget.spend(len(inverse) ** 3, overhead=False)
        covariances, end = np.tile(np.eye(self.C.shape[1]), (self.rank, 1, 1)), 0
        for own, count in zip(covariances, self.used.sum(axis=1), strict=True):
            at = slice(end, end := end + count)
            own[:count, :count] = inverse[at, at]
        return covariances

    def variances_of(self, rows: Array) -> Array:
        """Return the variances of quantities whose gradients by the covered unknowns are `rows`."""
        rows, blocks = rows[:, self.covered_free], self._laplace.blocks
        parts = np.hsplit(rows, np.cumsum([len(block) for block in blocks])[:-1])
        self.objective.budget.spend(2 * len(rows) * sum(block.size for block in blocks))
        return np.sum([np.sum(A @ S * A, 1) for A, S in zip(parts, blocks, strict=True)], axis=0)

    def on(self, data: Data, budget: Budget) -> "Posterior":
        """Return the fit to other samples, with the same directions, priors and noise."""
        if isinstance(metric := self.objective.metric, EntryMetric):
            metric = metric.for_data(data)
        objective = Objective(data, self.objective.basis, budget, metric)
        spans = objective.spans(self.V)
        return Posterior(objective, self.V, self.W, self.layout._replace(spans=spans), self.prior)

    def covered_derivatives(self) -> Derivatives:
        """Return the model's derivatives by the unknowns that the Gram matrix covers."""
        return self.derivatives(inputs=self.inputs)


@lru_cache(maxsize=16)
def _unit_variances(basis: Basis, kernels: tuple[int, ...]) -> Array:
    """Return the prior variance (r, highest + 1) of each order, for amplitudes of 1."""
    variances = np.zeros((len(kernels), basis.highest + 1))
    for row, kernel in zip(variances, kernels, strict=True):
        known = basis.variances(kernel)[: len(row)]
        row[: len(known)] = known
    return variances


def unit_length_penalty(blocks: Array, V: Array, W: Array) -> Array:
    """Return what to add to a Gram matrix's diagonal `blocks` to fix the lengths in V and W."""
    added = np.zeros_like(blocks)
    for place, F in ((slice(len(V)), V.T), (slice(-len(W), None), W.T)):
        weights = _LENGTH_STIFFNESS * np.einsum("ikk->i", blocks[:, place, place])
        added[:, place, place] = weights[:, None, None] * F[:, :, None] * F[:, None]
    return added


def _inverse_and_log_determinant(H: Array) -> tuple[Array, float]:
    """Return the inverse and log determinant of a matrix that is definite but for rounding."""
    floor = EPSILON * np.abs(H.diagonal()).max()
    for ridge in 10.0 ** np.arange(-14, 20, 2):
        factor, failed = lapack.dpotrf(
            H + np.diag(ridge * (np.abs(H.diagonal()) + floor)), overwrite_a=True
        )
        if not failed:
            break
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T, log_determinant

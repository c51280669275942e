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
from unbraid.numerics.linalg import EPSILON, Array, IntArray, nonzero
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import Derivatives
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# A length is held this many times more firmly than the data hold a direction, and a function that
# the prior rules out is held this many times more firmly than the data hold any.
_FIRM, _RULED_OUT = 100, 1e4
# Idle inputs that are examined at a time, beside as many as are in use.
_CANDIDATES = 12


class Prior(NamedTuple):
    """The last axis runs over the branches."""

    amplitudes: Array  # (2, r): the variance of each branch's line, and of its curved part
    precisions: Array  # (m, r): of the entries of V

    def keeping(self, kept: np.ndarray) -> "Prior":
        return Prior(self.amplitudes[:, kept], self.precisions[:, kept])

    def joined(self, other: "Prior") -> "Prior":
        return Prior._make(map(np.hstack, zip(self, other, strict=True)))


class Posterior(Fit):
    """The best coefficients under the `prior`, for noise of the variance that the metric has."""

    penalties: Array
    used: np.ndarray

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
        variances = _variances(basis, tuple(layout.kernels.tolist())) * prior.amplitudes[1][:, None]
        variances[:, 1] = prior.amplitudes[0]
        least = self.variance / (_RULED_OUT * len(objective.U))
        self.penalties = self.variance / (variances[:, basis.lowest :] + least)
        super().__init__(objective, V * self.support, W, layout, C=C)
        self.error = float(np.hypot(self.error, np.sqrt(self.variance * self._pulls.sum())))

    def like(self, V: Array, W: Array, layout: Layout, C: Array | None = None) -> "Posterior":
        return Posterior(self.objective, V, W, layout, self.prior, C)

    def keeping(self, kept: np.ndarray) -> "Posterior":
        parts = self.V[:, kept], self.W[:, kept], self.layout.keeping(kept)
        return Posterior(self.objective, *parts, self.prior.keeping(kept))

    def moved(self, step: Array) -> "Posterior":
        dV, _, dW = self.split(step)
        return self.like(self.V + dV, self.W + dW, self.layout)

    @cached_property
    def _alphas(self) -> Array:
        return np.where(self.support, self.prior.precisions, 0.0)

    @cached_property
    def _pulls(self) -> Array:
        return np.sum(self._alphas * self.V**2, axis=0)

    @cached_property
    def free(self) -> np.ndarray:
        """(r, width): which of each branch's unknowns may change."""
        return np.hstack([self.support.T, self.used, np.ones(self.W.T.shape, dtype=bool)])

    @cached_property
    def precisions(self) -> Array:
        """(r, width): the prior's, for each free unknown."""
        on_W = np.full(self.W.T.shape, float(len(self.W)))
        return np.hstack([self._alphas.T, self.penalties / self.variance, on_W])

    @cached_property
    def descent(self) -> Array:
        """(r, width): half the gradient of the squared error, downhill and along the spheres."""
        on_V = self.variance * (self._alphas - self._pulls) * self.V
        pull = np.hstack([on_V.T, self.penalties * self.C, 0 * self.W.T])
        return self.adjoint(self.weighed_residual).reshape(pull.shape) - pull

    @cached_property
    def inputs(self) -> IntArray:
        """Those that the Gram matrix covers: all in use, and the most promising of the rest."""
        (m, _), active = self.V.shape, self.support.any(axis=1)
        count = 2 * np.count_nonzero(active) + _CANDIDATES
        if self.objective.data.J is not None or count >= m or not self.rank:
            return np.arange(m)
        sizes = self.branch_values[1].T ** 2 @ self.objective.data.squared_points
        scores = (self.descent[:, :m] ** 2 / nonzero(sizes)).max(axis=0)
        return np.sort(np.argsort(-np.where(active, np.inf, scores))[:count])

    @cached_property
    def covered(self) -> IntArray:
        """The places of the Gram matrix's unknowns among all of a branch's."""
        return np.concatenate([self.inputs, np.arange(len(self.V), self.free.shape[1])])

    @property
    def dense(self) -> bool:
        """Otherwise the posterior is taken to be independent between the branches."""
        return self.rank * len(self.covered) <= optimiser.DENSE_LIMIT

    def _hessian(self, needed: np.ndarray) -> tuple[Array, Array]:
        """Of half the squared error, for these of the covered unknowns; and `_held`'s lengths."""
        gram = self._gram_of(self.covered_derivatives()._replace(needed=needed))
        return gram, self._held(gram, needed)

    def _held(self, gram: Array, needed: np.ndarray, branches: slice = slice(None)) -> Array:
        """Adds what the prior and the unit lengths do to the Gram matrix of these unknowns.

        Returns a row for each of the branches' v and w: the step that would lengthen it.
        """
        branch, place = np.nonzero(needed)
        place, m, n = self.covered[place], len(self.V), len(self.W)
        diagonal = np.einsum("kk->k", gram)
        diagonal += self.variance * self.precisions[branches][branch, place]
        own = branch == np.arange(len(needed))[:, None]
        members = np.vstack([own & (place < m), own & (place >= self.free.shape[1] - n)])
        factors = np.hstack([self.V.T, self.C, self.W.T])[branches]
        lengths = members * factors[branch, place]
        gram += (lengths.T * (_FIRM * (members @ diagonal))) @ lengths
        return lengths

    @cached_property
    def covered_free(self) -> IntArray:
        """The free unknowns among the covered ones."""
        return np.flatnonzero(self.free[:, self.covered])

    def normal_equations(self) -> optimiser.NormalEquations:
        descent, weights = (self.descent * self.free).ravel(), self._damping()
        if self.dense:
            gram = self._hessian(self.free[:, self.covered])[0]
            return optimiser.DenseEquations(gram, descent, weights, np.flatnonzero(self.free))
        own, free = self._own_blocks(), self.free.ravel()
        added = np.zeros_like(own)
        np.einsum("ikk->ik", added)[:] = self.variance * self.precisions
        added += firmness(own + added, self.V, self.W)

        def product(step: Array) -> Array:
            step = step * free
            return free * (self._product(step) + (added @ step.reshape(self.rank, -1, 1)).ravel())

        blocks = (own + added) * self.free[:, :, None] * self.free[:, None]
        np.einsum("ikk->ik", blocks)[~self.free] = 1.0
        return optimiser.IterativeEquations(product, [blocks], descent, weights)

    @cached_property
    def _inverted(self) -> tuple[list[Array], float, Array, Array]:
        """The covariance's blocks, its log ratio, and what the data say of each zero in V."""
        if self.rank == 0:
            return [], 0.0, np.zeros(self.free.shape), self.V
        m, n, free = len(self.V), len(self.W), self.free[:, self.covered]
        blocks, needed = [], free | (self.covered < m)
        information = np.zeros(free.shape)
        total = np.sum(self._pulls + np.log(self._pulls) - 1)
        total += np.vdot(self.penalties * self.C, self.C) / self.variance
        for branches, H, lengths in self._independent_parts(needed):
            moving = free[branches][needed[branches]]
            kept, zeros = np.flatnonzero(moving), np.flatnonzero(~moving)
            inverse, logarithm = _inverse(H.take(kept, 0).take(kept, 1))
            self.objective.budget.spend(len(kept) ** 2 * (len(kept) + 2 * len(zeros) + 100))
            cross = H.take(zeros, 0).take(kept, 1)
            left = H[zeros, zeros] - np.einsum("zk,zk->z", cross @ inverse, cross)
            information[branches][(needed & ~free)[branches]] = left
            blocks.append(self.variance * inverse)
            # The fixed lengths have no part in the determinant.
            firm = np.einsum("lk,lk->l", lengths @ H, lengths)
            total += logarithm - np.log(nonzero(np.abs(firm))).sum()
        total += self.rank * (2 * np.log(self.variance) + n - 1 + np.log(n))
        total -= np.log(self.variance * self.precisions[self.free]).sum()
        variances = np.zeros(self.free.shape)
        variances[self.free] = np.concatenate([block.diagonal() for block in blocks])
        on_zeros = np.zeros(self.V.shape)
        on_zeros[self.inputs] = information[:, : len(self.inputs)].T / self.variance
        return blocks, float(total), variances, np.maximum(on_zeros, 0)

    def _independent_parts(self, needed: np.ndarray) -> Iterator[tuple[slice, Array, Array]]:
        """The branches, all at once or one by one, with what `_hessian` gives for them."""
        if self.dense:
            yield slice(None), *self._hessian(needed)
            return
        for i, own in enumerate(self._own_blocks()):
            places, alone = self.covered[needed[i]], slice(i, i + 1)
            H = own.take(places, 0).take(places, 1)
            yield alone, H, self._held(H, needed[alone], alone)

    @property
    def occam(self) -> float:
        """Minus twice the log of the Occam factor: the share of the prior that fits the data."""
        return self._inverted[1]

    @property
    def covariance(self) -> Array:
        """Of the free unknowns, if the posterior is `dense`."""
        return self._inverted[0][0] if self.rank else np.zeros((0, 0))

    @cached_property
    def determined(self) -> Array:
        """(r, width): from 0 for an unknown that only the prior holds, to 1 if the data do."""
        return self.free * np.clip(1 - self.precisions * self._inverted[2], 0, 1)

    @property
    def information(self) -> Array:
        """(m, r): the precision that the data give each entry of V, with all the rest free."""
        variances = nonzero(self._inverted[2][:, : len(self.V)].T)
        return np.where(
            self.support, np.maximum(1 / variances - self._alphas, 0), self._inverted[3]
        )

    @property
    def effective_parameters(self) -> float:
        return float(self.determined.sum()) - 2 * self.rank

    def coefficient_covariances(self) -> Array:
        """(r, size, size): each branch's own, with a unit diagonal for orders that it lacks."""
        m, size, blocks = len(self.V), self.C.shape[1], self._inverted[0]
        found, first = np.tile(np.eye(size), (self.rank, 1, 1)), 0
        for i, (free, count) in enumerate(zip(self.free, self.used.sum(axis=1), strict=True)):
            at = slice(start := first + np.count_nonzero(free[:m]), start + count)
            found[i, :count, :count] = blocks[0 if self.dense else i][at, at]
            first += int(free.sum()) * self.dense
        return found

    def variances_of(self, rows: Array) -> Array:
        """Of quantities with these derivatives by the covered unknowns."""
        rows, blocks = rows[:, self.covered_free], self._inverted[0]
        parts = np.hsplit(rows, np.cumsum([len(block) for block in blocks])[:-1])
        self.objective.budget.spend(2 * len(rows) * sum(block.size for block in blocks))
        return np.sum([np.sum(A @ S * A, 1) for A, S in zip(parts, blocks, strict=True)], axis=0)

    def on(self, data: Data, budget: Budget) -> "Posterior":
        """The same directions, priors and noise, fitted to other samples."""
        if isinstance(metric := self.objective.metric, EntryMetric):
            metric = metric.on(data)
        objective = Objective(data, self.objective.basis, budget, metric)
        spans = objective.spans(self.V)
        return Posterior(objective, self.V, self.W, self.layout._replace(spans=spans), self.prior)

    def covered_derivatives(self) -> Derivatives:
        return self.derivatives(inputs=self.inputs)


@lru_cache(maxsize=16)
def _variances(basis: Basis, kernels: tuple[int, ...]) -> Array:
    """(r, highest + 1): the prior variance of each order, for amplitudes of 1."""
    variances = np.zeros((len(kernels), basis.highest + 1))
    for row, kernel in zip(variances, kernels, strict=True):
        own = basis.variances(kernel)[: len(row)]
        row[: len(own)] = own
    return variances


def firmness(own: Array, V: Array, W: Array) -> Array:
    """What to add to a Gram matrix's diagonal blocks `own`, so that no column changes length."""
    added = np.zeros_like(own)
    for place, F in ((slice(len(V)), V.T), (slice(-len(W), None), W.T)):
        weights = _FIRM * np.einsum("ikk->i", own[:, place, place])
        added[:, place, place] = weights[:, None, None] * F[:, :, None] * F[:, None]
    return added


def _inverse(H: Array) -> tuple[Array, float]:
    """The inverse of a matrix that is definite but for rounding, and its log determinant."""
    floor = EPSILON * np.abs(H.diagonal()).max()
    for ridge in 10.0 ** np.arange(-14, 20, 2):
        factor, failed = lapack.dpotrf(
            H + np.diag(ridge * (np.abs(H.diagonal()) + floor)), overwrite_a=True
        )
        if not failed:
            break
    logarithm = 2 * float(np.log(factor.diagonal()).sum())
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T, logarithm

"""Gaussian priors on the parameters of one layer, whose strengths the evidence chooses.

A branch is penalised for its rise, and for its second and fourth differences, as a P-spline is. The
linear term, and each column of V and of W, have a ridge penalty. The strengths follow the update of
Wood and Fasiolo (A generalized Fellner-Schall method, Biometrics, 2017), for any likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.scales import Mask
from unbraid.model.branch_layer import BranchLayer
from unbraid.numerics.linalg import Array, IntArray, safe_divisor

# In standardised variables no prior is wider than the first strength allows, which keeps the fit
# of separable labels finite. The second leaves the equations some digits.
_STRENGTHS = 1e-2, 1e11
# A strength changes by at most this factor in one update.
_LARGEST_CHANGE = 30.0
# What a branch, and each entry of its direction, must add to the log evidence, for being chosen.
_ENTRY_COST = 1.0


class Penalty(NamedTuple):
    """The sum over k of strengths[k] |roots[k] x|^2, for the parameters x at `indices`."""

    indices: IntArray
    roots: tuple[Array, ...]
    strengths: Array
    branch: int | None = None
    is_curve: bool = False

    @property
    def root(self) -> Array:
        """Return the matrix R for which the penalty is |R x|^2."""
        return np.vstack([s**0.5 * R for s, R in zip(self.strengths, self.roots, strict=True)])

    def updated(self, x: Array, covariance: Array) -> "Penalty":
        """Return the penalty with likelier strengths, given the posterior of its parameters."""
        R, ends = self.root, np.cumsum([0, *map(len, self.roots[:-1])])
        prior = np.sum(np.linalg.qr(R)[0] ** 2, axis=1)
        explained = np.add.reduceat(prior - np.sum(R @ covariance * R, axis=1), ends)
        ratios = np.maximum(explained, 1e-12) / (np.add.reduceat((R @ x) ** 2, ends) + 1e-12)
        ratios = np.clip(ratios, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        return self._replace(strengths=np.clip(self.strengths * ratios, *_STRENGTHS))


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A prior with a penalty on each group of a layer's `size` parameters, the offset's first."""

    penalties: tuple[Penalty, ...]
    size: int

    @classmethod
    def of(cls, layer: BranchLayer, adjustable: Mask, spans: Array, floor: float) -> Self:
        """Return the prior in which the layer's numbers, or at least `floor`, are typical.

        `spans` (2, r) are the ranges of the branches' arguments.
        """
        x, places, n = layer.parameters, np.arange(len(adjustable)), len(layer.W)

        def penalty(
            own: slice, roots: list[Array] | None = None, branch: int | None = None
        ) -> Penalty:
            indices = places[own][adjustable[own]]
            matrices = tuple(R for R in roots or [np.eye(len(indices))] if R.size)
            typical = [max(np.mean((R @ x[indices]) ** 2), floor**2) for R in matrices]
            strengths = np.clip(1 / np.array(typical), *_STRENGTHS)
            return Penalty(indices, matrices, strengths, branch, roots is not None)

        found = [penalty(slice(n))._replace(strengths=np.array(_STRENGTHS[:1]))]
        found.append(penalty(slice(n, layer.n_affine)))
        for i, (g, (v, w, own)) in enumerate(zip(layer.branches, layer.places, strict=True)):
            count = len(g.coefficients)
            table: Array = np.eye(count)[:, 1:]
            if not g.has_knots:
                table = g.parameter_derivatives(
                    np.linspace(spans[0, i], spans[1, i], count), adjustable[own]
                )
            roots = [table[-1:] - table[:1], np.diff(table, 2, axis=0), np.diff(table, 4, axis=0)]
            found += [penalty(own, roots, i), penalty(v, branch=i), penalty(w, branch=i)]
        return cls(tuple(each for each in found if each.roots), len(x))

    @cached_property
    def _matrix(self) -> Array:
        blocks = [penalty.root for penalty in self.penalties]
        matrix, start = np.zeros((sum(map(len, blocks)), self.size)), 0
        for penalty, block in zip(self.penalties, blocks, strict=True):
            matrix[start : (start := start + len(block)), penalty.indices] = block
        return matrix

    def residuals(self, parameters: Array) -> Array:
        return self._matrix @ parameters

    def jacobian(self, parameters: Array) -> Array:
        return self._matrix

    def updated(self, parameters: Array, covariance: Array) -> Self:
        """Return the prior with likelier strengths, given the posterior of all the parameters."""
        offset, *others = self.penalties
        new = (
            p.updated(parameters[p.indices], covariance[np.ix_(p.indices, p.indices)])
            for p in others
        )
        return replace(self, penalties=(offset, *new))

    def times(self, factor: float) -> Self:
        """Return the prior with all its strengths multiplied by a factor, within their limits."""
        scaled = (
            p._replace(strengths=np.clip(factor * p.strengths, *_STRENGTHS)) for p in self.penalties
        )
        return replace(self, penalties=tuple(scaled))

    def needless_branches(self, parameters: Array, covariance: Array, most: int) -> list[int]:
        """Return the branches that do not earn their evidence, and any more that exceed `most`.

        They go one at a time, so that only one goes of two that can stand in for each other.
        """
        curves = {p.branch: p for p in self.penalties if p.is_curve and p.branch is not None}
        costs, directions = dict.fromkeys(curves, _ENTRY_COST), list[int]()
        for p in self.penalties:
            if p.branch is not None and not p.is_curve:
                volume = _log_volume(p, covariance)
                costs[p.branch] += _ENTRY_COST * -np.expm1(2 * volume / len(p.indices)) - volume
                directions += p.indices.tolist()
        # A curve can trade its size with V and W, which would make it look uncertain.
        covariance = covariance - _regression_on(directions, covariance) @ covariance[directions]
        mean, dropped = parameters, list[int]()
        while curves:
            gains = {i: _gain(p, mean, covariance) - costs[i] for i, p in curves.items()}
            weakest = min(gains, key=gains.__getitem__)
            if gains[weakest] > 0 and len(curves) <= most:
                break
            own = curves.pop(weakest).indices.tolist()
            shared = _regression_on(own, covariance)
            mean, covariance = mean - shared @ mean[own], covariance - shared @ covariance[own]
            dropped.append(weakest)
        return dropped

    def without(self, branches: list[int], kept: Mask) -> Self:
        """Return the prior without these branches, on the parameters that are `kept`."""
        places = np.cumsum(kept) - 1
        penalties = (
            p._replace(
                indices=places[p.indices],
                branch=None if p.branch is None else p.branch - sum(i < p.branch for i in branches),
            )
            for p in self.penalties
            if p.branch not in branches
        )
        return type(self)(tuple(penalties), int(kept.sum()))


def _regression_on(some: list[int], covariance: Array) -> Array:
    """Return how far each parameter's mean moves for a unit change in each of `some`."""
    own = covariance[np.ix_(some, some)]
    sizes = safe_divisor(np.sqrt(np.abs(own.diagonal())))
    inverse = np.linalg.pinv(own / sizes / sizes[:, None], hermitian=True) if some else own
    return covariance[:, some] / sizes @ inverse / sizes


def _whitened(penalty: Penalty, covariance: Array) -> tuple[Array, Array]:
    """Return the posterior variances on axes where the prior's are 1, and the map to those."""
    R = np.linalg.qr(penalty.root)[1]
    variances, axes = np.linalg.eigh(R @ covariance[np.ix_(penalty.indices, penalty.indices)] @ R.T)
    return np.clip(variances, 1e-16, 1), axes.T @ R


def _log_volume(penalty: Penalty, covariance: Array) -> float:
    """Return the logarithm of the posterior's volume over the prior's: Occam's factor."""
    return float(np.log(_whitened(penalty, covariance)[0]).sum() / 2)


def _gain(penalty: Penalty, mean: Array, covariance: Array) -> float:
    """Return how far the log evidence would fall if these parameters were 0 (Savage and Dickey)."""
    variances, axes = _whitened(penalty, covariance)
    return float(np.sum((axes @ mean[penalty.indices]) ** 2 / variances + np.log(variances)) / 2)

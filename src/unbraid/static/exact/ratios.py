"""Where exact fits form a continuum, searches it for directions with small rational ratios.

This is a depth-first search over linear constraints. Each holds one free ratio within a column of V
or W at a simple value, and the optimiser moves the rest until the fit is exact again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from unbraid.numerics import optimiser
from unbraid.numerics.linalg import Array
from unbraid.static.criterion import Accuracy
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import null_space

_RATIOS = (1, -1, 2, -2, 1 / 2, -1 / 2, 3, -3, 1 / 3, -1 / 3, 3 / 2, -3 / 2, 2 / 3, -2 / 3)
_STEPS, _PROGRESS = 40, 0.5
# Entries, and rates of change of a ratio, that are relatively smaller than this are zero.
_ZERO = 1e-6


@dataclass(frozen=True)
class _ConstrainedFit:
    """A fit under linear constraints, as a point of the optimiser.

    `allowed` (r, width, width) projects each branch's unknowns on the subspace that they may
    occupy.
    """

    fit: Fit
    allowed: Array

    @property
    def error(self) -> float:
        return self.fit.error

    def normal_equations(self) -> optimiser.NormalEquations:
        free = self.fit.normal_equations()
        assert isinstance(free, optimiser.DenseEquations)
        P = scipy.linalg.block_diag(*self.allowed)
        gram = P @ free.gram @ P + np.diag(free.gram).max() * (np.eye(len(P)) - P)
        return optimiser.DenseEquations(gram, P @ free.descent, free.weights)

    def moved(self, step: Array) -> "_ConstrainedFit":
        kept = self.allowed @ step.reshape(self.fit.rank, -1, 1)
        return _ConstrainedFit(self.fit.moved(kept.ravel()), self.allowed)

    def with_constraint(self, branch: int, normal: Array) -> "_ConstrainedFit":
        """Return the nearest point with this branch's unknowns orthogonal to `normal` too."""
        fit, allowed = self.fit, np.array(self.allowed)
        normal = allowed[branch] @ normal
        allowed[branch] -= np.outer(normal, normal) / (normal @ normal)
        unknowns = (allowed @ np.hstack([fit.V.T, fit.C, fit.W.T])[:, :, None])[:, :, 0]
        V, W = unknowns[:, : len(fit.V)].T, unknowns[:, -len(fit.W) :].T
        return _ConstrainedFit(Fit(fit.objective, V, W), allowed)


def constrained_fits(fit: Fit, accuracy: Accuracy) -> Iterator[Fit]:
    """Yield exact fits of the same rank, simplest ratios first, unless the fit is too large."""
    width = len(fit.V) + fit.C.shape[1] + len(fit.W)
    if 0 < fit.rank * width <= optimiser.DENSE_LIMIT:
        unconstrained = np.tile(np.eye(width), (fit.rank, 1, 1))
        yield from _add_constraints(_ConstrainedFit(fit, unconstrained), accuracy)


def _add_constraints(point: _ConstrainedFit, accuracy: Accuracy) -> Iterator[Fit]:
    """Yield the exact fits that further constraints lead to, depth first."""
    for branch, normal in _constraints(point, accuracy):
        if accuracy.setup.budget.exhausted:
            return
        moved = optimiser.minimise(
            point.with_constraint(branch, normal), steps=_STEPS, progress=_PROGRESS
        )
        if accuracy.is_exact(moved.fit):
            yield from _add_constraints(moved, accuracy)
            yield moved.fit


def _constraints(point: _ConstrainedFit, accuracy: Accuracy) -> Iterator[tuple[int, Array]]:
    """Yield ways to fix the first column that can turn: a branch, and a normal to its unknowns."""
    fit, scaling = point.fit, accuracy.setup.scaling
    if (null := null_space(fit, fit.error)) is None or not null.branches:
        return
    motions = scipy.linalg.orth(null.motions.reshape(len(null.motions), -1).T).T
    motions = motions.reshape(-1, *point.allowed.shape[:2])
    blocked = motions - np.einsum("ikl,cil->cik", point.allowed, motions)
    mixtures, sizes, _ = np.linalg.svd(blocked.reshape(len(motions), -1), full_matrices=False)
    motions = np.tensordot(mixtures[:, sizes < _ZERO], motions, axes=(0, 0))
    sides = (
        (fit.V, slice(len(fit.V)), scaling.input_map / scaling.input_scale[:, None]),
        (fit.W, slice(-len(fit.W), None), scaling.output_map * scaling.output_scale[:, None]),
    )
    for branch in null.branches:
        for factor, place, to_users in sides:
            normals = _simple_normals(factor[:, branch], motions[:, branch, place], to_users)
            for normal in normals:
                padded = np.zeros(point.allowed.shape[1])
                padded[place] = normal
                yield branch, padded
            if normals:
                return


def _simple_normals(column: Array, motions: Array, to_users: Array) -> list[Array]:
    """Return normals that set one entry of `to_users @ column` to 0, or two to a simple ratio."""
    lengths = np.linalg.norm(to_users, axis=1)
    present = np.flatnonzero(np.abs(to_users @ column) > _ZERO * lengths)
    rates = to_users[present] @ motions.T / (to_users[present] @ column)[:, None]
    turning = present[np.linalg.norm(rates - rates[0], axis=1) > _ZERO]
    if len(turning) == 0:
        # Only entries that are zero can move, if any can, and they should stay so.
        moving = np.linalg.norm(to_users @ motions.T, axis=1) > _ZERO * lengths
        moving[present] = False
        return list(to_users[moving][:1])
    zeros = [to_users[entry] for entry in (*turning[::-1], present[0])]
    return zeros + [to_users[turning[0]] - ratio * to_users[present[0]] for ratio in _RATIOS]

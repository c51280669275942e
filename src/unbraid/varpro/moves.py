"""Moves that add branches to a fit or remove them, to give the start of another descent."""

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, unit_columns
from unbraid.tensor.algebraic import nearest_rank_one
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective

_POWER_STEPS = 10


def rank_with_spares(rank: int) -> int:
    """Return the rank plus a quarter, rounded up, for a fit whose spare branches will be pruned."""
    return rank + -(-rank // 4)


def empty_fit(objective: Objective) -> Fit:
    return Fit(objective, np.zeros((objective.m, 0)), np.zeros((objective.n, 0)))


def random_fit(objective: Objective, rank: int, rng: np.random.Generator) -> Fit:
    V, W = (rng.standard_normal((size, rank)) for size in (objective.m, objective.n))
    return Fit(objective, V, W)


def add_branches(fit: Fit, rank: int, rng: np.random.Generator) -> Fit:
    """Return the fit extended to `rank` branches, with the new ones drawn from its residual."""
    if rank == fit.rank:
        return fit
    objective, (V, W) = fit.objective, residual_directions(fit, rank - fit.rank, rng)
    layout = fit.layout.joined(objective.basis.layout(objective.U @ unit_columns(V)))
    return Fit(objective, np.hstack([fit.V, V]), np.hstack([fit.W, W]), layout)


def residual_directions(fit: Fit, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return V and W of `count` new branches, from random mixtures of the residual's points.

    Each is the best rank-one approximation of a mixture of Jacobians. Without those, V is random.
    """
    objective, residual = fit.objective, fit.objective.metric.weigh(fit.residual)
    weights = rng.standard_normal((count, len(objective.U)))
    if not len(residual.jacobians):
        return rng.standard_normal((objective.m, count)), (weights @ residual.values).T
    W, V = nearest_rank_one((weights @ residual.jacobians).reshape(-1, objective.n, objective.m))
    return V, W


def principal_hessian_directions(
    fit: Fit, count: int, rng: np.random.Generator, inputs: IntArray
) -> tuple[Array, Array]:
    """Return V and W along principal Hessian directions of the residual values, within `inputs`.

    Among many inputs, a random direction is too far from all the true ones to be drawn to any.
    """
    U, residual = fit.objective.U[:, inputs], fit.weighted_residual.values
    W = residual.T @ (residual @ rng.standard_normal((residual.shape[1], count)))
    mixed = residual @ unit_columns(W)
    slopes = U.T @ mixed
    V: Array = rng.standard_normal(slopes.shape)
    for _ in range(_POWER_STEPS):
        V = unit_columns(V)
        V = U.T @ (mixed * (U @ V)) + slopes * np.sum(unit_columns(slopes) * V, axis=0)
    return np.eye(len(fit.V))[:, inputs] @ V, W


def drop_weakest_branch(fit: Fit) -> Fit:
    """Return the fit without the branch whose Wald statistic is the least."""
    return fit.select(np.arange(fit.rank) != np.argmin(removal_losses(fit)))


def keep_strongest_branches(fit: Fit, rank: int) -> Fit:
    """Return the fit with at most `rank` branches: those with the largest Wald statistics."""
    return fit if fit.rank <= rank else fit.select(np.sort(np.argsort(-removal_losses(fit))[:rank]))


def keep_random_branches(fit: Fit, rank: int, rng: np.random.Generator) -> Fit:
    """Return the fit with at most `rank` branches, drawn at random in favour of useful ones."""
    if fit.rank <= rank:
        return fit
    merits = removal_losses(fit) * rng.lognormal(size=fit.rank)
    return fit.select(np.sort(np.argsort(-merits)[:rank]))


def top_order_losses(fit: Fit) -> Array:
    """Return the rise (r,) in squared error if each branch lost its highest order.

    The rise is infinite for a branch that has only one order.
    """
    top, branches = fit.orders - fit.objective.basis.lowest, np.arange(fit.rank)
    variances = _inverse_gram_blocks(fit)[branches, top, top]
    return np.where(top > 0, fit.C[branches, top] ** 2 / variances, np.inf)


def removal_losses(fit: Fit) -> Array:
    """Return the rise (r,) in squared error if each branch were removed, at fixed directions."""
    blocks = np.linalg.pinv(_inverse_gram_blocks(fit), hermitian=True)
    return np.einsum("ik,ikl,il->i", fit.C, blocks, fit.C)


def _inverse_gram_blocks(fit: Fit) -> Array:
    """Return each branch's diagonal block of the inverse of the coefficients' Gram matrix."""
    identity = np.eye(fit.C.size)
    inverse = identity if fit.solver is None else fit.solver(identity)
    return np.einsum("ikil->ikl", inverse.reshape(fit.C.shape * 2))

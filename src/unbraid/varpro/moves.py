"""Ways to get from one fit to the start of another."""

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, unit_columns
from unbraid.tensor.algebraic import nearest_rank_one
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective

_POWER_STEPS = 10


def with_spares(rank: int) -> int:
    """A quarter more branches than are wanted, to be fitted and then pruned."""
    return rank + -(-rank // 4)


def empty(objective: Objective) -> Fit:
    return Fit(objective, np.zeros((objective.m, 0)), np.zeros((objective.n, 0)))


def drawn(objective: Objective, rank: int, rng: np.random.Generator) -> Fit:
    V, W = (rng.standard_normal((size, rank)) for size in (objective.m, objective.n))
    return Fit(objective, V, W)


def grown(fit: Fit, rank: int, rng: np.random.Generator) -> Fit:
    """`fit` with more branches, each along what a random part of the residual still holds."""
    if rank == fit.rank:
        return fit
    objective, (V, W) = fit.objective, along_residual(fit, rank - fit.rank, rng)
    layout = fit.layout.joined(objective.basis.layout(objective.U @ unit_columns(V)))
    return Fit(objective, np.hstack([fit.V, V]), np.hstack([fit.W, W]), layout)


def along_residual(fit: Fit, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """V and W of the nearest branches to random mixtures of the residual's points."""
    objective, residual = fit.objective, fit.objective.metric.weighed(fit.residual)
    weights = rng.standard_normal((count, len(objective.U)))
    if not len(residual.jacobians):
        return rng.standard_normal((objective.m, count)), (weights @ residual.values).T
    W, V = nearest_rank_one((weights @ residual.jacobians).reshape(-1, objective.n, objective.m))
    return V, W


def along_curvature(
    fit: Fit, count: int, rng: np.random.Generator, inputs: IntArray
) -> tuple[Array, Array]:
    """V and W along principal Hessian directions of the residual values, within those inputs.

    Among many inputs, a random direction is too far from all the true ones to be drawn to any.
    """
    U, residual = fit.objective.U[:, inputs], fit.weighed_residual.values
    W = residual.T @ (residual @ rng.standard_normal((residual.shape[1], count)))
    mixed = residual @ unit_columns(W)
    slopes = U.T @ mixed
    V: Array = rng.standard_normal(slopes.shape)
    for _ in range(_POWER_STEPS):
        V = unit_columns(V)
        V = U.T @ (mixed * (U @ V)) + slopes * np.sum(unit_columns(slopes) * V, axis=0)
    return np.eye(len(fit.V))[:, inputs] @ V, W


def pruned(fit: Fit) -> Fit:
    """`fit` without the branch whose Wald statistic is the least."""
    return keeping(fit, np.arange(fit.rank) != np.argmin(losses(fit)))


def cut_to(fit: Fit, rank: int) -> Fit:
    """`fit` without its least useful branches, in one move."""
    return fit if fit.rank <= rank else keeping(fit, np.sort(np.argsort(-losses(fit))[:rank]))


def thinned(fit: Fit, rank: int, rng: np.random.Generator) -> Fit:
    """`fit` with at most that many branches, drawn at random in favour of the useful ones."""
    if fit.rank <= rank:
        return fit
    merits = losses(fit) * rng.lognormal(size=fit.rank)
    return keeping(fit, np.sort(np.argsort(-merits)[:rank]))


def keeping(fit: Fit, kept: np.ndarray) -> Fit:
    return fit.keeping(kept)


def top_order_losses(fit: Fit) -> Array:
    """What the squared error would gain if each branch lost its highest order, if it has two."""
    top, branches = fit.orders - fit.objective.basis.lowest, np.arange(fit.rank)
    variances = _covariances(fit)[branches, top, top]
    return np.where(top > 0, fit.C[branches, top] ** 2 / variances, np.inf)


def losses(fit: Fit) -> Array:
    """What the squared error would gain without each branch."""
    blocks = np.linalg.pinv(_covariances(fit), hermitian=True)
    return np.einsum("ik,ikl,il->i", fit.C, blocks, fit.C)


def _covariances(fit: Fit) -> Array:
    """Each branch's block of the inverse of the coefficients' Gram matrix."""
    identity = np.eye(fit.C.size)
    inverse = identity if fit.solver is None else fit.solver(identity)
    return np.einsum("ikil->ikl", inverse.reshape(fit.C.shape * 2))

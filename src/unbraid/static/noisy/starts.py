"""Starting directions for new branches of a fit with priors, found from its residual."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.model.basis import PolynomialBasis, SplineBasis
from unbraid.numerics.linalg import Array, IntArray, safe_divisor, unit_columns
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import SCREENED_INPUTS, Posterior, Prior
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# The degree of a new polynomial.
FIRST_DEGREE = 3
# With this many values for each input, a new branch may start in all the inputs.
_VALUES_PER_INPUT = 15
# The number of sparse directions that are screened for a new branch, and of rows used for that.
_CANDIDATES, _SCREENING_ROWS = 150, 1000
# Directions with a cosine above this are too alike to start together.
SAME_DIRECTION = 0.99


def empty_posterior(objective: Objective) -> Posterior:
    V, W = np.zeros((objective.m, 0)), np.zeros((objective.n, 0))
    return Posterior(objective, V, W, objective.basis.layout(V), Prior(np.zeros((2, 0)), V))


def add_branches(fit: Posterior, V: Array, W: Array, max_degree: int) -> Posterior:
    """Return the fit with new branches along V and W, whose priors could cover all its residual.

    Zeros in V stay zeros. `max_degree` limits polynomial branches only.
    """
    objective, V, count = fit.objective, unit_columns(V), V.shape[1]
    X, order = objective.U @ V, objective.basis.first_order
    layout = objective.basis.layout(X)._replace(spans=objective.spans(V))
    if fit.is_polynomial:
        median_degree = int(np.median(fit.layout.kernels)) if fit.rank else 0
        degree = min(max(median_degree, FIRST_DEGREE), max_degree)
        layout, order = layout._replace(kernels=np.full(count, degree)), min(degree + 2, max_degree)
    layout = fit.layout.joined(layout._replace(orders=np.full(count, order)))
    in_values, total = np.sum(fit.residual.values**2), np.sum(objective.target.values**2)
    unexplained = max(in_values, total * fit.misfit**2)
    precisions = np.where(V != 0, np.count_nonzero(V, axis=0), np.inf)
    prior = fit.prior.concatenate(Prior(np.full((2, count), unexplained / len(X)), precisions))
    objective = objective.with_basis(replace(objective.basis, highest=int(layout.orders.max())))
    return Posterior(objective, np.hstack([fit.V, V]), np.hstack([fit.W, W]), layout, prior)


def merge_similar_branches(fit: Posterior) -> Iterator[Posterior]:
    """Yield the fit with its two most alike branches as one. Straight ones count as parallel."""
    straight, alike_outputs = fit.layout.kernels == fit.objective.basis.line, fit.W.T @ fit.W
    cosines = np.where(np.outer(straight, straight), 1, fit.V.T @ fit.V)
    likeness = np.abs(np.triu(cosines * alike_outputs, 1))
    if likeness.any():
        pair = np.array(divmod(int(likeness.argmax()), fit.rank))
        i, j = pair[np.lexsort((-fit.term_norms[pair], straight[pair]))]
        yield from _merge_pair(fit, i, j, by_slopes=straight[j])


def _merge_pair(fit: Posterior, i: np.intp, j: np.intp, *, by_slopes: bool) -> Iterator[Posterior]:
    """Yield the fit without branch j and with i along their mean direction, unless that is 0."""
    weights = fit.term_norms[[i, j]] * [1, np.sign(fit.V[:, i] @ fit.V[:, j])]
    if by_slopes:
        weights = fit.branch_values[1][:, [i, j]].mean(axis=0) * (fit.W[:, i] @ fit.W[:, [i, j]])
    if not (v := fit.V[:, [i, j]] @ weights).any():
        return
    V, (amplitudes, precisions) = np.array(fit.V), map(np.array, fit.prior)
    V[:, i], amplitudes[:, i] = v / np.linalg.norm(v), amplitudes[:, [i, j]].sum(axis=1)
    precisions[:, i] = np.where(v != 0, np.count_nonzero(v), np.inf)
    kept, layout = np.arange(fit.rank) != j, fit.layout._replace(spans=fit.objective.spans(V))
    prior = Prior(amplitudes, precisions).select(kept)
    yield Posterior(fit.objective, V[:, kept], fit.W[:, kept], layout.keeping(kept), prior)


def promising_inputs(fit: Posterior) -> IntArray:
    """Return inputs that vary: those in use, then those that best correlate with the residual."""
    U, active = fit.objective.U, fit.support.any(axis=1)
    residual = fit.weighted_residual
    if len(residual.jacobians):
        scores = np.sum(residual.jacobians**2, axis=0).reshape(-1, len(fit.V)).sum(axis=0)
    else:
        scores = np.sum((unit_columns(U).T @ residual.values) ** 2, axis=1)
        scores += np.sum((unit_columns(U**2 - np.mean(U**2, axis=0)).T @ residual.values) ** 2, 1)
    scores = np.where(active, np.inf, scores)
    count = None if len(residual.jacobians) else active.sum() + SCREENED_INPUTS
    chosen = np.argsort(-scores)[:count]
    return chosen[U[:, chosen].any(axis=0)] if U.any() else chosen


def needs_dense_starts(fit: Posterior) -> bool:
    """Return whether the data are values alone, in many inputs, and enough for a dense start."""
    m, objective = len(fit.V), fit.objective
    max_inputs = objective.equations / _VALUES_PER_INPUT
    return objective.data.J is None and SCREENED_INPUTS < m <= max_inputs


def dense_directions(
    fit: Posterior, count: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Return several guesses at V and W for `count` new branches, in all the promising inputs."""
    inputs = promising_inputs(fit)
    mask = np.isin(np.arange(len(fit.V)), inputs)[:, None]
    relevance = np.sqrt(np.sum(fit.V**2 * fit.term_norms, axis=1, keepdims=True))
    relevance = relevance / safe_divisor(relevance.max()) + 0.1
    guesses = []
    for weights in (1.0, relevance, relevance):
        V, W = moves.residual_directions(fit, count, rng)
        guesses.append((V * mask * (1 if fit.objective.data.J is not None else weights), W))
        guesses.append(moves.principal_hessian_directions(fit, count, rng, inputs))
    return [(np.where(V.any(axis=0), V, mask), W + ~W.any(axis=0)) for V, W in guesses]


def sparse_directions(fit: Posterior, rng: np.random.Generator) -> Array:
    """Draw unit directions that mix up to three inputs, or those that a branch already mixes."""
    inputs, (m, rank) = promising_inputs(fit), fit.V.shape
    relevance = np.sqrt(np.sum(fit.V**2 * fit.term_norms, axis=1))[inputs]
    keys = rng.exponential(size=(len(inputs), _CANDIDATES))
    keys /= (relevance / safe_divisor(relevance.max()) + 0.2)[:, None]
    mask = np.zeros((m, _CANDIDATES), dtype=bool)
    mask[inputs] = keys.argsort(axis=0).argsort(axis=0) < rng.choice([1, 2, 2, 2, 3], _CANDIDATES)
    if rank:
        mask[:, ::3] = fit.support[:, rng.integers(rank, size=mask[:, ::3].shape[1])]
    return unit_columns(mask * rng.standard_normal(mask.shape))


def best_sparse_directions(
    fit: Posterior, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return V and W of up to `count` sparse branches that would explain the most residual."""
    V = sparse_directions(fit, rng)
    parts = (_polynomial_gains(fit, part) for part in np.hsplit(V, 3))
    gains, W = map(np.hstack, zip(*parts, strict=True))
    chosen: list[int] = []
    for k in np.argsort(-gains):
        if len(chosen) == count:
            break
        if np.all(np.abs(V[:, k] @ np.c_[fit.V, V[:, chosen]]) < SAME_DIRECTION):
            chosen.append(k)
    return V[:, chosen], W[:, chosen]


def _polynomial_gains(fit: Posterior, V: Array) -> tuple[Array, Array]:
    """Return what a polynomial along each direction would take off the squared error, and its W."""
    objective, residual = fit.objective, fit.weighted_residual
    rows = slice(None, None, -(-len(objective.U) // _SCREENING_ROWS))
    basis = PolynomialBasis(SplineBasis.first_order, 1)
    table, slopes, _ = basis.tabulate(objective.U[rows] @ V)
    table = table - table.mean(axis=1, keepdims=True)
    on_values = on_slopes = np.ones((1, 1, 1))
    if isinstance(metric := objective.metric, EntryMetric):
        weights = metric.precisions.mean(axis=0)
        on_values, on_slopes = weights[0], (weights[1:] @ V**2)[:, None, None]
    gram = table.swapaxes(1, 2) @ table * on_values
    projections = table.swapaxes(1, 2) @ residual.values[rows]
    if len(residual.jacobians):
        along = residual.jacobians[rows].reshape(-1, len(V)) @ V
        projections += slopes.swapaxes(1, 2) @ along.T.reshape(*table.shape[:2], -1)
        gram += slopes.swapaxes(1, 2) @ slopes * on_slopes
    gram += (1e-9 * gram.trace(axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(basis.size)
    parts = np.linalg.solve(np.linalg.cholesky(gram), projections)
    W = np.linalg.svd(parts, full_matrices=False)[2][:, 0]
    objective.budget.spend(table.size * (400 + 2 * objective.n) + 2e7)
    # Each power is charged twice the noise variance, as in Akaike's criterion.
    gains = np.cumsum((parts @ W[:, :, None])[:, :, 0] ** 2 - 2 * fit.variance, axis=1)
    return gains.max(axis=1), W.T

"""New branches for a fit with priors: sparse or dense, where the residual has a shape."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.model.basis import PolynomialBasis
from unbraid.numerics.linalg import Array, IntArray, nonzero, unit_columns
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import Posterior, Prior
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# The highest order of a new spline, and the degree of a new polynomial.
FIRST_ORDER, FIRST_DEGREE = 7, 3
# Idle inputs that a new branch may have a part in.
_SCREENED = 24
# With so many values for each input, a branch may start in all of them.
_ROWS_EACH = 15
# Sparse directions that are tried for a new branch, on so many rows and up to this degree.
_CANDIDATES, _SCREENING_ROWS, _SCREENING_DEGREE = 150, 1000, 7
# Directions with a cosine above this are too alike to start together.
ALIKE = 0.99
# Two branches may be one if the product of their cosines in V and in W is above this.
_PARALLEL = 0.8


def empty(objective: Objective) -> Posterior:
    V, W = np.zeros((objective.m, 0)), np.zeros((objective.n, 0))
    return Posterior(objective, V, W, objective.basis.layout(V), Prior(np.zeros((2, 0)), V))


def joined(fit: Posterior, V: Array, W: Array, most: int) -> Posterior:
    """`fit` with new branches, which may explain all of its residual. Zeros in V are kept.

    `most` is the highest degree of a polynomial.
    """
    objective, V, count = fit.objective, unit_columns(V), V.shape[1]
    X, order = objective.U @ V, FIRST_ORDER
    layout = objective.basis.layout(X)._replace(spans=objective.spans(V))
    if not fit.has_splines:
        degree = min(max(int(np.median(fit.layout.kernels)) if fit.rank else 0, FIRST_DEGREE), most)
        layout, order = layout._replace(kernels=np.full(count, degree)), min(degree + 2, most)
    layout = fit.layout.joined(layout._replace(orders=np.full(count, order)))
    left = max(np.sum(fit.residual.values**2), np.sum(objective.target.values**2) * fit.misfit**2)
    precisions = np.where(V != 0, np.count_nonzero(V, axis=0), np.inf)
    prior = fit.prior.joined(Prior(np.full((2, count), left / len(X)), precisions))
    objective = objective.with_basis(replace(objective.basis, highest=int(layout.orders.max())))
    return Posterior(objective, np.hstack([fit.V, V]), np.hstack([fit.W, W]), layout, prior)


def merged(fit: Posterior) -> Iterator[Posterior]:
    """Yield fits with one branch in the place of two.

    The two are nearly parallel, or both straight. If there are none such, the largest branch turns
    to take up the slope of a straight one, which may only make up for an entry that it lacks.
    """
    straight, alike_outputs = fit.layout.kernels == fit.objective.basis.line, fit.W.T @ fit.W
    cosines = np.where(np.outer(straight, straight), 1, fit.V.T @ fit.V)
    likeness = np.abs(np.triu(cosines * alike_outputs, 1))
    if likeness.max() >= _PARALLEL:
        pair = np.array(divmod(int(likeness.argmax()), fit.rank))
        i, j = pair[np.lexsort((-fit.term_norms[pair], straight[pair]))]
        yield from _as_one(fit, i, j, by_slopes=straight[j])
    elif straight.any() and not straight[i := np.argmax(fit.term_norms)]:
        j = np.argmax(straight * np.abs(alike_outputs[i]))
        if straight[j] and abs(alike_outputs[i, j]) >= _PARALLEL:
            yield from _as_one(fit, i, j, by_slopes=True)


def _as_one(fit: Posterior, i: np.intp, j: np.intp, *, by_slopes: bool) -> Iterator[Posterior]:
    """Yield the fit without branch j, and with branch i along a mean of their directions."""
    weights = fit.term_norms[[i, j]] * [1, np.sign(fit.V[:, i] @ fit.V[:, j])]
    if by_slopes:
        weights = fit.branch_values[1][:, [i, j]].mean(axis=0) * (fit.W[:, i] @ fit.W[:, [i, j]])
    if not (v := fit.V[:, [i, j]] @ weights).any():
        return
    V, (amplitudes, precisions) = np.array(fit.V), map(np.array, fit.prior)
    V[:, i], amplitudes[:, i] = v / np.linalg.norm(v), amplitudes[:, [i, j]].sum(axis=1)
    precisions[:, i] = np.where(v != 0, np.count_nonzero(v), np.inf)
    kept, layout = np.arange(fit.rank) != j, fit.layout._replace(spans=fit.objective.spans(V))
    prior = Prior(amplitudes, precisions).keeping(kept)
    yield Posterior(fit.objective, V[:, kept], fit.W[:, kept], layout.keeping(kept), prior)


def promising(fit: Posterior) -> IntArray:
    """The inputs in use, and those of the others that follow the residual best."""
    U, active = fit.objective.U, fit.support.any(axis=1)
    residual = fit.weighed_residual
    if len(residual.jacobians):
        scores = np.sum(residual.jacobians**2, axis=0).reshape(-1, len(fit.V)).sum(axis=0)
    else:
        scores = np.sum((unit_columns(U).T @ residual.values) ** 2, axis=1)
        scores += np.sum((unit_columns(U**2 - np.mean(U**2, axis=0)).T @ residual.values) ** 2, 1)
    scores = np.where(active, np.inf, scores)
    chosen = np.argsort(-scores)[: None if len(residual.jacobians) else active.sum() + _SCREENED]
    return chosen[U[:, chosen].any(axis=0)] if U.any() else chosen


def needs_dense_starts(fit: Posterior) -> bool:
    """Whether values alone must find directions among more inputs than are screened, and can."""
    m, objective = len(fit.V), fit.objective
    return objective.data.J is None and _SCREENED < m <= objective.equations / _ROWS_EACH


def directions(fit: Posterior, count: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Guesses at V and W for that many new branches."""
    inputs = promising(fit)
    mask = np.isin(np.arange(len(fit.V)), inputs)[:, None]
    relevance = np.sqrt(np.sum(fit.V**2 * fit.term_norms, axis=1, keepdims=True))
    relevance = relevance / nonzero(relevance.max()) + 0.1
    guesses = []
    for weights in (1.0, relevance, relevance):
        V, W = moves.along_residual(fit, count, rng)
        guesses.append((V * mask * (1 if fit.objective.data.J is not None else weights), W))
        guesses.append(moves.along_curvature(fit, count, rng, inputs))
    return [(np.where(V.any(axis=0), V, mask), W + ~W.any(axis=0)) for V, W in guesses]


def sparse_directions(fit: Posterior, rng: np.random.Generator) -> Array:
    """Draw unit directions that mix up to three inputs, or those that a branch already mixes."""
    inputs, (m, rank) = promising(fit), fit.V.shape
    relevance = np.sqrt(np.sum(fit.V**2 * fit.term_norms, axis=1))[inputs]
    keys = rng.exponential(size=(len(inputs), _CANDIDATES))
    keys /= (relevance / nonzero(relevance.max()) + 0.2)[:, None]
    mask = np.zeros((m, _CANDIDATES), dtype=bool)
    mask[inputs] = keys.argsort(axis=0).argsort(axis=0) < rng.choice([1, 2, 2, 2, 3], _CANDIDATES)
    if rank:
        mask[:, ::3] = fit.support[:, rng.integers(rank, size=mask[:, ::3].shape[1])]
    return unit_columns(mask * rng.standard_normal(mask.shape))


def screened(fit: Posterior, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """V and W of up to that many sparse branches, along which the residual has the most shape."""
    V = sparse_directions(fit, rng)
    gains, W = map(np.hstack, zip(*(_gains(fit, part) for part in np.hsplit(V, 3)), strict=True))
    chosen: list[int] = []
    for k in np.argsort(-gains):
        if len(chosen) < count and np.all(np.abs(V[:, k] @ np.c_[fit.V, V[:, chosen]]) < ALIKE):
            chosen.append(k)
    return V[:, chosen], W[:, chosen]


def _gains(fit: Posterior, V: Array) -> tuple[Array, Array]:
    """What a polynomial along each direction would take out of the residual, and its best W."""
    objective, residual = fit.objective, fit.weighed_residual
    rows = slice(None, None, -(-len(objective.U) // _SCREENING_ROWS))
    basis = PolynomialBasis(_SCREENING_DEGREE, 1)
    table, slopes, _ = basis.tabulate(objective.U[rows] @ V)
    table = table - table.mean(axis=1, keepdims=True)
    on_values = on_slopes = np.ones((1, 1, 1))
    if isinstance(metric := objective.metric, EntryMetric):
        weights = metric.precisions.mean(axis=0)
        on_values, on_slopes = weights[0], (weights[1:] @ V**2)[:, None, None]
    gram, pulls = (
        table.swapaxes(1, 2) @ table * on_values,
        table.swapaxes(1, 2) @ residual.values[rows],
    )
    if len(residual.jacobians):
        along = residual.jacobians[rows].reshape(-1, len(V)) @ V
        pulls += slopes.swapaxes(1, 2) @ along.T.reshape(*table.shape[:2], -1)
        gram += slopes.swapaxes(1, 2) @ slopes * on_slopes
    gram += (1e-9 * gram.trace(axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(basis.size)
    parts = np.linalg.solve(np.linalg.cholesky(gram), pulls)
    W = np.linalg.svd(parts, full_matrices=False)[2][:, 0]
    objective.budget.spend(table.size * (400 + 2 * objective.n) + 2e7)
    # Each power must repay what it would take out of noise.
    gains = np.cumsum((parts @ W[:, :, None])[:, :, 0] ** 2 - 2 * fit.variance, axis=1)
    return gains.max(axis=1), W.T

"""Empirical Bayes: moves a fit's priors toward those under which the data are most likely.

The precisions of V follow MacKay's rule, alpha <- gamma / v^2, where gamma is how well the data
determine the entry (its `effective_dof`). An entry that does not repay its cost is driven to zero,
and a zero that would is let in again, as in Tipping and Faul's relevance vector machine. Each
branch takes the kernel and the amplitude with the most evidence, among those near its present ones.
"""

from dataclasses import replace
from functools import lru_cache
from math import lgamma

import numpy as np

from unbraid.model.basis import MAX_SAFE_DEGREE, Basis, Layout
from unbraid.model.kernels import suitable_series
from unbraid.numerics.cache import cache_weakly
from unbraid.numerics.linalg import EPSILON, Array, IntArray, safe_divisor, unit_columns
from unbraid.varpro.bayes.posterior import Posterior, Prior
from unbraid.varpro.objective import Objective

# Hyperprior costs, as minus twice the log of the odds: of using an input, and of any other step up
# in complexity, such as a branch, its curvature or one more power.
_INPUT_COST, _STEP_COST = 1.0, 2.0
# The cost of each factor of e by which an entry's precision exceeds what is usual in its branch.
_SMALLNESS_COST = 0.25
# The prior variance of a branch is at most this many times that of the data.
_MAX_VARIANCE_RATIO = 1e4
# An amplitude changes by one of these factors.
_AMPLITUDE_FACTORS = 2.0 ** np.arange(-6, 8.1, 0.5)
# An entry of V, or a branch, may be dropped once its effective degrees of freedom are below this.
_LEAST_DOF = 0.3
# An entry that does not repay its cost has its precision raised by this factor in each round.
_PRECISION_GROWTH = 3.0
# A spline keeps the modes that are expected to add this much to chi-square, and two more.
_LEAST_MODE_GAIN = 0.1


@cache_weakly
def structure_cost(fit: Posterior) -> float:
    """Return minus twice the log of the hyperprior: the cost of having chosen this structure.

    Every number of inputs is equally likely. A branch is the best of many that were tried, so it
    pays for the choice of its own inputs, and at least the logarithm of the number of equations.
    """
    dof, m, kernels = fit.effective_dof[:, : len(fit.V)].T, len(fit.V), fit.layout.kernels
    entries = np.sum(dof * _entry_costs(np.where(fit.support, fit.prior.precisions, 1), fit))
    n_used = dof.max(axis=1, initial=0).sum()
    inputs = _subset_cost(m, n_used) + _INPUT_COST * n_used
    curved = np.count_nonzero(kernels != fit.objective.basis.line)
    floor = np.log(fit.objective.equations)
    branches = sum(_STEP_COST + max(floor, _subset_cost(n_used, size)) for size in dof.sum(axis=0))
    degrees = np.sum(_degree_costs(fit, kernels))
    return float(entries + inputs + branches + _STEP_COST * curved + degrees)


def _subset_cost(count: float, chosen: float) -> float:
    """Return twice the log of the binomial coefficient, for arguments that need not be whole."""
    return 2 * (lgamma(count + 1) - lgamma(chosen + 1) - lgamma(count - chosen + 1))


def _degree_costs(fit: Posterior, kernels: IntArray) -> Array | int:
    """Return the cost of the powers above the square, for polynomials of the degrees `kernels`.

    A power of high degree can single out a few points, as a new branch can, and so costs as much.
    """
    if not fit.is_polynomial:
        return 0
    high = np.log(fit.objective.equations) * np.maximum(kernels - MAX_SAFE_DEGREE, 0)
    return _STEP_COST * np.maximum(kernels - 2, 0) + high


def _entry_costs(precisions: Array, fit: Posterior) -> Array:
    """Return the cost of each entry of V for being smaller than is usual in its branch."""
    return _SMALLNESS_COST * np.log(np.maximum(precisions / fit.support.sum(axis=0), 1))


def update_priors(
    fit: Posterior, objective: Objective, *, max_degree: int, min_rank: int, sparse: bool
) -> Posterior:
    """Return the fit on `objective` under better priors, without branches that the data ignore.

    At least `min_rank` branches are kept. With `sparse`, the precisions of V are updated too.
    """
    if fit.rank == 0:
        return Posterior(objective, fit.V, fit.W, fit.layout, fit.prior)
    kernels, amplitudes = _update_kernels(fit, max_degree)
    V, precisions = _update_precisions(fit) if sparse else (fit.V, fit.prior.precisions)
    orders = _needed_orders(fit, kernels, amplitudes[1], objective.metric.variance, max_degree)
    V = unit_columns(V)
    layout = Layout(orders, objective.spans(V), kernels)
    branch_dof = fit.effective_dof[:, len(V) : -len(fit.W)].sum(axis=1)
    kept = branch_dof > _LEAST_DOF
    kept[np.argsort(-branch_dof)[:min_rank]] = True
    layout, prior = layout.keeping(kept), Prior(amplitudes, precisions).select(kept)
    basis = replace(objective.basis, highest=int(layout.orders.max(initial=objective.basis.lowest)))
    return Posterior(objective.with_basis(basis), V[:, kept], fit.W[:, kept], layout, prior)


def doubtful_entries(fit: Posterior) -> Array:
    """Return the evidence (m, r) that each entry of V lacks to stand out from chance, or 0.

    Where most entries are 0, many have had the chance to get in, and more is asked of each. The
    largest entry of a branch is never doubtful.
    """
    (_, _, gains), support = _entry_gains(fit), fit.support
    n_used, entries = support.any(axis=1).sum(), support.sum()
    odds = np.where(_is_sole_use(fit), (len(support) + 1) / n_used, n_used * fit.rank / entries - 1)
    shortfall = 2 * _STEP_COST * np.log(np.maximum(odds, 1)) - gains
    return np.maximum(shortfall, 0) * (support & ~_is_column_max(fit.V))


def _entry_gains(fit: Posterior) -> tuple[Array, Array, Array]:
    """Return each entry's squared t statistic, best precision and gain in evidence, all (m, r)."""
    V, support, m, s = fit.V, fit.support, len(fit.V), fit.information
    alphas = np.where(support, fit.prior.precisions, 0)
    # What the data alone would make of an entry is q / s.
    q = np.where(support, V * (s + alphas), fit.descent[:, :m].T / fit.variance)
    squares = np.maximum(q**2 / safe_divisor(s) * (s > 0), 1 + EPSILON)
    best, count = np.maximum(s / (squares - 1), 1), support.any(axis=1).sum()
    costs = _is_sole_use(fit) * max(_INPUT_COST + 2 * np.log((m - count + 1) / count), 0)
    return (squares, best, squares - 1 - np.log(squares) - _entry_costs(best, fit) - costs)


def _is_sole_use(fit: Posterior) -> np.ndarray:
    """Return a mask (m, r) of the entries of V whose input no other branch uses."""
    return fit.support.sum(axis=1, keepdims=True) == fit.support


def _is_column_max(V: Array) -> np.ndarray:
    return np.abs(V) == np.abs(V).max(axis=0)


def _update_precisions(fit: Posterior) -> tuple[Array, Array]:
    """Return V with its irrelevant entries zeroed, and the new precisions of its entries.

    A zero entry that is let in again gets a finite precision.
    """
    V, support, dof = fit.V, fit.support, fit.effective_dof[:, : len(fit.V)].T
    squares, best_precisions, gains = _entry_gains(fit)
    wanted = (gains > 0) | _is_column_max(V)
    # An entry that was just let in may not have left 0 yet, which says nothing of its size.
    precisions = np.where(V == 0, fit.prior.precisions, np.maximum(dof / (V**2 + EPSILON**2), 1))
    raised = _PRECISION_GROWTH * np.maximum(precisions, fit.prior.precisions)
    precisions = np.where(wanted, precisions, raised)
    precisions[~support | (~wanted & (dof < _LEAST_DOF))] = np.inf
    # More is asked of a newcomer, since others may enter beside it and explain the same.
    entering = ~support & (gains > squares / 3)
    precisions[entering] = best_precisions[entering]
    return V * np.isfinite(precisions), precisions


def _update_kernels(fit: Posterior, max_degree: int) -> tuple[IntArray, Array]:
    """Return each branch's best kernel, and the amplitudes (2, r) of its line and curved part."""
    basis, C, size = fit.objective.basis, fit.C, fit.C.shape[1]
    ceiling = _MAX_VARIANCE_RATIO * np.mean(np.sum(fit.objective.data.Y**2, axis=1))
    floor = fit.variance / safe_divisor(fit.coefficient_weights.max())
    dof = fit.effective_dof[:, len(fit.V) : -len(fit.W)]
    lines = C[:, 0] ** 2 / safe_divisor(dof[:, 0]) if basis.lowest == 1 else np.zeros(fit.rank)
    kernels, curves = np.array(fit.layout.kernels), np.array(fit.prior.amplitudes[1])
    skipped, bare_basis = 2 - basis.lowest, replace(basis, highest=0)
    if size > skipped and max_degree > 1:
        # The likelihood of the curved orders, in information form and in units of the prior's
        # standard deviations.
        used = fit.used[:, skipped:]
        roots = np.where(used, np.sqrt(fit.penalties[:, skipped:] / fit.variance), 1)
        S = (
            fit.coefficient_covariances()[:, skipped:, skipped:]
            * roots[:, :, None]
            * roots[:, None]
        )
        inverses = np.linalg.inv(S)
        scores = (inverses @ (C[:, skipped:] * roots)[:, :, None])[:, :, 0]
        precisions = inverses - np.eye(size - skipped)
        for i, (kernel, series) in enumerate(
            zip(kernels.tolist(), suitable_series(fit.X), strict=True)
        ):
            k = int(used[i].sum())
            others, factors = _kernel_choices(bare_basis, kernel, series, max_degree, k)
            amplitudes = np.clip(curves[i] * _AMPLITUDE_FACTORS, floor, max(ceiling, floor))
            factors = factors * roots[i, :k, None]
            gains = _log_evidences(factors, precisions[i, :k, :k], scores[i, :k], amplitudes)
            # A slight preference for the present kernel keeps near ties from alternating.
            gains -= (_STEP_COST / 10 * (others != kernel) + _degree_costs(fit, others))[:, None]
            choice, step = divmod(int(gains.argmax()), len(amplitudes))
            kernels[i], curves[i] = others[choice], amplitudes[step]
            faint = kernel == basis.line or dof[i, 1:].sum() < 1 + _LEAST_DOF
            if gains.max() < _STEP_COST and faint and basis.lowest == 1:
                kernels[i] = basis.line
        fit.objective.budget.spend(fit.rank * 5e6)
    lines = np.clip(
        np.maximum(lines, curves * (kernels != basis.line)), floor / 100, max(ceiling, floor)
    )
    # A line that was far larger than the data could only serve to cancel part of another branch.
    whole = fit.objective.size**2 / safe_divisor(fit.coefficient_weights[:, 0])
    return kernels, np.array(
        [np.where(kernels == basis.line, np.minimum(lines, whole), lines), curves]
    )


@lru_cache(maxsize=512)
def _kernel_choices(
    basis: Basis, kernel: int, series: int, max_degree: int, size: int
) -> tuple[IntArray, Array]:
    """Return a kernel's neighbours, and roots of their covariances in its first curved modes."""
    others, curved = basis.neighbours(kernel, max_degree, series), slice(2, 2 + size)
    covariances = [basis.covariance(other, kernel)[curved, curved] for other in others]
    values, axes = np.linalg.eigh(covariances)
    return np.array(others), axes * np.sqrt(np.maximum(values, 0))[:, None]


def _log_evidences(roots: Array, precision: Array, score: Array, amplitudes: Array) -> Array:
    """Return twice the log evidence, over that of a zero branch, for each prior and amplitude.

    `roots` holds square roots of the priors' covariances. `precision` and `score` are the Gaussian
    likelihood's precision matrix, and that matrix times its mean.
    """
    values, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ precision @ roots)
    ratios = amplitudes[:, None] * np.maximum(values, 0)[:, None]
    squares = ((score @ roots)[:, None] @ axes) ** 2 * (values > 0)[:, None]
    return amplitudes * np.sum(squares / (1 + ratios), axis=2) - np.log1p(ratios).sum(axis=2)


def _needed_orders(
    fit: Posterior, kernels: IntArray, curves: Array, variance: float, max_degree: int
) -> IntArray:
    """Return each branch's highest needed order, plus up to two that show if it needs more."""
    basis = fit.objective.basis
    if fit.is_polynomial:
        return np.minimum(kernels + 2, max_degree)
    precision = fit.coefficient_weights.max(axis=1) / variance
    orders = []
    for kernel, signal in zip(kernels.tolist(), curves * precision, strict=True):
        variances = basis.variances(kernel)
        visible = np.count_nonzero(variances * signal > _LEAST_MODE_GAIN)
        orders.append(min(visible + 3, len(variances) - 1))
    return np.array(orders)

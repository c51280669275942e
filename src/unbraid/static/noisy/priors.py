"""Empirical Bayes: moves a fit's priors toward those under which the data are most likely.

The precisions of V follow MacKay's rule, alpha <- gamma / v^2, where gamma is how well the data
determine the entry. An entry that does not repay its charge is driven to zero, and a zero that
would is let in again, as in Tipping and Faul's relevance vector machine. Each branch takes the
kernel and the amplitude with the most evidence, among those near its present ones.
"""

from dataclasses import replace
from functools import lru_cache
from math import lgamma

import numpy as np

from unbraid.model.basis import TAME_DEGREE, Basis, Layout
from unbraid.model.kernels import suitable_series
from unbraid.numerics.cache import remembered
from unbraid.numerics.linalg import EPSILON, Array, IntArray, nonzero, unit_columns
from unbraid.varpro.bayes.posterior import Posterior, Prior
from unbraid.varpro.objective import Objective

# Hyperpriors, as minus twice the log of the odds: of an input, and of any other step up in
# complexity, such as a branch, its curvature or one more power.
_INPUT, _STEP = 1.0, 2.0
# The same for each factor of e by which an entry's precision exceeds what is usual in its branch.
_SMALLNESS = 0.25
# The prior variance of a branch is at most this many times that of the data.
_LARGEST = 1e4
# An amplitude changes by one of these factors.
_FACTORS = 2.0 ** np.arange(-6, 8.1, 0.5)
# An unknown that the data determine less than this is as good as gone.
_FADED = 0.3
# An entry that does not repay its charge has its precision raised by this factor in each round.
_PUSH = 3.0
# A mode is kept if it is expected to add this much to chi-square, and so are two more.
_VISIBLE = 0.1


@remembered
def charge(fit: Posterior) -> float:
    """Minus twice the log of the hyperprior: the cost of having chosen this structure.

    Every number of inputs is equally likely. A branch is the best of many that were tried, so it
    pays for the choice of its own inputs, and at least the logarithm of the number of equations.
    """
    gammas, m, kernels = fit.determined[:, : len(fit.V)].T, len(fit.V), fit.layout.kernels
    entries = np.sum(gammas * _entry_charges(np.where(fit.support, fit.prior.precisions, 1), fit))
    used = gammas.max(axis=1, initial=0).sum()
    inputs = _subsets(m, used) + _INPUT * used
    curved = np.count_nonzero(kernels != fit.objective.basis.line)
    least = np.log(fit.objective.equations)
    branches = sum(_STEP + max(least, _subsets(used, own)) for own in gammas.sum(axis=0))
    return float(entries + inputs + branches + _STEP * curved + np.sum(_powers(fit, kernels)))


def _subsets(count: float, chosen: float) -> float:
    """Twice the log of the number of ways to choose so many."""
    return 2 * (lgamma(count + 1) - lgamma(chosen + 1) - lgamma(count - chosen + 1))


def _powers(fit: Posterior, kernels: IntArray) -> Array | int:
    """What polynomials of these degrees pay for their powers above the square.

    Past the tame ones, a power can single out a few points, as a new branch can.
    """
    if fit.has_splines:
        return 0
    wild = np.log(fit.objective.equations) * np.maximum(kernels - TAME_DEGREE, 0)
    return _STEP * np.maximum(kernels - 2, 0) + wild


def _entry_charges(precisions: Array, fit: Posterior) -> Array:
    """An entry pays for being smaller than a branch with so many would usually have."""
    return _SMALLNESS * np.log(np.maximum(precisions / fit.support.sum(axis=0), 1))


def updated(
    fit: Posterior, objective: Objective, *, most: int, least: int, sparse: bool
) -> Posterior:
    """The fit on `objective` under better priors, without the branches that have faded.

    `most` is the highest degree of a polynomial, and `least` the fewest branches to keep.
    """
    if fit.rank == 0:
        return Posterior(objective, fit.V, fit.W, fit.layout, fit.prior)
    kernels, amplitudes = _shapes(fit, most)
    V, precisions = _relevances(fit) if sparse else (fit.V, fit.prior.precisions)
    orders = _orders(fit, kernels, amplitudes[1], objective.metric.variance, most)
    V = unit_columns(V)
    layout = Layout(orders, objective.spans(V), kernels)
    strengths = fit.determined[:, len(V) : -len(fit.W)].sum(axis=1)
    kept = strengths > _FADED
    kept[np.argsort(-strengths)[:least]] = True
    layout, prior = layout.keeping(kept), Prior(amplitudes, precisions).keeping(kept)
    basis = replace(objective.basis, highest=int(layout.orders.max(initial=objective.basis.lowest)))
    return Posterior(objective.with_basis(basis), V[:, kept], fit.W[:, kept], layout, prior)


def doubtful_entries(fit: Posterior) -> Array:
    """(m, r): how far each entry of V falls short of standing out from chance, or else 0.

    Where most entries are 0, many have had the chance to get in, and more is asked of each.
    """
    (_, _, gains), support = _entry_gains(fit), fit.support
    used, entries = support.any(axis=1).sum(), support.sum()
    odds = np.where(_alone(fit), (len(support) + 1) / used, used * fit.rank / entries - 1)
    short = 2 * _STEP * np.log(np.maximum(odds, 1)) - gains
    return np.maximum(short, 0) * (support & ~_largest(fit.V))


def _entry_gains(fit: Posterior) -> tuple[Array, Array, Array]:
    """(m, r): each entry's squared t statistic, its best precision, and what it then gains."""
    V, support, m, s = fit.V, fit.support, len(fit.V), fit.information
    alphas = np.where(support, fit.prior.precisions, 0)
    # What the data alone would make of an entry is q / s.
    q = np.where(support, V * (s + alphas), fit.descent[:, :m].T / fit.variance)
    squares = np.maximum(q**2 / nonzero(s) * (s > 0), 1 + EPSILON)
    best, count = np.maximum(s / (squares - 1), 1), support.any(axis=1).sum()
    entry = _alone(fit) * max(_INPUT + 2 * np.log((m - count + 1) / count), 0)
    return squares, best, squares - 1 - np.log(squares) - _entry_charges(best, fit) - entry


def _alone(fit: Posterior) -> np.ndarray:
    """(m, r): the entries whose input no other branch uses."""
    return fit.support.sum(axis=1, keepdims=True) == fit.support


def _largest(V: Array) -> np.ndarray:
    return np.abs(V) == np.abs(V).max(axis=0)


def _relevances(fit: Posterior) -> tuple[Array, Array]:
    """V without the entries that have faded, and the precisions, which are finite for new ones."""
    V, support, gammas = fit.V, fit.support, fit.determined[:, : len(fit.V)].T
    squares, best, gains = _entry_gains(fit)
    wanted = (gains > 0) | _largest(V)
    precisions = np.maximum(gammas / (V**2 + EPSILON**2), 1)
    precisions = np.where(wanted, precisions, _PUSH * np.maximum(precisions, fit.prior.precisions))
    precisions[~support | (~wanted & (gammas < _FADED))] = np.inf
    # More is asked of a newcomer, since others may enter beside it and explain the same.
    entering = ~support & (gains > squares / 3)
    precisions[entering] = best[entering]
    return V * np.isfinite(precisions), precisions


def _shapes(fit: Posterior, most: int) -> tuple[IntArray, Array]:
    """Each branch's best kernel, and the amplitudes of its line and its curved part."""
    basis, C, size = fit.objective.basis, fit.C, fit.C.shape[1]
    ceiling = _LARGEST * np.mean(np.sum(fit.objective.data.Y**2, axis=1))
    floor = fit.variance / nonzero(fit.coefficient_weights.max())
    gammas = fit.determined[:, len(fit.V) : -len(fit.W)]
    lines = C[:, 0] ** 2 / nonzero(gammas[:, 0]) * (basis.lowest == 1)
    kernels, curves = np.array(fit.layout.kernels), np.array(fit.prior.amplitudes[1])
    skipped = 2 - basis.lowest
    if size > skipped and most > 1:
        # In units of the prior's deviations, the data's precision and their pull on each order.
        used = fit.used[:, skipped:]
        roots = np.where(used, np.sqrt(fit.penalties[:, skipped:] / fit.variance), 1)
        S = (
            fit.coefficient_covariances()[:, skipped:, skipped:]
            * roots[:, :, None]
            * roots[:, None]
        )
        inverses = np.linalg.inv(S)
        pulls = (inverses @ (C[:, skipped:] * roots)[:, :, None])[:, :, 0]
        precisions = inverses - np.eye(size - skipped)
        for i, (kernel, series) in enumerate(
            zip(kernels.tolist(), suitable_series(fit.X), strict=True)
        ):
            k = int(used[i].sum())
            others, factors = _choices(replace(basis, highest=0), kernel, series, most, k)
            amplitudes = np.minimum(np.maximum(curves[i] * _FACTORS, floor), max(ceiling, floor))
            factors = factors * roots[i, :k, None]
            gains = _evidences(factors, precisions[i, :k, :k], pulls[i, :k], amplitudes)
            # A slight preference for the present kernel keeps near ties from alternating.
            gains -= (_STEP / 10 * (others != kernel) + _powers(fit, others))[:, None]
            choice, step = divmod(int(gains.argmax()), len(amplitudes))
            kernels[i], curves[i] = others[choice], amplitudes[step]
            faint = kernel == basis.line or gammas[i, 1:].sum() < 1 + _FADED
            if gains.max() < _STEP and faint and basis.lowest == 1:
                kernels[i] = basis.line
        fit.objective.budget.spend(fit.rank * 5e6)
    lines = np.clip(
        np.maximum(lines, curves * (kernels != basis.line)), floor / 100, max(ceiling, floor)
    )
    # A line that was far larger than the data could only serve to cancel part of another branch.
    whole = fit.objective.size**2 / nonzero(fit.coefficient_weights[:, 0])
    return kernels, np.array(
        [np.where(kernels == basis.line, np.minimum(lines, whole), lines), curves]
    )


@lru_cache(maxsize=512)
def _choices(
    basis: Basis, kernel: int, series: int, most: int, size: int
) -> tuple[IntArray, Array]:
    """A kernel's neighbours, and square roots of their covariances in its first curved modes."""
    others, own = basis.neighbours(kernel, most, series), slice(2, 2 + size)
    values, axes = np.linalg.eigh([basis.covariance(other, kernel)[own, own] for other in others])
    return np.array(others), axes * np.sqrt(np.maximum(values, 0))[:, None]


def _evidences(roots: Array, precision: Array, pull: Array, amplitudes: Array) -> Array:
    """Twice the log evidence, over that of zero, for each root of a prior and each amplitude."""
    values, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ precision @ roots)
    ratios = amplitudes[:, None] * np.maximum(values, 0)[:, None]
    squares = ((pull @ roots)[:, None] @ axes) ** 2 * (values > 0)[:, None]
    return amplitudes * np.sum(squares / (1 + ratios), axis=2) - np.log1p(ratios).sum(axis=2)


def _orders(
    fit: Posterior, kernels: IntArray, curves: Array, variance: float, most: int
) -> IntArray:
    """How many functions each branch needs, with two more to show whether it needs yet more."""
    basis: Basis = fit.objective.basis
    if not fit.has_splines:
        return np.minimum(kernels + 2, most)
    precision = fit.coefficient_weights.max(axis=1) / variance
    orders = []
    for kernel, signal in zip(kernels.tolist(), curves * precision, strict=True):
        variances = basis.variances(kernel)
        orders.append(min(np.count_nonzero(variances * signal > _VISIBLE) + 3, len(variances) - 1))
    return np.array(orders)

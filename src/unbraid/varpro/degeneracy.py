"""Detects a diverging fit: branches that grow and cancel to approach a function of higher rank."""

from collections.abc import Callable, Iterator

import numpy as np

from unbraid.numerics.linalg import Array, eigenvalues_exceed
from unbraid.numerics.optimiser import ROUNDING_ERROR, minimise
from unbraid.search.criterion import ROUNDING_MARGIN, cancellation_limit, is_at_rounding_level
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import cancellation_factors

# Cancellation by less than this factor is harmless.
_MILD_CANCELLATION = 4.0
# Beside a much larger term, a diverging fit can get below these errors before its branches have
# grown. Below the first it is examined further, and below the second its high orders are too.
_SUSPECT_ERROR, _SEEMS_EXACT = 1e-6, 1e-9
# Cancelling terms count only if their sum is this many times larger than the error.
_SUM_OVER_ERROR = 1e3
# The number of pairs of branches that are examined, and the least cosine within a pair.
_PAIRS, _SIMILAR_COSINE = 3, 0.8
# Two true branches let the error fall below the second number, even if their cosine is above the
# first.
_MERGED_COSINE, _STALLED_ERROR = 0.99, 3e-13
# Branches with a cosine above this that cancel are diverging, even if the error is at rounding.
_SAME_COSINE = 1 - 1e-7
_STEPS = 8
# Halving the angles between the branches of a diverging fit divides its error by four or more.
_GAIN = 0.7


def is_degenerate(fit: Fit, rounding: float, noise: Callable[[], float]) -> bool:
    """Return whether the fit diverges, given the data's relative `rounding` and other `noise`."""
    sizes = fit.error, float(fit.term_norms.max(initial=1.0)), rounding
    explained, limit = is_at_rounding_level(*sizes), cancellation_limit(*sizes)
    if fit.cancels_beyond(limit):
        return True
    if fit.error > _SUSPECT_ERROR:
        return False
    likeness = np.abs((fit.V.T @ fit.V) * (fit.W.T @ fit.W))
    if np.count_nonzero(likeness > _SIMILAR_COSINE) <= np.count_nonzero(likeness.diagonal()):
        return False
    groups = set(_similar_groups(likeness))
    if fit.error <= _SEEMS_EXACT:
        closest = np.triu(likeness, 1).max()
        merged = fit.error > _STALLED_ERROR and closest > _MERGED_COSINE
        limit = _MILD_CANCELLATION if closest > _SAME_COSINE else limit
        factor = _high_order_cancellations(fit, limit if explained else _MILD_CANCELLATION).max()
        # A true solution would have gone on down to the noise.
        suspect = not explained and (factor > _MILD_CANCELLATION or merged)
        if factor > limit or (suspect and fit.error > ROUNDING_MARGIN * noise()):
            return True
    return not explained and any(_improves_when_merged(fit, list(g)) for g in sorted(groups))


def drop_cancelling_branches(fit: Fit) -> Fit:
    factors = fit.cancellations
    if fit.error <= _SUSPECT_ERROR:
        factors = np.maximum(factors, _high_order_cancellations(fit))
    return fit.select(factors <= _MILD_CANCELLATION)


def _similar_groups(likeness: Array) -> Iterator[tuple[int, ...]]:
    """Yield a few of the closest pairs of branches, each followed by all close to its first."""
    for place in np.argsort(-np.triu(likeness, 1), axis=None)[:_PAIRS]:
        i, j = divmod(int(place), len(likeness))
        if i < j and likeness[i, j] > _SIMILAR_COSINE:
            yield i, j
            yield tuple(np.flatnonzero(likeness[i] > _SIMILAR_COSINE))


def _high_order_cancellations(fit: Fit, harmless: float = _MILD_CANCELLATION) -> Array:
    """Return each branch's worst cancellation factor (r,) once its low orders are left out.

    Large low orders, such as a strong linear part, hide cancellation in the whole terms.

    A factor that is plainly below `harmless` may be given as 1.
    """
    worst = np.ones(fit.rank)
    for lowest in range(1, fit.C.shape[1]):
        products = fit.term_products(fit.C * (np.arange(fit.C.shape[1]) >= lowest))
        if eigenvalues_exceed(products, products.diagonal() / harmless**2):
            continue
        factors = cancellation_factors(products)
        sums = np.sqrt(np.abs(np.diag(products))) / factors
        worst = np.maximum(
            worst, factors * (sums > _SUM_OVER_ERROR * max(fit.error, ROUNDING_ERROR))
        )
    return worst


def _improves_when_merged(fit: Fit, group: list[int]) -> bool:
    """Return whether a descent from halved angles in `group` ends closer and with less error."""
    V, W = np.array(fit.V), np.array(fit.W)
    for F in (V, W):
        aligned = _align_signs(F[:, group])
        F[:, group] = aligned + aligned.mean(axis=1, keepdims=True)
    closer = minimise(Fit(fit.objective, V, W, fit.layout), steps=_STEPS, progress=0.0)
    before, after = (
        np.linalg.norm(_align_signs(f.pairs[:, group]).std(axis=1)) for f in (fit, closer)
    )
    return bool(after < _GAIN * before and closer.error < _GAIN * fit.error)


def _align_signs(columns: Array) -> Array:
    return columns * np.sign(columns[:, 0] @ columns)

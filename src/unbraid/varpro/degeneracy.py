"""Detects a diverging fit: branches that grow and cancel to approach a function of higher rank."""

from collections.abc import Callable, Iterator

import numpy as np

from unbraid.numerics.linalg import Array, eigenvalues_exceed
from unbraid.numerics.optimiser import ROUNDING, minimise
from unbraid.search.criterion import ROUNDINGS, at_rounding, cancellation_limit
from unbraid.varpro.fit import Fit
from unbraid.varpro.gram import cancellations
from unbraid.varpro.moves import keeping

# A term that cancels less than this is as good as any other.
MILD = 4.0
# Beside a much larger term, a diverging fit gets below these errors before its branches have grown.
_SUSPECT, _SEEMS_EXACT = 1e-6, 1e-9
# Terms approach no limit unless their sum is this much larger than the error.
_CLEAR = 1e3
# Pairs of branches that are examined, and the least cosine between them.
_PAIRS, _ALIKE = 3, 0.8
# Even branches with a cosine this high, if they are true ones, let the error fall below this.
_MERGED, _STALLED = 0.99, 3e-13
# Branches this alike that cancel are a diverging fit, even if it has come down to rounding.
_SAME = 1 - 1e-7
_STEPS = 8
# Halving the angles between the branches of a diverging fit divides its error by four or more.
_GAIN = 0.7


def is_degenerate(fit: Fit, rounding: float, noise: Callable[[], float]) -> bool:
    """Whether the fit diverges, given the data's relative `rounding` and other `noise`."""
    sizes = fit.error, float(fit.term_norms.max(initial=1.0)), rounding
    explained, limit = at_rounding(*sizes), cancellation_limit(*sizes)
    if fit.cancels_beyond(limit):
        return True
    if fit.error > _SUSPECT:
        return False
    likeness = np.abs((fit.V.T @ fit.V) * (fit.W.T @ fit.W))
    if np.count_nonzero(likeness > _ALIKE) <= np.count_nonzero(likeness.diagonal()):
        return False
    groups = set(_alike(likeness))
    if fit.error <= _SEEMS_EXACT:
        closest = np.triu(likeness, 1).max()
        merged = fit.error > _STALLED and closest > _MERGED
        limit = MILD if closest > _SAME else limit
        factor = _high_order_cancellations(fit, limit if explained else MILD).max()
        # A true solution would have gone on down to the noise.
        suspect = not explained and (factor > MILD or merged)
        if factor > limit or (suspect and fit.error > ROUNDINGS * noise()):
            return True
    return not explained and any(_gains_by_merging(fit, list(group)) for group in sorted(groups))


def sound_part(fit: Fit) -> Fit:
    """`fit` without the branches that cancel."""
    factors = fit.cancellations
    if fit.error <= _SUSPECT:
        factors = np.maximum(factors, _high_order_cancellations(fit))
    return keeping(fit, factors <= MILD)


def _alike(likeness: Array) -> Iterator[tuple[int, ...]]:
    """The closest pairs of branches, and each with its neighbours."""
    for place in np.argsort(-np.triu(likeness, 1), axis=None)[:_PAIRS]:
        i, j = divmod(int(place), len(likeness))
        if i < j and likeness[i, j] > _ALIKE:
            yield i, j
            yield tuple(np.flatnonzero(likeness[i] > _ALIKE))


def _high_order_cancellations(fit: Fit, harmless: float = MILD) -> Array:
    """Large low orders, such as a strong linear part, hide this in the whole terms.

    A factor that is plainly below `harmless` may be given as 1.
    """
    worst = np.ones(fit.rank)
    for lowest in range(1, fit.C.shape[1]):
        products = fit.term_products(fit.C * (np.arange(fit.C.shape[1]) >= lowest))
        if eigenvalues_exceed(products, products.diagonal() / harmless**2):
            continue
        factors = cancellations(products)
        sums = np.sqrt(np.abs(np.diag(products))) / factors
        worst = np.maximum(worst, factors * (sums > _CLEAR * max(fit.error, ROUNDING)))
    return worst


def _gains_by_merging(fit: Fit, group: list[int]) -> bool:
    """Whether these branches fit better, the closer they come."""
    V, W = np.array(fit.V), np.array(fit.W)
    for F in (V, W):
        aligned = _aligned(F[:, group])
        F[:, group] = aligned + aligned.mean(axis=1, keepdims=True)
    closer = minimise(Fit(fit.objective, V, W, fit.layout), steps=_STEPS, progress=0.0)
    before, after = (np.linalg.norm(_aligned(f.pairs[:, group]).std(axis=1)) for f in (fit, closer))
    return bool(after < _GAIN * before and closer.error < _GAIN * fit.error)


def _aligned(columns: Array) -> Array:
    return columns * np.sign(columns[:, 0] @ columns)

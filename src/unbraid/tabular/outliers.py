"""Finds gross errors in the values, and fits without them.

A residual is gross if it lies beyond what the other residuals' own tail makes plausible. If that
tail falls as a power, or faster, the scaled gaps j log(r_j / r_j+1) between the largest residuals
are exponential (Renyi's representation, as in Hill's estimator). One that is far larger than those
after it parts the outliers from the rest. So heavy tails raise the bar by themselves.

A sharp feature also leaves large residuals, but at neighbouring rows too. Such rows are kept.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from unbraid.errors import InputError
from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples, shares
from unbraid.numerics.linalg import CHUNK_ELEMENTS, EPSILON, Array, IntArray, nonzero, rms
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.validation import EXACT
from unbraid.search.budget import Budget
from unbraid.tabular.features import in_features
from unbraid.verdict.notes.tables import OutliersLeftOut, SuspectsKept
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

Mask = NDArray[np.bool_]

# At most this share of the rows are outliers. The usual residual is measured at the next quantile.
_MOST, _USUAL = 1 / 8, 0.8
# The chance that clean data have an outlier.
_SURE = 0.002
# Residuals are suspect beyond the first multiple of the largest that Gaussian noise would give, if
# any is beyond the second.
_SUSPECT = (1.0, 1.6)
# The gaps that show the tail, and their mean for Gaussian noise, than which none is lighter.
_TAIL, _LIGHTEST = (6, 50), 0.2
# Few gaps say little, so this many are added of a tail that is half as heavy again.
_GUESSED = 8
# A gross error is at least this share of the output's usual deviation.
_GROSS = 0.05
_ROUNDS = 5
# Suspects have misled a fit if it leaves only this share of the others' error without them.
_MISLED = 0.7
# Rows that show the usual size of each of very many outputs.
_FEWEST = 250


def without_outliers(
    samples: Samples,
    fitted: Callable[[Samples, bool], Result],
    sketched: Callable[[Samples, Result], Result],
    budget: Budget,
    require_enough: Callable[[Samples], object],
) -> Result:
    """The result that `fitted` gives for the rows that are no outliers.

    The values of a function that was sampled have none. `fitted` is told to be thorough once any
    row is in doubt. `sketched` gives a rough fit that goes on from a result, and `require_enough`
    refuses too few rows.
    """
    if samples.input_bounds is not None or _MOST * len(samples) < 1:
        return fitted(samples, False)
    results: dict[bytes, Result] = {}

    def without(rows: Mask) -> Result:
        if (key := rows.tobytes()) not in results:
            results[key] = fitted(_discounted(samples, rows), bool(results or rows.any()))
        return results[key]

    def feasible(rows: Mask) -> Mask:
        try:
            return rows if rows.any() and require_enough(_discounted(samples, rows)) else none
        except InputError:
            return none

    none, screen = np.zeros(len(samples), dtype=bool), _Screen(samples)
    result, doubted = without(out := feasible(screen.wild())), np.inf
    for left in reversed(range(_ROUNDS)):
        if result.status is Status.EXACT and screen.matches(result, out):
            return result
        found = screen.gross(result, out)
        # A feature along a new direction can only show in a model that was fitted with it.
        if (found & out & ~screen.placeholders(found)).sum() > 2 and not budget.stop:
            found = screen.gross(result, out, without(none))
        # Rows that may have misled the fit are tested by one without them, while that pays well.
        pays = 2 * result.error.max() < doubted and left > 1 and not budget.stop
        if pays and (more := screen.suspects(result, out) & ~out).any():
            doubted, tested = result.error.max(), feasible(found | more | out)
            # A rough fit can clear them, but only a whole search can convict.
            rough = sketched(_discounted(samples, tested), result) if tested.any() else result
            if not budget.stop and not screen.clears(rough, result, tested, found):
                found = tested
        if budget.stop or ((found := feasible(found)) == out).all():
            break
        # These rows were left out before, and that fit gave them back.
        if found.tobytes() in results and found.sum() > out.sum():
            break
        other = without(found)
        if budget.stop:
            found &= screen.gross(result, out)
            break
        result, out = other, found
    if budget.stop and (rest := np.flatnonzero(found & ~out)).size:
        result = with_notes(result, SuspectsKept(tuple(rest.tolist())))
    return with_outliers(result, np.flatnonzero(out))


def _discounted(samples: Samples, rows: Mask) -> Samples:
    """The samples with no weight on these rows, so that every row keeps its number."""
    if not rows.any():
        return samples
    weights = np.ones(len(samples)) if samples.weights is None else samples.weights
    return revised(samples, weights=(weights.T * ~rows).T)


def with_outliers(
    result: Result, rows: IntArray, unit: str = "row", numbers: Sequence[int] | None = None
) -> Result:
    """The result with these outliers and a note of them, which may give a file's own `numbers`.

    A model that some samples contradict is never exact.
    """
    if not len(rows):
        return result
    notes = [note for note in result.typed_notes if not isinstance(note, OutliersLeftOut)]
    if numbers is None:
        notes.append(OutliersLeftOut(tuple(rows.tolist())))
    else:
        notes.append(OutliersLeftOut(tuple(numbers[row] for row in rows.tolist()), unit))
    doubted = {Status.EXACT: Status.APPROXIMATE}
    trials = tuple(revised(t, status=doubted.get(t.status, t.status)) for t in result.trials)
    status = doubted.get(result.status, result.status)
    return revised(result, status=status, outliers=rows, typed_notes=tuple(notes), trials=trials)


class _Screen:
    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._roots = np.sqrt(shares(samples) * len(samples))

    def wild(self) -> Mask:
        """The rows that stand out before any model is fitted, and would ruin one."""
        Y = self._samples.values
        return _beyond_the_tail(self._relative(np.abs(Y - self._quantile(Y, 0.5))), _SURE)

    def suspects(self, result: Result, out: Mask) -> Mask:
        """The rows that the model predicts poorly from the others, or has bent to meet."""
        U, misses, sizes, spare = self._residuals(result, out)
        scores, sizes = self._relative(misses / spare), sizes / spare.min(axis=1)
        scores *= (
            (sizes > _GROSS) * NormalDist().inv_cdf((1 + _USUAL) / 2) / np.sqrt(2 * np.log(len(U)))
        )
        found = (scores > _SUSPECT[0]) & (scores.max() > _SUSPECT[1])
        model = result.model.unscaled
        for g, v, w in zip(model.branches, model.V.T, model.W.T, strict=True):
            order = np.argsort(x := U @ v)
            jumps = np.abs(np.diff(values := g(x[order])))
            spikes = np.minimum(np.r_[np.inf, jumps], np.r_[jumps, np.inf])
            least = _GROSS / np.max(np.abs(w) / nonzero(self._usual(result)))
            found[order] |= spikes > max(np.ptp(np.quantile(values, [_MOST, 1 - _MOST])), least)
        found &= self._roots.any(axis=1)
        return found & (found.sum() <= _MOST * len(found))

    def gross(self, result: Result, out: Mask, other: Result | None = None) -> Mask:
        """The rows that `result`, which was fitted without those that are `out`, finds gross."""
        (U, misses, sizes, spare), model = self._residuals(result, out), result.model
        scores = self._relative(misses / np.sqrt(spare))
        if not (found := _beyond_the_tail(scores, _SURE) & (sizes > _GROSS)).any():
            return found
        poor = np.flatnonzero((found | (scores > 2 * _SUSPECT[1])) & ~self.placeholders(found))
        if len(poor) < 2:
            return found
        views = np.hstack([U @ model.V, U])
        if other is not None:
            # A branch with as many factors as there are suspects could line up any of them.
            V = other.model.V[:, np.count_nonzero(other.model.V, axis=0) < found.sum() - 1]
            views = np.hstack([views, self._transformed(other)[0] @ V])
        signed = (self._transformed(result)[1] - model.unscaled.values_at(U)) / nonzero(
            self._usual(result)
        )
        # A point that was fitted has spoilt its neighbours' residuals, so they say nothing yet.
        return found & ~(out & in_features(poor, signed, U, views))

    def matches(self, result: Result, out: Mask) -> bool:
        """Return whether an exact model, fitted without the rows that are `out`, meets them too."""
        return not out.any() or self._residuals(result, out)[2][out].max() <= EXACT

    def clears(self, rough: Result, result: Result, tested: Mask, known: Mask) -> bool:
        """Whether a fit without these rows finds none newly gross, and suits the rest no better."""
        own, before = (rms(self._residuals(r, tested)[2][~tested]) for r in (rough, result))
        return bool(own > _MISLED * before and not (self.gross(rough, tested) & ~known).any())

    def _transformed(self, result: Result) -> list[Array]:
        """The points and the values on the model's scales. What has no logarithm is far off."""
        found = [self._samples.points, self._samples.values]
        for k, logs in enumerate(result.model.log_masks):
            if logs.any():
                found[k] = np.where(
                    logs, np.log(np.maximum(found[k], np.finfo(float).tiny)), found[k]
                )
        return found

    def _usual(self, result: Result) -> Array:
        """(n,): each output's usual deviation from its median."""
        Y = self._transformed(result)[1]
        return self._quantile(np.abs(Y - self._quantile(Y, 0.5)), _USUAL)

    def _residuals(self, result: Result, out: Mask) -> tuple[Array, Array, Array, Array]:
        """The points; the misses (N, n); their sizes (N,); their variances over the noise's."""
        (U, Y), predictor = self._transformed(result), result.predictor
        misses, spare = np.abs(Y - result.model.unscaled.values_at(U)), np.ones((1, 1))
        # An exact model may meet most rows to the last bit, which would leave no usual miss.
        usual = self._usual(result)
        misses = np.maximum(misses, EPSILON * usual)
        if len(U) <= 2 * EXAMINED_ROWS:
            # A fitted point has drawn the model toward itself, and any other has not.
            own = predictor.variances(U) * self._roots**2 / nonzero(predictor.noise)
            spare = np.where(out[:, None], 1 + own, np.maximum(1 - own, 1 / len(U)))
        return U, misses, self._relative(misses, usual), spare

    def placeholders(self, found: Mask) -> Mask:
        """Those of the rows that share one value, such as -999, where the others seldom do."""
        shared = np.zeros(len(found), dtype=bool)
        for y in self._samples.values.T if found.any() else ():
            others = y[~found][:EXAMINED_ROWS]
            if 2 * len(np.unique(others)) > len(others):
                _, labels, counts = np.unique(y[found], return_inverse=True, return_counts=True)
                shared[found] |= counts[labels] > 2
        return shared

    def _quantile(self, A: Array, share: float) -> Array:
        """(n,): of each column's entries that have weight."""
        step = -(-len(A) // min(5 * EXAMINED_ROWS, max(CHUNK_ELEMENTS // A.shape[1], _FEWEST)))
        if self._roots.all():
            return np.quantile(A[::step], share, axis=0)
        weighed = np.broadcast_to(self._roots > 0, A.shape)
        return np.array([np.quantile(a[own], share) for a, own in zip(A.T, weighed.T, strict=True)])

    def _relative(self, misses: Array, usual: Array | None = None) -> Array:
        """(N,): the largest of each row's weighted misses, over their output's usual one."""
        misses = np.where(self._roots > 0, misses, 0.0) * self._roots
        usual = self._quantile(misses, _USUAL) if usual is None else usual
        return np.max(misses / np.where(usual > 0, usual, nonzero(misses.max(axis=0))), axis=1)


def _beyond_the_tail(scores: Array, level: float) -> Mask:
    """The largest scores, down to the last gap that is too wide for the tail below it."""
    most, k = int(_MOST * len(scores)), int(np.clip(_MOST * len(scores), *_TAIL))
    order = np.argsort(-scores)[: most + k + 1]
    logs, j = np.log(np.clip(scores[order], 1e-3, 1e300)), np.arange(1, len(order))
    gaps = j * (logs[:-1] - logs[1:])
    totals = np.cumsum(gaps)
    tails = np.maximum(totals[k:] - totals[:-k], k * _LIGHTEST) + _GUESSED * 1.5 * _LIGHTEST
    j, gaps = j[: len(tails)], gaps[: len(tails)]
    # Many points must still stand well apart, since rounded values leave small gaps everywhere.
    wide = ((1 + gaps / tails) ** -(k + _GUESSED) < level / j**2) & (gaps > j * np.log(1.5))
    found = np.zeros(len(scores), dtype=bool)
    found[order[: j[wide].max(initial=0)]] = True
    return found

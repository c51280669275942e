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
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, normalised_weights
from unbraid.numerics.linalg import CHUNK_ELEMENTS, EPSILON, Array, IntArray, safe_divisor
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.validation import EXACT
from unbraid.search.budget import Budget
from unbraid.tabular.features import FALSE_ALARM_RATE, feature_mask
from unbraid.verdict.doubts import TYPICAL_QUANTILE
from unbraid.verdict.notes.tables import OutliersLeftOut, SuspectsKept
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

Mask = NDArray[np.bool_]

# The largest share of the rows that may be outliers.
_MOST_SHARE = 1 / 8
# Residuals are suspect beyond the first multiple of the largest that Gaussian noise would give, if
# any is beyond the second.
_SUSPECT = (1.0, 1.6)
# The least and the most gaps from which the tail is estimated.
_TAIL = 6, 50
# As a prior, this many gaps are added with this mean. Gaussian noise gives a mean of about 0.2.
_PRIOR_GAPS, _PRIOR_MEAN = 8, 0.3
# A gross error is at least this share of the output's typical deviation.
_GROSS = 0.05
_ROUNDS = 5
# A quantile is taken over at least this many rows, however many outputs there are.
_LEAST_ROWS = 250


def fit_without_outliers(
    samples: Samples,
    fit: Callable[[Samples, bool], Result],
    rough_fit: Callable[[Samples, Result], Result],
    budget: Budget,
    require_enough: Callable[[Samples], object],
) -> Result:
    """Return the result of `fit` for the rows that are not outliers.

    The values of a sampled function have none. `fit(samples, thorough)` is told to be thorough once
    any row is in doubt. `rough_fit` makes a quick fit that starts from a result, and
    `require_enough` raises an `InputError` for too few rows.
    """
    if samples.input_bounds is not None or _MOST_SHARE * len(samples) < 1:
        return fit(samples, False)
    results: dict[bytes, Result] = {}

    def without(rows: Mask) -> Result:
        """Return the fit without these rows, which is made only once."""
        if (key := rows.tobytes()) not in results:
            results[key] = fit(with_zero_weight(samples, rows), bool(results or rows.any()))
        return results[key]

    def if_feasible(rows: Mask) -> Mask:
        """Return the mask itself if enough other rows remain to fit, or else an empty mask."""
        try:
            return rows if rows.any() and require_enough(with_zero_weight(samples, rows)) else none
        except InputError:
            return none

    none, screen = np.zeros(len(samples), dtype=bool), _OutlierScreen(samples)
    result, last_tested_error = without(out := if_feasible(screen.extreme_values())), np.inf
    for rounds_left in reversed(range(_ROUNDS)):
        if result.status is Status.EXACT and screen.matches(result, out):
            return result
        flagged = screen.gross_errors(result, out)
        # A feature along a new direction can only show in a model that was fitted with it.
        if (flagged & out & ~screen.placeholders(flagged)).sum() > 2 and not budget.stop:
            flagged = screen.gross_errors(result, out, without(none))
        # Suspect rows are tested by a fit without them, as long as each test halves the error.
        pays = 2 * result.error.max() < last_tested_error and rounds_left > 1 and not budget.stop
        if pays and (more := screen.suspects(result, out) & ~out).any():
            last_tested_error, tested = result.error.max(), if_feasible(flagged | more | out)
            # A rough fit can show that they are harmless, but only a full search that they are not.
            rest_only = with_zero_weight(samples, tested)
            rough = rough_fit(rest_only, result) if tested.any() else result
            if not budget.stop and (screen.gross_errors(rough, tested) & ~flagged).any():
                flagged = tested
        if budget.stop or ((flagged := if_feasible(flagged)) == out).all():
            break
        # Avoid a cycle: these rows were left out before, and that fit cleared some of them.
        if flagged.tobytes() in results and flagged.sum() > out.sum():
            break
        other = without(flagged)
        if budget.stop:
            flagged &= screen.gross_errors(result, out)
            break
        result, out = other, flagged
    if budget.stop and (rest := np.flatnonzero(flagged & ~out)).size:
        result = with_notes(result, SuspectsKept(tuple(rest.tolist())))
    return with_outliers(result, np.flatnonzero(out))


def with_zero_weight(samples: Samples, rows: Mask) -> Samples:
    """Return the samples with zero weight on these rows, so that every row keeps its number."""
    if not rows.any():
        return samples
    weights = np.ones(len(samples)) if samples.weights is None else samples.weights
    return replace_fields(samples, weights=(weights.T * ~rows).T)


def with_outliers(
    result: Result, rows: IntArray, unit: str = "row", numbers: Sequence[int] | None = None
) -> Result:
    """Return the result with these outliers and a note, which may give a file's own `numbers`.

    A model that some samples contradict is never exact.
    """
    if not len(rows):
        return result
    notes = [note for note in result.typed_notes if not isinstance(note, OutliersLeftOut)]
    if numbers is None:
        notes.append(OutliersLeftOut(tuple(rows.tolist())))
    else:
        notes.append(OutliersLeftOut(tuple(numbers[row] for row in rows.tolist()), unit))
    demotion = {Status.EXACT: Status.APPROXIMATE}
    trials = tuple(
        replace_fields(t, status=demotion.get(t.status, t.status)) for t in result.trials
    )
    status = demotion.get(result.status, result.status)
    return replace_fields(
        result, status=status, outliers=rows, typed_notes=tuple(notes), trials=trials
    )


class _OutlierScreen:
    """Tests for outliers among the rows of one table. `out` masks the rows left out of a fit."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._roots = np.sqrt(normalised_weights(samples) * len(samples))

    def extreme_values(self) -> Mask:
        """Return the rows so far from the median that they would ruin any fit."""
        Y = self._samples.values
        sizes = self._row_sizes(np.abs(Y - self._quantile(Y, 0.5)))
        return _beyond_the_tail(sizes, FALSE_ALARM_RATE)

    def suspects(self, result: Result, out: Mask) -> Mask:
        """Return rows with large leave-one-out residuals or at spikes, or none if too many."""
        U, residuals, sizes, variances = self._residuals(result, out)
        scores, sizes = self._row_sizes(residuals / variances), sizes / variances.min(axis=1)
        gaussian_typical = NormalDist().inv_cdf((1 + TYPICAL_QUANTILE) / 2)
        scores *= (sizes > _GROSS) * gaussian_typical / np.sqrt(2 * np.log(len(U)))
        is_suspect = (scores > _SUSPECT[0]) & (scores.max() > _SUSPECT[1])
        model = result.model.unscaled
        for g, v, w in zip(model.branches, model.V.T, model.W.T, strict=True):
            order = np.argsort(x := U @ v)
            jumps = np.abs(np.diff(values := g(x[order])))
            spikes = np.minimum(np.r_[np.inf, jumps], np.r_[jumps, np.inf])
            min_spike = _GROSS / np.max(np.abs(w) / safe_divisor(self._typical_deviation(result)))
            central_range = np.ptp(np.quantile(values, [_MOST_SHARE, 1 - _MOST_SHARE]))
            is_suspect[order] |= spikes > max(central_range, min_spike)
        is_suspect &= self._roots.any(axis=1)
        return is_suspect & (is_suspect.sum() <= _MOST_SHARE * len(is_suspect))

    def gross_errors(self, result: Result, out: Mask, other: Result | None = None) -> Mask:
        """Return the rows whose residuals under `result` are gross errors.

        Rows that are `out` are excused if they form a sharp feature, also along `other`'s V.
        """
        (U, residuals, sizes, variances), model = self._residuals(result, out), result.model
        scores = self._row_sizes(residuals / np.sqrt(variances))
        if not (gross := _beyond_the_tail(scores, FALSE_ALARM_RATE) & (sizes > _GROSS)).any():
            return gross
        poor = np.flatnonzero((gross | (scores > 2 * _SUSPECT[1])) & ~self.placeholders(gross))
        if len(poor) < 2:
            return gross
        views = np.hstack([U @ model.V, U])
        if other is not None:
            # A branch with as many factors as there are suspects could line up any of them.
            V = other.model.V[:, np.count_nonzero(other.model.V, axis=0) < gross.sum() - 1]
            views = np.hstack([views, self._on_model_scales(other)[0] @ V])
        signed = self._on_model_scales(result)[1] - model.unscaled.values_at(U)
        signed = signed / safe_divisor(self._typical_deviation(result))
        # A point that was fitted has spoilt its neighbours' residuals, so they say nothing yet.
        return gross & ~(out & feature_mask(poor, signed, U, views))

    def matches(self, result: Result, out: Mask) -> bool:
        """Return whether an exact model, fitted without the rows that are `out`, meets them too."""
        return not out.any() or self._residuals(result, out)[2][out].max() <= EXACT

    def _on_model_scales(self, result: Result) -> list[Array]:
        """Return the points and values on the model's scales. A log of x <= 0 is very negative."""
        arrays = [self._samples.points, self._samples.values]
        for k, logs in enumerate(result.model.log_masks):
            if logs.any():
                arrays[k] = np.where(
                    logs, np.log(np.maximum(arrays[k], np.finfo(float).tiny)), arrays[k]
                )
        return arrays

    def _typical_deviation(self, result: Result) -> Array:
        """Return each output's typical absolute deviation from its median, of shape (n,)."""
        Y = self._on_model_scales(result)[1]
        return self._quantile(np.abs(Y - self._quantile(Y, 0.5)), TYPICAL_QUANTILE)

    def _residuals(self, result: Result, out: Mask) -> tuple[Array, Array, Array, Array]:
        """Return the points, the absolute residuals (N, n), their sizes and their variances.

        A row's size is its largest residual, relative to the output's typical deviation. The
        variances are relative to that of the noise.
        """
        (U, Y), predictor = self._on_model_scales(result), result.predictor
        residuals, variances = np.abs(Y - result.model.unscaled.values_at(U)), np.ones((1, 1))
        # An exact model may meet most rows to the last bit, which would leave no typical residual.
        typical = self._typical_deviation(result)
        residuals = np.maximum(residuals, EPSILON * typical)
        if len(U) <= 2 * EXAMINED_ROWS:
            # A fitted point has drawn the model toward itself, and any other has not.
            leverages = predictor.variances(U) * self._roots**2 / safe_divisor(predictor.noise)
            variances = np.where(out[:, None], 1 + leverages, np.maximum(1 - leverages, 1 / len(U)))
        return U, residuals, self._row_sizes(residuals, typical), variances

    def placeholders(self, flagged: Mask) -> Mask:
        """Return those `flagged` rows that share a value, such as -999, where others seldom do."""
        shared = np.zeros(len(flagged), dtype=bool)
        for y in self._samples.values.T if flagged.any() else ():
            others = y[~flagged][:EXAMINED_ROWS]
            if 2 * len(np.unique(others)) > len(others):
                _, labels, counts = np.unique(y[flagged], return_inverse=True, return_counts=True)
                shared[flagged] |= counts[labels] > 2
        return shared

    def _quantile(self, A: Array, share: float) -> Array:
        """Return a quantile (n,) of each column of A, over weighted entries or a subsample."""
        step = -(-len(A) // min(5 * EXAMINED_ROWS, max(CHUNK_ELEMENTS // A.shape[1], _LEAST_ROWS)))
        if self._roots.all():
            return np.quantile(A[::step], share, axis=0)
        weighed = np.broadcast_to(self._roots > 0, A.shape)
        return np.array([np.quantile(a[w], share) for a, w in zip(A.T, weighed.T, strict=True)])

    def _row_sizes(self, residuals: Array, typical: Array | None = None) -> Array:
        """Return each row's largest weighted residual (N,), over its output's `typical` one."""
        residuals = np.where(self._roots > 0, residuals, 0.0) * self._roots
        typical = self._quantile(residuals, TYPICAL_QUANTILE) if typical is None else typical
        units = np.where(typical > 0, typical, safe_divisor(residuals.max(axis=0)))
        return np.max(residuals / units, axis=1)


def _beyond_the_tail(scores: Array, alpha: float) -> Mask:
    """Mask the top scores, down to the last gap too wide for its tail at significance `alpha`."""
    max_count, k = int(_MOST_SHARE * len(scores)), int(np.clip(_MOST_SHARE * len(scores), *_TAIL))
    order = np.argsort(-scores)[: max_count + k + 1]
    logs, j = np.log(np.clip(scores[order], 1e-3, 1e300)), np.arange(1, len(order))
    gaps = j * (logs[:-1] - logs[1:])
    totals = np.cumsum(gaps)
    tails = totals[k:] - totals[:-k] + _PRIOR_GAPS * _PRIOR_MEAN
    j, gaps = j[: len(tails)], gaps[: len(tails)]
    # Many points must still stand well apart, since rounded values leave small gaps everywhere.
    wide = ((1 + gaps / tails) ** -(k + _PRIOR_GAPS) < alpha / j**2) & (gaps > j * np.log(1.5))
    mask = np.zeros(len(scores), dtype=bool)
    mask[order[: j[wide].max(initial=0)]] = True
    return mask

"""Estimates each input's dead time from a long ARX model.

The dead time is the number of first lags that a likelihood-ratio test leaves out. The
square of each input is a regressor too, since an even response has no linear part.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.dynamics.output_error.equations import RIDGE
from unbraid.dynamics.output_error.records import Record
from unbraid.numerics.linalg import Array, column_std, safe_divisor
from unbraid.search.budget import Budget

_MOST_COLUMNS, _OUTPUT_LAGS = 600, 8
# The fewest fitted samples for each regressor of a linear regression.
SAMPLES_PER_TERM = 5


def dead_times(records: Sequence[Record], budget: Budget, least: int = 0) -> tuple[int, ...]:
    """Return each input's first lag from `least` on that affects an output, or else `least`.

    Under feedback the present input reacts to the output, so its lag 0 must be left out.
    """
    records = [r.part(slice(least, None))._replace(u=r.u[: len(r.u) - least]) for r in records]
    (m, p), lengths = (records[0].u.shape[1], records[0].y.shape[1]), [len(r.y) for r in records]
    rows = sum(int(record.fitted.sum()) for record in records)
    columns = min(_MOST_COLUMNS, rows // SAMPLES_PER_TERM)
    span = min(columns // (2 * m), int(np.median(lengths)) // 4)
    if span < 3 or budget.is_overdue:
        return (least,) * m
    table = _regressors_and_targets(records, span)
    gram = table.T @ table / max(len(table), 1)
    budget.spend(table.size * len(gram))
    return tuple(least + _dead_time(gram, len(table), k, span, p) for k in range(m))


def _regressors_and_targets(records: Sequence[Record], span: int) -> Array:
    """Return a row for each fitted sample, in standardised signals.

    Its columns: each input and its square by lag, oldest first; a one; past outputs; the targets.
    """
    U, Y = np.vstack([r.u for r in records]), np.vstack([r.y for r in records])
    parts = []
    for record in (record for record in records if len(record.y) >= span):
        u = (record.u - U.mean(axis=0)) / safe_divisor(column_std(U))
        y = (record.y - Y.mean(axis=0)) / safe_divisor(column_std(Y))
        kept = record.fitted[span - 1 :]
        driven = sliding_window_view(np.stack([u, u**2], axis=2), span, axis=0)[kept].swapaxes(2, 3)
        past = sliding_window_view(y, span, axis=0)[kept, :, -1 - _OUTPUT_LAGS :].swapaxes(1, 2)
        flat = (block.reshape(len(block), np.prod(block.shape[1:])) for block in (driven, past))
        parts.append(np.c_[next(flat), np.ones(len(past)), next(flat)])
    return np.vstack(parts)


def _dead_time(gram: Array, rows: int, k: int, span: int, p: int) -> int:
    """Return the dead time of input k, from the Gram matrix of the regressors and the p outputs.

    One Cholesky factor gives the residual variance as the input's lags are added, oldest first.
    """
    lags, targets = 2 * span * k + np.arange(2 * span), len(gram) - p + np.arange(p)
    order = np.r_[np.setdiff1d(np.arange(len(gram) - p), lags), lags, targets]
    ridge = RIDGE * (gram.diagonal() + 1)
    factor = np.linalg.cholesky((gram + np.diag(ridge))[np.ix_(order, order)])[-p:]
    gains = (factor[:, -p - 2 * span : -p] ** 2).reshape(p, span, 2).sum(axis=2)[:, ::-1]
    # Column d is the residual variance when only the lags from d on are used.
    variances = (
        np.sum(factor[:, -p:] ** 2, axis=1, keepdims=True) + np.c_[np.zeros(p), gains.cumsum(1)]
    )
    # Differences at the level of the ridge tell nothing, as in a record without noise.
    variances += 1e3 * RIDGE
    # A useless lag gains a chi-square of 2 p degrees. Charge its mean plus two standard deviations.
    cost = 2 * p + 4 * p**0.5
    scores = max(rows - len(gram), 1) * np.log(variances).sum(axis=0) - cost * np.arange(span + 1)
    # A lag must gain clearly more than the best of `span` useless lags would by chance.
    first = int(np.argmax(scores - np.minimum.accumulate(scores) > 3 * np.log(max(rows, 2) * span)))
    # Dropping `first` lags is clearly too many, so take the best score among the shorter delays.
    return int(np.argmin(scores[:first])) if first else 0

"""Tests of whether the recorded inputs move enough to determine a model.

An input is persistently exciting of order n if n shifted copies of it are linearly independent. A
ramp about its mean has the order 1, and each sine adds 2. The copies of a smooth input are nearly
equal if they lie one sample apart, so wider spacings are tried too.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from unbraid.dynamics.loop import Loop
from unbraid.numerics.linalg import Array, column_std, mean_and_std
from unbraid.verdict.notes.diagnosis import (
    ConstantInput,
    InputsMoveTogether,
    PoorExcitation,
    WeakInput,
)

# A component counts if it has this share of an input's variance, which is 1% of its amplitude.
_FAINTEST = 1e-4
# Inputs move together if a combination of them has under 3% of their amplitude.
_TOGETHER = 1e-3
# An input of six sines or more is a designed one, and passes whatever the order of the model.
_HIGHEST_ORDER = 12
# The number of samples at which the shifted copies are compared.
_COMPARED = 4000


class ExcitationWarning(UserWarning):
    """An input never changes, excites too little, or moves together with others."""


def excitation_notes(
    U: Sequence[Array], loop: Loop, names: Sequence[str]
) -> Iterator[PoorExcitation]:
    """Yield a note for each way in which the inputs (T, m) leave the plant `loop` undetermined."""
    every = np.vstack(U)
    mean, spread = mean_and_std(every)
    for k, name in enumerate(names):
        if not spread[k]:
            yield ConstantInput(name)
            continue
        signals = [(u[:, k] - mean[k]) / spread[k] for u in U]
        needed = _needed_order(loop, k)
        if not _has_steps(signals) and (order := excitation_order(signals, needed)) < needed:
            yield WeakInput(name, order, needed)
    varying = np.flatnonzero(spread)
    if len(together := varying[_dependent_columns(((every - mean)[:, varying]) / spread[varying])]):
        yield InputsMoveTogether(tuple(names[k] for k in together))


def _needed_order(loop: Loop, k: int) -> int:
    """Return one more than the coefficients of a transfer function from input k, within limits.

    With no more equations than coefficients, the model would match any plant whatever.
    """
    poles = len(loop.fed[0])
    zeros = max(poles, sum(channel == loop.width + k for channel, _ in loop.taps))
    return int(np.clip(poles + zeros + 1, 3, _HIGHEST_ORDER))


def _has_steps(signals: Sequence[Array]) -> bool:
    """Return whether a standardised input mostly rests, and jumps by its own spread or more.

    A step holds every frequency, but shifted copies would miss one near the end of a record.
    """
    changes = np.abs(np.concatenate([np.diff(u) for u in signals]))
    return bool(changes.max(initial=0) >= 1 and np.quantile(changes, 0.9) == 0)


def excitation_order(signals: Sequence[Array], most: int) -> int:
    """Return the order of persistent excitation of a standardised input's records, up to `most`."""
    order, spacing = 0, max(map(len, signals)) // (2 * most)
    if not spacing:
        # Such short records cannot show the order, and are given the benefit of the doubt.
        return most
    joined, lengths = np.concatenate(signals), [len(u) for u in signals]
    age = np.concatenate([np.arange(length) for length in lengths])
    while spacing and order < most:
        lags = spacing * np.arange(most)
        rows = np.flatnonzero(age >= lags[-1])
        rows = np.random.default_rng(0).permutation(rows)[:_COMPARED]
        variances = np.linalg.eigvalsh(np.cov(joined[rows[:, None] - lags], rowvar=False))
        order, spacing = max(order, int(np.sum(variances > _FAINTEST))), spacing // 2
    return order


def _dependent_columns(A: Array) -> np.ndarray:
    """Return a mask of the standardised columns that the other columns almost determine."""
    # The ridge keeps the inverse finite, and is too small to decide anything.
    correlations = A.T @ A / len(A) + _TOGETHER**2 * np.eye(A.shape[1])
    return 1 / np.diag(np.linalg.inv(correlations)) < _TOGETHER


def two_level_inputs(U: Sequence[Array], names: Sequence[str]) -> tuple[str, ...]:
    """Return the names of the inputs that take exactly two values."""
    every = np.vstack(U)
    at_an_end = (every == every.min(axis=0)) | (every == every.max(axis=0))
    has_two = at_an_end.all(axis=0) & (column_std(every) > 0)
    return tuple(names[k] for k in np.flatnonzero(has_two))

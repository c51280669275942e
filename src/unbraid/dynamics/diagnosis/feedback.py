"""Tests whether the inputs of some records react to their outputs, as under a controller.

A long ARX model gives the part of each output that no earlier signal explains. A planned input owes
nothing to that innovation, so Granger's test asks whether its past helps to predict the input.

A controller without dither acts within the sample, which no such test can tell from feedthrough.
But its setpoint moves in steps, and so is not Gaussian. The direction of the effect then shows in
which of the two regressions between the innovations leaves independent parts (pairwise LiNGAM).
Where the steps outweigh the disturbances, it shows in that they do not reach the output at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

from unbraid.dynamics.output_error.records import Record, search_pieces
from unbraid.dynamics.output_error.task import SEARCH_VALUES
from unbraid.dynamics.structures.dead_time import SAMPLES_PER_TERM
from unbraid.numerics.linalg import (
    Array,
    column_std,
    least_squares,
    mean_and_std,
    rms,
    safe_divisor,
)
from unbraid.search.criterion import CHI_SQUARE_LEVEL

_MOST_LAGS = 20
# The past is also averaged by lags with these poles, since integral action is slow.
_POLES = 0.0, 0.6, 0.9, 0.98
# Feedback is strong if it explains this share of what is new in an input.
_STRONG_SHARE = 0.01
# An innovation below this share of its signal is only rounding.
_ROUNDING = 1e-6
# An input steps where its innovation is beyond this many of its usual deviations.
_STEP = 4
# Steps do not reach an output if its slope at them is below this share of that between them, and
# its innovations there are within this factor of their usual size.
_ABSENT, _USUAL = 0.3, 2
# Entropies, in nats, differ clearly beyond this number over the root of the number of samples.
_ENTROPY_SCATTER = 5


class InputReactions(NamedTuple):
    """The inputs that react to the outputs, and whether any does so strongly.

    A weak reaction may be only the trace of a nonlinear plant.
    """

    inputs: tuple[int, ...] = ()
    is_strong: bool = False


def find_feedback(records: Sequence[Record]) -> InputReactions:
    """Return the inputs that react to the outputs. A periodic input is planned, so it cannot."""
    pieces = search_pieces(tuple(records), SEARCH_VALUES)
    if (table := _lagged_signals([piece for piece in pieces if not piece.period])) is None:
        return InputReactions()
    U, Y, past_inputs, past_outputs, ends = table
    past = np.c_[past_inputs, past_outputs]
    new_inputs, new_outputs = _unexplained(U, past), _unexplained(Y, past)
    new_outputs = new_outputs[:, column_std(new_outputs) > _ROUNDING]
    if not new_outputs.size:
        return InputReactions()
    # Feedthrough passes on what is new in the inputs, so the past of that must not count.
    own, averages = (
        np.vstack([_past_averages(part) for part in np.split(new, ends[:-1])])
        for new in (_unexplained(U, past_inputs), new_outputs)
    )
    causes, effects = (_unexplained(z, np.c_[past_inputs, own]) for z in (averages, U))
    shares, between_steps = {}, False
    for k in np.flatnonzero(column_std(effects) > _ROUNDING).tolist():
        at_once = max(_instant_share(new_inputs[:, k], output) for output in new_outputs.T)
        share = max(_lagged_share(effects[:, k], causes, U.shape[1]), at_once)
        reacts = any(_reacts_between_steps(new_inputs[:, k], y, U.shape[1]) for y in new_outputs.T)
        if share or reacts:
            shares[k], between_steps = share, between_steps or reacts
    is_strong = max(shares.values(), default=0) >= _STRONG_SHARE
    return InputReactions(tuple(shares), is_strong or between_steps)


class _LaggedSignals(NamedTuple):
    """Standardised signals with their pasts, a row for each sample, and where each record ends."""

    inputs: Array
    outputs: Array
    past_inputs: Array
    past_outputs: Array
    ends: np.ndarray


def _lagged_signals(records: Sequence[Record]) -> _LaggedSignals | None:
    """Return the records with as many lags as their samples allow, or None if those are too few."""
    if not records:
        return None
    signals = [np.c_[r.u, r.y][r.scored] for r in records]
    (mean, sizes), m = mean_and_std(np.vstack(signals)), records[0].u.shape[1]
    terms = sum(map(len, signals)) // (2 * SAMPLES_PER_TERM * len(mean)) - len(_POLES)
    if (count := min(_MOST_LAGS, terms, max(map(len, signals)) // 4)) < 2:
        return None
    parts = []
    for z in ((z - mean) / safe_divisor(sizes) for z in signals if len(z) > count):
        past = np.stack([z[count - lag : -lag] for lag in range(1, count + 1)], axis=1)
        past_u, past_y = (side.reshape(len(past), -1) for side in np.split(past, [m], axis=2))
        past_u = np.c_[past_u, _past_averages(z[:, :m])[count:, m:]]
        parts.append((z[count:, :m], z[count:, m:], past_u, past_y))
    U, Y, past_inputs, past_outputs = map(np.vstack, zip(*parts, strict=True))
    return _LaggedSignals(U, Y, past_inputs, past_outputs, np.cumsum([len(p[0]) for p in parts]))


def _past_averages(signals: Array) -> Array:
    """Return the exponentially weighted means of each signal's past, for each of the poles."""
    return np.hstack([signal.lfilter([0, 1 - a], [1, -a], signals, axis=0) for a in _POLES])


def _unexplained(targets: Array, regressors: Array) -> Array:
    """Return the residuals of a least-squares fit with a constant."""
    targets, regressors = targets - targets.mean(axis=0), regressors - regressors.mean(axis=0)
    return targets - regressors @ least_squares(regressors, targets)


def _lagged_share(effect: Array, causes: Array, tests: int) -> float:
    """Return the share of the effect that the causes explain, or 0 if that may be chance.

    The score test allows for unequal variances, since a stepped input is new only now and then.
    """
    scores = causes * effect[:, None]
    statistic = scores.sum(axis=0) @ least_squares(scores, np.ones(len(scores)))
    if special.chdtrc(causes.shape[1], statistic) > CHI_SQUARE_LEVEL / tests:
        return 0.0
    return float(1 - _unexplained(effect, causes).var() / effect.var())


def _instant_share(new_input: Array, new_output: Array) -> float:
    """Return the share of an input's innovation that an output's clearly causes, or else 0."""
    u, y = (z / safe_divisor(z.std()) for z in (new_input, new_output))
    correlation = float(np.mean(u * y))
    if correlation**2 < _STRONG_SHARE:
        return 0.0
    with np.errstate(all="ignore"):
        feedback, feedthrough = (
            stats.differential_entropy(np.c_[cause, effect - correlation * cause]).sum()
            for cause, effect in ((y, u), (u, y))
        )
        return correlation**2 if feedthrough - feedback > _ENTROPY_SCATTER / len(u) ** 0.5 else 0.0


def _reacts_between_steps(new_input: Array, new_output: Array, tests: int) -> bool:
    """Return whether the innovations go together between the input's steps, but not at them.

    Feedthrough would pass on the steps too, so the output must be the cause.
    """
    is_step = np.abs(new_input) > _STEP * stats.median_abs_deviation(new_input, scale="normal")
    if not is_step.any():
        return False
    u, y = (z[~is_step] - z[~is_step].mean() for z in (new_input, new_output))
    if _lagged_share(u, y[:, None], tests) < _STRONG_SHARE:
        return False
    steps, responses = new_input[is_step], new_output[is_step]
    is_absent = abs(steps @ responses) / (steps @ steps) < _ABSENT * abs(u @ y) / (u @ u)
    return bool(is_absent and rms(responses) < _USUAL * rms(y))

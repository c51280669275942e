"""First-order and total Sobol indices, by a symmetric pick-freeze estimator.

Take independent points a and b, and let a' and b' be those with input k exchanged. With
d = f(a') - f(a) and e = f(b) - f(b'),

    first = E[2 d e] / D,    total = E[d^2 + e^2] / D,    D = E[(f(a) - f(b))^2 + (f(a') - f(b'))^2]

D is four times the variance. So first <= total in any sample, the two agree for an input that only
adds to the output, and a small index has a small error. The points are doubled, for each input,
until its indices have settled.
"""

from typing import NamedTuple

import numpy as np

from unbraid.importance.box import BATCH, Box
from unbraid.importance.swaps import ChainSwaps, Swaps, swap_cost, swaps_of
from unbraid.numerics.linalg import EPSILON, Array, safe_divisor

# The spread among this many stretches of the sequence gives the standard error. That overstates
# it, because the stretches fill each other's gaps.
_STRETCHES = 8
# The points are not doubled past this many batches, or past this many computed values of inputs,
# branches and outputs.
_MOST_BATCHES, _MOST_WORK = 256, 2e8


class Indices(NamedTuple):
    """First-order and total Sobol indices, for each output and input."""

    first: Array  # (n, m)
    total: Array  # (n, m)
    error: float  # the largest standard error


def indices(box: Box, tolerance: float) -> Indices:
    """Estimate the Sobol indices, to a standard error of `tolerance` if the work limit allows."""
    model = box.model
    n, m = len(model.outputs), len(model.inputs)
    estimates, errors = np.zeros((2, n, m)), np.zeros(m)
    sums: dict[int, list[Array]] = {c: [] for c in range(len(box.columns))}
    costs = [2 * BATCH * swap_cost(model, inputs) for inputs in box.columns]
    drawing = 2 * BATCH * (m + model.rank)
    batches, count, work, centre, scale = box.batches(2), 0, 0, None, None
    while sums:
        swaps = swaps_of(model, next(batches), centre)
        if scale is None:
            centre = swaps.centre
            scale = ~swaps.constant / safe_divisor(np.ptp(swaps.values, axis=1))
        for c, parts in sums.items():
            parts.append(_estimator_sums(swaps, box.columns[c], scale))
        count, work = count + 1, work + drawing + sum(costs[c] for c in sums)
        if count.bit_count() > 1:
            continue
        for c in list(sums):
            estimate, error = _estimate(np.concatenate(sums[c], axis=2))
            estimates[:, :, box.columns[c]], errors[box.columns[c]] = estimate[..., None], error
            if not error > tolerance:
                del sums[c]
        doubling = count * (drawing + sum(costs[c] for c in sums))
        if count == _MOST_BATCHES or work + doubling > _MOST_WORK:
            break
    # Branches that cancel leave an input of no effect with the square of a rounding error.
    estimates[:, estimates[1] < EPSILON] = 0
    first, total = np.clip(estimates, 0, 1)
    return Indices(np.minimum(first, total), total, float(errors.max(initial=0)))


def _estimator_sums(swaps: Swaps | ChainSwaps, inputs: np.ndarray, scale: Array) -> Array:
    """Return the estimator's two numerators and D, summed over each stretch: (3, n, stretches).

    `scale` (n,) multiplies the outputs, to keep their squares from overflow and underflow.
    """
    changes = swaps.changes(inputs, np.roll(swaps.Z[inputs], BATCH, axis=1)) * scale[:, None]
    d, e = changes[:, :BATCH], -changes[:, BATCH:]
    gap = (swaps.values[:, :BATCH] - swaps.values[:, BATCH:]) * scale[:, None]
    terms = np.array([2 * d * e, d**2 + e**2, gap**2 + (gap + d + e) ** 2])
    return terms.reshape(3, len(d), _STRETCHES, -1).sum(axis=3)


def _estimate(sums: Array) -> tuple[Array, float]:
    """Return one input's first-order and total indices (2, n), and their largest standard error."""
    means = sums.reshape(*sums.shape[:2], _STRETCHES, -1).mean(axis=3)
    D = means[2].mean(axis=1)
    D = np.where(D == 0, 1, D)
    ratios = means[:2].mean(axis=2) / D
    deviations = np.std(means[:2] - ratios[..., None] * means[2], axis=2, ddof=1) / D
    return ratios, float(deviations.max() / _STRETCHES**0.5)

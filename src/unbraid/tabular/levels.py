"""The error between the levels of inputs that take only a few values, as on a grid.

A held-out row shares its levels with fitted rows, so it says nothing of the values between them.
Here each inner level is left out, and the model's values there are interpolated from those at the
nearest other levels. The error of that shows how much the levels leave unresolved. To it is added
the model's distance from the same interpolation, midway between the levels.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import join_samples, plain_inputs
from unbraid.functions.scales import exponentials
from unbraid.model.base import Decoupled
from unbraid.numerics.linalg import Array, column_std, rms
from unbraid.problem.definition import CHECK_POINTS
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict.notes.tables import FewLevels
from unbraid.verdict.outcome import BetweenLevels, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

# At most so many inputs are examined, and so many levels take part in an interpolation.
_MOST = 10
# A function is followed from one level to the next in this many steps.
_STEPS = 13


def allow_for_few_levels(result: Result, tol: float | None = None) -> Result:
    """Note any far larger error between input levels. Without `tol`, it becomes the error."""
    if result.status is Status.EXACT or (levels := error_between_levels(result)) is None:
        return result
    note = FewLevels(levels.inputs, levels.at_levels.max(), levels.between.max())
    result = with_notes(result, note)
    # `tol` limits what was measured, and this is only an estimate.
    if tol is not None:
        return result
    return with_error_between(result, levels)


def error_between_levels(result: Result) -> BetweenLevels | None:
    """Return the error between the levels, if it is well above that at held-out rows."""
    samples, model = join_samples(*result.provenance.samples), result.model
    spread = result.provenance.spread
    if samples.input_bounds is not None or samples.grouping or spread is None:
        return None

    def relative_values(U: Array) -> Array:
        return np.asarray(
            exponentials(model.unscaled.values_at(U), model.log_masks.outputs) / spread
        )

    curved = plain_inputs(samples)
    if isinstance(model, Decoupled):
        curved &= model.V[:, [g.degree > 1 for g in model.branches]].any(axis=1)
    levels = {int(k): np.unique(samples.points[:, k]) for k in np.flatnonzero(curved)}
    coarse = [k for k, x in levels.items() if _has_values_between(x, len(samples))]
    rows = samples.points[np.random.default_rng(0).permutation(len(samples))[:CHECK_POINTS]]
    with np.errstate(all="ignore"):
        added = {
            samples.inputs[k]: _added_error(
                partial(_profiles, relative_values, rows, k), levels[k], rows[:, k]
            )
            for k in sorted(sorted(coarse, key=lambda k: len(levels[k]))[:_MOST])
        }
    threshold = np.maximum(result.error * 2 / 3, LOOSEST_EXACT)
    if not (names := tuple(name for name, error in added.items() if any(error > threshold))):
        return None
    return BetweenLevels(
        names, result.error, np.linalg.norm([result.error, *added.values()], axis=0)
    )


def with_error_between(result: Result, levels: BetweenLevels) -> Result:
    """Return the result with the error between the levels, and with intervals to match."""
    evidence = replace(result.provenance, levels=levels)
    if (predictor := evidence.predictor) is not None:
        scale = column_std(evidence.samples[0].values) / predictor.factor
        noise = predictor.noise + (levels.between**2 - levels.at_levels**2) * scale**2
        evidence = replace(evidence, predictor=replace(predictor, noise=noise))
    return replace_fields(result, error=levels.between, provenance=evidence)


def swings_between_levels(function: Callable[[Array], Array], points: Array) -> bool:
    """Return whether the function travels over twice as far between levels as their values show.

    On a grid, a fast wave takes the same values as a slow one, and no row can tell them apart.
    """
    rows = points[:: -(-len(points) // _MOST)]
    for k, levels in enumerate(map(np.unique, points.T)):
        if _has_values_between(levels, len(points)):
            steps = np.arange(_STEPS * (len(levels) - 1) + 1) / _STEPS
            with np.errstate(all="ignore"):
                path = _profiles(function, rows, k, np.interp(steps, range(len(levels)), levels))
            whole, seen = (np.abs(np.diff(path[:, ::n], axis=1)).sum((0, 1)) for n in (1, _STEPS))
            if (whole > 2 * seen).any():
                return True
    return False


def _has_values_between(levels: Array, rows: int) -> bool:
    """Return whether an input has few levels, and is no count or code with nothing between them."""
    steps = np.diff(levels)
    is_count = np.allclose(steps, np.rint(steps)) and np.isclose(steps.min(initial=2), 1)
    return 2 < len(levels) <= min(rows / 2, 2 * np.sqrt(rows)) and not is_count


def _profiles(function: Callable[[Array], Array], rows: Array, k: int, levels: Array) -> Array:
    """Return the function's values (rows, levels, n), with input k of each row at each level."""
    return np.stack([function(np.where(np.arange(rows.shape[1]) == k, x, rows)) for x in levels], 1)


def _added_error(profiles: Callable[[Array], Array], levels: Array, seen: Array) -> Array:
    """Return the error (n,) that one input adds, with the interpolation that predicts it best.

    `seen` has that input's value in each row of the profiles.
    """
    middles, rows = (levels[1:] + levels[:-1]) / 2, np.arange(len(seen))
    at_levels, at_middles = profiles(levels), profiles(middles)
    index = np.searchsorted(levels, seen)
    inner, gap = np.clip(index, 1, len(levels) - 2), np.minimum(index, len(levels) - 2)
    errors = []
    for warp in (np.positive, np.log) if levels[0] > 0 else (np.positive,):
        x = warp(levels)
        # Leaving out a level of a regular design doubles a gap, and so multiplies the error.
        is_regular = np.allclose(np.diff(x), x[1] - x[0], rtol=0.05, atol=0)
        # Symmetry alone can let all the other levels predict one, so one more is kept to spare.
        for count in range(2, np.clip(len(x) - 1, 3, _MOST)):
            left_out = np.einsum("kl,kln->kn", _interpolation(x, x, count)[inner], at_levels)
            midway = np.einsum(
                "kl,kln->kn", _interpolation(x, warp(middles), count + 1)[gap], at_levels
            )
            unresolved = rms(left_out - at_levels[rows, inner]) / (2 * count if is_regular else 1)
            errors.append(np.hypot(unresolved, rms(midway - at_middles[rows, gap]) / np.sqrt(2)))
    return np.asarray(np.fmin.reduce(errors))


def _interpolation(x: Array, asked: Array, count: int) -> Array:
    """Return Lagrange's weights (asked, x) on the `count` nearest of x that differ from it."""
    weights = np.zeros((len(asked), len(x)))
    for row, at in zip(weights, asked, strict=True):
        others = np.flatnonzero(x != at)
        first = np.clip(np.searchsorted(x[others], at) - count // 2, 0, len(others) - count)
        nodes = x[near := others[first : first + count]]
        factors = (at - nodes) / (nodes[:, None] - nodes + np.eye(count))
        row[near] = np.where(np.eye(count, dtype=bool), 1, factors).prod(axis=1)
    return weights

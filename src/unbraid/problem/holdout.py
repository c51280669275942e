"""Turns samples into a problem, by holding some of them out for the check."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.fingerprints import fingerprints
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import (
    Samples,
    drop_uninformative,
    normalised_weights,
    point_moments,
    subset,
    value_moments,
)
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import (
    EPSILON,
    Array,
    IntArray,
    column_std,
    min_and_max,
    rms,
    safe_divisor,
)
from unbraid.problem.definition import POINT_STREAM, Bulk, Problem, Request, points_needed

LEAST_HELD_OUT = 2
# One point, or one group of rows, in this many is held out.
HELD_OUT_ONE_IN = 8
# A search among samples needs no more of them than this, in all or for each input.
_SEARCH_POINTS = (5000, 200)
# A table with over this many times the rows that a search needs is read a block at a time.
_LARGE_TABLE_FACTOR = 2
# Points that agree to this many digits of their spread are one point, and stay on one side.
_DISTINCT_DIGITS = 7
# Probes near the corners get little weight: they only pin down the ends of the branches.
_PROBE_WEIGHT = 0.03


def from_samples(source: Samples, request: Request, magnitudes: Array | None = None) -> Problem:
    """Return the problem of fitting samples, with some points or groups of rows held out.

    Uninformative rows are dropped, and so is a grouping that would leave too little to fit.
    `magnitudes` (N, n) are those of the numbers behind the values: by default, the values.
    """
    rows, source = len(source), drop_uninformative(source)
    _require_usable(source)
    U = source.points
    if source.n_probes:
        probes = np.arange(len(U)) >= len(U) - source.n_probes
        source = replace_fields(source, weights=np.where(probes, _PROBE_WEIGHT, 1.0))
    labels = point_labels(source)
    distinct = int(labels.max()) + 1
    needed = points_needed(source, request.rank or 1, request.degree or 1, request.linear)
    if distinct < needed + LEAST_HELD_OUT:
        raise InputError(_too_few_points_message(source, request, rows, distinct, needed))
    search_size = max(_SEARCH_POINTS[0], _SEARCH_POINTS[1] * U.shape[1], 4 * needed)
    held = _held_rows(source, labels, distinct - search_size, distinct - needed)
    if source.group_labels is not None:
        most = max((group_count(source) - 1) // 2, 1)
        held_groups = _held_rows(source, group_labels(source), 0, most)
        leaves_enough = len(np.unique(labels[~held_groups])) >= needed
        if leaves_enough and _has_weight_on_both_sides(source, held_groups).all():
            held = held_groups
        elif source.grouping and source.grouping.is_given:
            raise InputError(
                "groups: once a group is held out, too few points are left to fit every output; "
                "give more groups, or leave groups out"
            )
        else:
            source = replace_fields(source, group_labels=None, grouping=None)
    _require_weight_on_both_sides(source, held)
    low, high = min_and_max(U) if source.input_bounds is None else source.input_bounds
    magnitudes = source.values if magnitudes is None else magnitudes
    if len(source) <= _LARGE_TABLE_FACTOR * search_size:
        return split_samples(source, held, ~held, magnitudes, (low, high))
    has_weight = np.ones((len(U), 1), dtype=bool)
    if source.weights is not None:
        has_weight = normalised_weights(source) > 0
    order = _shuffle_repeats_last(labels)
    held_subsample = _leading_rows(order[held[order]], has_weight, search_size // 2)
    fitted_subsample = _leading_rows(order[~held[order]], has_weight, search_size)
    problem = split_samples(source, held_subsample, fitted_subsample, magnitudes, (low, high))
    return replace(problem, bulk=Bulk(source, held, ~(held_subsample | fitted_subsample)))


def samples_of(source: Polynomial | Samples, problem: Problem) -> Samples:
    """Return the source if it is samples, and otherwise those that its problem has drawn of it."""
    if isinstance(source, Samples):
        return source
    rows, box = problem.all_samples, np.array(problem.bounds)
    return replace_fields(rows, values=rows.values + problem.constant, input_bounds=box)


def _held_rows(source: Samples, labels: IntArray, min_count: int, max_count: int) -> np.ndarray:
    """Return a mask of the rows of an eighth of the eligible labels, within the given counts."""
    order = _eligible_labels(source, labels)
    chosen = np.zeros(int(labels.max()) + 1, dtype=bool)
    count = min(max(LEAST_HELD_OUT, len(order) // HELD_OUT_ONE_IN, min_count), max_count)
    chosen[order[:count]] = True
    return chosen[labels]


def _eligible_labels(source: Samples, labels: IntArray) -> IntArray:
    """Return, in a random order, the labels whose rows are a fair test of a model.

    Probes of the corners are not. Nor are the ends of a lone input, since no point within the
    bounds lies beyond all the others.
    """
    count = int(labels.max()) + 1
    order = (_cached_permutation if count <= _SEARCH_POINTS[0] else _permutation)(count)
    if source.n_probes:
        return order[~np.isin(order, labels[len(source) - source.n_probes :])]
    if len(source.inputs) == 1 and count >= 2 + LEAST_HELD_OUT:
        return order[~np.isin(order, labels[[source.points.argmin(), source.points.argmax()]])]
    return order


def other_folds(problem: Problem) -> Iterator[Problem]:
    """Yield the other folds of a cross-validation, or none for a large table or one with probes."""
    if problem.fitted.n_probes or problem.bulk is not None:
        return
    samples, labels = problem.all_samples, group_labels(problem.fitted)
    order = _eligible_labels(problem.fitted, labels)
    count = len(order) // group_count(problem.held_out)
    for chosen in np.array_split(order, count) if count else ():
        held = np.r_[np.isin(labels, chosen), np.zeros(len(problem.held_out), dtype=bool)]
        if len(chosen) <= labels.max() and _has_weight_on_both_sides(samples, held).all():
            yield replace(problem, fitted=subset(samples, ~held), held_out=subset(samples, held))


def group_labels(samples: Samples) -> IntArray:
    """Number the groups of rows that are held out together, from 0 and without gaps."""
    if samples.group_labels is None:
        return point_labels(samples)
    return np.unique(samples.group_labels, return_inverse=True)[1]


def group_count(samples: Samples) -> int:
    """Return the number of groups of rows that are held out together."""
    return int(group_labels(samples).max()) + 1


def _shuffle_repeats_last(labels: IntArray) -> IntArray:
    """Return the row indices in a random order in which every point comes before any repeats."""
    order = _permutation(len(labels))
    counts = np.bincount(labels)
    if counts.max() == 1:
        return order
    order = order[labels[order].argsort(kind="stable")]
    turns = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    return order[np.lexsort((_permutation(len(order)), turns))]


def _leading_rows(order: IntArray, has_weight: np.ndarray, count: int) -> np.ndarray:
    """Return a mask of about the first `count` rows of `order`.

    More rows are added for an output that has weight in few of them, as `has_weight` shows.
    """
    kept = np.zeros(len(has_weight), dtype=bool)
    kept[order[:count]] = True
    for column in has_weight.T:
        kept[order[column[order]][: count // has_weight.shape[1]]] = True
    return kept


def point_labels(source: Samples) -> IntArray:
    """Number the distinct points, in lexicographic order unless they are very many."""
    U, spread = source.points, safe_divisor(point_moments(source)[1])

    def positions(rows: slice = slice(None), inputs: int | slice = slice(None)) -> Array:
        return np.rint((U[rows, inputs] - U[0, inputs]) / spread[inputs] * 10**_DISTINCT_DIGITS)

    if len(U) > _LARGE_TABLE_FACTOR * _SEARCH_POINTS[0]:
        return np.unique(fingerprints(positions, len(U)), return_inverse=True)[1]
    if U.size:
        order = (first := positions(inputs=0)).argsort()
        if np.count_nonzero(first[order[1:]] - first[order[:-1]]) == len(U) - 1:
            labels = np.empty(len(U), dtype=np.int64)
            labels[order] = np.arange(len(U))
            return labels
    return np.unique(positions() + 0.0, axis=0, return_inverse=True)[1].ravel()


def _permutation(count: int) -> IntArray:
    return np.random.default_rng(POINT_STREAM).permutation(count)


# For a small table, making the generator would be a fair part of the whole job.
_cached_permutation = lru_cache(maxsize=8)(_permutation)


def _has_weight_on_both_sides(source: Samples, held: np.ndarray) -> np.ndarray:
    """Return, for each column of weights, whether both held-out and other rows have weight."""
    weights = normalised_weights(source)
    return np.asarray(weights[held].any(axis=0) & weights[~held].any(axis=0))


def _require_weight_on_both_sides(source: Samples, held: np.ndarray) -> None:
    if source.weights is None:
        return
    if not (covered := _has_weight_on_both_sides(source, held)).all():
        name = source.outputs[np.argmin(covered)]
        raise InputError(f"too few points have a weight for {name} to fit it and to check it")


def _require_usable(source: Samples) -> None:
    """Raise if the samples have extreme magnitudes, or a varying output has zero Jacobians."""
    for name in ("points", "values", "jacobians"):
        if (array := getattr(source, name)) is not None:
            checks.require_safe_magnitude(array, name)
    if source.jacobians is not None and not source.jacobians[0].any(axis=1).all():
        # A missing entry is not zero, here as elsewhere.
        unfilled = (column_std(source.values) > 0) & ~source.jacobians.any(axis=(0, 2))
        if unfilled.any():
            j = np.argmax(unfilled)
            raise InputError(
                f"jacobians[:, {j}] is all zero, but the values of {source.outputs[j]} vary; "
                "fill the Jacobians in, or leave them out"
            )


def _too_few_points_message(
    source: Samples, request: Request, rows: int, distinct: int, needed: int
) -> str:
    wanted = "any model" if request.rank is None else f"a model of rank {request.rank}"
    wanted += "" if request.degree is None else f" with branches of degree {request.degree}"
    repeats = f" among the {rows} rows" if distinct < rows else ""
    message = (
        f"too few points: {format_count(distinct, 'distinct point')}{repeats}, but {wanted} needs "
        f"at least {needed + LEAST_HELD_OUT} ({needed} to fit it and {LEAST_HELD_OUT} to check it)"
    )
    if len(source) < source.points.shape[1] == source.values.shape[1]:
        message += "; if your points are columns, transpose points and values"
    return message


def split_samples(
    samples: Samples,
    held: np.ndarray,
    kept: np.ndarray,
    magnitudes: Array,
    bounds: tuple[Array, Array],
) -> Problem:
    """Return the problem that holds out the rows of the mask `held`, and fits those of `kept`.

    `magnitudes` (N, n) are those of the numbers from which the values were computed. They set the
    problem's rounding error, along with the points' distance from 0.
    """
    Y = samples.values
    fitted, held_out = subset(samples, kept), subset(samples, held)
    spread = value_moments(samples)[1]
    if samples.weights is not None:
        centred = Y - Y[0] - np.sum(normalised_weights(samples) * (Y - Y[0]), axis=0)
        spread = rms(centred * np.sqrt(normalised_weights(samples) * len(Y))) * (spread > 0)
    spread = np.where(spread > 0, spread, safe_divisor(np.abs(Y[0])))
    mean, widths = point_moments(samples)
    off_centre = np.hypot(mean, widths) / safe_divisor(widths)
    ratios = np.concatenate([rms(magnitudes) / spread, off_centre[widths > 0]])
    low, high = map(checks.make_read_only, bounds)
    rounding = max(EPSILON * float(ratios.max()), samples.rounding_error)
    return Problem(
        fitted, held_out, (low, high), spread, rounding, None, np.zeros(Y.shape[1]), False
    )

"""Finds the rows that share an error, so that a check can hold them out together.

A row that is held out alone is predicted from its own batch, its replicates or the rows just before
and after it. The next experiment has no such help.
"""

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.row_facts import Grouping
from unbraid.functions.samples import Samples, normalised_weights, plain_inputs, subset
from unbraid.functions.text import format_list
from unbraid.numerics.linalg import Array, IntArray, column_std
from unbraid.numerics.serial import serial_correlation
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.holdout import HELD_OUT_ONE_IN, LEAST_HELD_OUT, point_labels
from unbraid.problem.replicates import replicate_labels

# A column changes slowly if successive values have this correlation, and is sorted if this share of
# its steps go one way. Values repeat if fewer than this share of them are distinct.
_SLOW = 0.85


def detect_groups(samples: Samples) -> Samples:
    """Return the samples, labelled with any batches, replicates or stretches in their points.

    Samples that have groups keep them.
    """
    if samples.grouping:
        return samples
    present, labels, firsts = _distinct_rows(samples)
    if samples.input_bounds is not None or len(firsts) < HELD_OUT_ONE_IN:
        return samples
    U = samples.points
    is_numeric = plain_inputs(samples)
    if batching := _find_batches(U, firsts, is_numeric):
        batches, shared_inputs = batching
        names = format_list(samples.inputs[k] for k in shared_inputs)
        reason = f"The rows come in {batches.max() + 1} batches that share their {names}"
        grouping = Grouping("batches", "in a new batch", reason)
        return _with_groups(samples, present, batches[labels], grouping)
    sites = replicate_labels(U, firsts)
    if sites is not None and _are_usable_groups(sites):
        reason = f"The rows are close replicates at {sites.max() + 1} sites"
        grouping = Grouping("sites", "at a new site", reason)
        return _with_groups(samples, present, sites[labels], grouping)
    changes_slowly = (serial_correlation(U[firsts[: 5 * EXAMINED_ROWS]]) > _SLOW).any()
    if changes_slowly and _may_be_in_time_order(samples):
        return _group_in_stretches(samples, "The inputs change slowly from row to row")
    return samples


def group_by_drift(samples: Samples, residuals: Array) -> Samples:
    """Return the samples, grouped in stretches if the residuals (N, n) drift from row to row."""
    if samples.input_bounds is not None or samples.grouping or not _may_be_in_time_order(samples):
        return samples
    *_, first_rows = _distinct_rows(samples)
    series = residuals[first_rows]
    # Ranks keep a few large residuals from deciding.
    correlation = serial_correlation(series.argsort(axis=0).argsort(axis=0) * 1.0)
    correlation = correlation[column_std(series) > 0]
    if not correlation.size or correlation.mean() < max(4 / np.sqrt(len(series)), _SLOW / 3):
        return samples
    return _group_in_stretches(samples, "The residuals drift from row to row")


def _distinct_rows(samples: Samples) -> tuple[np.ndarray, IntArray, IntArray]:
    """Return a mask of the rows with weight, their points' numbers, and each point's first row.

    The points are numbered in the order in which they first appear.
    """
    present = normalised_weights(samples).sum(axis=1) > 0
    bare = replace_fields(samples, jacobians=None)
    labels = point_labels(bare if present.all() else subset(bare, present))
    firsts = np.unique(labels, return_index=True)[1]
    return present, firsts.argsort().argsort()[labels], np.flatnonzero(present)[np.sort(firsts)]


def _are_usable_groups(groups: IntArray) -> bool:
    """Return whether enough rows share groups, and some groups can be spared for a check."""
    sizes = np.bincount(groups)
    return bool(2 * LEAST_HELD_OUT < len(sizes) < _SLOW * len(groups) > 2 * sizes.max())


def _find_batches(
    U: Array, rows: IntArray, is_numeric: np.ndarray
) -> tuple[IntArray, list[int]] | None:
    """Return the batch of each of these rows, and the inputs that a batch shares.

    Two or more inputs are shared if rows that agree in one mostly agree in the others, as they do
    not in a factorial design. One alone is shared if it is constant over runs of rows, in no order.
    """
    labels = {
        int(k): np.unique(U[rows, k], return_inverse=True)[1]
        for k in np.flatnonzero(is_numeric)
        if len(np.unique(some := U[rows[:EXAMINED_ROWS], k])) < _SLOW * len(some)
    }
    for k in sorted(labels, key=lambda k: -labels[k].max()):
        if not _are_usable_groups(labels[k]):
            continue
        # Successive rows in this order are pairs, drawn at random, that agree in input k.
        order = np.lexsort((np.random.default_rng(0).random(len(rows)), labels[k]))
        pairs = np.diff(labels[k][order]) == 0
        shared = [
            j
            for j, value_labels in labels.items()
            if np.mean(np.diff(value_labels[order])[pairs] == 0) > 2 / 3
            and np.sum((np.bincount(value_labels) / len(rows)) ** 2) < 1 / 3
        ]
        in_runs = np.count_nonzero(np.diff(labels[k])) == labels[k].max()
        if len(shared) > 1 or (shared and in_runs and not _is_sorted(U[rows, k, None]).any()):
            batches = np.unique(U[:, shared][rows], axis=0, return_inverse=True)[1].ravel()
            if _are_usable_groups(batches):
                return batches, shared
    return None


def _is_sorted(columns: Array) -> np.ndarray:
    """Return which columns rise, or fall, at nearly every step in which they change."""
    steps = np.diff(columns[: 5 * EXAMINED_ROWS], axis=0)
    ups, downs = np.sum(steps > 0, axis=0), np.sum(steps < 0, axis=0)
    return np.asarray(np.maximum(ups, downs) > _SLOW * (ups + downs))


def _may_be_in_time_order(samples: Samples) -> bool:
    """Return whether the table is long enough to split in stretches, and has no sorted column.

    If a column is sorted, a stretch is a region and not a time.
    """
    is_long = len(samples) >= HELD_OUT_ONE_IN * 2 * LEAST_HELD_OUT
    return is_long and not (_is_sorted(samples.points).any() or _is_sorted(samples.values).any())


def _group_in_stretches(samples: Samples, reason: str) -> Samples:
    present = normalised_weights(samples).sum(axis=1) > 0
    stretches = np.arange(present.sum()) * HELD_OUT_ONE_IN // present.sum()
    grouping = Grouping("stretches", "in a new stretch of rows", reason)
    return _with_groups(samples, present, stretches, grouping)


def _with_groups(
    samples: Samples, present: np.ndarray, labels: IntArray, grouping: Grouping
) -> Samples:
    """Return the samples with `labels` as the groups of the rows in the mask `present`."""
    groups = np.zeros(len(samples), dtype=np.int64)
    groups[present] = labels
    return replace_fields(samples, group_labels=groups, grouping=grouping)

"""Checks that values are labels or counts, and turns the samples' weights into numbers of rows."""

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, normalised_weights, subset
from unbraid.functions.scales import DomainError
from unbraid.functions.text import format_number


def require_values_of_family(samples: Samples, family: str) -> None:
    """Raise an error that names the first value which the family cannot have, if there is one."""
    Y = samples.values
    is_present = np.broadcast_to(normalised_weights(samples) > 0, Y.shape)
    is_count = family == "poisson"
    rule = "counts, which are whole numbers from 0 up" if is_count else "labels that are 0 or 1"
    is_bad = (Y < 0) | (Y % 1 != 0) if is_count else (Y != 0) & (Y != 1)
    for row, j in np.argwhere(is_bad & is_present)[:1].tolist():
        why = f"the {family} family needs {rule}, but this is {format_number(Y[row, j], None)}"
        raise DomainError.at("values", row, samples.outputs[j], why)
    for name, column, present in zip(samples.outputs, Y.T, is_present.T, strict=True):
        if not column[present].any() or (column[present].all() and not is_count):
            raise InputError(
                f"every value of {name} is {column[present][0]:g}, so the {family} family has "
                "nothing to fit"
            )


def with_counts(samples: Samples, *, are_counts: bool) -> Samples:
    """Return the rows that have weight, each weighted by the number of observations that it is.

    Unless the weights `are_counts` already, only their ratios matter, and their mean is 1.
    """
    samples = subset(samples, normalised_weights(samples).sum(axis=1) > 0)
    shares = normalised_weights(samples)
    counts = shares * np.count_nonzero(shares, axis=0)
    if are_counts and samples.weights is not None:
        counts = np.maximum(counts, samples.weights.reshape(counts.shape))
    return replace_fields(samples, weights=counts, values=np.where(counts > 0, samples.values, 0))


def merged_rows(samples: Samples) -> Samples:
    """Return the distinct rows in sorted order, each with the counts of all its copies."""
    assert samples.weights is not None
    table = np.c_[samples.points, samples.values] + 0.0
    rows, owners = np.unique(table, axis=0, return_inverse=True)
    counts = np.zeros((len(rows), samples.weights.shape[1]))
    np.add.at(counts, owners.ravel(), samples.weights)
    U, Y = np.split(rows, [len(samples.inputs)], axis=1)
    ungrouped = replace_fields(samples, group_labels=None, grouping=None, n_probes=0)
    return replace_fields(ungrouped, points=U, values=Y, weights=counts)

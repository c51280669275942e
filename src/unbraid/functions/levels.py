"""Removal of the levels of a category that occur only in rows of zero weight."""

import numpy as np
from numpy.typing import ArrayLike

from unbraid.functions import checks
from unbraid.functions.categories import (
    decode_levels,
    numeric_inputs,
    original_columns,
    with_indicator_gaps,
    with_indicators,
)
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, normalised_weights


def without_unweighted_levels(samples: Samples) -> Samples:
    """Return the samples without the levels that occur only in rows of zero weight.

    Such rows stay, so that the other rows keep their indices, and move to the reference level.
    """
    inputs, categories = samples.inputs, samples.categories
    if not categories or samples.weights is None:
        return samples
    cells, weighted = (
        decode_levels(samples.points, inputs, categories),
        normalised_weights(samples).any(axis=1),
    )
    levels = {}
    for column, known in categories.items():
        seen = set(cells[column][weighted].tolist())
        levels[column] = tuple(level for level in known if level in seen)
        cells[column] = np.where(np.isin(cells[column], [*seen]), cells[column], levels[column][0])
    if categories == levels:
        return samples
    kept = with_indicators(
        {name: cells[name] for name in original_columns(inputs, categories)}, levels
    )
    if (J := samples.jacobians) is not None:
        J = J[:, :, np.isin(inputs, numeric_inputs(inputs, categories))]
        J = with_indicator_gaps(J, kept.inputs, kept.categories)
    return replace_fields(samples, jacobians=J, **kept._asdict())


def samples_to_fit(samples: Samples, bounds: tuple[ArrayLike, ArrayLike] | None) -> Samples:
    """Return the samples without unweighted levels, after checking them against any bounds."""
    if bounds is not None:
        checks.require_within(samples.points, *checks.validate_bounds(bounds, samples.inputs))
    return without_unweighted_levels(samples)

"""The measures of held-out predictions of labels and of counts."""

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.refine.families import Family, Multinomial, Poisson

# The words for each measure, and whether it is shown in percent.
MEASURES = {
    "log_loss": ("log loss", False),
    "auc": ("AUC", False),
    "brier": ("Brier score", False),
    "accuracy": ("accuracy", True),
    "deviance": ("mean deviance", False),
    "deviance_explained": ("deviance explained", True),
    "rms_error": ("RMS error", False),
}


def measures_of(family: Family, scores: Array, constant: Array) -> dict[str, Array]:
    """Return each measure of these scores, with a value for each output or one for all classes.

    `constant` holds the scores of the model that has no inputs.
    """
    Y, mean = family.Y, family.mean(scores)
    weights = np.broadcast_to(family.weights / safe_divisor(family.weights.sum(axis=0)), Y.shape)

    def average(values: Array) -> Array:
        return np.sum(weights * values, axis=0)

    deviance, squares = average(family.unit_deviances(scores)), average((Y - mean) ** 2)
    if isinstance(family, Poisson):
        explained = 1 - deviance / safe_divisor(average(family.unit_deviances(constant)))
        return {"deviance": deviance, "deviance_explained": explained, "rms_error": squares**0.5}
    areas = np.array([*map(_area_under_curve, mean.T, Y.T, weights.T)])
    if not isinstance(family, Multinomial):
        hits = average((mean > 0.5) == Y)
        return {"log_loss": deviance / 2, "auc": areas, "brier": squares, "accuracy": hits}
    hits = average(Y * (mean.argmax(axis=1) == Y.argmax(axis=1))[:, None])
    totals = {
        "log_loss": deviance / 2,
        "auc": areas / len(areas),
        "brier": squares,
        "accuracy": hits,
    }
    return {name: values.sum(keepdims=True) for name, values in totals.items()}


def _area_under_curve(scores: Array, labels: Array, weights: Array) -> float:
    """Return the chance that a 1 has a higher score than a 0, where a tie counts for half."""
    places = np.unique(scores, return_inverse=True)[1]
    ones, zeros = (np.bincount(places, weights * share) for share in (labels, 1 - labels))
    pairs = ones.sum() * zeros.sum()
    return float(ones @ (np.cumsum(zeros) - zeros / 2) / pairs) if pairs else 0.5

"""The distributions of single inputs, from SciPy's or from the user's own points."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.categories import original_columns
from unbraid.functions.text import format_list
from unbraid.importance.swaps import inputs_by_column, used_inputs
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array, unit_columns

# Maps probabilities (N,) to the values (N,) of an input, or to the numbers of a category's levels.
Quantiles = Callable[[Array], Array]
# Inputs are clearly correlated if their rank correlation is above this, and above this many of its
# standard errors.
_CORRELATED, _STANDARD_ERRORS = 0.3, 4.0
# A Sobol sequence can reach 0, where an unbounded distribution has no quantile.
_LEAST_PROBABILITY = 1e-10


def from_distributions(distributions: object, model: StaticModel) -> dict[str, Quantiles]:
    """Return the quantile function of each input that the user's mapping names."""
    if not isinstance(distributions, Mapping):
        raise InputError(
            "distributions must map names to SciPy distributions, as in "
            f'{{"speed": scipy.stats.norm(10, 2)}}, not {distributions!r:.40}'
        )
    columns, found = original_columns(model.inputs, model.categories), {}
    for name, given in distributions.items():
        if name not in columns:
            raise InputError(
                f"distributions: {name!r:.60} is no input; the inputs are {format_list(columns)}"
            )
        is_category = name in model.categories
        found[name] = _of_levels(name, given, model) if is_category else _of_numbers(name, given)
    return found


def _of_numbers(name: str, distribution: Any) -> Quantiles:
    """Return the quantile function of a SciPy distribution of the old or of the new kind."""
    inverse: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        quartiles = np.asarray(inverse(np.array([[0.25], [0.5], [0.75]])), dtype=float)
    except (TypeError, ValueError):
        quartiles = np.zeros(0)
    if quartiles.shape != (3, 1) or not np.isfinite(quartiles).all():
        raise InputError(
            f"distributions: {name} needs a SciPy distribution of one variable with valid "
            f"parameters, such as scipy.stats.norm(0, 2), not {distribution!r:.60}"
        )
    return lambda t: np.asarray(inverse(np.maximum(t, _LEAST_PROBABILITY)), dtype=float)


def _of_levels(name: str, chances: object, model: StaticModel) -> Quantiles:
    """Return the quantile function of a category, from a mapping of levels to their chances."""
    levels = model.categories[name]
    if isinstance(chances, Mapping) and set(chances) <= set(levels):
        shares = np.array([chances.get(level, 0) for level in levels])
        if shares.dtype.kind in "iuf" and (shares >= 0).all() and 0 < shares.sum() < np.inf:
            return lambda t: np.searchsorted(np.cumsum(shares) / shares.sum(), t, "right") * 1.0
    raise InputError(
        f"distributions: {name} is a category, so map some of its levels, {format_list(levels)}, "
        "to their chances"
    )


def from_points(U: Array, model: StaticModel) -> dict[str, Quantiles]:
    """Return the empirical quantile function of each of the user's columns at the points U."""
    found: dict[str, Quantiles] = {}
    for name, inputs in inputs_by_column(model).items():
        numbers = np.arange(1, len(inputs) + 1)
        found[name] = partial(_pick, np.sort(U[:, inputs] @ numbers))
    return found


def _pick(ordered: Array, t: Array) -> Array:
    return ordered[(t * len(ordered)).astype(int)]


def correlation_notes(U: Array, model: StaticModel) -> tuple[str, ...]:
    """Return a sentence on what the indices mean, if inputs in use are clearly correlated."""
    # Imported here because it is slow to load, and most programs never need it.
    from scipy.stats import rankdata

    owners = np.empty(len(model.inputs), dtype=object)
    for name, inputs in inputs_by_column(model).items():
        owners[inputs] = name
    ranks = unit_columns((rankdata(U, axis=0) - (len(U) + 1) / 2) * used_inputs(model))
    correlations = np.triu(ranks.T @ ranks) * np.not_equal.outer(owners, owners)
    i, j = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[i, j]) <= max(_CORRELATED, _STANDARD_ERRORS / np.sqrt(len(U))):
        return ()
    return (
        f"The points are correlated, most of all {owners[i]} and {owners[j]} (rank correlation "
        f"{correlations[i, j]:.2f}). The indices take each input's own spread from the points, but "
        "vary the inputs independently. So they show how the model responds to each input, also at "
        "combinations that the points lack. They are not shares of the variance at the points, and "
        "an input with a small index may still predict the output through its partners.",
    )

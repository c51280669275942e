"""Checks what a user says about each row of samples: its weight, its error bar and its group."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import level_of
from unbraid.numerics.linalg import Array, IntArray


class Grouping(NamedTuple):
    """The words with which a summary describes groups of rows that are held out together."""

    groups: str  # the name of the groups, such as "batches"
    where: str  # where the held-out error applies, such as "in a new batch"
    reason: str  # why the rows were grouped
    is_given: bool = False  # whether the user named the groups


def validate_weights(given: ArrayLike, N: int, n: int) -> Array:
    """Return the weights as (N,) or (N, n), or raise an error that names a bad one."""
    weights = checks.real_array(given, "weights")
    checks.require_shape(
        weights, "weights", points=N, **({"outputs": n} if weights.ndim > 1 else {})
    )
    if (weights < 0).any():
        raise InputError(f"weights{np.argwhere(weights < 0)[0].tolist()} is negative")
    if not weights.any(axis=0).all():
        column = f"[:, {np.argmin(weights.any(axis=0))}]" if weights.ndim > 1 else ""
        raise InputError(f"weights{column} are all zero; at least one weight must be above zero")
    return weights


def validate_sigma(given: ArrayLike, N: int, n: int) -> Array:
    """Return each value's standard deviation (N, n), from one number or one for each row too."""
    sigma = checks.real_array(given, "sigma")
    if sigma.ndim:
        checks.require_shape(sigma, "sigma", points=N, **({"outputs": n} if sigma.ndim > 1 else {}))
    if (sigma <= 0).any():
        place = np.argwhere(sigma <= 0)[0].tolist() if sigma.ndim else []
        raise InputError(
            f"sigma{place or ''} is {sigma[tuple(place)]:g}, but a standard deviation must be "
            "above 0; for a value that is nearly exact, give a small one"
        )
    return np.array(np.broadcast_to(sigma[:, None] if sigma.ndim == 1 else sigma, (N, n)))


def weights_of_sigma(sigma: Array) -> Array:
    """Return weights in proportion to 1 / sigma^2, as (N,) if they are the same for all outputs."""
    weights = (sigma.min(axis=0) / sigma) ** 2
    return weights[:, 0] if (weights == weights[:, :1]).all() else weights


def validate_groups(given: Any, N: int) -> tuple[IntArray, Grouping]:
    """Return a number for each row's group, in order of appearance, and the words for them."""
    cells = np.asarray(given, dtype=object)
    cells = cells[:, 0] if cells.shape == (N, 1) else cells
    if cells.shape != (N,):
        raise InputError(
            f"groups must have a label for each of the {N} points, but its shape is {cells.shape}"
        )
    names, numbers = [level_of(cell) for cell in cells.tolist()], dict[str | None, int]()
    if None in names:
        raise InputError(f"groups[{names.index(None)}] is missing; give every row a label")
    labels = np.array([numbers.setdefault(name, len(numbers)) for name in names], dtype=np.int64)
    if len(numbers) < 2:
        raise InputError("groups names only one group, so none can be held out; leave groups out")
    reason = f"The rows come in {len(numbers)} given groups"
    return labels, Grouping("groups", "in a new group", reason, is_given=True)

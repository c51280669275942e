"""A function known only at some points."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.text import counted
from unbraid.numerics.linalg import Array, nonzero

_ARRAYS = ("points", "values", "jacobians", "weights")


class Samples(Frozen):
    """Points (N, m), values (N, n) and, if known, Jacobians (N, n, m).

    Values (N,) and gradients (N, m) mean one output, and points (N,) mean one input.
    A NaN, or a masked entry, in the Jacobians is a missing one. `weights` (N,) or (N, n) multiply
    the squared errors, so give 1 / variance; only their ratios matter. The arrays are copied.
    """

    _fields = (*_ARRAYS, "inputs", "outputs", "_probes", "_rounding")
    points: Array
    values: Array
    jacobians: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    weights: Array | None = None
    # The last rows lie near the corners on purpose, so they are no fair test of a model.
    _probes: int = 0
    # The relative error of Jacobians that came from differences.
    _rounding: float = 0.0

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        jacobians: ArrayLike | None = None,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        U, Y = _table(points, "points", "inputs"), _table(values, "values", "outputs")
        J = None if jacobians is None else checks.real_array(jacobians, "jacobians", gaps=True)
        _require_same_rows(U, Y)
        (N, m), n = U.shape, Y.shape[1]
        if J is not None:
            J = _jacobian_stack(J, N, n, m)
        inputs, outputs = checks.signature(inputs, outputs, m, n)
        self._set(points=U, values=Y, jacobians=J, inputs=inputs, outputs=outputs)
        self._set(weights=None if weights is None else _weights(weights, N, n))

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return (
            f"<Samples: {counted(len(self), 'point')}, {counted(len(self.inputs), 'input')}, "
            f"{counted(len(self.outputs), 'output')}, "
            f"{'no' if self.jacobians is None else 'with'} Jacobians>"
        )


def changed(samples: Samples, **fields: object) -> Samples:
    """A copy with other values, already checked, for these fields."""
    other = copy.copy(samples)
    other._set(**fields)
    return other


def subset(samples: Samples, rows: np.ndarray) -> Samples:
    """The rows that this mask keeps."""
    arrays = {name: A[rows] for name in _ARRAYS if (A := getattr(samples, name)) is not None}
    return changed(samples, **arrays, _probes=int(rows[len(rows) - samples._probes :].sum()))


def joined(first: Samples, second: Samples) -> Samples:
    """Two subsets of the same samples."""
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in _ARRAYS}
    arrays = {name: np.concatenate(pair) for name, pair in pairs.items() if pair[0] is not None}
    return changed(first, **arrays, _probes=0)


def informative(samples: Samples) -> Samples:
    """Without the rows that have no weight, and without Jacobians if all are missing."""
    if samples.weights is not None:
        samples = subset(samples, shares(samples).sum(axis=1) > 0)
    if (
        samples.jacobians is not None
        and samples.jacobians.size
        and np.isnan(samples.jacobians).all()
    ):
        return changed(samples, jacobians=None)
    return samples


def shares(samples: Samples) -> Array:
    """(N, 1) or (N, n): the weights, scaled to add up to 1 in each column."""
    if samples.weights is None:
        return np.full((len(samples), 1), 1 / len(samples))
    weights = samples.weights.reshape(len(samples), -1)
    weights = weights / nonzero(weights.max(axis=0))
    return weights / nonzero(weights.sum(axis=0))


def _weights(given: ArrayLike, N: int, n: int) -> Array:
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


def _table(data: ArrayLike, name: str, columns: str) -> Array:
    array = checks.real_array(data, name)
    array = array[:, None] if array.ndim == 1 else array
    checks.require_shape(array, name, **{"points": None, columns: None})
    if len(array) == 0:
        raise InputError(f"too few points: {name} is empty")
    if columns == "outputs" and array.shape[1] == 0:
        raise InputError("values has no columns; there must be at least one output")
    return array


def _require_same_rows(U: Array, Y: Array) -> None:
    if len(U) == len(Y):
        return
    message = (
        f"points has shape {U.shape} and values has shape {Y.shape}, "
        "but both must have one row for each point"
    )
    if len(U) == Y.shape[1] and len(U) >= len(Y):
        message += "; the transpose of values would fit: pass values.T"
    elif U.shape[1] == len(Y):
        message += "; the transpose of points would fit: pass points.T"
    elif U.shape[1] == Y.shape[1] > max(len(U), len(Y)):
        message += "; the transpose of both would fit: pass points.T and values.T"
    raise InputError(message)


def _jacobian_stack(J: Array, N: int, n: int, m: int) -> Array:
    if J.ndim == 2 and n == 1:
        checks.require_shape(J, "jacobians", points=N, inputs=m)
    elif J.ndim == 2 and m == 1:
        checks.require_shape(J, "jacobians", points=N, outputs=n)
    elif not (J.shape == (N,) and n == m == 1):
        checks.require_shape(J, "jacobians", points=N, outputs=n, inputs=m)
    return J.reshape(N, n, m)

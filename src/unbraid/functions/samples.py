"""A function known only at some points."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.text import counted
from unbraid.numerics.linalg import Array


class Samples(Frozen):
    """Points (N, m), values (N, n) and, if known, Jacobians (N, n, m).

    Values (N,) and gradients (N, m) mean one output, and points (N,) mean one input.
    The arrays are copied.
    """

    _fields = ("points", "values", "jacobians", "inputs", "outputs")
    points: Array
    values: Array
    jacobians: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        jacobians: ArrayLike | None = None,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        U, Y = _table(points, "points", "inputs"), _table(values, "values", "outputs")
        J = None if jacobians is None else checks.real_array(jacobians, "jacobians")
        _require_same_rows(U, Y)
        (N, m), n = U.shape, Y.shape[1]
        if J is not None:
            J = _jacobian_stack(J, N, n, m)
        inputs, outputs = checks.signature(inputs, outputs, m, n)
        self._set(points=U, values=Y, jacobians=J, inputs=inputs, outputs=outputs)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return (
            f"<Samples: {counted(len(self), 'point')}, {counted(len(self.inputs), 'input')}, "
            f"{counted(len(self.outputs), 'output')}, "
            f"{'no' if self.jacobians is None else 'with'} Jacobians>"
        )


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

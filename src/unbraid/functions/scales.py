"""Logarithmic scales of inputs and outputs: their names, their domain and their chain rule."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from unbraid.errors import InputError
from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples
from unbraid.functions.text import listing, number
from unbraid.numerics.linalg import Array

KINDS = ("log", "linear")

Mask = NDArray[np.bool_]


class DomainError(InputError):
    """An entry has no logarithm. `row` and `fault` let a reader of files name the line instead."""

    row: int
    fault: str

    @classmethod
    def at(cls, argument: str, row: int, column: str, why: str) -> "DomainError":
        error = cls(f"{argument}, row {row}, column {column}: {why}")
        error.row, error.fault = row, f"column {column}: {why}"
        return error


def checked(scales: object, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    """The "log" entries of a mapping from names to kinds, in the order of the variables."""
    if not isinstance(scales, Mapping):
        raise InputError(
            f'scales must map names to "log" or "linear", as in {{"speed": "log"}}, '
            f"not {scales!r:.40}"
        )
    names = (*inputs, *outputs)
    for name, kind in scales.items():
        if name not in names:
            raise InputError(
                f"scales: {name!r:.60} is no input or output; the names are {listing(names)}"
            )
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f'the scale of {name} must be "log" or "linear", not {kind!r:.40}')
    return {name: "log" for name in names if scales.get(name) == "log"}


def logged(names: Sequence[str], scales: Mapping[str, str]) -> Mask:
    """Which of these variables have a log scale."""
    return np.array([scales.get(name) == "log" for name in names], dtype=bool)


def require_domain(A: Array, logs: Mask, fault: Callable[[int, int, str], InputError]) -> None:
    """Refuse the first entry of A (N, k) that has no logarithm, as `fault(row, column, why)`."""
    if (bad := (A <= 0) & logs).any():
        row, column = np.argwhere(bad)[0].tolist()
        others = f" ({count:,} entries are not)" if (count := int(bad.sum())) > 1 else ""
        why = f"a log scale needs values above 0, but this is {number(A[row, column], None)}"
        raise fault(row, column, why + others)


def logarithms(A: Array, names: Sequence[str], scales: Mapping[str, str], argument: str) -> Array:
    """A copy of A (N, names) with logarithms in the columns that have a log scale."""
    logs, result = logged(names, scales), np.array(A)
    require_domain(A, logs, lambda row, k, why: DomainError.at(argument, row, names[k], why))
    result[:, logs] = np.log(A[:, logs])
    return result


def exponentials(A: Array, logs: Mask) -> Array:
    """A copy of A (N, k) with exponentials in those columns: the inverse of `logarithms`."""
    result = np.array(A)
    result[:, logs] = np.exp(A[:, logs])
    return result


def stretches(A: Array, logs: Mask) -> Array:
    """The derivative of each entry of A (N, k) by its transform: itself on a log scale, else 1."""
    return np.where(logs, A, 1.0)


def transformed(samples: Samples, scales: Mapping[str, str]) -> Samples:
    """The samples in the transformed variables, under the same names and row for row.

    An entry that has no weight may be anything. If it has no logarithm, another entry of its column
    stands in for it, and its derivatives become gaps.
    """
    inputs, outputs = samples.inputs, samples.outputs
    if not (scales := checked(scales, inputs, outputs)):
        return samples
    into, out = logged(inputs, scales), logged(outputs, scales)
    weights = np.ones(len(samples)) if samples.weights is None else samples.weights
    absent = weights.reshape(len(samples), -1) == 0
    U = _filled(samples.points, into, absent.all(axis=1, keepdims=True))
    Y = _filled(samples.values, out, absent)
    points = logarithms(U, inputs, scales, "points")
    values = logarithms(Y, outputs, scales, "values")
    if (J := samples.jacobians) is not None:
        J = J * stretches(U, into)[:, None, :] / stretches(Y, out)[:, :, None]
        J[(samples.values != Y) | (samples.points != U).any(axis=1, keepdims=True)] = np.nan
    if (box := samples.input_bounds) is not None:
        # A box may reach 0 although no point does.
        box = logarithms(np.where(into & (box <= 0), U.min(axis=0), box), inputs, scales, "bounds")
    logs = tuple(out.tolist()) if out.any() else ()
    changed = {
        "points": points,
        "values": values,
        "jacobians": J,
        "input_bounds": box,
        "log_outputs": logs,
    }
    return revised(samples, **changed, notes=samples.notes)


def _filled(A: Array, logs: Mask, absent: Mask) -> Array:
    """A with each absent entry that has no logarithm replaced by its column's first present one."""
    absent = np.broadcast_to(absent, A.shape)
    return np.where(absent & logs & (A <= 0), A[absent.argmin(axis=0), np.arange(A.shape[1])], A)

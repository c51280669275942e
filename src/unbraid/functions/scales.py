"""Logarithmic scales of inputs and outputs: their names, their domain and their chain rule."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.functions.row_facts import weights_of_sigma
from unbraid.functions.samples import Samples
from unbraid.functions.text import format_list, format_number
from unbraid.numerics.linalg import Array

KINDS = ("log", "linear")

Mask = NDArray[np.bool_]


class DomainError(InputError):
    """An entry has no logarithm. `row` and `fault` let a reader of files name the line instead."""

    row: int
    fault: str

    @classmethod
    def at(cls, argument: str, row: int, column: str, why: str) -> "DomainError":
        """Return the error for one row and named column of the user's `argument`."""
        error = cls(f"{argument}, row {row}, column {column}: {why}")
        error.row, error.fault = row, f"column {column}: {why}"
        return error


def validate_scales(
    scales: object, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, str]:
    """Validate the `scales` argument, and return its "log" entries in the variables' order."""
    if not isinstance(scales, Mapping):
        raise InputError(
            f'scales must map names to "log" or "linear", as in {{"speed": "log"}}, '
            f"not {scales!r:.40}"
        )
    names = (*inputs, *outputs)
    for name, kind in scales.items():
        if name not in names:
            raise InputError(
                f"scales: {name!r:.60} is no input or output; the names are {format_list(names)}"
            )
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f'the scale of {name} must be "log" or "linear", not {kind!r:.40}')
    return {name: "log" for name in names if scales.get(name) == "log"}


def log_scale_mask(names: Sequence[str], scales: Mapping[str, str]) -> Mask:
    """Return a boolean mask of the `names` that have a log scale."""
    return np.array([scales.get(name) == "log" for name in names], dtype=bool)


def require_domain(A: Array, logs: Mask, fault: Callable[[int, int, str], InputError]) -> None:
    """Raise `fault(row, column, why)` at the first entry <= 0 in the `logs` columns of A (N, k)."""
    if (bad := (A <= 0) & logs).any():
        row, column = np.argwhere(bad)[0].tolist()
        others = f" ({count:,} entries are not)" if (count := int(bad.sum())) > 1 else ""
        why = f"a log scale needs values above 0, but this is {format_number(A[row, column], None)}"
        raise fault(row, column, why + others)


def logarithms(A: Array, names: Sequence[str], scales: Mapping[str, str], argument: str) -> Array:
    """Return a copy of A (N, names) with logarithms in the columns that have a log scale."""
    return masked_logarithms(A, names, log_scale_mask(names, scales), argument)


def masked_logarithms(A: Array, names: Sequence[str], logs: Mask, argument: str) -> Array:
    """Return a copy of A (N, names) with logarithms in the `logs` columns, or name a bad entry."""
    result = np.array(A)
    require_domain(A, logs, lambda row, k, why: DomainError.at(argument, row, names[k], why))
    result[:, logs] = np.log(A[:, logs])
    return result


def exponentials(A: Array, logs: Mask) -> Array:
    """Return a copy of A (N, k) with exponentials in the `logs` columns, undoing `logarithms`."""
    result = np.array(A)
    result[:, logs] = np.exp(A[:, logs])
    return result


def chain_rule_factors(A: Array, logs: Mask) -> Array:
    """Return dx/dt for each entry x of A (N, k): x where t = log x, and 1 where t = x."""
    return np.where(logs, A, 1.0)


def apply_log_scales(samples: Samples, scales: Mapping[str, str]) -> Samples:
    """Return the samples with logarithms of the log-scaled variables, under the same names.

    An entry of zero weight may hold anything. If it is not positive, another entry of its column
    replaces it, and its derivatives become NaN.
    """
    inputs, outputs = samples.inputs, samples.outputs
    if not (scales := validate_scales(scales, inputs, outputs)):
        return samples
    log_inputs, log_outputs = log_scale_mask(inputs, scales), log_scale_mask(outputs, scales)
    weights = np.ones(len(samples)) if samples.weights is None else samples.weights
    absent = weights.reshape(len(samples), -1) == 0
    U = _replace_placeholders(samples.points, log_inputs, absent.all(axis=1, keepdims=True))
    Y = _replace_placeholders(samples.values, log_outputs, absent)
    points = logarithms(U, inputs, scales, "points")
    values = logarithms(Y, outputs, scales, "values")
    if (J := samples.jacobians) is not None:
        J = (
            J
            * chain_rule_factors(U, log_inputs)[:, None, :]
            / chain_rule_factors(Y, log_outputs)[:, :, None]
        )
        J[(samples.values != Y) | (samples.points != U).any(axis=1, keepdims=True)] = np.nan
    if (box := samples.input_bounds) is not None:
        # A box may reach 0 although no point does.
        box = np.where(log_inputs & (box <= 0), U.min(axis=0), box)
        box = logarithms(box, inputs, scales, "bounds")
    if samples.sigma is not None and log_outputs.any():
        sigma = samples.sigma / chain_rule_factors(Y, log_outputs)
        weights = weights_of_sigma(sigma).reshape(len(Y), -1) * ~absent
        samples = replace_fields(samples, sigma=sigma, weights=weights)
    return replace_fields(
        samples,
        points=points,
        values=values,
        jacobians=J,
        input_bounds=box,
        log_outputs=tuple(log_outputs.tolist()) if log_outputs.any() else (),
        notes=samples.notes,
    )


def _replace_placeholders(A: Array, logs: Mask, absent: Mask) -> Array:
    """Replace `absent` entries <= 0 in the `logs` columns by the column's first present entry."""
    absent = np.broadcast_to(absent, A.shape)
    return np.where(absent & logs & (A <= 0), A[absent.argmin(axis=0), np.arange(A.shape[1])], A)

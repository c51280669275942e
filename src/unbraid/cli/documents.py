"""What --json prints."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

import unbraid
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    from unbraid.io.records import Origins


def of_model(model: Any) -> dict[str, Any]:
    return {"rank": model.rank, "n_parameters": model.n_parameters, "model": model.to_document()}


def of_values(
    model: unbraid.Model, values: Array, jacobians: Array | None, outside: np.ndarray | None
) -> dict[str, Any]:
    return {
        "inputs": model.inputs,
        "outputs": model.outputs,
        "values": _finite(values),
        "jacobians": None if jacobians is None else _finite(jacobians),
        "outside": None if outside is None else outside.tolist(),
    }


def _finite(numbers: Array) -> list[Any]:
    """JSON has no infinity and no NaN."""
    if numbers.ndim > 1:
        return [_finite(row) for row in numbers]
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


def of_result(result: "unbraid.Result") -> dict[str, Any]:
    return {
        **_of_any_result(result),
        "error_interval": [*map(_finite, result.error_interval)],
        "outliers": result.outliers.tolist(),
        "lower_bound": result.lower_bound,
        "uniqueness": result.uniqueness.value,
        "freedom": None if result.freedom is None else asdict(result.freedom),
        "condition": _finite(result.condition),
        "kruskal_ranks": result.kruskal_ranks,
        "proved": result.proved,
        "bounds": [end.tolist() for end in result.bounds],
    }


def of_dynamic_result(result: Any) -> dict[str, Any]:
    coupled = None if result.coupled_error is None else _finite(result.coupled_error)
    return {
        **_of_any_result(result),
        "n_nonlinear": result.model.n_nonlinear,
        "coupled_error": coupled,
    }


def _of_any_result(result: Any) -> dict[str, Any]:
    return {
        "status": result.status.value,
        "error": _finite(result.error),
        "n_coefficients": result.n_coefficients,
        "trials": [
            {
                "rank": trial.rank,
                "n_parameters": trial.n_parameters,
                "status": trial.status.value,
                "error": _finite(trial.error),
            }
            for trial in result.trials
        ],
        "notes": list(result.notes),
        **of_model(result.model),
    }


def of_runs(
    system: Any,
    runs: list[Array],
    errors: Array | None,
    faults: list[tuple[int, Any]],
    origins: "Origins",
) -> dict[str, Any]:
    return {
        "outputs": system.outputs,
        "records": [_finite(run) for run in runs],
        "rows": [origins.of_record(record) for record in range(len(runs))],
        "rms_error": None if errors is None else _finite(errors),
        "divergences": [
            {"record": record, "sample": fault.sample, "left_range": fault.left_range}
            for record, fault in faults
        ],
    }

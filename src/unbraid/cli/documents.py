"""The JSON objects that --json prints."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

import unbraid
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    from unbraid.io.records import Origins


def of_model(model: Any) -> dict[str, Any]:
    """Return the JSON object for a model: its size and its saved form."""
    return {"rank": model.rank, "n_parameters": model.n_parameters, "model": model.to_document()}


def of_values(
    model: unbraid.Model, values: Array, jacobians: Array | None, outside: np.ndarray | None
) -> dict[str, Any]:
    """Return the JSON object for a model's values, and any Jacobians, at some points."""
    return {
        "inputs": model.inputs,
        "outputs": model.outputs,
        "values": _json_numbers(values),
        "jacobians": None if jacobians is None else _json_numbers(jacobians),
        "outside": None if outside is None else outside.tolist(),
    }


def _json_numbers(numbers: Array) -> list[Any]:
    """Return an array as nested lists, with None for infinity and NaN, which JSON lacks."""
    if numbers.ndim > 1:
        return [_json_numbers(row) for row in numbers]
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


def of_result(result: "unbraid.Result") -> dict[str, Any]:
    """Return the JSON object for the result of a static fit."""
    return {
        **_common_fields(result),
        "error_interval": [*map(_json_numbers, result.error_interval)],
        "outliers": result.outliers.tolist(),
        "lower_bound": result.lower_bound,
        "uniqueness": result.uniqueness.value,
        "freedom": None if result.freedom is None else asdict(result.freedom),
        "condition": _json_numbers(result.condition),
        "kruskal_ranks": result.kruskal_ranks,
        "proved": result.proved,
        "bounds": [end.tolist() for end in result.bounds],
        **_formula_fields(result),
        **{name: _json_numbers(values) for name, values in _further_measures(result).items()},
    }


def _further_measures(result: Any) -> dict[str, Array]:
    """Return the measures that only some results have: those of a family, and a chi-square."""
    found = dict(getattr(result, "measures", {}))
    if result.reduced_chi_square is not None:
        found["reduced_chi_square"] = result.reduced_chi_square
    return found


def _formula_fields(result: Any) -> dict[str, Any]:
    """Return the members for a model that is a formula: its text, and its fitted constants."""
    if getattr(result.model, "expressions", None) is None:
        return {}
    formula, fitted = result.model.formula(digits=None), result.uncertainty
    constants = {
        name: dict(zip(constant._fields, _json_numbers(np.array(constant)), strict=True))
        for name, constant in (fitted.constants.items() if fitted else ())
    }
    named = fitted.formula if fitted else formula
    return {"formula": formula, "formula_with_names": named, "constants": constants}


def of_dynamic_result(result: Any) -> dict[str, Any]:
    """Return the JSON object for the result of a dynamic fit."""
    coupled = None if result.coupled_error is None else _json_numbers(result.coupled_error)
    return {
        **_common_fields(result),
        "n_nonlinear": result.model.n_nonlinear,
        "coupled_error": coupled,
        "horizon": result.horizon,
    }


def _common_fields(result: Any) -> dict[str, Any]:
    return {
        "status": result.status.value,
        "error": _json_numbers(result.error),
        "n_coefficients": result.n_coefficients,
        "trials": [
            {
                "rank": trial.rank,
                "n_parameters": trial.n_parameters,
                "status": trial.status.value,
                "error": _json_numbers(trial.error),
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
    divergences: list[tuple[int, Any]],
    origins: "Origins",
) -> dict[str, Any]:
    """Return the JSON object for simulated records, with their warnings of divergence."""
    return {
        "outputs": system.outputs,
        "records": [_json_numbers(run) for run in runs],
        "rows": [origins.of_record(record) for record in range(len(runs))],
        "rms_error": None if errors is None else _json_numbers(errors),
        "divergences": [
            {"record": record, "sample": warning.sample, "left_range": warning.left_range}
            for record, warning in divergences
        ],
    }


def of_horizon(horizon: int, naive_errors: Array) -> dict[str, Any]:
    """Return the members that forecasts add to the JSON object of runs."""
    return {"horizon": horizon, "naive_rms_error": _json_numbers(naive_errors)}

"""Coupled models from other tools: sysidentpy's objects, and the PNLSS toolbox's structs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unbraid.dynamics.base import signal_names
from unbraid.dynamics.systems import Names, Narx, StateSpace
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.foreign.common import classes_from
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_list

# A regressor code is this times the signal, plus the lag. 1 is y, 2 the first input, 0 padding.
_SIGNAL = 1000
_MATRICES = ("A", "B", "C", "D")


def from_sysidentpy(
    source: Any,
    signals: Sequence[Sequence[str]] | None = None,
    inputs: Names = None,
    outputs: Names = None,
) -> Narx:
    """Return a `Narx` with an output for each sysidentpy model. `signals` names their X columns."""
    models = list(source) if isinstance(source, list | tuple) else [source]
    codes = [_regressor_codes(model) for model in models]
    widths = [max(int(model.n_inputs or 0), 1) for model in models]
    _, right = signal_names((), outputs, 0, len(models))
    if signals is None:
        if len(set(widths)) > 1:
            raise InputError("the models have different numbers of inputs; say which in signals_of")
        signals = [signal_names(inputs, right, widths[0], len(models))[0]] * len(models)
    if not isinstance(signals, list | tuple) or len(signals) != len(models):
        raise InputError(
            f"signals_of must have a list of names for each of the {len(models)} models"
        )
    columns = [checks.name_list(names, "signals_of") for names in signals]
    if [len(names) for names in columns] != widths:
        raise InputError(f"signals_of must name every column of X, of which there are {widths}")
    driving = [name for names in columns for name in names if name not in right]
    left = tuple(dict.fromkeys(driving)) if inputs is None else checks.name_list(inputs, "inputs")
    if unknown := set(driving) - set(left):
        raise InputError(f"signals_of has {min(unknown)}, which is neither an input nor an output")
    channels = [[j, *map((right + left).index, names)] for j, names in enumerate(columns)]
    terms = [
        (j, [(channels[j][code // _SIGNAL - 1], code % _SIGNAL) for code in row if code], theta)
        for j, model in enumerate(models)
        for row, theta in zip(codes[j].tolist(), np.ravel(model.theta), strict=True)
    ]
    taps = sorted({tap for _, factors, _ in terms for tap in factors})
    E, C = np.zeros((len(terms), len(taps))), np.zeros((len(models), len(terms)))
    for row, (j, factors, theta) in enumerate(terms):
        E[row], C[j, row] = [factors.count(tap) for tap in taps], theta
    lags = [[lag for own, lag in taps if own == channel] for channel in range(len(right + left))]
    y_lags, u_lags = lags[: len(right)], lags[len(right) :]
    return Narx(Polynomial(E, C), y_lags=y_lags, u_lags=u_lags, inputs=left, outputs=right)


def _regressor_codes(model: Any) -> np.ndarray:
    """Return the regressor codes of a fitted polynomial sysidentpy model, or raise for any other.

    In other classes and with other bases, `final_model` exists but means nothing.
    """
    kind, basis = type(model).__name__, type(getattr(model, "basis_function", None)).__name__
    classes = classes_from(model, "sysidentpy")
    if not classes or {"NARXNN", "NARX"} & set(classes):
        raise InputError(
            f"a {kind} is no polynomial model of sysidentpy; use fit_narx on the records"
        )
    if basis != "Polynomial":
        raise InputError(f"this {kind} has a {basis} basis, and only Polynomial can be read")
    if getattr(model, "theta", None) is None or getattr(model, "final_model", None) is None:
        raise InputError(f"this {kind} is not fitted; call its fit first")
    codes = np.asarray(model.final_model, dtype=np.int64)
    if codes.ndim != 2 or len(codes) != np.size(model.theta):
        raise InputError(f"this {kind} does not have a coefficient for each term of final_model")
    return codes


def pnlss_names(arrays: Mapping[str, Any]) -> list[str]:
    """Return the names of the structs that hold a PNLSS model, given arrays such as `model.A`."""
    stems = [name.removesuffix("xpowers") for name in arrays if name.endswith(".xpowers")]
    return [stem[:-1] for stem in stems if all(stem + key in arrays for key in _MATRICES)]


def from_pnlss(arrays: Mapping[str, Any], wanted: str | None) -> StateSpace:
    """Return the PNLSS model in the struct `wanted`, by default "model" or else the only one."""
    if not (names := pnlss_names(arrays)):
        raise InputError("there is no PNLSS model here: no struct has A, B, C, D and xpowers")
    name = wanted or ("model" if "model" in names else names[0] if len(names) == 1 else None)
    if name not in names:
        problem = "there are several models" if wanted is None else f"there is no model {wanted!r}"
        raise InputError(
            f"{problem}; choose one (--model, or model= in Python) of {format_list(names)}"
        )

    def field(key: str) -> Any:
        value = arrays.get(f"{name}.{key}", "empty")
        if isinstance(value, str) and value != "empty":
            raise InputError(f"{key} is {value}")
        return None if isinstance(value, str) or not value.size else value

    try:
        if field("sat") is not None and np.any(field("sat")):
            raise InputError("sat is not 0, and a saturation is no polynomial")
        extras = {key: field(key) for key in ("E", "F", "xpowers", "ypowers")}
        system = StateSpace(*map(field, _MATRICES), **extras)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return replace_fields(system, notes=(f"Read the model named {name}: {system.size_in_words}.",))

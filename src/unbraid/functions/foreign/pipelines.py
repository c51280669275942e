"""Fitted scikit-learn pipelines: scalers, PolynomialFeatures, more scalers, and a linear model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.foreign import common
from unbraid.functions.foreign.common import Names, classes_from
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array

_SCALERS = {"StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"}
_LINEAR = {"LinearModel", "BaseSGDRegressor"}
# A smaller loss from multiplying the scalers out is not worth a note.
_HARMLESS = 1e-11


def converted(estimator: Any, inputs: Names) -> Polynomial:
    *steps, last = _steps(estimator)
    features = [at for at, step in enumerate(steps) if _is(step, {"PolynomialFeatures"})]
    if len(features) > 1:
        raise InputError("the pipeline has PolynomialFeatures twice; " + common.as_function("it"))
    for step in steps:
        if not _is(step, {"PolynomialFeatures", *_SCALERS}):
            raise _unknown(step, "is no scaler and no PolynomialFeatures")
    weights, intercepts = _linear(last)
    at = features[0] if features else len(steps)
    powers = _fitted(steps[at], "powers_") if features else np.eye(weights.shape[1])
    m = powers.shape[1]
    gain, shift = _affine(steps[at + 1 :], len(powers))
    polynomial = Polynomial(
        np.vstack([powers, np.zeros(m)]),
        np.column_stack([weights * gain, intercepts + weights @ shift]),
    )
    gain, shift = _affine(steps[:at], m)
    for variable in np.flatnonzero((gain != 1) | (shift != 0)).tolist():
        polynomial = _substituted(polynomial, variable, gain[variable], shift[variable])
    names = inputs or getattr([*steps, last][0], "feature_names_in_", None)
    inputs, outputs = checks.signature(names, None, m, len(weights))
    polynomial = revised(polynomial, inputs=inputs, outputs=outputs)
    loss = common.disagreement(polynomial, estimator.predict, (common.probes(m) - shift) / gain)
    return _vouched(polynomial, loss, centred=bool(shift.any()))


def _vouched(polynomial: Polynomial, loss: float, *, centred: bool) -> Polynomial:
    said = f"differs from the model's predictions by {loss:.0e} of their size"
    if loss > common.AGREEMENT:
        cause = ", as the inputs lie too far from 0 for plain powers to hold its digits" * centred
        raise InputError(f"the polynomial {said}{cause}; {common.as_function('model')}")
    return revised(polynomial, notes=(f"Multiplied out, it {said}.",) * (loss > _HARMLESS))


def _is(step: object, kinds: set[str]) -> bool:
    return not kinds.isdisjoint(classes_from(step, "sklearn"))


def _unknown(step: object, why: str) -> InputError:
    return InputError(f"{type(step).__name__} {why}; {common.as_function('model')}")


def _fitted(step: Any, attribute: str) -> Any:
    if not hasattr(step, attribute):
        raise InputError(f"this {type(step).__name__} is not fitted; call its fit first")
    return getattr(step, attribute)


def _steps(estimator: Any) -> Iterator[Any]:
    if _is(estimator, {"BaseSearchCV"}):
        yield from _steps(_fitted(estimator, "best_estimator_"))
    elif _is(estimator, {"RANSACRegressor"}):
        yield from _steps(_fitted(estimator, "estimator_"))
    elif _is(estimator, {"Pipeline"}):
        kept = [step for _, step in estimator.steps if step is not None and step != "passthrough"]
        if not kept:
            raise InputError("the pipeline has no steps")
        for step in kept:
            yield from _steps(step)
    else:
        yield estimator


def _linear(model: Any) -> tuple[Array, Array]:
    """Weights (n, features) and intercepts (n,)."""
    if _is(model, {"_GeneralizedLinearRegressor"}):
        link = getattr(model, "link", "log")
        if link != "identity" and not (link == "auto" and model.power <= 0):
            raise _unknown(model, "has a link function, so it is no polynomial")
    elif _is(model, {"ClassifierMixin"}):
        raise _unknown(model, "is a classifier, so it is no polynomial")
    elif not _is(model, _LINEAR):
        raise _unknown(model, "is no linear model, which a polynomial pipeline must end with")
    weights = _fitted(model, "coef_")
    weights = np.atleast_2d(weights.toarray() if hasattr(weights, "toarray") else weights)
    return weights.astype(float), np.broadcast_to(model.intercept_, len(weights)).astype(float)


def _affine(scalers: list[Any], width: int) -> tuple[Array, Array]:
    """The gain and the shift that these apply together."""
    gain, shift = np.ones(width), np.zeros(width)
    for scaler in scalers:
        if _fitted(scaler, "n_features_in_") != width:
            raise InputError(f"the {type(scaler).__name__} was fitted to other features")
        if getattr(scaler, "clip", False):
            raise _unknown(scaler, "clips, so the model is no polynomial")
        if _is(scaler, {"MinMaxScaler"}):
            gain, shift = gain * scaler.scale_, shift * scaler.scale_ + scaler.min_
            continue
        # A StandardScaler records the mean even when it does not subtract it.
        if getattr(scaler, "with_mean", False):
            shift = shift - scaler.mean_
        elif getattr(scaler, "with_centering", False):
            shift = shift - scaler.center_
        if scaler.scale_ is not None:
            gain, shift = gain / scaler.scale_, shift / scaler.scale_
    return gain, shift


def _substituted(polynomial: Polynomial, variable: int, gain: float, shift: float) -> Polynomial:
    """The polynomial with gain u + shift in place of that variable."""
    E, C = polynomial.exponents, polynomial.coefficients
    limits.require_holdable(len(E) + int(E[:, variable].sum()), E.shape[1], len(C))
    terms = np.repeat(np.arange(len(E)), E[:, variable] + 1)
    exponents, full = E[terms], E[terms, variable]
    exponents[:, variable] = kept = np.arange(len(terms)) - np.searchsorted(terms, terms)
    binomials = np.array(list(map(math.comb, full.tolist(), kept.tolist())), dtype=float)
    with np.errstate(all="ignore"):
        return Polynomial(
            exponents, C[:, terms] * (binomials * gain**kept * shift ** (full - kept))
        )

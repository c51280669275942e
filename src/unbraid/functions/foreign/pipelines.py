"""Conversion of scikit-learn pipelines of scalers, PolynomialFeatures and a linear model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.foreign import common
from unbraid.functions.foreign.common import Names, classes_from
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array

_SCALERS = {"StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"}
_LINEAR = {"LinearModel", "BaseSGDRegressor"}
# A smaller relative error from multiplying the scalers out is not worth a note.
_NEGLIGIBLE_DISAGREEMENT = 1e-11


def convert(estimator: Any, inputs: Names) -> Polynomial:
    """Convert a fitted estimator to a polynomial in its raw inputs, and check the predictions."""
    *steps, last = _steps(estimator)
    features = [at for at, step in enumerate(steps) if _is_instance(step, {"PolynomialFeatures"})]
    if len(features) > 1:
        raise InputError(
            "the pipeline has PolynomialFeatures twice; " + common.black_box_advice("it")
        )
    for step in steps:
        if not _is_instance(step, {"PolynomialFeatures", *_SCALERS}):
            raise _unsupported_error(step, "is neither a scaler nor PolynomialFeatures")
    weights, intercepts = _linear_coefficients(last)
    at = features[0] if features else len(steps)
    powers = _fitted_attribute(steps[at], "powers_") if features else np.eye(weights.shape[1])
    m = powers.shape[1]
    gain, shift = _compose_scalers(steps[at + 1 :], len(powers))
    polynomial = Polynomial(
        np.vstack([powers, np.zeros(m)]),
        np.column_stack([weights * gain, intercepts + weights @ shift]),
    )
    gain, shift = _compose_scalers(steps[:at], m)
    for variable in np.flatnonzero((gain != 1) | (shift != 0)).tolist():
        polynomial = _substitute_affine(polynomial, variable, gain[variable], shift[variable])
    names = inputs or getattr([*steps, last][0], "feature_names_in_", None)
    inputs, outputs = checks.variable_names(names, None, m, len(weights))
    polynomial = replace_fields(polynomial, inputs=inputs, outputs=outputs)
    loss = common.disagreement(
        polynomial, estimator.predict, (common.probe_points(m) - shift) / gain
    )
    return _report_disagreement(polynomial, loss, centred=bool(shift.any()))


def _report_disagreement(polynomial: Polynomial, loss: float, *, centred: bool) -> Polynomial:
    """Return the polynomial, with a note if `loss` is not negligible. Raise if it is too large."""
    problem = f"differs from the model's predictions by {loss:.0e} of their size"
    if loss > common.MAX_DISAGREEMENT:
        cause = ", as the inputs lie too far from 0 for plain powers to hold its digits"
        advice = common.black_box_advice("model")
        raise InputError(f"the polynomial {problem}{cause if centred else ''}; {advice}")
    return replace_fields(
        polynomial,
        notes=(f"Multiplied out, it {problem}.",) if loss > _NEGLIGIBLE_DISAGREEMENT else (),
    )


def _is_instance(step: object, kinds: set[str]) -> bool:
    return not kinds.isdisjoint(classes_from(step, "sklearn"))


def _unsupported_error(step: object, why: str) -> InputError:
    return InputError(f"{type(step).__name__} {why}; {common.black_box_advice('model')}")


def _fitted_attribute(step: Any, attribute: str) -> Any:
    if not hasattr(step, attribute):
        raise InputError(f"this {type(step).__name__} is not fitted; call its fit first")
    return getattr(step, attribute)


def _steps(estimator: Any) -> Iterator[Any]:
    """Yield an estimator's steps in order, looking inside pipelines, searches and RANSAC."""
    if _is_instance(estimator, {"BaseSearchCV"}):
        yield from _steps(_fitted_attribute(estimator, "best_estimator_"))
    elif _is_instance(estimator, {"RANSACRegressor"}):
        yield from _steps(_fitted_attribute(estimator, "estimator_"))
    elif _is_instance(estimator, {"Pipeline"}):
        kept = [step for _, step in estimator.steps if step is not None and step != "passthrough"]
        if not kept:
            raise InputError("the pipeline has no steps")
        for step in kept:
            yield from _steps(step)
    else:
        yield estimator


def _linear_coefficients(model: Any) -> tuple[Array, Array]:
    """Return a linear model's weights (n, features) and intercepts (n,)."""
    if _is_instance(model, {"_GeneralizedLinearRegressor"}):
        link = getattr(model, "link", "log")
        if link != "identity" and not (link == "auto" and model.power <= 0):
            raise _unsupported_error(model, "has a link function, so it is not a polynomial")
    elif _is_instance(model, {"ClassifierMixin"}):
        raise _unsupported_error(model, "is a classifier, so it is not a polynomial")
    elif not _is_instance(model, _LINEAR):
        raise _unsupported_error(
            model, "is not a linear model, which a polynomial pipeline must end with"
        )
    weights = _fitted_attribute(model, "coef_")
    weights = np.atleast_2d(weights.toarray() if hasattr(weights, "toarray") else weights)
    return weights.astype(float), np.broadcast_to(model.intercept_, len(weights)).astype(float)


def _compose_scalers(scalers: list[Any], width: int) -> tuple[Array, Array]:
    """Return the gain and the shift such that the scalers together map x to gain x + shift."""
    gain, shift = np.ones(width), np.zeros(width)
    for scaler in scalers:
        if _fitted_attribute(scaler, "n_features_in_") != width:
            raise InputError(f"the {type(scaler).__name__} was fitted to other features")
        if getattr(scaler, "clip", False):
            raise _unsupported_error(scaler, "clips, so the model is not a polynomial")
        if _is_instance(scaler, {"MinMaxScaler"}):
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


def _substitute_affine(
    polynomial: Polynomial, variable: int, gain: float, shift: float
) -> Polynomial:
    """Return the polynomial with gain u + shift in place of the input u of index `variable`."""
    E, C = polynomial.exponents, polynomial.coefficients
    limits.require_polynomial_size(len(E) + int(E[:, variable].sum()), E.shape[1], len(C))
    terms = np.repeat(np.arange(len(E)), E[:, variable] + 1)
    exponents, full = E[terms], E[terms, variable]
    exponents[:, variable] = kept = np.arange(len(terms)) - np.searchsorted(terms, terms)
    binomials = np.array(list(map(math.comb, full.tolist(), kept.tolist())), dtype=float)
    with np.errstate(all="ignore"):
        return Polynomial(
            exponents, C[:, terms] * (binomials * gain**kept * shift ** (full - kept))
        )

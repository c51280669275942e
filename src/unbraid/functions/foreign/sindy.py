"""Conversion of PySINDy's fitted models."""

from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.foreign import common
from unbraid.functions.foreign.common import Names, classes_from
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array


def convert(model: Any, inputs: Names) -> Polynomial:
    """Return the polynomial from states and controls to each state's derivative or next value."""
    kind = type(model).__name__
    if not hasattr(model, "feature_library"):
        raise InputError(f"a {kind} is not a model; pass the fitted SINDy itself")
    if "PolynomialLibrary" not in classes_from(model.feature_library, "pysindy"):
        raise InputError(
            f"the model's {type(model.feature_library).__name__} is not a PolynomialLibrary; "
            + common.black_box_advice("model")
        )
    if not hasattr(model.optimizer, "coef_"):
        raise InputError(f"this {kind} is not fitted; call its fit first")
    powers, coefficients = model.feature_library.powers_, np.atleast_2d(model.coefficients())
    intercepts = np.broadcast_to(getattr(model.optimizer, "intercept_", 0.0), len(coefficients))
    m, states = powers.shape[1], powers.shape[1] - model.n_control_features_
    # The user may have named the states alone.
    names = inputs or (*model.feature_names, *(f"u{k}" for k in range(m - states)))[:m]
    discrete = "DiscreteSINDy" in classes_from(model, "pysindy") or getattr(
        model, "discrete_time", False
    )
    outputs = [f"{name}_{'next' if discrete else 'dot'}" for name in names[:states]]
    polynomial = Polynomial(
        np.vstack([powers, np.zeros(m)]),
        np.column_stack([coefficients, intercepts]),
        inputs=names,
        outputs=outputs if len(outputs) == len(coefficients) else None,
    )

    def predict(U: Array) -> Any:
        return model.predict(U[:, :states], u=U[:, states:] if states < m else None)

    if common.disagreement(polynomial, predict, common.probe_points(m)) > common.MAX_DISAGREEMENT:
        raise InputError(f"this {kind} predicts something other than its coefficients say")
    return polynomial

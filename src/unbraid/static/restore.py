"""Converts a fit from solver coordinates to a model in the user's units."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.samples import Samples
from unbraid.model.branch import branches_from_powers, shift_polynomial
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Scaling
from unbraid.static.tidy import UntidyModel, tidy_model
from unbraid.varpro.bayes.knots import remove_knots
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit

# Writing a branch about a round origin may magnify its rounding errors by this factor at most.
_MAX_MAGNIFICATION = 3e3
# The share by which a branch's range is widened at each end, for samples from a given box.
_MARGIN = 0.01


class Branches(NamedTuple):
    """The factors and branches of a model, in solver coordinates."""

    V: Array
    W: Array
    curves: Array | tuple[Branch, ...]  # for polynomials, their powers (r, degree + 1)
    affine: Array  # the offset (n, 1), or with the linear term (n, 1 + m)
    tidy: bool = True  # whether to tidy it, which a fit with priors does not need

    @classmethod
    def of(cls, fit: Fit, row_ratio: float = 1.0, lines: bool = True) -> "Branches":
        """Return a fit's parts. `row_ratio` and `lines` are passed on to `remove_knots`."""
        curves: Array | tuple[Branch, ...]
        if isinstance(fit, Posterior) and fit.objective.basis.has_knots and fit.rank:
            curves = remove_knots(fit, row_ratio, lines=lines)
            if not any(g.has_knots for g in curves):
                curves = np.array([[g(0.0), g.evaluate(np.zeros(()), 1)] for g in curves])
        elif isinstance(fit, Posterior) and fit.is_polynomial:
            # Powers beyond a branch's degree were there only to test for a higher one.
            orders = np.arange(fit.C.shape[1]) + fit.objective.basis.lowest
            C = fit.C * (orders <= fit.layout.kernels[:, None])
            curves = fit.objective.basis.curves(fit.X, C, fit.layout)
        else:
            curves = fit.objective.basis.curves(fit.X, fit.C, fit.layout)
        return cls(fit.V, fit.W, curves, fit.affine, tidy=not isinstance(fit, Posterior))


def restore(parts: Branches, problem: Problem, scaling: Scaling, linear: bool) -> Model:
    """Return the model in the user's units and in canonical form."""
    fitted, varies = problem.fitted, scaling.output_scale > 0
    gain = np.sqrt(len(fitted))
    output_scale = np.where(varies, scaling.output_scale / gain, problem.spread)
    output_map = scaling.output_map * varies[:, None]
    V: Array = scaling.input_map @ parts.V
    W: Array = output_map @ parts.W
    offset: Array = gain * output_map @ parts.affine[:, 0] + scaling.output_mean / output_scale
    A: Array = gain * scaling.output_slope
    if linear:
        A = A + gain * output_map @ parts.affine[:, 1:] @ scaling.input_map.T

    try:
        with np.errstate(all="ignore"):
            branches: list[Branch]
            if isinstance(parts.curves, tuple):
                origin = scaling.input_mean
                centres = origin / scaling.input_scale @ V
                branches = [
                    g.with_coefficients(gain * g.coefficients, x)
                    for g, x in zip(parts.curves, centres, strict=True)
                ]
            else:
                Z = (fitted.points - scaling.input_mean) / scaling.input_scale
                draft = UntidyModel(Z, V, W, parts.curves * gain, offset, A)
                origin, draft = _recentre(draft, fitted, scaling, linear)
                draft = tidy_model(draft, fitted.values, output_scale) if parts.tidy else draft
                V, W, offset, A = draft.V, draft.W, draft.offset, draft.linear
                branches = [*branches_from_powers(draft.powers, origin / scaling.input_scale @ V)]
            A = A * output_scale[:, None] / scaling.input_scale
            offset = np.where(varies, offset * output_scale, fitted.values[0])
            model = from_fields(
                Model,
                V=checks.real_array(V / scaling.input_scale[:, None], "V"),
                W=checks.real_array(W * output_scale[:, None], "W"),
                branches=tuple(branches),
                offset=offset - A @ origin + problem.constant,
                linear=A if linear else None,
                inputs=fitted.inputs,
                outputs=fitted.outputs,
            )
            return with_range(canonical_form(model), problem)
    except InputError:
        raise InputError(
            "the model's numbers overflow in these units; rescale the inputs or the outputs"
        ) from None


def with_range(model: Model, problem: Problem) -> Model:
    """Return the model with its fitted range: that of the points, or a polynomial's whole box."""
    if problem.whole_box:
        spans = problem.argument_bounds(model.V)
    else:
        low, high = problem.argument_range(model.V)
        # Samples that were spread over a box stand for all of it, but for its far corners.
        margin = 0.0 if problem.fitted.input_bounds is None else _MARGIN * (high - low)
        spans = np.array([low - margin, high + margin])
    return replace_fields(
        model, bounds=np.array(problem.bounds), spans=checks.real_array(spans, "spans")
    )


def _recentre(
    draft: UntidyModel, fitted: Samples, scaling: Scaling, linear: bool
) -> tuple[Array, UntidyModel]:
    """Return a round origin near the data, and `draft` rewritten about it and not their mean."""
    origin = _choose_origin(draft, scaling)
    Z = (fitted.points - origin) / scaling.input_scale
    shift = (origin - scaling.input_mean) / scaling.input_scale
    powers = shift_polynomial(draft.powers, shift @ draft.V)
    offset = draft.offset + draft.linear @ shift + draft.W @ powers[:, 0]
    A = draft.linear + draft.W * powers[:, 1] @ draft.V.T if linear else draft.linear
    powers[:, : 2 if linear else 1] = 0
    return origin, UntidyModel(Z, draft.V, draft.W, powers, offset, A)


def _choose_origin(draft: UntidyModel, scaling: Scaling) -> Array:
    """Return the point about which to write the branches: 0, or a round point among the data."""
    mean, scale, degree = scaling.input_mean, scaling.input_scale, draft.powers.shape[1] - 1
    reach = safe_divisor(np.abs(draft.arguments).max(axis=1))

    def is_near(origin: Array) -> bool:
        distance = (np.abs((origin - mean) / scale @ draft.V) / reach).max(initial=0.0)
        return degree * math.log1p(2 * distance) <= math.log(_MAX_MAGNIFICATION)

    if is_near(0 * mean):
        return 0 * mean
    step = 10.0 ** np.ceil(np.log10(scale))
    round_points = np.round(mean / step) * step, np.round(10 * mean / step) * step / 10
    return next(filter(is_near, round_points), mean)

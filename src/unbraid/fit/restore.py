"""From solver coordinates back to a model in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.fit.problem import Problem
from unbraid.fit.scaling import Scaling
from unbraid.fit.tidy import Draft, tidied
from unbraid.model.branch import PolynomialBranch, shifted_powers
from unbraid.model.canonical import canonical
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, average, nonzero

# How much a rounder centre may magnify rounding errors in a branch.
_MAX_MAGNIFICATION = 3e3


class Branches(NamedTuple):
    """An answer in solver coordinates."""

    V: Array
    W: Array
    powers: Array  # (r, degree + 1)


def restore(found: Branches, problem: Problem, scaling: Scaling, linear: bool) -> Model:
    fitted, m, n = problem.fitted, len(scaling.input_scale), len(scaling.output_scale)
    gain = np.sqrt(len(fitted))
    output_scale = np.where(scaling.output_scale > 0, scaling.output_scale / gain, problem.spread)
    V = scaling.input_map @ found.V
    W = scaling.output_map @ found.W * (scaling.output_scale > 0)[:, None]

    origin = _origin(fitted.points, scaling, V, found.powers.shape[1] - 1)
    Z = (fitted.points - origin) / scaling.input_scale
    shift = (origin - scaling.input_mean) / scaling.input_scale @ V
    powers = shifted_powers(found.powers * gain, shift)
    powers[:, : 1 + linear] = 0
    draft = Draft(V, W, powers, np.zeros(n), np.zeros((n, m)))

    Y = (fitted.values - fitted.values[0]) / output_scale
    if linear:
        J = fitted.jacobians
        mean = None if J is None else average(J) * scaling.input_scale / output_scale[:, None]
        slope = _linear_term(draft, Z, Y, mean, scaling.colouring)
        draft = replace(draft, linear=slope * (scaling.output_scale > 0)[:, None])
    residual = Y - draft.varying(Z)
    draft = replace(draft, offset=average(residual) + fitted.values[0] / output_scale)
    draft = tidied(draft, Z, residual.std(axis=0).max())

    with np.errstate(all="ignore"):
        V = draft.V / scaling.input_scale[:, None]
        A = draft.linear * output_scale[:, None] / scaling.input_scale
        offset = np.where(scaling.output_scale > 0, draft.offset * output_scale, fitted.values[0])
        centres = zip(draft.powers, origin @ V, strict=True)
        try:
            model = Model(
                V,
                draft.W * output_scale[:, None],
                [PolynomialBranch(c, centre=centre) for c, centre in centres],
                offset=offset - A @ origin + problem.constant,
                linear=A if linear else None,
                inputs=fitted.inputs,
                outputs=fitted.outputs,
            )
            return canonical(model)
        except InputError:
            raise InputError(
                "the model's numbers overflow in these units; rescale the inputs or the outputs"
            ) from None


def _origin(points: Array, scaling: Scaling, V: Array, degree: int) -> Array:
    """The point about which the branches are written: 0, or else a round point among the data."""
    mean, scale = scaling.input_mean, scaling.input_scale
    reach = nonzero(np.abs((points - mean) / scale @ V).max(axis=0))
    step = 10.0 ** np.ceil(np.log10(scale))
    for origin in (0 * mean, np.round(mean / step) * step, np.round(10 * mean / step) * step / 10):
        distance = np.max(np.abs((origin - mean) / scale @ V) / reach, initial=0.0)
        if degree * np.log1p(2 * distance) <= np.log(_MAX_MAGNIFICATION):
            return origin
    return mean


def _linear_term(
    draft: Draft, Z: Array, Y: Array, mean_jacobian: Array | None, colouring: Array
) -> Array:
    """The linear term that the solver projected out, in the same metric."""
    residual = Y - draft.varying(Z)
    A, b = Z - Z.mean(axis=0), residual - residual.mean(axis=0)
    if mean_jacobian is not None:
        remaining = mean_jacobian - draft.W * average(draft.slopes(Z)) @ draft.V.T
        weight = np.sqrt(len(Z)) * colouring
        A, b = np.vstack([A, weight]), np.vstack([b, weight @ remaining.T])
    return np.linalg.lstsq(A, b, rcond=None)[0].T

"""From solver coordinates back to a clean model in the user's units.

Rounding leaves entries such as 1e-17 where the answer has 0, and arbitrary values in coefficients
that the function does not determine. Both differ from seed to seed, so both are settled here, and
a change is kept only if the model's predictions stay the same.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.fit.problem import Problem
from unbraid.fit.scaling import Scaling
from unbraid.model.branch import PolynomialBranch, shifted_powers
from unbraid.model.canonical import canonical
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, nonzero, rms

# Entries that move the scaled outputs by less than these are taken for zeros, boldest first.
_ZERO_THRESHOLDS = (1e-9, 1e-11, 1e-13, 1e-15)
# The change in the scaled outputs that tidying may always cause, and that it may never exceed.
_ALLOWANCE = (1e-12, 1e-8)
# How much a rounder centre may magnify rounding errors in a branch.
_MAX_MAGNIFICATION = 3e3
# Relative eigenvalues below this mark coefficients that the function does not determine.
_FREE = 1e-14


class Branches(NamedTuple):
    """An answer in solver coordinates."""

    V: Array
    W: Array
    powers: Array  # (r, degree + 1)


@dataclass(frozen=True)
class _Draft:
    """A model from Z = (u - origin) / input scale to outputs of about unit size."""

    V: Array
    W: Array
    powers: Array
    offset: Array
    linear: Array

    def __call__(self, Z: Array) -> Array:
        return _horner(self.powers, Z @ self.V) @ self.W.T + Z @ self.linear.T + self.offset

    def slopes(self, Z: Array) -> Array:
        return _horner(self.powers[:, 1:] * np.arange(1, self.powers.shape[1]), Z @ self.V)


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
    draft = _Draft(V, W, powers, np.zeros(n), np.zeros((n, m)))

    Y = (fitted.values - fitted.values[0]) / output_scale
    if linear:
        J = fitted.jacobians
        mean = None if J is None else J.mean(axis=0) * scaling.input_scale / output_scale[:, None]
        slope = _linear_term(draft, Z, Y, mean, scaling.colouring)
        draft = replace(draft, linear=slope * (scaling.output_scale > 0)[:, None])
    residual = Y - draft(Z)
    draft = replace(draft, offset=residual.mean(axis=0) + fitted.values[0] / output_scale)
    allowance = np.clip(residual.std(axis=0).max(), *_ALLOWANCE)
    draft = _tidied(draft, Z, allowance)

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
    draft: _Draft, Z: Array, Y: Array, mean_jacobian: Array | None, colouring: Array
) -> Array:
    """The linear term that the solver projected out, in the same metric."""
    residual = Y - draft(Z)
    A, b = Z - Z.mean(axis=0), residual - residual.mean(axis=0)
    if mean_jacobian is not None:
        remaining = mean_jacobian - draft.W * draft.slopes(Z).mean(axis=0) @ draft.V.T
        weight = np.sqrt(len(Z)) * colouring
        A, b = np.vstack([A, weight]), np.vstack([b, weight @ remaining.T])
    return np.linalg.lstsq(A, b, rcond=None)[0].T


def _tidied(draft: _Draft, Z: Array, allowance: float) -> _Draft:
    def change(other: _Draft) -> float:
        return float(rms(replace(other, offset=other.offset - draft.offset)(Z) - before).max())

    before = replace(draft, offset=0 * draft.offset)(Z)
    settled = _with_least_free_coefficients(draft)
    settled = settled if change(settled) <= allowance else draft
    for threshold in _ZERO_THRESHOLDS:
        cleaned = _with_zeros(settled, Z, threshold)
        if change(cleaned) <= allowance:
            return cleaned
    return settled


def _with_least_free_coefficients(draft: _Draft) -> _Draft:
    """Where the terms w_i x_i^k of some power k are dependent, take the least coefficients."""
    v, w = (nonzero(np.linalg.norm(F, axis=0)) for F in (draft.V, draft.W))
    inputs, outputs = (draft.V / v).T @ (draft.V / v), (draft.W / w).T @ (draft.W / w)
    powers = np.array(draft.powers)
    for k in range(1, powers.shape[1]):
        values, vectors = np.linalg.eigh(outputs * inputs**k)
        free, norms = vectors[:, values < _FREE * values.max(initial=0.0)], w * v**k
        powers[:, k] -= free @ (free.T @ (powers[:, k] * norms)) / norms
    return replace(draft, powers=powers)


def _with_zeros(draft: _Draft, Z: Array, threshold: float) -> _Draft:
    def kept(entries: Array, effect: Array | float) -> Array:
        return np.where(np.abs(entries) * effect > threshold, entries, 0.0)

    X, w = Z @ draft.V, np.linalg.norm(draft.W, axis=0)
    reach = np.abs(X).max(axis=0)[:, None] ** np.arange(draft.powers.shape[1])
    return _Draft(
        V=kept(draft.V, np.outer(rms(Z), w * rms(draft.slopes(Z)))),
        W=kept(draft.W, rms(_horner(draft.powers, X))),
        powers=kept(draft.powers, w[:, None] * reach),
        offset=kept(draft.offset, 1.0),
        linear=kept(draft.linear, rms(Z)),
    )


def _horner(powers: Array, X: Array) -> Array:
    values = np.zeros_like(X)
    for coefficients in powers.T[::-1]:
        values = values * X + coefficients
    return values

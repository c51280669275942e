"""Converts a one-layer model to a layer in standardised variables, and back."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, normalised_weights, point_moments
from unbraid.model.branch import PolynomialBranch
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, least_squares, min_and_max, safe_divisor

# A spline has at least the first number of pieces. A curve that is no cubic gets the second.
LEAST_PIECES, _FINE_PIECES = 8, 32


class StandardUnits(NamedTuple):
    """The inputs' means and spreads (m,), and the outputs' (n,)."""

    mean: Array
    scale: Array
    level: Array
    spread: Array

    @classmethod
    def of(cls, samples: Samples, *, scales_outputs: bool) -> Self:
        """Return the units in which the inputs, and if asked the outputs, have a variance of 1."""
        weights, n = normalised_weights(samples), len(samples.outputs)
        mean, scale = _moments(samples.points, weights.mean(axis=1, keepdims=True))
        # A constant input must come to 0, whatever the rounding of its mean.
        is_constant = point_moments(samples)[1] == 0
        mean, scale = (
            np.where(is_constant, samples.points[0], mean),
            np.where(is_constant, 1, scale),
        )
        outputs = _moments(samples.values, weights) if scales_outputs else (np.zeros(n), np.ones(n))
        return cls(mean, scale, *outputs)

    def points(self, U: Array) -> Array:
        """Return the points U (N, m) in standard units."""
        return (U - self.mean) / self.scale

    def samples(self, samples: Samples) -> Samples:
        """Return the samples in standard units."""
        J = samples.jacobians
        return replace_fields(
            samples,
            points=self.points(samples.points),
            values=(samples.values - self.level) / self.spread,
            jacobians=None if J is None else J * self.scale / self.spread[:, None],
        )

    def layer_of(self, model: Model, U: Array, degree: int | None = None) -> BranchLayer:
        """Return the model as a layer of splines, or of polynomials, over the points U.

        The layer has a linear term, and each branch's first coefficient is 0.
        """
        V, W = model.V * self.scale[:, None], model.W / self.spread[:, None]
        alphas, betas = (safe_divisor(np.abs(A).max(axis=0, initial=0)) for A in (V, W))
        linear = np.zeros((len(W), len(V))) if model.linear is None else model.linear
        offset, branches = model.offset + linear @ self.mean - self.level, list[Branch]()
        for i, (g, x) in enumerate(zip(model.branches, (U @ model.V).T, strict=True)):
            low, high = g.knot_range or (x.min(), x.max())
            grid, centre = np.linspace(low, high, 8 * _pieces_for(g)), self.mean @ model.V[:, i]
            empty = zero_branch((grid - centre) / alphas[i], degree, _pieces_for(g))
            adjustable = np.isin(
                np.arange(len(empty.parameters)), range(1, len(empty.coefficients))
            )
            table = empty.parameter_derivatives((grid - centre) / alphas[i], adjustable)
            level, *numbers = least_squares(np.c_[np.ones(len(grid)), table], g.evaluate(grid))
            branches.append(empty.with_coefficients(betas[i] * np.r_[0, numbers], 0.0))
            offset = offset + level * model.W[:, i]
        linear = linear * self.scale / self.spread[:, None]
        return BranchLayer(V / alphas, W / betas, offset / self.spread, linear, tuple(branches))

    def model_of(self, layer: BranchLayer, samples: Samples) -> Model:
        """Return the layer as a canonical model in the units, and on the range, of the samples."""
        V, U = layer.V / self.scale[:, None], samples.points
        moves = zip(layer.branches, self.mean @ V, strict=True)
        model = Model(
            V,
            layer.W * self.spread[:, None],
            [g.with_coefficients(g.coefficients, shift) for g, shift in moves],
            offset=self.level + self.spread * layer.offset,
            inputs=samples.inputs,
            outputs=samples.outputs,
            bounds=min_and_max(U) if samples.input_bounds is None else samples.input_bounds,
            spans=min_and_max(U @ V),
        )
        model = canonical_form(model)
        if layer.linear is None or not layer.linear.any():
            return model
        linear = layer.linear * self.spread[:, None] / self.scale
        return replace_fields(model, linear=linear, offset=model.offset - linear @ self.mean)


def zero_branch(x: Array, degree: int | None, pieces: int = LEAST_PIECES) -> Branch:
    """Return a spline over the arguments x, or a polynomial of this degree, that is still 0."""
    low, high = float(x.min()), float(x.max())
    if degree is None:
        return SplineBranch(np.zeros(pieces + 3), low=low, high=high if high > low else low + 1)
    return PolynomialBranch([0], centre=(low + high) / 2).with_coefficients(np.zeros(degree + 1), 0)


def with_slopes_in_branches(layer: BranchLayer, slopes: Array) -> BranchLayer:
    """Return the same function, with these slopes (r,) moved from the linear term to branches."""
    assert layer.linear is not None
    branches, offset = [], layer.offset
    for g, w, slope in zip(layer.branches, layer.W.T, slopes, strict=True):
        x = g.fitting_points(g.anchor + np.linspace(-1, 1, 4 * len(g.coefficients)))
        steeper, constant = g.plus_fitted_curve(x, slope * x)
        branches.append(steeper)
        offset = offset + constant * w
    linear = layer.linear - layer.W * slopes @ layer.V.T
    return replace(layer, branches=tuple(branches), offset=offset, linear=linear)


def _moments(A: Array, weights: Array) -> tuple[Array, Array]:
    mean = np.sum(weights * A, axis=0)
    return mean, safe_divisor(np.linalg.norm(np.sqrt(weights) * (A - mean), axis=0))


def _pieces_for(g: Branch) -> int:
    """Return the pieces of a spline that holds the branch: exactly, for a spline or a cubic."""
    if g.has_knots:
        own = len(g.coefficients) - 3
        return own * -(-LEAST_PIECES // own)
    return LEAST_PIECES if g.power_series is not None and g.degree <= 3 else _FINE_PIECES

"""Step 1: the coordinates in which the solver works.

Inputs are centred, scaled and, if correlated, whitened. Outputs are centred and scaled. Both are
then projected onto the subspaces that the Jacobians span, outside which no branch has any part.
"""

from dataclasses import dataclass, replace

import numpy as np

from unbraid.functions.samples import Samples, shares
from unbraid.numerics.linalg import (
    EPSILON,
    Array,
    average,
    column_space,
    deviation,
    nonzero,
    rms,
    unfold,
)

# Whiten when the spread of the points differs by more than this between directions.
_CORRELATED = 4.0
# The points do not vary in a direction whose relative spread is below this.
FLAT = 1e-9
# Directions in which the scaled Jacobians are smaller than this hold only rounding.
_UNUSED = 1e-14
# Variation within this many roundings of a column's level is no variation.
_ROUNDINGS = 8


@dataclass(frozen=True)
class Data:
    """Centred points U (N, m), values Y (N, n) and Jacobians J (N, n, m), in solver coordinates."""

    U: Array
    Y: Array
    J: Array | None
    weights: Array | None = None  # (N, 1) or (N, n), with a mean of 1
    seen: np.ndarray | None = None  # which entries of J are known, unless all are; the rest are 0

    @property
    def complete(self) -> "Data":
        """Without the Jacobians, if they have gaps."""
        return self if self.seen is None else self.values_only

    @property
    def values_only(self) -> "Data":
        return Data(self.U, self.Y, None, self.weights)


@dataclass(frozen=True)
class Scaling:
    """U = (u - input_mean) / input_scale @ input_map, and y = Y @ output_map.T * output_scale.

    The second holds after `output_mean` and the linear term `output_slope` are taken off.
    """

    input_mean: Array
    input_scale: Array
    input_map: Array
    output_scale: Array  # 0 for a constant output
    output_map: Array
    output_mean: Array
    output_slope: Array  # (n, m), between the scaled inputs and outputs
    directions: Array  # how u moves with each solver coordinate


def scale(
    samples: Samples, linear: bool, weights: Array | float = 1.0, *, gaps: bool = False
) -> tuple[Data, Scaling]:
    """`weights` (n,) for the outputs have an RMS of 1. `gaps` allows for them in other samples."""
    mean, spread = average(samples.points), variation(samples.points)
    input_scale = np.where(spread > 0, spread, nonzero(np.abs(mean)))
    Z, J = (samples.points - mean) / input_scale, samples.jacobians
    # Mixing the columns would spread each gap, and each column's own weights, over all of them.
    gaps = gaps or (J is not None and bool(np.isnan(J).any()))
    mixable = not gaps and (samples.weights is None or samples.weights.ndim == 1)
    whitening, colouring = (np.eye(len(mean)),) * 2 if gaps else _whitening(Z)

    sizes = variation(samples.values)
    if J is not None:
        J = (np.nan_to_num(J) if gaps else J) * input_scale
        slopes = rms(unfold(J @ colouring, 1).T) * np.sqrt(J.shape[2])
        slopes[slopes <= _ROUNDINGS * EPSILON * np.abs(samples.values[0])] = 0
        sizes = np.hypot(sizes, slopes)
    # With this scale the data have norm 1, so that every error in the solver is relative.
    output_scale = sizes * np.sqrt(len(Z) * np.count_nonzero(sizes)) / weights
    slope = np.zeros((len(sizes), len(mean)))
    if linear and mixable and J is not None:
        slope = average(J) * ((sizes > 0) / nonzero(output_scale))[:, None]
    scaling = Scaling(
        *(mean, input_scale, whitening),
        *(output_scale, np.eye(len(sizes))[:, sizes > 0], average(samples.values), slope),
        directions=input_scale[:, None] * colouring,
    )
    data = scaled(samples, scaling)
    if data.J is None or not mixable:
        return data, scaling
    # Values join in so that Jacobians which disagree with them cannot hide a part of f.
    outputs, inputs = _span(np.hstack([unfold(data.J, 1), data.Y.T])), _span(unfold(data.J, 2))
    return (
        Data(data.U @ inputs, data.Y @ outputs, outputs.T @ data.J @ inputs, data.weights),
        replace(
            scaling,
            input_map=whitening @ inputs,
            output_map=scaling.output_map @ outputs,
            directions=scaling.directions @ inputs,
        ),
    )


def scaled(samples: Samples, scaling: Scaling) -> Data:
    """`samples` may have gaps only if the scaling allows for them."""
    varying = scaling.output_scale > 0
    inverse = varying / nonzero(scaling.output_scale)
    Z = (samples.points - scaling.input_mean) / scaling.input_scale
    Y = (samples.values - scaling.output_mean) * inverse - Z @ scaling.output_slope.T
    J, seen = samples.jacobians, None
    if J is not None:
        if np.isnan(J).any():
            J, seen = np.nan_to_num(J), ~np.isnan(J[:, varying])
        J = J * inverse[:, None] - scaling.output_slope / scaling.input_scale
        J = scaling.output_map.T @ J @ scaling.directions
    weights = _relative_weights(samples, varying)
    return Data(Z @ scaling.input_map, Y @ scaling.output_map, J, weights, seen)


def _relative_weights(samples: Samples, varying: np.ndarray) -> Array | None:
    """Each output's own noise is estimated, so only the ratios within a column matter."""
    if samples.weights is None or not varying.any():
        return None
    weights = shares(samples) * len(samples)
    return weights[:, varying] if weights.shape[1] > 1 else weights


def variation(A: Array) -> Array:
    """The standard deviation of each column, or 0 where it is only rounding."""
    sizes = deviation(A)
    return np.where(sizes > _ROUNDINGS * EPSILON * np.abs(A[0]), sizes, 0.0)


def _whitening(U: Array) -> tuple[Array, Array]:
    """A symmetric matrix that whitens U in the directions in which it varies, and its inverse."""
    m = U.shape[1]
    axes, spreads = column_space(U.T / np.sqrt(len(U)))
    varies = spreads > FLAT
    axes, spreads = axes[:, varies], spreads[varies]
    if len(spreads) == 0 or spreads[0] <= _CORRELATED * spreads[-1]:
        return np.eye(m), np.eye(m)
    whitening, colouring = (np.eye(m) + axes * (spreads**p - 1) @ axes.T for p in (-1, 1))
    if len(spreads) == m:
        colouring = axes * spreads @ axes.T
    return whitening, colouring


def _span(A: Array) -> Array:
    """An orthonormal basis of the columns; the identity if they span everything."""
    vectors, values = column_space(A)
    used = values > _UNUSED
    return np.eye(len(A)) if used.sum() == len(A) else vectors[:, used]

"""Step 1: the coordinates in which the solver works.

Inputs are centred, scaled and, if correlated, whitened. Outputs are centred and scaled. Both are
then projected onto the subspaces that the Jacobians span, outside which no branch has any part.
"""

from dataclasses import dataclass

import numpy as np

from unbraid.functions.samples import Samples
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
        return self if self.seen is None else Data(self.U, self.Y, None, self.weights)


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


def scale(samples: Samples, linear: bool, weights: Array | float = 1.0) -> tuple[Data, Scaling]:
    """`weights` (n,) for the outputs have an RMS of 1."""
    mean, spread = average(samples.points), variation(samples.points)
    input_scale = np.where(spread > 0, spread, nonzero(np.abs(mean)))
    U = (samples.points - mean) / input_scale
    J, seen = samples.jacobians, None
    if J is not None and np.isnan(J).any():
        J, seen = np.nan_to_num(J), ~np.isnan(J)
    # Mixing the columns would spread each gap over all of them.
    whitening, colouring = _whitening(U) if seen is None else (np.eye(len(mean)),) * 2
    U = U @ whitening
    J = None if J is None else (J * input_scale) @ colouring

    sizes = variation(samples.values)
    if J is not None:
        slopes = rms(unfold(J, 1).T) * np.sqrt(J.shape[2])
        slopes[slopes <= _ROUNDINGS * EPSILON * np.abs(samples.values[0])] = 0
        sizes = np.hypot(sizes, slopes)
    # With this scale the data have norm 1, so that every error in the solver is relative.
    output_scale = sizes * np.sqrt(len(U) * np.count_nonzero(sizes)) / weights
    inverse, output_mean = (sizes > 0) / nonzero(output_scale), average(samples.values)
    Y = (samples.values - output_mean) * inverse
    given = _relative_weights(samples, sizes > 0)

    inputs: Array = np.eye(U.shape[1])
    outputs: Array = np.eye(Y.shape[1])[:, sizes > 0]
    mean_slice = np.zeros((len(sizes), len(mean)))
    if J is not None:
        J = J * inverse[:, None]
        if seen is None and (given is None or given.shape[1] == 1):
            if linear:
                mean_slice = average(J)
                Y, J = Y - U @ mean_slice.T, J - mean_slice
            # Values join in so that Jacobians which disagree with them cannot hide a part of f.
            outputs = _span(np.hstack([unfold(J, 1), Y.T]))
            inputs = _span(unfold(J, 2))
        J = outputs.T @ J @ inputs
    scaling = Scaling(
        *(mean, input_scale, whitening @ inputs),
        *(output_scale, outputs, output_mean, mean_slice @ whitening),
        directions=input_scale[:, None] * colouring @ inputs,
    )
    seen = None if seen is None else seen[:, sizes > 0]
    return Data(U @ inputs, Y @ outputs, J, given, seen), scaling


def _relative_weights(samples: Samples, varying: np.ndarray) -> Array | None:
    """Each output's own noise is estimated, so only the ratios within a column matter."""
    if samples.weights is None or not varying.any():
        return None
    weights = samples.weights.reshape(len(samples), -1)
    weights = weights[:, varying] if weights.shape[1] > 1 else weights
    weights = weights / nonzero(weights.max(axis=0))
    return weights / nonzero(weights.mean(axis=0))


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

"""The coordinates in which the solver works: standardised, whitened and reduced.

Inputs are centred, scaled and, if correlated, whitened. Outputs are centred and scaled. Both are
then projected onto the subspaces that the Jacobians span, outside which no branch has any part.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unbraid.functions.samples import Samples, has_gaps, point_moments, value_moments
from unbraid.numerics.cache import TableCache
from unbraid.numerics.linalg import (
    CONSTANT_ULPS,
    EPSILON,
    Array,
    column_means,
    column_norms,
    column_space,
    eigenvalues_exceed,
    min_and_max,
    rms,
    safe_divisor,
)

# Whiten when the spread of the points differs by more than this between directions.
_CORRELATED = 4.0
# The points do not vary in a direction whose relative spread is below this.
FLAT = 1e-9
# Directions in which the scaled Jacobians are smaller than this hold only rounding.
_UNUSED = 1e-14
# A span is first found from this many points, and then confirmed on the rest.
_SPAN_POINTS = 12
# Up to this many columns, a matrix product scales them faster than broadcasting does.
_FEW_COLUMNS = 20


@dataclass(frozen=True)
class Data:
    """Centred points U (N, m), values Y (N, n) and Jacobians J (N, n, m), in solver coordinates."""

    U: Array
    Y: Array
    J: Array | None
    weights: Array | None = None  # (N, 1) or (N, n), with a mean of 1
    seen: np.ndarray | None = None  # which entries of J are known, unless all are; the rest are 0
    cache: TableCache = field(default_factory=TableCache, compare=False)

    @cached_property
    def box(self) -> Array:
        """Return the minimum and the maximum (2, m) of each input."""
        return np.array(min_and_max(self.U))

    @cached_property
    def squared_points(self) -> Array:
        return self.U**2

    @property
    def without_gaps(self) -> "Data":
        """Return the data, without the Jacobians if some of their entries are missing."""
        return self if self.seen is None else self.values_only

    @property
    def values_only(self) -> "Data":
        return Data(self.U, self.Y, None, self.weights)


@dataclass(frozen=True)
class Scaling:
    """The affine maps between the user's points u and values y, and the solver's U and Y.

    U = (u - input_mean) / input_scale @ input_map, and y = Y @ output_map.T * output_scale. The
    second holds once `output_mean` and the linear term `output_slope` are taken off y.
    """

    input_mean: Array
    input_scale: Array
    input_map: Array
    output_scale: Array  # 0 for a constant output
    output_map: Array
    output_mean: Array
    output_slope: Array  # (n, m), between the scaled inputs and outputs
    directions: Array  # how u moves with each solver coordinate
    output_sizes: Array | None = None  # the lengths of `output_map`'s columns, unless they are 1

    @property
    def output_inverse(self) -> Array:
        """Return the transposed pseudo-inverse of `output_map`, whose columns are orthogonal."""
        sizes = self.output_sizes
        return self.output_map if sizes is None else self.output_map / sizes**2

    def taken_from(self, other: "Scaling", V: Array, W: Array) -> tuple[Array, Array]:
        """Convert V and W from the coordinates of `other`, for the same samples, to these."""
        V = other.input_map @ V / other.input_scale[:, None]
        return self.from_user_units(V, other.output_scale[:, None] * (other.output_map @ W))

    def from_user_units(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Convert V and W from the user's units to the solver's coordinates."""
        W = W / safe_divisor(self.output_scale)[:, None]
        return self.directions.T @ V, self.output_inverse.T @ W


def fit_scaling(
    samples: Samples, linear: bool, weights: Array | float = 1.0, *, gaps: bool = False
) -> tuple[Data, Scaling]:
    """Return the samples in the solver's coordinates, and the scaling that leads there.

    `weights` (n,) weigh the outputs, and have an RMS of 1. `gaps` keeps inputs and outputs unmixed,
    so that the scaling also suits other samples that lack Jacobian entries.
    """
    mean, spread = point_moments(samples)
    input_scale = np.where(spread > 0, spread, safe_divisor(np.abs(mean)))
    Z, J = (samples.points - mean) / input_scale, samples.jacobians
    # Mixing the columns would spread each gap, and each column's own weights, over all of them.
    gaps = gaps or has_gaps(samples)
    mixable = not gaps and (samples.weights is None or samples.weights.ndim == 1)
    whitening, colouring = (np.eye(len(mean)),) * 2 if gaps else _whitening(Z)
    directions = input_scale[:, None] * colouring

    output_mean, sizes = value_moments(samples)
    if J is not None:
        J = np.nan_to_num(J) if gaps else J
        along = _along_directions(J, directions)
        entries = rms(along.reshape(len(J), -1))
        slopes = column_norms(entries.reshape(J.shape[1:]).T)
        slopes[slopes <= CONSTANT_ULPS * EPSILON * np.abs(samples.values[0])] = 0
        sizes = np.hypot(sizes, slopes)
    # With this scale the data have norm 1, so that every error in the solver is relative.
    output_scale = sizes * np.sqrt(len(Z) * np.count_nonzero(sizes)) / weights
    slope = np.zeros((len(sizes), len(mean)))
    if linear and mixable and J is not None:
        slope = column_means(J) * input_scale * ((sizes > 0) / safe_divisor(output_scale))[:, None]
    scaling = Scaling(
        *(mean, input_scale, whitening),
        *(output_scale, np.eye(len(sizes))[:, sizes > 0], output_mean, slope),
        directions=directions,
    )
    data = _build_data(samples, scaling, Z, None if J is None else along, samples)
    if data.J is None or not mixable:
        return data, scaling
    # Values join in so that Jacobians which disagree with them cannot hide a part of f.
    outputs = _row_space(data.J.swapaxes(1, 2), data.Y)
    inputs = _row_space(data.J, np.zeros((0, len(mean))))
    if (outputs.shape[1], inputs.shape[1]) == data.J.shape[1:]:
        return data, scaling
    J = _mix_outputs(outputs, _along_directions(data.J, inputs))
    return Data(data.U @ inputs, data.Y @ outputs, J, data.weights), replace(
        scaling,
        input_map=whitening @ inputs,
        output_map=scaling.output_map @ outputs,
        directions=scaling.directions @ inputs,
    )


def apply_scaling(samples: Samples, scaling: Scaling, reference: Samples | None = None) -> Data:
    """Return further samples in the coordinates of an existing `scaling`.

    They may lack Jacobian entries only if the scaling was made with `gaps`. Their weights are
    divided by the mean weight of the `reference` samples, or by their own mean.
    """
    Z = (samples.points - scaling.input_mean) / scaling.input_scale
    if (J := samples.jacobians) is not None:
        J = _along_directions(np.nan_to_num(J) if has_gaps(samples) else J, scaling.directions)
    return _build_data(samples, scaling, Z, J, reference or samples)


def _build_data(
    samples: Samples, scaling: Scaling, Z: Array, J: Array | None, reference: Samples
) -> Data:
    """Build `Data` from standardised points Z and Jacobians J along the solver's directions."""
    varying, seen = scaling.output_scale > 0, None
    to_solver = scaling.output_inverse * (varying / safe_divisor(scaling.output_scale))[:, None]
    Y = samples.values - scaling.output_mean
    wide = len(to_solver) > _FEW_COLUMNS and _is_diagonal(to_solver)
    Y = Y * to_solver.diagonal() if wide else Y @ to_solver
    J = None if J is None else _mix_outputs(to_solver, J)
    if np.count_nonzero(scaling.output_slope):
        slope = scaling.output_inverse.T @ scaling.output_slope
        Y -= Z @ slope.T
        J = None if J is None else J - slope / scaling.input_scale @ scaling.directions
    if samples.jacobians is not None and has_gaps(samples):
        seen = ~np.isnan(samples.jacobians[:, varying])
    plain = Z.shape[1] > _FEW_COLUMNS and np.array_equal(scaling.input_map, np.eye(Z.shape[1]))
    U = Z if plain else Z @ scaling.input_map
    return Data(U, Y, J, _relative_weights(samples, reference, varying), seen)


def _along_directions(J: Array, directions: Array) -> Array:
    """Return J @ directions for a stack J, as one matrix product if that takes no copy."""
    (N, n, m), count = J.shape, directions.shape[1]
    if m > _FEW_COLUMNS and _is_diagonal(directions):
        return J * directions.diagonal()
    if not J.flags.c_contiguous:
        return J @ directions
    return (J.reshape(N * n, m) @ directions).reshape(N, n, count)


def _mix_outputs(outputs: Array, J: Array) -> Array:
    """Return outputs.T @ J for a stack J, with a shortcut for a diagonal matrix."""
    if not _is_diagonal(outputs):
        return outputs.T @ J
    factors = outputs.diagonal().repeat(J.shape[2])
    return (J.reshape(len(J), len(factors)) * factors).reshape(J.shape)


def _is_diagonal(A: Array) -> bool:
    return len(A) == A.shape[1] and np.count_nonzero(A) == np.count_nonzero(A.diagonal())


def _relative_weights(samples: Samples, reference: Samples, varying: np.ndarray) -> Array | None:
    """Return the weights of the `varying` outputs, each divided by its mean in `reference`.

    An output's overall weight is not needed, since its noise level is estimated anyway.
    """
    if samples.weights is None or reference.weights is None or not varying.any():
        return None
    peaks = safe_divisor(reference.weights.max(axis=0))
    weights = samples.weights / peaks / safe_divisor((reference.weights / peaks).mean(axis=0))
    weights = weights.reshape(len(samples), -1)
    return weights[:, varying] if weights.shape[1] > 1 else weights


def _whitening(U: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix that whitens U, and its inverse; I for both if U is near white."""
    m, gram = U.shape[1], U.T @ U
    # No eigenvalue exceeds the largest row sum.
    if eigenvalues_exceed(gram, np.abs(gram).sum(axis=1).max(initial=0.0) / _CORRELATED**2):
        return (np.eye(m),) * 2
    if m > _FEW_COLUMNS and eigenvalues_exceed(gram, np.linalg.eigvalsh(gram)[-1] / _CORRELATED**2):
        return (np.eye(m),) * 2
    axes, spreads = column_space(U.T / np.sqrt(len(U)))
    varies = spreads > FLAT
    axes, spreads = axes[:, varies], spreads[varies]
    if len(spreads) == 0 or spreads[0] <= _CORRELATED * spreads[-1]:
        return np.eye(m), np.eye(m)
    whitening, colouring = (np.eye(m) + axes * (spreads**p - 1) @ axes.T for p in (-1, 1))
    if len(spreads) == m:
        colouring = axes * spreads @ axes.T
    return whitening, colouring


def _row_space(stack: Array, more: Array) -> Array:
    """Return an orthonormal basis of the rows of `stack` and `more`, or I if they span all."""
    size = stack.shape[2]
    for count in (_SPAN_POINTS, len(stack)):
        part = stack[:count]
        rows = np.concatenate([part.reshape(len(part) * part.shape[1], size), more[:count]])
        gram = rows.T @ rows
        if eigenvalues_exceed(gram, _UNUSED * (gram.trace() + _UNUSED)):
            return np.eye(size)
        vectors, values = column_space(rows.T)
        used = np.count_nonzero(values > _UNUSED)
        if used == len(rows) and len(part) < len(stack):
            continue
        rest = (vectors if len(values) == size else np.linalg.qr(vectors, "complete")[0])[:, used:]
        outside = sum(np.vdot(A, A) for A in (_along_directions(stack, rest), more @ rest))
        if outside <= _UNUSED**2 / 10:
            break
    return np.eye(size) if used == size else vectors[:, :used]

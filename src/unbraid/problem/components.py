"""Coordinates for an inexact fit: standardised inputs, and principal components of many outputs.

A curve that is sampled at many times spans few dimensions. The search works in those, so that its
result does not depend on how finely the curve was sampled.
"""

from dataclasses import replace

import numpy as np

from unbraid.functions.samples import Samples
from unbraid.numerics.linalg import Array, column_space, orthonormalise, thin_svd
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.scaling import Data, Scaling, apply_scaling, fit_scaling

# Up to this many outputs are fitted as they are, without principal components.
_FEW_OUTPUTS = 6
# What is left out is below any error that an inexact fit aims for, or else it is noise: its
# singular values stay within this factor of the Marchenko-Pastur edge.
_NEGLIGIBLE, _EDGE = 1e-4, 1.3
# Unrelated outputs have the flat spectrum of noise too. So the outputs stay as they are if a linear
# fit to what would be left out explains this share of their variance.
_LOST_SHARE = 0.01
# Beyond the first few, each component needs this many rows.
_ROWS_EACH = 5
# The number of vectors with which subspace iteration begins.
_FIRST_BLOCK = 32


def standardise(samples: Samples, linear: bool, gaps: bool) -> tuple[Data, Scaling]:
    """Return the data and the scaling, with inputs only centred and scaled, never mixed.

    Many outputs are replaced by their principal components, if that at least halves their number.
    `gaps` says that other samples lack Jacobian entries, so that the outputs must not be mixed.
    """
    data, scaling = fit_scaling(samples, linear, gaps=True)
    n, separate = data.Y.shape[1], data.weights is not None and data.weights.shape[1] > 1
    if n <= _FEW_OUTPUTS or gaps or separate or data.seen is not None:
        return data, scaling
    rows = data.Y if data.J is None else np.vstack([data.Y, *data.J.transpose(2, 0, 1)])
    rows = rows[:: -(-len(rows) // max(EXAMINED_ROWS, 2 * n))]
    axes, sizes = _principal_components(rows)
    count = min(len(sizes), max(_FEW_OUTPUTS, len(rows) // _ROWS_EACH))
    if 2 * count > n or _linear_share_outside(data, axes[:, :count]) > _LOST_SHARE:
        return data, scaling
    # The components are whitened, so that a prior that treats them alike suits them all.
    axes, sizes = axes[:, :count], sizes[:count]
    sizes = sizes * np.linalg.norm(data.Y @ axes / sizes) / np.linalg.norm(data.Y)
    mixing = scaling.output_map @ axes * sizes
    scaling = replace(scaling, output_map=mixing, output_sizes=sizes)
    return apply_scaling(samples, scaling), scaling


def _linear_share_outside(data: Data, axes: Array) -> float:
    """Return the share of the outputs' variance that lies outside `axes`, yet is linear in U."""
    rows = slice(None, None, -(-len(data.U) // EXAMINED_ROWS))
    U, Y = (A[rows] - A[rows].mean(axis=0) for A in (data.U, data.Y))
    if 2 * U.shape[1] > len(U) or not Y.any():
        return 0.0
    rest, plane = Y - Y @ axes @ axes.T, column_space(U)[0]
    by_chance = np.vdot(rest, rest) * plane.shape[1] / (len(U) - 1)
    return float((np.sum((plane.T @ rest) ** 2) - by_chance) / np.vdot(Y, Y))


def _principal_components(rows: Array) -> tuple[Array, Array]:
    """Return the right singular vectors and the singular values that stand above the noise.

    For a large matrix they are found by randomised subspace iteration, in ever larger blocks.
    """
    width, whole = _FIRST_BLOCK, float(np.vdot(rows, rows))
    while 4 * width < min(rows.shape):
        basis: Array = np.random.default_rng(0).standard_normal((len(rows), width))
        for _ in range(2):
            basis = orthonormalise(rows @ orthonormalise(rows.T @ basis))
        axes, sizes, _ = thin_svd(rows.T @ basis)
        count = _signal_rank(sizes, max(whole - float(sizes @ sizes), 0), *rows.shape)
        if 2 * count < width:
            return axes[:, :count], sizes[:count]
        width *= 4
    axes, sizes = column_space(rows.T)
    count = _signal_rank(sizes, 0.0, *rows.shape)
    return axes[:, :count], sizes[:count]


def _signal_rank(sizes: Array, rest: float, rows: int, columns: int) -> int:
    """Return how many of a matrix's singular values `sizes` stand above noise, or at least 1.

    `rest` is the sum of the squares of the singular values that are not in `sizes`.
    """
    tails, k = np.cumsum(sizes[::-1] ** 2)[::-1] + rest, np.arange(len(sizes))
    edges = np.sqrt(tails) * (1 / np.sqrt(rows - k) + 1 / np.sqrt(columns - k))
    # Any short tail would pass for noise.
    noise = (sizes <= _EDGE * edges) & (2 * k < min(rows, columns))
    dropped = noise | (tails <= _NEGLIGIBLE**2 * tails[0])
    return max(int(np.argmax(np.r_[dropped, True])), 1)

"""The diagonal blocks of a large fit's Gram matrix, and the product of that matrix with a step.

Each weight must be a factor for the point times a factor for the entry, as in `gram`. Nothing as
large as the Jacobians is formed.
"""

from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, Array, safe_divisor, thin_svd
from unbraid.varpro.gram import Derivatives, Points


class JacobianAdjoint(NamedTuple):
    """The parts of J^T signal that come from a signal's weighted Jacobians.

    `along` (N, r) holds their components along each w_i v_i^T. `on_V` and `on_W` are the gradients
    by V and W, with the slopes H held fixed.
    """

    along: Array
    on_V: Array
    on_W: Array


class JacobianProducts:
    """The Jacobians' part of J^T J step, for slopes H (N, r) and separable weights."""

    def __init__(self, V: Array, W: Array, H: Array, points: Array | None, entries: Array) -> None:
        self.V, self.W, self.H = V, W, H
        self.points = 1.0 if points is None else points[:, None]
        rows = safe_divisor(entries.max(axis=1, keepdims=True))
        left, sizes, right = thin_svd(entries / rows)
        # The weights are a sum of a few rank-one terms, and any further term is rounding.
        kept = sizes > ACCUMULATED_ROUNDING * sizes[0]
        self.by_output, self.by_input = (rows * left * sizes).T[kept, :, None], right[kept, :, None]
        self.WW, self.VV = W.T @ (self.by_output * W), V.T @ (self.by_input * V)
        self.weighted_H = (self.points * H).T
        self.HH = self.weighted_H @ H

    def __call__(self, dH: Array, dV: Array, dW: Array) -> JacobianAdjoint:
        """Return the product for a step that changes the slopes, V and W by dH, dV and dW."""
        V, W, WW, VV, HH = self.V, self.W, self.WW, self.VV, self.HH
        dWW, dVV = dW.T @ (self.by_output * W), dV.T @ (self.by_input * V)
        along = dH @ (WW * VV).sum(axis=0) + self.H @ (dWW * VV + WW * dVV).sum(axis=0)
        dHH = (self.weighted_H @ dH).T
        on_V = self.by_input * (V @ (dHH * WW + HH * dWW) + dV @ (HH * WW))
        on_W = self.by_output * (W @ (dHH * VV + HH * dVV) + dW @ (HH * VV))
        return JacobianAdjoint(self.points * along, on_V.sum(axis=0), on_W.sum(axis=0))


def diagonal_blocks(d: Derivatives, points: Points, entries: Array) -> Array:
    """Return the diagonal blocks (r, width, width) of `gram.separable_gram`."""
    (r, _, q), v, w, m, n = d.values.shape, d.V.T, d.W.T, len(d.V), len(d.W)
    alpha, omega = entries[:, 0], entries[:, 1:]
    of_values, of_slopes = (
        (table if weights is None or not table.size else table * weights[:, None]).swapaxes(1, 2)
        @ table
        for table, weights in zip((d.values, d.slopes), points, strict=True)
    )
    g, h = d.mix_branches(of_values), d.mix_branches(of_slopes)
    gg, hh = d.mix_branches(g)[:, None], d.mix_branches(h)[:, None]
    by_input, by_output = w**2 @ omega, v**2 @ omega.T

    blocks = np.zeros((r, q + n, q + n))
    blocks[:, :q, :q] = of_values * (w**2 @ alpha)[:, None, None]
    blocks[:, :q, :q] += of_slopes * np.sum(by_input * v**2, axis=1)[:, None, None]
    cross = (by_input * v)[:, :, None] * h[:, None]
    blocks[:, :m, :q] += cross
    blocks[:, :q, :m] += cross.swapaxes(1, 2)
    mixed = alpha[:, None] * g[:, None] + by_output[:, :, None] * h[:, None]
    mixed[:, :, :m] += omega * (hh * v)[:, None]
    blocks[:, q:, :q] = mixed * w[:, :, None]
    blocks[:, :q, q:] = blocks[:, q:, :q].swapaxes(1, 2)
    diagonals = np.einsum("ikk->ik", blocks)
    diagonals[:, :m] += by_input * hh
    diagonals[:, q:] = alpha * gg + by_output * hh
    return blocks

"""The constraint that a layer of splines rises or falls in some inputs, at every point.

A bound on a slope is the linear term plus the least contribution of each branch, as in
`model.slopes`. Each step solves a quadratic programme in which those bounds are linearised, and
the linear term then makes up for what the linearisation has missed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular

from unbraid.model.branch_layer import BranchLayer
from unbraid.model.slopes import least_slopes, turning_points
from unbraid.model.spline import SplineBranch, piece_powers
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.numerics.optimiser import DenseEquations, NormalEquations
from unbraid.refine.parameters import ChainParameters

# A branch's least contribution is damped by this share of the linear term's own curvature.
_SLACK_DAMPING = 1e-5
_RIDGE = 1e-12


class Monotone(NamedTuple):
    """Every output's slope in input k has the sign `signs[k]`, or is free if that is 0.

    The chain must be one layer of splines, whose linear term is free in those inputs.
    """

    signs: Array
    fixed: bool = False

    def restrict(self, equations: NormalEquations, unknowns: ChainParameters) -> NormalEquations:
        return _MonotoneEquations(cast(DenseEquations, equations), unknowns, self)

    def shortfall(self, layer: BranchLayer) -> Array:
        """Return the least change (n, m) to the linear term that makes the layer monotone."""
        return self.signs * np.maximum(-least_slopes(layer, self.signs)[0], 0)

    def restored(self, layer: BranchLayer) -> BranchLayer:
        """Return the layer with the `shortfall` added to its linear term."""
        linear = 0.0 if layer.linear is None else layer.linear
        return replace(layer, linear=linear + self.shortfall(layer))


@dataclass(frozen=True, eq=False)
class _MonotoneEquations:
    """Normal equations whose solution is the best step among those that stay monotone."""

    equations: DenseEquations
    unknowns: ChainParameters
    constraint: Monotone

    @property
    def descent(self) -> Array:
        return self.equations.descent

    @property
    def weights(self) -> Array:
        return self.equations.weights

    def with_descent(self, descent: Array) -> Self:
        return replace(self, equations=self.equations.with_descent(descent))

    def solve(self, shift: Array) -> Array | None:
        step = self.equations.solve(shift)
        if step is None or not np.isfinite(step).all():
            return None
        if not self._shortfall_after(step).any():
            return step
        rows, margins, slack_weights = self._linearised_bounds
        gram = self.equations.gram
        curvature = block_diag(
            gram + np.diag(shift + _RIDGE * gram.diagonal()), np.diag(slack_weights)
        )
        unbounded = np.r_[step, np.zeros(len(slack_weights))]
        change = _least_change(curvature, rows, -margins - rows @ unbounded)
        if change is None or not np.isfinite(change).all():
            return None
        step = step + change[: len(step)]
        return step + self._shortfall_after(step)

    def _shortfall_after(self, step: Array) -> Array:
        """Return the further step, in the linear term, that makes this one monotone."""
        layer = cast(BranchLayer, self.unknowns.moved(step).chain.layers[0])
        whole = np.zeros(len(self.unknowns.values))
        whole[len(layer.W) : layer.n_affine] = self.constraint.shortfall(layer).ravel()
        return whole[self.unknowns.free]

    @cached_property
    def _linearised_bounds(self) -> tuple[Array, Array, Array]:
        """Return A and b, for which A x + b >= 0, and the damping of the slack variables.

        The vector x is a step, followed by the change in each branch's least contribution to each
        slope. That contribution is at most the branch's at each knot and at each turning point.
        """
        layer, signs = cast(BranchLayer, self.unknowns.chain.layers[0]), self.constraint.signs
        assert layer.linear is not None
        free, (n, m) = self.unknowns.free, layer.linear.shape
        tables = [_slope_table(cast(SplineBranch, g)) for g in layer.branches]
        count = n * np.count_nonzero(layer.V[signs != 0])
        curvatures = np.zeros(len(free))
        curvatures[free] = self.equations.gram.diagonal()
        rows, margins, slack_weights = list[Array](), list[Array](), list[float]()
        for j, k in np.argwhere(np.tile(signs, (n, 1))).tolist():
            total, bound = np.zeros((1, len(free) + count)), signs[k] * layer.linear[j, k]
            total[0, n + j * m + k] = signs[k]
            for i in np.flatnonzero(layer.V[k]):
                (v, w, own), table = layer.places[i], signs[k] * tables[i]
                slopes = table @ layer.branches[i].coefficients
                block, slack = np.zeros((len(table), total.size)), len(free) + len(slack_weights)
                block[:, own.start + np.arange(table.shape[1])] = (
                    layer.W[j, i] * layer.V[k, i] * table
                )
                block[:, v.start + k] = layer.W[j, i] * slopes
                block[:, w.start + j] = layer.V[k, i] * slopes
                block[:, slack], total[0, slack] = -1, 1
                contributions = layer.W[j, i] * layer.V[k, i] * slopes
                rows.append(block)
                margins.append(contributions - contributions.min())
                slack_weights.append(_SLACK_DAMPING * curvatures[n + j * m + k])
                bound += contributions.min()
            rows.append(total)
            margins.append(np.array([bound]))
        used = np.r_[free, np.ones(count, bool)]
        return np.vstack(rows)[:, used], np.concatenate(margins), np.array(slack_weights)


def _slope_table(g: SplineBranch) -> Array:
    """Return the map from the coefficients to the slopes at the knots and the turning points."""
    _, b, c, d = piece_powers(np.eye(len(g.coefficients))) * g.pieces / (g.high - g.low)
    t = turning_points(piece_powers(g.coefficients).T)[:, None]
    return np.r_[b[1:], (b + t * (2 * c + 3 * t * d))[1:-1]]


def _least_change(curvature: Array, rows: Array, shortfalls: Array) -> Array | None:
    """Return the x of least x^T curvature x for which rows x >= shortfalls, or None on failure.

    This is least-distance programming (Lawson and Hanson, Solving Least Squares Problems, ch. 23).
    """
    # Imported here because it is slow to load, and most programs never need it.
    from scipy.optimize import nnls

    root, failed = lapack.dpotrf(curvature, lower=True)
    if failed:
        return None
    whitened = solve_triangular(root, rows.T, lower=True, check_finite=False)
    sizes = safe_divisor(np.linalg.norm(whitened, axis=0))
    if not (scale := float((shortfalls / sizes).max())) > 0:
        return np.zeros(len(curvature))
    system, target = (
        np.vstack([whitened, shortfalls / scale]) / sizes,
        np.eye(1, len(root) + 1)[0, ::-1],
    )
    try:
        residuals = system @ nnls(system, target, maxiter=30 * len(rows))[0] - target
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    change = -scale * residuals[:-1] / residuals[-1]
    return solve_triangular(root, change, lower=True, trans="T", check_finite=False)

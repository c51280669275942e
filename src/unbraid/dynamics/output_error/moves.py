"""Changes to a model's branches, each of which leaves a start for a descent."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.functions.frozen import assembled, revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, least_squares, nonzero, rms

# A share of the samples, and a least number of them, that lie beyond the knots at each end. The
# slope of a tail is then not left to a few.
_TAIL = 0.004, 8
# Of a polynomial, and of a spline.
_MOST_COEFFICIENTS = 10, 27


class BranchShape(NamedTuple):
    """A kind of branch, and its number of coefficients."""

    size: int
    spline: bool = False

    @property
    def finer(self) -> "BranchShape | None":
        """The next shape: two more powers, or twice the pieces. None past the limit."""
        size = 2 * self.size - 3 if self.spline else self.size + 2
        return BranchShape(size, self.spline) if size <= _MOST_COEFFICIENTS[self.spline] else None

    @property
    def coarser(self) -> "BranchShape | None":
        """A power fewer, down to a square; or half the pieces, down to those of a new branch."""
        size = (self.size + 3) // 2 if self.spline else self.size - 1
        return (
            BranchShape(size, self.spline)
            if size >= (FIRST_SPLINE.size if self.spline else 3)
            else None
        )


FIRST_POLYNOMIAL, FIRST_SPLINE = BranchShape(4), BranchShape(6, spline=True)


def shape_of(branch: Branch) -> BranchShape:
    return BranchShape(len(branch.coefficients), isinstance(branch, SplineBranch))


def affine_model(offset: Array, linear: Array) -> Model:
    n, m = linear.shape
    return Model(np.zeros((m, 0)), np.zeros((n, 0)), [], offset=offset, linear=linear)


def composed(model: Model, inner: tuple[Array, Array], outer: tuple[Array, Array]) -> Model:
    """The function z -> Q model(P z + q) + s, for `inner` (P, q) and `outer` (Q, s)."""
    (P, q), (Q, s) = inner, outer
    assert model.linear is not None
    shifts = zip(model.branches, (q @ model.V).tolist(), strict=True)
    return Model(
        P.T @ model.V,
        Q @ model.W,
        [g.with_coefficients(g.coefficients, -shift) for g, shift in shifts],
        offset=Q @ (model.offset + model.linear @ q) + s,
        linear=Q @ model.linear @ P,
    )


def keeping(model: Model, kept: list[int]) -> Model:
    branches = tuple(model.branches[i] for i in kept)
    return revised(model, V=model.V[:, kept], W=model.W[:, kept], branches=branches)


def _blank(
    x: Array, shape: BranchShape, centre: float, within: Branch | None = None
) -> PolynomialBranch | SplineBranch:
    """A branch that is zero, for the arguments x. Its knots go no further than those `within`."""
    if not shape.spline:
        return assembled(PolynomialBranch, coefficients=np.zeros(shape.size), centre=centre)
    tail = min(max(_TAIL[0], _TAIL[1] / len(x)), 0.1)
    low, high = np.quantile(x, [tail, 1 - tail])
    if isinstance(within, SplineBranch) and within.low < high and within.high > low:
        low, high = max(low, within.low), min(high, within.high)
    width = max(high - low, 1e-3 * np.ptp(x), 1e-9 * abs(low)) or 1.0
    return SplineBranch(np.zeros(shape.size), low=low, high=low + width)


def grown(point: FreeRun, v: Array, w: Array, shape: BranchShape) -> FreeRun:
    """The model with one more branch, which is still zero."""
    model = point.model
    blank = _blank(point.arguments @ v, shape, float(point.setting.frame.mean @ v))
    return point.having(
        revised(model, V=np.c_[model.V, v], W=np.c_[model.W, w], branches=(*model.branches, blank))
    )


def reshaped(point: FreeRun, shapes: dict[int, BranchShape], *, widely: bool = False) -> FreeRun:
    """The model with those branches replaced by their least-squares fits of those shapes.

    A descent may have drawn a spline's knots together round a bend. `widely` spreads them again.
    """
    branches = list(point.model.branches)
    for i, shape in shapes.items():
        branches[i] = _refitted(point, i, shape, widely)
    return point.having(revised(point.model, branches=tuple(branches)))


def _refitted(point: FreeRun, i: int, shape: BranchShape, widely: bool = False) -> Branch:
    v, g = point.model.V[:, i], point.model.branches[i]
    if not shape.spline and isinstance(g, PolynomialBranch) and g.degree < shape.size:
        return revised(g, coefficients=np.pad(g.coefficients, (0, shape.size - 1 - g.degree)))
    x, lowest = point.arguments @ v, 2 * point.setting.keep_linear
    blank = _blank(x, shape, float(point.setting.frame.mean @ v), None if widely else g)
    if isinstance(blank, SplineBranch):
        x = np.r_[x, np.linspace(blank.low, blank.high, 2 * shape.size)]
    fitted = least_squares(blank.design_matrix(x)[0][:, lowest:], g.evaluate(x))
    return revised(blank, coefficients=np.pad(fitted, (lowest, 0)))


def misfit(point: FreeRun, i: int, shape: BranchShape) -> float:
    """The share of a branch's curved part that a branch of that shape cannot follow."""
    x, g = point.arguments @ point.model.V[:, i], point.model.branches[i]
    line, other = _refitted(point, i, BranchShape(2)), _refitted(point, i, shape)
    return float(
        rms(g.evaluate(x) - other.evaluate(x)) / nonzero(rms(g.evaluate(x) - line.evaluate(x)))
    )


def without(point: FreeRun, i: int) -> FreeRun:
    """The model without a branch. The rest take over what they can of it."""
    setting, model, arguments = point.setting, point.model, point.arguments
    centred = np.column_stack([np.ones(len(arguments)), arguments - setting.frame.mean])
    G, rest = model.branch_values(arguments, 0), [k for k in range(model.rank) if k != i]
    table = G[:, rest] if setting.keep_linear else np.hstack([G[:, rest], centred])
    shares = np.outer(model.W[:, i], least_squares(table, G[:, i]))
    smaller = revised(keeping(model, rest), W=model.W[:, rest] + shares[:, : len(rest)])
    if not setting.keep_linear and model.linear is not None:
        level, slope = shares[:, len(rest)], shares[:, len(rest) + 1 :]
        offset = model.offset + level - slope @ setting.frame.mean
        smaller = revised(smaller, offset=offset, linear=model.linear + slope)
    return point.having(smaller)


def pruned(point: FreeRun) -> list[FreeRun]:
    """The model without each branch in turn, best first."""
    return sorted((without(point, i) for i in range(point.rank)), key=lambda other: other.error)


def damped(point: FreeRun, model: Model) -> FreeRun:
    """The model, with its branches turned down as far as it takes for the run to stay finite."""
    shares = (point.having(revised(model, W=model.W * share)) for share in (1, 0.7, 0.4, 0.1))
    return min(shares, key=lambda other: other.error)

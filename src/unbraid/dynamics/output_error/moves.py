"""Changes to a model's branches, each of which gives a start for a descent."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, least_squares, rms, safe_divisor

# A share of the samples, and a least number of them, that lie beyond the knots at each end. The
# slope of a tail is then not left to a few.
_TAIL = 0.004, 8
# The most coefficients of a polynomial branch, and of a spline.
_MOST_COEFFICIENTS = 10, 27


class BranchShape(NamedTuple):
    """A kind of branch, and its number of coefficients."""

    size: int
    spline: bool = False

    @property
    def finer(self) -> "BranchShape | None":
        """Return the shape with two more powers or twice the pieces, or None past the limit."""
        size = 2 * self.size - 3 if self.spline else self.size + 2
        max_size = _MOST_COEFFICIENTS[1 if self.spline else 0]
        return BranchShape(size, self.spline) if size <= max_size else None

    @property
    def coarser(self) -> "BranchShape | None":
        """Return the shape with a power fewer or half the pieces, or None below the smallest."""
        size = (self.size + 3) // 2 if self.spline else self.size - 1
        min_size = FIRST_SPLINE.size if self.spline else 3
        return BranchShape(size, self.spline) if size >= min_size else None


FIRST_POLYNOMIAL, FIRST_SPLINE = BranchShape(4), BranchShape(6, spline=True)


def shape_of(branch: Branch) -> BranchShape:
    return BranchShape(len(branch.coefficients), branch.has_knots)


def affine_model(offset: Array, linear: Array) -> Model:
    """Return the model z -> offset + linear z, which has no branches."""
    n, m = linear.shape
    return Model(np.zeros((m, 0)), np.zeros((n, 0)), [], offset=offset, linear=linear)


def compose_affine(model: Model, inner: tuple[Array, Array], outer: tuple[Array, Array]) -> Model:
    """Return the model z -> Q model(P z + q) + s, for `inner` (P, q) and `outer` (Q, s)."""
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


def _select_branches(model: Model, kept: list[int]) -> Model:
    branches = tuple(model.branches[i] for i in kept)
    return replace_fields(model, V=model.V[:, kept], W=model.W[:, kept], branches=branches)


def _zero_branch(
    x: Array, shape: BranchShape, centre: float, within: tuple[float, float] | None = None
) -> PolynomialBranch | SplineBranch:
    """Return a zero branch for the arguments x. Its knots stay in any range `within`."""
    if not shape.spline:
        return from_fields(PolynomialBranch, coefficients=np.zeros(shape.size), centre=centre)
    tail = min(max(_TAIL[0], _TAIL[1] / len(x)), 0.1)
    low, high = np.quantile(x, [tail, 1 - tail])
    if within is not None and within[0] < high and within[1] > low:
        low, high = max(low, within[0]), min(high, within[1])
    width = max(high - low, 1e-3 * np.ptp(x), 1e-9 * abs(low)) or 1.0
    return SplineBranch(np.zeros(shape.size), low=low, high=low + width)


def add_zero_branch(fit: FreeRun, v: Array, w: Array, shape: BranchShape) -> FreeRun:
    """Return the fit with one more branch, of direction v and mixing w, which is still zero."""
    model = fit.model
    blank = _zero_branch(fit.arguments @ v, shape, float(fit.setting.frame.mean @ v))
    return fit.having(
        replace_fields(
            model, V=np.c_[model.V, v], W=np.c_[model.W, w], branches=(*model.branches, blank)
        )
    )


def reshape_branches(
    fit: FreeRun, shapes: dict[int, BranchShape], *, widely: bool = False
) -> FreeRun:
    """Return the fit with each branch in `shapes` replaced by its least-squares fit of that shape.

    A descent may have drawn a spline's knots together round a bend. `widely` spreads them again.
    """
    branches = list(fit.model.branches)
    for i, shape in shapes.items():
        branches[i] = _refit_branch(fit, i, shape, widely)
    return fit.having(replace_fields(fit.model, branches=tuple(branches)))


def _refit_branch(fit: FreeRun, i: int, shape: BranchShape, widely: bool = False) -> Branch:
    """Return the branch of the given shape that is closest to branch i along the run."""
    v, g = fit.model.V[:, i], fit.model.branches[i]
    if not shape.spline and g.power_series is not None and g.degree < shape.size:
        return g.with_coefficients(np.pad(g.coefficients, (0, shape.size - 1 - g.degree)), 0.0)
    x, lowest = fit.arguments @ v, 2 if fit.setting.keep_linear else 0
    blank = _zero_branch(
        x, shape, float(fit.setting.frame.mean @ v), None if widely else g.knot_range
    )
    if blank.knot_range is not None:
        x = np.r_[x, np.linspace(*blank.knot_range, 2 * shape.size)]
    fitted = least_squares(blank.design_matrix(x)[0][:, lowest:], g.evaluate(x))
    return replace_fields(blank, coefficients=np.pad(fitted, (lowest, 0)))


def misfit(fit: FreeRun, i: int, shape: BranchShape) -> float:
    """Return the share of branch i's nonlinear part that a branch of this shape cannot follow."""
    x, g = fit.arguments @ fit.model.V[:, i], fit.model.branches[i]
    line, other = _refit_branch(fit, i, BranchShape(2)), _refit_branch(fit, i, shape)
    return float(
        rms(g.evaluate(x) - other.evaluate(x)) / safe_divisor(rms(g.evaluate(x) - line.evaluate(x)))
    )


def drop_branch(fit: FreeRun, i: int) -> FreeRun:
    """Return the fit without branch i. The other terms absorb what they can of it."""
    setting, model, arguments = fit.setting, fit.model, fit.arguments
    centred = np.column_stack([np.ones(len(arguments)), arguments - setting.frame.mean])
    G, rest = model.branch_values(arguments, 0), [k for k in range(model.rank) if k != i]
    table = G[:, rest] if setting.keep_linear else np.hstack([G[:, rest], centred])
    shares = np.outer(model.W[:, i], least_squares(table, G[:, i]))
    smaller = replace_fields(
        _select_branches(model, rest), W=model.W[:, rest] + shares[:, : len(rest)]
    )
    if not setting.keep_linear and model.linear is not None:
        constant, slope = shares[:, len(rest)], shares[:, len(rest) + 1 :]
        offset = model.offset + constant - slope @ setting.frame.mean
        smaller = replace_fields(smaller, offset=offset, linear=model.linear + slope)
    return fit.having(smaller)


def drop_each_branch(fit: FreeRun) -> list[FreeRun]:
    """Return the fits that each lack one branch, in order of rising error."""
    return sorted((drop_branch(fit, i) for i in range(fit.rank)), key=lambda other: other.error)


def damp_branches(fit: FreeRun, model: Model) -> FreeRun:
    """Return the model's best run among several scalings of W by up to 1, lest it diverge."""
    shares = (fit.having(replace_fields(model, W=model.W * share)) for share in (1, 0.7, 0.4, 0.1))
    return min(shares, key=lambda other: other.error)

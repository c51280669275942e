"""Changes to a model's size, each of which leaves a start for a descent."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.fitting.free_run import FreeRun, Setting
from unbraid.functions.frozen import assembled, revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model, has_splines
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, column_norms, least_squares, nonzero, unit_columns
from unbraid.numerics.optimiser import cholesky_solver

# Coefficients that are screened at once.
_SCREENED = 160
_RIDGE = 1e-9
# Knots span these quantiles of the argument, so that the end pieces are not left to a few samples.
_KNOTTED = (0.002, 0.998)
# Of a polynomial, and of a spline.
_MOST_COEFFICIENTS = 10, 27


class Shape(NamedTuple):
    """A kind of branch, and its number of coefficients."""

    size: int
    spline: bool = False

    @property
    def finer(self) -> "Shape | None":
        """The next shape: two more powers, or 40% more of a spline. None past the limit."""
        size = (7 * self.size + 3) // 5 if self.spline else self.size + 2
        return Shape(size, self.spline) if size <= _MOST_COEFFICIENTS[self.spline] else None


FIRST_POLYNOMIAL, FIRST_SPLINE = Shape(4), Shape(8, spline=True)


def shape_of(model: Model) -> Shape | None:
    """The shape of the model's finest branch, or None if it has no branch."""
    sizes = [len(branch.coefficients) for branch in model.branches]
    return Shape(max(sizes), has_splines(model)) if sizes else None


def keeping(model: Model, kept: list[int]) -> Model:
    branches = tuple(model.branches[i] for i in kept)
    return revised(model, V=model.V[:, kept], W=model.W[:, kept], branches=branches)


def _blank(x: Array, shape: Shape, centre: float) -> Branch:
    """A branch that is zero, for the arguments x."""
    if shape.spline:
        low, high = np.quantile(x, _KNOTTED)
        return SplineBranch(np.zeros(shape.size), low=low, high=max(high, low + 1e-6))
    return assembled(PolynomialBranch, coefficients=np.zeros(shape.size), centre=centre)


def grown(point: FreeRun, shape: Shape, count: int, rng: np.random.Generator) -> list[FreeRun]:
    """Models with one more branch, still zero, along the random directions that score best."""
    setting, model = point.setting, point.model
    V, W = _candidates(point, max(_SCREENED // (shape.size - 2), count), rng)
    arguments, mean = point.arguments, setting.frame.mean
    blanks = tuple(_blank(arguments @ v, shape, float(mean @ v)) for v in V.T)
    V, W = np.hstack([model.V, V]), np.hstack([model.W, W])
    wide = revised(model, V=V, W=W, branches=model.branches + blanks)
    gains = _gains(FreeRun(setting, wide), point.unknowns, model.rank)
    best = model.rank + np.argsort(-gains)[:count]
    return [FreeRun(setting, keeping(wide, [*range(model.rank), int(i)])) for i in best]


def _candidates(point: FreeRun, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Directions at random: anywhere, among the large movements, and near those in use."""
    model, (mean, whitening, scales) = point.model, point.setting.frame
    white = np.linalg.pinv(whitening)
    draws: Array = rng.standard_normal((len(white), count))
    plain = rng.standard_normal((len(mean), count)) / nonzero(column_norms(white))[:, None]
    draws[:, ::3] = white @ plain[:, ::3]
    draws, mixing = unit_columns(draws), rng.standard_normal((len(scales), count))
    if model.rank:
        weights = rng.standard_normal((model.rank, count))
        weights *= rng.random((model.rank, count)) < 2 / model.rank
        for F, used in ((draws, white @ model.V), (mixing, model.W / scales[:, None])):
            F[:, 1::2] = (0.2 * F + unit_columns(used) @ weights)[:, 1::2]
    return whitening @ unit_columns(draws), scales[:, None] * unit_columns(mixing)


def _gains(wide: FreeRun, known: int, rank: int) -> Array:
    """The score statistic of each zero branch: its gain to first order, with the rest free too."""
    system = wide.normal_equations()
    places = [place.coefficients for place in wide.places[1][rank:]]
    with np.errstate(all="ignore"):
        sizes = np.sqrt(system.weights)
        gram, descent = system.gram / sizes / sizes[:, None], system.descent / sizes
        if known and (solve := cholesky_solver(gram[:known, :known], _RIDGE)):
            explained = solve(gram[:known])
            gram, descent = gram - gram[:known].T @ explained, descent - descent[:known] @ explained
        solvers = (cholesky_solver(gram[place, place], 1e3 * _RIDGE) for place in places)
        pairs = zip(places, solvers, strict=True)
        gains = [descent[p] @ solver(descent[p]) if solver else 0 for p, solver in pairs]
    return np.nan_to_num(gains)


def reshaped(point: FreeRun, shape: Shape) -> FreeRun:
    """The model with every branch replaced by its least-squares fit of that shape."""
    setting, model = point.setting, point.model
    arguments, branches = point.arguments, list[Branch]()
    for v, g in zip(model.V.T, model.branches, strict=True):
        x, centre = arguments @ v, float(setting.frame.mean @ v)
        blank = _blank(x, shape, centre)
        if not shape.spline and isinstance(g, PolynomialBranch) and g.degree < shape.size:
            padded = np.pad(g.coefficients, (0, shape.size - 1 - g.degree))
            branches.append(revised(g, coefficients=padded))
            continue
        lowest = 2 * setting.keep_linear
        table = [revised(blank, coefficients=unit)._at(x) for unit in np.eye(shape.size)[lowest:]]
        fitted = least_squares(np.transpose(table), g._at(x))
        branches.append(revised(blank, coefficients=np.pad(fitted, (lowest, 0))))
    return FreeRun(setting, revised(model, branches=tuple(branches)))


def pruned(point: FreeRun) -> list[FreeRun]:
    """The model without each branch in turn, best first. The rest take over what they can of it."""
    setting, model = point.setting, point.model
    arguments, others = point.arguments, []
    centred = np.column_stack([np.ones(len(arguments)), arguments - setting.frame.mean])
    G = model._through(arguments, 0)
    for i in range(model.rank):
        rest = [k for k in range(model.rank) if k != i]
        table = G[:, rest] if setting.keep_linear else np.hstack([G[:, rest], centred])
        shares = np.outer(model.W[:, i], least_squares(table, G[:, i]))
        smaller = revised(keeping(model, rest), W=model.W[:, rest] + shares[:, : len(rest)])
        if not setting.keep_linear and model.linear is not None:
            level, slope = shares[:, len(rest)], shares[:, len(rest) + 1 :]
            offset = model.offset + level - slope @ setting.frame.mean
            smaller = revised(smaller, offset=offset, linear=model.linear + slope)
        others.append(FreeRun(setting, smaller))
    return sorted(others, key=lambda other: other.error)


def damped(setting: Setting, model: Model) -> FreeRun:
    """The model, with its branches turned down as far as it takes for the run to stay finite."""
    shares = (FreeRun(setting, revised(model, W=model.W * share)) for share in (1, 0.7, 0.4, 0.1))
    return min(shares, key=lambda point: point.error)

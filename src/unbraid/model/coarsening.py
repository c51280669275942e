"""Writes a model's branches with ever fewer numbers, as coarser splines or low polynomials.

Each simpler branch is a projection of the fine one, so it inherits its smoothing and fits no more
of the noise. The branch that costs the least error for each number saved is simplified first.
"""

from collections.abc import Callable, Iterator

import numpy as np

from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.parallel import replace_branch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, least_squares

# A projection uses this many arguments that are spread as the data are, and this many even ones,
# which keep it near the fine branch in gaps and at the ends.
_QUANTILES, _EVEN_POINTS = 500, 60
# A spline with more pieces than this would have too few of those arguments in some of them.
_MOST_PIECES = 50


def coarser_models(model: Model, U: Array, loss: Callable[[Array], float]) -> Iterator[Model]:
    """Yield the model, and then ever smaller ones, until all its branches are lines.

    `loss` measures a change (N, n) in the values at the points U.
    """
    yield model
    ladders = []
    for i, (g, x) in enumerate(zip(model.branches, (U @ model.V).T, strict=True)):
        values = g.evaluate(x)
        options = [g, *_simpler_branches(g, x)]
        losses = [loss(np.outer(h.evaluate(x) - values, model.W[:, i])) for h in options]
        ladders += [(price, i, h) for price, h in _lower_hull(options, losses)]
    levels = np.zeros(model.rank)
    for _, i, h in sorted(ladders, key=lambda step: step[0]):
        level, _, rest = h.split_at_anchor(with_slope=False)
        model, levels[i] = replace_branch(model, i, rest, level - levels[i]), level
        yield model


def _simpler_branches(g: Branch, arguments: Array) -> Iterator[Branch]:
    """Yield least-squares approximations of g at these arguments, with falling sizes."""
    low, high = (
        (g.low, g.high) if isinstance(g, SplineBranch) else (arguments.min(), arguments.max())
    )
    x = np.r_[
        np.quantile(arguments, np.linspace(0, 1, _QUANTILES)), np.linspace(low, high, _EVEN_POINTS)
    ]
    y, highest = g.evaluate(x), g.degree - 1
    if isinstance(g, SplineBranch):
        highest = g.degree
        counts = np.unique(np.geomspace(2, _MOST_PIECES, 14).round().astype(int))
        for pieces in counts[counts < g.pieces][::-1]:
            table = SplineBranch(np.zeros(pieces + 3), low=low, high=high).design_matrix(x)[0]
            yield SplineBranch(least_squares(table, y), low=low, high=high)
    half = (high - low) / 2
    # Plain powers are easier to read, but far from 0 they lose their digits.
    centre = 0.0 if abs(low + half) < 3 * half else _round_within(low + half, half)
    for degree in range(highest, 0, -1):
        powers = np.polynomial.polynomial.polyfit((x - centre) / half, y, degree)
        yield PolynomialBranch(powers / half ** np.arange(degree + 1), centre=centre)


def _round_within(value: float, reach: float) -> float:
    """Return a round number that differs from `value` by less than `reach`."""
    return round(float(value), -int(np.floor(np.log10(reach))))


def _lower_hull(options: list[Branch], losses: list[float]) -> Iterator[tuple[float, Branch]]:
    """Yield the options on the convex hull of loss against size, with the loss per number saved."""
    sizes, here, price = [h.n_parameters for h in options], 0, 0.0
    while later := [k for k, size in enumerate(sizes) if size < sizes[here] and losses[k] < np.inf]:
        prices = [(losses[k] - losses[here]) / (sizes[here] - sizes[k]) for k in later]
        here, price = later[int(np.argmin(prices))], max(min(prices), price)
        yield price, options[here]

"""Estimates the error that rare new points past the ends of the branches add.

About one new point in N falls past each end of N samples, so few held-out ones do. There the model
is least sure, and for a close fit that is most of the error. The estimate is rough. It takes the
density to fall as a power of the distance to the box's corner. Random samples do not reach the
sides of their box, so that is taken to be a little wider than they are.
"""

import numpy as np

from unbraid.model.base import Decoupled
from unbraid.numerics.linalg import Array, column_norms
from unbraid.problem.definition import EXAMINED_ROWS, Problem
from unbraid.verdict.prediction import Predictor

# The number of points at the end of a branch from which the density's power is estimated.
_END_POINTS = 10
_QUANTILES = (np.arange(16) + 0.5) / 16


def tail_error(predictor: Predictor, problem: Problem) -> Array:
    """Return the RMS error (n,) due to such points, relative to each output's spread."""
    model, (points, fair) = predictor.model, _points_and_fair_mask(problem)
    assert isinstance(model, Decoupled)
    if (count := int(fair.sum())) < 3 or model.rank == 0:
        return np.zeros(len(model.W))
    beyond, weights = [], []
    is_drawn_in_box = problem.fitted.input_bounds is not None
    box = problem.bounds if is_drawn_in_box else _likely_box(points, problem.bounds)
    for v in np.hstack([-model.V, model.V]).T:
        arguments = points @ v
        start = points[arguments.argmax()]
        corner = np.where(v == 0, start, np.where(v < 0, *box))
        last = np.sort(arguments[fair])[-min(_END_POINTS, count // 2) - 1 :]
        expected, shares = _expected_near_corner(corner @ v - last, (corner - start) @ v)
        beyond.append(corner - np.outer(shares, corner - start))
        weights.append(np.full((len(shares), 1), expected / len(shares) / count))
    values = model.values_at(U := np.vstack(beyond))
    # Priors that were chosen to fit the samples are too sure of what lies beyond them.
    residuals = problem.misses(values - 2 * np.sqrt(predictor.variances(U)), values)
    return column_norms(residuals * np.sqrt(np.vstack(weights)))


def error_beyond_knots(model: Decoupled, problem: Problem) -> Array:
    """Return the RMS error (n,) of a wide model's straight tails, relative to each output's spread.

    With many inputs the corners are out of reach, and an argument's tail is nearly exponential. The
    function is taken to go on bending, on average a quarter as much as near the end of its branch.
    """
    U, squares = problem.fitted.points[:EXAMINED_ROWS], np.zeros(model.rank)
    count = min(_END_POINTS, len(U) - 1)
    for i, (g, x) in enumerate(
        zip(model.univariate_branches, np.sort(U @ model.V, axis=0).T, strict=True)
    ):
        for last, knot in zip((x[count::-1], x[-count - 1 :]), g.knot_range or (), strict=False):
            excess, room = np.abs(last[1:] - last[0]).mean() or 1.0, abs(knot - last[-1])
            bend = np.mean(g.evaluate(np.linspace(last[0], last[-1], count), 2) ** 2)
            # The mean fourth power of an exponential variable is 24 times that of its mean.
            squares[i] += bend / 16 / 4 * 24 * excess**4 * np.exp(-room / excess) / len(U)
    return np.sqrt(model.W**2 @ squares) / problem.spread


def _likely_box(points: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the bounds, widened by twice the scatter of the last spacings at each end.

    That scatter is the mean spacing for random values, and 0 for evenly spaced ones. An input
    whose end is repeated was set there, and is not widened either.
    """
    ordered, margins = np.sort(points[:EXAMINED_ROWS], axis=0), []
    for end in (ordered[: _END_POINTS + 1], ordered[-_END_POINTS - 1 :]):
        spacings = np.diff(end, axis=0) * len(ordered) / len(points)
        margins.append(np.where(spacings.all(axis=0), 2 * spacings.std(axis=0), 0))
    return bounds[0] - margins[0], bounds[1] + margins[1]


def _points_and_fair_mask(problem: Problem) -> tuple[Array, np.ndarray]:
    """Return all the points, and a mask of those that are not probes of the corners."""
    with_probes = problem.fitted if problem.bulk is None else problem.bulk.samples
    points = problem.points if problem.bulk is None else with_probes.points
    fair = np.ones(len(points), dtype=bool)
    fair[len(with_probes) - with_probes.n_probes : len(with_probes)] = False
    return points, fair


def _expected_near_corner(left: Array, room: float) -> tuple[float, Array]:
    """Return how many new points are expected within `room` of a corner, and where they fall.

    The new points are as many as the samples, and their places are quantiles of the distance to the
    corner, as shares of `room`. `left` has the distances of the samples nearest that corner, in
    falling order.
    """
    if not 0 < room <= left[-1] * (1 + 1e-9) < left[0]:
        return 0.0, np.ones(1)
    count = len(left) - 1
    power = count / np.sum(np.log(left[0] / left[1:]))
    return count * (room / left[0]) ** power, _QUANTILES ** (1 / power)

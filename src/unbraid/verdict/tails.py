"""What the rare points past the end of a branch add to its error.

About one new point in N falls past each end of N samples, so few held-out ones do. There a spline
goes on straight and a high power swings, and for a close fit that is most of the error. The
estimate is rough. It takes the density to fall as a power of the distance to the box's corner.
"""

import numpy as np
from numpy.polynomial import legendre

from unbraid.model.basis import TAME_DEGREE
from unbraid.model.model import Model
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, chunks, column_norms, rms
from unbraid.problem.definition import Problem

# The last points, from which that power is estimated.
_LAST = 10
_QUANTILES = (np.arange(32) + 0.5) / 32


def tail_error(model: Model, problem: Problem, own: Array) -> Array:
    """(n,), relative to each output's spread. `own` is the error at the fitted points."""
    W, (points, fair) = model.W / problem.spread[:, None], _points(problem)
    if (count := np.count_nonzero(fair)) < 3:
        return np.zeros(len(W))
    corners, squares = problem.corners(model.V), np.zeros(model.rank)
    for i, g in enumerate(model.branches):
        seen = points @ model.V[:, i]
        ends, ordered = (seen.min(), seen.max()), np.sort(seen[fair])
        for x, end, corner in zip((ordered[::-1], ordered), ends, corners[:, i], strict=True):
            last = x[-min(_LAST, len(x) // 2) - 1 :]
            expected, past = _past(last, end, corner)
            if expected and isinstance(g, SplineBranch):
                curvature = rms(g._at(np.linspace(last[0], end, _LAST), 2))
                squares[i] += expected * np.mean((curvature * (past - end) ** 2 / 2) ** 2)
            elif expected and g.degree > TAME_DEGREE:
                level = np.abs(W[:, i]) @ own / (W[:, i] @ W[:, i])
                squares[i] += expected * level**2 * _leverages(seen, past, g.degree).mean()
    return column_norms((W * np.sqrt(squares / count)).T)


def _points(problem: Problem) -> tuple[Array, np.ndarray]:
    """All the points, and a mask of those that were not pushed toward the corners."""
    with_probes = problem.fitted if problem.bulk is None else problem.bulk.samples
    points = problem.points if problem.bulk is None else with_probes.points
    fair = np.ones(len(points), dtype=bool)
    fair[len(with_probes) - with_probes._probes : len(with_probes)] = False
    return points, fair


def _past(last: Array, end: float, corner: float) -> tuple[float, Array]:
    """How many of as many new points would lie past `end`, and where. `last` runs toward it."""
    left, room = np.abs(corner - last), (corner - end) * np.sign(last[-1] - last[0])
    if not 0 < room <= left[-1] < left[0]:
        return 0.0, last
    count = len(last) - 1
    power = count / np.sum(np.log(left[0] / left[1:]))
    return count * (room / left[0]) ** power, corner - (corner - end) * _QUANTILES ** (1 / power)


def _leverages(x: Array, others: Array, degree: int) -> Array:
    """How much a polynomial that is fitted at x magnifies squared errors at the others."""
    middle, half = (x.max() + x.min()) / 2, np.ptp(x) / 2

    def table(at: Array) -> Array:
        return legendre.legvander((at - middle) / half, degree)

    known = np.vstack([np.linalg.qr(table(x[rows]), mode="r") for rows in chunks(len(x), degree)])
    return np.sum((table(others) @ np.linalg.pinv(np.linalg.qr(known, mode="r"))) ** 2, axis=1)

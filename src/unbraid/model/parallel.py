"""Adds up splines that have one direction, as a broad curve and a narrow peak on it may have."""

from itertools import permutations

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.model.model import Model
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, cosines, least_squares, rms


def with_parallel_splines_added(model: Model, points: Array, allowed: Array) -> Model:
    """Return a model with fewer splines, whose outputs at the points move by `allowed` at most."""
    if model.rank < 2:
        return model
    X = points @ model.V
    likeness = np.abs(cosines(X - X.mean(axis=0)) * cosines(model.W))
    for i, j in permutations(range(model.rank), 2):
        g, h = model.branches[i], model.branches[j]
        if not (isinstance(g, SplineBranch) and isinstance(h, SplineBranch)):
            continue
        if g.pieces < h.pieces or not np.isclose(likeness[i, j], 1):
            continue
        stretch, shift = least_squares(np.c_[X[:, i], np.ones(len(X))], X[:, j])
        (share,) = least_squares(model.W[:, [i]], model.W[:, j])
        grid = np.linspace(g.low, g.high, 4 * g.pieces + 1)
        total = g.plus_fitted_curve(grid, share * h.evaluate(stretch * grid + shift))
        level, _, total = total.split_at_anchor(with_slope=False)
        kept = np.arange(model.rank) != j
        other = revised(
            model,
            V=model.V[:, kept],
            W=model.W[:, kept],
            branches=tuple(total if k == i else model.branches[k] for k in np.flatnonzero(kept)),
            offset=model.offset + level * model.W[:, i],
            spans=None if model.spans is None else model.spans[:, kept],
        )
        if (rms(other.values_at(points) - model.values_at(points)) <= allowed).all():
            return with_parallel_splines_added(other, points, allowed)
    return model

"""Adds up branches that have one direction, as a broad curve and a narrow peak on it may have."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, column_cosines, least_squares, rms


def direction_likeness(X: Array, W: Array) -> Array:
    """Return how nearly each two branches share their directions, as (r, r) from 0 to 1.

    It is the correlation of their arguments X (N, r) times the cosine of their columns of W.
    """
    return np.abs(column_cosines(X - X.mean(axis=0)) * column_cosines(W))


def merge_branches(
    branches: Sequence[Branch], X: Array, W: Array, host: int, guest: int, centre: float = 0.0
) -> tuple[Branch, float] | None:
    """Return the branch and the constant that stand for two branches, along the host's directions.

    The guest's argument in X (N, r) is regressed on the host's minus `centre`, and its column of W
    on the host's. Return None if the guest is not defined everywhere that the host needs it.
    """
    stretch, shift = least_squares(np.c_[X[:, host] - centre, np.ones(len(X))], X[:, guest])
    (share,) = least_squares(W[:, [host]], W[:, guest])
    x = branches[host].fitting_points(X[:, host])
    y = share * branches[guest].evaluate(stretch * (x - centre) + shift)
    return branches[host].plus_fitted_curve(x, y) if np.isfinite(y).all() else None


def replace_branch(model: Model, i: int, branch: Branch | None, constant: float) -> Model:
    """Return the model with branch i replaced by `branch` plus a constant, or by the constant."""
    kept = [k for k in range(model.rank) if k != i or branch is not None]
    return replace_fields(
        model,
        V=model.V[:, kept],
        W=model.W[:, kept],
        branches=tuple(branch if k == i else model.branches[k] for k in kept),
        offset=model.offset + model.W[:, i] * constant,
        spans=None if model.spans is None else model.spans[:, kept],
    )


def add_parallel_splines(model: Model, points: Array, allowed: Array) -> Model:
    """Return a model with fewer splines, whose outputs at the points move by `allowed` at most."""
    if model.rank < 2:
        return model
    X = points @ model.V
    likeness = direction_likeness(X, model.W)
    for i, j in permutations(range(model.rank), 2):
        g, h = model.branches[i], model.branches[j]
        if not (isinstance(g, SplineBranch) and isinstance(h, SplineBranch)):
            continue
        if g.pieces < h.pieces or not np.isclose(likeness[i, j], 1):
            continue
        if (merged := merge_branches(model.branches, X, model.W, i, j)) is None:
            continue
        level, _, total = merged[0].split_at_anchor(with_slope=False)
        other = replace_branch(replace_branch(model, i, total, level), j, None, 0.0)
        if (rms(other.values_at(points) - model.values_at(points)) <= allowed).all():
            return add_parallel_splines(other, points, allowed)
    return model

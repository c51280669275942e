"""Directions and curves from which a wide fit starts: by algebra, from a model, or at random."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from unbraid.functions.samples import Samples
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, least_squares, rms, safe_divisor, thin_svd, unit_columns
from unbraid.search.budget import Budget
from unbraid.wide.fit import WideFit
from unbraid.wide.rows import Whitening, WideRows
from unbraid.wide.splines import SplinesAtPoints, SplineTable

# The pieces of a spline that is still a guess, and of one that is known.
ROUGH_PIECES, FINE_PIECES = 8, 16
# A spline through values has a further piece at each end for so many of its own. Differences of
# this order are penalised, just enough to decide its shape where there are no points.
_MARGIN_ONE_IN, _SMOOTH_ORDER, _SMOOTHING = 8, 4, 1e-3
# Values that a series of this degree leaves no more of than this share are a polynomial's.
_DEGREE, _POLYNOMIAL = 10, 1e-9


def algebraic_factors(
    samples: Samples, frame: Whitening, rank: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return V and W in the frame, from a few random mixtures of the samples' Jacobians.

    Each mixture is W D V^T with a diagonal D. So within the spans of V and W, the eigenvectors of
    the ratio of two mixtures are the factors (Leurgans, Ross and Abel, 1993).
    """
    assert samples.jacobians is not None
    mixtures = np.tensordot(rng.standard_normal((4, len(samples))), samples.jacobians, 1)
    mixtures = (
        frame.components.T @ (mixtures / frame.spread[:, None]) @ np.linalg.pinv(frame.input_map).T
    )
    left, right = (
        thin_svd(np.hstack([*mixtures]))[0][:, :rank],
        thin_svd(np.vstack([*mixtures]))[2][:rank].T,
    )
    first, second = (left.T @ each @ right for each in mixtures[:2])
    roots, vectors = np.linalg.eig(least_squares(first, second).T)
    # Noise joins close roots in conjugate pairs, whose plane holds two of the directions.
    inner = np.where(roots.imag < 0, vectors.imag, vectors.real)
    return unit_columns(right @ inner), unit_columns(left @ least_squares(inner, first.T).T)


def branch_values(rows: WideRows, W: Array) -> Array:
    """Return the values (N, r) that the branches must have, if they are mixed by W."""
    N = rows.n_values
    return least_squares(W, (rows.Y[:N] / safe_divisor(rows.roots[:N])).T).T


def are_polynomials(Z: Array, G: Array) -> bool:
    """Return whether each column of G is a polynomial of that of Z, to rounding."""
    for z, g in zip(Z.T, G.T, strict=True):
        table = chebyshev.chebvander(2 * (z - z.min()) / (np.ptp(z) or 1) - 1, _DEGREE)
        if rms(g - table @ least_squares(table, g)) > _POLYNOMIAL * rms(g):
            return False
    return True


def through_values(
    rows: WideRows, V: Array, G: Array, budget: Budget, pieces: int = FINE_PIECES
) -> WideFit:
    """Return the fit along V whose splines pass smoothly near the values G (N, r).

    They have further pieces beyond the points, in which they keep their bend for a while.
    """
    Z, more = rows.X[: rows.n_values] @ V, -(-pieces // _MARGIN_ONE_IN)
    low, high, _ = SplineTable.through(np.zeros_like, Z, 1)
    margin, size = (high - low) * more / pieces, pieces + 2 * more + 3
    empty = SplineTable(low - margin, high + margin, np.zeros((len(low), size)))
    table, differences = SplinesAtPoints(empty, Z), np.diff(np.eye(size), _SMOOTH_ORDER, axis=0)
    penalty = _SMOOTHING * (pieces / FINE_PIECES) ** 3 * differences.T @ differences
    grams = table.grams(np.ones(len(Z))) + penalty + 1e-12 * np.eye(size)
    coefficients = np.linalg.solve(grams, (table.basis.T @ G.ravel()).reshape(len(low), -1, 1))
    return WideFit(rows, V, empty._replace(coefficients=coefficients[:, :, 0]), budget)


def from_model(model: Model, rows: WideRows, frame: Whitening, budget: Budget) -> WideFit:
    """Return the fit that has a model's directions, and splines through its branches."""
    V, shifts = least_squares(frame.input_map, model.V), frame.mean @ model.V

    def curves(Z: Array) -> Array:
        values = [g.evaluate(z) for g, z in zip(model.branches, (Z + shifts).T, strict=True)]
        return np.nan_to_num(np.transpose(values), posinf=0, neginf=0)

    return WideFit(rows, V, SplineTable.through(curves, rows.X @ V, FINE_PIECES), budget)


def at_random(rows: WideRows, count: int, budget: Budget, rng: np.random.Generator) -> WideFit:
    """Return a fit with this many soft hinges, along random directions."""
    V, kinks = (
        unit_columns(rng.standard_normal((rows.X.shape[1], count))),
        rng.normal(0, 0.5, count),
    )
    hinges = SplineTable.through(
        lambda Z: np.logaddexp(0, 2 * (Z - kinks)), rows.X @ V, ROUGH_PIECES
    )
    return WideFit(rows, V, hinges, budget)


def with_new_branches(
    fit: WideFit, kept: np.ndarray, count: int, rng: np.random.Generator
) -> WideFit:
    """Return the fit with the branches `kept`, and this many new random ones."""
    new = at_random(fit.rows, count, fit.budget, rng)
    hinges = SplineTable.through(new.splines.values_at, fit.rows.X @ new.V, fit.splines.pieces)
    joined = (
        np.concatenate([old[kept], more]) for old, more in zip(fit.splines, hinges, strict=True)
    )
    V = np.c_[fit.V[:, kept], new.V]
    return replace(fit, V=V, splines=SplineTable(*joined), stiffness=0.0, ridge=0.0)


def best_branches(model: Model, samples: Samples, count: int) -> Model:
    """Return the branches that forward selection takes first, with their W refitted."""
    G, Y = model.branch_values(samples.points, 0), samples.values
    means, level = G.mean(axis=0), Y.mean(axis=0)
    G, Y = G - means, Y - level
    gram, shared = G.T @ G, G.T @ (Y / safe_divisor(rms(Y)))
    left, axes, chosen = gram.diagonal().copy(), np.zeros((count, len(gram))), list[int]()
    for k in range(count):
        is_new = (left > 1e-10 * gram.diagonal()) & ~np.isin(np.arange(len(gram)), chosen)
        if not is_new.any():
            break
        chosen.append(
            i := int(np.argmax(np.sum(shared**2, axis=1) / np.where(is_new, left, np.inf)))
        )
        axes[k] = (gram[i] - axes[:k, i] @ axes[:k]) / np.sqrt(left[i])
        shared -= np.outer(axes[k], shared[i] / np.sqrt(left[i]))
        left -= axes[k] ** 2
    W = least_squares(G[:, chosen], Y).T
    branches, names = (
        [model.branches[i] for i in chosen],
        {"inputs": model.inputs, "outputs": model.outputs},
    )
    return Model(model.V[:, chosen], W, branches, offset=level - W @ means[chosen], **names)  # type: ignore[arg-type]

"""Finds where a new branch would gain most, before any is fitted.

The adjoint of the run says how the function's outputs should change at each sample. Projection
pursuit finds directions of the arguments on which that change depends. These, and others, are then
sorted by the score statistic: the gain of a Gauss-Newton step in which everything else is free too.
"""

from collections.abc import Iterable

import numpy as np

from unbraid.dynamics.fitting.criterion import parameter_cost
from unbraid.dynamics.output_error.equations import RIDGE
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.model.branch import PolynomialBranch
from unbraid.numerics.linalg import (
    Array,
    column_norms,
    safe_divisor,
    symmetric_eigenpairs,
    unit_columns,
)
from unbraid.numerics.optimiser import cholesky_solver

# The number of random candidates, how many of them projection pursuit improves, and its steps.
_DRAWN, _PURSUED, _PURSUIT_STEPS = 30, 16, 10
# The adjoint is whitened down to this share of its largest variance.
_LEAST_VARIANCE = 1e-3
# Candidates are the same if the product of the cosines of their directions and mixings is above it.
_ALIKE = 0.9


def best_new_branches(
    fit: FreeRun, count: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Return the direction and the mixing of the best few distinct new branches, best first."""
    model, frame = fit.model, fit.setting.frame
    draws, mixings = _candidates(fit, rng)
    draws, mixings = _within_zeros(fit, draws, mixings)
    V, W = frame.whitening @ draws, frame.scales[:, None] * mixings
    cubics = [
        from_fields(PolynomialBranch, coefficients=np.zeros(4), centre=c) for c in frame.mean @ V
    ]
    wide = replace_fields(
        model, V=np.c_[model.V, V], W=np.c_[model.W, W], branches=(*model.branches, *cubics)
    )
    likeness, chosen = np.abs((draws.T @ draws) * (mixings.T @ mixings)), list[int]()
    for k in np.argsort(-_score_statistics(fit.having(wide), fit.n_unknowns, model.rank)):
        if len(chosen) < count and (likeness[k, chosen] < _ALIKE).all():
            chosen.append(k)
    return [(V[:, k], W[:, k]) for k in chosen]


def _within_zeros(fit: FreeRun, draws: Array, mixings: Array) -> tuple[Array, Array]:
    """Return the candidates without any disturbance's row, and without any forbidden feedthrough.

    Each candidate then gives two: one that ignores the inputs, and one that moves only the states.
    """
    task, loop = fit.task, fit.task.loop
    if not task.has_zeros:
        return draws, mixings
    rows = np.arange(loop.width)[:, None]
    mixings = mixings * (rows < loop.observed.stop)
    if not task.feedthrough:
        white = np.linalg.pinv(whitening := fit.setting.frame.whitening)
        ignoring = white @ ((whitening @ draws) * (loop.wires[0] < loop.width)[:, None])
        draws, mixings = np.c_[ignoring, draws], np.c_[mixings, mixings * (rows < loop.hidden)]
    return unit_columns(draws), unit_columns(mixings)


def _candidates(fit: FreeRun, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return candidate unit directions (whitened), and unit mixings (in the outputs' scales)."""
    task, frame = fit.task, fit.setting.frame
    assert fit.runs is not None
    white = frame.whiten(task.sample(fit.runs, task.loop.wires))
    with np.errstate(all="ignore"):
        adjoint = fit.adjoint(fit.residuals)
        adjoint = np.nan_to_num(
            adjoint * frame.scales / safe_divisor(np.abs(adjoint * frame.scales).max())
        )
    variances, axes = symmetric_eigenpairs(adjoint.T @ adjoint / len(adjoint))
    whitening = axes / np.sqrt(safe_divisor(variances + _LEAST_VARIANCE * variances.max()))
    targets, (drawn, drawn_mixings) = adjoint @ whitening, _random_candidates(fit, rng)
    plain, pursued = _physical_directions(fit), drawn[:, :_PURSUED]
    for _ in range(_PURSUIT_STEPS):
        pursued = _pursuit_step(white, targets, pursued)
    fit.setting.budget.spend(300 * _PURSUIT_STEPS * _PURSUED * len(white))
    directions = np.c_[pursued, plain, drawn[:, _PURSUED:]]
    moments = _covariances(targets, _features(white @ directions)[0])
    mixings = whitening @ np.linalg.svd(moments)[0][:, :, 0].T
    return np.c_[directions, drawn], unit_columns(np.c_[mixings, drawn_mixings])


def _random_candidates(fit: FreeRun, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw directions and mixings: uniformly, along the large variations, and near those in use."""
    model, (mean, whitening, scales, _) = fit.model, fit.setting.frame
    white = np.linalg.pinv(whitening)
    draws: Array = rng.standard_normal((len(white), _DRAWN))
    plain = rng.standard_normal((len(mean), _DRAWN)) / safe_divisor(column_norms(white))[:, None]
    draws[:, ::3] = white @ plain[:, ::3]
    draws, mixing = unit_columns(draws), rng.standard_normal((len(scales), _DRAWN))
    if model.rank:
        weights = rng.standard_normal((model.rank, _DRAWN))
        weights *= rng.random((model.rank, _DRAWN)) < 2 / model.rank
        for F, used in ((draws, white @ model.V), (mixing, model.W / scales[:, None])):
            F[:, 1::2] = (0.2 * F + unit_columns(used) @ weights)[:, 1::2]
    return unit_columns(draws), mixing


def _physical_directions(fit: FreeRun) -> Array:
    """Return the directions on which physical laws mostly depend: inputs, outputs and rates."""
    loop, frame = fit.task.loop, fit.setting.frame
    J = fit.model.jacobians_at(fit.arguments[:: len(fit.arguments) // 100 + 1]).mean(axis=0)
    (channels, lags), axes, n = loop.wires, np.eye(len(loop.taps)), loop.hidden
    inputs = [axes[np.argmax(channels == k)] for k in np.unique(channels[channels >= loop.width])]
    outputs = J[loop.observed]
    if n:
        rates = outputs[:, :n] @ (J[:n] - axes[:n])
    else:
        last = [axes[(channels == k) & (lags == 1)].sum(axis=0) for k in range(len(outputs))]
        rates = outputs - np.array(last)
    # A sensor's drift is no part of the quantity that it measures.
    undisturbed = outputs[: loop.disturbances] * (np.arange(len(axes)) < len(loop.plant.taps))
    physical = np.vstack([*inputs, outputs, rates, undisturbed])
    directions = np.linalg.pinv(frame.whitening) @ physical.T
    return unit_columns(directions[:, :_DRAWN])


def _features(X: Array) -> tuple[Array, Array]:
    """Return an even and an odd bounded function (2, N, c) of standardised X, and their slopes."""
    bell = np.exp(-(X**2) / 2)
    odd = X * bell
    return np.array([bell, 2 * odd]), np.array([-odd, 2 * (bell - X * odd)])


def _covariances(targets: Array, features: Array) -> Array:
    """Return the covariance (c, n, 2) of each target with each direction's features."""
    return ((targets - targets.mean(axis=0)).T @ features).transpose(2, 1, 0) / len(targets)


def _pursuit_step(white: Array, targets: Array, directions: Array) -> Array:
    """Take a power iteration toward directions whose features covary most with the targets."""
    features, slopes = _features(white @ directions)
    moments = _covariances(targets, features)
    pulls = np.sum(targets @ moments.transpose(2, 1, 0) * slopes, axis=0)
    gradients = white.T @ pulls / len(white)
    gradients -= directions * np.sum(gradients * directions, axis=0)
    # The moments grow as the second or the third power of the cosine to the true direction.
    return unit_columns(2.5 * np.sum(moments**2, axis=(1, 2)) * directions + gradients + 1e-300)


def _score_statistics(wide: FreeRun, known: int, rank: int) -> Array:
    """Return the Gauss-Newton gain of each branch from `rank` on, with the old unknowns free."""
    places = [place.coefficients for place in wide.slices[1][rank:]]
    if (system := wide.normal_equations().shared()) is None:
        return np.zeros(len(places))
    gram, descent = system.gram, system.descent
    with np.errstate(all="ignore"):
        if known and (solve := cholesky_solver(gram[:known, :known], RIDGE)):
            explained = solve(gram[:known])
            gram, descent = gram - gram[:known].T @ explained, descent - descent[:known] @ explained
        solvers = (cholesky_solver(gram[place, place], 1e3 * RIDGE) for place in places)
        pairs = zip(places, solvers, strict=True)
        gains = [descent[p] @ solver(descent[p]) if solver else 0 for p, solver in pairs]
    return np.nan_to_num(gains)


def worth_refining(finer: FreeRun, fit: FreeRun, branches: Iterable[int]) -> list[int]:
    """Return the branches whose added coefficients in `finer` promise to repay their penalty.

    A branch whose net gain is under a third of the best is left out.
    """
    if not np.isfinite(finer.error) or (system := finer.normal_equations().shared()) is None:
        return []
    if (solve := cholesky_solver(system.gram, 1e3 * RIDGE)) is None:
        return []
    step, covariance = solve(system.descent), solve(np.eye(len(system.gram)))
    if finer.error**2 - step @ system.descent >= fit.error**2:
        return []
    worth = dict[int, float]()
    for i in branches:
        place = finer.slices[1][i].coefficients
        added = len(finer.model.branches[i].coefficients) - len(fit.model.branches[i].coefficients)
        # The Wald statistic: what is lost if these coefficients alone must stay.
        gain = step[place] @ np.linalg.solve(covariance[place, place], step[place])
        worth[i] = float(gain) / (fit.error**2 or 1) - added * parameter_cost(fit)
    best = max(worth.values())
    return [i for i, gain in worth.items() if gain > max(best / 3, 0)]

"""Finds features that are much shorter than a branch, such as oscillations and narrow peaks.

A new branch starts smooth, and its kernel then moves by small steps. That never reaches a feature
of which a smooth curve explains nothing. But such a feature leaves neighbouring residuals alike.
Where it does, the evidence is computed for ever shorter kernels, each with its own noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.model import kernels
from unbraid.model.basis import Layout, SplineBasis, tabulate_one_branch
from unbraid.numerics.linalg import Array, safe_divisor, symmetric_eigenpairs, unit_columns
from unbraid.numerics.serial import serial_correlation
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.static.noisy import starts
from unbraid.static.noisy.noise import NoiseLikelihood
from unbraid.varpro.bayes.posterior import Posterior


class _ScoredPrior(NamedTuple):
    """A Gaussian-process prior for one branch, and how well it explains that branch's data."""

    deviance: float
    kernel: int
    ratio: float  # the branch's variance over that of the noise
    noise: float


def with_shorter_scales(
    fit: Posterior, noise_model: NoiseLikelihood, rng: np.random.Generator
) -> Iterator[Posterior]:
    """Yield fits with a shorter kernel, on a branch along which the residual is not white.

    The first directions to be examined are those of the branches and of the inputs. Then come
    mixtures of a few inputs.
    """
    rows = slice(None, None, -(-len(fit.X) // EXAMINED_ROWS))
    residual = fit.residual.values[rows] * _root_weights(fit)[rows]
    W = np.linalg.svd(residual, full_matrices=False)[2][:1].T
    known = np.hstack([fit.V, np.eye(len(fit.V))[:, starts.promising_inputs(fit)]])
    for V in [known] if len(fit.V) == 1 else [known, starts.sparse_directions(fit, rng)]:
        X = fit.objective.U[rows] @ V
        scores = serial_correlation((residual @ W)[np.argsort(X, axis=0), 0]) * np.sqrt(len(X))
        fit.objective.budget.spend(100 * X.size)
        # Chance gives the best of K directions a score of about sqrt(2 log K).
        if scores.max() > 1 + np.sqrt(2 * np.log(len(scores))):
            v = unit_columns(V[:, [scores.argmax()]])
            along = np.abs(v[:, 0] @ fit.V) > starts.SAME_DIRECTION
            branch = int(np.argmax(along * np.abs(W[:, 0] @ fit.W))) if along.any() else fit.rank
            if (other := _shorten_kernel(fit, branch, v, W, rows, noise_model)) is not None:
                yield other


def _root_weights(fit: Posterior) -> Array:
    """Return the square root of each row's least weight among the outputs, as a column."""
    weights = fit.objective.data.weights
    return np.ones((len(fit.X), 1)) if weights is None else weights.min(1, keepdims=True) ** 0.5


def _shorten_kernel(
    fit: Posterior, i: int, v: Array, w: Array, rows: slice, noise_model: NoiseLikelihood
) -> Posterior | None:
    """Return the fit with the best kernel for branch i, or None if that is not much shorter.

    It must be under half as long as both the present kernel and kernel 0. If i is the rank, the
    branch is a new one with the directions v and w.
    """
    if i == fit.rank:
        fit = starts.add_branches(fit, v, w, fit.degree)
    partial_residual = fit.residual.values @ fit.W[:, i] + fit.branch_values[0][:, i]
    best = _best_kernel(fit, i, rows, partial_residual[rows])
    if kernels.length(best.kernel) >= min(map(kernels.length, (fit.layout.kernels[i], 0))) / 2:
        return None
    orders, spans, choices = (fit.layout.orders.copy(), fit.layout.spans, fit.layout.kernels.copy())
    variances = kernels.modes(best.kernel).variances
    visible = int(np.sum(variances * best.ratio * len(fit.X) > 1))
    choices[i], orders[i] = best.kernel, min(visible + 3, len(variances) - 1)
    basis = replace(fit.objective.basis, highest=int(orders.max()))
    objective, layout = fit.objective.with_basis(basis), Layout(orders, spans, choices)
    # The metric still has the old noise, under which only the ratio of the variances can be right.
    for noise in (np.mean(partial_residual**2), best.noise):
        amplitudes = np.array(fit.prior.amplitudes)
        amplitudes[:, i] = best.ratio * noise
        fit = Posterior(objective, fit.V, fit.W, layout, fit.prior._replace(amplitudes=amplitudes))
        objective = noise_model.reweight(fit)
    return fit


def _best_kernel(fit: Posterior, i: int, rows: slice, values: Array) -> _ScoredPrior:
    """Return the Gaussian kernel at which the evidence peaks, for these values along branch i."""
    x, roots = fit.X[rows, i], _root_weights(fit)[rows]
    line = np.linalg.qr(np.c_[np.ones(len(x)), x] * roots)[0]
    y = values * roots[:, 0] - line @ (line.T @ (values * roots[:, 0]))
    spacing = np.ptp(x) / np.ptp(fit.layout.spans[:, i]) / len(np.unique(x))
    present_noise = np.mean((fit.residual.values[rows] @ fit.W[:, i] * roots[:, 0]) ** 2)
    scored: list[_ScoredPrior] = []
    for kernel in kernels.octaves():
        variances = kernels.modes(kernel).variances[2:]
        basis = SplineBasis(len(variances) + 1, 2)
        layout = Layout(np.array([basis.highest]), fit.layout.spans[:, [i]], np.array([kernel]))
        table = tabulate_one_branch(basis, x, layout)[0] * roots * variances**0.5
        fit.objective.budget.spend(table.shape[1] ** 2 * (len(x) + 10 * table.shape[1]))
        scored.append(_fit_variances(kernel, table - line @ (line.T @ table), y))
        best = min(scored)
        has_peaked = best is not scored[-1] and best.noise < present_noise / 2
        if has_peaked or kernels.length(kernel) < 2 * spacing:
            break
    return best


def _fit_variances(kernel: int, table: Array, y: Array) -> _ScoredPrior:
    """Return the best variances for y = table c + noise, where c has independent entries."""
    sizes, axes = symmetric_eigenpairs(table.T @ table)
    ratios = np.logspace(-2, 7, 19)[:, None]
    gains = ratios * np.maximum(sizes, 0)
    squares = y @ y - np.sum(ratios * (y @ table @ axes) ** 2 / (1 + gains), axis=1)
    noises = safe_divisor(np.abs(squares)) / max(len(y) - 2, 1)
    deviances = (len(y) - 2) * np.log(noises) + np.log1p(gains).sum(axis=1)
    k = int(deviances.argmin())
    return _ScoredPrior(float(deviances[k]), kernel, float(ratios[k, 0]), float(noises[k]))

"""Compares the Jacobians of samples with what a model of the values implies."""

import math

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights, random_rows
from unbraid.model.model import Model
from unbraid.numerics.linalg import (
    EPSILON,
    Array,
    column_norms,
    column_std,
    rms,
    safe_divisor,
    unit_columns,
)
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.verdict.notes.tables import Fault
from unbraid.verdict.terms import MOST_NAMED

# A difference must exceed this many standard errors, in a column with at least this many entries.
_SURE, _LEAST_ENTRIES = 5.0, 14
# Values do not show the derivative by an input that takes fewer values than this.
_LEAST_LEVELS = 5
# A factor this near 1 is no fault of units.
_NEAR_ONE = 0.02
# A model's slopes are off by up to this many times the part of its error due to estimation.
_SLOPE_ERROR = 6.0
# The number of step functions of each argument with which a residual is tested for a pattern.
_STEPS = 9
# The share of the points whose Jacobians may be outliers.
_OUTLYING_SHARE = 0.05
# The number of points among which neighbours are paired, and the ratio of residual variances that
# counts as a contradiction.
_PAIRED, _CONTRADICTED = 400, 2.0


def values_contradict_jacobians(samples: Samples) -> bool:
    """Return whether rescaled gradients would explain the changes between neighbours far better.

    By the trapezoid rule, y_b - y_a is about the mean of the two gradients times u_b - u_a. That
    needs no model, and holds up to a steady bias, which is allowed for.
    """
    samples = random_rows(samples, _PAIRED, np.random.default_rng(0))
    U, J = samples.points, samples.jacobians
    if J is None or len(U) < 3 * U.shape[1] + _LEAST_ENTRIES:
        return False
    Z = (U - U[0]) / safe_divisor(column_std(U))
    distances = np.sum(Z**2, axis=1) - 2 * Z @ Z.T
    np.fill_diagonal(distances, np.inf)
    near = np.argpartition(distances, 2, axis=1)[:, :2]
    a, b = np.unique(np.sort([np.arange(len(Z)).repeat(2), near.ravel()], axis=0), axis=1)
    for j in range(0, J.shape[1], -(-J.shape[1] // MOST_NAMED)):
        slopes = np.nan_to_num((J[a, j] + J[b, j]) / 2) * (U[b] - U[a])
        change = samples.values[b, j] - samples.values[a, j]
        sizes = np.abs(slopes).sum(axis=1)
        inliers = sizes <= np.quantile(sizes, 1 - 2 * _OUTLYING_SHARE)
        steps, slopes, change = (Z[b] - Z[a])[inliers], slopes[inliers], change[inliers]
        total, misfit = float(np.mean(change**2)), change - slopes.sum(axis=1)
        rescaled = _residual_variance(np.hstack([steps, slopes]), change)
        # Without a bias, a column of nearly steady slopes can show its wrong units too.
        steady = max(_residual_variance(slopes, change), total / 8)
        pairs = (rescaled, _residual_variance(steps, misfit)), (steady, float(np.mean(misfit**2)))
        if any(
            _CONTRADICTED * if_rescaled + _NEAR_ONE**2 * total / 10 < min(as_given, total)
            for if_rescaled, as_given in pairs
        ):
            return True
    return False


def _residual_variance(table: Array, y: Array) -> float:
    table = unit_columns(table)
    solution, _, rank, _ = np.linalg.lstsq(table, y, rcond=1e-8)
    return float(np.sum((y - table @ solution) ** 2) / max(len(y) - int(rank), 1))


def find_faults(model: Model, error: Array, samples: Samples, spread: Array) -> list[Fault]:
    """Return the Jacobians' columns that are wrong, and not merely noisy.

    They are compared with the slopes of `model`, whose relative error is `error`.
    """
    estimation_share = math.sqrt(model.n_parameters / samples.values.size)
    samples = _random_subset(samples)
    assert samples.jacobians is not None
    (N, n, m), steps = samples.jacobians.shape, safe_divisor(column_std(samples.points))
    units = (spread[:, None] / steps).ravel()
    given, implied = (J.reshape(N, -1) for J in (samples.jacobians, model.jacobian(samples.points)))
    # A large error is seldom all noise, and what a model leaves out can bend its slopes.
    slack = np.repeat(error * np.clip(_SLOPE_ERROR * estimation_share, error, 2.0), m)
    weights = np.broadcast_to(normalised_weights(samples), (N, n))
    # A few outlying Jacobians are no fault of any column, and the fit discounts them anyway.
    discrepancy = np.abs(np.nan_to_num(given - implied) / units).sum(axis=1)
    weights = weights * (discrepancy <= np.quantile(discrepancy, 1 - _OUTLYING_SHARE))[:, None]
    faults = []
    # No fault can show in a column that differs from the model by less than the slack.
    known = ~np.isnan(given) * np.repeat(weights, m, axis=1)
    with np.errstate(all="ignore"):
        misfits = column_norms(np.nan_to_num(given - implied) / units * np.sqrt(known))
    for column in np.flatnonzero(~(misfits <= slack * np.sqrt(known.sum(axis=0)))).tolist():
        j, a = divmod(column, m)
        rows = ~np.isnan(given[:, column]) & (weights[:, j] > 0)
        if rows.sum() < _LEAST_ENTRIES or len(np.unique(samples.points[:, a])) < _LEAST_LEVELS:
            continue
        roots = np.sqrt(weights[rows, j] / weights[rows, j].mean()) / units[column]
        y, X = given[rows, column] * roots, implied[rows] * roots[:, None]
        with np.errstate(all="ignore"):
            factor = _wrong_factor(y, X[:, column], slack[column], float(error[j]))
            other = _swapped_with(y, X, column, slack[column], factor)
        if other is not None or factor is not None:
            faults.append(Fault(j, a, factor, None if other is None else divmod(other, m)))
    return faults


def _wrong_factor(y: Array, x: Array, slack: float, error: float) -> float | None:
    """Return the factor from x to y if it is clearly not 1, 0 if they are unrelated, else None.

    x is a column of the model's slopes, which may be off by `slack`, and y the given column.
    """
    if not (size := float(rms(x))) > slack:
        return None
    factor = float(x @ y / (x @ x))
    uncertainty = float(rms((y - factor * x) * x / size)) / size / math.sqrt(len(x))
    allowed = max(_SURE * uncertainty, slack / size, _NEAR_ONE + _SURE * error**2)
    if not abs(factor - 1) > allowed:
        return None
    # The fit allows for a steady bias, so that is preferred wherever it is as good an account.
    ratio = np.var(y - x) / max(np.mean((y - factor * x) ** 2), EPSILON * size**2)
    if ratio < (1 + 2 / math.sqrt(len(x))) ** (1 if 1 / 2 < factor < 2 else -1):
        return None
    return factor if abs(factor) > _SURE * uncertainty else 0.0


def _swapped_with(
    y: Array, X: Array, column: int, slack: float, factor: float | None
) -> int | None:
    """Return the column of the model's slopes X that y matches far better than `column`."""
    squares = np.mean((y[:, None] - X) ** 2, axis=0)
    other = int(np.nanargmin(squares))
    gain = squares[column] - squares[other]
    least = max(4 * slack**2, 4 * _SURE**2 * squares[other] / len(y))
    rescaled = np.inf if factor is None else np.mean((y - factor * X[:, column]) ** 2)
    biased = np.var(y - X[:, column])
    return other if gain > least and squares[other] < min(rescaled, biased) else None


def residual_has_a_pattern(model: Model, samples: Samples) -> bool:
    """Return whether small changes to the model would explain more of its residual than chance."""
    samples = _random_subset(samples)
    U, N = samples.points, len(samples)
    Z = (U - U.mean(axis=0)) / safe_divisor(column_std(U))
    G, H = model.branch_values(U, 0), model.branch_values(U, 1)
    turning = (H[:, :, None] * Z[:, None]).reshape(N, -1)
    table = np.ones((N, 1))
    for block in (Z, G, Z**2, _step_functions(U @ model.V), turning):
        table = np.hstack([table, block]) if 2 * (table.shape[1] + block.shape[1]) < N else table
    table, weights = table / safe_divisor(rms(table)), normalised_weights(samples)
    # Outputs that share their weights share a factorisation.
    groups: list[Array] = np.hsplit(samples.values - model(U), weights.shape[1])
    for residual, roots in zip(groups, np.sqrt(weights.T)[:, :, None], strict=True):
        residual = unit_columns(residual * roots)
        solution, _, rank, _ = np.linalg.lstsq(table * roots, residual, rcond=1e-8)
        left = np.sum((residual - table @ solution * roots) ** 2, axis=0)
        expected = rank * left / max(np.count_nonzero(roots) - rank, 1)
        explained = np.sum(residual**2, axis=0) - left
        if (explained > expected * (1 + _SURE * math.sqrt(2 / max(rank, 1)))).any():
            return True
    return False


def _step_functions(X: Array) -> Array:
    """Return step functions of each column of X, with the steps at evenly spaced quantiles."""
    edges = np.quantile(X, np.linspace(0, 1, _STEPS + 2)[1:-1], axis=0)
    return (X[:, None] > edges).reshape(len(X), -1).astype(float)


def _random_subset(samples: Samples) -> Samples:
    return random_rows(samples, EXAMINED_ROWS, np.random.default_rng(0))

"""Measures a static model's error in the user's units, and says what error counts as exact.

Every error here is an RMS error over the standard deviation of its output.
"""

from collections.abc import Iterable

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.model.base import Decoupled, StaticModel
from unbraid.numerics.linalg import Array, column_norms
from unbraid.problem.definition import Problem

# The relative error of an exact model.
EXACT = 1e-10
# Where the values themselves carry more rounding, a few times that is allowed, up to a limit.
_ROUNDINGS = 10
LOOSEST_EXACT = 1e-8


def fit_tolerance(problem: Problem) -> float:
    """Return the error on the fitted points at which a search has nothing more to find."""
    return max(EXACT, _ROUNDINGS * problem.rounding) / 2


def exact_tolerance(problem: Problem) -> float:
    """Return the highest held-out error that an exact model may have."""
    return min(2 * fit_tolerance(problem), LOOSEST_EXACT)


def is_too_coarse(problem: Problem) -> bool:
    """Return whether rounding in the data rules out an exact model."""
    return _ROUNDINGS * problem.rounding > LOOSEST_EXACT


def held_out_error(model: StaticModel, problem: Problem) -> Array:
    """Return each output's error at the held-out points, with two exceptions.

    If a large table repeats the fitted points, the error is at least that over all its rows. An
    inexact model of a polynomial on a box is measured again, at many more new points.
    """
    error = _error_at(model, problem, problem.parts(held=True))
    if (bulk := problem.bulk) is not None and (bulk.rest & ~bulk.held).any():
        # Repeats of the fitted points are no fair test, but a model must hold there too.
        error = np.maximum(error, error_at_all_rows(model, problem))
    if not problem.whole_box or error.max() <= LOOSEST_EXACT:
        return error
    points, values, spread = problem.measuring_points
    norms = _residual_norms(model, problem, points, values)
    return norms * problem.spread / spread / len(points) ** 0.5


def error_at_all_rows(model: StaticModel, problem: Problem) -> Array:
    """Return each output's error at all the user's points, which understates that at new ones."""
    return _error_at(model, problem, problem.parts(held=False))


def at_least_fitted_error(error: Array, model: StaticModel, problem: Problem) -> Array:
    """Return the larger of a held-out `error` and that at the fitted samples.

    A few held-out points can be lucky. For a polynomial on a box there are many, so `error` stands.
    """
    if problem.whole_box:
        return error
    return np.maximum(error, _error_at(model, problem, [problem.fitted]))


def worst_error(model: StaticModel, problem: Problem) -> float:
    """Return the error that `tol` limits: the worst output's, at held-out or fitted samples."""
    return float(at_least_fitted_error(held_out_error(model, problem), model, problem).max())


def _error_at(model: StaticModel, problem: Problem, parts: Iterable[Samples]) -> Array:
    """Return each output's weighted error over these blocks of samples."""
    misfit: Array | float = 0.0
    weight: Array | float = 0.0
    for part in parts:
        roots = None if part.weights is None else np.sqrt(part.weights).reshape(len(part), -1)
        misfit = np.hypot(misfit, _residual_norms(model, problem, part.points, part.values, roots))
        weight = np.hypot(weight, len(part) ** 0.5 if roots is None else column_norms(roots))
    return np.divide(misfit, weight)


def _residual_norms(
    model: StaticModel, problem: Problem, points: Array, values: Array, roots: Array | None = None
) -> Array:
    """Return the norm of each output's relative residuals times `roots`. NaN becomes infinity."""
    # The constant was kept out of the values. Adding it back would round away a small error.
    if problem.polynomial is not None and isinstance(model, Decoupled):
        model = replace_fields(model, offset=model.offset - problem.constant)
    elif problem.polynomial is not None:
        values = values + problem.constant
    with np.errstate(all="ignore"):
        errors = problem.misses(model.values_at(points), values)
        return np.fmin(column_norms(errors if roots is None else errors * roots), np.inf)

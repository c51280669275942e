"""Reasons why a small held-out error may not show that a model is right, and notes on inputs."""

import numpy as np

from unbraid.functions.samples import has_gaps, value_moments
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.model import has_nonpolynomial_branches
from unbraid.numerics.linalg import Array, column_norms, column_sums, safe_divisor, unfold
from unbraid.problem.coverage import blind_spot, collinear_inputs, two_level_inputs
from unbraid.problem.definition import Problem
from unbraid.problem.validation import LOOSEST_EXACT, exact_tolerance
from unbraid.verdict.notes import Note, static, status

# Differentiation magnifies errors by about the degree.
_JACOBIAN_SLACK = 10
# Cubics are common, and on a grid of three levels they look like lines.
_LEAST_SUSPECTED_DEGREE = 3
# The quantile at which a typical deviation is measured, clear of a few gross errors.
TYPICAL_QUANTILE = 0.8
# A few samples dominate an output if its typical deviation is below this share of its spread.
_DOMINATED = 1e-2


def find_doubts(
    model: StaticModel, error: Array, problem: Problem, degree: int | None
) -> list[Note]:
    """Return the reasons to distrust `error`. `degree` bounds the function's degree, if known."""
    doubts = []
    if not problem.whole_box:
        doubts += _coverage_doubts(model, error, problem, degree)
        doubts += _dominant_samples(model, problem)
    if error.max() <= exact_tolerance(problem) and not _matches_jacobians(model, problem):
        doubts.append(status.JacobiansUnmatched())
    return doubts


def _matches_jacobians(model: StaticModel, problem: Problem) -> bool:
    """Return whether the model's Jacobians equal the held-out ones, if any, up to rounding."""
    if problem.held_out.jacobians is None or not model.inputs:
        return True
    steps, norms, entries = safe_divisor(problem.input_spread), np.zeros(2 * len(model.outputs)), 0
    with np.errstate(all="ignore"):
        for part in problem.parts(held=problem.bulk is None, jacobians=True):
            implied, given = model.jacobians_at(part.points), part.jacobians
            assert given is not None
            given = np.where(np.isnan(given), implied, given) if has_gaps(part) else given
            both = np.concatenate([implied - given, given], axis=1) * steps
            norms = np.hypot(norms, column_norms(unfold(both, 1).T))
            entries += part.points.size
        misfit, size = norms.reshape(2, -1) / entries**0.5
        error = misfit / np.maximum(size, problem.spread)
    return bool(error.max() <= _JACOBIAN_SLACK * exact_tolerance(problem))


def _coverage_doubts(
    model: StaticModel, error: Array, problem: Problem, degree: int | None
) -> list[Note]:
    """Return notes on gaps that the fitted and the held-out points share, such as a grid's."""
    # A function of higher degree can pass for one of lower, unless the user has ruled that out.
    suspected = 1
    if not isinstance(model, Decoupled):
        suspected = _LEAST_SUSPECTED_DEGREE
    elif not has_nonpolynomial_branches(model):
        suspected = max(model.highest_degree + 1, _LEAST_SUSPECTED_DEGREE)
    if cause := blind_spot(problem, degree or suspected):
        return [status.BlindSpot(cause)]
    doubts: list[Note] = []
    if error.max() > LOOSEST_EXACT:
        if names := two_level_inputs(problem):
            doubts.append(status.TwoLevels(tuple(names)))
        if names := collinear_inputs(problem):
            doubts.append(status.CollinearInputs(tuple(names)))
    return doubts


def _dominant_samples(model: StaticModel, problem: Problem) -> list[Note]:
    """Return a note if a few extreme values inflate an output's spread and so hide its error."""
    held, Y = problem.held_out, problem.fitted.values
    threshold, half = _DOMINATED * value_moments(problem.fitted)[1], len(Y) // 2
    # A quick test that saves sorting: of two samples this far apart, one is far from the median.
    apart = column_sums((np.abs(Y[:half] - Y[half : 2 * half]) > 2 * threshold).astype(float))
    if min(apart.tolist()) > len(Y) / 4 + 1:
        return []
    typical = np.quantile(
        np.abs(Y - np.median(Y, axis=0)), TYPICAL_QUANTILE, axis=0, method="lower"
    )
    dominated = (typical > 0) & (typical < threshold)
    misfit = np.median(np.abs(model(held.points) - problem.constant - held.values), axis=0)
    if not (hidden := dominated & (misfit > LOOSEST_EXACT * typical)).any():
        return []
    row = np.argmax(np.abs(Y[:, np.argmax(hidden)]))
    return [status.DominantSamples(tuple(problem.fitted.points[row].tolist()))]


def notes_on_inputs(problem: Problem) -> list[Note]:
    """Return notes on inputs that never vary, and on names in a polynomial that may be mistyped."""
    inputs, spreads = problem.fitted.inputs, problem.input_spread
    fixed = tuple(name for name, spread in zip(inputs, spreads, strict=True) if spread == 0)
    notes: list[Note] = [static.FixedInputs(fixed)] if fixed else []
    names = set() if problem.polynomial is None else set(inputs)
    if "pi" in names:
        notes.append(static.PiIsAVariable())
    return notes + [
        static.NameLikeAProduct(name[:cut], name[cut:])
        for name in inputs
        for cut in range(1, len(name))
        if name[:cut] in names and name[cut:] in names
    ]

"""Checks a model, in the user's units, on the points that the fit did not use."""

from collections.abc import Iterable

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples, has_gaps, value_moments
from unbraid.functions.text import listing
from unbraid.model.base import Decoupled
from unbraid.model.model import has_splines
from unbraid.numerics.linalg import Array, column_norms, nonzero, sums, unfold
from unbraid.problem.coverage import blind_spot, nearly_dependent, two_levels
from unbraid.problem.definition import Problem, Request

# The relative error of an exact model.
EXACT = 1e-10
# Where the values themselves carry more rounding, a few times that is allowed, up to a limit.
_ROUNDINGS = 10
LOOSEST_EXACT = 1e-8
# Differentiation magnifies errors by about the degree.
_JACOBIAN_SLACK = 10
# Cubics are common, and on a grid of three levels they look like lines.
_LEAST_SUSPECTED_DEGREE = 3
# A few samples dominate an output if this share of them lies within a small part of its spread.
_TYPICAL_SHARE = 0.8
_DOMINATED = 1e-2


def fit_tolerance(problem: Problem) -> float:
    """The error on the fitted points at which a search has nothing more to find."""
    return max(EXACT, _ROUNDINGS * problem.rounding) / 2


def exact_tolerance(problem: Problem) -> float:
    return min(2 * fit_tolerance(problem), LOOSEST_EXACT)


def too_coarse(problem: Problem) -> bool:
    """Whether rounding in the data rules out an exact model."""
    return _ROUNDINGS * problem.rounding > LOOSEST_EXACT


def held_out_error(model: Decoupled, problem: Problem) -> Array:
    """Each output's RMS error over its standard deviation, at the points that were not fitted."""
    error = _error_at(model, problem, problem.parts(held=True))
    if (bulk := problem.bulk) is not None and (bulk.rest & ~bulk.held).any():
        # Repeats of the fitted points are no fair test, but a model must hold there too.
        error = np.maximum(error, own_error(model, problem))
    if not problem.whole_box or error.max() <= LOOSEST_EXACT:
        return error
    points, values, spread = problem.measuring_points
    return _misfit(model, problem, points, values) * problem.spread / spread / len(points) ** 0.5


def own_error(model: Decoupled, problem: Problem) -> Array:
    """Each output's relative error at all the user's points, which understates that at new ones."""
    return _error_at(model, problem, problem.parts(held=False))


def worst_error(model: Decoupled, problem: Problem) -> float:
    """What `tol` limits. A few held-out samples can be lucky, so the fitted ones count too."""
    error = held_out_error(model, problem)
    if not problem.whole_box:
        error = np.maximum(error, _error_at(model, problem, [problem.fitted]))
    return float(error.max())


def _error_at(model: Decoupled, problem: Problem, parts: Iterable[Samples]) -> Array:
    misfit: Array | float = 0.0
    weight: Array | float = 0.0
    for part in parts:
        roots = None if part.weights is None else np.sqrt(part.weights).reshape(len(part), -1)
        more = _misfit(model, problem, part.points, part.values, roots)
        misfit = np.hypot(misfit, more)
        weight = np.hypot(weight, len(part) ** 0.5 if roots is None else column_norms(roots))
    return np.divide(misfit, weight)


def _misfit(
    model: Decoupled,
    problem: Problem,
    points: Array,
    values: Array,
    roots: Array | None = None,
) -> Array:
    """The norm of each output's relative errors, or infinity."""
    # The constant was kept out of the values. Adding it back would round away a small error.
    if problem.polynomial is not None:
        model = revised(model, offset=model.offset - problem.constant)
    with np.errstate(all="ignore"):
        errors = problem.misses(model.values_at(points), values)
        return np.fmin(column_norms(errors if roots is None else errors * roots), np.inf)


def doubts(model: Decoupled, error: Array, problem: Problem, request: Request) -> list[str]:
    """Reasons why a small held-out `error` would not show that the model is exact."""
    found = _sample_doubts(model, error, problem, request)
    if error.max() <= exact_tolerance(problem) and not _matches_jacobians(model, problem):
        found.append("The model matches the values, but not the Jacobians.")
    return found


def _matches_jacobians(model: Decoupled, problem: Problem) -> bool:
    if problem.held_out.jacobians is None or not model.inputs:
        return True
    steps, norms, entries = nonzero(problem.input_spread), np.zeros(2 * len(model.outputs)), 0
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


def _sample_doubts(model: Decoupled, error: Array, problem: Problem, request: Request) -> list[str]:
    """Blind spots that all the samples share, and far samples that outweigh the rest."""
    if problem.whole_box:
        return []
    doubts = []
    # A function of higher degree can pass for one of lower, unless the user has ruled that out.
    suspected = 1 if has_splines(model) else max(model.highest_degree + 1, _LEAST_SUSPECTED_DEGREE)
    if gap := blind_spot(problem, request.degree or suspected):
        doubts.append(f"The samples cannot check the model between them: {gap}.")
    elif error.max() > LOOSEST_EXACT:
        if names := two_levels(problem):
            doubts.append(
                f"The samples have only two values of {listing(names)}, so the model is unchecked "
                "between those."
            )
        if names := nearly_dependent(problem):
            doubts.append(
                f"{listing(names)} move together in the samples, which cannot tell their effects "
                "apart. The model holds only where they keep that relation."
            )
    held, Y = problem.held_out, problem.fitted.values
    least, half = _DOMINATED * value_moments(problem.fitted)[1], len(Y) // 2
    # Of two samples this far apart, one is not near the median.
    apart = sums((np.abs(Y[:half] - Y[half : 2 * half]) > 2 * least).astype(float))
    if min(apart.tolist()) > len(Y) / 4 + 1:
        return doubts
    typical = np.quantile(np.abs(Y - np.median(Y, axis=0)), _TYPICAL_SHARE, axis=0, method="lower")
    dominated = (typical > 0) & (typical < least)
    misfit = np.median(np.abs(model(held.points) - problem.constant - held.values), axis=0)
    hidden = dominated & (misfit > LOOSEST_EXACT * typical)
    if hidden.any():
        row = np.argmax(np.abs(Y[:, np.argmax(hidden)]))
        point = ", ".join(f"{x:.3g}" for x in problem.fitted.points[row])
        doubts.append(
            f"A few far samples, such as the one at ({point}), outweigh the rest and make the "
            "error look smaller than it is. Leave them out."
        )
    return doubts


def on_inputs(problem: Problem) -> list[str]:
    """Inputs that never vary, and those that may be a product typed without its sign."""
    inputs, spreads = problem.fitted.inputs, problem.input_spread
    notes = []
    if fixed := [name for name, spread in zip(inputs, spreads, strict=True) if spread == 0]:
        notes.append(f"The model holds only at the one sampled value of {', '.join(fixed)}.")
    names = set() if problem.polynomial is None else set(inputs)
    if "pi" in names:
        notes.append("pi is a variable here. For the constant, list the inputs: f(x, y) = ...")
    return notes + [
        f"{name} is one variable. For a product, write {name[:cut]}*{name[cut:]}."
        for name in inputs
        for cut in range(1, len(name))
        if name[:cut] in names and name[cut:] in names
    ]

"""Checks a finished model, in the user's units, on the points that the fit did not use."""

import numpy as np

from unbraid.fit.objective import Fit
from unbraid.fit.problem import Problem, Request
from unbraid.fit.scaling import variation
from unbraid.fit.solver import is_degenerate
from unbraid.model.model import Model, from_parts, parts_of
from unbraid.numerics.linalg import Array, nonzero, rms, unfold
from unbraid.verdict.coverage import blind_spot
from unbraid.verdict.result import Result, Status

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


def judge(model: Model, problem: Problem, request: Request, fit: Fit, remarks: list[str]) -> Result:
    """`remarks` are the solver's own, and are passed on if the model is not exact."""
    error, slope_error = held_out_errors(model, problem)
    tolerance = min(2 * fit_tolerance(problem), LOOSEST_EXACT)
    matches = error.max() <= tolerance
    doubts = _doubts(model, problem, request)
    if matches and not slope_error.max() <= _JACOBIAN_SLACK * tolerance:
        doubts.append("The model matches the values, but not the Jacobians.")

    if is_degenerate(fit, problem.rounding):
        status = Status.DEGENERATE
        notes = [
            f"Some branches are {fit.cancellation:.0f} times larger than their sum, so they mean "
            "nothing singly. A higher rank usually gives a sound model.",
            *doubts,
            *remarks,
        ]
    elif matches and not doubts:
        status, notes = Status.EXACT, []
        if request.rank is not None and model.rank < request.rank:
            notes.append(f"Rank {request.rank} was more than needed: {model.rank} is enough.")
    else:
        status, notes = Status.APPROXIMATE, doubts if matches else doubts + remarks
        if _ROUNDINGS * problem.rounding > LOOSEST_EXACT:
            notes.append(
                f"The data vary little beside their level, so rounding alone leaves an error near "
                f"{problem.rounding:.0e}. Centre the inputs and the outputs to do better."
            )
    points = problem.fitted.points
    if fixed := [name for name, s in zip(model.inputs, variation(points), strict=True) if s == 0]:
        notes.append(f"The model holds only at the one sampled value of {', '.join(fixed)}.")
    if problem.polynomial is not None:
        notes += _joined_names(model.inputs)
    return Result(model=model, status=status, error=error, bounds=problem.bounds, notes=(*notes,))


def held_out_errors(model: Model, problem: Problem) -> tuple[Array, Array]:
    """Each output's relative error in the values and in the Jacobians."""
    held = problem.held_out
    # The constant was kept out of the values. Adding it back would round away a small error.
    centred = from_parts(parts_of(model)._replace(offset=model.offset - problem.constant))
    with np.errstate(all="ignore"):
        error = rms(centred(held.points) - held.values) / problem.spread
        slope_error = np.zeros_like(error)
        if held.jacobians is not None and model.inputs:
            steps = nonzero(variation(problem.fitted.points))
            misfit = unfold((model.jacobian(held.points) - held.jacobians) * steps, 1).T
            size = rms(unfold(held.jacobians * steps, 1).T)
            slope_error = rms(misfit) / np.maximum(size, problem.spread)
    return np.nan_to_num(error, nan=np.inf, posinf=np.inf), slope_error


def _joined_names(inputs: tuple[str, ...]) -> list[str]:
    """A note for each input that may be a product typed without its sign."""
    names = set(inputs)
    return [
        f"{name} is one variable. For a product, write {name[:cut]}*{name[cut:]}."
        for name in inputs
        for cut in range(1, len(name))
        if name[:cut] in names and name[cut:] in names
    ]


def _doubts(model: Model, problem: Problem, request: Request) -> list[str]:
    """Reasons why a small error on these samples would not show that the model is exact."""
    if problem.polynomial is not None:
        return []
    doubts = []
    # A function of higher degree can pass for one of lower, unless the user has ruled that out.
    found = max((branch.degree for branch in model.branches), default=0)
    if gap := blind_spot(problem, request.degree or max(found + 1, _LEAST_SUSPECTED_DEGREE)):
        doubts.append(f"The samples cannot check the model between them: {gap}.")
    held, Y = problem.held_out, problem.fitted.values
    typical = np.quantile(np.abs(Y - np.median(Y, axis=0)), _TYPICAL_SHARE, axis=0, method="lower")
    misfit = np.median(np.abs(model(held.points) - held.values), axis=0)
    dominated = (typical > 0) & (typical < _DOMINATED * variation(Y))
    hidden = dominated & (misfit > LOOSEST_EXACT * typical)
    if hidden.any():
        row = np.argmax(np.abs(Y[:, np.argmax(hidden)]))
        point = ", ".join(f"{x:.3g}" for x in problem.fitted.points[row])
        doubts.append(
            f"A few far samples, such as the one at ({point}), outweigh the rest and make the "
            "error look smaller than it is. Leave them out."
        )
    return doubts

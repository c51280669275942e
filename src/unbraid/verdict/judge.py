"""Checks a finished model, in the user's units, on the points that the fit did not use."""

import numpy as np

from unbraid.fit.objective import Fit
from unbraid.fit.problem import Problem, Request
from unbraid.fit.scaling import FLAT, variation
from unbraid.fit.solver import is_degenerate
from unbraid.functions.text import counted
from unbraid.model.model import Model, from_parts, parts_of
from unbraid.numerics.linalg import Array, nonzero, rms, unfold
from unbraid.verdict.result import Result, Status

# The relative error of an exact model.
EXACT = 1e-10
# Where the values themselves carry more rounding, a few times that is allowed, up to a limit.
_ROUNDINGS = 10
_LOOSEST_EXACT = 1e-8
# Differentiation magnifies errors by about the degree.
_JACOBIAN_SLACK = 10


def fit_tolerance(problem: Problem) -> float:
    """The error on the fitted points at which a search has nothing more to find."""
    return max(EXACT, _ROUNDINGS * problem.rounding) / 2


def judge(model: Model, problem: Problem, request: Request, fit: Fit, remarks: list[str]) -> Result:
    """`remarks` are the solver's own, and are passed on if the model is not exact."""
    error, slope_error = held_out_errors(model, problem)
    tolerance = min(2 * fit_tolerance(problem), _LOOSEST_EXACT)
    matches = error.max() <= tolerance
    doubts = _gaps_in_the_points(model, problem, request) if matches else []
    if matches and not slope_error.max() <= _JACOBIAN_SLACK * tolerance:
        doubts.append("The model matches the values, but not the Jacobians.")

    if is_degenerate(fit, problem.rounding):
        status = Status.DEGENERATE
        notes = [
            f"Some branches are {fit.cancellation:.0f} times larger than their sum, so they mean "
            "nothing singly. A higher rank usually gives a sound model.",
            *remarks,
        ]
    elif matches and not doubts:
        status, notes = Status.EXACT, []
        if request.rank is not None and model.rank < request.rank:
            notes.append(f"Rank {request.rank} was more than needed: {model.rank} is enough.")
    else:
        status, notes = Status.APPROXIMATE, doubts or list(remarks)
        if _ROUNDINGS * problem.rounding > _LOOSEST_EXACT:
            notes.append(
                f"The data vary little beside their level, so rounding alone leaves an error near "
                f"{problem.rounding:.0e}. Centre the inputs and the outputs to do better."
            )
    points = problem.fitted.points
    if fixed := [name for name, s in zip(model.inputs, variation(points), strict=True) if s == 0]:
        notes.append(f"The model holds only at the one sampled value of {', '.join(fixed)}.")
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


def _gaps_in_the_points(model: Model, problem: Problem, request: Request) -> list[str]:
    """Ways in which the held-out points share a blind spot with the fitted ones."""
    U, J = problem.fitted.points, problem.fitted.jacobians
    U = np.vstack([U, problem.held_out.points])
    spread = variation(U)
    relevant = (spread > 0) | (J is not None and J.any(axis=(0, 1)))
    Z = ((U - U[0]) / nonzero(spread))[:, relevant]
    spanned = np.linalg.matrix_rank(Z / np.sqrt(len(Z)), tol=FLAT) if Z.size else 0
    if spanned < min(Z.shape[1], len(np.unique(Z, axis=0)) - 1):
        return [
            f"The model matches the samples, but they vary in only {spanned} of the "
            f"{Z.shape[1]} input directions, so it is unchecked in the others."
        ]
    degree = request.degree or max((branch.degree for branch in model.branches), default=0)
    for name, column in zip(np.array(model.inputs)[relevant], Z.T, strict=True):
        levels = len(np.unique(column))
        if levels * (1 if J is None else 2) <= degree:
            return [
                f"The model matches the samples, but {name} takes only {counted(levels, 'value')} "
                f"in them, too few to check a polynomial of degree {degree} in between."
            ]
    return []

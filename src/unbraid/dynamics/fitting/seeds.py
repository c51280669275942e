"""Starts from the equation error: the static solver's fit to single steps."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.frame import RunSetting
from unbraid.dynamics.output_error.free_run import SAMPLE
from unbraid.errors import InputError
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.branch import PolynomialBranch, shifted_powers
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.problem import arguments
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.static.solve import solve


class CoupledSystem(NamedTuple):
    """A coupled model that is to be decoupled."""

    function: Polynomial
    points: Array  # its arguments along a run
    size: int  # its nonlinear coefficients
    measured: bool  # whether the outputs to follow are measurements, and not its own


def one_step_model(
    setting: RunSetting,
    rank: int,
    degree: int | None,
    coupled: CoupledSystem | None,
    context: Context,
) -> Model | None:
    """A fit to the coupled function, or else to the measured steps; None if those are too few.

    It has at most that rank, and splines if there is no degree.
    """
    source = coupled.function if coupled else Samples(*setting.task.points(most=SAMPLE))
    request = Request(rank, degree, linear=True, basis="polynomial" if degree else "spline")
    try:
        problem = arguments.posed(source, None, coupled.points if coupled else None, request, 1)[1]
        result = solve(problem, request, context.nested(context.budget.left / 4))
    except InputError:
        return None
    model = revised(result.model, bounds=None, spans=None)
    return _with_linear_part_of(source, model) if setting.keep_linear else model


def _with_linear_part_of(source: Polynomial | Samples, model: Model) -> Model:
    """The model, changed to have the polynomial's own value and slope at 0."""
    assert isinstance(source, Polynomial)
    branches = []
    for g in model.branches:
        assert isinstance(g, PolynomialBranch)
        branches.append(
            PolynomialBranch(np.r_[0, 0, shifted_powers(g.coefficients, -g.centre)[2:]])
        )
    zero = np.zeros(len(model.V))
    return revised(
        model, branches=tuple(branches), offset=source(zero), linear=source.jacobian(zero)
    )

"""Starts that minimise the equation error: the static solver's fits to single steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.disturbances import with_measured_lags
from unbraid.dynamics.output_error.frame import RunSetting
from unbraid.dynamics.output_error.free_run import SAMPLED_ROWS
from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.branch import PolynomialBranch, plain_powers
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
    size: int  # the number of its nonlinear coefficients
    measured: bool  # whether the outputs to follow are measurements, and not its own


def one_step_model(
    setting: RunSetting,
    rank: int,
    degree: int | None,
    coupled: CoupledSystem | None,
    context: Context,
) -> Model | None:
    """Fit the coupled function, or else the measured steps; return None if they are too few.

    The model has at most `rank` branches, which are splines if `degree` is None.
    """
    loop = setting.task.loop
    steps = replace(setting.task, loop=loop.plant)
    source = coupled.function if coupled else Samples(*steps.points(max_rows=SAMPLED_ROWS))
    request = Request(rank, degree, linear=True, basis="polynomial" if degree else "spline")
    try:
        problem = arguments.pose_problem(
            source, None, coupled.points if coupled else None, request, 1
        )[1]
        result = solve(problem, request, context.nested(context.budget.left / 4))
    except InputError:
        return None
    model = replace_fields(result.model, bounds=None, spans=None)
    if loop.disturbances:
        return with_measured_lags(model, loop, 0.0)
    return _with_linear_part_of(source, model) if setting.keep_linear else model


def _with_linear_part_of(source: Polynomial | Samples, model: Model) -> Model:
    """Return the model, changed to have the value and the Jacobian of `source` at 0."""
    assert isinstance(source, Polynomial)
    branches = [PolynomialBranch(np.r_[0, 0, plain_powers(g)[2:]]) for g in model.branches]
    zero = np.zeros(len(model.V))
    return replace_fields(
        model, branches=tuple(branches), offset=source(zero), linear=source.jacobian(zero)
    )

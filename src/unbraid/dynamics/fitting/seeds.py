"""Starts from the static solver, which fits one step at the operating points."""

import warnings

import numpy as np

from unbraid.decouple import decouple
from unbraid.dynamics.fitting.family import Seeder
from unbraid.dynamics.fitting.free_run import Setting
from unbraid.errors import InputError
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.branch import PolynomialBranch, shifted_powers
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.search.budget import WORK_LIMIT

POINTS = 3000
# What a call is charged, since the static solver keeps its own account.
_COST = WORK_LIMIT / 30


def affine_model(offset: Array, linear: Array) -> Model:
    n, m = linear.shape
    return Model(np.zeros((m, 0)), np.zeros((n, 0)), [], offset=offset, linear=linear)


def seeder(coupled: tuple[Polynomial, Array] | None, seed: int) -> Seeder:
    """From a polynomial and its operating points, or else from the measured records."""

    def seeded(setting: Setting, rank: int, degree: int | None) -> Model | None:
        budget = setting.budget
        source, points = coupled or (Samples(*setting.task.points(most=POINTS)), None)
        try:
            with warnings.catch_warnings(action="ignore"):
                result = decouple(
                    *(source, rank),
                    degree=degree,
                    basis="polynomial" if degree else "spline",
                    linear=True,
                    points=points,
                    seed=seed,
                    max_time=budget.seconds_left,
                )
        except InputError:  # The points are too few for this size.
            return None
        if result._evidence.stop == "interrupt":
            raise KeyboardInterrupt
        budget.spend(_COST)
        model = revised(result.model, bounds=None, spans=None)
        return _with_linear_part_of(source, model) if setting.keep_linear else model

    return seeded


def _with_linear_part_of(source: Polynomial | Samples, model: Model) -> Model:
    """With the polynomial's own value and slope at 0, to which the branches then add nothing."""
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

from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import cube, random_model
from unbraid import Samples
from unbraid.functions.frozen import replace_fields
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples
from unbraid.verdict.assess import Assessment, ErrorEstimate, assess
from unbraid.verdict.notes.status import BlindSpot, Cancellation, MissedTolerance

MODEL = random_model(2, 2, 2, 3)


def problem_at(U):
    return from_samples(Samples(U, MODEL(U)), Request(None, None, False))


def shifted(samples, amount):
    return replace_fields(samples, values=samples.values + amount)


@pytest.mark.parametrize(
    ("error", "findings", "status"),
    [
        (1e-12, {}, "exact"),
        (1e-12, {"find_doubts": lambda: [BlindSpot("a grid")]}, "approximate"),
        (1e-12, {"degeneracy": Cancellation()}, "degenerate"),
        (0.0, {"is_held_out": False}, "approximate"),
        (0.1, {"tol": 0.2}, "approximate"),
        (0.1, {"tol": 0.2, "measured": np.array([0.3]), "degeneracy": Cancellation()}, "missed"),
        (np.nan, {"tol": 0.2}, "missed"),
        (np.nan, {}, "approximate"),
    ],
)
def test_the_status_rule(error, findings, status):
    usual = {"error": np.array([error]), "measured": np.array([error]), "is_held_out": True}
    assert Assessment(exact_below=1e-10, **usual | findings).status == status


def test_only_rows_that_the_fit_did_not_see_make_a_model_exact():
    problem = problem_at(cube(80, 2))
    assert assess(MODEL, problem).status == "exact"
    seen = assess(MODEL, problem, saw_every_row=ErrorEstimate(np.zeros(2)), are_rows_trusted=True)
    assert seen.error.max() < 1e-14
    assert (seen.status, seen.matches) == ("approximate", False)


def test_the_error_is_held_out_and_has_an_interval():
    problem = problem_at(cube(80, 2))
    found = assess(MODEL, replace(problem, held_out=shifted(problem.held_out, problem.spread / 4)))
    np.testing.assert_allclose(found.error, 0.25)
    low, high = found.check.around(found.error)
    assert (found.status, found.check.points) == ("approximate", 10)
    np.testing.assert_allclose([low[0], high[0]], 0.25 * np.sqrt(10 / np.r_[18.307, 3.9403]), 1e-4)


def test_lucky_held_out_rows_do_not_hide_the_misfit_at_the_others():
    problem = problem_at(cube(80, 2))
    problem = replace(problem, fitted=shifted(problem.fitted, problem.spread / 4))
    assert assess(MODEL, problem, tol=0.1).notes == [MissedTolerance(0.1, pytest.approx(0.25))]
    for option in ({"at_least_own_error": True}, {"saw_every_row": ErrorEstimate(np.zeros(2))}):
        np.testing.assert_allclose(assess(MODEL, problem, **option).error, 0.25 * np.sqrt(7 / 8))


def test_a_coarse_grid_is_doubted_unless_the_degree_is_known():
    problem = problem_at(np.mgrid[-1:1:4j, -1:1:9j].reshape(2, -1).T)
    doubted = assess(MODEL, problem)
    assert (doubted.status, [*map(type, doubted.notes)]) == ("approximate", [BlindSpot])
    assert assess(MODEL, problem, degree=3).status == "exact"

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.scoreboards import experiments
from tests.helpers import cube
from unbraid import Polynomial, Samples, decouple, simplify
from unbraid.problem.baseline import regression_error
from unbraid.problem.definition import Request
from unbraid.problem.grouping import detect_groups
from unbraid.problem.holdout import from_samples, other_folds
from unbraid.verdict.answer import static_errors


def table(task, seed=0):
    return Samples(*experiments.TASKS[task](np.random.default_rng(seed), False))


@pytest.mark.parametrize(
    ("task", "where", "note"),
    [
        ("batches", "in a new batch", "10 batches that share their u1, u2"),
        ("one-shared-input", "in a new batch", "10 batches that share their u1,"),
        ("close-replicates", "at a new site", "close replicates at 25 sites"),
        ("drift", "in a new stretch of rows", "The residuals drift"),
        ("slow-inputs", "in a new stretch of rows", "The inputs change slowly"),
        ("grid-4", "between the sampled levels", "few levels of"),
    ],
)
def test_the_error_holds_for_the_next_experiment_and_says_so(task, where, note):
    result = decouple(samples := table(task))
    U, y = experiments.TASKS[task](np.random.default_rng(1), True)
    true = np.sqrt(np.mean((result.model(U)[:, 0] - y) ** 2)) / samples.values.std()
    low, high = (end[:, 0] for end in result.interval(U))
    assert 1 / 3 < true / result.error[0] < 2
    assert np.mean((low <= y) & (y <= high)) > 0.8
    assert f"RMS error to expect {where}" in result.summary()
    assert note in " ".join(result.notes)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(8, 400), st.integers(1, 6), st.integers(0, 999))
def test_independent_rows_are_not_grouped(rows, inputs, seed):
    samples = Samples(U := cube(rows, inputs, seed), U.sum(axis=1))
    assert detect_groups(samples) is samples


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("levels", [(5, 5, 5), (12, 12), (8, 3, 6), (200,)])
def test_a_factorial_design_is_not_grouped(levels, shuffle):
    U = np.array([*itertools.product(*(np.linspace(0, 1, count) for count in levels))])
    U = np.random.default_rng(0).permutation(U) if shuffle else U
    samples = Samples(U, np.sin(U).sum(axis=1))
    assert detect_groups(samples) is samples


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(6, 30), st.integers(3, 10), st.integers(0, 999))
def test_no_fold_parts_a_batch_in_any_order_of_the_rows(count, size, seed):
    rng = np.random.default_rng(seed)
    U, y = experiments.batches(rng, False, count=count, size=size)
    order = rng.permutation(len(y))
    problem = from_samples(
        detect_groups(Samples(U[order], y[order])), Request(None, None, linear=False)
    )
    for fold in (problem, *other_folds(problem)):
        assert len(fold.fitted) + len(fold.held_out) == len(y)
        assert not np.isin(fold.held_out.points[:, 0], fold.fitted.points[:, 0]).any()


def test_the_linear_fit_leaves_out_whole_groups():
    samples = detect_groups(table("batches"))
    U, Y = samples.points, samples.values
    A, misses = np.c_[U, np.ones(len(U))], np.empty_like(Y)
    for batch in np.unique(U[:, 0]):
        own = U[:, 0] == batch
        misses[own] = Y[own] - A[own] @ np.linalg.lstsq(A[~own], Y[~own])[0]
    assert regression_error(U, Y, Y, samples) == pytest.approx(
        np.sqrt(np.mean(misses**2)) / Y.std()
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_model_is_never_clearly_worse_than_the_linear_fit_beside_it(seed):
    U = cube(15, 3, seed).repeat(10, axis=0)
    y = experiments.response(U) + 0.02 * np.random.default_rng(seed).standard_normal(150)
    errors = static_errors(decouple(Samples(U, y))).by_model
    assert errors["this model"] < 1.15 * errors["linear fit"]


def test_only_points_that_no_choice_saw_are_called_unused():
    cubic, unused = Polynomial.parse("f = (x + 2*y)^3"), "points that the fit did not use"
    assert unused in decouple(cubic).summary()
    assert unused not in decouple(cubic, tol=0.1).summary()
    assert unused not in decouple(Samples(cube(50, 2), cubic(cube(50, 2)))).summary()


def test_simplifying_adds_its_loss_to_the_error_in_a_new_batch():
    result = decouple(samples := table("batches", 1))
    simple = simplify(result)
    misfits = [np.mean((r.model(samples.points) - samples.values) ** 2) for r in (simple, result)]
    loss = max(misfits[0] - misfits[1], 0) / samples.values.var()
    assert simple.model != result.model
    assert simple.error**2 == pytest.approx(result.error**2 + loss, rel=0.01)

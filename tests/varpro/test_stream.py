import tracemalloc

import numpy as np
import pytest

from benchmarks import planted
from tests.helpers import cube, random_model, true_error
from unbraid import Samples, ToleranceWarning, decouple
from unbraid.problem import holdout
from unbraid.varpro import stream

TRUTH = random_model(3, 2, 2, 3, seed=4)


@pytest.fixture
def small_portions(monkeypatch):
    """So that a few thousand rows make a large table."""
    monkeypatch.setattr(holdout, "_SEARCH_POINTS", (300, 1))
    monkeypatch.setattr(stream, "_BLOCK_ELEMENTS", 1)


def table(kind, count=4000):
    rng, U = np.random.default_rng(1), cube(count, 3)
    U = U[np.argsort(U[:, 0])] if "sorted" in kind else U
    shape = {"weights": (count,), "output weights": (count, 2)}.get(kind)
    weights = shape and 10.0 ** rng.uniform(-2, 2, shape)
    noise = 0.05 * TRUTH(U).std(axis=0) / np.sqrt(weights.reshape(count, -1) if shape else 1)
    J = None
    if kind in ("jacobians", "gaps"):
        J = TRUTH.jacobian(U) + 3 * noise[:, None] * rng.standard_normal((count, 2, 3))
        J[-1, 0, 1] = np.nan if kind == "gaps" else J[-1, 0, 1]
    return Samples(U, TRUTH(U) + noise * rng.standard_normal((count, 2)), J, weights=weights)


@pytest.mark.parametrize(
    "kind", ["values", "sorted", "sorted, linear", "jacobians", "gaps", "weights", "output weights"]
)
def test_a_streamed_fit_is_the_fit_to_all_the_rows(kind, request):
    samples, options = table(kind), {"rank": 2, "degree": 3, "linear": "linear" in kind}
    whole = decouple(samples, **options)
    request.getfixturevalue("small_portions")
    streamed = decouple(samples, **options)
    assert (true_error(streamed.model, whole.model) < 0.25 * true_error(whole.model, TRUTH)).all()
    np.testing.assert_allclose(streamed.uncertainty.V, whole.uncertainty.V, rtol=0.15)
    np.testing.assert_allclose(streamed.uncertainty.W, whole.uncertainty.W, rtol=0.15)
    np.testing.assert_allclose(streamed.error, whole.error, rtol=0.15)
    assert not streamed.model.outside(samples.points).any()


def test_a_fit_too_large_for_its_gram_matrix_is_streamed_too(request, monkeypatch):
    samples = table("jacobians")
    whole = decouple(samples, 2, degree=3).model
    request.getfixturevalue("small_portions")
    monkeypatch.setattr(stream.optimiser, "DENSE_LIMIT", 5)
    streamed = decouple(samples, 2, degree=3).model
    assert (true_error(streamed, whole) < 0.3 * true_error(whole, TRUTH)).all()


def test_streamed_splines_gain_from_the_rows_beyond_the_portion(small_portions):
    truth, rng = planted.make_smooth(3, 1, 1, 0), np.random.default_rng(0)
    U = truth.points(20_000, 0)
    Y = truth.values(U) + 0.05 * truth.values(U).std() * rng.standard_normal((len(U), 1))
    few, all_ = (decouple(Samples(U[:k], Y[:k]), 1, basis="spline").model for k in (340, len(U)))
    assert truth.error(all_) < truth.error(few) / 2


@pytest.mark.parametrize("wrong", ["values", "jacobians"])
@pytest.mark.parametrize("repeats", [1, 100])
def test_one_wrong_row_in_a_large_table_is_not_missed(wrong, repeats, small_portions):
    U = np.repeat(cube(20_000 // repeats, 3), repeats, axis=0) + 1e-13 * cube(20_000, 3)
    arrays = {"values": TRUTH(U), "jacobians": TRUTH.jacobian(U)}
    assert decouple(Samples(U, **arrays), 2, degree=3).status == "exact"
    arrays[wrong][12_345] += 1e-3
    assert decouple(Samples(U, **arrays), 2, degree=3).status == "approximate"


def test_tol_must_hold_on_the_repeats_of_fitted_points(small_portions):
    U = np.repeat(cube(100, 2), 50, axis=0)
    for row in (0, 50, 100):
        Y = (U @ [1, 2]) ** 3 + 1e-13 * cube(len(U), 1)[:, 0] + 500 * (np.arange(len(U)) == row)
        with pytest.warns(ToleranceWarning):
            assert decouple(Samples(U, Y), 1, degree=3, tol=1e-3).error > 0.1


def test_an_idle_point_does_not_crowd_out_the_others(small_portions):
    U = np.r_[cube(60, 3), np.zeros((20_000, 3))]
    samples = Samples(U, TRUTH(U) + 1e-3 * cube(len(U), 2, seed=1))
    assert true_error(decouple(samples, 2, degree=3).model, TRUTH).max() < 1e-3


def test_repeats_of_fitted_points_do_not_count_as_held_out(small_portions):
    U = np.tile(cube(40, 2), (100, 1))
    problem = holdout.from_samples(
        Samples(U, np.random.default_rng(0).standard_normal(len(U))), holdout.Request(1, 2, False)
    )
    fitted = {tuple(point) for point in problem.fitted.points}
    held = {tuple(point) for part in problem.parts(held=True) for point in part.points}
    assert (len(fitted), len(held), len(fitted & held)) == (35, 5, 0)
    assert len(problem.fitted) == 300


def test_a_mapped_table_is_never_copied(tmp_path, small_portions):
    U, rng = cube(100_000, 20), np.random.default_rng(0)
    model = random_model(20, 2, 1, 2)
    flat = np.c_[U, model(U), model.jacobian(U).reshape(len(U), -1)]
    flat[:, 20:] += 0.01 * rng.standard_normal((len(U), 42))
    np.save(tmp_path / "table.npy", flat)
    mapped = np.load(tmp_path / "table.npy", mmap_mode="r")
    tracemalloc.start()
    samples = Samples(mapped[:, :20], mapped[:, 20:22], mapped[:, 22:].reshape(-1, 2, 20))
    result = decouple(samples, 1, degree=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < U.nbytes
    assert true_error(result.model, model).max() < result.error.max() / 100


def test_a_writable_map_is_copied(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "points.npy", "w+", float, (5, 2))
    samples = Samples(mapped, np.arange(5))
    mapped[:] = 1
    assert not samples.points.any()

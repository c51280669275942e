import os
import pickle
import threading
import time

import joblib
import numpy as np
import pytest

import unbraid
from benchmarks import planted
from tests.helpers import cube, random_model
from unbraid import InputError, Polynomial, Samples, SamplingError, decouple, sample
from unbraid.dynamics import identify
from unbraid.functions import monomials
from unbraid.numerics.workers import Workers
from unbraid.search import budget

BOX = [-1, -1], [1, 1]


def dense(inputs, degree, outputs=1, **options):
    exponents = monomials.up_to(inputs, degree)
    coefficients = np.random.default_rng(0).standard_normal((outputs, len(exponents)))
    return Polynomial(exponents, coefficients, **options)


def noisy(count, jacobians):
    truth, rng = planted.make("two-by-two", 0), np.random.default_rng(0)
    U = truth.points(count, 0)
    arrays = (truth.values(U), truth.jacobians(U))[: 1 + jacobians]
    return Samples(U, *(A + 0.02 * rng.standard_normal(A.shape) for A in arrays))


def powers(count):
    U = 2 + cube(count, 2)
    return Samples(U, U[:, 0] ** 1.5 / (1 + U[:, 1]))


def record():
    u = cube(200, 1)[:, 0]
    return u, np.tanh(2 * np.convolve(u, [0, 1, 0.5])[:200]) + 0.01 * cube(200, 1, seed=1)[:, 0]


JOBS = {
    "restarts": lambda: (dense(3, 3, 2), {"rank": 5}),
    "folds and scales": lambda: (powers(30), {"scales": "auto"}),
    "perturbations": lambda: (noisy(60, False), {"linear": True}),
    "perturbations with Jacobians": lambda: (noisy(20, True), {"degree": 5}),
    "covariance": lambda: (dense(2, 3, 2, covariance=np.full((2, 10), 1e-3)), {"rank": 2}),
}


@pytest.fixture
def sent(monkeypatch):
    """The tasks that were given to workers."""
    tasks, beside = [], Workers.run_in_background

    def recording(self, calls, **options):
        tasks.extend(calls)
        return beside(self, calls, **options)

    monkeypatch.setattr(Workers, "run_in_background", recording)
    return tasks


@pytest.mark.parametrize("job", JOBS)
def test_the_result_is_the_same_for_any_number_of_jobs(job, sent, limit_work):
    limit_work(0.25)
    source, options = JOBS[job]()
    alone = decouple(source, seed=3, **options)
    assert not sent
    assert decouple(source, seed=3, n_jobs=2, **options) == alone
    assert sent


def test_both_kinds_of_dynamic_model_are_fitted_side_by_side(sent, limit_work):
    limit_work(0.1)
    with joblib.parallel_config("threading"):
        assert identify(*record(), n_jobs=2) == identify(*record())
    assert len(sent) == 1


def test_an_exact_state_space_model_does_not_wait_for_the_other_kind():
    u = record()[0]
    assert identify(u, np.convolve(u, [0, 1, 0.5])[:200], n_jobs=2).status == "exact"


@pytest.mark.parametrize("limit", [3e9, 5e9, 8e9])
def test_work_runs_out_at_the_same_place(limit, monkeypatch):
    monkeypatch.setattr(budget, "WORK_LIMIT", limit)
    f = Polynomial.parse("x^2*y")
    alone = decouple(f, 2)
    assert any("limit on work" in note for note in alone.notes)
    with joblib.parallel_config("threading"):
        assert decouple(f, 2, n_jobs=4) == alone


def test_workers_keep_to_the_time_limit():
    with joblib.parallel_config("threading"):
        result = decouple(dense(8, 4), 40, max_time=0.3, n_jobs=2)
    assert result.status == "stopped"


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_bad_job_counts_are_refused(n_jobs):
    with pytest.raises(InputError, match="n_jobs"):
        decouple(dense(2, 2), n_jobs=n_jobs)
    with pytest.raises(InputError, match="n_jobs"):
        sample(np.sin, (0, 1), n_jobs=n_jobs)


@pytest.mark.parametrize("vectorised", [None, False, True])
@pytest.mark.parametrize("exact", [False, True])
def test_samples_are_the_same_for_any_number_of_jobs(vectorised, exact):
    model = random_model(2, 2, 3, 3)
    options = {"jacobian": model.jacobian if exact else "differences", "vectorised": vectorised}
    alone = sample(model, BOX, count=300, **options)
    assert sample(model, BOX, count=300, n_jobs=2, **options) == alone


def test_a_vectorised_function_is_shown_the_same_points_at_once():
    def centred(U):
        return U[:, 0] - U[:, 0].mean()

    options = {"count": 600, "vectorised": True}
    with joblib.parallel_config("threading"):
        assert sample(centred, BOX, n_jobs=3, **options) == sample(centred, BOX, **options)


def test_a_function_is_evaluated_in_other_processes():
    found = sample(lambda u: os.getpid(), BOX, count=9, jacobian=False, vectorised=False, n_jobs=2)
    assert os.getpid() not in found.values


def test_a_failure_in_a_worker_loses_nothing():
    U = cube(200, 2)

    def fragile(u):
        if (u == U[150]).all():
            raise ZeroDivisionError("no mesh")
        return u.sum()

    options = {"points": U, "jacobian": False, "vectorised": False}
    with pytest.raises(SamplingError, match="no mesh") as caught:
        sample(fragile, n_jobs=2, **options)
    assert (caught.value.point == U[150]).all()
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert (caught.value.samples.points[:150] == U[:150]).all()
    resumed = sample(fragile, resume=caught.value.samples, skip_failures=True, n_jobs=2, **options)
    assert resumed == sample(fragile, skip_failures=True, **options)
    assert len(resumed) == 199


def test_ctrl_c_during_a_stalled_call_keeps_the_later_ones():
    U, later = cube(40, 2), threading.Semaphore(0)

    def stalling(u):
        # Not the first point, which is tried alone if PyTorch has been imported.
        if (u == U[1]).all():
            for _ in range(30):
                later.acquire(timeout=10)
            raise KeyboardInterrupt
        time.sleep(0.002)
        later.release()
        return u.sum()

    with joblib.parallel_config("threading"), pytest.raises(KeyboardInterrupt) as caught:
        sample(stalling, points=U, jacobian=False, vectorised=False, n_jobs=2)
    assert len(caught.value.samples) > 5


# The thread that manages joblib's workers can trip over the task that it failed to send.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_function_that_cannot_be_sent_is_refused_with_advice():
    lock = threading.Lock()

    def guarded(u):
        with lock:
            return u.sum()

    with pytest.raises(InputError, match=r"cannot be copied.*threading"):
        sample(guarded, BOX, count=9, vectorised=False, n_jobs=2)
    with joblib.parallel_config("threading"):
        assert len(sample(guarded, BOX, count=9, vectorised=False, n_jobs=2)) == 9


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    source, options = JOBS["folds and scales"]()
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        result = decouple(source, n_jobs=-1, **options)
        system = identify(*record(), max_rank=1, n_jobs=-1)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        found = sample(
            lambda u: os.getpid(), BOX, count=20, jacobian=False, vectorised=False, n_jobs=-1
        )
        processes = set(client.run(os.getpid).values())
    assert result == decouple(source, **options)
    assert system == identify(*record(), max_rank=1)
    assert sum(tasks.values()) > 1
    assert set(found.values.ravel()) <= processes


def test_the_package_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(unbraid)) is unbraid

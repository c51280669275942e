import signal

import numpy as np
import pytest

import unbraid
from tests.helpers import cube, planted_narx, planted_state_space, spring
from unbraid import InputError
from unbraid.dynamics import Narx, decouple_narx, decouple_state_space, fit_narx

pytest.importorskip("numba")

DECOUPLED, COUPLED = planted_state_space()
SPRING = spring()


def drive(count, channels=1, seed=0, size=0.4):
    return size * cube(count, channels, seed).squeeze()


def noisy(y, level, seed=9):
    return y + level * y.std(axis=0) * np.random.default_rng(seed).standard_normal(y.shape)


def misfit(model, truth, u):
    y = truth.simulate(u)
    return np.sqrt(np.mean((model.simulate(u) - y) ** 2)) / y.std()


def test_several_channels_and_records_are_recovered_exactly():
    truth, u = planted_narx(), [drive(300, 2, seed) for seed in (0, 1)]
    result = fit_narx(u, truth.simulate(u), y_lags=truth.y_lags, u_lags=truth.u_lags)
    assert (result.status, result.model.rank, result.model.function.branches[0].degree) == (
        "exact",
        1,
        3,
    )
    fresh, rest = drive(300, 2, seed=5), truth.equilibrium(u=[0, 0]).x
    expected = truth.simulate(fresh, x_start=rest)
    assert np.sqrt(np.mean((result.model.simulate(fresh) - expected) ** 2)) < 1e-9 * expected.std()


def test_lags_rank_and_degree_are_found_in_any_units():
    u = drive(3000)
    result = fit_narx(1e3 * u + 5e3, 1e-5 * noisy(SPRING.simulate(u), 0.02) - 1)
    model = result.model
    assert (model.y_lags, model.rank, model.function.branches[0].degree) == (((1, 2),), 1, 3)
    assert result.error == pytest.approx([0.02], rel=0.15)
    fresh = drive(1000, seed=1)
    y = SPRING.simulate(fresh)
    assert (
        np.std(1e5 * (model.simulate(1e3 * fresh + 5e3, 1e-5 * y[:9] - 1) + 1) - y)
        < 0.005 * y.std()
    )


def test_refinement_removes_the_bias_of_single_steps():
    u = drive(3000)
    y, options = (
        noisy(SPRING.simulate(u), 0.1),
        {"y_lags": 2, "u_lags": [1], "rank": 1, "degree": 3},
    )
    refined, plain = (fit_narx(u, y, refine=flag, **options) for flag in (True, False))
    assert misfit(refined.model, SPRING, u) < 0.02 < 0.1 < misfit(plain.model, SPRING, u)
    assert refined == fit_narx(u, y, **options)


def test_noise_in_the_first_outputs_makes_no_false_branches():
    linear = unbraid.Model(np.zeros((3, 0)), np.zeros((1, 0)), [], linear=[[1.97, -0.99, 1]])
    ringing, u = Narx(linear, y_lags=2, u_lags=[1]), drive(2000)
    y = noisy(ringing.simulate(u), 0.05)
    y[:2] += 0.08 * y.std() * np.array([1, -1])
    model = fit_narx(u, y, y_lags=2, u_lags=[1], degree=3).model
    assert model.rank == 0
    assert misfit(model, ringing, drive(2000, seed=1)) < 0.02


def test_a_short_period_proves_nothing():
    u = np.tile(drive(40), 30)
    result = fit_narx(u[600:], SPRING.simulate(u)[600:], y_lags=2, u_lags=[1], degree=3)
    assert (result.status, "repeats so soon" in result.notes[0]) == ("approximate", True)


def test_frames_go_by_name_and_offset_signals_start_at_rest():
    pd, u = pytest.importorskip("pandas"), drive(400, 2)
    frame, y = pd.DataFrame(u + 50, columns=["a", "b"]), SPRING.simulate(u[:, 0]) + 300
    options = {"y_lags": 2, "u_lags": [1], "degree": 3, "inputs": frame.columns}
    model = fit_narx([frame[:200], frame[200:][["b", "a"]]], [y[:200], y[200:]], **options).model
    np.testing.assert_allclose(model.simulate(frame[["b", "a"]], y[:2]), y, atol=1e-6)
    np.testing.assert_allclose(model.simulate(0 * frame + 50), 300, atol=1e-6)


def test_a_kink_gets_splines_within_the_limit_on_size():
    u, y = drive(1500, size=1), np.zeros(1500)
    for t in range(1, 1500):
        y[t] = 0.8 * np.clip(y[t - 1] + u[t], -0.3, 0.3) + 0.2 * u[t]
    result = fit_narx(u, noisy(y, 0.01), y_lags=1, u_lags=0, max_parameters=30, max_rank=1)
    assert isinstance(result.model.function.branches[0], unbraid.SplineBranch)
    assert (result.model.n_parameters <= 30, result.error[0] < 0.03) == (True, True)


def test_periods_are_averaged_without_the_transient():
    u = np.tile(drive(1000), 5)
    y = SPRING.simulate(u, [0.5, -0.5])
    result = fit_narx(u, y, y_lags=2, u_lags=1, degree=3)
    assert result.status == "exact"
    assert "repeats every 1000 samples" in result.notes[0]
    assert "mean of 4 periods" in result.notes[0]


def test_a_long_record_is_searched_in_part_and_refitted_whole():
    u = drive(90_000)
    y = noisy(SPRING.simulate(u), 0.05)
    y[80_000:] += y.std()
    assert fit_narx(u, y, y_lags=2, u_lags=[1], rank=1, degree=3).error > 0.25


def test_a_state_space_model_is_recovered_with_its_linear_part_kept():
    result = decouple_state_space(COUPLED, drive(400), periodic=True)
    assert (result.status, result.model.rank, result.coupled_error) == ("exact", 2, None)
    assert misfit(result.model, COUPLED, drive(400, seed=1)) < 1e-9
    for key in "ABCD":
        assert np.array_equal(getattr(result.model, key), getattr(COUPLED, key))


def test_measured_steady_states_mend_a_poor_coupled_model():
    f = COUPLED.function
    scaled = f.coefficients * np.where(f.exponents.sum(axis=1) > 1, 0.5, 1)
    poor = type(COUPLED).from_function(unbraid.Polynomial(f.exponents, scaled), 2)
    u = [drive(150, seed=seed) for seed in (0, 1)]
    result = decouple_state_space(
        poor, u, COUPLED.simulate(u, periodic=True), rank=2, periodic=True
    )
    assert result.error < 1e-5 < 0.01 < result.coupled_error
    assert f"{poor.n_nonlinear} before, 14 after" in result.summary()


def test_a_coupled_narx_model_is_decoupled():
    truth = planted_narx()
    coupled = Narx(truth.function.expand(), y_lags=truth.y_lags, u_lags=truth.u_lags)
    result = decouple_narx(coupled, drive(300, 2))
    assert (result.status, result.model.rank, result.model.y_lags) == ("exact", 1, truth.y_lags)


def test_a_missed_tol_a_time_limit_and_ctrl_c():
    u = drive(500)
    y, options = (
        noisy(SPRING.simulate(u), 0.05),
        {"y_lags": 2, "u_lags": 1, "degree": 3, "max_rank": 1},
    )
    assert fit_narx(u, y, tol=0.5, **options).model.rank == 0
    with pytest.warns(unbraid.ToleranceWarning):
        assert fit_narx(u, y, tol=0.001, **options).status == "missed"
    for stop in ({"max_time": 1e-6}, {"progress": lambda _: signal.raise_signal(signal.SIGINT)}):
        for result in (fit_narx(u, y, **stop), decouple_state_space(COUPLED, u, **stop)):
            assert result.status == "stopped"
            assert np.isfinite(result.model.simulate(u)).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda u: fit_narx(u, u[1:]), "100 samples, but y has 99"),
        (lambda u: fit_narx([u, u], u), "2 records, but y has 1"),
        (lambda u: fit_narx(u, 0 * u), "never varies"),
        (lambda u: fit_narx(u, u, y_lags=20, u_lags=20), "too few samples"),
        (lambda u: fit_narx(u[None], u[None]), "a row for each sample"),
        (lambda u: fit_narx(u, u, y_lags=[1, 1]), "twice"),
        (lambda u: fit_narx(u, u, degree=1), "at least 2"),
        (lambda u: fit_narx(u, u, y_lags=2, u_lags=2, max_parameters=3), "below the 6"),
        (lambda u: decouple_state_space(COUPLED, 99 * u), "diverged at sample"),
        (lambda u: decouple_state_space(COUPLED, 0 * u), "zero throughout"),
        (lambda u: decouple_state_space(DECOUPLED, u), "expected a coupled"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(drive(100))

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, lfilter, max_len_seq

import unbraid
from unbraid.dynamics import ExcitationWarning, fit_narx
from unbraid.dynamics.diagnosis.excitation import excitation_notes
from unbraid.dynamics.diagnosis.residuals import examine_residuals
from unbraid.dynamics.systems import state_space_loop
from unbraid.verdict.notes import diagnosis as notes

pytest.importorskip("numba")

T = np.arange(600)


def white(seed, shape=600):
    return np.random.default_rng(seed).standard_normal(shape)


def slow(signal, pole=0.95):
    return lfilter([1], [1, -pole], signal)


def sines(count):
    return sum(np.sin(2 * np.pi * (3 + 4 * k) * T / len(T) + k * k) for k in range(count))


def findings(e, u, delay=1):
    _, found = examine_residuals([np.c_[e]], [np.c_[u]], [delay] * np.c_[u].shape[1])
    return {(each.output, each.input, each.is_nonlinear): each.share for each in found}


@pytest.mark.parametrize(
    ("make", "is_white"),
    [
        (lambda e, w: (e, w), True),
        (lambda e, w: (e, np.repeat(w[:12], 50)), True),
        (lambda e, w: (e, 0.1 * w - slow(e)), True),  # under feedback
        (lambda e, w: (slow(e), slow(w)), False),
        (lambda e, w: (e + 0.3 * slow(w, 1), 1.0 * (T > 150)), False),
    ],
)
def test_right_models_are_seldom_rejected(make, is_white):
    runs = [findings(*make(*white(seed, (2, 600)))) for seed in range(40)]
    assert sum(any(k is not None for _, k, _ in found) for found in runs) <= 2
    assert abs(sum((0, None, False) in found for found in runs) - 40 * (not is_white)) <= 1


def test_findings_name_the_output_the_input_and_the_size():
    U, E = white(0, (5000, 2)), white(1, (5000, 3))
    E[:, 0] = slow(E[:, 0], 0.5)
    E[3:, 1] += 0.5 * U[:-3, 1]
    E[2:, 2] += 0.5 * U[:-2, 0] ** 2
    expected = {(0, None, False): 0.25, (1, 1, False): 0.2, (2, 0, True): 1 / 3}
    assert findings(E, U) == pytest.approx(expected, abs=0.03)


def test_a_significant_but_negligible_correlation_is_no_finding():
    u, e = white(0, (2, 100_000))
    e = slow(e, 0.04) + 0.04 * np.roll(u, 1)
    correlations, found = examine_residuals([np.c_[e]], [np.c_[u]], [0])
    assert correlations.own[0, 0] > 4 * correlations.own_band
    assert correlations.with_inputs[0, 0, 0] > 4 * correlations.input_bands[0, 0]
    assert found == []


def test_the_lags_follow_a_dead_time():
    u, e = white(0, (2, 2000))
    assert list(findings(e + 0.5 * np.roll(u, 83), u, delay=80)) == [(0, 0, False)]


def test_no_lag_reaches_into_another_record():
    E = white(0, (200, 6, 1))
    E[1:, 0] = E[:-1, -1]
    assert examine_residuals(list(E), list(white(1, E.shape)), [1])[1] == []
    assert (0, None, False) in findings(E.ravel(), white(1, 1200))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-100, 100))
def test_units_do_not_matter(first, second, level):
    u, e = white(0, (2, 600))
    e = slow(e, 0.5) + np.roll(u + u**2, 2)
    assert findings(10**first * e, 10**second * (u + level)) == pytest.approx(findings(e, u))


def excitation(U, order):
    U = np.c_[U]
    loop = state_space_loop(order, 1, [0] * U.shape[1])
    return list(excitation_notes([U], loop, "abc"[: U.shape[1]]))


@pytest.mark.parametrize("order", [1, 4, 30])
def test_ordinary_inputs_excite_enough(order):
    binary = np.repeat(max_len_seq(7)[0], 5)[:600]
    smooth = lfilter(*butter(6, 0.04), white(0))
    for u in (white(0), smooth, binary, sines(8), np.repeat(white(0, 6), 100), T > 0, T > 590):
        assert excitation(1.0 * u, order) == []


def test_poor_inputs_are_named():
    a, b = white(0, (2, 600))
    assert excitation(np.c_[a, 0 * b + 0.1], 1) == [notes.ConstantInput("b")]
    assert excitation(300.0 + T, 1) == [notes.WeakInput("a", 1, 3)]
    assert excitation(sines(1).round(3), 1) == [notes.WeakInput("a", 2, 3)]
    assert (excitation(sines(3), 2), excitation(sines(3), 3)) == ([], [notes.WeakInput("a", 6, 7)])
    together = np.c_[a, b, 5 - 2 * a + 0.01 * white(1)]
    assert excitation(together, 1) == [notes.InputsMoveTogether(("a", "c"))]
    assert excitation(np.c_[a, a + 0.2 * b], 1) == []


def fit(u, y, **options):
    return fit_narx(u, y, y_lags=1, u_lags=[1], max_rank=1, degree=2, **options)


def test_a_fit_says_what_its_residuals_show():
    u, e = white(0, (2, 600))
    y = lfilter([0, 1], [1, -0.6], u) + 0.1 * e
    right, wrong = fit(u, y), fit(u, y + 0.2 * np.roll(u, 9))
    assert "The residuals are white, and uncorrelated with past inputs." in right.summary()
    (found,) = (note for note in wrong.typed_notes if isinstance(note, notes.ResidualFinding))
    assert found.causes[0] == (pytest.approx(0.8, abs=0.05), "y", "u", False)
    kept = pickle.loads(pickle.dumps(wrong)).residual_correlations
    assert kept.input_lags[0, kept.with_inputs[0, 0].argmax()] == 9
    assert sum("residuals" in note for note in unbraid.simplify(wrong).notes) == 1


def test_an_input_that_never_changes_gives_a_warning_and_no_exact_model():
    u = np.c_[np.sign(white(0, 200)), np.full(200, 3.0)]
    with pytest.warns(ExcitationWarning, match="The input u2 never changes") as caught:
        result = fit(u, lfilter([0, 1], [1, -0.6], u[:, 0]))
    assert (len(caught), caught[0].filename, result.status) == (1, __file__, "approximate")
    assert (result.error[0] < 1e-9, result.residual_correlations) == (True, None)
    assert notes.BinaryInputs(("u1",)) in result.typed_notes

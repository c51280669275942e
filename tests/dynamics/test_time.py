import io
from datetime import timedelta

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import unbraid
from tests.helpers import cube, heater
from unbraid import InputError
from unbraid.dynamics import SampleTimeWarning, StateSpace
from unbraid.dynamics.analysis import modes
from unbraid.dynamics.analysis.response_words import response_lines
from unbraid.dynamics.data.measured import prepare_data
from unbraid.functions.frozen import replace_fields
from unbraid.io import sources

pd = pytest.importorskip("pandas")

N = 200
K, U = np.arange(N), cube(N, 1)[:, 0]
RNG = np.random.default_rng(0)
MONTH = 365.2425 / 12 * 86400


def prepared(*indexes, dt=None):
    signals = [pd.Series(U[: len(index)], index) for index in indexes]
    return prepare_data(signals, signals, None, None, dt)


def seconds(values):
    return pd.to_timedelta(values, unit="s")


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("2024", periods=N, freq="100ms"), 0.1),
        (pd.date_range("2024", periods=N, freq="15min")[::-1], 900),
        (pd.date_range("2024-03-20", periods=30, freq="D", tz="Europe/London"), 86400),
        (pd.date_range("2024", periods=N, freq="28D"), 28 * 86400),
        (pd.date_range("2000", periods=N, freq="MS"), MONTH),
        (pd.bdate_range("2024", periods=N), 86400),
        (pd.period_range("2000", periods=N, freq="Q"), 3 * MONTH),
        (pd.period_range("2000", periods=N, freq="2h"), 7200),
        (seconds(np.round(K / 3, 2)), 1 / 3),
        (seconds(np.round(1.4 * K)), 1.4),
        (seconds(K // 10), 0.1),
        (seconds(np.r_[K[:170], 172 + 3 * K[:30]]), 1),
        (seconds(0.25 * (K % 50)), 0.25),
        (pd.Index(K * 0.05), 0.05),
        (pd.Index(np.float32(K * 0.1), name="time"), 0.1),
        (pd.Index(K * 20, name="time_ms"), 20),
        (pd.Index(1.7e9 + K * 0.01, name="t"), 0.01),
        (pd.Index(K * 0.05, name="depth"), None),
        (pd.Index(K * 2), None),
        (pd.Index(K.astype(str)), None),
        (pd.MultiIndex.from_arrays([K // 50, K]), None),
        (pd.to_datetime(["2024-01-01"] * 60 + ["2024-03-05"] * 60), None),
    ],
)
def test_the_index_gives_a_clean_sample_time(index, dt):
    assert prepared(index).dt == dt


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([0.001, 0.02, 0.1, 0.25, 1.5, 60.0, 900.0]),
    st.floats(0, 0.1),
    st.sets(st.integers(0, N - 1), max_size=3),
    st.integers(0, 100),
)
def test_jitter_and_gaps_leave_the_sample_time_as_it_is(dt, jitter, lost, seed):
    stamps = dt * (K + np.random.default_rng(seed).uniform(-jitter, jitter, N))
    assert prepared(seconds(np.delete(stamps, sorted(lost)))).dt == dt


def test_records_with_different_steps_are_refused():
    with pytest.raises(InputError, match=r"0.1 s in the index of u\[0\], but 0.4 s in .* u\[1\]"):
        prepared(seconds(0.1 * K), seconds(0.4 * K))
    with pytest.raises(InputError, match="from row 100 on"):
        prepared(seconds(np.r_[0.1 * K[:100], 0.4 * K[:100]]))
    jittery = [seconds(np.cumsum(RNG.normal(1, 0.05, N))) for _ in range(20)]
    assert prepared(*jittery).dt == 1
    rounded = [seconds(np.round(1.4 * K[:count])) for count in (12, N)]
    assert prepared(*rounded).dt == 1.4
    assert prepared(seconds(0.1 * K), pd.Index(100 * K, name="time_ms")).dt == 0.1


def test_a_given_sample_time_wins_and_a_contradiction_is_noted():
    data = prepared(seconds(0.1 * K), dt=2)
    assert (data.dt, data.time_unit) == (2, "")
    assert "given as 2, but it is 0.1 s" in str(data.notes[0])
    for duration in (timedelta(minutes=2), np.timedelta64(2, "m"), pd.Timedelta("2min")):
        data = prepare_data(U, U, None, None, duration)
        assert (data.dt, data.time_unit) == (120, "s")


def read(data):
    found = sources.records_of(data, "r", {}, sources.Dialect(), None, slice(None)).sample_times
    return [(step.value, step.unit) for step in found]


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("time", 0.1 * K, [(0.1, "")]),
        ("Time (min)", 5 * K, [(5, "min")]),
        ("millis", 20 * K, [(20, "ms")]),
        ("stamp", pd.date_range("2024", periods=N, freq="30s"), [(30, "s")]),
        ("date", 45000 + K / 24, [(3600, "s")]),
        ("date", 2000 + K / 4, []),
        ("sample", 10 * K, []),
        ("", K, []),
        ("fs", [50] * N, [(0.02, "")]),
        ("Ts", [4] + [""] * (N - 1), [(4, "")]),
        ("Ts", [80] * N, []),
        ("dt_max", [2] * N, []),
    ],
)
def test_a_column_gives_the_sample_time(name, cells, expected):
    rows = (f"{cell},{u},{-u}" for cell, u in zip(cells, U, strict=True))
    assert read("\n".join([f"{name},u,y", *rows]).encode()) == expected


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"t": 0.5 * K, "fs": 7.0}, [(0.5, "")]),
        ({"fs": 200}, [(0.005, "")]),
        ({"Ts": 0.04}, [(0.04, "")]),
        ({"Ts": -1}, []),
        ({"filter": {"Ts": 0.04}}, []),
    ],
)
def test_a_file_of_arrays_gives_the_sample_time(more, expected):
    scipy.io.savemat(file := io.BytesIO(), {"u": U, "y": -U, **more})
    assert read(file.getvalue()) == expected


def test_a_fit_speaks_in_seconds_and_warns_of_another_step():
    pole = np.exp(-0.5 / 4)
    y = lfilter([0, 0, 0, 2.5 * (1 - pole)], [1, -pole], U)
    u = pd.Series(U, seconds(0.5 * K))
    result = unbraid.dynamics.fit_narx(u, y, y_lags=1)
    assert result.model.dt == 0.5
    np.testing.assert_allclose(result.model.time_constants, [4])
    for words in ("time constant 4 s", "gain: 2.5.", "dead time of 3 samples, or 1.5 s"):
        assert words in result.summary()
    result.model.simulate(u)
    with pytest.warns(SampleTimeWarning, match="2 s in the index of u, but the model's is 0.5"):
        result.model.simulate(pd.Series(U, seconds(2 * K)))
    pytest.importorskip("matplotlib")
    gain, _ = unbraid.plot.frequency_response(result)[0]
    assert (gain.get_xlabel(), gain.get_xlim()[1]) == ("frequency (Hz)", 1)
    assert "4 s" in unbraid.plot.poles(result).get_xlabel()


def test_a_sampled_oscillator_gives_its_natural_frequency_and_damping():
    s = 2 * np.pi * 3 * (-0.2 + 1j * np.sqrt(1 - 0.2**2))
    (mode,) = modes.modes_of(np.exp(0.01 * np.array([s, s.conjugate()])), 0.01)
    np.testing.assert_allclose([mode.natural_frequency, mode.damping], [3, 0.2])


@pytest.mark.parametrize(
    ("pole", "dt", "lines"),
    [
        (1, None, ["Dynamics at rest: an integrator."]),
        (np.exp(0.1), 2, ["Dynamics at rest: growth with time constant 20 time units."]),
        (-0.5, None, ["Steady-state gain at rest: 0.6667 from u1 to y, 2 from u2 to y."]),
    ],
)
def test_only_a_stable_model_has_a_gain(pole, dt, lines):
    system = replace_fields(StateSpace([[pole]], [[1, 3]], [[1]], [[0, 0]]), dt=dt)
    assert response_lines(system, "", cube(20, 3)) == lines


def test_the_gain_of_a_nonlinear_plant_comes_with_the_inputs_at_which_it_holds():
    assert "Rest is at u = 2;" in response_lines(heater(), "", None)[-1]

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube, spring
from unbraid import InputError
from unbraid.dynamics.data import signals

pd = pytest.importorskip("pandas")

N = 120
RNG = np.random.default_rng(0)
COUNT = np.arange(N, dtype=float)


def cut(index):
    """The rows of each record under this index, and the notes."""
    rows = pd.Series(np.arange(len(index), dtype=float), index)
    U, Y, notes = signals.paired_records(rows, -rows, None, None)
    np.testing.assert_array_equal(np.vstack(U), -np.vstack(Y))
    return [u[:, 0].astype(int).tolist() for u in U], " ".join(notes)


def seconds(values):
    return pd.to_timedelta(values, unit="s")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, N - 1), max_size=40), st.booleans(), st.booleans())
def test_the_records_are_the_stretches_between_lost_samples(lost, dropped, backwards):
    frame = pd.DataFrame({"u": COUNT, "y": -COUNT}, pd.date_range("2024", periods=N, freq="15min"))
    frame.iloc[sorted(lost), 1] = np.nan
    frame = (frame.dropna() if dropped else frame)[:: -1 if backwards else 1]
    U, _, notes = signals.paired_records(frame.u, frame.y, None, None)
    kept = np.delete(COUNT, sorted(lost))
    expected = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    assert [u[:, 0].tolist() for u in U] == [part.tolist() for part in expected]
    assert ("reverse" in " ".join(notes), "Split" in " ".join(notes)) == (backwards, len(U) > 1)


@pytest.mark.parametrize(
    ("index", "said"),
    [
        (pd.date_range("2020", periods=N, freq="MS"), ""),
        (pd.date_range("2020", periods=N, freq="QS"), ""),
        (pd.period_range("2020", periods=N, freq="M"), ""),
        (pd.date_range("2024-03-29", periods=N, freq="h", tz="Europe/Paris"), ""),
        (pd.date_range("2024-03-01", periods=N, freq="D", tz="Europe/London"), ""),
        (pd.bdate_range("2024-03-01", periods=N, tz="Europe/London"), "working days"),
        (pd.bdate_range("2024", periods=N).delete([20, 64, 65]), "holidays"),
        (seconds(COUNT + RNG.uniform(-0.35, 0.35, N)), "step changes"),
        (seconds(np.cumsum(RNG.normal(1, 0.2, N))), "step changes"),
        (seconds(np.cumsum(RNG.exponential(1, N))), "step changes"),
        (seconds(COUNT + 0.9 * (COUNT == 50)), "sample 50: the time step changes"),
        (seconds(np.round(1.4 * COUNT)), "step changes"),
        (seconds(COUNT // 10), "share a time"),
        (seconds([float(f"{k / 6.1:.3g}") for k in range(800)]), "share a time"),
        (seconds(np.round(COUNT / 1.09)), "share a time"),
        (seconds(np.r_[COUNT, N + 2 + 3 * COUNT[:30]]), "step changes"),
        (pd.Index(COUNT**2), ""),
    ],
)
def test_a_clock_that_loses_nothing_leaves_the_record_whole(index, said):
    records, notes = cut(index)
    assert records == [list(range(len(index)))]
    assert said in notes
    assert bool(said) == bool(notes)


@pytest.mark.parametrize(
    ("index", "starts", "said"),
    [
        (pd.date_range("2020", periods=N, freq="MS").delete(30), [30], "jumps, at sample 30"),
        (pd.period_range("2020", periods=N, freq="M").delete(30), [30], "jumps"),
        (pd.bdate_range("2024", periods=N).delete(range(30, 40)), [30], "jumps"),
        (seconds(np.delete(COUNT + RNG.uniform(-0.1, 0.1, N), 70)), [70], "jumps"),
        (seconds(COUNT % 50), [50, 100], "starts again, at samples 50, 100"),
        (seconds(COUNT % 3), list(range(3, N, 3)), "starts again"),
        (seconds(COUNT - (COUNT >= 40)), [40], "repeats, at sample 40"),
        (seconds(COUNT // 10 + 5 * (COUNT >= 60)), [60], "jumps"),
        (pd.to_datetime(["2024-01-01"] * 60 + ["2024-03-05"] * 60), [60], "jumps"),
    ],
)
def test_a_break_in_time_starts_a_record(index, starts, said):
    records, notes = cut(index)
    assert [record[0] for record in records] == [0, *starts]
    assert said in notes


def test_a_row_that_was_logged_twice_is_taken_once():
    u = pd.Series(COUNT, seconds(COUNT)).iloc[np.sort(np.r_[:N, 7])]
    (U,), _, (note,) = signals.paired_records(u, u, None, None)
    np.testing.assert_array_equal(U[:, 0], COUNT)
    assert "Left out sample 8" in note


def test_every_mark_of_a_missing_value_splits():
    gap = COUNT == 5
    nullable = pd.DataFrame({"a": COUNT, "b": COUNT}, dtype="Int64")
    nullable.loc[5, "a"] = pd.NA
    for y in (np.where(gap, np.nan, COUNT), np.ma.array(COUNT, mask=gap), nullable):
        U, _, notes = signals.paired_records([COUNT, COUNT], [y, y], None, None)
        assert [len(u) for u in U] == [5, N - 6] * 2
        assert notes[2] == "In record 1: Left out sample 5, where y is missing."


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.where(COUNT == 5, np.inf, COUNT), r"y\[5\] is infinite"),
        (COUNT * np.nan, "every sample has NaN"),
        (COUNT[1:], "u has 120 samples, but y has 119"),
        (pd.Series(COUNT, seconds(-COUNT)), "opposite directions"),
    ],
)
def test_what_cannot_be_mended_is_refused(y, cause):
    with pytest.raises(InputError, match=cause):
        signals.paired_records(pd.Series(COUNT, seconds(COUNT)), y, None, None)


def test_each_realisation_is_a_record_of_its_periods():
    u = 0.3 * cube(20, 6).reshape(20, 1, 2, 3)
    joined = [np.vstack([u[:, :, r, p] for p in range(3)]) for r in range(2)]
    np.testing.assert_array_equal(signals.paired_records(u, u, None, None)[0], joined)
    np.testing.assert_array_equal(spring().simulate(u), spring().simulate(joined))

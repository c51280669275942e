"""Files that hold several records, or hold one out of order. The input numbers the samples."""

import io
from datetime import datetime, time, timedelta

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid.errors import InputError
from unbraid.io import sources

N = 60
Y = cube(3000, 1)[:, 0]
WHOLE, HALVES = [list(range(N))], [list(range(30)), list(range(30, N))]


def read(data, rows=slice(None), **choices):
    data = data if isinstance(data, bytes) else "\n".join(data).encode()
    choices = sources.choices_of(**choices)
    return sources.records_of(data, "r", choices, sources.Dialect(), None, rows)


def samples(found):
    assert (found.inputs, found.outputs) == (["drive"], ["motion"])
    for u, y in zip(found.u, found.y, strict=True):
        np.testing.assert_array_equal(y[:, 0], Y[u[:, 0].astype(int)])
    return [u[:, 0].astype(int).tolist() for u in found.u]


def said(found):
    return " ".join(found.notes + found.warnings)


def lines(count=N, **columns):
    """A first column of the input would pass for a count, so it comes last but one."""
    rows = zip(*columns.values(), range(count), Y.tolist(), strict=False)
    return [",".join([*columns, "drive,motion"]), *(",".join(map(str, row)) for row in rows)]


def moments(step, start=datetime(2024, 1, 31, 20), lost=3):
    return [start + step * (k + lost * (k >= 30)) for k in range(N)]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.integers(1, N - 2), st.sampled_from(["", ",", "1,", "NaN,1"]), max_size=9)
)
def test_no_two_samples_are_joined_across_a_lost_one(lost):
    text = [lost.get(k - 1, line) for k, line in enumerate(lines())]
    kept = np.delete(np.arange(N), list(lost))
    expected = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    found = read(text)
    assert samples(found) == [part.tolist() for part in expected]
    assert found.origins.of_record(0) == (expected[0] + 2).tolist()
    assert ("Split into" in said(found)) == bool(lost)


@pytest.mark.parametrize("between", ["", "drive,motion", "# run 2", "# 1.5,2.5", "-----"])
def test_a_row_between_records_splits_them(between):
    text = lines()
    assert samples(read([*text[:31], between, *text[31:]])) == HALVES


def test_a_row_that_loses_no_sample_splits_nothing():
    text = lines()
    assert samples(read([*text[:31], "# all is well", *text[31:]])) == WHOLE
    assert samples(read(line + "\n" for line in text)) == WHOLE
    assert samples(read(line + "\n" for line in [*text[:31], "", *text[31:]])) == HALVES
    text = lines(time=range(N))
    found = read([*text[:31], "", *text[31:]])
    assert (samples(found), "goes on across" in said(found)) == (WHOLE, True)


def test_a_long_file_is_split_as_a_short_one_is():
    text = lines(3000)
    assert [len(u) for u in read([*text[:2501], "", *text[2501:]]).u] == [2500, 500]


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y-%m-%d %H:%M:%S", timedelta(minutes=15)),
        ("%Y-%m-%dT%H:%M:%S.%fZ", timedelta(microseconds=250)),
        ("%Y-%m-%dT%H:%M:%S+05:30", timedelta(hours=1)),
        ("%Y%m%dT%H%M%S", timedelta(hours=1)),
        ("%Y%m%d", timedelta(days=1)),
        ("%Y%m%dT%H%M%S.%f+0100", timedelta(seconds=1.5)),
        ("%Y-%m-%dT%H+01", timedelta(hours=1)),
        ("%Y-%m-%dT%H:%M.5", timedelta(minutes=10)),
        ("%G-W%V-%u", timedelta(days=1)),
        ("%GW%V%uT%H%M", timedelta(hours=5)),
        ("%G-W%V", timedelta(days=7)),
        ("%Y-%j", timedelta(days=1)),
        ("%Y%jT%H%M%SZ", timedelta(hours=5)),
        ("%Y-%m-%d %H:%M:%S GMT+1", timedelta(minutes=15)),
        ("%Y-%m-%d_%H-%M-%S", timedelta(minutes=15)),
        ("%Y:%m:%d %H:%M:%S", timedelta(minutes=15)),
        ("%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]", timedelta(minutes=15)),
        ("%b %d %H:%M:%S", timedelta(minutes=15)),
        ("%y%m%d", timedelta(days=1)),
        ("%d%m%Y", timedelta(days=1)),
        ("%y%m%d%H%M%S", timedelta(minutes=15)),
        ("T%H%M%S", timedelta(minutes=15)),
        ("%d%b%Y:%H:%M:%S", timedelta(seconds=7)),
        ("%d/%b/%Y:%H:%M:%S +0000", timedelta(seconds=7)),
        ("%d/%m/%Y %H:%M", timedelta(hours=1)),
        ("%m/%d/%y %I:%M:%S %p", timedelta(hours=1)),
        ("%d.%m.%Y", timedelta(days=1)),
        ("%d-%b-%Y %H:%M:%S", timedelta(hours=5)),
        ('"%B %d, %Y"', timedelta(days=7)),
        ("%a %b %d %H:%M:%S %Y", timedelta(hours=5)),
        ("%H:%M", timedelta(minutes=15)),
        ("%M:%S.%f", timedelta(seconds=0.5)),
        ("%Y-%m", timedelta(days=30.45)),
        ("%b-%y", timedelta(days=30.45)),
    ],
)
@pytest.mark.parametrize("start", [datetime(2024, 1, 15, 20), datetime(2024, 3, 4, 20)])
def test_dates_are_read_as_time(form, step, start):
    text = lines(date=[moment.strftime(form) for moment in moments(step, start)])
    found = read(text)
    assert (samples(found), found.warnings) == (HALVES, [])
    assert "where the time jumps, at line 32." in said(found)
    found = read([text[0], *text[:0:-1]])
    assert (samples(found), "in reverse" in said(found)) == (HALVES, True)


def test_a_date_and_a_time_of_day_are_one_time():
    stamps = moments(timedelta(hours=1), lost=24)
    text = lines(day=[s.date() for s in stamps], clock=[s.time() for s in stamps])
    assert samples(read(text)) == HALVES


def test_a_change_of_zone_is_no_jump():
    stamps = moments(timedelta(hours=1), lost=1)
    zoned = [f"{stamp.isoformat()}+0{1 + (k >= 30)}:00" for k, stamp in enumerate(stamps)]
    assert samples(read(lines(when=zoned))) == WHOLE


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"time": np.arange(N) % 30 / 10}, HALVES),
        ({"t": [*range(30), *range(40, 70)]}, HALVES),
        ({"": [*range(30), *range(40, 70)]}, HALVES),
        ({"time": [f"{k % 30 / 4} sec" for k in range(N)]}, HALVES),
        ({"sample": range(N), "Time (s)": np.arange(N) % 30}, HALVES),
        ({"time": [*range(9), "", *range(10, N)]}, WHOLE),
        ({"time": np.arange(N) // 4}, WHOLE),
        ({"time": [*range(0, 60, 2), *range(100, 160, 2)]}, HALVES),
        ({"run": [7] * 30 + [3] * 30}, HALVES),
        ({"Trial ID": ["cold"] * 30 + ["warm"] * 30, "time": range(N)}, HALVES),
        ({"experiment": ["a", *[""] * 29, "b", *[""] * 29]}, HALVES),
        ({"id": [1] * N}, WHOLE),
        ({"id": [1, 2] * 30, "t": np.arange(N) // 2}, [[*range(0, N, 2)], [*range(1, N, 2)]]),
        (
            {"batch": np.arange(N) // 30, "trial": np.arange(N) // 15 % 2},
            np.arange(N).reshape(4, 15).tolist(),
        ),
    ],
)
def test_times_and_runs_split_the_rows_and_are_no_inputs(columns, expected):
    assert samples(read(lines(**columns))) == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"id": np.repeat([0.5, -1.25, 2.5], 20)},
        {"run": np.arange(N) // 10 % 2},
        {"valve": np.arange(N) % 20},
        {"T": np.exp(-np.arange(N) / 9)},
        {"n": Y[::-1][:N]},
    ],
)
def test_a_signal_is_not_mistaken_for_them(columns):
    found = read(lines(**columns))
    assert (found.inputs, len(found.u)) == ([*columns, "drive"], 1)


@pytest.mark.parametrize(
    ("stamps", "doubt"),
    [
        (["soon"] * N, "line 2, column time: 'soon' cannot be read as a time"),
        ([f"2024-01-{k * 14 % 29 + 1:02}" for k in range(N)], "in no order"),
        ([f"2024-01-01 10:{k:02}" if k != 9 else "?!" for k in range(N)], "line 11, column time"),
    ],
)
def test_a_time_that_cannot_be_used_is_a_warning(stamps, doubt):
    found = read(lines(time=stamps))
    assert samples(found) == WHOLE
    assert doubt in found.warnings[0]


def test_the_options_name_the_columns_or_none():
    text = lines(rig=[1.5] * 30 + [2.5] * 30, age=np.arange(N) + 9 * (np.arange(N) >= 50))
    assert [*map(len, samples(read(text, run="rig", time="age")))] == [30, 20, 10]
    assert "if they are runs, give --run 1." in said(read(lines(rig=["a"] * 30 + ["b"] * 30)))
    text = lines(time=np.arange(N) % 30)
    assert samples(read(text, time="none")) == WHOLE
    assert samples(read(text, slice(20, -20))) == [list(range(20, 30)), list(range(30, 40))]


@pytest.mark.parametrize("kind", [datetime, time, timedelta, None])
def test_a_workbook_is_split(kind):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["when", "drive", "motion"])
    for k, stamp in enumerate(moments(timedelta(minutes=50))):
        forms = {datetime: stamp, time: stamp.time(), timedelta: stamp - datetime(2024, 1, 31, 20)}
        if kind is None and k == 30:
            book.active.append([])
        book.active.append([forms.get(kind), k + 0.25, k**2 % 7])
    book.save(file := io.BytesIO())
    assert [len(u) for u in read(file.getvalue(), inputs="drive").u] == [30, 30]


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet_is_split(indexed):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    stamps = pd.DatetimeIndex(moments(timedelta(hours=1)))
    for times in (stamps, stamps.tz_localize("UTC"), stamps - stamps[0], stamps.to_period("h")):
        frame = pd.DataFrame({"drive": range(N), "motion": Y[:N]}, times.rename("when"))[::-1]
        assert samples(read((frame if indexed else frame.reset_index()).to_parquet())) == HALVES


def saved(form, **arrays):
    file = io.BytesIO()
    if form == "h5":
        with pytest.importorskip("h5py").File(file, "w") as root:
            root.update(arrays)
    else:
        np.savez(file, **arrays) if form == "npz" else scipy.io.savemat(file, arrays)
    return file.getvalue()


@pytest.mark.parametrize("form", ["npz", "mat", "h5"])
def test_arrays_are_split_and_their_periods_joined(form):
    for beside in ({"t": np.arange(N) % 30}, {"run": np.arange(N) // 30}):
        assert [len(u) for u in read(saved(form, u=Y[:N], y=-Y[:N], **beside)).u] == [30, 30]
    u = Y[:240].reshape(10, 2, 4, 3)
    found = read(saved(form, u=u, y=-u[:, :1], fs=5.0))
    joined = np.array([np.vstack([u[:, :, r, p] for p in range(3)]) for r in range(4)])
    np.testing.assert_array_equal(found.u, joined)
    np.testing.assert_array_equal(found.y, -joined[:, :, :1])


def test_dates_and_labels_beside_arrays_are_used():
    stamps, names = np.array(moments(timedelta(hours=1)), "M8[h]"), np.repeat(["a", "b"], 30)
    for beside in ({"when": stamps}, {"batch": names}):
        assert [len(u) for u in read(saved("npz", u=Y[:N], y=-Y[:N], **beside)).u] == [30, 30]


@pytest.mark.parametrize("name", ["t", "time", "k", "stamp"])
@pytest.mark.parametrize(("row", "cell"), [(0, "#DIV/0!"), (12, "about 12"), (50, "#REF!")])
def test_a_stray_cell_does_not_hide_a_jump_in_time(name, row, cell):
    stamps = [cell if k == row else k + 7 * (k >= 30) for k in range(N)]
    found = read(lines(**{name: stamps}))
    assert samples(found) == HALVES
    assert f"line {row + 2}, column {name}: '{cell}' is not a time" in said(found)


def test_an_empty_signal_is_named_as_the_cause():
    with pytest.raises(InputError, match="no value in motion"):
        read(["t,drive,motion", *(f"{k},{Y[k]}," for k in range(N))])


@pytest.mark.parametrize("name", ["time", "TIMESTAMP", "t"])
@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y%m%d%H%M%S", timedelta(seconds=1)),
        ("%Y%m%d%H%M", timedelta(minutes=30)),
        ("%Y%m%d%H", timedelta(hours=1)),
        ("%Y%m%d", timedelta(days=1)),
        ("%H%M%S.00", timedelta(seconds=1)),
        ("%H%M", timedelta(minutes=1)),
    ],
)
def test_stamps_that_are_packed_into_numbers_are_read_as_time(name, form, step):
    stamps = [moment.strftime(form) for moment in moments(step, datetime(2024, 1, 31, 23, 59, 50))]
    assert samples(read(lines(**{name: stamps}))) == HALVES


@pytest.mark.parametrize(
    "stamps",
    [
        [
            f"{'-' if k < 0 else ''}00:{abs(k) // 60:02}:{abs(k) % 60:02}"
            for k in range(-70, 170, 4)
        ],
        [f"PT{k // 4}M{k % 4 * 15}S" for k in range(N)],
        [f"2024-01-{1 + k // 24:02}T{k % 24 + 1:02}:00" for k in range(N)],
        [
            f"2024-10-27 {k // 6 - (k >= 18):02}:{k % 6}0 {'CEST' if k < 18 else 'CET'}"
            for k in range(N)
        ],
        [f"11/3/2024 {k // 6 - (k >= 12)}:{k % 6}0 {'EDT' if k < 12 else 'EST'}" for k in range(N)],
        [f"2024-10-27 {k // 6 - (k >= 18):02}:{k % 6}0" for k in range(N)],
        [f"2024-03-31 {k // 6 + (k >= 12):02}:{k % 6}0" for k in range(N)],
    ],
    ids=["before a trigger", "durations", "hour 24", "CEST", "EDT", "autumn", "spring"],
)
def test_evenly_spaced_stamps_are_one_record(stamps):
    found = read(lines(time=stamps))
    assert (samples(found), found.warnings) == (WHOLE, [])


def test_an_hour_that_is_lost_or_repeated_on_a_weekday_splits_the_rows():
    for shift in (1, -1):
        stamps = [f"2024-10-29 {k // 6 + shift * (k >= 30):02}:{k % 6}0" for k in range(N)]
        assert samples(read(lines(time=stamps))) == HALVES


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_elapsed_time_in_a_workbook_has_no_leap_day(form, epoch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.epoch = epoch
    book.active.append(["time", "drive", "motion"])
    for k in range(200):
        book.active.append([(k + 5 * (k >= 150)) / 2, k + 0.25, k**2 % 7])
        book.active.cell(k + 2, 1).number_format = form
    book.save(file := io.BytesIO())
    assert [len(u) for u in read(file.getvalue()).u] == [150, 50]


def test_a_numeric_index_in_parquet_tells_the_time_and_the_run():
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    frame, k = pd.DataFrame({"drive": range(N), "motion": Y[:N]}), np.arange(N)
    seconds, runs = pd.Index(k % 30 / 10, name="time"), pd.Index(k // 30, name="run")
    for index in (seconds, seconds.rename(None), runs, pd.MultiIndex.from_arrays([runs, seconds])):
        assert samples(read(frame.set_index(index).to_parquet(), outputs=-1)) == HALVES
    assert samples(read(frame.set_index(runs.rename("rig")).to_parquet(), run="rig")) == HALVES


def test_working_days_are_equal_steps_in_any_format():
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    days = pd.bdate_range("2024-01-01", periods=N)
    frame = pd.DataFrame({"drive": range(N), "motion": Y[:N]}, days.to_period("D"))
    assert samples(read(frame.to_parquet())) == WHOLE
    with scipy.io.netcdf_file(file := io.BytesIO(), "w") as content:
        content.createDimension("time", N)
        for name, values in {"time": 24 * (days - days[0]).days, "u": Y[:N], "y": -Y[:N]}.items():
            content.createVariable(name, "d", ("time",))[:] = values
        content.variables["time"].units = "hours since 2024-01-01"
        content.flush()
        assert [len(u) for u in read(file.getvalue()).u] == [N]

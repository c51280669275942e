import numpy as np
import pytest

from unbraid import InputError, Model, Samples, dynamics, read

pa = pytest.importorskip("pyarrow")
pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")

A = np.linspace(1.5, 5, 6)
LINE = Model([[1]], [[1]], [[0, 1]], inputs=["a"])


@pytest.mark.parametrize("values", [["steel", "wood"], [2.0, 7.0]])
def test_a_null_in_a_dictionary_is_missing(values):
    table = pa.table({"a": pa.array([*values, None] * 2).dictionary_encode(), "y": A})
    calls = [
        lambda: read(table, inputs="a", outputs="y"),
        lambda: read(table.to_batches()[0], inputs="a", outputs="y"),
        lambda: Samples(table.select(["a"]), A),
    ]
    if values[0] == 2:
        calls += [lambda: LINE(table), lambda: Samples(A[:, None], table["a"])]
    for call in calls:
        with pytest.raises(InputError, match=r"2.* is (missing|NaN)"):
            call()


@pytest.mark.parametrize("levels", [["304L", "316L"], ["EU", "NA"], ["10 mm", "20 mm"]])
def test_a_declared_category_keeps_any_levels(tmp_path, levels):
    frame = pd.DataFrame({"kind": pd.Categorical(levels * 3), "a": A, "y": A**2})
    frame.to_parquet(path := tmp_path / "runs.parquet")
    polars = pl.DataFrame({"kind": pl.Series(levels * 3, dtype=pl.Categorical), "a": A, "y": A**2})
    expected = Samples(frame[["kind", "a"]], frame.y)
    assert expected.inputs == (f"kind={levels[1]}", "a")
    for source in (frame, path, pa.table(frame), polars):
        assert read(source, inputs="kind,a", outputs="y") == expected
        assert read(source).inputs == ("a",)
    for table in (pa.table(frame), polars):
        assert Samples(table.select(["kind", "a"]), table.select(["y"])) == expected


def test_a_lazy_frame_is_collected():
    lazy = pl.DataFrame({"a": A, "y": A**2}).lazy()
    expected = Samples(A[:, None], A**2, inputs=["a"], outputs=["y"])
    assert read(lazy) == Samples(lazy.select("a"), lazy.select("y")) == expected
    np.testing.assert_array_equal(LINE(lazy)[:, 0], A)


@pytest.mark.parametrize("frame_of", [pl.DataFrame, pd.DataFrame, pa.table])
def test_dates_are_left_out_or_named(frame_of):
    frame = frame_of({"day": np.datetime64("2024-01-01", "ms") + np.arange(6), "a": A, "y": A**2})
    assert read(frame).inputs == ("a",)
    np.testing.assert_array_equal(LINE(frame)[:, 0], A)
    with pytest.raises(InputError, match="column day holds dates"):
        Samples(frame, A)


@pytest.mark.parametrize("frame_of", [pl.DataFrame, pl.LazyFrame, pa.table])
def test_a_list_of_frames_is_a_list_of_records(frame_of):
    system = dynamics.StateSpace([[0.5]], [[1]], [[1]], [[0]])
    runs = system.simulate([frame_of({"u": A}), frame_of({"u": A[:4]})])
    np.testing.assert_array_equal(runs[1], system.simulate(A[:4, None]))

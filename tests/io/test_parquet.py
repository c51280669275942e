import datetime
import io
import json
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

from unbraid import InputError, ReadWarning, Samples, limits, read
from unbraid.io.dialect import Dialect
from unbraid.io.opening import open_binary

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

A, B, Y = np.random.default_rng(0).uniform(-1, 1, (3, 8)).round(3)
CLEAN = Samples(np.c_[A, B], Y, inputs=["a", "b"], outputs=["y"])


def parquet(metadata=None, **columns):
    table = pa.table({"a": A, "b": B, "y": Y} | columns).replace_schema_metadata(metadata)
    pq.write_table(table, buffer := io.BytesIO(), row_group_size=5)
    return buffer.getvalue()


@pytest.fixture
def opened(tmp_path):
    def opened(content, **options):
        (tmp_path / "runs.parquet").write_bytes(content)
        return read(tmp_path / "runs.parquet", **options)

    return opened


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([Decimal(str(b)) for b in B]), B),
        (pa.array(B).dictionary_encode(), B),
        (pa.array([str(b) for b in B]), B),
        (pa.array(B > 0), B > 0),
        (pa.array(B, pa.float32()), B.astype("f4")),
        (pa.array([2**63 + 2**40 * k * k for k in range(8)], pa.uint64()), None),
    ],
)
def test_every_type_of_number(opened, column, expected):
    found = opened(parquet(b=column))
    expected = column.to_pylist() if expected is None else expected.tolist()
    assert (found.inputs, found.points[:, 1].tolist()) == (("a", "b"), expected)


def test_labels_and_dates_are_not_used(opened):
    days = [datetime.datetime(2024, 1, k + 1) for k in range(8)]
    content = parquet(
        kind=pa.array(["up", "down", None, "up"] * 2).dictionary_encode(),
        day=pa.array([day.date() for day in days]),
        time=pa.array(days, pa.timestamp("ns", "Europe/Brussels")),
        span=pa.array(range(8), pa.duration("s")),
        nothing=pa.nulls(8),
    )
    assert opened(content, outputs="y") == CLEAN


@pytest.mark.parametrize("kind", [pa.float64(), pa.int8(), pa.bool_(), pa.decimal128(24, 2)])
def test_nulls_are_missing(opened, kind):
    content = parquet(b=pa.array([1, 0, None, 1, 0, 1, 1, 0]).cast(kind))
    with pytest.raises(InputError, match="row 3, column b: the value is missing"):
        opened(content)
    with pytest.warns(ReadWarning, match="row 3"):
        assert opened(content, drop_missing=True).points[:, 1].tolist() == [1, 0, 1, 0, 1, 1, 0]


def test_nested_columns(opened):
    pairs = pa.StructArray.from_arrays([pa.array(A), pa.array(B)], ["re", "im"])
    assert opened(parquet(b=pairs)).inputs == ("a", "b.re", "b.im")
    with pytest.raises(InputError, match=r"row 1, column y: .*several numbers"):
        opened(parquet(y=np.c_[A, B].tolist()))


def test_the_index_of_pandas_is_no_column(opened):
    def indexed(*levels, **columns):
        return parquet({"pandas": json.dumps({"index_columns": levels})}, **columns)

    labels = [9, 7, 5, 3, 1, 2, 4, 6]
    steps = {"kind": "range", "name": None, "start": 10, "stop": 26, "step": 2}
    for content, index in (
        (indexed("__index_level_0__", __index_level_0__=labels), labels),
        (indexed("k", "z", k=labels, z=Y), list(zip(labels, Y, strict=True))),
        (indexed(steps), list(range(10, 26, 2))),
    ):
        assert opened(content) == CLEAN
        assert open_binary(content, "runs.parquet", Dialect()).index == index


def test_a_frame_reads_as_its_file_does(opened):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"a": A, "b": B, "y": Y}, index=pd.date_range("2024", periods=8))
    months, bands = pd.period_range("2024", periods=8, freq="M"), pd.interval_range(0, 8)
    assert opened(frame.assign(month=months, band=bands).to_parquet()) == CLEAN


def test_limits_and_damage(opened, monkeypatch):
    with pytest.raises(InputError, match="Parquet file is damaged"):
        opened(parquet()[:-20])
    monkeypatch.setattr(pq.ParquetFile, "read", None)
    monkeypatch.setattr(limits, "TABLE_NUMBERS", 30)
    for content in (parquet(z=A), parquet(y=np.c_[A, B].tolist())):
        with pytest.raises(InputError, match="over 30 numbers, which is the limit"):
            opened(content)


def test_a_missing_extra_gives_the_command(opened, monkeypatch):
    content = parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pyarrow.*pip install '.\[tables\]'"):
        opened(content)


def test_pandas_is_not_needed(tmp_path):
    (path := tmp_path / "runs.parquet").write_bytes(parquet(at=pa.array(range(8), "timestamp[ns]")))
    program = (
        "import sys\n"
        "class Absent:\n"
        "    def find_spec(self, name, *_):\n"
        "        if name == 'pandas': raise ModuleNotFoundError(name)\n"
        "sys.meta_path.insert(0, Absent())\n"
        "import unbraid; print(unbraid.read(sys.argv[1]).values[:, 0].tolist())"
    )
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert done.stdout.strip() == str(Y.tolist()), done.stderr


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_every_encoding_of_text(opened, encoding):
    table = pa.table({"kind": ["up", "down"] * 4, "a": A, "b": B, "y": Y})
    pq.write_table(
        table, file := io.BytesIO(), use_dictionary=False, column_encoding={"kind": encoding}
    )
    assert opened(file.getvalue()) == CLEAN
    assert opened(file.getvalue(), inputs="kind,a", outputs="y").inputs == ("kind=up", "a")


def test_an_unused_nested_column_does_no_harm(opened):
    maps = pa.array([[("k", [1, 2])]] * 8, pa.map_(pa.string(), pa.list_(pa.int64())))
    content = parquet(peaks=[[[1], [2, 3]], [], None, [[]]] * 2, tags=maps)
    assert opened(content, inputs="a,b", outputs="y") == CLEAN
    assert read(pq.read_table(io.BytesIO(content)), inputs="a,b", outputs="y") == CLEAN


def test_a_folder_of_parts_is_one_table_in_their_order(tmp_path):
    with pytest.raises(InputError, match="holds no Parquet files"):
        read(tmp_path)
    for k, part in enumerate(pa.table({"a": A, "b": B, "y": Y}).to_batches(1)):
        (folder := tmp_path / f"rig={'pq'[k // 4]}").mkdir(exist_ok=True)
        pq.write_table(pa.Table.from_batches([part]), folder / f"part.{k + 7}.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "._part.parquet").write_text("no data")
    assert read(tmp_path) == CLEAN
    assert read(tmp_path, inputs="rig", outputs="y").points[:, 0].tolist() == [0] * 4 + [1] * 4

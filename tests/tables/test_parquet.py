import datetime
from decimal import Decimal

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from itrim_dask._sources.base import Schema
from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import is_table, open_table, row_groups
from itrim_dask.errors import DTypeError, InputError, NotFoundError, RunError

from .reading import blocks, read, rows, whole_table

NAN = np.nan


@pytest.fixture
def store(tmp_path):
    def store(columns, name="data.parquet", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path, **options)
        return path

    return store


def test_types(store):
    columns = {
        "int": pa.array([-3, None], pa.int8()),
        "huge": pa.array([2**64 - 1, None], pa.uint64()),
        "half": pa.array(np.array([0.5, NAN], np.float16)),
        "decimal": pa.array([Decimal("1234567.1"), None], pa.decimal128(20, 7)),
        "flag": [True, None],
        "stamp": pa.array([1_500_000_000, None], pa.timestamp("ns", "Asia/Tokyo")),
        "day": [datetime.date(1969, 12, 31), None],
        "span": [datetime.timedelta(minutes=1), None],
        "clock": [datetime.time(1), None],
        "nested": [[1], None],
        "text": ["a", "b"],
    }
    path, names = store(columns), list(columns)
    assert read(path)[0].columns == tuple(names[:5])
    assert_array_equal(
        read(path, names[:9])[1], [[-3, 2.0**64, 0.5, 1234567.1, 1, 1.5, -86400, 60, 3600], [NAN] * 9]
    )
    assert whole_table(path).drop_columns("half") == pq.read_table(path).drop_columns("half")
    with pytest.raises(DTypeError, match="'nested' holds list"):
        read(path, ["nested"])
    with pytest.raises(DTypeError, match=r"'text' .* row 0 .* 'a'"):
        read(path, ["int"], "text")


def test_files_differ_in_order_case_and_type(store, tmp_path):
    store({"y": [1], "x": pa.array([2], pa.int32()), "note": [7]}, "part.2.parquet")
    store({"X": pa.array([0.5], pa.float32()), "y": [None], "note": ["a"], "new": [1]}, "part.10.parquet")
    store({"other": pa.array([], pa.int8())}, "part.3.parquet")
    for junk in ("_SUCCESS", ".part.2.parquet.crc", "README.txt"):
        (tmp_path / junk).write_text("junk")
    for location in (tmp_path, tmp_path / "part.*"):
        assert_array_equal(read(location, ["x"], "y")[1], [[2, 1], [0.5, NAN]])
    expected = {"y": [1, None], "x": [2, 0.5], "note": ["7", "a"], "new": [None, 1]}
    assert whole_table(tmp_path, ["x"]).to_pydict() == expected
    with pytest.raises(InputError, match=r"'new' is in some files .*part\.2\.parquet"):
        read(tmp_path)


def test_partition_columns(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 3, 4], "month": [2, 10, 10, 11], "site": ["a/b", "a/b", "c", None]})
    frame.to_parquet(tmp_path, partition_cols=["month", "site"])
    assert read(tmp_path)[0].columns == ("x",)
    schema, found = read(tmp_path, ["month", "site"], "x")
    assert schema.levels == {"site": ("a/b", "c")}
    assert_array_equal(found, [[2, 0, 1], [10, 0, 2], [10, 1, 3], [11, NAN, 4]])
    assert_array_equal(read(tmp_path / "month=10" / "*" / "*.parquet", ["site"])[1], [[0], [1]])
    assert whole_table(tmp_path).to_pydict()["month"] == [2, 10, 10, 11]


def test_pandas_index_and_categorical_numbers(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "grade": pd.Categorical([7, 7, 9])}, index=[5, 1, 3])
    for index in (None, "id"):
        frame.rename_axis(index).to_parquet(tmp_path / "a.parquet")
        assert read(tmp_path / "a.parquet")[0].columns == ("x",)
    assert read(tmp_path / "a.parquet", ["id", "grade"])[0].feature_names == ("id", "grade=9")


@settings(max_examples=12)
@given(st.integers(1, 60), st.integers(1, 40), st.integers(64, 2000))
def test_any_grouping_gives_the_same_rows(store, monkeypatch, n, group, chunk_bytes):
    monkeypatch.setattr(row_groups, "BATCH_ROWS", 7)
    frame = pd.DataFrame({"x": np.arange(n) / 3, "c": [f"L{row % 9}" for row in range(n)]})
    path = store(frame, row_group_size=group)
    expected = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    assert_array_equal(read(path, ["x", "c"], chunk_bytes=chunk_bytes)[1], expected)
    assert whole_table(path, ["x", "c"], chunk_bytes).to_pydict() == frame.to_dict("list")


def test_chunk_sizes(store):
    columns = {"x": np.arange(2000.0), "c": [f"L{row % 100}" for row in range(2000)]}
    tiny_groups = open_table(store(columns, row_group_size=10), ReadOptions())
    assert len(tiny_groups.select(["x"], None, chunk_bytes=8000).chunks) == 2
    one_group = open_table(store(columns, "one.parquet"), ReadOptions())
    assert (
        max(block.x.nbytes for block in blocks(one_group.select(["c"], None, chunk_bytes=80_000))) <= 80_000
    )


def test_only_used_columns_are_read_and_damage_is_named(store):
    path = store({"x": np.arange(100.0), "unused": np.arange(100.0)})
    with path.open("r+b") as file:
        file.seek(pq.read_metadata(path).row_group(0).column(1).dictionary_page_offset)
        file.write(b"\xff" * 40)
    assert_array_equal(read(path, ["x"])[1].ravel(), np.arange(100))
    with pytest.raises(RunError, match=r"Cannot read .*data\.parquet.*corrupt"):
        read(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"data\.parquet as Parquet"):
        read(path)


def test_changes_during_a_job(store, tmp_path):
    path = store({"x": [1, 2]})
    dataset = open_table(tmp_path, ReadOptions())
    source = dataset.select(None, None)
    assert open_table(tmp_path, ReadOptions()).identity() == dataset.identity()
    store({"x": [3]}, "later.parquet")
    assert len(rows(source)) == 2
    assert open_table(tmp_path, ReadOptions()).identity() != dataset.identity()
    for columns in ({"x": [1, 2, 3]}, {"renamed": [1, 2]}):
        store(columns)
        with pytest.raises(RunError, match=r"data\.parquet was rewritten"):
            rows(source)
    path.unlink()
    with pytest.raises(RunError, match=r"data\.parquet cannot be found"):
        rows(source)


def test_url(store, tmp_path):
    fsspec.filesystem("memory").pipe(f"{tmp_path.name}/k=1/0000", store({"x": [1, 2]}).read_bytes())
    assert_array_equal(read(f"memory://{tmp_path.name}", ["x", "k"])[1], [[1, 1], [2, 1]])


def test_names(store):
    path = store({" Speed ": [1], "a": [2], "A": [3], "b.c": [4], "Mass": [5], "MASS": [6]})
    assert_array_equal(read(path, ["speed", "A", "b.c"], "a")[1], [[1, 3, 4, 2]])
    for features, target, message in [
        (["mass"], None, "could be any of 'Mass', 'MASS'"),
        (["p", "a", "q"], None, "no column 'p', 'q' .* ' Speed ', 'a'"),
        (["a"], "a", "both the target and a feature"),
        (["speed", "SPEED"], None, "twice"),
        ([], None, "empty"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, features, target)


def test_models_fitted_on_arrays(store):
    dataset = open_table(store({"X[1]": [1], "X[0]": [2]}), ReadOptions())
    assert_array_equal(rows(dataset.select_like(Schema(("X",), ("X[0]", "X[1]"), (2,)))), [[2, 1]])
    assert_array_equal(rows(dataset.select_like(Schema((), (), (2,)))), [[1, 2]])
    with pytest.raises(InputError, match=r"2 features.* 3"):
        dataset.select_like(Schema((), (), (3,)))


def test_dates_in_folder_names_are_seconds(store, tmp_path):
    store({"x": [1]}, "day=1970-01-02/a.parquet")
    store({"x": [2]}, "day=1970-01-04/a.parquet.gzip")
    assert_array_equal(read(tmp_path, ["day", "x"])[1], [[86400, 1], [3 * 86400, 2]])


def test_what_is_a_table(store, write, tmp_path):
    write("{}", "a.zarr/zarr.json")
    np.save(tmp_path / "a.npy", np.ones(2))
    assert is_table(store({"x": [1]}, "no_extension"), ReadOptions())
    for other in (tmp_path / "a.zarr", tmp_path / "a.npy", tmp_path / "absent.zarr", np.ones(2)):
        assert not is_table(other, ReadOptions())
    store({"x": [1]}, "here.parquet")
    for absent in ("absent.parquet", "absent*.csv"):
        with pytest.raises(NotFoundError, match=r"holds: here\.parquet"):
            is_table(tmp_path / absent, ReadOptions())


def test_delta_table_is_refused(store, write, tmp_path):
    store({"x": [1]})
    write("{}", "_delta_log/0.json")
    with pytest.raises(InputError, match="Delta table"):
        read(tmp_path)


def test_dates_in_one_file_and_numbers_in_another_are_refused(tmp_path):
    ticks = pa.array([1_700_000_000_000])
    pq.write_table(pa.table({"t": ticks, "x": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"t": ticks.cast(pa.timestamp("ms")), "x": [2]}), tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"'t' holds timestamp.* and int64"):
        read(tmp_path)
    assert read(tmp_path, ["x"])[1].tolist() == [[1], [2]]

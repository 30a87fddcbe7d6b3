"""Columns come out of a Parquet source as they went in."""

import json
from datetime import datetime

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from itrim_dask import clean
from itrim_dask._stores.parquet_format import parquet_bytes
from itrim_dask.errors import InputError, ItrimWarning

from .reading import read, whole_table

FAR = [datetime(9999, 12, 31), datetime(1, 1, 2)]


@pytest.fixture
def store(tmp_path):
    def store(columns, name="in/a.parquet", metadata=None, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns, metadata=metadata), path, **options)
        return tmp_path / "in"

    return store


def copied(source):
    return pq.ParquetFile(pa.BufferReader(parquet_bytes(whole_table(source, ["x"]))))


def spark(store, columns, name="in/a.parquet"):
    return store({"x": [1, 2], **columns}, name, use_deprecated_int96_timestamps=True, store_schema=False)


def test_far_int96_dates_are_read_and_copied(store):
    spark(store, {"until": [datetime(2024, 1, 1), None], "log": [[], None]}, "in/0.parquet")
    source = spark(store, {"until": FAR, "log": [[{"at": FAR[0]}], []]})
    expected = [(day - datetime(1970, 1, 1)).total_seconds() for day in FAR]
    assert read(source, ["until"])[1].ravel().tolist()[2:] == expected
    table = copied(source).read()
    assert table["until"].to_pylist() == [datetime(2024, 1, 1), None, *FAR]
    assert table["log"][2].as_py() == [{"at": FAR[0]}]


def test_int96_keeps_its_nanoseconds(store):
    fine = pa.array([-1, 1_700_000_000_123_456_789], pa.timestamp("ns"))
    file = copied(spark(store, {"at": fine, "day": [datetime(2024, 1, 1)] * 2}))
    assert file.schema.column(1).physical_type == "INT96"
    assert file.read().equals(pq.read_table(spark(store, {"at": fine, "day": [datetime(2024, 1, 1)] * 2})))
    table = copied(spark(store, {"at": fine, "day": FAR})).read()
    assert (table["at"].chunk(0), table["day"].to_pylist()) == (fine, FAR)
    with pytest.warns(ItrimWarning, match="'at' has dates outside 1677"):
        copied(spark(store, {"at": FAR, "day": FAR}, "in/b.parquet"))


def test_duckdb_gets_its_types_and_values_back(tmp_path):
    source, out = tmp_path / "in.parquet", tmp_path / "out.parquet"
    duckdb.sql(
        f"""copy (
            select (i % 7)::double x, uuid() id, '[1]'::json doc, to_days(i::int) span,
            [to_months(i::int)] spans, '12:00:00+00'::timetz clock, time '01:00' plain,
            {{'a': to_hours(i), 'b': 'z'::blob}} pair, map {{1: '2'::json}} m,
            (i / 3)::decimal(9, 4) amount, i::utinyint small from range(40) t(i)
        ) to '{source}'"""
    )
    clean(source, out, features=["x"])
    before = duckdb.sql(f"from '{source}'")
    after = duckdb.sql(f"select {', '.join(before.columns)} from '{out}/*.parquet'")
    assert after.types == before.types
    assert after.select("columns(*)::varchar").fetchall() == before.select("columns(*)::varchar").fetchall()
    assert not any(key.startswith(b"itrim") for key in pq.read_metadata(out / "part-00000.parquet").metadata)


def geo(bbox, kind, crs=None):
    column = {"encoding": "WKB", "geometry_types": [kind], "bbox": bbox, "crs": crs}
    return {"geo": json.dumps({"primary_column": "place", "columns": {"place": column}}), "owner": "survey"}


def test_metadata_of_files_and_fields_is_kept_or_named(store):
    schema = pa.schema([pa.field("x", pa.int8(), False, {"unit": "m"}), ("place", pa.binary())])
    table = pa.table([[1], [b"0"]], schema=schema)
    for name, notes in {"a": geo([0, 0, 1, 1], "Point"), "b": geo([-1, 0, 0, 5], "Polygon")}.items():
        source = store(table.replace_schema_metadata(notes), f"in/{name}.parquet")
    found = copied(source).schema_arrow
    assert found.field("x").equals(schema.field("x"), check_metadata=True)
    assert found.metadata[b"owner"] == b"survey"
    place = json.loads(found.metadata[b"geo"])["columns"]["place"]
    assert (place["bbox"], place["geometry_types"]) == ([-1, 0, 1, 5], ["Point", "Polygon"])
    store(table.replace_schema_metadata(geo([0, 0, 1, 1], "Point", "other")), "in/c.parquet")
    with pytest.warns(ItrimWarning, match="lacks the Parquet metadata 'geo'"):
        assert b"geo" not in copied(source).schema_arrow.metadata


def test_spark_is_told_of_the_flags(store, tmp_path):
    key, x = b"org.apache.spark.sql.parquet.row.metadata", {"name": "x", "type": "long", "metadata": {"a": 1}}
    source = store({"x": np.arange(40) % 7}, "in/k=1/a.parquet", {key: json.dumps({"fields": [x]})})
    clean(source, tmp_path / "out.parquet")
    schema = pq.read_schema(tmp_path / "out.parquet/part-00000.parquet")
    fields = json.loads(schema.metadata[key])["fields"]
    assert (fields[0], [field["name"] for field in fields]) == ({**x, "nullable": True}, schema.names)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["1", "-2"], [1, -2]),
        (["1.0", "2.5"], [1.0, 2.5]),
        (["1.1", "1.10"], None),
        (["1", "1.0"], None),
        (["01", "1"], None),
        (["0", "-0"], None),
        (["1.50", "2.50"], None),
        (["0.1", "0.10000000000000000001"], None),
        (["0.5", "9007199254740993"], None),
    ],
)
def test_partition_keys_stay_as_written(store, keys, expected):
    for at, key in enumerate(keys):
        source = store({"x": [at]}, f"in/k={key}/a.parquet")
    assert whole_table(source).sort_by("x")["k"].to_pylist() == (expected or keys)
    assert len(np.unique(read(source, ["k"])[1])) == 2


def test_integers_are_not_rounded_to_join_floats(store):
    store({"x": [1], "id": [2**60 + 1]})
    with pytest.raises(InputError, match="'id' holds int64"):
        whole_table(store({"x": [2], "id": [0.5]}, "in/b.parquet"), ["x"])


def test_a_footer_without_a_row_count(store):
    path = store({"x": np.arange(40.0)}) / "a.parquet"
    rest, count, groups = path.read_bytes().rpartition(b"\x16\x50\x19\x1c")  # 40, then one row group
    path.write_bytes(rest + count.replace(b"\x50", b"\0") + groups)
    assert pq.read_metadata(path).num_rows == 0
    assert read(path)[1].ravel().tolist() == list(range(40))


def test_a_name_too_long_for_a_file_is_refused_before_the_fit(store, tmp_path):
    with pytest.raises(InputError, match=r"too long.*\.parquet"):
        clean(store({"x": [1], "é" * 128: ["a"]}), tmp_path / "out.zarr", drop=True)


def test_masking_keeps_the_types_beside_it(tmp_path):
    source, out = tmp_path / "in.parquet", tmp_path / "out.parquet"
    query = "select if(i = 3, 1e6, sin(i)) x, to_days(i::int) span from range(200) t(i)"
    duckdb.sql(f"copy ({query}) to '{source}'")
    clean(source, out, mask=True)
    masked = duckdb.sql(f"select span::varchar from '{out}/*.parquet' where x is null")
    assert masked.fetchall() == [("3 days",)]


def test_a_frame_with_raw_bytes_is_copied(tmp_path):
    table = pd.DataFrame({"x": np.arange(30.0), "raw": [b"\xff\xfe", None, b"a"] * 10})
    clean(table, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").raw.tolist() == table.raw.tolist()

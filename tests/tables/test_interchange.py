"""polars, Arrow and pandas' extension types give what a plain pandas frame gives."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from itrim_dask import TrimmedRegression, clean
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import InputError

from .reading import read, rows, whole_table

NAN = np.nan
rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": rng.normal(size=200), "b": rng.normal(size=200), "site": ["p", "q"] * 100})
FRAME["y"] = 2 * FRAME.a - 5 * FRAME.b + (FRAME.site == "q") + rng.normal(0, 0.1, 200)
FRAME.loc[7, "y"], FRAME.loc[9, "a"] = 50, NAN


class Stream:
    """All that is known of another library's table."""

    def __init__(self, frame):
        self._frame = pl.from_pandas(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._frame.__arrow_c_stream__(requested_schema)


KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "table": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "reader": lambda frame: pa.table(frame).to_reader(30),
    "dataset": lambda frame: pyarrow.dataset.dataset(pa.table(frame)),
    "stream": Stream,
}


@pytest.fixture(scope="module")
def model():
    return TrimmedRegression().fit(FRAME[["a", "b", "site"]], FRAME.y)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_columns_go_by_name(kind, model):
    source = as_source(kind(FRAME[["a", "b", "site"]]), kind(FRAME[["y"]]))
    assert source.schema.feature_names == ("a", "b", "site=q")
    assert_array_equal(rows(source), np.column_stack([FRAME.a, FRAME.b, FRAME.site == "q", FRAME.y]))
    assert np.flatnonzero(model.is_outlier(kind(FRAME.iloc[:, ::-1]), FRAME.y))[0] == 7
    assert read(kind(FRAME), None, "y", exclude=["a"])[0].columns == ("b",)
    assert whole_table(kind(FRAME), chunk_bytes=999).to_pydict() == pa.table(FRAME).to_pydict()


@pytest.mark.parametrize(
    "y",
    [
        pl.Series("y", [1, None, 3]),
        pl.Series("y", [1, None, 3], pl.Int128),
        pl.Series("y", [1, None, 3], pl.Decimal(5, 2)),
        pa.array([1, None, 3]),
        pa.chunked_array([[1], [None, 3]], pa.int8()),
        pd.Series([1, None, 3], dtype=pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))),
    ],
    ids=lambda y: type(y).__name__,
)
def test_a_column_keeps_its_nulls_as_feature_and_target(y):
    assert_array_equal(rows(as_source(y)).ravel(), [1, NAN, 3])
    for X in np.zeros((3, 1)), FRAME[["a"]][:3]:
        source = as_source(X, y)
        assert_array_equal(rows(source)[:, 1], [1, NAN, 3])
    assert source.schema.target == getattr(y, "name", None)


def test_clean_gives_polars_its_types_back(tmp_path, model):
    frame = pl.from_pandas(FRAME).with_columns(
        pl.col("site").cast(pl.Enum(["q", "p"])), tags=pl.lit(["a"]), day=pl.date(9999, 12, 31)
    )
    summary = clean(frame.lazy(), tmp_path / "out.parquet", target="y", features="a,b,site", drop=True)
    np.testing.assert_allclose(summary.model.coef_, model.coef_)
    kept = ~model.is_outlier(FRAME, FRAME.y) & FRAME.a.notna().to_numpy()
    written = pl.read_parquet(tmp_path / "out.parquet/*.parquet")
    assert written.schema == frame.schema
    assert written.equals(frame.filter(kept))


def test_an_index_is_no_feature_and_a_spent_stream_is_named():
    table = pa.table(FRAME[["a"]].sample(20, random_state=0))
    assert as_source(table).schema.columns == read(table)[0].columns == ("a",)
    as_source(stream := table.to_reader())
    with pytest.raises(InputError, match="only once"):
        as_source(stream)


def arrow(array):
    return pd.arrays.ArrowExtensionArray(array)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.arrays.SparseArray([1, NAN, 0]), [1, NAN, 0]),
        (pd.array(["1970-01", None, "1970-02"], "period[M]"), [0, NAN, 31 * 86400]),
        (arrow(pa.array(["a", None, "b"], pa.string_view())), [0, NAN, 1]),
        (
            arrow(pa.DictionaryArray.from_arrays([0, None, 1], pa.array(["a", "b"], pa.string_view()))),
            [0, NAN, 1],
        ),
        (arrow(pa.RunEndEncodedArray.from_arrays([2, 3], [4, None])), [4, 4, NAN]),
        (arrow(pa.array([5, None, 0], pa.int8()).cast(pa.bool8())), [1, NAN, 0]),
    ],
    ids=["sparse", "period", "view", "view levels", "runs", "bool8"],
)
def test_extension_types_are_read_and_copied(column, expected):
    frame = pd.DataFrame({"c": column})
    assert_array_equal(read(frame, ["c"])[1].ravel(), expected)
    assert len(whole_table(frame, ["c"]).filter([True, False, True])) == 2


def test_a_type_that_parquet_lacks_is_refused_before_the_fit(tmp_path):
    table = pa.table({"x": [1], "span": pa.array([(1, 1, 1)], pa.month_day_nano_interval())})
    with pytest.raises(InputError, match=r"'span' holds month_day_nano.*cannot be copied"):
        clean(table, tmp_path / "out.parquet")


def test_a_fresh_process_reads_periods_as_this_one_does(tmp_path):
    table = pa.table(pd.DataFrame({"x": [1, 2], "month": pd.period_range("1970-01", periods=2, freq="M")}))
    unknown = pa.field("ticks", pa.int64(), metadata={"ARROW:extension:name": "other.ticks"})
    pq.write_table(table.append_column(unknown, [[1, 2]]), tmp_path / "a.parquet")
    script = (
        "from tests.tables.reading import *; import json, sys; path = sys.argv[1];"
        "print(json.dumps([read(path)[0].columns, read(path, ['month'])[1].tolist()]))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.parquet"])
    assert json.loads(printed) == [["x"], [[0], [31 * 86400]]]


def test_integers_of_39_digits_are_kept_as_text_and_polars_reads_the_output(tmp_path):
    ids = pl.Series([2**127 + at for at in range(50)], dtype=pl.UInt128)
    frame = pl.DataFrame({"x": np.random.default_rng(0).normal(size=50), "id": ids})
    clean(frame.with_columns(ids=pl.concat_list("id")), tmp_path / "out.parquet")
    written = pl.read_parquet(tmp_path / "out.parquet/*.parquet")
    assert written["id"].to_list() == written["ids"].list.first().to_list() == list(map(str, ids))


def test_a_delta_table_gives_its_current_rows(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(tmp_path / "table", pa.table({"x": np.arange(100.0)}))
    DeltaTable(tmp_path / "table").delete("x < 40")
    clean(DeltaTable(tmp_path / "table"), tmp_path / "out.parquet")
    assert sorted(pd.read_parquet(tmp_path / "out.parquet").x) == list(range(40, 100))


def test_an_unknown_object_is_told_what_to_be(tmp_path):
    with pytest.raises(InputError, match="Pass an array, a data frame or an Arrow table"):
        clean(object(), tmp_path / "out")

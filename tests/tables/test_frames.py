from datetime import date
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from itrim_dask._sources.opening import as_source
from itrim_dask.errors import DTypeError, InputError

from .reading import read, rows, whole_table

NAN = np.nan
FRAME = pd.DataFrame({"x": np.arange(12.0), "c": list("aab") * 4, "y": np.arange(12) * 10})
EXPECTED = np.column_stack([FRAME.x, FRAME.c == "b", FRAME.y])


@pytest.fixture(params=["pandas", "dask"])
def kind(request):
    return (lambda frame: frame) if request.param == "pandas" else lambda frame: dd.from_pandas(frame, 3)


def test_dtypes(kind):
    frame = pd.DataFrame(
        {
            "nullable": pd.array([1, None], "Int64"),
            "flag": pd.array([True, None], "boolean"),
            "arrow": pd.array([0.5, None], "float32[pyarrow]"),
            "decimal": pd.array([Decimal("0.1"), None], pd.ArrowDtype(pa.decimal128(5, 2))),
            "objects": pd.Series([2.5, None], dtype=object),
            "stamp": pd.to_datetime(["1970-01-01T01:00:01+01:00", None]),
            "span": pd.to_timedelta(["1500ms", None]),
        }
    )
    assert_array_equal(rows(as_source(kind(frame))), [[1, 1, 0.5, 0.1, 2.5, 1, 1.5], [NAN] * 7])


@pytest.mark.parametrize(
    "target",
    [
        lambda X: X.y,
        lambda X: X[["y"]],
        lambda X: FRAME.y.tolist(),
        lambda X: FRAME.y.to_numpy()[:, None],
        lambda X: FRAME.y.astype("Int64").set_axis(range(12, 0, -1)),
        lambda X: da.from_array(FRAME.y.to_numpy(), chunks=((5, 0, 7),)),
        lambda X: dd.from_pandas(FRAME, 5).y,
        lambda X: dd.from_pandas(FRAME, 2).y.values,
    ],
)
def test_targets_go_by_position(kind, target):
    frame = kind(FRAME)
    assert_array_equal(rows(as_source(frame[["x", "c"]], target(frame), chunk_bytes=100)), EXPECTED)


def test_unknown_lengths_and_levels_take_one_compute():
    computes = []

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys, **options)

    frame = dd.from_pandas(FRAME, 4)
    frame = frame[frame.x > 3]
    for y in (frame.y, frame.y.values):
        computes.clear()
        with dask.config.set(scheduler=counting):
            source = as_source(frame[["x", "c"]], y)
        assert len(computes) == source.setup_passes == 1
        assert source.lazy
        assert_array_equal(rows(source), EXPECTED[4:])
    in_memory = as_source(FRAME)
    assert (in_memory.lazy, in_memory.setup_passes) == (False, 0)


def test_shuffled_rows_stay_with_their_targets():
    frame = dd.from_pandas(FRAME, 4).shuffle("c")
    found = rows(as_source(frame[["x"]], frame.y))
    assert_array_equal(found[:, 0] * 10, found[:, 1])
    with pytest.raises(InputError, match=r"shuffle.*persist"):
        as_source(frame[["x"]], frame.y.values)
    frame = frame.persist()
    found = rows(as_source(frame[["x"]], frame.y.values))
    assert_array_equal(found[:, 0] * 10, found[:, 1])


def test_arrays_of_a_shuffled_frame_are_matched_or_refused():
    frame = dd.from_pandas(FRAME[["x", "y"]], 4).shuffle("x")
    X = frame[["x"]]
    pairs = [(X.values, frame.y.values), (X.to_dask_array(lengths=True), frame.y), (X.compute(), frame.y)]
    for pair in pairs:
        with pytest.raises(InputError, match=r"shuffle.*persist"):
            as_source(*pair)
    both, kept = frame.to_dask_array(lengths=True), frame.persist()
    for pair in (both[:, :1], both[:, 1]), (kept[["x"]].values, kept.y.values):
        found = rows(as_source(*pair))
        assert_array_equal(found[:, 0] * 10, found[:, 1])


def test_arrays_of_a_frame_shuffled_between_workers_are_refused():
    with dask.config.set({"dataframe.shuffle.method": "p2p"}):
        frame = dd.from_pandas(FRAME, 4).shuffle("c")
        with pytest.raises(InputError, match=r"shuffle.*persist"):
            as_source(frame[["x"]].values, frame.y.values)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_target_is_decoded(kind, tmp_path, zarr_format):
    y = FRAME.y.where(FRAME.x != 4).to_numpy()
    packing = {"y": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -9999, "chunks": (5,)}}
    xr.Dataset({"y": ("t", y)}).to_zarr(
        tmp_path, zarr_format=zarr_format, encoding=packing, consolidated=False
    )
    raw = xr.open_zarr(tmp_path, mask_and_scale=False, consolidated=False).y
    for target in zarr.open_array(tmp_path / "y"), raw, raw.compute():
        assert_array_equal(rows(as_source(kind(FRAME[["x"]]), target, chunk_bytes=50))[:, 1], y)


def test_labels_of_a_target_are_not_taken_for_attributes():
    y = pd.Series([1, 2], index=["dims", "store_path"])
    assert_array_equal(rows(as_source(FRAME[["x"]][:2], y)), [[0, 1], [1, 2]])


def test_dates_as_objects_or_text_are_seconds(kind):
    frame = pd.DataFrame({"day": [date(1970, 1, 2), None, date(1970, 1, 4)]})
    frame["text"] = ["1970-01-01T01:00:05+01:00", "1970-01-01", "NA"]
    assert_array_equal(rows(as_source(kind(frame))), [[86400, 5], [NAN, 0], [3 * 86400, NAN]])
    for stray in "soon", "1970-02-30":
        with pytest.raises(DTypeError, match=f"row 2 .* '{stray}'"):
            rows(as_source(kind(frame.replace({"text": {"NA": stray}}))))


def test_names(kind):
    schema = as_source(kind(FRAME[["x", "c"]]), FRAME.y).schema
    assert (schema.columns, schema.feature_names, schema.target) == (("x", "c"), ("x", "c=b"), "y")
    assert as_source(kind(FRAME).x).schema.feature_names == ("x",)
    shuffled = kind(FRAME[["y", "c", "x"]].rename(columns={"x": " X"}))
    assert_array_equal(rows(as_source(shuffled, like=schema)), EXPECTED[:, :2])
    with pytest.raises(InputError, match="no column 'x', 'c'"):
        as_source(kind(FRAME[["y"]]), like=schema)


def test_labels_that_are_not_text_are_no_names(kind):
    frame = kind(FRAME.set_axis([2, 1, 0], axis=1))
    schema = as_source(frame).schema
    assert (schema.columns, schema.feature_names, schema.sample_shape) == ((), (), (3,))
    assert_array_equal(rows(as_source(frame, like=schema)), EXPECTED)
    assert_array_equal(rows(as_source(kind(FRAME), like=schema)), EXPECTED)
    assert_array_equal(rows(as_source(frame, like=as_source(FRAME).schema)), EXPECTED)
    with pytest.raises(InputError, match=r"X has 2 features.* 3"):
        as_source(frame[[2, 1]], like=schema)


def test_text_that_is_mostly_numbers(kind):
    frame = pd.DataFrame({"x": [1.5, "2", "n/a", 4, 5, "oops", 7]})
    with pytest.raises(DTypeError, match=r"'x' .* row 5 .* 'oops'"):
        as_source(kind(frame), chunk_bytes=16)
    assert_array_equal(rows(as_source(kind(frame[:4]))).ravel(), [1.5, 2, NAN, 4])
    assert len(as_source(kind(frame.astype(str).astype("category"))).schema.levels["x"]) == 7


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (FRAME, np.ones(11), "12 rows but y has 11"),
        (FRAME, np.ones((12, 2)), "one column"),
        (FRAME, FRAME.c, "'y' should hold numbers"),
        (FRAME, np.ones(12, complex), "complex"),
        (FRAME[:0], None, "no rows"),
        (FRAME[[]], None, "no columns"),
        (FRAME[["x", "x"]], None, "More than one column"),
        (pd.DataFrame({"z": [1j]}), None, "complex"),
        (pd.DataFrame({"z": [[1], [2]]}), None, "not numeric"),
    ],
)
def test_refused(X, y, message):
    with pytest.raises(InputError, match=message):
        rows(as_source(X, y))


def test_frame_as_a_stored_table(kind):
    frame = FRAME.assign(day=pd.Timestamp("2024-01-31"), grade=FRAME.c.astype("category")).rename_axis("id")
    schema, found = read(kind(frame), None, "y")
    assert schema.columns == ("x",)
    assert_array_equal(found, EXPECTED[:, [0, 2]])
    assert whole_table(kind(frame), chunk_bytes=64).to_pydict() == frame.reset_index().to_dict("list")


def test_object_columns_get_one_type_over_all_partitions(kind):
    with dask.config.set({"dataframe.convert-string": False}):
        frame = kind(pd.DataFrame({"x": [1, 2, 3], "note": pd.Series([None, 5, "a"], dtype=object)}))
        assert whole_table(frame, chunk_bytes=8)["note"].to_pylist() == [None, "5", "a"]


def test_all_columns_line_up_when_dask_merges_files_for_few(tmp_path):
    frame = pd.DataFrame(np.arange(400.0).reshape(40, 10)).add_prefix("c")
    dd.from_pandas(frame, 8).to_parquet(tmp_path)
    assert whole_table(dd.read_parquet(tmp_path), ["c0"]).to_pydict() == frame.to_dict("list")


def test_target_of_the_same_frame_is_not_aligned_by_index():
    frame = dd.from_pandas(FRAME, 1)
    reversed_y = frame.y.map_partitions(lambda y: y.iloc[::-1])
    assert_array_equal(rows(as_source(frame[["x"]], reversed_y))[:, 1], FRAME.y[::-1])
    with pytest.raises(InputError, match="lengths must agree"):
        as_source(frame[["x"]], frame.y[frame.x > 3])


def test_bins_and_huge_integers():
    source = as_source(pd.DataFrame({"bin": pd.cut([1, 3], [0, 2, 4]), "n": [2**70, 1]}))
    assert source.schema.feature_names == ("bin=(2, 4]", "n")
    assert_array_equal(rows(source), [[0, 2.0**70], [1, 1]])


def test_objects_of_mixed_types_are_not_forced_into_the_first():
    noon = pd.Timestamp("1970-01-01 12:00")
    assert read(pd.DataFrame({"t": [noon.date(), noon]}), ["t"])[1].tolist() == [[0], [43200]]
    with pytest.raises(InputError, match="Column 't'"):
        read(pd.DataFrame({"t": [noon, 5]}), ["t"])

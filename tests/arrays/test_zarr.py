"""Zarr arrays and groups."""

import os
import pickle
import shutil
import tempfile
import zipfile

import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
    ZstdCodec,
)
from zarr.storage import LocalStore, MemoryStore, ZipStore

from itrim_dask._sources.arrays import plan
from itrim_dask._sources.arrays.files import Origin
from itrim_dask._sources.arrays.zarr_grid import ZarrGrid
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import DTypeError, InputError, ItrimWarning, NotFoundError

from .support import CountingStore, assert_rows, blocks, numbers, opened, write_group

X, Y = numbers(40, 3), numbers(40, seed=1)


@st.composite
def encodings(draw, chunks):
    def one_of(*options):
        return draw(st.sampled_from(options))

    if draw(st.booleans()):
        return {
            "zarr_format": 2,
            "chunks": chunks,
            "order": one_of("C", "F"),
            "compressors": one_of(
                None, numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.LZ4()
            ),
            "filters": one_of(None, None, [numcodecs.Shuffle(1)]),
            "chunk_key_encoding": {"name": "v2", "separator": one_of(".", "/")},
        }
    serializer = BytesCodec(endian=one_of("little", "big"))
    filters = one_of([], [], [TransposeCodec(order=range(len(chunks))[::-1])])
    compressors = one_of(
        [],
        [ZstdCodec()],
        [ZstdCodec(checksum=True)],
        [BloscCodec()],
        [GzipCodec()],
        [ZstdCodec(), Crc32cCodec()],
    )
    keys = {"chunk_key_encoding": {"name": one_of("default", "v2"), "separator": one_of(".", "/")}}
    if draw(st.booleans()):
        return keys | {
            "chunks": chunks,
            "serializer": serializer,
            "filters": filters,
            "compressors": compressors,
        }
    sharding = ShardingCodec(
        chunk_shape=chunks,
        codecs=[*filters, serializer, *compressors],
        index_codecs=one_of([BytesCodec()], [BytesCodec(), Crc32cCodec()]),
        index_location=one_of("start", "end"),
    )
    shards = tuple(size * draw(st.integers(1, 3)) for size in chunks)
    return keys | {"chunks": shards, "serializer": sharding, "compressors": None}


@settings(max_examples=80)
@given(st.data())
def test_any_box_equals_what_zarr_reads(data):
    shape = data.draw(st.lists(st.integers(1, 7), min_size=1, max_size=3))
    chunks = tuple(data.draw(st.integers(max(1, size // 3), size + 1)) for size in shape)
    values = (numbers(*shape) * 9).astype(data.draw(st.sampled_from(["f8", ">f4", "i2", ">i8", "i1", "?"])))
    values[: shape[0] // 2] = 1
    ends = [sorted(data.draw(st.sets(st.integers(0, size), min_size=2, max_size=2))) for size in shape]
    with tempfile.TemporaryDirectory() as folder:
        store = data.draw(st.sampled_from([LocalStore(folder), MemoryStore()]))
        encoding = data.draw(encodings(chunks))
        array = zarr.create_array(
            store, name="a/b", shape=shape, dtype=values.dtype, fill_value=1, **encoding
        )
        array[...] = values
        array = zarr.open_array(store, path="a/b", mode="r")
        read = ZarrGrid("b", array, Origin(folder)).reader()
        for box in (tuple(slice(*side) for side in ends), tuple(slice(0, size) for size in shape)):
            np.testing.assert_array_equal(read(box), array[box])


@pytest.mark.parametrize(
    ("x_layout", "y_chunks"),
    [
        ({"chunks": (2, 3)}, 2),
        ({"chunks": (7, 2)}, 9),
        ({"chunks": (3, 3)}, 40),
        ({"chunks": (40, 1)}, 3),
        ({"chunks": (2, 1), "shards": (12, 2)}, 5),
    ],
)
@pytest.mark.parametrize("wrap", [lambda array: array, da.from_zarr])
def test_a_pass_reads_each_stored_chunk_once(x_layout, y_chunks, wrap, monkeypatch):
    monkeypatch.setattr(plan, "CHUNK_BYTES", 100)
    store = CountingStore(MemoryStore())
    x = zarr.create_array(store, name="X", data=X, **x_layout)
    y = zarr.create_array(store, name="y", data=Y, chunks=(y_chunks,))
    store.reads.clear()
    source = as_source(wrap(x), wrap(y), chunk_bytes=200)
    assert not store.reads
    assert_rows(source, X, Y)
    assert set(store.reads.values()) == {1}


def test_a_changed_dask_array_is_not_taken_for_its_zarr_array():
    x = da.from_zarr(zarr.create_array({}, data=X, chunks=(10, 3)))
    assert_rows(as_source(x + 1), X + 1)
    x[0] = 5
    assert_rows(as_source(x), np.vstack([[5, 5, 5], X[1:]]))


def test_tiny_chunks_are_grouped_into_small_tasks(tmp_path):
    write_group(tmp_path, chunks=1, X=X)
    source = opened(tmp_path).select(None, None, chunk_bytes=20 * 24)
    assert [chunk.stop for chunk in source.chunks] == [20, 40]
    assert len(pickle.dumps(source.chunks[0].read)) < 2000


def test_huge_shards_are_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_BYTES", 16 * 24)
    source = as_source(zarr.create_array(tmp_path, data=X, chunks=(4, 2), shards=(20, 4)), chunk_bytes=1)
    assert [chunk.stop for chunk in source.chunks] == [8, 16, 20, 28, 36, 40]
    assert_rows(source, X)


def test_tall_chunks_are_read_again_rather_than_held(monkeypatch):
    monkeypatch.setattr(plan, "TASK_BYTES", 100)
    x = numbers(50, 20)
    with pytest.warns(ItrimWarning, match="about 5 times"):
        source = as_source(zarr.create_array({}, data=x, chunks=(50, 1)), chunk_bytes=100)
    assert max(block.x.nbytes for block in blocks(source)) == 4 * 50 * 8
    assert_rows(source, x)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_group(tmp_path, zarr_format):
    counts = np.arange(40) % 3  # the fill value 0 is data
    days = np.arange(40).astype("M8[D]")
    write_group(tmp_path, zarr_format=zarr_format, X=X, y=Y, count=counts, day=days)
    dataset = opened(tmp_path)
    source = dataset.select(None, "y")
    assert source.schema.columns == ("X", "count")
    assert source.schema.feature_names == ("X[0]", "X[1]", "X[2]", "count")
    assert_rows(source, np.c_[X, counts], Y)
    assert_rows(dataset.select_like(source.schema), np.c_[X, counts], Y)
    assert_rows(dataset.select(["day", "X[2]"], "X[0]"), np.c_[np.arange(40) * 86400, X[:, 2]], X[:, 0])
    assert_rows(opened(tmp_path / "X").select(None, "1"), X[:, [0, 2]], X[:, 1])


def test_a_model_from_python_applies_to_a_group(tmp_path):
    group = write_group(tmp_path, X=X, y=Y)
    assert_rows(opened(tmp_path).select_like(as_source(X, Y).schema), X, Y)
    assert_rows(as_source(group, group["y"]), X, Y)


@pytest.mark.parametrize(
    ("features", "target", "error", "message"),
    [
        (["Z"], "y", NotFoundError, r"no array 'Z'.*'X' \(40, 3\), .*'y' \(40,\)"),
        (["X", "y"], "y", InputError, "also among the features"),
        (["X"], "X[1]", InputError, "also among the features"),
        (["X", "X"], None, InputError, "more than once"),
        (["X[3]"], None, InputError, r"no column X\[3\]"),
        ([], "y", InputError, "empty"),
        (["y"], "X", InputError, "one value for each row"),
        (["X", "short"], None, InputError, "lengths differ"),
        (None, "y", InputError, "lengths differ"),
        (["wave"], None, DTypeError, "Complex"),
    ],
)
def test_bad_selection(features, target, error, message):
    group = write_group({}, chunks=40, X=X, y=Y, short=Y[1:], wave=Y + 1j)
    with pytest.raises(error, match=message):
        opened(group).select(features, target)


def test_an_array_of_a_very_different_length_is_no_default_feature():
    with pytest.warns(ItrimWarning, match=r"'truth' \(3,\)"):
        assert_rows(opened(write_group({}, X=X, y=Y, truth=X[0])).select(None, "y"), X, Y)


def test_a_store_object():
    store = MemoryStore()
    with pytest.raises(NotFoundError, match="no Zarr array or group"):
        opened(store)
    write_group(store, X=X, y=Y)
    assert_rows(opened(store).select(None, "y"), X, Y)


def test_bad_paths(tmp_path):
    write_group(tmp_path / "data.zarr", X=X)
    with pytest.raises(NotFoundError, match=r"does not exist.*data.zarr"):
        opened(tmp_path / "dta.zarr")
    with pytest.raises(NotFoundError, match="are: X"):
        opened(tmp_path / "data.zarr/Z")
    with pytest.raises(InputError, match="not a Zarr"):
        opened(tmp_path)
    (tmp_path / "data.zarr/X/zarr.json").write_text("{")
    with pytest.raises(InputError, match="Cannot read"):
        opened(tmp_path / "data.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["data.zarr"]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_nested_groups(tmp_path, zarr_format):
    inner = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format).create_group("a/b")
    inner["X"], inner["y"] = X, Y
    assert_rows(opened(tmp_path / "a/b").select(None, "y"), X, Y)
    assert_rows(opened(tmp_path).select(None, "a/b/y"), X, Y)
    with pytest.raises(InputError, match="a/b/X"):
        opened(tmp_path).select(None, None)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stale_consolidated_metadata(tmp_path, zarr_format):
    inner = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format).create_group("a")
    array = inner.create_array("X", data=X[:20], chunks=(10, 3))
    zarr.consolidate_metadata(tmp_path)
    array.append(X[20:])
    inner["y"] = Y
    for root in (tmp_path, zarr.open_group(tmp_path, mode="r")):
        assert_rows(opened(root).select(None, "a/y"), X, Y)


@pytest.mark.parametrize("inside", [".", "data.zarr"])
def test_zipped(tmp_path, inside):
    write_group(tmp_path / "in/data.zarr", X=X, y=Y)
    root = tmp_path / "in" / ("data.zarr" if inside == "." else "")
    archive = shutil.make_archive(tmp_path / "data.zarr", "zip", root, inside)
    with opened(archive) as dataset:
        assert_rows(dataset.select(None, "y", chunk_bytes=1), X, Y)
    with opened(f"{archive}/X") as dataset:
        assert_rows(dataset.select(None, None), X)


def test_a_zip_being_written_is_never_pickled(tmp_path):
    with ZipStore(tmp_path / "a.zip", mode="w") as store:
        source = as_source(zarr.create_array(store, data=X))
        assert_rows(source, X)
        with pytest.raises(TypeError, match="open for writing"):
            pickle.dumps(source.graph)
    assert zipfile.ZipFile(tmp_path / "a.zip").testzip() is None


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("dtype", ["U2", "S2", "T"])
def test_text_becomes_indicators(dtype):
    carrier = np.array(["UA", "AA", "UA", "", "OO", "UA"], dtype)
    dataset = opened(write_group({}, chunks=2, a=Y[:6], carrier=carrier))
    assert dataset.select(None, None).schema.columns == ("a",)
    source = dataset.select(["carrier", "a"], None, chunk_bytes=1)
    assert source.schema.feature_names == ("carrier=AA", "carrier=OO", "a")
    assert (source.schema.levels, source.setup_passes) == ({"carrier": ("UA", "AA", "OO")}, 1)
    assert_rows(source, np.c_[[0, 1, 0, np.nan, 0, 0], [0, 0, 0, np.nan, 1, 0], Y[:6]])

    new = opened(write_group({}, a=Y[:2], carrier=np.array(["OO", "ZZ"], dtype))).select_like(source.schema)
    assert_rows(new, [[0, 1, Y[0]], [np.nan, np.nan, Y[1]]])
    assert blocks(new)[0].unseen == {"carrier": {"ZZ": 1}}


def test_a_single_level_still_marks_missing_rows():
    dataset = opened(write_group({}, a=np.array([1, 2]), site=np.array(["A", ""], "T")))
    assert_rows(dataset.select(["a", "site"], None), [1, np.nan])
    with pytest.raises(InputError, match="one level each"):
        dataset.select(["site"], None)


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("attrs", [{"_FillValue": -999.9}, {"missing_value": [-999.9, 1e40]}])
def test_a_missing_value_that_float32_rounds(tmp_path, attrs):
    zarr.create_array(tmp_path, data=np.array([1, -999.9, 3], "f4"), attributes=attrs)
    assert_rows(opened(tmp_path).select(None, None), [1, np.nan, 3])


def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "rows.csv")
    with pytest.raises(InputError, match="is a pipe"):
        opened(tmp_path / "rows.csv")

"""Zarr beyond the usual: shards in shards, rectilinear grids, plain web servers, and missing codecs."""

import json

import fsspec
import numpy as np
import pytest
import zarr
from zarr.codecs import ShardingCodec, TransposeCodec

from itrim_dask import TrimmedMean, clean
from itrim_dask._sources.arrays import plan
from itrim_dask.errors import InputError, ItrimWarning
from tests.cleaning.web import served

from .support import assert_rows, numbers, opened, write_group

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

INNER = ShardingCodec(chunk_shape=(5, 3))
LAYOUTS = {
    "nested": {
        "chunks": (40, 3),
        "compressors": None,
        "serializer": ShardingCodec(chunk_shape=(20, 3), codecs=[INNER]),
    },
    "compressed": {"chunks": (40, 3), "serializer": INNER},
    "transposed": {
        "chunks": (40, 3),
        "filters": [TransposeCodec(order=(1, 0))],
        "serializer": ShardingCodec(chunk_shape=(1, 1)),
    },
    "rectilinear": {"chunks": [[15, 15, 35, 5, 30], [1, 2]]},
    "rectilinear filtered": {
        "chunks": [[15, 15, 35, 5, 30], [1, 2]],
        "filters": [TransposeCodec(order=(1, 0))],
    },
    "rectilinear shards": {"chunks": (5, 3), "shards": [[10, 10, 60, 20], [3]]},
}


@pytest.fixture(params=LAYOUTS)
def layout(request):
    if "rectilinear" not in request.param:
        yield LAYOUTS[request.param]
    elif not hasattr(zarr.Array, "write_chunk_sizes"):
        pytest.skip("needs Zarr 3.2")
    else:
        with zarr.config.set({"array.rectilinear_chunks": True}):
            yield LAYOUTS[request.param]


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_absent_chunks_follow_the_option_in_every_layout(tmp_path, layout, fill, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_BYTES", 10 * 24)
    values = numbers(100, 3)
    if layout is not LAYOUTS["transposed"]:  # whose chunks are single cells
        values[3, 1] = fill  # stored, and so not absent
    array = zarr.create_array(tmp_path, shape=values.shape, dtype="f8", fill_value=fill, **layout)
    array[:65], array[70:] = values[:65], values[70:]
    array.resize((93, 3))
    values = values[:93]
    for policy, read_as in (("fill", fill), ("missing", np.nan)):
        values[65:70] = read_as
        with pytest.warns(ItrimWarning, match="absent from"):
            source = opened(tmp_path, absent_chunks=policy).select(None, None, chunk_bytes=200)
        assert_rows(source, values)
    for place in (tmp_path, zarr.storage.WrapperStore(array.store)):
        with pytest.raises(InputError, match="absent"):
            assert_rows(opened(place, absent_chunks="error").select(None, None), values)
    array[65:70] = values[65:70] = 7
    assert_rows(opened(tmp_path, absent_chunks="error").select(None, None, chunk_bytes=200), values)


@pytest.mark.parametrize("status", [None, 401, 403, 404, 500])
def test_a_web_server_need_not_list_folders_or_send_ranges(tmp_path, status, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_BYTES", 10 * 24)
    values = numbers(100, 3)
    zarr.open_group(tmp_path / "g").create_array("X", data=values, chunks=(5, 3), shards=(40, 3))
    zarr.consolidate_metadata(tmp_path / "g")
    with served(tmp_path, status) as url:
        for place in (f"{url}/g", f"{url}/g/X", zarr.open_array(f"{url}/g/X", mode="r")):
            dataset = opened(place)
            assert_rows(dataset.select(None, None, chunk_bytes=200), values)
            assert dataset.identity() and not dataset.identity_proves_rows()


def test_a_group_that_cannot_be_listed_is_not_called_empty(tmp_path):
    write_group(tmp_path / "g", X=numbers(20, 3))
    with served(tmp_path, 403) as url, pytest.raises(InputError, match="consolidate_metadata"):
        opened(f"{url}/g")


@pytest.mark.parametrize(("zarr_format", "codec"), [(3, "numcodecs.pcodec"), (3, "novel"), (2, "novel")])
def test_a_missing_codec_is_not_called_corruption(tmp_path, zarr_format, codec):
    zarr.create_array(tmp_path / "a", data=np.arange(40.0), compressors=None, zarr_format=zarr_format)
    file = tmp_path / "a" / ("zarr.json" if zarr_format == 3 else ".zarray")
    change = (
        {"codecs": [{"name": codec, "configuration": {}}]}
        if zarr_format == 3
        else {"compressor": {"id": codec}}
    )
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(InputError, match=f"{codec.rpartition('.')[2]}.*Install the package"):
        clean(tmp_path / "a", tmp_path / "out")


def test_a_store_stands_for_what_is_in_it(tmp_path):
    values = numbers(50, 3)
    array = zarr.create_array(tmp_path / "a", data=values)
    expected = TrimmedMean().fit(values).location_
    for store in (array.store, array.store_path, fsspec.get_mapper(tmp_path / "a")):
        assert_rows(opened(store).select(None, None), values)
        np.testing.assert_allclose(TrimmedMean().fit(store).location_, expected)

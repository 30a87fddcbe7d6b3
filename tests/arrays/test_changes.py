"""A store that grows, lacks chunks, loses them or is damaged."""

import shutil

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec
from zarr.storage import LocalStore

from itrim_dask._sources.arrays import plan, zarr_stores
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import InputError, ItrimWarning, RunError

from .support import CountingStore, assert_rows, blocks, numbers, opened, write_group

X, Y = numbers(40, 3), numbers(40, seed=1)


def test_appended_rows_are_left_out(tmp_path):
    group = write_group(tmp_path, X=X[:25], y=Y[:25])
    x = group["X"]
    dataset, source = opened(tmp_path), as_source(x)
    x.append(X[25:])
    assert_rows(dataset.select(None, "y"), X[:25], Y[:25])
    assert_rows(source, X[:25])


def test_a_shard_rewritten_between_its_index_and_its_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_BYTES", 8 * 24)
    array = zarr.create_array(tmp_path, data=X[:18], chunks=(4, 1), shards=(40, 3))
    source = as_source(array, chunk_bytes=1)
    read, pending = zarr_stores._read, [X[18:]]

    def read_then_append(file, span):
        data = read(file, span)
        if pending:
            array.append(pending.pop())
        return data

    monkeypatch.setattr(zarr_stores, "_read", read_then_append)
    np.testing.assert_array_equal(source.chunks[-1].read().x, X[source.chunks[-1].start : 18])


def test_identity_follows_the_data(tmp_path):
    group = write_group(tmp_path, X=X)
    seen = [opened(tmp_path).identity()]
    assert opened(str(tmp_path)).identity() == seen[0]
    group["X"][3] = 7
    seen.append(opened(tmp_path).identity())
    group["X"].attrs["scale_factor"] = 2
    seen.append(opened(tmp_path).identity())
    assert len(set(seen)) == 3


@pytest.mark.parametrize("compressor", [None, ZstdCodec(), BloscCodec(), GzipCodec()])
@pytest.mark.parametrize("shards", [None, (10, 3)])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: b"garbage" * 9])
def test_a_corrupt_chunk_is_named(tmp_path, compressor, shards, damage):
    group = zarr.open_group(tmp_path, mode="w")
    group.create_array("X", data=X[:20], chunks=(10, 3), shards=shards, compressors=compressor)
    chunk = tmp_path / "X/c/1/0"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.raises(RunError, match=r"c/1/0 of the array 'X' in .* is corrupt"):
        blocks(opened(tmp_path).select(None, None))


@pytest.mark.parametrize("compressor", [ZstdCodec(), BloscCodec()])
def test_a_sound_chunk_of_the_wrong_size_is_corrupt(tmp_path, compressor):
    array = zarr.create_array(tmp_path / "a", data=Y, chunks=(20,), compressors=compressor)
    zarr.create_array(tmp_path / "b", data=Y, chunks=(10,), compressors=compressor)
    shutil.copy(tmp_path / "b/c/1", tmp_path / "a/c/1")
    with pytest.raises(RunError, match="80 bytes instead of 160"):
        blocks(as_source(array))


@pytest.mark.parametrize("shards", [None, (20, 4), (10, 2)])
def test_absent_chunks(tmp_path, shards):
    x = np.arange(1, 121).reshape(40, 3)
    x[10:20, :2] = x[30:, 2] = 0
    zarr.create_array(tmp_path, data=x, chunks=(10, 2), shards=shards)
    with pytest.warns(ItrimWarning, match="2 of 8 in 'X'.*all equal the fill value") as caught:
        assert_rows(opened(tmp_path).select(None, None), x)
    assert len(caught) == 1
    with pytest.warns(ItrimWarning, match="count as missing"):
        assert_rows(opened(tmp_path, absent_chunks="missing").select(None, None), np.where(x, x, np.nan))
    with pytest.raises(InputError, match="2 chunks are absent"):
        opened(tmp_path, absent_chunks="error").select(None, None)


def test_an_absent_inner_chunk_of_a_wrapped_store_is_refused_when_read(tmp_path):
    zarr.create_array(tmp_path, data=np.arange(8) // 4, chunks=(4,), shards=(8,))
    array = zarr.open_array(CountingStore(LocalStore(tmp_path)))
    with pytest.raises(InputError, match="absent"):
        blocks(opened(array, absent_chunks="error").select(None, None))


@pytest.mark.parametrize("wrap", [LocalStore, lambda path: CountingStore(LocalStore(path))])
@pytest.mark.parametrize("lost", ["X/c/2", "."])
def test_what_vanishes_is_never_read_as_fill(tmp_path, wrap, lost):
    write_group(tmp_path / "data", X=X)
    source = as_source(zarr.open_array(wrap(tmp_path / "data"), path="X"))
    shutil.rmtree(tmp_path / "data" / lost)
    with pytest.raises(RunError, match="cannot see the path"):
        blocks(source)


def test_a_store_that_vanishes_before_select(tmp_path):
    write_group(tmp_path / "data", X=X)
    dataset = opened(tmp_path / "data")
    shutil.rmtree(tmp_path / "data")
    with pytest.raises(RunError, match="no longer there"):
        dataset.select(None, None)


@pytest.mark.parametrize("damage", ["loop", "broken link", "file"])
def test_an_unreadable_chunk_folder_is_not_absent(tmp_path, damage):
    write_group(tmp_path, X=X)
    folder = tmp_path / "X/c/2"
    shutil.rmtree(folder)
    if damage == "file":
        folder.touch()
    else:
        folder.symlink_to(folder if damage == "loop" else tmp_path / "unmounted")
    with pytest.raises(RunError, match=r"Cannot read the array 'X' .*X/c/2"):
        opened(tmp_path).select(None, None)


def test_a_folder_that_a_listing_skips_is_not_absent(tmp_path):
    class Guarded(CountingStore):
        async def exists(self, key):
            if key.startswith("X/c/2/"):
                raise PermissionError(key)
            return await super().exists(key)

    write_group(tmp_path, X=X)
    shutil.rmtree(tmp_path / "X/c/2")
    with pytest.raises(RunError, match=r"X/c/2/0\. Check its permissions"):
        as_source(zarr.open_array(Guarded(LocalStore(tmp_path)), path="X"))

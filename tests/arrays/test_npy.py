"""`.npy` files and memory maps."""

import pickle
import sys

import numpy as np
import psutil
import pytest

from itrim_dask._sources.opening import as_source
from itrim_dask.errors import DTypeError, InputError, RunError

from .support import assert_rows, blocks, numbers, opened

X = numbers(40, 3)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("shape", "dtype"), [((40,), "f8"), ((40, 3), ">i2"), ((9, 4, 3), "f4")])
def test_npy(tmp_path, order, shape, dtype):
    x = (numbers(*shape) * 99).astype(dtype, order=order)
    np.save(tmp_path / "x.npy", x)
    dataset = opened(tmp_path / "x.npy")
    source = dataset.select(None, None, chunk_bytes=100)
    assert len(source.chunks) > 2
    assert_rows(source, x)
    (array,) = dataset.layout(source.schema).row_arrays
    assert (array.name, array.dtype) == ("X", dtype)
    np.testing.assert_array_equal(array.read(2, 7), x[2:7])


def test_a_column_as_target(tmp_path):
    np.save(tmp_path / "x.npy", X)
    source = opened(tmp_path / "x.npy").select(None, "X[2]")
    assert_rows(source, X[:, :2], X[:, 2])
    assert_rows(opened(tmp_path / "x.npy").select_like(source.schema), X[:, :2], X[:, 2])


def test_bad_files(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, X)
    source, content = opened(path).select(None, None), path.read_bytes()
    path.write_bytes(content[:-8])
    with pytest.raises(RunError, match="changed after it was opened"):
        blocks(source)
    with pytest.raises(InputError, match="cut short"):
        opened(path)
    path.write_bytes(b"\0" * 200)
    with pytest.raises(InputError, match="header"):
        opened(path)
    np.save(path, X.astype(object))
    with pytest.raises(DTypeError, match="never loaded"):
        opened(path)


@pytest.mark.parametrize("view", [np.s_[:], np.s_[5:, 1:], np.s_[::-2, 0]])
def test_a_memmap_travels_as_its_path(tmp_path, view):
    x = numbers(2000, 3)
    np.save(tmp_path / "x.npy", x)
    source = as_source(np.load(tmp_path / "x.npy", mmap_mode="r")[view])
    assert_rows(source, x[view])
    sent = pickle.dumps(source.chunks[0].read)
    assert len(sent) < 2000
    np.testing.assert_array_equal(pickle.loads(sent)().x.ravel(), x[view].ravel())


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_changes_to_a_memmap_are_kept(tmp_path, mode):
    np.save(tmp_path / "x.npy", X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode=mode)
    mapped += 1
    source = as_source(mapped)
    assert_rows(source, X + 1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(source.chunks[0].read))().x, X + 1)
    np.testing.assert_array_equal(mapped, X + 1)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped pages differently")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("as_memmap", [False, True])
def test_resident_memory_does_not_follow_the_file(tmp_path, as_memmap, order):
    path = tmp_path / "x.npy"
    mapped = np.lib.format.open_memmap(path, "w+", "f8", (2**22, 4), fortran_order=order == "F")
    source = (
        as_source(mapped, chunk_bytes=2**20)
        if as_memmap
        else opened(path).select(None, None, chunk_bytes=2**20)
    )
    before = psutil.Process().memory_info().rss
    assert not any(chunk.read().x.any() for chunk in source.chunks)
    assert psutil.Process().memory_info().rss - before < mapped.nbytes / 4

"""The private names of other packages are in one module, and each still does what it is used for."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.task_spec import Task
from distributed import Client, KilledWorker, LocalCluster
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

import itrim_dask
from itrim_dask import _internals
from itrim_dask._cleaning.failures import explained
from itrim_dask._sources.order import require_same_order
from itrim_dask.errors import InputError, RunError

from .arrays.test_dask_graphs import LOOPBACK

FRAME = dd.from_pandas(pd.DataFrame({"a": range(8), "b": range(8)}), 2)
KNOWN_PRIVATE = re.compile(r"(?<!self)\._(meta|find|in_memory|loop_runner)\b")


def test_no_other_module_uses_a_private_name_of_another_package():
    for file in set(Path(itrim_dask.__file__).parent.rglob("*.py")) - {Path(_internals.__file__)}:
        assert not KNOWN_PRIVATE.search(file.read_text()), file
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.level:
                for path in (f"{node.module}.{alias.name}" for alias in node.names):
                    assert not re.search(r"\._[a-z]|^zarr\.core", path), (file, path)


def test_dask():
    assert isinstance(_internals.as_task_objects({"x": (abs, -1)})["x"], Task)
    assert _internals.are_co_aligned(FRAME, FRAME.a + 1)
    assert not _internals.are_co_aligned(FRAME, FRAME.a.repartition(npartitions=1))


@pytest.mark.parametrize("method", ["disk", "p2p"])
def test_an_open_shuffle_is_recognised(method):
    shuffled = FRAME.shuffle("a", shuffle_method=method)
    with pytest.raises(InputError, match="comes from a shuffle"):
        require_same_order(shuffled[["a"]].values, shuffled.b.values)


def test_distributed():
    with LocalCluster(n_workers=0, protocol="tcp", **LOOPBACK) as cluster:
        with Client(cluster.scheduler_address, set_as_default=False) as client:
            undo = _internals.make_current(client)
            assert Client.current(allow_global=False) is client
            undo()
        assert _internals.stop_loop(client) is None
    with pytest.raises(RunError, match="Workers died"), explained(str):
        raise KilledWorker("task", SimpleNamespace(address="tcp://127.0.0.1:1"), 3)


def test_zarr_and_fsspec(tmp_path):
    store = zarr.create_array(tmp_path, data=np.arange(3)).store
    assert _internals.wait_for(store.exists("zarr.json"))
    assert _internals.unwrapped(zarr.storage.WrapperStore(zarr.storage.WrapperStore(store))) is store
    fs = AsyncFileSystemWrapper(fsspec.filesystem("file"), asynchronous=True)
    assert _internals.find_files(fs, str(tmp_path))[f"{tmp_path}/zarr.json"]["size"]


def test_xarray(tmp_path):
    xr.Dataset({"a": ("t", [1.0])}).to_zarr(tmp_path, consolidated=False)
    variable = xr.open_zarr(tmp_path, chunks=None, consolidated=False).variables["a"]
    assert not _internals.is_loaded(variable)
    assert _internals.is_loaded(variable.load())


def test_the_zarr_array_behind_a_dask_array_is_found(tmp_path):
    array = zarr.create_array(tmp_path, data=np.arange(3))
    assert _internals.zarr_behind(da.from_zarr(array)).store_path == array.store_path
    assert _internals.zarr_behind(da.from_zarr(array) + 1) is None

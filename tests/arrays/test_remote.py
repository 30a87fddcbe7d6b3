"""URLs and worker processes. Every server listens on loopback."""

import functools
import http.server
import io
import shutil
import threading
import traceback
import uuid

import dask.array as da
import fsspec
import numpy as np
import pytest
import zarr
from distributed import Client
from moto.server import ThreadedMotoServer

from itrim_dask._sources.opening import as_source
from itrim_dask.errors import ItrimWarning, NotFoundError, RunError

from .support import assert_rows, blocks, numbers, opened, write_group

X, Y = numbers(40, 3), numbers(40, seed=1)
SECRET = "dummy-secret-key"


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "key": "dummy",
        "secret": SECRET,
    }
    fsspec.filesystem("s3", **options).mkdir("arrays")
    yield options
    server.stop()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    group = write_group(folder / "data.zarr", chunks=15, y=Y)
    group.create_array("X", data=X, chunks=(10, 3), shards=(20, 3))
    shutil.make_archive(folder / "data", "zip", folder / "data.zarr")
    np.save(folder / "x.npy", np.asfortranarray(X))
    return folder


@pytest.fixture(params=["memory", "s3"])
def remote(request, files):
    options = request.getfixturevalue("s3") if request.param == "s3" else {}
    url = f"{request.param}://arrays/{uuid.uuid4().hex}"
    fs = fsspec.filesystem(request.param, **options)
    fs.put(str(files), url, recursive=True)
    yield fs, url, options
    fs.rm(url, recursive=True)


def test_urls(remote):
    fs, url, options = remote
    open_url = functools.partial(opened, storage_options=options)
    for name in ("data.zarr", "data.zip"):
        assert_rows(open_url(f"{url}/{name}").select(None, "y", chunk_bytes=1), X, Y)
    assert_rows(open_url(f"{url}/x.npy").select(None, None, chunk_bytes=500), X)
    with pytest.raises(NotFoundError, match=r"data\.zarr"):
        open_url(f"{url}/absent.zarr")

    dataset = open_url(f"{url}/data.zarr")
    source, identity = dataset.select(None, "y"), dataset.identity()
    assert open_url(f"{url}/data.zarr").identity() == identity
    fs.rm(f"{url}/data.zarr/y/c/1")
    assert open_url(f"{url}/data.zarr").identity() != identity
    with pytest.raises(RunError, match="c/1 of the array 'y'"):
        blocks(source)
    with pytest.warns(ItrimWarning, match="1 chunk is absent"):
        open_url(f"{url}/data.zarr").select(None, "y")


def test_errors_show_no_credentials(monkeypatch):
    url = f"memory://{uuid.uuid4().hex}/x.npy"
    content = io.BytesIO()
    np.save(content, X)
    fs = fsspec.filesystem("memory")
    fs.pipe(url, content.getvalue())
    source = opened(url, storage_options={"token": SECRET}).select(None, None)

    def refuse(*_, **__):
        raise PermissionError(f"bad token {SECRET}")

    monkeypatch.setattr(type(fs), "cat_ranges", refuse)
    with pytest.raises(RunError, match="bad token") as caught:
        blocks(source)
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(source)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_http_without_listings(tmp_path, zarr_format):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    write_group(tmp_path / "data.zarr", chunks=20, zarr_format=zarr_format, X=X, y=Y)
    zarr.consolidate_metadata(tmp_path / "data.zarr")
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            dataset = opened(f"http://127.0.0.1:{server.server_port}/data.zarr")
            assert_rows(dataset.select(None, "y"), X, Y)
            assert dataset.identity() == dataset.identity()
        finally:
            server.shutdown()


def test_worker_processes(files, s3):
    fsspec.filesystem("s3", **s3).put(str(files), "arrays/cluster", recursive=True)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        for root in (files, "s3://arrays/cluster"):
            for name in ("data.zarr", "data.zip"):
                dataset = opened(f"{root}/{name}", storage_options=s3)
                assert_rows(dataset.select(None, "y", chunk_bytes=1), X, Y)
            assert_rows(opened(f"{root}/x.npy", storage_options=s3).select(None, None), X)
        in_memory = zarr.create_array({}, data=Y, chunks=(7,))
        assert_rows(as_source(np.load(files / "x.npy", mmap_mode="r"), in_memory, chunk_bytes=300), X, Y)
        source = as_source((da.from_array(X, chunks=9) + 1).persist(), Y, chunk_bytes=300)
        for _ in range(2):
            assert_rows(source, X + 1, Y)

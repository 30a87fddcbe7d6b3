"""A store that fails is never taken for a damaged or absent file."""

import errno
import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from itrim_dask import clean
from itrim_dask._stores.output import open_output
from itrim_dask.errors import InputError, RunError

ROWS = pd.DataFrame({"k": [0, 1] * 50, "x": np.random.default_rng(0).normal(size=100)})


class Busy(MemoryFileSystem):
    """The memory file system, whose reads fail with `error` if one is set."""

    protocol, error = "busy", None

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("busy://"))

    def cat_file(self, path, start=None, end=None, **options):
        content = super().cat_file(path, start, end)
        if self.error:
            raise self.error()
        return content

    def _open(self, path, mode="rb", **options):
        return io.BytesIO(self.cat_file(path)) if mode == "rb" else super()._open(path, mode, **options)


def slow_down():
    return OSError(errno.EBUSY, "Please reduce your request rate.")


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    fsspec.register_implementation("busy", Busy, clobber=True)
    folder = tmp_path_factory.mktemp("lake")
    ROWS.to_parquet(folder / "a.parquet")
    ROWS.to_csv(folder / "a.csv.gz")
    ROWS.to_xarray().to_netcdf(folder / "a.nc", engine="scipy")
    ROWS.to_xarray().to_zarr(folder / "a.zarr", consolidated=False)
    np.save(folder / "a.npy", ROWS)
    clean(ROWS, folder / "out.parquet", save=folder / "model.json")
    clean(ROWS, folder / "groups", by="k", save=folder / "fits.parquet")
    Busy().put(f"{folder}/", "/outages", recursive=True)
    yield "busy://outages"
    Busy().rm("/outages", recursive=True)


@pytest.mark.parametrize("error", [slow_down, TimeoutError, lambda: OSError("SlowDown")])
@pytest.mark.parametrize(
    "name", ["a.parquet", "a.csv.gz", "a.nc", "a.zarr", "a.npy", "model.json", "fits.parquet"]
)
def test_every_reader_blames_the_store(lake, tmp_path, monkeypatch, name, error):
    monkeypatch.setattr(Busy, "error", staticmethod(error))
    source, model = (f"{lake}/{name}", None) if name.startswith("a.") else (ROWS, f"{lake}/{name}")
    with pytest.raises(RunError, match="because the storage failed"):
        clean(source, tmp_path / "out", model=model)


def test_an_output_is_not_called_damaged(lake, monkeypatch):
    output = open_output(f"{lake}/out.parquet")
    monkeypatch.setattr(Busy, "error", staticmethod(slow_down))
    with pytest.raises(RunError, match="reduce your request rate"):
        output.pieces[0]()


@pytest.mark.parametrize("name", ["a.parquet", "a.csv.gz"])
def test_a_refusal_is_not_called_corruption(lake, tmp_path, monkeypatch, name):
    monkeypatch.setattr(Busy, "error", PermissionError)
    with pytest.raises(InputError, match=r"PermissionError\. Check the path and its permissions"):
        clean(f"{lake}/{name}", tmp_path / "out")


@pytest.mark.parametrize("name", ["a.parquet", "a.nc", "a.zarr", "a.npy"])
def test_a_busy_web_server_is_not_taken_for_an_absent_file(tmp_path, name):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(503)

        do_HEAD = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with pytest.raises(RunError, match="HTTP status 503"):
                clean(f"http://127.0.0.1:{server.server_port}/{name}", tmp_path / "out")
        finally:
            server.shutdown()

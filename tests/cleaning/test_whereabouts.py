"""`overwrite` never deletes the source, however it was opened; and a resumed job never trusts old flags."""

import json

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, LoggingStore, MemoryStore, ObjectStore, WrapperStore

from itrim_dask import TrimmedMean, clean
from itrim_dask._cleaning.fitting import fit
from itrim_dask._stores.locations import extended, shown
from itrim_dask._stores.overlap import footprint
from itrim_dask.errors import InputError, ItrimWarning

from .web import served

X = np.random.default_rng(0).normal(size=(400, 2))


def obstore_at(path):
    return ObjectStore(pytest.importorskip("obstore.store").LocalStore(path), read_only=True)


def opaque_store(path):
    """A store of someone else's making, which tells nothing."""
    inner = LocalStore(path, read_only=True)
    methods = {name: staticmethod(getattr(inner, name)) for name in Store.__abstractmethods__}
    return type("Opaque", (Store,), {**methods, "supports_listing": True})(read_only=True)


def references(out):
    files = [file for file in (out / "data/X").rglob("*") if file.is_file()]
    refs = {str(file.relative_to(out / "data/X")): [f"file://{file}"] for file in files}
    return zarr.open_array("reference://", mode="r", storage_options={"fo": refs})


def in_store(make):
    return lambda out: zarr.open_array(make(str(out)), path="data/X", mode="r")


def loaded(read, *arguments):
    return da.from_delayed(dask.delayed(read)(*arguments), (100, 2), float)


WAYS_IN = {
    "wrapper": in_store(lambda path: LoggingStore(WrapperStore(LocalStore(path)), log_level="ERROR")),
    "obstore": in_store(obstore_at),
    "store alone": lambda out: obstore_at(str(out / "data")),
    "opaque": in_store(opaque_store),
    "mapper": in_store(lambda path: FsspecStore.from_mapper(fsspec.get_mapper(path), read_only=True)),
    "cache": in_store(lambda path: FsspecStore.from_url(f"simplecache::file://{path}", read_only=True)),
    "references": references,
    "inlined": lambda out: da.from_zarr(str(out / "data/X"), inline_array=True) + 1,
    "optimised": lambda out: dask.optimize(da.from_zarr(str(out / "data/X")) + 1)[0],
    "frame": lambda out: dd.from_dask_array(da.from_zarr(str(out / "data/X")), columns=["a", "b"]),
    "xarray": lambda out: xr.open_zarr(WrapperStore(LocalStore(out)), group="data", chunks=None).X[5:],
    "argument": lambda out: loaded(lambda path: zarr.open_array(path)[:100], str(out / "data/X")),
    "closure": lambda out: loaded(lambda up=str(out.parent): zarr.open_array(f"{up}/out/data/X")[:100]),
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    path = tmp_path_factory.mktemp("cleaned") / "out"
    clean(X, path, drop=True)
    return path


@pytest.mark.parametrize("way", WAYS_IN)
def test_overwrite_spares_the_source(out, way):
    with pytest.raises(InputError, match=r"stay untouched|no telling where"):
        clean(WAYS_IN[way](out), out, overwrite=True)
    assert (out / "data/X/zarr.json").exists()


@pytest.mark.parametrize(
    "read", [pl.scan_parquet, pyarrow.dataset.dataset, duckdb.read_parquet, dd.read_parquet]
)
def test_overwrite_spares_the_files_of_a_lazy_table(tmp_path, read):
    out = tmp_path / "out.parquet"
    clean(pd.DataFrame(X, columns=["a", "b"]), out, drop=True)
    with pytest.raises(InputError, match=r"stay untouched|no telling where"):
        clean(read(str(out / "part-00000.parquet")), out, overwrite=True)


def test_overwrite_spares_a_source_that_is_read_over_http(out):
    with served(out.parent) as url:
        for source in (f"{url}/out/data", zarr.open_array(f"{url}/out/data/X", mode="r")):
            with pytest.raises(InputError, match="stay untouched"):
                clean(source, out, overwrite=True)


@pytest.mark.parametrize("way", sorted(WAYS_IN.keys() - {"opaque", "store alone"}))
def test_an_output_elsewhere_is_still_replaced(out, way):
    """A loader of the user's could read anything, so it may replace flags but no copy of the data."""
    other = out.parent / "other"
    metadata = {"drop": way not in ("argument", "closure")}
    stored = footprint(WAYS_IN[way](out), None)
    (place,) = footprint(other, None).places
    stored.refuse("It", place)
    assert stored.refuse_replacing("It", place, metadata, None) is None
    assert all(own.path.startswith(str(out)) for own in stored.places)


def test_a_virtual_dataset_has_no_home_at_the_root(tmp_path):
    files = {}
    xr.Dataset({"a": ("t", X[:, 0])}).to_zarr(
        MemoryStore(files), zarr_format=2, encoding={"a": {"compressors": None}}
    )
    (tmp_path / "chunk").write_bytes(files.pop("a/0").to_bytes())
    refs = {key: value.to_bytes().decode() for key, value in files.items()}
    (tmp_path / "refs.json").write_text(json.dumps({**refs, "a/0": [str(tmp_path / "chunk")]}))
    options = {"fo": str(tmp_path / "refs.json")}
    data = xr.open_zarr("reference://", storage_options=options)
    data.encoding["source"] = "/"  # as kerchunk's engine leaves it
    assert not footprint(data, None).places
    assert clean(data, tmp_path / "out").n_rows == len(X)
    assert clean("reference://", tmp_path / "out", overwrite=True, storage_options=options).n_rows == len(X)


def interrupt(event):
    if event.stage == "write" and event.chunks_done == event.chunks_total:
        raise KeyboardInterrupt


@pytest.mark.parametrize("way", ["http", "obstore", "opaque", "table"])
@pytest.mark.parametrize("fitted", [False, True])
def test_rows_are_flagged_again_without_proof_that_they_are_the_same(tmp_path, way, fitted, recwarn):
    path = tmp_path / ("in.csv" if way == "table" else "in.zarr")
    rows = X.round(3) + 5

    def write(values):
        if way == "table":
            path.write_text("a,b\n" + "".join(f"{a:09.3f},{b:09.3f}\n" for a, b in values))
        else:
            zarr.create_array(path, data=values, chunks=(100, 2), compressors=None, overwrite=True)

    keywords = (
        {"model": TrimmedMean().fit(pd.DataFrame(rows, columns=["a", "b"]) if way == "table" else rows)}
        if fitted
        else {}
    )
    with served(tmp_path) as url:
        write(rows)
        source = {"obstore": obstore_at, "opaque": opaque_store}.get(way, lambda _: f"{url}/{path.name}")(
            path
        )
        with pytest.raises(KeyboardInterrupt):
            clean(source, tmp_path / "out", progress=interrupt, **keywords)
        rows[:40] += 100
        write(rows)
        clean(source, tmp_path / "out", **keywords)
    assert zarr.open_array(tmp_path / "out/outlier")[:40].all()
    assert fitted or "starts afresh" in str(recwarn.pop(ItrimWarning).message)


def test_a_checkpoint_of_other_rows_is_not_resumed(tmp_path):
    def stop(event):
        if event.pass_number > 1:
            raise KeyboardInterrupt

    array = zarr.create_array(tmp_path / "in", data=np.tile(X, (10, 1)), chunks=(500, 2), compressors=None)
    options = {"checkpoint": tmp_path / "checkpoint", "memory": "8kB"}
    with pytest.raises(KeyboardInterrupt):
        fit(opaque_store(tmp_path / "in"), progress=stop, **options)
    array[:] += 100
    with pytest.warns(ItrimWarning, match="starts afresh"):
        model = fit(opaque_store(tmp_path / "in"), **options)
    np.testing.assert_allclose(model.location_, 100, atol=0.3)


@pytest.mark.parametrize("keyword", ["out", "save", "checkpoint"])
def test_a_store_is_no_place_to_write(tmp_path, keyword):
    with pytest.raises(InputError, match="but got a LocalStore"):
        clean(X, **{"out": tmp_path / "out", keyword: LocalStore(tmp_path / "store")})


@pytest.mark.parametrize(
    ("url", "path", "expected"),
    [
        (
            "abfs://box@acme.dfs.core.windows.net/a/out/",
            "box/a/out",
            "abfs://box@acme.dfs.core.windows.net/a/out.w/c",
        ),
        ("sftp://ann@host:22/a//out", "/a/out", "sftp://ann@host:22/a/out.w/c"),
        ("memory:///out", "/out", "memory:///out.w/c"),
        ("az://box/out?sig=1", "box/out", "az://box/out.w/c?sig=1"),
    ],
)
def test_a_derived_url_keeps_its_account(url, path, expected):
    assert extended(url, path, f"{path}.w/c") == expected


def test_an_azure_container_is_no_secret():
    assert shown("abfss://box@acme.dfs.core.windows.net/a?sig=1") == "abfss://box@acme.dfs.core.windows.net/a"
    assert shown("abfs://box:key@acme/a") == "abfs://acme/a"


@pytest.mark.parametrize("kind", ["column", "array", "coordinate", "out", "save"])
def test_a_name_too_long_for_a_file_fails_before_the_fit(tmp_path, kind):
    name, events = "é" * 130, []
    table = pd.DataFrame({"a": X[:, 0], name if kind in ("column", "array") else "b": X[:, 1]})
    source = (
        table if kind == "column" else table.rename_axis(name if kind == "coordinate" else "t").to_xarray()
    )
    places = {"out": tmp_path / "out", **({kind: tmp_path / name} if kind in ("out", "save") else {})}
    with pytest.raises(InputError, match="too long"):
        clean(source, drop=kind != "coordinate", progress=events.append, **places)
    assert not events and not list(tmp_path.iterdir())

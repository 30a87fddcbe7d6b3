"""A path means what the system takes it for, and a write replaces only what it is meant to."""

import os
import shutil
import stat

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from itrim_dask import clean, load_model
from itrim_dask._cleaning.fitting import fit
from itrim_dask.errors import InputError

from .support import snapshot, stop_at, write_parquet, write_zarr


@pytest.fixture
def source(tmp_path):
    return write_zarr(tmp_path / "readings.zarr", n=40)


@pytest.fixture
def table(tmp_path):
    return write_parquet(tmp_path / "readings.parquet", n=40)


@pytest.mark.parametrize("prefix", ["", "file://{here}/", "file://localhost{here}/"])
def test_dots_after_a_link_lead_above_its_target(tmp_path, monkeypatch, table, prefix):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "far/inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to("far/inner")
    spelled, before = f"{prefix.format(here=tmp_path)}link/../{table.name}", table.read_bytes()
    fit(table, target="y", save=spelled)
    assert table.read_bytes() == before
    assert load_model(tmp_path / "far" / table.name).n_samples_ == 39
    write_parquet(tmp_path / "far" / table.name, n=30)
    assert fit(spelled, target="y").n_samples_ == 29


@pytest.mark.parametrize("keyword", ["source", "save", "checkpoint", "model"])
def test_an_empty_path_is_not_the_current_folder(source, out, keyword):
    with pytest.raises(InputError, match="path is empty"):
        clean(**{"source": source, "out": out, "target": "y", keyword: ""})


def test_save_replaces_neither_data_nor_a_device(tmp_path, source, table):
    pipe, before = tmp_path / "pipe", table.read_bytes()
    os.mkfifo(pipe)
    for file, cause in [(table, "not a model file"), (pipe, "device")]:
        with pytest.raises(InputError, match=cause):
            fit(source, target="y", save=file)
    with pytest.raises(InputError, match="device"):
        fit(source, target="y").save(pipe)
    assert table.read_bytes() == before
    assert pipe.is_fifo()


def test_save_follows_a_link_and_keeps_permissions(tmp_path, source):
    file, link = tmp_path / "model", tmp_path / "current.json"
    fit(source, target="y", save=file)
    file.chmod(0o600)
    link.symlink_to(file)
    fit(source, target="y", alpha=0.7, save=link)
    assert link.is_symlink()
    assert (load_model(file).alpha, stat.S_IMODE(file.stat().st_mode)) == (0.7, 0o600)


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("o.zarr", "data/notes.txt"),
        ("o.zarr", "score/c/notes.txt"),
        ("o.zarr", "part-00000.parquet"),
        ("o.parquet", "part-00077.parquet"),
        ("o.parquet", "_flags/notes.txt"),
    ],
)
def test_overwrite_keeps_a_file_added_at_any_depth(tmp_path, table, name, added):
    clean(table, tmp_path / name, target="y", drop=True)
    shutil.copy(table, tmp_path / name / added)
    with pytest.raises(InputError, match=added):
        clean(table, tmp_path / name, target="y", overwrite=True)
    assert (tmp_path / name / added).exists()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_overwrite_keeps_an_array_added_to_the_cleaned_data(source, out):
    clean(source, out, target="y", drop=True)
    xr.Dataset({"mine": ("k", np.arange(3))}).to_zarr(out, group="data", mode="a")
    with pytest.raises(InputError, match="data/mine"):
        clean(source, out, target="y", overwrite=True)


def test_a_store_behind_a_lazy_array_is_the_source(source, out):
    clean(source, out, target="y", drop=True)
    before = snapshot(out)
    lazy = da.from_zarr(zarr.open_array(out / "data/X", mode="r"))
    store = zarr.storage.LocalStore(out / "data", read_only=True)
    opened = [xr.open_zarr(out, group="data", chunks=chunks).X for chunks in (None, {})]
    for inner in (lazy * 2, xr.Dataset({"X": (("row", "k"), lazy)}), store, *opened):
        with pytest.raises(InputError, match="the source"):
            clean(inner, out, overwrite=True)
    assert snapshot(out) == before


def test_a_read_only_output_is_refused_before_the_work(source, out, monkeypatch):
    clean(source, out, target="y")
    monkeypatch.setattr(
        os, "access", lambda path, _: path != os.path.realpath(out)
    )  # root may write anywhere
    with pytest.raises(InputError, match="read-only"):
        clean(source, out, target="y", overwrite=True, progress=stop_at("survey", 0))

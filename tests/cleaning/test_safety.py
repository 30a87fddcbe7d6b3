"""Nothing is lost: overlaps, foreign folders, and a source that changes."""

import json
import os
import shutil
from contextlib import nullcontext

import dask
import dask.array
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
import zarr

from itrim_dask import clean
from itrim_dask.errors import InputError, ItrimWarning, RunError, SourceChangedError

from .support import STREAMING, Stop, read_complete, readings, snapshot, stop_at, write_parquet


@pytest.mark.parametrize(
    "spelling",
    [
        "readings.zarr",
        "readings.zarr/",
        "./other/../readings.zarr",
        "readings.zarr/flags",
        "readings.zarr/X/c",
        "link",
        "link/flags",
        "deep/../flags",
        "file://{here}/readings.zarr",
        "local://{here}/link/flags",
        "~/readings.zarr",
        ".",
    ],
)
def test_an_output_that_overlaps_the_source_is_refused(tmp_path, monkeypatch, source, spelling):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "link").symlink_to(source)
    (tmp_path / "deep").symlink_to(source / "X")
    before = snapshot(tmp_path)
    for name in (source, "link/", f"file://{source}"):
        with pytest.raises(InputError, match="the source"):
            clean(name, spelling.format(here=tmp_path), target="y", overwrite=True)
    assert snapshot(tmp_path) == before


def test_sources_inside_an_earlier_output(tmp_path, source, out):
    clean(source, out, target="y", drop=True)
    (tmp_path / "view.zarr").mkdir()
    (tmp_path / "view.zarr/X").symlink_to(out / "data/X")
    before = snapshot(out)
    opened = [zarr.open_group(out, mode="r")["data"], xr.open_zarr(out, group="data")]
    for inner in (out / "data", tmp_path / "view.zarr", *opened):
        with pytest.raises(InputError, match="the source"):
            clean(inner, out, target="y", overwrite=True)
    assert snapshot(out) == before


def test_patterns_and_archives(tmp_path, source, table):
    out = tmp_path / "out.parquet"
    with pytest.raises(InputError, match="matches the pattern"):
        clean(tmp_path / "*.parquet", out, target="y")
    clean(tmp_path / "read*.parquet", out, target="y")
    for inner in (tmp_path / "o*/part-*.parquet", dd.read_parquet(out)):
        with pytest.raises(InputError, match="the source"):
            clean(inner, out, target="y", overwrite=True)
    archive = shutil.make_archive(tmp_path / "readings", "zip", source)
    with pytest.raises(InputError, match="is the source"):
        clean(f"zip://::file://{archive}", archive, target="y", overwrite=True)


@pytest.mark.parametrize("keyword", ["save", "checkpoint", "spill_dir"])
@pytest.mark.parametrize("inside", ["readings.zarr/zarr.json", "flags.zarr/x", "flags.zarr.itrim-work/x"])
def test_side_outputs_stay_out_of_the_source_and_the_output(tmp_path, source, out, keyword, inside):
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="lies inside"):
        clean(source, out, target="y", **{keyword: tmp_path / inside})
    assert snapshot(tmp_path) == before


def test_save_cannot_replace_the_source_through_a_hard_link(tmp_path, table, out):
    os.link(table, tmp_path / "model.json")
    with pytest.raises(InputError, match="is the source"):
        clean(table, out, target="y", save=tmp_path / "model.json")


def test_a_complete_output_needs_overwrite(tmp_path, source, out):
    out.mkdir()
    clean(source, out, target="y")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        clean(source, out, target="y")
    assert snapshot(tmp_path) == before


def test_overwrite_deletes_nothing_foreign(tmp_path, source, out):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/thesis.txt").write_text("three years")
    zarr.create_group(tmp_path / "other.zarr")
    write_parquet(tmp_path / "file.parquet", 10)
    (tmp_path / "parts.parquet").mkdir()
    write_parquet(tmp_path / "parts.parquet/part-00000.parquet", 10)
    clean(source, out, target="y")
    (out / "notes.txt").write_text("mine")
    before = snapshot(tmp_path)
    for name in ("notes", "other.zarr", "file.parquet", "parts.parquet", out.name):
        with pytest.raises(InputError, match="did not write"):
            clean(source, tmp_path / name, target="y", overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_folder_that_appears_during_the_job_is_not_replaced(source, out):
    def intrude(_):
        out.mkdir(exist_ok=True)
        (out / "mine.txt").write_text("mine")

    with pytest.raises(InputError, match="did not write"):
        clean(source, out, target="y", overwrite=True, progress=intrude)
    assert snapshot(out) == {"mine.txt": b"mine"}


def test_an_output_behind_a_link_stays_behind_it(tmp_path, source, out):
    (tmp_path / "disk").mkdir()
    out.symlink_to(tmp_path / "disk")
    clean(source, out, target="y")
    assert out.is_symlink()
    assert read_complete(tmp_path / "disk")


def once(stage, action):
    """A `progress` callable that acts when the stage first reports."""
    done = []

    def listen(event):
        if event.stage == stage and not done:
            done.append(action())

    return listen


@pytest.mark.parametrize("stage", ["survey", "write", "assemble"])
def test_appended_rows_are_left_out(tmp_path, source, out, stage):
    def append():
        group = zarr.open_group(source)
        group["X"].append(np.ones((900, 3)))
        group["y"].append(np.ones(900))

    options = {"target": "y", "drop": True, **STREAMING}
    clean(source, tmp_path / "undisturbed.zarr", **options)
    with dask.config.set(scheduler="synchronous"):
        summary = clean(source, out, progress=once(stage, append), **options)
    assert summary.n_rows == 6000
    assert read_complete(out) == read_complete(tmp_path / "undisturbed.zarr")


@pytest.mark.parametrize("stage", ["write", "assemble"])
def test_rewritten_rows_are_an_error(source, out, stage):
    def rewrite():
        zarr.open_group(source)["y"][5990] = 1e3

    with dask.config.set(scheduler="synchronous"), pytest.raises(SourceChangedError, match="changed"):
        clean(source, out, target="y", drop=True, progress=once(stage, rewrite), **STREAMING)
    assert not out.exists()
    clean(source, out, target="y", drop=True, **STREAMING)
    assert xr.open_zarr(out).outlier[5990]


def test_a_corrupt_chunk_is_named(source, out):
    (source / "X/c/2/0").write_bytes(b"not zstd")
    with pytest.raises((RunError, InputError), match="c/2/0"):
        clean(source, out, target="y")
    assert not out.exists()


def test_drop_checks_the_arrays_that_it_only_copies(tmp_path, out):
    group = zarr.create_group(tmp_path / "in.zarr")
    group.create_array("x", data=np.random.default_rng(0).normal(size=400))
    group.create_array("holed", shape=(400,), chunks=(100,), dtype="i4")[:100] = 7
    with pytest.raises(InputError, match=r"3 chunks are absent.*'holed'"):
        clean(tmp_path / "in.zarr", out, features=["x"], drop=True, absent_chunks="error")
    group["holed"].resize((450,))
    group["holed"][:] = 7
    with pytest.warns(ItrimWarning, match="holed.*copied whole"):
        clean(tmp_path / "in.zarr", out, features=["x"], drop=True)


def test_absent_chunks(source, out):
    (source / "y/c/2").unlink()
    with pytest.raises((RunError, InputError), match="absent"):
        clean(source, out, target="y", absent_chunks="error")
    with pytest.warns(ItrimWarning, match="absent"):
        clean(source, out, target="y")
    with pytest.warns(ItrimWarning, match="absent"):
        clean(source, out, target="y", absent_chunks="missing", overwrite=True)
    assert xr.open_zarr(out).missing[2000:3000].all()


def test_a_rerun_skips_finished_passes_and_chunks(tmp_path, source, out):
    undisturbed = clean(source, tmp_path / "undisturbed.zarr", target="y", **STREAMING)
    runs = []
    with dask.config.set(scheduler="synchronous"):
        for stop in (stop_at("trim", pass_number=2), stop_at("write", chunks=2), None):
            runs.append([])
            try:
                clean(
                    source,
                    out,
                    target="y",
                    progress=lambda e, s=stop: (runs[-1].append(e), s and s(e)),
                    **STREAMING,
                )
            except Stop:
                assert not out.exists()
    assert undisturbed.model.n_passes_ > 1
    assert not [
        event for event in runs[1] if event.stage == "survey" and event.chunks_done < event.chunks_total
    ]
    assert (runs[2][0].stage, runs[2][0].chunks_done) == ("write", 2)
    assert read_complete(out) == read_complete(tmp_path / "undisturbed.zarr")


@pytest.mark.parametrize("change", ["alpha", "false_alarm_rate", "source"])
def test_a_rerun_with_a_change_starts_afresh(tmp_path, source, out, change):
    with pytest.raises(Stop):
        clean(source, out, target="y", progress=stop_at("write", chunks=2), **STREAMING)
    options = {"alpha": {"alpha": 0.7}, "false_alarm_rate": {"false_alarm_rate": 0.05}, "source": {}}[change]
    if change == "source":
        zarr.open_group(source)["y"][:1000] = readings(seed=1)[1][:1000]
    with pytest.warns(ItrimWarning, match=f"changed: {change}"):
        clean(source, out, target="y", **options, **STREAMING)
    clean(source, tmp_path / "fresh.zarr", target="y", **options, **STREAMING)
    assert read_complete(out) == read_complete(tmp_path / "fresh.zarr")


def test_a_newer_output_is_not_overwritten(source, out):
    clean(source, out, target="y")
    group = json.loads((out / "zarr.json").read_text())
    group["attributes"]["itrim"]["format_version"] = 99
    (out / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(InputError, match="format_version 99"):
        clean(source, out, target="y", overwrite=True)


@pytest.mark.parametrize("saved", [False, True])
def test_a_rerun_on_a_lazy_object_does_not_mix_old_rows_with_new(tmp_path, source, out, saved):
    """The object's token is the same after the store behind it has changed."""
    X, y = (dask.array.from_zarr(str(source / name)) for name in "Xy")
    lazy = xr.Dataset({"X": (("row", "k"), X), "y": ("row", y)})
    options = {"model": clean(lazy, tmp_path / "first", target="y").model} if saved else {"target": "y"}
    with dask.config.set(scheduler="synchronous"), pytest.raises(Stop):
        clean(lazy, out, progress=stop_at("assemble"), **options)
    zarr.open_group(source)["y"][:500] += 100
    with nullcontext() if saved else pytest.warns(ItrimWarning, match="read other rows"):
        clean(lazy, out, **options)
    clean(lazy, tmp_path / "fresh.zarr", **options)
    assert read_complete(out) == read_complete(tmp_path / "fresh.zarr")


def test_rows_behind_a_lazy_array_that_change_before_the_copy(source, out):
    def rewrite():
        zarr.open_group(source)["y"][5990] = 1e3

    lazy = dask.array.from_zarr(str(source / "y"))

    def listen(event):
        if event.stage == "write" and event.chunks_done == event.chunks_total:
            rewrite()

    with dask.config.set(scheduler="synchronous"), pytest.raises(SourceChangedError, match="the copy"):
        clean(lazy, out, drop=True, progress=listen)

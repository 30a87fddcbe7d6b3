"""Real processes that are killed, interrupted or left without disk space."""

import itertools
import shutil
import signal

import fsspec
import pytest

from itrim_dask import clean
from itrim_dask._stores import commit
from itrim_dask.errors import InputError, ItrimWarning

from . import object_store
from .support import STREAMING, Mishap, frame, read_complete, run, snapshot, write_parquet, write_zarr

OPTIONS = {"target": "y", "drop": True, **STREAMING}
WORDS = ["--target", "y", "--drop", "--memory", STREAMING["memory"]]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    source = write_zarr(folder / "readings.zarr")
    return source, folder / "flags.zarr", clean(source, folder / "flags.zarr", **OPTIONS).n_passes


@pytest.mark.parametrize(
    "mishap",
    [
        Mishap("kill", "itrim-pass-2"),
        Mishap("kill", "fit.json"),
        Mishap("kill", "pieces", 5),
        Mishap("kill", "output/data", 1),
        Mishap("kill", "commit.json"),
        Mishap("SIGTERM", "pieces", 3),
        Mishap("SIGINT", "itrim-pass-2"),
    ],
    ids=lambda mishap: f"{mishap.what}-{mishap.where}",
)
def test_the_same_command_finishes_a_stopped_job(tmp_path, undisturbed, out, mishap):
    source, expected, n_passes = undisturbed
    stopped = run("clean", source, out, *WORDS, mishap=mishap)
    assert stopped.status == {"kill": -signal.SIGKILL, "SIGTERM": 143, "SIGINT": 130}[mishap.what]
    assert "Traceback" not in stopped.stderr
    assert not out.exists()

    again = run("clean", source, out, *WORDS, "--json")
    assert (again.status, again.stderr) == (0, "")
    assert again.json["n_passes"] < n_passes
    assert read_complete(out) == read_complete(expected)
    assert snapshot(out).keys() == snapshot(expected).keys()
    assert not (tmp_path / "flags.zarr.itrim-work").exists()


class Site:
    """A source, a model, and an output's place on a disk or in an object store, which can be reset."""

    def __init__(self, folder, store, suffix, earlier):
        write = write_parquet if suffix == "parquet" else write_zarr
        self.source, self.model = write(folder / f"in.{suffix}", 600, chunk=300), folder / "model.json"
        self.folder, self.backup = folder / "site", folder / "backup"
        self.folder.mkdir()
        self.base = object_store.bucket(self.folder) if store == "objects" else str(self.folder)
        self.out = f"{self.base}/out.{suffix}"
        clean(self.source, folder / f"new.{suffix}", target="y", init="classical", save=self.model)
        clean(self.source, folder / f"new.{suffix}", model=self.model, overwrite=True)
        if earlier:
            clean(
                write(folder / f"old.{suffix}", 200, seed=1),
                self.out,
                target="y",
                init="classical",
                drop=True,
            )
        self.old, self.new = read_complete(self.out), read_complete(folder / f"new.{suffix}")
        self.words = ["clean", self.source, self.out, "--model", self.model, *["--overwrite"] * earlier]
        shutil.copytree(self.folder, self.backup)

    def reset(self):
        shutil.rmtree(self.folder)
        shutil.copytree(self.backup, self.folder)

    def names(self):
        fs, path = fsspec.url_to_fs(self.base)
        return [name.rpartition("/")[2] for name in fs.ls(path, detail=False)]


@pytest.mark.filterwarnings("ignore:Object at .* is not recognized")
@pytest.mark.parametrize("earlier", [False, True], ids=["first", "overwrite"])
@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
@pytest.mark.parametrize("store", ["disk", "objects"])
def test_a_kill_at_every_step_of_the_commit(tmp_path, store, suffix, earlier):
    site = Site(tmp_path, store, suffix, earlier)
    for nth in itertools.count():
        site.reset()
        killed = run(*site.words, mishap=Mishap("kill", nth=nth, after="commit.json"))
        assert killed.status == -signal.SIGKILL
        for options in [{}, {"consolidated": False}][: 1 + (suffix == "zarr")]:
            seen = read_complete(site.out, **options)
            assert seen in (site.old, site.new) or (seen is None and store == "objects")
        tidying = seen == site.new and not any("itrim-ready" in name for name in snapshot(site.folder))
        clean(site.source, site.out, model=site.model, overwrite=earlier)
        assert read_complete(site.out) == site.new
        assert site.names() == [f"out.{suffix}"]
        if tidying:
            break
    assert nth > 0


def test_a_kill_between_the_two_renames(tmp_path, monkeypatch):
    """Where folders cannot be exchanged in one step, a rerun completes even another job's commit."""
    site = Site(tmp_path, "disk", "zarr", earlier=True)
    monkeypatch.setattr(commit, "_exchange", lambda *_: False)
    clean(site.source, site.out, model=site.model, overwrite=True)
    assert read_complete(site.out) == site.new

    site.reset()
    assert run(*site.words, mishap=Mishap("kill", after="commit.json")).status == -signal.SIGKILL
    (staged,) = site.folder.glob("*.itrim-work/run-*/output")
    shutil.move(site.out, f"{staged}.earlier")
    with pytest.warns(ItrimWarning, match="other parameters"), pytest.raises(InputError, match="--overwrite"):
        clean(site.source, site.out, model=site.model, false_alarm_rate=0.1)
    assert read_complete(site.out) == site.new


def test_an_interrupted_commit_does_not_replace_what_came_since(tmp_path):
    site = Site(tmp_path, "disk", "zarr", earlier=False)
    assert run(*site.words, mishap=Mishap("kill", after="commit.json")).status == -signal.SIGKILL
    clean(site.source, tmp_path / "other.zarr", target="y", alpha=0.6)
    shutil.copytree(tmp_path / "other.zarr", site.out)
    with pytest.raises(InputError, match="--overwrite"):
        clean(site.source, site.out, model=site.model)
    assert snapshot(site.out) == snapshot(tmp_path / "other.zarr")


@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
def test_a_failing_write_exits_with_1_and_harms_nothing(tmp_path, table, suffix):
    out = tmp_path / f"out.{suffix}"
    model = tmp_path / "model.json"
    clean(table, out, target="y", alpha=0.9, save=model)
    before = snapshot(table), snapshot(out), snapshot(model)
    for trouble in ({"most_file_bytes": 20_000}, {"mishap": Mishap("full disk", "output")}):
        result = run("clean", table, out, "--target", "y", "--overwrite", "--save", model, **trouble)
        assert result.status == 1
        assert result.stderr.startswith("Error: A write failed")
        assert (snapshot(table), snapshot(out), snapshot(model)) == before
    assert clean(table, out, target="y", overwrite=True).model.alpha == 0.8


@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
def test_a_store_that_fills_up_during_the_commit_keeps_the_earlier_output(tmp_path, suffix):
    site = Site(tmp_path, "objects", suffix, earlier=True)
    assert run(*site.words, mishap=Mishap("full disk", nth=1, after="commit.json")).status == 1
    assert read_complete(site.out) == site.old
    assert run(*site.words).status == 0
    assert read_complete(site.out) == site.new


def test_the_next_run_clears_the_spill_of_a_killed_job(tmp_path):
    frame().to_csv(tmp_path / "in.csv", index=False)
    spill = tmp_path / "spill"
    spill.mkdir()
    words = ["clean", tmp_path / "in.csv", tmp_path / "out.parquet", "--target", "y", "--spill-dir", spill]
    assert run(*words, mishap=Mishap("kill", "pieces")).status == -signal.SIGKILL
    assert snapshot(spill)
    assert run(*words).status == 0
    assert not list(spill.iterdir())

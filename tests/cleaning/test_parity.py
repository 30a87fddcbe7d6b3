"""Each option of `itrim clean`, and each promise of docs/operating.md, holds for every scope.

A case is a function of a `Job`. It runs on the same values as a plain table, by group, as a cube and as
series in a table, on threads and on a cluster. A new option needs a case, or a row in the table of refusals
in the docs.
"""

import errno
import io
import json
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import dask
import distributed
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from itrim_dask._cli import display, main
from itrim_dask._report.page import write_report
from itrim_dask._stores import commit
from itrim_dask._stores.claims import claiming
from itrim_dask._stores.folder import Folder

from . import object_store
from .support import Result, snapshot

SCOPES = {"plain": "", "by": "--by site", "cube": "--along time", "series": "--along time --by site"}
TABLES, ARRAYS = ["plain", "by", "series"], ["plain", "by", "cube"]
REGRESSION = "--target y --features x,w"
STEPS, SITES = 150, 4
ROWS = np.arange(STEPS * SITES)
SOME = ROWS % 25 == 3
SMALL = "--memory 8kB"
# The workers are threads, but tasks and results travel through sockets, so all of them are serialised.
IN_PROCESS = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}
CASES = {}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def sound():
    """Rows in the C order of a cube (time, site). The feature `x` is strong, and `w` has no effect."""
    x, w, noise = np.random.default_rng(0).normal(size=(3, len(ROWS)))
    return pd.DataFrame({"site": ROWS % SITES, "x": x, "w": w, "y": 3 + 2 * x + noise})


def spoiled(rows=SOME, **shifts):
    table = sound()
    return table.assign(**{name: table[name] + rows * shift for name, shift in (shifts or {"y": 30}).items()})


@dataclass
class Job:
    """The command in this process, in a folder of its own."""

    scope: str
    client: distributed.Client | None
    capsys: pytest.CaptureFixture
    patch: pytest.MonkeyPatch
    given: set[str]
    source: str = ""

    @property
    def out(self):
        return "out.zarr" if self.source.endswith(".zarr") else "out.parquet"

    def store(self, table, *, arrays=False):
        """Write the source: a cube, or else a table as Parquet or as Zarr `arrays`."""
        table = self.timed(table)
        if self.scope != "cube" and not arrays:
            self.source = "in.parquet"
            return table.to_parquet(self.source, row_group_size=200)
        if self.scope == "cube":
            values = {name: table[name].to_numpy().reshape(-1, SITES) for name in table if name != "site"}
            data = xr.Dataset({name: (("time", "site"), own) for name, own in values.items()})
        else:
            data = xr.Dataset({name: ("row", table[name].to_numpy()) for name in table})
        chunks = (STEPS, 2) if self.scope == "cube" else (200,)
        self.source = "in.zarr"
        data.to_zarr(
            self.source, mode="w", encoding={name: {"chunks": chunks} for name in data}, consolidated=False
        )

    def timed(self, table):
        return table.assign(time=ROWS // SITES) if self.scope == "series" else table

    def chunk(self):
        """Return the file of one chunk of the target, and the rows that it holds."""
        if self.scope == "cube":
            return Path("in.zarr/y/c/0/1"), ROWS % SITES >= 2
        return Path("in.zarr/y/c/1"), ROWS // 200 == 1

    def run(self, options="", *more, status=0, fit=REGRESSION, out=None, listener=None):
        words = [*f"{fit} {SCOPES[self.scope]} {options}".split(), *more, "--json"]
        self.given.update(words)
        with self.patch.context() as patch, pytest.raises(SystemExit) as ended:
            if listener:
                patch.setattr(display, "progress", lambda _: listener)
            main(["clean", self.source, out or self.out, *words])
        printed, told = self.capsys.readouterr()
        result = Result(ended.value.code, printed, re.sub("itrim: compiling.*\n", "", told))
        assert result.status == status, result.stderr
        return result

    def flags(self, name="outlier", out=None):
        out = Path(out or self.out)
        if out.suffix == ".zarr":
            return zarr.open_array(out / name)[...].ravel()
        return pd.read_parquet(sorted(out.glob("_flags/*")) or out, columns=[name])[name].to_numpy()

    def data(self, name):
        if self.out.endswith(".zarr"):
            return zarr.open_array(f"{self.out}/data/{name}")[...].ravel()
        return pd.read_parquet(self.out)[name].to_numpy()

    def model(self):
        """Return the parameters of the fit, as the output records them."""
        own = json.loads(next(Path(self.out).glob("*.json")).read_text())
        model = own.get("attributes", {"itrim": own})["itrim"]["model"]
        return model.get("parameters", model)

    def assert_flagged(self, rows=SOME):
        outlier = self.flags()
        assert outlier[rows].all() and outlier[~rows].sum() <= 5


def once(stage, action, chunks=0):
    """Return a listener that acts when a stage has done this many chunks."""
    due = [action]

    def listen(event):
        if due and event.stage == stage and event.chunks_done >= chunks:
            due.pop()()

    return listen


def interrupt(*_):
    raise KeyboardInterrupt


def case(options="", *, only=tuple(SCOPES), on=("threads", "cluster")):
    """Register a case that tests these options, perhaps `only` for the scopes that have a use for it."""

    def register(function):
        CASES[function.__name__] = function, set(options.split()), only, on
        return function

    return register


# What is fitted, and how it is judged


@case("--target --features --json")
def faults_are_flagged_and_explained(job):
    job.store(spoiled())
    result = job.run()
    job.assert_flagged()
    found = result.json
    assert result.stderr == "" and (found["n_rows"], found["n_outliers"]) == (len(ROWS), job.flags().sum())
    assert found["outliers_by_column"]["y"] >= SOME.sum()
    assert sum(found["outliers_by_check"].values()) == found["n_outliers"]
    np.testing.assert_allclose(job.flags("expected")[SOME], 3 + 2 * sound().x[SOME], atol=1)


@case("--incremental --accept")
def a_bad_night_is_held_until_it_is_accepted(job):
    nightly = "--incremental --mask --max-outlier-fraction 0.1"
    job.store(spoiled())
    (batch,) = job.run(nightly).json["batches"]
    assert batch["passed"] and np.isnan(job.data("y")[SOME]).all()
    job.store(spoiled(ROWS >= 0, y=60))
    assert f"Held {batch['name']} (outliers)" in job.run(nightly, status=3).stderr
    assert np.nanmax(job.data("y")) < 20 and job.run(nightly).json["batches"] == []
    job.run(nightly, "--accept", batch["name"])
    assert np.nanmin(job.data("y")) > 40 and np.isnan(job.data("y")).sum() <= 5


@case()
def a_code_in_a_weak_or_a_strong_feature_is_blamed(job):
    table, other = sound(), np.roll(SOME, 7)
    job.store(table.assign(w=table.w.mask(SOME, -999), x=table.x.mask(other, -999)))
    blamed = job.run().json["outliers_by_column"]
    job.assert_flagged(SOME | other)
    assert blamed["w"] == blamed["x"] == SOME.sum()


@case()
def a_broken_relation_is_found(job):
    """`--along` takes each column as a series of its own, unless one is the target."""
    table = sound().assign(y=lambda rows: rows.x + 0.02 * rows.w)
    broken = SOME & (table.x.abs() > 0.3).to_numpy()
    job.store(table.assign(y=table.y.mask(broken, -table.y)))
    job.run(fit="--target y --features x" if "--along" in SCOPES[job.scope] else "--features x,y")
    assert job.flags()[broken].mean() > 0.8 and job.flags()[~broken].sum() <= 5


@case("--exclude --method")
def the_default_features_can_be_narrowed(job):
    job.store(spoiled().assign(x=lambda rows: rows.x + 99 * np.roll(SOME, 7)))
    found = job.run(fit=f"--method mean --exclude x,w{',site' * (job.scope == 'plain')}").json
    job.assert_flagged()
    assert found["method"] == "mean" and list(found["outliers_by_column"]) == ["y"]


@case("--sigma")
def known_uncertainties_excuse_rows(job):
    excused = np.roll(SOME, 7)
    job.store(spoiled(SOME | excused).assign(error=np.where(excused, 40.0, 1.0)))
    job.run("--sigma error")
    job.assert_flagged()


@case("--noise --false-alarm-rate --overwrite")
def the_law_and_the_rate_are_chosen(job):
    job.store(sound())
    assert job.run("--noise learned").json["noise"] == "learned"
    found = job.run("--noise gaussian --false-alarm-rate 0.2 --overwrite").json
    assert found["noise"] == "gaussian" and 0.14 < job.flags().mean() < 0.26


@case("--alpha --max-outlier-fraction")
def too_many_bad_rows_fail_the_gate(job):
    job.store(spoiled(np.random.default_rng(1).random(len(ROWS)) < 0.35, y=10))
    result = job.run("--alpha 0.8 --max-outlier-fraction 0.05", status=3)
    assert 0.25 < result.json["far_fraction"] < 0.45 and "too many to flag" in result.stderr
    assert len(job.flags()) == len(ROWS)


@case("--intercept --no-intercept")
def the_fit_may_be_forced_through_the_origin(job):
    job.store(spoiled())
    for option, intercept in (("--intercept", 3), ("--no-intercept", 0)):
        job.run(f"{option} --noise gaussian --overwrite")
        assert np.mean(job.flags("expected")[SOME] - 2 * sound().x[SOME]) == pytest.approx(intercept, abs=0.5)


@case("--init --threshold --reweight --random-state --memory")
def the_tuning_that_all_fits_share(job):
    job.store(spoiled())
    job.run(f"--init robust --threshold exact --reweight --random-state 7 {SMALL}")
    job.assert_flagged()
    assert job.model()["random_state"] == 7


@case("--max-iter --rank-error --no-reweight --checkpoint", only=["plain"])
def the_tuning_of_one_large_fit(job):
    job.store(spoiled())
    words = f"--max-iter 99 --threshold approx --rank-error 0.01 --no-reweight --checkpoint passes {SMALL}"
    job.run(words, listener=once("write", interrupt), status=130)
    job.run(words)
    job.assert_flagged()
    assert [job.model()[name] for name in ("max_iter", "rank_error", "reweight")] == [99, 0.01, False]


@case("--checks", only=["cube", "series"])
def the_checks_can_be_chosen(job):
    job.store(spoiled())
    assert job.run("--checks spike").json["outliers_by_check"].keys() == {"spike"}
    job.assert_flagged()

    stuck = (ROWS % SITES == 1) & (ROWS // SITES >= 60) & (ROWS // SITES < 100)
    job.store(sound().assign(y=lambda rows: rows.y.mask(stuck, 3.0)))
    assert job.run("--checks stuck --overwrite", fit="--features y").json["outliers_by_check"].keys() == {
        "stuck"
    }
    assert job.flags()[stuck].mean() > 0.9
    job.run("--checks fit --overwrite", fit="--features y")
    assert not job.flags()[stuck].any()


@case("--degree --periods", only=["cube", "series"])
def a_trend_and_seasons_are_followed(job):
    time = ROWS // SITES
    job.store(spoiled().assign(y=lambda rows: rows.y + time + 40 * np.sin(2 * np.pi * time / 30)))
    job.run("--degree 1 --periods 30")
    job.assert_flagged()


@case("--mask --na-values")
def faulty_cells_and_named_codes_are_masked(job):
    gaps = np.roll(SOME, 7)
    job.store(spoiled().assign(y=lambda rows: rows.y.mask(gaps, -1.0)))
    assert job.run("--mask --na-values -1").json["missing_by_column"] == {"y": gaps.sum()}
    job.assert_flagged()
    assert np.isnan(job.data("y"))[SOME | gaps].all()
    kept = ~(job.flags() | gaps)
    np.testing.assert_array_equal(job.data("y")[kept], sound().y[kept])


@case("--drop", only=TABLES)
def bad_rows_are_dropped_and_many_gaps_are_told(job):
    gaps = ROWS // SITES % 2 == 0
    job.store(spoiled().assign(x=lambda rows: rows.x.mask(gaps)))
    assert "50% of the rows are dropped" in job.run("--drop").stderr
    np.testing.assert_array_equal(job.data("w"), sound().w[~(job.flags() | gaps)])


@case("--max-missing-fraction --nan-policy --keep-missing")
def rows_with_gaps_are_told_refused_or_judged(job):
    gaps, table = ROWS // SITES % 2 == 0, sound()
    job.store(table.assign(x=table.x.mask(gaps), w=table.w.mask(SOME, -999)))
    told = job.run("--max-missing-fraction 0.4", status=3).stderr
    assert "50% of the rows are not judged" in told and "limit of 0.4. The gaps are in 'x' (300)" in told
    np.testing.assert_array_equal(job.flags("missing"), gaps)
    assert "nan_policy" in job.run("--nan-policy raise --overwrite", status=2).stderr
    assert job.run("--keep-missing --overwrite").json["n_missing"] == 0
    job.assert_flagged()


@case(only=["cube"])
def the_gaps_of_a_lone_cube_can_be_declared_usual(job):
    job.store(sound().assign(y=lambda rows: rows.y.mask(ROWS // SITES % 2 == 0)))
    assert "--na-values nan" in job.run(fit="--target y").stderr
    assert job.run("--na-values nan --overwrite", fit="--target y").stderr == ""


@case()
def a_source_without_a_valid_row_is_an_error(job):
    job.store(sound().assign(y=np.nan))
    assert "are in ." not in job.run(status=2).stderr
    assert os.listdir() == [job.source]


# A saved model


def saved(job):
    name = "model.json" if job.scope == "plain" else "fits.zarr"
    job.store(sound())
    job.run(f"--save {name}", out="first.zarr")
    return f"--model {name}"


@case("--save --model")
def a_night_that_fails_the_gate_is_explained(job):
    model = saved(job)
    job.store(spoiled(True, y=30))
    result = job.run(f"{model} --max-outlier-fraction 0.05", fit="", status=3)
    assert "The faults are in 'y'" in result.stderr
    assert result.json["n_passes"] == 1 + (job.scope == "series")  # its rows must first be put in order
    assert job.flags().all()


@case(on=["threads"])
def the_report_names_the_gate_and_the_saved_model(job):
    job.patch.setattr("itrim_dask._report.charts.Figure.savefig", lambda *_, **__: None)
    model = saved(job)
    job.store(spoiled())
    job.run(f"{model} --max-outlier-fraction 0.01", fit="", status=3)
    write_report(job.out, "report.html")
    page = Path("report.html").read_text("utf-8")
    assert "The gate failed" in page and "over its limit of 0.01" in page and "A saved model judged" in page


@case()
def gaps_that_a_saved_model_meets_are_told(job):
    model, table = saved(job), sound()
    job.store(table.assign(w=np.nan))
    assert "no value at all for 'w'" in job.run(f"{model} --keep-missing", fit="").stderr
    assert "The gaps are in 'w' (600)" in job.run(f"{model} --overwrite", fit="", status=2).stderr


@case()
def a_saved_model_tells_of_stuck_and_rescaled_columns(job):
    model, table = saved(job), sound()
    job.store(table.assign(w=0.5, x=table.x / 60))
    told = job.run(f"{model} {SMALL}", fit="").stderr
    assert "'w' is constant at 0.5" in told and "'x' has only 0.01" in told and "Column 'y'" not in told


@case("--categories", only=TABLES)
def unseen_levels_are_missing_and_hide_no_gaps(job):
    table = sound().assign(shift=ROWS // SITES % 3)
    job.store(table.assign(y=table.y + 20 * (table["shift"] == 1) + 30 * SOME))
    name = "model.json" if job.scope == "plain" else "fits.parquet"
    job.run(f"--categories shift --save {name}", fit="--target y --features x,shift")
    job.assert_flagged()

    job.store(table.assign(shift=table["shift"].mask(ROWS == 0, 7), y=table.y.where(ROWS % 20 == 0)))
    result = job.run(f"--model {name} --overwrite", fit="")
    assert result.json["unseen_levels"] == {"shift": {"7": 1}}
    assert "95% of the rows are not judged" in result.stderr

    job.store(table.assign(shift=table["shift"].mask(ROWS < 300, 7)))
    assert "absent" not in job.run(f"--model {name} --overwrite", fit="").stderr

    job.store(table.assign(shift=7))
    told = job.run(f"--model {name} --overwrite", fit="", status=2).stderr
    assert "no valid rows" in told and "'shift'" in told


@case(only=["by", "series"])
def a_source_of_unknown_groups_is_an_error(job):
    model = saved(job)
    job.store(sound().assign(site=9))
    assert job.run(model, fit="", status=2).stderr.endswith("The model knows none of their keys or times.\n")


# Reading


@case(
    "--delimiter --decimal --thousands --encoding --header --no-header --skip-rows --date-format --spill-dir"
)
def the_options_for_csv(job):
    """They have no effect on a cube, which gets a warning for each."""
    words = "--delimiter | --decimal , --thousands ' --encoding cp1252 --skip-rows 1 --date-format %d.%m.%Y"
    days = pd.to_datetime({"year": 2020, "month": ROWS % 11 + 1, "day": ROWS % 7 + 1})
    table = spoiled().assign(day=days.dt.strftime("%d.%m.%Y"), unit="°C")
    table["y"] += 5000 + days.dt.day_of_year
    if job.scope == "cube":
        job.store(spoiled())
        assert job.run(f"{words} --header --spill-dir spill").stderr.count("is for CSV") == 7
        assert "is for CSV" in job.run("--no-header --overwrite").stderr
        return
    job.source, text = "in.csv", job.timed(table).to_csv(sep="|", decimal=",", index=False)
    Path(job.source).write_text("a|b|c|d|e|f\n" + re.sub(r"\|5(\d{3},)", r"|5'\1", text), "cp1252")
    os.mkdir("spill")
    spilled = []
    listener = once("write", lambda: spilled.extend(os.listdir("spill")))
    job.run(f"{words} --header --spill-dir spill", fit="--target y --features x,day", listener=listener)
    job.assert_flagged()
    assert spilled and not os.listdir("spill")
    assert job.data("unit")[0] == "°C"
    assert re.search("'(y|x|site)'", job.run(f"{words} --no-header --overwrite", status=2).stderr)


@case("--sample-dim", only=["plain", "by"])
def the_rows_may_lie_along_the_last_dimension(job):
    table, job.source = spoiled(), "in.zarr"
    arrays = {
        "X": (("column", "row"), table[["x", "w"]].T),
        "y": ("row", table.y),
        "site": ("row", table.site),
    }
    xr.Dataset(arrays).to_zarr(job.source)
    job.run("--sample-dim row", fit="--target y --features X")
    job.assert_flagged()


@case("--sample-dim --absent-chunks", only=["series"])
def the_options_for_arrays_have_no_effect_on_a_table(job):
    job.store(sound())
    assert job.run("--sample-dim row --absent-chunks error").stderr.count("is for arrays") == 2


@case("--absent-chunks", only=ARRAYS)
def absent_and_corrupt_chunks(job):
    job.store(sound(), arrays=True)
    file, rows = job.chunk()
    file.write_bytes(b"not zstd")
    assert str(file.relative_to("in.zarr/y")) in job.run(status=1).stderr
    file.unlink()
    assert "absent" in job.run("--absent-chunks error", status=2).stderr
    assert "absent" in job.run("--absent-chunks missing").stderr
    np.testing.assert_array_equal(job.flags("missing"), rows)


class LockedStore(object_store.FlatFileSystem):
    protocol = "locked"

    def __init__(self, secret=None, **options):
        if secret != "open sesame":
            raise PermissionError(f"The secret {secret} is wrong.")
        super().__init__(**options)


@case("--storage-options")
def an_object_store_gets_its_options_and_keeps_no_secret(job):
    fsspec.register_implementation("locked", LockedStore, clobber=True)
    job.store(spoiled())
    url = f"{object_store.bucket(Path.cwd() / 'store')}/{job.out}"
    out = url.replace("flat://", "locked://")
    job.run("--storage-options", '{"secret": "open sesame"}', out=out)
    object_store.download(url, ".")
    job.assert_flagged()
    assert not any(b"sesame" in content for content in snapshot("store").values())


# Where it runs, and what it shows meanwhile


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_a_terminal(job, options=""):
    with job.patch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setattr(sys, "stderr", screen := Terminal())
        job.run(options)
    return screen.getvalue()


@case("--progress --no-progress")
def progress_is_a_bar_on_a_terminal_and_lines_elsewhere(job):
    job.store(spoiled())
    assert re.search(r"pass \d write: (\d+)/\1 chunks", job.run("--progress").stderr)
    assert "━" in on_a_terminal(job, "--overwrite")
    assert on_a_terminal(job, "--overwrite --no-progress") == ""


@case("--workers --worker-memory", on=["threads"])
def a_local_cluster_on_a_terminal(job):
    """Its worker is a thread, since a process takes seconds to start. `test_cluster.py` has real ones."""
    start, asked = distributed.LocalCluster.__init__, {}

    def in_process(cluster, **settings):
        asked.update(settings)
        start(cluster, **settings | IN_PROCESS | {"memory_limit": None})

    job.patch.setattr(distributed.LocalCluster, "__init__", in_process)
    job.patch.setattr(distributed.Worker, "pid", None, raising=False)
    job.patch.setattr(distributed.Client, "register_worker_callbacks", lambda *_: None)
    job.store(spoiled())
    assert "write" in on_a_terminal(job, "--workers 1 --worker-memory 2GB")
    assert (asked["n_workers"], asked["memory_limit"]) == (1, 2 * 10**9)
    job.assert_flagged()


@case("--scheduler --scheduler-file --connect-timeout", on=["cluster"])
def a_running_cluster_does_the_work(job):
    job.store(spoiled())
    scheduler = job.client.cluster.scheduler
    Path("scheduler.json").write_text(json.dumps({"address": scheduler.address}))
    for option in (f"--scheduler {scheduler.address}", "--scheduler-file scheduler.json"):
        before = scheduler.n_tasks
        with dask.config.set(scheduler="threads"):
            job.run(f"{option} --overwrite")
        assert scheduler.n_tasks > before
    job.assert_flagged()
    assert (
        "absent.json"
        in job.run("--scheduler-file absent.json --connect-timeout 0.05 --overwrite", status=1).stderr
    )


@case(on=["cluster"])
def a_lost_worker_changes_nothing(job):
    cluster = job.client.cluster

    async def start():
        return await distributed.Worker(
            cluster.scheduler_address, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )

    job.store(spoiled())
    worker = cluster.sync(start)
    job.run(SMALL, listener=once("write", lambda: cluster.sync(worker.close), chunks=1))
    assert worker.status.name == "closed"
    job.assert_flagged()


# What is never lost


@case(only=ARRAYS, on=["threads"])
def nothing_is_written_over_the_source_or_a_stranger(job):
    job.store(sound(), arrays=True)
    Path("notes.zarr").mkdir()
    Path("notes.zarr/mine.txt").write_text("mine")
    before = snapshot(".")
    job.run("--overwrite", out="notes.zarr/../in.zarr/flags.zarr", status=2)
    job.run("--overwrite", out="notes.zarr", status=2)
    for option in ("--save in.zarr/fits.zarr", "--save notes.zarr/mine.txt", "--spill-dir in.zarr"):
        job.run(option, status=2)
    with claiming(Folder.at("out.zarr.itrim-work/claims"), "out.zarr"):
        assert str(os.getpid()) in job.run(status=2).stderr
    assert snapshot(".") == before


@case(only=ARRAYS)
def an_earlier_output_stays_whole(job):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    job.store(spoiled(), arrays=True)
    job.run("--mask")
    before = snapshot(job.out)
    assert "--overwrite" in job.run(status=2).stderr
    with job.patch.context() as patch:
        patch.setattr(job, "source", "out.zarr/data")
        job.run("--overwrite", status=2)
    with job.patch.context() as patch:
        patch.setattr(os, "access", lambda path, mode: mode != os.W_OK or not str(path).endswith("out.zarr"))
        assert "read-only" in job.run("--overwrite", status=2).stderr
    with job.patch.context() as patch:
        listener = once("write", lambda: patch.setattr(Folder, "write", full_disk))
        assert "A write failed" in job.run("--overwrite", listener=listener, status=1).stderr
    assert snapshot(job.out) == before


@case()
def an_interrupted_job_resumes(job):
    job.store(spoiled())
    passes = job.run(SMALL, out="undisturbed.zarr").json["n_passes"]
    job.run(SMALL, listener=once("write", interrupt, chunks=1), status=130)
    assert not os.path.exists(job.out)
    result = job.run(f"{SMALL} --max-outlier-fraction 0.5")
    assert result.stderr == "" and result.json["n_passes"] < passes
    np.testing.assert_array_equal(job.flags("score"), job.flags("score", "undisturbed.zarr"))
    assert sorted(os.listdir()) == [job.source, job.out, "undisturbed.zarr"]


@case()
def a_changed_job_starts_afresh(job):
    job.store(sound())
    job.run(listener=once("write", interrupt, chunks=1), status=130)
    job.store(spoiled())
    assert "(changed: random_state, source)" in job.run("--random-state 1").stderr
    job.assert_flagged()


@case()
def a_commit_that_was_cut_off_is_finished(job):
    job.store(spoiled())
    with job.patch.context() as patch:
        patch.setattr(commit, "publish", interrupt)
        job.run(status=130)
    assert job.run().json["n_passes"] == 0
    job.assert_flagged()


@case(only=ARRAYS)
def appended_rows_are_left_out(job):
    def append():
        for _, array in zarr.open_group(job.source).arrays():
            array.append(array[:50])

    job.store(spoiled(), arrays=True)
    assert job.run("--mask", listener=once("write", append)).json["n_rows"] == len(ROWS)
    job.assert_flagged()


@case()
def rewritten_rows_give_no_output(job):
    def rewrite():
        job.store(spoiled(), arrays=job.scope in ARRAYS)

    job.store(sound(), arrays=job.scope in ARRAYS)
    assert "changed" in job.run(listener=once("write", rewrite), status=1).stderr
    assert os.listdir() == [job.source]


# The test


def refusals():
    """Return the table of the docs: for each option as it is typed, the scopes that refuse it."""
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text()
    section = page.partition("### Options that do not go together")[2].partition("\n#")[0]
    lines = re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.MULTILINE)
    meanings = {"a plain job": ["plain"], "`--by`": ["by"], "`--along`": ["cube", "series"]}
    meanings["`--along` on a cube"] = ["cube"]
    return {
        option: {scope for words in scopes.split(", ") for scope in meanings[words]}
        for options, scopes in lines
        for option in re.findall("`(.*?)`", options)
    }


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("workers"))
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=folder, **IN_PROCESS
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def job(request, scope, runs_on, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    client = request.getfixturevalue("client") if runs_on == "cluster" else None
    with dask.config.set(scheduler=client or "threads"):
        yield Job(scope, client, capsys, monkeypatch, set())


@pytest.mark.parametrize(
    ("name", "scope", "runs_on"),
    [
        (name, scope, one)
        for name, (_, _, only, on) in CASES.items()
        for scope in only
        for one in (on[:1] if scope == "series" else on)
    ],
)
def test_parity(job, name):
    """Series in a table share most of their tasks with groups, so only the cases about clusters use one."""
    function, options, *_ = CASES[name]
    function(job)
    assert options <= job.given


@pytest.mark.parametrize("runs_on", ["threads"])
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("option", refusals())
def test_the_table_of_refusals_is_true(job, option, scope):
    job.store(sound().round({"w": 0}), arrays=scope in ARRAYS)
    is_refused, fit = scope in refusals()[option], "--features y" if "--method" in option else REGRESSION
    told = job.run(option, fit=fit, status=2 * is_refused).stderr
    assert not is_refused or option.split()[0] in told


def test_every_option_has_a_case_in_every_scope_that_takes_it(capsys):
    with pytest.raises(SystemExit):
        main(["clean", "--help"])
    listed = re.findall(r"^  (--[a-z-]+)(?: / (--[a-z-]+))?", capsys.readouterr().out, re.MULTILINE)
    options = {name for names in listed for name in names if name} - {"--by", "--along"}
    assert {"--drop", "--no-header"} < options
    for scope in SCOPES:
        tested = {name for _, own, only, _ in CASES.values() if scope in only for name in own}
        refused = {option.split()[0] for option, scopes in refusals().items() if scope in scopes}
        assert options - tested - refused == set(), scope

"""Runs that are killed at any write, on a disk and on an object store, against runs that are left alone."""

import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from itrim_dask import clean
from itrim_dask._cleaning.nightly import changes
from itrim_dask._cleaning.workspace import Workspace
from itrim_dask._stores.folder import Folder
from itrim_dask.errors import InputError

from ..cleaning import object_store
from ..cleaning.support import Command, Mishap, run, snapshot
from .support import Lake, day, quiet_zarr, sea


class Killed(BaseException):
    pass


@contextmanager
def killed_at(nth, look=None):
    """End the run before its `nth` change to a file, with no cleaning up. `look` is called before each."""
    left = [nth]

    def counted(function):
        def call(*arguments, **keywords):
            if "claims" not in str(arguments[:2]):
                left[0] -= 1
                if left[0] < 0:
                    raise Killed
                if look and "itrim-work" not in str(arguments[1 if function.__name__ == "replace" else 0]):
                    look()
            return function(*arguments, **keywords)

        return call

    writers = {
        name: counted(getattr(Folder, name)) for name in ("write", "remove", "remove_files", "copy_from")
    }
    moves = mock.Mock(wraps=changes.os, replace=counted(changes.os.replace))
    close = Workspace.close
    with (
        mock.patch.multiple(Folder, **writers),
        mock.patch.object(changes, "os", moves),
        mock.patch.object(Workspace, "close", lambda self, error: error or close(self, error)),
        suppress(Killed),
    ):
        yield


class Nights(RuleBasedStateMachine):
    """One lake has two outputs. Runs on the first are killed, and those on the second are not."""

    @initialize(name=st.sampled_from(["out.parquet", "out.zarr"]))
    def begin(self, name):
        self.folder = Path(tempfile.mkdtemp())
        self.killed, self.calm = (Lake(self.folder, out=f"{who}/{name}", drop=True) for who in "ab")
        self.published, self.delivered, self.version = {}, {}, 0
        self.deliver(4, False), self.deliver(5, False)

    @rule(number=st.integers(2, 7), is_bad=st.booleans())
    def deliver(self, number, is_bad):
        """Add a batch, or rewrite one. Every row of a version has an id of its own."""
        self.version += 1
        rows = day(number, rows=80 + self.version, version=self.version)
        self.killed.put(number, rows.assign(heat=np.nan) if is_bad and self.published else rows)
        self.delivered[number] = None if is_bad and self.published else set(rows.id)

    @rule(number=st.integers(2, 7))
    def remove(self, number):
        if self.published:
            shutil.rmtree(self.killed.path / f"day={number}", ignore_errors=True)
            self.delivered.pop(number, None)

    @rule(kills=st.lists(st.integers(0, 60), max_size=2))
    def run_both(self, kills):
        for nth in kills:
            with killed_at(nth):
                self.killed.clean()
        self.killed.clean(), self.calm.clean()
        self.published |= {number: ids for number, ids in self.delivered.items() if ids}
        found = self.killed.read()
        assert found.id.is_unique and set(found.day) == set(self.published)
        for number, ids in found.groupby("day").id:
            assert set(ids) < self.published[number] and len(ids) > 0.9 * len(self.published[number])
        assert snapshot(self.killed.out) == snapshot(self.calm.out)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", ""), ignore_errors=True)


TestNights = Nights.TestCase
TestNights.settings = settings(max_examples=6, stateful_step_count=8)


@pytest.fixture(params=["disk", "object store"])
def place(request, tmp_path):
    """Where the output goes, and how a reader gets it."""
    if request.param == "disk":
        return str(tmp_path), lambda out: out
    return object_store.bucket(tmp_path), lambda out: object_store.download(
        out, tempfile.mkdtemp(dir=tmp_path)
    )


def test_a_reader_sees_whole_files_and_a_rerun_tells_of_the_held_batch(tmp_path, place):
    lake, out, seen = Lake(tmp_path, days=2), f"{place[0]}/out.parquet", set()
    clean(lake.path, out, incremental=True, **lake.options)
    lake.put(1, day(1, rows=150)), lake.put(2, day(2).assign(heat=0.0)), lake.put(3)

    def look():
        seen.add(tuple(pd.read_parquet(place[1](out)).groupby("day", observed=True).size()))

    for nth in range(3, 100, 7):
        with killed_at(nth, look):
            summary = clean(lake.path, out, incremental=True, **lake.options)
            break
    assert seen == {(120, 120), (120, 150), (120, 150, 120)} and nth > 20
    assert [(one["name"], one["passed"]) for one in summary.batches] == [
        ("day=1", True),
        ("day=2", False),
        ("day=3", True),
    ]


@quiet_zarr
def test_a_reader_sees_whole_steps(tmp_path, place):
    cube, store, out, seen = sea(90), tmp_path / "sst.zarr", f"{place[0]}/out.zarr", set()
    options = {"incremental": True, "along": "time", "mask": True}
    for steps in (slice(30), slice(30, 70)):
        cube.isel(time=steps).to_zarr(store, **({"append_dim": "time"} if steps.start else {}))
        clean(store, out, **options)
    cube.isel(time=slice(70, 90)).to_zarr(store, append_dim="time")
    (cube.sst[30:70] + 0.5).drop_vars(["time", "y", "x"]).to_zarr(store, region={"time": slice(30, 70)})

    def look():
        shifts = (xr.open_zarr(place[1](out), group="data", chunks=None).sst - cube.sst).median(["y", "x"])
        seen.add(tuple(np.unique(shifts.round(1), return_counts=True)[1].tolist()))

    with killed_at(10**6, look):
        clean(store, out, **options)
    look()
    assert seen == {(70,), (30,), (30, 40), (50, 40)}


def test_a_real_kill_and_a_second_run_at_once(lake):
    command = ["clean", lake.path, lake.out, "--incremental", "--drop", "--target", "heat"]
    lake.put(8), lake.put(9)
    paused = Command(*command, mishap=Mishap("pause", "out.parquet/_itrim/history.json"))
    try:
        while not (lake.out / "day=8").exists():
            assert paused.process.is_alive()
            paused.process.join(0.05)
        with pytest.raises(InputError, match="Another job"):
            lake.clean()
    finally:
        paused.process.kill()
    assert paused.wait().status == -9 and run(*command, "--workers", "1").status == 0
    assert lake.read().id.is_unique and set(lake.read().day) == set(range(10))

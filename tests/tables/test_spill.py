"""What a killed process leaves of its parsed rows goes with the next run, and nothing else does."""

import os
import subprocess
import sys

import pytest

from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables.csv import spill
from itrim_dask._stores import temporary

from .reading import read

ID = "0" * 32


@pytest.fixture(scope="module")
def dead_pid():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


def leave(parent, pid, monkeypatch):
    """A spill with one file, as the process `pid` would have left it."""
    before = set(parent.glob("*"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: pid)
        patch.setattr(temporary, "_in_use", set())
        patch.setattr(temporary, "_clear_abandoned", lambda *_: None)
        made = spill.Spill(ReadOptions(spill_dir=str(parent)))
        made.close.detach()
    (folder,) = set(parent.glob("*")) - before
    (folder / f"{ID}.parquet").touch()
    return folder


def test_only_spills_of_dead_processes_are_cleared(write, tmp_path, monkeypatch, dead_pid):
    parent = tmp_path / "spill"
    own = spill.Spill(ReadOptions(spill_dir=str(parent)))
    kept = {*parent.iterdir(), leave(parent, os.getppid(), monkeypatch)}
    with monkeypatch.context() as patch:
        patch.setattr(temporary.socket, "gethostname", lambda: "elsewhere")
        kept.add(leave(parent, dead_pid, monkeypatch))
    link, shared = leave(parent, dead_pid, monkeypatch), leave(parent, dead_pid, monkeypatch)
    link.symlink_to(link.rename(tmp_path / "linked"))
    (shared / "notes.txt").touch()
    leave(parent, dead_pid, monkeypatch)
    leave(parent, os.getpid(), monkeypatch)  # a container's process has the same id each time

    read(write("x\n1\n"), spill_dir=str(parent))
    assert set(parent.iterdir()) == {*kept, link, shared}
    assert (link / f"{ID}.parquet").exists() and (shared / "notes.txt").exists()
    own.close()


def test_the_folder_of_another_user_is_left(write, tmp_path, monkeypatch, dead_pid):
    folder = leave(tmp_path / "spill", dead_pid, monkeypatch)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    read(write("x\n1\n"), spill_dir=str(folder.parent))
    assert list(folder.iterdir())

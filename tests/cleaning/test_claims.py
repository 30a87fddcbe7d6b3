"""One job at a time on an output, and no job kept out by one that has ended."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from itrim_dask import clean
from itrim_dask._cleaning.workspace import open_workspace
from itrim_dask._stores import claims
from itrim_dask._stores.folder import Folder
from itrim_dask._stores.overlap import Footprint
from itrim_dask.errors import InputError, RunError

from .support import PATIENCE, Command, Mishap


@pytest.fixture
def folder(tmp_path):
    return Folder.at(tmp_path / "claims")


def test_a_live_job_blocks_a_second_one_and_a_dead_job_does_not(source, out):
    first = Command("clean", source, out, "--target", "y", mishap=Mishap("pause", "pieces"))
    process = psutil.Process(first.process.pid)
    try:
        while process.status() != psutil.STATUS_STOPPED:
            time.sleep(0.02)
        for claim in out.parent.glob("*.itrim-work/claims/*"):
            os.utime(claim, (0, 0))  # however long it has been paused
        with pytest.raises(InputError, match=f"Another job.*{process.pid}"):
            clean(source, out, target="y", overwrite=True)
    finally:
        process.kill()
    assert first.wait().status == -signal.SIGKILL
    assert clean(source, out, target="y").n_rows == 6000


def test_of_jobs_that_start_together_at_most_one_runs(folder):
    barrier = threading.Barrier(4, timeout=PATIENCE)

    def contend(_):
        barrier.wait()
        try:
            with claims.claiming(folder, "out"):
                barrier.wait()
                return True
        except InputError:
            barrier.wait()
            return False

    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(contend, range(4))) <= 1


def test_a_claim_from_another_host_lives_by_its_heartbeat(folder, monkeypatch):
    monkeypatch.setattr(claims, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(claims, "MISSED_HEARTBEATS", PATIENCE / 0.02)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(claims.socket, "gethostname", lambda: "node7")
        with claims.claiming(folder, "out") as theirs:
            elsewhere.undo()
            record = folder.read_json(theirs.file)
            with pytest.raises(InputError, match="on node7"), claims.claiming(folder, "out"):
                pass
    folder.write_json(theirs.file, record)
    monkeypatch.setattr(claims, "MISSED_HEARTBEATS", 3)
    with claims.claiming(folder, "out") as ours:
        assert [name for name in folder.names() if name.endswith(".json")] == [ours.file]


def test_a_claim_that_a_living_process_left_behind_expires(folder, bystander):
    with claims.claiming(folder, "out") as theirs:
        record = folder.read_json(theirs.file)
    folder.write_json(
        theirs.file, {**record, "pid": bystander.pid, "started": claims._started(bystander.pid)}
    )
    with pytest.raises(InputError, match=f"process {bystander.pid}"), claims.claiming(folder, "out"):
        pass
    os.utime(folder.of(theirs.file), (0, 0))
    with claims.claiming(folder, "out"):
        assert not folder.has(theirs.file)


def test_an_interrupted_release_does_not_block_the_next_call(folder, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with (
        pytest.raises(KeyboardInterrupt),
        monkeypatch.context() as patch,
        claims.claiming(folder, "out") as left,
    ):
        patch.setattr(threading.Thread, "join", interrupt)
    assert folder.has(left.file)
    with claims.claiming(folder, "out"):
        assert not folder.has(left.file)


def test_a_task_that_outlives_its_job_cannot_write(out):
    with open_workspace(
        Folder.at(out), "out", Footprint("in", ()), overwrite=False, storage_options=None
    ) as workspace:
        run = workspace.begin({"format": "zarr"})
    with pytest.raises(RunError, match="lost its claim"):
        run.stage("score/c/0", b"late")
    assert not list(out.parent.iterdir())

"""Jobs on a cluster of real worker processes."""

import os
import signal
import sys
from contextlib import suppress

import dask
import numpy as np
import psutil
import pytest

from itrim_dask import clean
from itrim_dask._dask import cluster as _cluster
from itrim_dask._dask.cluster import ClusterOptions, active_client, check_visible, check_workers
from itrim_dask._dask.connection import connected
from itrim_dask.errors import RunError

from .support import STREAMING, Stop, frame, read_complete, stop_at, write_zarr


@pytest.fixture(scope="module")
def client():
    """The cluster that `--workers 2` starts. It must leave no process and no variable behind."""
    variables = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED"]
    before = list(map(os.getenv, variables))
    with connected(ClusterOptions(workers=2, worker_memory="2GB")):
        client = active_client()
        yield client
        processes = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values() if nanny.pid]
    assert not psutil.wait_procs(processes, timeout=60)[1]
    assert list(map(os.getenv, variables)) == before


def listening():
    found = set()
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            found |= {one.laddr.ip for one in process.net_connections() if one.status == psutil.CONN_LISTEN}
    return found


def test_a_local_cluster_listens_on_loopback_only(client):
    assert listening() == {"127.0.0.1"}
    assert set(client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).values()) == {
        2 * 10**9
    }


def test_workers_write_a_csv_to_parquet_and_resume(client, tmp_path):
    frame().to_csv(tmp_path / "in.csv", index=False)
    options = {"target": "y", **STREAMING}
    with pytest.raises(Stop):
        clean(tmp_path / "in.csv", tmp_path / "out.parquet", progress=stop_at("write"), **options)
    clean(tmp_path / "in.csv", tmp_path / "out.parquet", scheduler=client.scheduler.address, **options)
    with dask.config.set(scheduler="threads"):
        clean(tmp_path / "in.csv", tmp_path / "threads.parquet", **options)
    assert read_complete(tmp_path / "out.parquet") == read_complete(tmp_path / "threads.parquet")
    assert active_client() is client


def test_workers_without_this_version(client, source, out):
    worker = list(client.nthreads())[:1]

    def swap(replacement):
        import types

        module = sys.modules.setdefault("real_itrim", sys.modules["itrim_dask"])
        other = types.SimpleNamespace(__version__="0.0.1")
        sys.modules["itrim_dask"] = {"absent": None, "other": other, "real": module}[replacement]

    try:
        for replacement, message in (
            ("absent", "cannot import itrim_dask"),
            ("other", "has itrim_dask 0.0.1"),
        ):
            client.run(swap, replacement, workers=worker)
            _cluster._checked.clear()
            with pytest.raises(RunError, match=f"{worker[0]} {message}"):
                clean(source, out, target="y")
    finally:
        client.run(swap, "real", workers=worker)
    check_workers()


def test_a_path_that_workers_cannot_see(client, tmp_path, monkeypatch):
    """This path leads to each process's own working folder."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("needs Linux")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "only-here").touch()
    check_visible({"the source": str(tmp_path)})
    with pytest.raises(RunError, match="cannot see the source"):
        check_visible({"the source": "/proc/self/cwd/only-here"})


def test_killing_a_worker_in_mid_fit_does_not_change_the_result(client, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", 20_000)
    expected = clean(source, tmp_path / "undisturbed", target="y", **STREAMING)
    victims = [min(client.run(os.getpid).values())]

    def kill(event):
        if victims and event.stage == "trim" and 0 < event.chunks_done < event.chunks_total:
            os.kill(victims.pop(), signal.SIGKILL)

    summary = clean(source, tmp_path / "out", target="y", progress=kill, **STREAMING)
    assert not victims
    np.testing.assert_allclose(summary.model.coef_, expected.model.coef_, rtol=0, atol=1e-9)
    assert read_complete(tmp_path / "out")[1] == read_complete(tmp_path / "undisturbed")[1]

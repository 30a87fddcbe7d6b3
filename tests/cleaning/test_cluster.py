import os
import signal
import socket
import subprocess
import sys

import dask.array
import numpy as np
import psutil
import pytest
from distributed import LocalCluster, default_client

from itrim_dask import _cluster, clean
from itrim_dask._cluster import ClusterOptions, active_client, check_visible, check_workers, connected
from itrim_dask.errors import InputError, RunError

from .support import STREAMING, Stop, frame, read_complete, stop_at, write_zarr


@pytest.fixture(scope="module")
def client():
    """The cluster that `--workers 2` starts."""
    with connected(ClusterOptions(workers=2, worker_memory="2GB")):
        yield active_client()


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    found = (one for process in processes for one in process.net_connections())
    return {one.laddr.ip for one in found if one.status == psutil.CONN_LISTEN}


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


def test_an_unreachable_scheduler_times_out(source, out, tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(RunError, match=f"Cannot reach the scheduler at {address}"):
            clean(source, out, scheduler=address, connect_timeout=0.3)
    with pytest.raises(RunError, match="gave no address"):
        clean(source, out, scheduler_file=tmp_path / "none.json", connect_timeout=0.1)
    with pytest.raises(InputError, match="no valid address"):
        clean(source, out, scheduler="threads")
    assert [path.name for path in tmp_path.iterdir()] == ["readings.zarr"]


@pytest.mark.parametrize("address", ["threads", "pigeon://127.0.0.1:1", "tcp://127.0.0.1:port", "silent"])
def test_a_failed_connection_leaves_dask_as_it_was(source, out, address):
    before = active_client(), dask.config.get("scheduler", None)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = address.replace("silent", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises((InputError, RunError), match="scheduler") as failure:
            clean(source, out, scheduler=address, connect_timeout=0.3)
    assert failure.value.__context__  # which keeps the half-built client alive, as a notebook would
    assert (active_client(), dask.config.get("scheduler", None)) == before
    assert dask.array.ones(3).sum().compute() == 3


def test_the_dashboard_is_not_the_scheduler(client, source, out):
    address = f"tcp://127.0.0.1:{client.cluster.scheduler.http_server.port}"
    with pytest.raises(RunError, match="dashboard's port"):
        clean(source, out, scheduler=address, connect_timeout=0.3)


def test_another_server_at_the_address_gives_no_traceback(source, out):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        words = ["clean", source, out, "--scheduler", address, "--connect-timeout", "5"]
        job = subprocess.Popen(
            [sys.executable, "-m", "itrim_dask", *words], stderr=subprocess.PIPE, text=True
        )
        with server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            (line,) = job.communicate()[1].splitlines()
    assert job.returncode == 1
    assert line.startswith(f"Error: Cannot reach the scheduler at {address}")


def test_a_job_on_a_cluster_gives_back_the_callers_scheduler(client):
    with dask.config.set(scheduler="synchronous"):
        with connected(ClusterOptions(scheduler=client.scheduler.address)):
            assert default_client() is active_client() is not client
        assert dask.config.get("scheduler") == "synchronous"
    assert default_client() is client


def test_a_scheduler_without_workers_times_out(source, out):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=0, **options) as cluster, pytest.raises(RunError, match="had no worker"):
        clean(source, out, scheduler=cluster.scheduler_address, connect_timeout=1)


def test_losing_every_worker_ends_the_job(source, out):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", worker_dashboard_address=None, **options
    ) as cluster:

        def desert(event):
            if event.stage == "write" and event.chunks_done == 0:
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

        with pytest.raises(RunError, match="had no worker"):
            clean(source, out, scheduler=cluster.scheduler_address, connect_timeout=1, progress=desert)
    with dask.config.set(scheduler="threads"):
        assert clean(source, out).n_passes == 1

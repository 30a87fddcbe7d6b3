"""Reaching a scheduler, losing it, and what a call leaves behind in a process that lives on."""

import asyncio
import errno
import multiprocessing
import signal
import socket
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import dask.array
import distributed
import pytest
from distributed import Client, LocalCluster, default_client

from itrim_dask import clean
from itrim_dask._dask import connection
from itrim_dask._dask.cluster import ClusterOptions, active_client
from itrim_dask._dask.connection import connected
from itrim_dask._stores.quiet import quiet
from itrim_dask.errors import InputError, RunError

from .support import PATIENCE, Command, write_zarr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_zarr(tmp_path_factory.mktemp("source") / "readings.zarr", n=40)


def in_process_cluster(workers=1):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture(scope="module")
def cluster():
    with in_process_cluster() as cluster:
        yield cluster


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_GRACE_SECONDS", 0.1)


@pytest.fixture
def unhurried(monkeypatch):
    """A short `connect_timeout` limits the waits under test, but not the connection that precedes them."""
    connect = connection._connect
    monkeypatch.setattr(connection, "_connect", lambda address, _: connect(address, PATIENCE))


@contextmanager
def leaving_no_thread():
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith(("IO loop", "itrim")):
            thread.join(PATIENCE)
            assert not thread.is_alive(), thread.name


def before_the_write(action):
    def listen(event):
        if event.stage == "write" and event.chunks_done == 0:
            action()

    return listen


def test_an_unreachable_scheduler_times_out(source, out, tmp_path):
    with socket.socket() as ours, leaving_no_thread():
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(RunError, match=f"Cannot reach the scheduler at {address}") as failure:
            clean(source, out, scheduler=address, connect_timeout=0.1)
    assert failure.value.__context__  # which keeps the half-built client alive, as a notebook would
    with pytest.raises(RunError, match="gave no address"):
        clean(source, out, scheduler_file=tmp_path / "none.json", connect_timeout=0.1)
    with pytest.raises(InputError, match="no valid address"):
        clean(source, out, scheduler="threads")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("address", ["threads", "pigeon://127.0.0.1:1", "tcp://127.0.0.1:port", "silent"])
def test_a_failed_connection_leaves_dask_as_it_was(source, out, address, no_grace):
    before = active_client(), dask.config.get("scheduler", None)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = address.replace("silent", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        with leaving_no_thread(), pytest.raises((InputError, RunError), match="scheduler") as failure:
            clean(source, out, scheduler=address, connect_timeout=0.1)
    assert failure.value.__context__
    assert (active_client(), dask.config.get("scheduler", None)) == before
    assert dask.array.ones(3).sum().compute() == 3


def test_the_dashboard_is_not_the_scheduler(cluster, source, out, no_grace):
    address = f"tcp://127.0.0.1:{cluster.scheduler.http_server.port}"
    with pytest.raises(RunError, match="dashboard's port"):
        clean(source, out, scheduler=address, connect_timeout=0.1)


def test_another_server_at_the_address_gives_no_traceback(source, out):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        job = Command("clean", source, out, "--scheduler", address)
        with server.accept()[0] as accepted:
            accepted.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            result = job.wait()
    (line,) = result.stderr.splitlines()
    assert result.status == 1
    assert line.startswith(f"Error: Cannot reach the scheduler at {address}")


def test_a_scheduler_without_workers_times_out(source, out, unhurried):
    with in_process_cluster(workers=0) as cluster, pytest.raises(RunError, match="had no worker"):
        clean(source, out, scheduler=cluster.scheduler_address, connect_timeout=0.2)


def test_losing_every_worker_ends_the_job(source, out, unhurried):
    with in_process_cluster() as cluster:

        def desert():
            cluster.scale(0)
            cluster.sync(cluster._correct_state)

        options = {"scheduler": cluster.scheduler_address, "connect_timeout": 0.2}
        with pytest.raises(RunError, match="had no worker"):
            clean(source, out, progress=before_the_write(desert), **options)
    assert clean(source, out).n_passes == 1


def test_a_scheduler_that_stops_answering_ends_the_job(cluster, source, out, monkeypatch, unhurried):
    frozen, thaw = threading.Event(), threading.Event()

    def freeze():
        cluster.loop.add_callback(lambda: (frozen.set(), thaw.wait(PATIENCE)))
        assert frozen.wait(PATIENCE)
        monkeypatch.setattr(connection, "SILENT_SECONDS", 0)

    options = {"scheduler": cluster.scheduler_address, "connect_timeout": 0.2}
    try:
        with leaving_no_thread(), pytest.raises(RunError, match="gave no answer"):
            clean(source, out, progress=before_the_write(freeze), **options)
    finally:
        thaw.set()
    assert clean(source, out).n_passes == 1


def test_a_scheduler_that_ends_in_mid_job(source, out):
    with in_process_cluster() as cluster:

        def end():
            client = active_client()
            cluster.close()
            client.sync(client._close)  # as it does once it has given up reconnecting

        with leaving_no_thread(), pytest.raises(RunError, match="scheduler was lost"):
            clean(source, out, scheduler=cluster.scheduler_address, progress=before_the_write(end))
    assert clean(source, out).n_passes == 1


@pytest.mark.parametrize(
    ("error", "expected"),
    [(OSError(errno.ENOSPC, "Disk full"), OSError), (OSError("Timed out trying to connect to it"), RunError)],
)
def test_a_client_that_is_reconnecting_hides_no_other_error(error, expected):
    with pytest.raises(expected), connection._blaming_a_lost_scheduler(SimpleNamespace(status="connecting")):
        raise error


def test_a_job_on_a_cluster_gives_back_the_callers_scheduler(cluster):
    with Client(cluster) as client:
        with dask.config.set(scheduler="synchronous"):
            with connected(ClusterOptions(scheduler=cluster.scheduler_address)):
                assert default_client() is active_client() is not client
            assert dask.config.get("scheduler") == "synchronous"
        assert default_client() is active_client() is client


@pytest.mark.parametrize("setting", [None, "synchronous"])
def test_jobs_that_overlap_in_two_threads_keep_their_own_clients(cluster, setting):
    options, jobs = ClusterOptions(scheduler=cluster.scheduler_address), [ExitStack(), ExitStack()]
    with dask.config.set(scheduler=setting), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(jobs[0].enter_context, connected(options)).result()
        b.submit(jobs[1].enter_context, connected(options)).result()
        clients = [thread.submit(active_client).result() for thread in (a, b)]
        assert len({*clients, active_client()}) == 3
        a.submit(jobs[0].close).result()
        assert b.submit(active_client).result() is clients[1]
        b.submit(jobs[1].close).result()
        assert (dask.config.get("scheduler"), active_client()) == (setting, None)


def test_a_job_in_a_task_does_not_wait_for_its_own_thread(cluster, source, out):
    with Client(cluster) as client:
        elsewhere = client.submit(clean, source, out, scheduler=cluster.scheduler_address)
        with pytest.raises(InputError, match="only that cluster"):
            elsewhere.result(PATIENCE)
        assert client.submit(clean, source, out).result(PATIENCE).n_rows == 40


def test_a_closed_client_and_an_asynchronous_one(cluster, source, out):
    async def serve():
        async with Client(cluster.scheduler_address, asynchronous=True):
            with pytest.raises(InputError, match="to_thread"):
                clean(source, out)
            return await asyncio.to_thread(clean, source, out)

    with Client(cluster) as client:
        pass
    with dask.config.set(scheduler=client), pytest.raises(RunError, match="client is closed"):
        clean(source, out)
    assert asyncio.run(serve()).n_rows == 40


def test_a_process_that_cannot_start_workers(source, out, monkeypatch):
    def fail(*_, **__):
        raise OSError("no more processes")

    monkeypatch.setattr(distributed.Nanny, "instantiate", fail)
    with leaving_no_thread(), pytest.raises(RunError, match="__main__"):
        clean(source, out, workers=1)
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(InputError, match="daemon"):
        clean(source, out, workers=1)


def test_a_local_cluster_that_does_not_close_loses_its_processes(bystander):
    def close(timeout):
        raise TimeoutError(timeout)

    connection._stop(SimpleNamespace(workers={0: bystander, 1: SimpleNamespace(pid=None)}, close=close))
    assert bystander.wait(PATIENCE) == -signal.SIGKILL


def test_ignoring_warnings_affects_no_other_thread_and_no_later_call():
    with pytest.warns(UserWarning) as shown, ThreadPoolExecutor(1) as other, ExitStack() as overlapping:
        before = list(warnings.filters)
        with quiet():
            other.submit(overlapping.enter_context, warnings.catch_warnings()).result()
            warnings.warn("hidden", stacklevel=1)
            other.submit(warnings.warn, "elsewhere").result()
        overlapping.close()
        warnings.warn("later", stacklevel=1)
        assert warnings.filters == before
    assert [str(one.message) for one in shown] == ["elsewhere", "later"]

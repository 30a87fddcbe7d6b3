"""Run one job on the cluster that it asks for, and leave the process as it was.

Dask's own ways to choose a scheduler hold for the whole process. A job chooses for its thread alone,
so that jobs and other computations in other threads neither use its client nor inherit it closed.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import ssl
import threading
import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import dask
import psutil
from dask.utils import parse_bytes

from .._credentials import without_url_secrets
from .._internals import make_current, stop_loop
from ..errors import InputError, ItrimError, RunError
from .cluster import ClusterOptions, active_client, check_workers, is_in_task
from .tasks import SharedChanges

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 30.0
CONNECT_GRACE_SECONDS = 1.0  # for a client that has reached its scheduler to register there
WATCH_SECONDS = 2.0
CLOSE_SECONDS = 15.0  # Dask gives a busy worker 5 to end by itself
# Large graphs can keep a sound scheduler busy for minutes. Dask gives a silent worker as long.
SILENT_SECONDS = 300.0
_TLS_SETTINGS = (
    "Check ca-file, client.cert and client.key under distributed.comm.tls in Dask's configuration, "
    "or in variables such as DASK_DISTRIBUTED__COMM__TLS__CA_FILE."
)


_configuration, _environment = SharedChanges(), SharedChanges()


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that the options ask for the active one, and check it."""
    joins = options.scheduler is not None or options.scheduler_file is not None
    with ExitStack() as stack:
        if (joins or options.workers is not None) and is_in_task():
            raise InputError(
                "This call runs in a task of a Dask cluster, and can use only that cluster. "
                "Leave out scheduler, scheduler_file and workers."
            )
        if options.workers is not None:
            _start(stack, options.workers, options.worker_memory)
        elif joins:
            _join(stack, options)
        stack.enter_context(_blaming_a_lost_scheduler(active_client()))
        check_workers()
        yield


@contextmanager
def _blaming_a_lost_scheduler(client: Any) -> Iterator[None]:
    """A client without its scheduler raises all sorts of errors, some of which look like a store's."""
    try:
        yield
    except Exception as error:
        if client is None or isinstance(error, ItrimError) or not _is_lost(client, error):
            raise
        raise RunError(
            "The scheduler was lost, or the client was closed. Check the scheduler. "
            "Then run the same command again; nothing is lost."
        ) from error


def _is_lost(client: Any, error: Exception) -> bool:
    if client.status == "connecting":  # it may be back in a moment, and the error may have another cause
        return isinstance(error, OSError) and "Timed out trying to connect" in str(error)
    return client.status != "running"


def _start(stack: ExitStack, workers: int, memory: str | int | None) -> None:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    if multiprocessing.current_process().daemon:
        raise InputError(
            "This process is a daemon, such as a worker of a pool, and cannot start processes. "
            "Leave out --workers to run on threads, or join a cluster with --scheduler."
        )
    _environment.hold(stack, _restoring_variables)
    # Even without a dashboard, scheduler and workers serve HTTP, by default on every interface.
    settings: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": max(1, CPU_COUNT // workers),
        "memory_limit": "auto" if memory is None else parse_bytes(memory),
        "host": LOOPBACK,
        "dashboard_address": f"{LOOPBACK}:0",
        "worker_dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }
    cluster = LocalCluster.__new__(LocalCluster)  # in two steps, so that it is closed whatever happens
    stack.callback(_stop, cluster)
    try:
        # Ctrl-C lets this thread finish: a cluster that is half started cannot stop its processes.
        with futures.ThreadPoolExecutor(1, "itrim-start") as thread:
            thread.submit(LocalCluster.__init__, cluster, **settings).result()
    except RuntimeError as error:
        raise RunError(
            f"The local cluster did not start ({error}). Its workers import the main script, so a script "
            'must call `clean` under `if __name__ == "__main__":`. Or leave out --workers.'
        ) from error
    client = _connect(cluster, CONNECT_SECONDS)
    _use(stack, client, CONNECT_SECONDS)
    client.register_worker_callbacks(_leave_ctrl_c_to_the_client)


def _stop(cluster: Any) -> None:
    """Close a local cluster, and kill what is left: Dask may wait for ever for a restarting worker."""
    nannies = list(getattr(cluster, "workers", {}).values())
    processes = []
    for pid in filter(None, (nanny.pid for nanny in nannies)):
        with suppress(psutil.Error):
            processes.append(psutil.Process(pid))
    try:
        _close(cluster)
    finally:
        for process in processes:
            with suppress(psutil.Error):  # also if the id has passed to another process
                process.kill()


@contextmanager
def _restoring_variables() -> Iterator[None]:
    """Undo the variables that Dask sets here for its workers, which would limit later children too."""
    names = {*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"}
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)


def _leave_ctrl_c_to_the_client() -> None:
    """A terminal sends Ctrl-C to the workers too, and each would print a traceback."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(stack: ExitStack, options: ClusterOptions) -> None:
    seconds = options.connect_timeout or CONNECT_SECONDS
    if options.scheduler_file is None:
        where, address = f"at {without_url_secrets(str(options.scheduler))}", options.scheduler
    else:
        where = f"named in {options.scheduler_file}"
        address = _address_in(os.fspath(options.scheduler_file), seconds)
    try:
        client = _connect(address, seconds)
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        raise _not_joined(error, where, str(address), seconds) from None
    _use(stack, client, seconds)
    if not client.nthreads():
        client.submit(int, pure=False).result()  # waits for a worker, and wakes an adaptive cluster


def _not_joined(error: Exception, where: str, address: str, seconds: float) -> ItrimError:
    """Why a connection failed. Dask takes the first bytes of another server's answer for a length."""
    is_tls = address.startswith(("tls://", "wss://"))
    said = f"{error} {error.__cause__}"
    if "ssl_context" in said:
        return InputError(f"The scheduler {where} uses TLS, and no certificates are set. {_TLS_SETTINGS}")
    if isinstance(error, ssl.SSLError | FileNotFoundError | PermissionError) or "certificate" in said.lower():
        return InputError(f"The TLS certificates for the scheduler {where} fail ({error}). {_TLS_SETTINGS}")
    if "encryption required" in said:
        return InputError(
            f"Dask's settings require encryption, which the scheduler {where} lacks. Use tls://."
        )
    if isinstance(error, ValueError | TypeError):
        return InputError(
            f"The scheduler {where} has no valid address ({error}). Give one like tcp://host:8786."
        )
    return RunError(
        f"Cannot reach the scheduler {where} within {seconds:g} s. Check the address (not the "
        "dashboard's port) and that `dask scheduler` is running, or raise --connect-timeout."
        + (" It may also have refused this client's TLS certificate." if is_tls else "")
    )


def _address_in(path: str, seconds: float) -> str:
    """Wait for a scheduler to write its file. A `Client` would wait for ever."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            with open(os.path.expanduser(path), "rb") as file:
                return str(json.load(file)["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                raise RunError(
                    f"The scheduler file {path} gave no address within {seconds:g} s ({error}). "
                    "Check the path and that `dask scheduler` is running, or raise --connect-timeout."
                ) from None
        time.sleep(0.1)


def _connect(address: Any, seconds: float) -> Any:
    """A client that is not Dask's default: a default one stays the default even if connecting fails.

    Dask's own timeout ends once a port accepts, and it then waits for an answer for ever. So a thread
    connects, while this one keeps the time.
    """
    from distributed import Client

    client = Client.__new__(Client)  # in two steps, so that one that fails to connect can be closed
    outcome: futures.Future[None] = futures.Future()

    def connect() -> None:
        try:
            Client.__init__(client, address, timeout=seconds, set_as_default=False)
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=connect, name="itrim-connect", daemon=True).start()
    try:
        outcome.result(seconds + CONNECT_GRACE_SECONDS)
    except BaseException:
        _close(client)
        raise
    return client


def _close(client_or_cluster: Any) -> None:
    """Close it, and never fail, as the job's own outcome matters more."""
    with suppress(Exception):
        client_or_cluster.close(timeout=CLOSE_SECONDS)
    with suppress(Exception):
        stop_loop(client_or_cluster)


def _use(stack: ExitStack, client: Any, seconds: float) -> None:
    """Run this thread's computations on the client until the stack closes."""
    stack.callback(_close, client)
    stack.callback(make_current(client))
    _configuration.hold(stack, _unset_scheduler)
    stack.enter_context(_watching(client, seconds))


def _unset_scheduler() -> AbstractContextManager[Any] | None:
    """A scheduler that Dask's configuration names would win over a thread's client."""
    if dask.config.get("scheduler", None) in (None, "distributed", "dask.distributed"):
        return None
    return dask.config.set(scheduler=None)


@contextmanager
def _watching(client: Any, seconds: float) -> Iterator[None]:
    """Fail when tasks have no worker or the scheduler is silent. Dask itself would wait for ever."""
    troubles: list[str] = []
    watch = asyncio.run_coroutine_threadsafe(_watch(client, seconds, troubles), client.loop.asyncio_loop)
    try:
        yield
    except Exception:
        if not troubles:
            raise
        raise RunError(f"{troubles[0]} or raise --connect-timeout, and run the same command again.") from None
    finally:
        watch.cancel()


async def _watch(client: Any, seconds: float, troubles: list[str]) -> None:
    """Closing the client fails every wait on it. Done on its own event loop, that leaves the loop running."""
    answered = served = time.monotonic()
    while not troubles and client.status != "closed":
        await asyncio.sleep(min(WATCH_SECONDS, seconds / 2))
        try:
            async with asyncio.timeout(seconds):
                workers = await client.nthreads()
        except Exception:
            patience = max(seconds, SILENT_SECONDS)
            if time.monotonic() - answered > patience:
                troubles.append(f"The scheduler gave no answer for {patience:g} s. Restart it")
            continue
        answered = time.monotonic()
        if workers or not client.futures:
            served = answered
        elif answered - served > seconds:
            troubles.append(f"The cluster had no worker for {seconds:g} s. Start `dask worker`")
    await client.close()

"""Joining or starting a Dask cluster, and checking that its workers can do the job."""

import json
import logging
import math
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.base import get_scheduler
from dask.utils import parse_bytes

from ._stores.locations import shown
from ._version import __version__
from .errors import InputError, RunError

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 30.0
CONNECT_GRACE_SECONDS = 1.0  # for a client that has reached its scheduler to register there
WATCH_SECONDS = 2.0

_checked: "weakref.WeakKeyDictionary[Any, frozenset[str]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class ClusterOptions:
    """Where tasks run. Each field is a keyword of `clean` and a flag of the command."""

    scheduler: str | None = None
    scheduler_file: str | os.PathLike[str] | None = None
    workers: int | None = None
    worker_memory: str | int | None = None
    connect_timeout: float | None = None

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.scheduler, self.scheduler_file, self.workers)) > 1:
            raise InputError("Give only one of --scheduler, --scheduler-file and --workers.")
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers >= 1):
            raise InputError(f"--workers must be a whole number, 1 or more, not {self.workers!r}.")
        if self.worker_memory is not None:
            if self.workers is None:
                raise InputError("--worker-memory limits the workers that --workers starts: give both.")
            try:
                valid = parse_bytes(self.worker_memory) > 0
            except (ValueError, TypeError, AttributeError):
                valid = False
            if not valid:
                raise InputError(f"--worker-memory must be a size such as 2GB, not {self.worker_memory!r}.")
        if self.connect_timeout is not None:
            if self.scheduler is None and self.scheduler_file is None:
                raise InputError("--connect-timeout needs --scheduler or --scheduler-file.")
            if not 0 < self.connect_timeout < math.inf:
                raise InputError(f"--connect-timeout must be above 0 seconds, not {self.connect_timeout}.")


def active_client() -> Any:
    """The `distributed.Client` that would run a computation now, or None."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "run_on_scheduler") else None


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that the options ask for the active one, and check it."""
    with ExitStack() as stack:
        if options.workers is not None:
            _start(stack, options.workers, options.worker_memory)
        elif options.scheduler is not None or options.scheduler_file is not None:
            _join(stack, options)
        check_workers()
        yield


def _start(stack: ExitStack, workers: int, memory: str | int | None) -> None:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    # Even without a dashboard, scheduler and workers serve HTTP, by default on every interface.
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        memory_limit="auto" if memory is None else parse_bytes(memory),
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    client = _connect(cluster, CONNECT_SECONDS)
    _use(stack, client, CONNECT_SECONDS)
    client.register_worker_callbacks(_leave_ctrl_c_to_the_client)


def _use(stack: ExitStack, client: Any, seconds: float) -> None:
    """Run every computation on this client until the stack closes, and none after."""
    stack.enter_context(client)
    stack.enter_context(client.as_current())  # or a data frame would shuffle through one machine's disk
    stack.enter_context(dask.config.set(scheduler=client))
    stack.enter_context(_watching_workers(client, seconds))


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
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=connect, name="itrim-connect", daemon=True).start()
    try:
        outcome.result(seconds + CONNECT_GRACE_SECONDS)
    except BaseException:
        with suppress(Exception):
            client.close()
        raise
    return client


def _leave_ctrl_c_to_the_client() -> None:
    """A terminal sends Ctrl-C to the workers too, and each would print a traceback."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(stack: ExitStack, options: ClusterOptions) -> None:
    seconds = options.connect_timeout or CONNECT_SECONDS
    if options.scheduler_file is None:
        where, address = f"at {shown(str(options.scheduler))}", options.scheduler
    else:
        where = f"named in {options.scheduler_file}"
        address = _address_in(os.fspath(options.scheduler_file), seconds)
    try:
        client = _connect(address, seconds)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The scheduler {where} has no valid address ({error}). Give one like tcp://host:8786."
        ) from None
    except (OSError, MemoryError):  # Dask takes the first bytes of another server's answer for a length
        raise RunError(
            f"Cannot reach the scheduler {where} within {seconds:g} s. Check the address (not the "
            "dashboard's port) and that `dask scheduler` is running, or raise --connect-timeout."
        ) from None
    _use(stack, client, seconds)
    if not client.nthreads():
        client.submit(int, pure=False).result()  # waits for a worker, and wakes an adaptive cluster


@contextmanager
def _watching_workers(client: Any, seconds: float) -> Iterator[None]:
    """Fail when tasks have had no worker for this long. Dask itself would wait for ever."""
    from distributed import Future

    ended, deserted = threading.Event(), threading.Event()

    def watch() -> None:
        last_served = time.monotonic()
        with suppress(Exception):  # a lost scheduler fails the tasks by itself
            while not ended.wait(min(WATCH_SECONDS, seconds / 2)):
                if not client.futures or client.nthreads():
                    last_served = time.monotonic()
                elif time.monotonic() - last_served > seconds:
                    deserted.set()
                    # Closing the client instead would stop its event loop under whoever waits on it.
                    client.cancel([Future(key, client) for key in list(client.futures)], force=True)

    threading.Thread(target=watch, name="itrim-workers", daemon=True).start()
    try:
        yield
    except Exception:
        if not deserted.is_set():
            raise
        raise RunError(
            f"The cluster had no worker for {seconds:g} s. Start `dask worker` or raise --connect-timeout, "
            "and run the same command again."
        ) from None
    finally:
        ended.set()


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


def check_workers() -> None:
    """Fail unless the active cluster, if there is one, has this version of the package everywhere."""
    client = active_client()
    if client is None:
        return
    workers = frozenset(client.nthreads())
    if _checked.get(client) == workers:
        return

    # Nested, so that it travels by value and runs where the package is absent.
    def version():  # type: ignore[no-untyped-def]
        try:
            return __import__("itrim_dask").__version__
        except ImportError:
            return None

    # The scheduler needs the package too, to unpickle the tasks.
    found = {f"worker {address}": answer for address, answer in _ask(client, version).items()}
    found["scheduler"] = client.run_on_scheduler(version)
    for who, theirs in found.items():
        if theirs != __version__:
            has = "cannot import itrim_dask" if theirs is None else f"has itrim_dask {theirs}"
            raise RunError(
                f"The {who} {has}, and this job needs version {__version__}. "
                "Install that version on the scheduler and on every worker, and restart them."
            )
    _checked[client] = workers


def check_visible(paths: Mapping[str, str]) -> None:
    """Fail unless every worker sees these local paths. The keys say what each is for."""
    client = active_client()
    if client is None:
        return
    for what, path in paths.items():
        blind = [address for address, seen in _ask(client, os.path.exists, path).items() if not seen]
        if blind:
            raise RunError(
                f"The worker {blind[0]} cannot see {what} ({path}). Use a file system that every "
                "worker mounts at the same path, or object storage."
            )


def _ask(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """The answer of each worker. One that dies meanwhile is the scheduler's business."""
    return client.run(function, *arguments, on_error="ignore")

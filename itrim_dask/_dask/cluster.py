"""Which Dask cluster a job runs on, and whether its workers can do the job."""

import math
import os
import sys
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.config
from dask.base import get_scheduler
from dask.utils import parse_bytes

from .._version import __version__
from ..errors import InputError, RunError

_checked: "weakref.WeakKeyDictionary[Any, frozenset[str]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class ClusterOptions:
    """Where tasks run. Each field is a keyword of `clean` and an option of the command."""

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


def active_scheduler() -> Any:
    """The function that Dask would run tasks with, or None for its default."""
    # Dask imports `distributed` to look for a client, which takes longer than a small fit.
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return get_scheduler()
    return None


def active_client() -> Any:
    """The `distributed.Client` that would run a computation now, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        client: Any = getattr(get_scheduler(), "__self__", None)
    except RuntimeError as error:
        raise InputError(
            f"Dask cannot run tasks here ({error}). Start a Client, or with an asynchronous one, make this "
            "call through `asyncio.to_thread`."
        ) from None
    if not hasattr(client, "run_on_scheduler"):
        return None
    if client.status in ("closing", "closed"):
        raise RunError(
            "Dask's active client is closed, or has lost its scheduler. Start a new Client, and take the old "
            "one out of Dask's `scheduler` setting."
        )
    return client


def is_in_task() -> bool:
    """Whether this thread is running a task of a cluster."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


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

"""Run a task per chunk on the active Dask scheduler, and merge the results in a tree."""

import contextvars
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import dask.local
import dask.multiprocessing
import dask.threaded
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key
from threadpoolctl import ThreadpoolController

from .._internals import forget_thread_pools
from .annotations import with_annotations
from .cluster import active_scheduler, is_in_task

T = TypeVar("T")
Get = Callable[..., Any]

FAN_IN = 8
# A cluster reports progress through a future for each node of a tier that has at most this many nodes.
MOST_TICKS = 256
_LOCAL_SCHEDULERS = (dask.threaded.get, dask.local.get_sync, dask.multiprocessing.get)

if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=forget_thread_pools)


class SharedChanges:
    """Changes to the whole process, undone in reverse order once the last job that needs them ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.jobs = 0
        self._changes = ExitStack()

    def hold(self, stack: ExitStack, change: Callable[[], AbstractContextManager[Any] | None]) -> None:
        """Make a change that lasts until `stack` closes. Another job's may leave it nothing to do."""
        with self._lock:
            if made := change():
                self._changes.enter_context(made)
            if made or self.jobs:
                self.jobs += 1
                stack.callback(self._release)

    def _release(self) -> None:
        with self._lock:
            self.jobs -= 1
            if not self.jobs:
                self._changes.close()


_blas = SharedChanges()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore it.

    Some libraries count threads per calling thread, so each user sets its own limit. Others count
    per process, and threadpoolctl then obeys only the thread that set the limit first. Tasks end in
    any order, so a thread of its own holds that limit from the first user's start to the last one's end.
    """
    with ExitStack() as stack:
        _blas.hold(stack, lambda: None if _blas.jobs else _limit_in_another_thread())
        with _limit():
            yield


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def _limit_in_another_thread() -> Iterator[None]:
    held, released = threading.Event(), threading.Event()

    def hold() -> None:
        try:
            with _limit():
                held.set()
                released.wait()
        finally:
            held.set()

    _controller()  # imports here, not in the thread
    thread = threading.Thread(target=hold, name="itrim-blas-limit", daemon=True)
    thread.start()
    try:
        held.wait()
        yield
    finally:
        released.set()
        thread.join()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def _limited(function: Callable[..., T], *arguments: Any) -> T:
    with one_blas_thread():
        return function(*arguments)


def local_scheduler() -> Get:
    """Return the scheduler for tasks on the client's own data: threads, unless the user asked for none."""
    return dask.local.get_sync if active_scheduler() is dask.local.get_sync else dask.threaded.get


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Call `function` on each item with the `local_scheduler`. It sees the caller's context variables."""
    contexts = [(contextvars.copy_context(), at) for at in range(len(items))]
    return reduce_tasks(
        lambda context, at: [context.run(function, items[at])],
        contexts,
        lambda parts: [result for part in parts for result in part],
        get=local_scheduler(),
    )


def _tick(_: object) -> None:
    """Lets the client wait for a result without keeping it in a worker's memory."""


def reduce_tasks(
    work: Callable[..., T],
    arguments: Sequence[Sequence[Any]],
    merge: Callable[[list[T]], T],
    *,
    graph: Mapping[Key, Any] | None = None,
    on_done: Callable[[int], None] | None = None,
    get: Get | None = None,
    fan_in: int = FAN_IN,
) -> T:
    """Run `work(*args)` for each entry of `arguments`, and `merge` the results in order.

    An argument may be a Dask `Task`, such as `Chunk.read`, that refers to keys of `graph`.
    `on_done` receives the number of entries finished so far. If it raises, or on Ctrl-C, the
    remaining tasks are cancelled.
    """
    tasks: dict[Key, Any] = dict(graph or {})
    tiers = _add_tree(tasks, work, arguments, merge, fan_in)
    tops = list(tiers[-1])
    get = get or active_scheduler() or (dask.threaded.get if len(tasks) > 1 else dask.local.get_sync)
    client = getattr(get, "__self__", None)
    with one_blas_thread():
        if hasattr(client, "cancel"):
            watched = next(tier for tier in tiers if len(tier) <= MOST_TICKS)
            results = _run_on_cluster(client, tasks, tops, watched if on_done else {}, on_done)
        elif on_done and get in _LOCAL_SCHEDULERS:
            results = _run_locally(get, tasks, tops, tiers[0], on_done)
        else:
            results = get(tasks, tops)
            if on_done:
                on_done(len(arguments))
        # The caller makes the last merge, so no worker holds the whole result, and its parts travel early.
        return merge(list(results)) if len(tops) > 1 else results[0]


def _add_tree(
    tasks: dict[Key, Any],
    work: Callable[..., T],
    arguments: Sequence[Sequence[Any]],
    merge: Callable[[list[T]], T],
    fan_in: int,
) -> list[dict[Key, int]]:
    """Return the tiers, up to one of at most `fan_in` nodes. Each maps a node to the entries below it."""
    name = uuid.uuid4().hex
    tier: dict[Key, int] = {}
    for index, entry in enumerate(arguments):
        key: Key = (f"itrim-chunk-{name}", index)
        tasks[key] = Task(key, _limited, work, *entry)
        tier[key] = 1
    tiers = [tier]
    while len(tier) > fan_in:
        below, tier = list(tier), {}
        step = min(fan_in, -(-len(below) // fan_in))
        for at in range(0, len(below), step):
            children = below[at : at + step]
            key = (f"itrim-merge-{name}", len(tiers), at)
            tasks[key] = Task(key, _limited, merge, List(*map(TaskRef, children)))
            tier[key] = sum(tiers[-1][child] for child in children)
        tiers.append(tier)
    return tiers


def _run_locally(
    get: Get,
    tasks: dict[Key, Any],
    tops: list[Key],
    watched: Mapping[Key, int],
    on_done: Callable[[int], None],
) -> Any:
    done = 0

    def after_task(key: Key, *_: Any) -> None:
        nonlocal done
        if key in watched:
            done += 1
            on_done(done)

    return get(tasks, tops, callbacks=[(None, None, None, after_task, None)], optimize_graph=False)


def _run_on_cluster(
    client: Any,
    tasks: dict[Key, Any],
    tops: list[Key],
    watched: Mapping[Key, int],
    on_done: Callable[[int], None] | None,
) -> Any:
    from distributed import LocalCluster, as_completed, worker_client

    name = f"itrim-tick-{uuid.uuid4().hex}"
    sizes: dict[Key, int] = {}
    for index, (node, size) in enumerate(watched.items()):
        tasks[name, index] = Task((name, index), _tick, TaskRef(node))
        sizes[name, index] = size
    futures = client.get(with_annotations(tasks, name), [*tops, *sizes], sync=False)
    # Local workers are certain to be reachable, which spares the band a detour through the scheduler.
    direct = isinstance(client.cluster, LocalCluster) or None
    results, done = {}, 0
    try:
        # A task that kept its worker's thread could wait for ever for a thread to run these.
        with worker_client() if is_in_task() else nullcontext():
            for future in as_completed(futures, loop=client.loop):
                if future.key not in sizes:
                    results[future.key] = client.gather(future, direct=direct)
                    future.release()
                elif on_done and future.status == "finished":  # otherwise a top carries the error
                    done += sizes[future.key]
                    on_done(done)
    finally:
        # This ends unfinished tasks too. `Client.cancel` can make the scheduler drop the whole client.
        for future in futures:
            future.release()
    return [results[top] for top in tops]

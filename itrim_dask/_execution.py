"""Run a task per chunk on the active Dask scheduler, and merge the results in a tree."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import dask.local
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Get = Callable[..., Any]

FAN_IN = 8
# A cluster reports progress through one future per node of a tree level with at most this many nodes.
MOST_TICKS = 256
_LOCAL_SCHEDULERS = (dask.threaded.get, dask.local.get_sync, dask.multiprocessing.get)


class _BlasLimit:
    """Limits BLAS to one thread, and restores it.

    Some libraries count threads per calling thread, so each user sets its own limit. Others count
    per process, and threadpoolctl then obeys only the thread that set the limit first. Tasks end in
    any order, so a thread of its own holds that limit from the first user's start to the last one's end.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._holder = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._holder.enter_context(_limit_in_another_thread())
            self._users += 1
        try:
            with _limit():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._holder.close()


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


one_blas_thread = _BlasLimit()


def _limited(function: Callable[..., T], *arguments: Any) -> T:
    with one_blas_thread():
        return function(*arguments)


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
    name = uuid.uuid4().hex
    tasks: dict[Key, Any] = dict(graph or {})
    level: dict[Key, int] = {}  # node -> entries below it
    for index, entry in enumerate(arguments):
        key: Key = (f"itrim-chunk-{name}", index)
        tasks[key] = Task(key, _limited, work, *entry)
        level[key] = 1
    levels = [level]
    while len(level) > 1:
        below, level = list(level), {}
        for at in range(0, len(below), fan_in):
            children = below[at : at + fan_in]
            key = (f"itrim-merge-{name}", len(levels), at)
            tasks[key] = Task(key, _limited, merge, List(*map(TaskRef, children)))
            level[key] = sum(levels[-1][child] for child in children)
        levels.append(level)
    (root,) = level

    get = get or get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    if hasattr(client, "cancel"):
        watched = next(level for level in levels if len(level) <= MOST_TICKS)
        return _run_on_cluster(client, tasks, root, watched if on_done else {}, on_done)
    with one_blas_thread():
        if on_done and get in _LOCAL_SCHEDULERS:
            return _run_locally(get, tasks, root, levels[0], on_done)
        result = get(tasks, root)
    if on_done:
        on_done(len(arguments))
    return result


def _run_locally(
    get: Get, tasks: dict[Key, Any], root: Key, watched: Mapping[Key, int], on_done: Callable[[int], None]
) -> Any:
    done = 0

    def after_task(key: Key, *_: Any) -> None:
        nonlocal done
        if key in watched:
            done += 1
            on_done(done)

    return get(tasks, root, callbacks=[(None, None, None, after_task, None)], optimize_graph=False)


def _run_on_cluster(
    client: Any,
    tasks: dict[Key, Any],
    root: Key,
    watched: Mapping[Key, int],
    on_done: Callable[[int], None] | None,
) -> Any:
    from distributed import as_completed

    name = f"itrim-tick-{uuid.uuid4().hex}"
    sizes: dict[Key, int] = {}
    for index, (node, size) in enumerate(watched.items()):
        tasks[name, index] = Task((name, index), _tick, TaskRef(node))
        sizes[name, index] = size
    futures = client.get(tasks, [root, *sizes], sync=False)
    try:
        if on_done:
            done = 0
            for future in as_completed(futures[1:], loop=client.loop):
                if future.status != "finished":
                    break  # the root carries the error
                done += sizes[future.key]
                on_done(done)
        return futures[0].result()
    except BaseException:
        if client.status == "running":
            client.cancel(futures)
        raise

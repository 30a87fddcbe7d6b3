"""Every private name of another package that this one needs, for want of a public way.

`tests/test_internals.py` uses each, so that a release which drops one fails there first.
Imports are inside the functions: such a release then breaks only the feature that needs the name.
"""

import pickle
import threading
from collections.abc import Callable, Coroutine, Mapping
from functools import partial
from hashlib import sha256
from typing import Any, TypeVar

T = TypeVar("T")


# Dask


def as_task_objects(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """The graph with its tuples turned into the classes of `dask.task_spec`."""
    from dask._task_spec import convert_legacy_graph

    return convert_legacy_graph(dict(graph))


def are_co_aligned(first: Any, second: Any) -> bool:
    """Whether two Dask frames or series are computed row by row from the same partitions."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(first.expr, second.expr))


def open_shuffle_test() -> Callable[[Any], bool]:
    """A test for the task that stands for a shuffle whose rows stay in the order in which they arrive.

    It goes by classes, whose loss is an ImportError. A task's name could change unnoticed.
    """
    from dask.dataframe.shuffle import maybe_buffered_partd
    from distributed.shuffle._core import P2PBarrierTask
    from distributed.shuffle._shuffle import DataFrameShuffleSpec

    def is_open_shuffle(task: Any) -> bool:
        if isinstance(task, P2PBarrierTask):
            return isinstance(task.spec, DataFrameShuffleSpec)
        function = task[0] if isinstance(task, tuple) and task else getattr(task, "func", None)
        return isinstance(function, maybe_buffered_partd)

    return is_open_shuffle


def zarr_behind(array: Any) -> Any:
    """The Zarr array of an untouched `dask.array.from_zarr`, which is much cheaper to read directly.

    It goes by the names of layers. If those change, the array is merely read through Dask.
    """
    import zarr

    layers, key = getattr(array.dask, "layers", {}), f"original-{array.name}"
    if not array.name.startswith("from-zarr-") or set(layers) != {array.name, key}:
        return None
    stored = layers[key].get(key)
    is_same = isinstance(stored, zarr.Array) and (stored.shape, stored.dtype) == (array.shape, array.dtype)
    return stored if is_same and not any(layer.annotations for layer in layers.values()) else None


def forget_thread_pools() -> None:
    """Make Dask start new threads. A forked process inherits the pools, but none of their threads."""
    from dask import threaded

    threaded.default_pool, threaded.pools_lock = None, threading.Lock()
    threaded.pools.clear()


# s3fs


def s3_listing(fs: Any, path: str, *, deep: bool) -> list[str]:
    """Return the paths below a prefix. If there are none, `ls` would go on to list the whole parent."""
    from fsspec.asyn import sync

    entries = sync(fs.loop, fs._lsdir, path, refresh=True, delimiter="" if deep else "/")
    fs.invalidate_cache(path)
    return [entry["name"] for entry in entries]


def s3_copy(fs: Any, source: str, target: str) -> None:
    """Copy an object of up to 5 GB. `cp_file` would first ask for its size."""
    from fsspec.asyn import sync

    sync(fs.loop, fs._copy_basic, source, target)


# distributed


def make_current(client: Any) -> Callable[[], None]:
    """Make this the thread's client, and return what undoes that.

    `Client.as_current` would also change the configuration of the whole process.
    """
    from distributed.client import _current_client

    return partial(_current_client.reset, _current_client.set(client))


def stop_loop(client_or_cluster: Any) -> None:
    """End the thread and the sockets that a client or cluster keeps if it has closed itself."""
    client_or_cluster._loop_runner.stop()


# Numba


def numba_caches(function: Any, stamp: bytes) -> list[Any]:
    """Return Numba's caches for `function`: in NUMBA_CACHE_DIR or else beside it, and the user's own.

    `cache=True` would not read a folder that it cannot write to. An entry holds while `stamp` is the same.
    """
    from numba.core import caching, config, serialize
    from numba.core.runtime import rtsys

    def cache_in(place: Any) -> Any:
        class Locator(place):
            from_function = classmethod(lambda cls, function, file: cls(function, file))

            def get_source_stamp(self) -> bytes:
                return stamp

        class Entry(caching.CompileResultCacheImpl):
            _locator_classes = [Locator]  # noqa: RUF012

            def reduce(self, result: Any) -> Any:
                code = serialize.dumps(super().reduce(result))
                return sha256(stamp + code).digest(), code

            def rebuild(self, context: Any, stored: Any) -> Any:
                digest, code = stored
                is_sound = digest == sha256(stamp + code).digest()  # damaged code would crash the process
                return super().rebuild(context, pickle.loads(code)) if is_sound else None

        class Cache(caching.Cache):
            _impl_class: Any = Entry

            def load_overload(self, signature: Any, context: Any) -> Any:
                rtsys.initialize(context)  # Numba would also import all that it needs only to compile
                return self._load_overload(signature, context)

        return Cache(function)

    first = caching.UserProvidedCacheLocator if vars(config)["CACHE_DIR"] else caching.InTreeCacheLocator
    return [cache_in(first), cache_in(caching.UserWideCacheLocator)]


def compile_with_callers(function: Any, options: Mapping[str, Any]) -> Any:
    """Return `numba.njit(function)` for a function that is optimised only as a part of its callers.

    Numba would optimise it and make machine code for it, with all that it calls, at every depth of the calls.
    It would also compile it anew for each constant among its arguments.
    """
    import numba
    from numba.core import codegen, compiler

    class Unfinished(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class Pipeline(compiler.Compiler):
        def compile_extra(self, func: Any) -> Any:
            context, self.state.flags.no_compile = self.state.targetctx, True
            self.state.library = Unfinished(context.codegen(), func.__qualname__)
            # Numba knows a compiled function by a built-in method, which nobody calls here.
            result = super().compile_extra(func)._replace(entry_point=object().__sizeof__)
            context.insert_user_function(result.entry_point, result.fndesc, [result.library])
            return result

    options = {**options, "pipeline_class": Pipeline, "no_cpython_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    if template := getattr(dispatcher, "get_call_template", None):  # else NUMBA_DISABLE_JIT is set
        dispatcher.get_call_template = lambda kinds, named: template(
            [*map(numba.types.unliteral, kinds)], named
        )
    return dispatcher


def set_numba_cache(dispatcher: Any, cache: Any) -> None:
    dispatcher._cache = cache


# Zarr and fsspec


def wait_for(call: Coroutine[Any, Any, T]) -> T:
    """The result of a store's coroutine, run on Zarr's event loop, to which its connections belong."""
    from zarr.core.sync import sync

    return sync(call)


def unwrapped(store: Any) -> Any:
    """The Zarr store inside any `WrapperStore`s."""
    from zarr.storage import WrapperStore

    while isinstance(store, WrapperStore):
        store = store._store
    return store


def find_files(fs: Any, root: str) -> dict[str, Any]:
    """`fs.find` with details, for the asynchronous file system of a Zarr store."""
    return wait_for(fs._find(root, detail=True))


# xarray


def is_loaded(variable: Any) -> bool:
    """Whether the values of an `xarray.Variable` are in memory."""
    return bool(variable._in_memory)

"""The shelf, on which regrouped data waits for its fits."""

import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, ClassVar, TypeVar, cast
from weakref import WeakKeyDictionary, WeakValueDictionary

import dask

from .._dask.cluster import check_visible
from .._dask.tasks import reduce_tasks
from .._progress import Listener, ProgressEvent
from .._sources.options import ReadOptions
from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.temporary import TemporaryFolder
from ..errors import InputError, RunError

Entry = Sequence[Any]
Graph = Mapping[Any, Any]
T = TypeVar("T")
Calls = tuple[list[Entry], int]
"""A function and its arguments for each entry, and how many of them only recall finished work."""
_REMEDY = (
    "Choose a folder with room that every worker sees: spill_dir, or Dask's setting temporary-directory."
)


def temporary_folder(
    parent: Location | None = None, storage_options: Mapping[str, Any] | None = None
) -> TemporaryFolder:
    parent = parent or dask.config.get("temporary-directory", None)
    try:
        return TemporaryFolder(parent, storage_options)
    except OSError as error:
        place = shown(parent) if parent else "the temporary folder"
        raise InputError(f"Cannot regroup the data in {place}: {_reason(error)}. {_REMEDY}") from None


def write_temporary(temporary: TemporaryFolder, name: str, content: Any) -> None:
    """Not flushed to the disk, since nothing resumes from it."""
    folder = temporary.folder
    try:
        if folder.is_local:
            # Without truncating: two threads that compute one lazy result write the same bytes.
            with open(
                os.open(folder.of(name), os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "wb"
            ) as file:
                file.write(content)
        else:
            folder.write(name, bytes(content))
    except OSError as error:
        raise RunError(f"Cannot regroup the data in {folder.path}: {_reason(error)}. {_REMEDY}") from None


class LazyFolder:
    """The temporary folder of a lazy result, which may be pickled and then outlive its original."""

    _lock = threading.Lock()
    _owned: ClassVar[WeakValueDictionary[str, TemporaryFolder]] = WeakValueDictionary()
    _of_client: ClassVar[WeakKeyDictionary[Any, set[TemporaryFolder]]] = WeakKeyDictionary()

    def __init__(self) -> None:
        self._temporary: TemporaryFolder | None = None
        self.open()

    def open(self) -> TemporaryFolder:
        """Return the folder, or a new one if it is gone. Every computation writes its files anew."""
        with self._lock:
            if not (self._temporary and self._temporary.folder.has()):
                self._temporary = temporary_folder()
                self._owned[self._temporary.folder.path] = self._temporary
            return self._temporary

    def __getstate__(self) -> TemporaryFolder:
        """A cluster may still work after the result is dropped, so its client keeps the folder too."""
        if distributed := sys.modules.get("distributed"):
            with suppress(ValueError):
                self._of_client.setdefault(distributed.default_client(), set()).add(self.open())
        return self.open()

    def __setstate__(self, copy: TemporaryFolder) -> None:
        self._temporary = self._owned.get(copy.folder.path, copy)


class Shelf(ABC):
    """Runs the stages of a fit, and holds the files that one stage leaves for the next.

    Tasks receive a copy of it to write with. A `TemporaryShelf` forgets all at its end, unlike a ledger.
    """

    def __init__(self, listener: Listener | None) -> None:
        self.listener = listener
        self.ran: set[str] = set()
        """The stages that had work to do."""
        self.n_passes = 0
        """The reads of the source so far."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "listener": None, "ran": set()}

    @property
    @abstractmethod
    def folder(self) -> Folder: ...

    @abstractmethod
    def write(self, name: str, content: Any) -> None:
        """Write bytes, or a buffer of them."""

    @abstractmethod
    def _calls(self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry]) -> Calls:
        """Return the calls for these entries, and note the stage if it has work to do."""

    def count_passes(self, count: int) -> None:
        self.n_passes += count

    def run(
        self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry], graph: Graph
    ) -> list[bytes]:
        """Return `work(*entry)` for each entry, from a task each. Entries may refer to tasks of `graph`."""
        return self.reduce(stage, work, entries, graph, _listed, _joined) if entries else []

    def reduce(
        self,
        stage: str,
        work: Callable[..., bytes],
        entries: Sequence[Entry],
        graph: Graph,
        parse: Callable[[bytes], T],
        merge: Callable[[list[T]], T],
    ) -> T:
        """Do as `run` does, but `parse` and `merge` the results on the workers."""
        listener, number = self.listener, self.n_passes + (stage != "assemble")
        calls, finished = self._calls(stage, work, entries)

        def tick(done: int) -> None:
            if listener:
                listener(ProgressEvent(stage, number, max(done, finished), len(entries)))

        tick(0)
        return reduce_tasks(
            partial(_call, parse), calls, merge, graph=graph, on_done=tick if listener else None
        )


class TemporaryShelf(Shelf):
    """Its folder is made when the first stage runs."""

    def __init__(self, read: ReadOptions, listener: Listener | None) -> None:
        super().__init__(listener)
        self._read, self._temporary = read, cast(TemporaryFolder | None, None)

    @property
    def folder(self) -> Folder:
        return self._open().folder

    def _open(self) -> TemporaryFolder:
        if self._temporary is None:
            self._temporary = temporary_folder(self._read.spill_dir, self._read.storage_options)
            if (folder := self._temporary.folder).is_local:
                check_visible({"the folder for regrouped data, which spill_dir chooses": folder.path})
        return self._temporary

    def write(self, name: str, content: Any) -> None:
        write_temporary(self._open(), name, content)

    def _calls(self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry]) -> Calls:
        self._open()
        self.ran.add(stage)
        return [(work, *entry) for entry in entries], 0

    def close(self) -> None:
        if self._temporary:
            self._temporary.close()


def temporary_shelf(read: ReadOptions, listener: Listener | None) -> closing[TemporaryShelf]:
    return closing(TemporaryShelf(read, listener))


def run_all(calls: Sequence[Entry]) -> list[Any]:
    """Return the results of these calls, each a function and its arguments, from a task each."""
    return reduce_tasks(partial(_call, _listed), calls, _joined) if calls else []


def _call(parse: Callable[[Any], T], function: Callable[..., Any], *arguments: Any) -> T:
    return parse(function(*arguments))


def _listed(result: T) -> list[T]:
    return [result]


def _joined(parts: list[list[T]]) -> list[T]:
    return [result for part in parts for result in part]


def read_ranges(
    folder: Folder, names: Sequence[str], starts: Sequence[int], stops: Sequence[int]
) -> Iterator[bytes]:
    """A range of bytes from each file. An object store gets the requests at once."""
    paths = [folder.of(name) for name in names]
    try:
        contents = (
            map(_read_local, paths, starts, stops)
            if folder.is_local
            else folder.fs.cat_ranges(paths, list(starts), list(stops))
        )
        for path, content, start, stop in zip(paths, contents, starts, stops, strict=True):
            if isinstance(content, Exception):
                raise content
            if len(content) != stop - start:
                raise RunError(f"The temporary file {path} is cut short. Remove its folder, and run again.")
            yield content
    except FileNotFoundError:
        raise RunError(f"A worker cannot find the regrouped data in {folder.path}. {_REMEDY}") from None


def _read_local(path: str, start: int, stop: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(stop - start)


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else type(error).__name__

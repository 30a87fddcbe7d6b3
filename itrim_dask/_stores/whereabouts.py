"""Where an open array, store, dataset or Dask collection reads from.

Whatever a worker needs to find the data is in the object's pickle. So a pickler walks the object, and
notes the stores, files and paths that it meets. That needs no knowledge of how a library nests them.
"""

import io
import os
import posixpath
import re
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from dask.base import is_dask_collection
from fsspec import AbstractFileSystem, FSMap
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

from .._internals import unwrapped
from .folder import Folder

# Their code reads no file but those that it is handed.
_PLAIN_LIBRARIES = {
    *sys.stdlib_module_names,
    *("cloudpickle", "toolz", "cytoolz", "dask", "distributed", "zarr", "numcodecs", "fsspec", "itrim_dask"),
    *("numpy", "scipy", "pandas", "pyarrow", "xarray", "cftime", "netCDF4", "h5netcdf", "h5py", "obstore"),
}
_STORAGE_LIBRARIES = ("xarray", "zarr", "h5py", "fsspec", "obstore", "pyarrow")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_MOST_PATH_CHARACTERS = 4096
_BUCKET_PROTOCOLS = {"S3Store": "s3", "GCSStore": "gs", "AzureStore": "az"}


@dataclass
class Whereabouts:
    """What is known of where a source is stored."""

    places: list[Folder] = field(default_factory=list)
    locations: list[str] = field(default_factory=list)
    """Paths, URLs and patterns that it was opened from."""
    mentions: set[str] = field(default_factory=set)
    """Other text in it, which may be the path or URL of a file that it reads."""
    references: list[Callable[[], Iterable[str]]] = field(default_factory=list)
    """Each lists the files that the chunks of a virtual store lie in. That may take a while."""
    unknown_store: str | None = None
    """The class of a store that could be anywhere."""
    unknown_code: str | None = None
    """A function or class that could read any file."""

    def add_path(self, fs: Any, path: str) -> None:
        """Note a path in a file system, looking through those that only wrap another."""
        inner = getattr(fs, "sync_fs", None)
        protocols = fs.protocol if isinstance(fs.protocol, tuple | list) else [fs.protocol]
        if isinstance(inner, AbstractFileSystem):
            self.add_path(inner, path)
        elif isinstance(fs, DirFileSystem):
            self.add_path(fs.fs, f"{fs.path}/{path}")
        elif "reference" in protocols:
            self.references.append(partial(_referenced, fs))
        elif {"zip", "tar", "libarchive"} & {*protocols}:
            archive = getattr(fs, "of", None)
            if hasattr(archive, "fs"):
                self.add_path(archive.fs, archive.path)  # type: ignore[union-attr]
            else:
                self.unknown_store = type(fs).__name__
        elif isinstance(inner := getattr(fs, "fs", None), AbstractFileSystem):  # a cache
            self.add_path(inner, path)
        elif isinstance(fs, LocalFileSystem):
            self.places.append(Folder.at(path or "/"))
        else:
            self.places.append(Folder(fs, path if "://" in path else posixpath.normpath(path)))

    def add_store(self, outer: Any, path: str) -> None:
        """Note the node at `path` in a Zarr store."""
        from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, ZipStore

        store, known = unwrapped(outer), len(self.places)
        if isinstance(store, LocalStore):
            self.places.append(Folder.at(os.path.join(store.root, path)))
        elif isinstance(store, ZipStore):
            self.places.append(Folder.at(store.path))
        elif isinstance(store, FsspecStore):
            self.add_path(store.fs, f"{store.path}/{path}".removesuffix("/"))
        elif isinstance(store, ObjectStore):
            self._add_obstore(store.store, path)
        elif _library(type(store)) == "icechunk":
            # No output can hold a repository, but it may hold the files of virtual chunks.
            self.references.append(store.session.all_virtual_chunk_locations)
        elif type(store) is MemoryStore:
            self.walk(vars(store))  # its mapping may be one of files
        else:
            self.unknown_store = type(store).__name__
        # A subclass or a wrapper may take its keys from somewhere else.
        if any(place.is_local and not os.path.exists(place.path) for place in self.places[known:]):
            self.unknown_store = type(outer).__name__

    def _add_obstore(self, store: Any, path: str) -> None:
        kind, inside = type(store).__name__, f"{getattr(store, 'prefix', None) or ''}/{path}"
        config = getattr(store, "config", {})
        if kind == "LocalStore":
            self.places.append(Folder.at(inside))
        elif kind in _BUCKET_PROTOCOLS and (bucket := config.get("bucket") or config.get("container_name")):
            self.mentions.add(f"{_BUCKET_PROTOCOLS[kind]}://{bucket}/{inside.strip('/')}")
        elif kind != "MemoryStore":
            self.unknown_store = kind

    def add_source(self, source: Any) -> None:
        """Note all that an object reads from."""
        from zarr.abc.store import Store

        kind, library = type(source), _library(type(source))
        if library == "polars" and hasattr(kind, "explain"):
            self._add_plan(source.explain(optimized=False))
        elif (
            is_dask_collection(source)
            or isinstance(source, Store | np.ndarray)
            or library in _STORAGE_LIBRARIES
            or (hasattr(kind, "__arrow_c_stream__") and library not in ("pandas", "polars"))
        ):
            self.walk(source)
        # Anything else holds its rows in memory.

    def _add_plan(self, plan: str) -> None:
        """Note the files of a query of polars. Of many, its plan shows only the first."""
        self.mentions.update(
            path for paths in re.findall(r"SCAN \[(.*)\]", plan) for path in paths.split(", ")
        )
        if "PYTHON" in plan or "other source" in plan:
            self.unknown_code = "LazyFrame"

    def walk(self, value: Any, *, is_leaf: bool = True) -> None:
        """Note all that `value` holds. Only a leaf of a Dask graph is taken to read files by itself."""
        try:
            _Walker(self, is_leaf).dump(value)
        except Exception:  # a pickle can fail in any way
            self.unknown_code = self.unknown_code or type(value).__name__


class _Discard(io.RawIOBase):
    """A file that keeps nothing."""

    def write(self, data: Any) -> int:
        return 0


class _Walker(cloudpickle.Pickler):
    """A pickler that writes nothing, and notes what it meets in `found`."""

    def __init__(self, found: Whereabouts, is_leaf: bool) -> None:
        super().__init__(_Discard())
        self._found, self._is_leaf = found, is_leaf

    def persistent_id(self, value: Any) -> int | None:
        """Called for every object. The walk goes into it if the answer is None."""
        if isinstance(value, str | os.PathLike):
            if len(text := os.fsdecode(value)) < _MOST_PATH_CHARACTERS:
                self._found.mentions.add(text)
            return None
        if type(value) in (int, float, tuple, list, dict, slice, bool, types.NoneType):
            return None
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            if self._is_leaf and _library(value) not in _PLAIN_LIBRARIES:
                self._found.unknown_code = value.__name__
            return None
        return 0 if self._note(value) else None

    def _note(self, value: Any) -> bool:
        """Note an object of a known kind. Returns whether there is no more to find in it."""
        import zarr
        from zarr.abc.store import Store
        from zarr.storage import ObjectStore, StorePath

        found, library = self._found, _library(type(value))
        if isinstance(value, zarr.Array | zarr.Group | zarr.AsyncArray | zarr.AsyncGroup | StorePath):
            found.add_store(value.store, value.path)
        elif isinstance(value, Store):
            found.add_store(value, "")
        elif isinstance(value, FSMap):
            found.add_path(value.fs, value.root)
        elif library == "obstore" and type(value).__name__.endswith("Store"):
            found.add_store(ObjectStore(value), "")
        elif isinstance(value, np.ndarray):
            found.locations += _mapped_file(value)
        elif library == "h5py" and hasattr(value, "file"):
            found.mentions.add(value.file.filename)
        elif library == "xarray":
            found.locations += _opened_from(value)
            return False
        elif library == "dask" and is_dask_collection(value):
            return self._note_collection(value)
        else:
            in_memory = library == "pandas" or (library == "pyarrow" and hasattr(value, "nbytes"))
            return in_memory or isinstance(value, (AbstractFileSystem, *_LOCKS))
        return True

    def _note_collection(self, collection: Any) -> bool:
        found = self._found
        if hasattr(type(collection), "divisions"):
            for node in collection.expr.walk():
                with suppress(ValueError):  # it has no such operand
                    path = node.operand("path")
                    found.locations += [os.fspath(path)] if isinstance(path, str | os.PathLike) else []
                inputs = {id(one) for one in node.dependencies()}
                found.walk([one for one in node.operands if id(one) not in inputs], is_leaf=not inputs)
        elif hasattr(graph := getattr(collection, "dask", None), "layers"):
            for name, layer in graph.layers.items():  # type: ignore[union-attr]
                found.walk(layer, is_leaf=not graph.dependencies[name])  # type: ignore[union-attr]
        else:
            return False
        return True


def _library(value: Any) -> str:
    return (getattr(value, "__module__", None) or "builtins").partition(".")[0]


def _mapped_file(array: Any) -> list[str]:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return [os.fspath(array.filename)] if isinstance(array, np.memmap) and array.filename else []


def _opened_from(value: Any) -> list[str]:
    """The file that xarray names as an object's source. For a virtual store it names none, or the root."""
    encoding = getattr(value, "encoding", None)
    source = encoding.get("source") if isinstance(encoding, dict) else None
    is_named = isinstance(source, str) and source.rpartition("://")[2].strip("/.")
    return [source] if is_named and not str(source).startswith("reference:") else []  # type: ignore[list-item]


def _referenced(fs: Any) -> Iterator[str]:
    """The files that kerchunk's references point into."""
    for key in fs.references:
        with suppress(KeyError):  # an absent chunk
            reference = fs.references[key]
            if isinstance(reference, list | tuple) and isinstance(reference[0], str):
                yield reference[0]

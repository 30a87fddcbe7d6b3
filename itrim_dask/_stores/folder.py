"""A folder on any file system, with the few operations that object stores share with disks."""

import errno
import json
import os
import posixpath
import shutil
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from glob import has_magic
from pathlib import Path
from typing import Any, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from .._internals import s3_copy, s3_listing
from ..errors import InputError
from .latency import together
from .locations import MOST_NAME_BYTES, Location, make_parent, resolve, write_whole


@dataclass(frozen=True)
class Folder:
    """A picklable folder. Names are relative to it, and no answer comes from a cached listing."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str

    @classmethod
    def at(cls, location: Location, storage_options: Mapping[str, Any] | None = None) -> Self:
        """The folder at a path or URL, with symbolic links followed."""
        fs, path = resolve(location, storage_options)
        if isinstance(fs, LocalFileSystem):
            return cls(fs, os.path.realpath(path))
        return cls(fs, path if "://" in path else posixpath.normpath(path))  # HTTP paths are whole URLs

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def _is_s3(self) -> bool:
        """s3fs spends up to three requests on a question that one answers, so it is asked in other ways."""
        return isinstance(self.fs, getattr(sys.modules.get("s3fs"), "S3FileSystem", ()))

    def __truediv__(self, name: str) -> "Folder":
        return replace(self, path=self.of(name))

    def of(self, name: str) -> str:
        return f"{self.path}/{name}" if name else self.path

    def has(self, name: str = "") -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.of(name)))

    def is_file(self) -> bool:
        if not self._is_s3:
            return bool(self.fs.isfile(self.path))
        with suppress(FileNotFoundError, PermissionError):
            return "/" in self.path and self.fs.metadata(self.path) is not None
        return False

    def listed(self) -> "Folder":
        """Return a view for many questions at one moment. On S3, one listing answers them all."""
        if not self._is_s3:
            return self
        with suppress(FileNotFoundError):
            return _Listed(self.fs, self.path, set(s3_listing(self.fs, self.path, deep=True)))
        return self

    def names(self) -> list[str]:
        """The files and folders directly inside."""
        self.fs.invalidate_cache()
        ls = partial(s3_listing, self.fs, deep=False) if self._is_s3 else partial(self.fs.ls, detail=False)
        try:
            paths = ls(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(self._relative(paths))

    def files(self) -> set[str]:
        """The files at any depth."""
        self.fs.invalidate_cache()
        return self._relative(self.fs.find(self.path))

    def _relative(self, paths: Iterable[str]) -> set[str]:
        return {path[len(self.path) + 1 :].rstrip("/") for path in paths} - {""}

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes:
        if self._is_s3 and start is None:
            try:
                return self.read(name, 0, stop)
            except OSError as error:
                if error.errno != errno.EINVAL:  # an empty object has no range
                    raise
        return self.fs.cat_file(self.of(name), start=start, end=stop)

    def read_json(self, name: str) -> dict[str, Any] | None:
        """The JSON object in a file, or None if there is no file. Anything else is a ValueError."""
        try:
            document = json.loads(self.read(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not isinstance(document, dict):
            raise ValueError("not a JSON object")
        return document

    def write(self, name: str, content: Any, scratch: "Folder | None" = None) -> None:
        write_whole(self.fs, self.of(name), content, scratch.path if scratch else None)

    def write_json(self, name: str, document: Mapping[str, Any]) -> None:
        self.write(name, json.dumps(document, indent=1).encode())

    def copy_from(self, source: "Folder", name: str) -> None:
        """Copy a file from a folder of the same store, within the store if it can do that."""
        if self._is_s3:
            with suppress(OSError):  # it may be too large for one request
                return s3_copy(self.fs, source.of(name), self.of(name))
        make_parent(self.fs, self.of(name))
        try:
            self.fs.cp_file(source.of(name), self.of(name))
        except NotImplementedError:
            self.write(name, source.read(name))

    def remove_files(self, names: Iterable[str]) -> None:
        together(self.fs, *(partial(self._remove_file, name) for name in names))

    def _remove_file(self, name: str) -> None:
        with suppress(FileNotFoundError):  # not `fs.rm`, which would take brackets in a name for a pattern
            self.fs.rm_file(self.of(name))

    def remove(self) -> None:
        """Remove the folder with all that is in it."""
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
        elif has_magic(self.path):
            self.remove_files(self.files())
        elif self.has():
            with suppress(FileNotFoundError):
                self.fs.rm(self.path, recursive=True)

    def remove_if_empty(self) -> None:
        if not self.fs.async_impl:
            with suppress(OSError):
                if not self.names():
                    self.fs.rmdir(self.path)

    def check_creatable(self, what: str) -> None:
        """Fail now, and not after hours of work, if nothing can be created at this local path."""
        if not self.is_local:
            return
        if any(len(os.fsencode(name)) > MOST_NAME_BYTES for name in Path(self.path).parts):
            raise InputError(f"{what} cannot be written, as its name is too long for a file. Shorten it.")
        parent = next(up for up in Path(self.path).parents if os.path.exists(up))
        if not parent.is_dir():
            raise InputError(f"{what} cannot be written, as {parent} is a file. Choose another path.")
        if not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(
                f"{what} cannot be written, as the folder {parent} is read-only. Choose another path."
            )


@dataclass(frozen=True)
class _Listed(Folder):
    """A folder on S3 as one listing showed it, but for what has been removed through this view."""

    paths: set[str] = field(repr=False)

    def _within(self, name: str = "") -> list[str]:
        prefix = f"{self.of(name)}/"
        return [path for path in self.paths.copy() if f"{path}/".startswith(prefix)]

    def listed(self) -> Folder:
        return self

    def has(self, name: str = "") -> bool:
        return bool(self._within(name))

    def files(self) -> set[str]:
        return self._relative(self._within())

    def names(self) -> list[str]:
        return sorted({file.partition("/")[0] for file in self.files()})

    def _remove_file(self, name: str) -> None:
        if self.of(name) in self.paths:
            super()._remove_file(name)
            self.paths.discard(self.of(name))

    def remove(self) -> None:
        paths = self._within()
        if any(map(has_magic, paths)):
            self.remove_files(["", *self.files()])
        elif paths:
            self.fs.rm(paths)
            self.paths.difference_update(paths)

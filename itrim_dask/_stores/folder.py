"""A folder on any file system, with the few operations that object stores share with disks."""

import json
import os
import posixpath
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from .locations import MOST_NAME_BYTES, Location, resolve, write_whole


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

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.fs, self.of(name))

    def of(self, name: str) -> str:
        return f"{self.path}/{name}" if name else self.path

    def has(self, name: str = "") -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.of(name)))

    def names(self) -> list[str]:
        """The files and folders directly inside."""
        self.fs.invalidate_cache()
        try:
            paths = self.fs.ls(self.path, detail=False)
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

    def write(self, name: str, content: bytes, scratch: "Folder | None" = None) -> None:
        write_whole(self.fs, self.of(name), content, scratch.path if scratch else None)

    def write_json(self, name: str, document: Mapping[str, Any]) -> None:
        self.write(name, json.dumps(document, indent=1).encode())

    def remove_files(self, names: Iterable[str]) -> None:
        # Not `fs.rm`, which would take brackets in a name for a pattern.
        for name in names:
            with suppress(FileNotFoundError):
                self.fs.rm_file(self.of(name))

    def remove(self) -> None:
        """Remove the folder with all that is in it."""
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
        elif any(character in self.path for character in "*?["):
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

"""The files at a path, below a folder or matching a pattern.

fsspec's own search takes a folder that it cannot read for an empty one, and does not follow links, which
would lose rows in silence. So it is used only for object stores, which have neither.
"""

import fnmatch
import glob
import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._stores.latency import together
from ..._stores.outages import outage, raise_outage
from ...errors import InputError

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

Entries = dict[str, Mapping[str, Any]]
"""Path -> what the file system says about it."""


def find_files(fs: AbstractFileSystem, path: str, plain: str) -> tuple[str, Entries]:
    """The folder that the search began in, and the files. `plain` is the path without a URL's query."""
    fs.invalidate_cache()
    info = details(fs, path)
    if info and info["type"] == "file":
        return posixpath.dirname(path), {path: info}
    if info and _is_folder(info):
        return path, _below(fs, path)
    if not glob.has_magic(plain):
        return path, {}
    root = posixpath.dirname(re.split(r"[*?\[]", path)[0])
    if fs.async_impl:
        matches = _visible(fs.glob(path, detail=True), root)
    else:
        matches = _matching(fs, root, path.removeprefix(root).strip("/").split("/"))
    return root, _files_in(fs, matches)


def details(fs: AbstractFileSystem, path: str) -> Mapping[str, Any] | None:
    """Return what is at a path, or None. fsspec's `isfile` and `exists` hide a store's failure."""
    try:
        return fs.info(path)
    except OSError as error:
        if outage(error):
            raise
        return None


def real_paths(paths: Iterable[str]) -> list[str]:
    """Return `os.path.realpath` of each local path, and look at each of their folders only once."""

    @cache
    def real(path: str) -> str:
        folder, _, name = path.rpartition("/")
        is_plain = folder and name.strip(".") and not os.path.islink(path)
        return f"{real(folder).rstrip('/')}/{name}" if is_plain else os.path.realpath(path)

    return list(map(real, paths))


def _files_in(fs: AbstractFileSystem, entries: Entries) -> Entries:
    files: Entries = {}
    for path, info in entries.items():
        files.update(_below(fs, path) if _is_folder(info) else {path: info})
    return files


def _below(fs: AbstractFileSystem, folder: str) -> Entries:
    exists = os.path.exists if isinstance(fs, LocalFileSystem) else fs.exists  # which is slow to say no
    if any(together(fs, *(partial(exists, f"{folder}/{marker}") for marker in ZARR_MARKERS))):
        return {}
    if fs.async_impl:
        found = _visible(fs.find(folder, detail=True), folder)
        return {path: info for path, info in found.items() if not path.endswith("/")}
    return _files_in(fs, _children(fs, folder, "*"))


def _matching(fs: AbstractFileSystem, folder: str, masks: Sequence[str]) -> Entries:
    """The entries that match a pattern. `masks` are its parts between the slashes."""
    mask, *rest = masks
    children = _children(fs, folder, mask)
    if not rest:
        return children
    found = _matching(fs, folder, rest) if mask == "**" else {}
    for path, info in children.items():
        if _is_folder(info):
            found.update(_matching(fs, path, masks if mask == "**" else rest))
    return found


def _children(fs: AbstractFileSystem, folder: str, mask: str) -> Entries:
    try:
        listed = {info["name"].rstrip("/"): info for info in _list(fs, folder)}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise _unreadable(f"the folder {folder}", error) from None
    return {
        path: _followed(fs, path) if info.get("islink") else info
        for path, info in sorted(_visible(listed, folder).items())
        if path != folder and fnmatch.fnmatchcase(posixpath.basename(path), mask)
    }


def _list(fs: AbstractFileSystem, folder: str) -> Iterator[Mapping[str, Any]]:
    """Yield what `fs.ls` would, but ask a local disk for no details of folders. A lake has thousands."""
    if type(fs) is not LocalFileSystem:
        yield from fs.ls(folder, detail=True)
        return
    for entry in list(os.scandir(folder)):
        with suppress(FileNotFoundError):  # it was removed meanwhile
            yield (
                {"name": posixpath.join(folder, entry.name), "type": "directory"}
                if entry.is_dir(follow_symlinks=False)
                else fs.info(entry)
            )


def _followed(fs: AbstractFileSystem, link: str) -> Mapping[str, Any]:
    try:
        info = fs.info(link)
    except OSError as error:
        raise _unreadable(f"what the link {link} points to", error) from None
    if isinstance(fs, LocalFileSystem) and _leads_back(link):
        raise InputError(f"The link {link} leads back to a folder above it. Leave it out with a glob.")
    return info


def _leads_back(link: str) -> bool:
    return os.path.realpath(link) in map(os.path.realpath, Path(link).parents)


def _is_folder(info: Mapping[str, Any]) -> bool:
    return info.get("type") == "directory"


def _visible(entries: Entries, folder: str) -> Entries:
    return {path: info for path, info in entries.items() if not _is_hidden(path.removeprefix(folder))}


def _is_hidden(relative: str) -> bool:
    """Whether this is a writer's marker or unfinished work, such as _SUCCESS or .part.crc."""
    parts = relative.split("/")
    return "lost+found" in parts or any(part.startswith((".", "_")) and "=" not in part for part in parts)


def _unreadable(what: str, error: OSError) -> InputError:
    raise_outage(error, what)
    return InputError(
        f"Cannot read {what}: {error.strerror or type(error).__name__}. "
        "Make it readable, or if it holds no rows, leave it out with a glob."
    )

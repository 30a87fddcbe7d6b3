"""Refuse to write where the source is, however either path is spelled."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from glob import has_magic
from pathlib import PurePosixPath
from typing import Any

from fsspec.utils import glob_translate

from ..errors import InputError
from .folder import Folder
from .locations import Location, shown
from .output import part_name


@dataclass(frozen=True)
class Footprint:
    """Where a source is stored."""

    name: str
    places: tuple[Folder, ...]
    pattern: Folder | None = None

    def refuse(self, what: str, place: Folder) -> None:
        """Raise if `place` is, contains or lies inside the source, or would be read as a part of it."""
        for own in self.places:
            if how := relation(place, own):
                raise InputError(
                    f"{what} {how} the source {self.name}, which must stay untouched. Choose another path."
                )
        if self.pattern and _same_store(place, self.pattern):
            matches = re.compile(glob_translate(self.pattern.path)).match
            part = place.of(f"{part_name(0, 1, '-')}.parquet")
            paths = [place.path, *map(str, PurePosixPath(place.path).parents)]
            if any(map(matches, [*paths, part] if place.path.endswith(".parquet") else paths)):
                raise InputError(
                    f"{what} matches the pattern {self.name}, so the next run would read it as a part "
                    "of the source. Choose another path."
                )


def footprint(source: object, storage_options: Mapping[str, Any] | None) -> Footprint:
    """The files and folders behind a path, a URL, a pattern, or an open array, dataset or frame."""
    if not isinstance(source, str | os.PathLike):
        places = tuple(place for root in _behind(source, storage_options) for place in _with_links(root))
        return Footprint(places[0].path if places else f"<{type(source).__name__}>", places)
    root = innermost(source, storage_options)
    if not has_magic(root.path) or "://" in root.path or root.has():
        return Footprint(shown(source), tuple(_with_links(root)))
    matches = [Folder(root.fs, path) for path in root.fs.glob(root.path)]
    return Footprint(shown(source), tuple(place for match in matches for place in _with_links(match)), root)


def innermost(location: Location, storage_options: Mapping[str, Any] | None) -> Folder:
    """What holds the bytes: for `zip://a.zarr::s3://bucket/b.zip`, the zip file."""
    text = os.fspath(location)
    if "://" in text and "::" in text and not re.search(r"\[[0-9a-f:]*::", text):  # not an IPv6 address
        text = text.rpartition("::")[2]
        protocol = text.partition("://")[0]
        storage_options = (storage_options or {}).get(protocol)
    return Folder.at(text, storage_options)


def relation(a: Folder, b: Folder) -> str | None:
    """How `a` stands to `b`: "is", "contains", "lies inside", or None."""
    if not _same_store(a, b):
        return None
    inside, contains = _within(a, b), _within(b, a)
    return "is" if inside and contains else "lies inside" if inside else "contains" if contains else None


def _same_store(a: Folder, b: Folder) -> bool:
    return type(a.fs) is type(b.fs) and getattr(a.fs, "host", None) == getattr(b.fs, "host", None)


def _within(inner: Folder, outer: Folder) -> bool:
    path = PurePosixPath(inner.path)
    if path.is_relative_to(outer.path):
        return True
    # Hard links, bind mounts and file systems that ignore letter case give one file two real paths.
    if not inner.is_local or not os.path.exists(outer.path):
        return False
    return any(os.path.exists(up) and os.path.samefile(up, outer.path) for up in (path, *path.parents))


def _with_links(root: Folder) -> Iterator[Folder]:
    """The folder, and wherever symbolic links in it lead."""
    if not root.is_local:
        yield root
        return
    pending, seen = [os.path.realpath(root.path)], set()
    while pending:
        top = pending.pop()
        if top not in seen:
            seen.add(top)
            yield Folder(root.fs, top)
            pending += map(os.path.realpath, _links(top))


def _links(path: str) -> Iterator[str]:
    try:
        with os.scandir(path) as entries:
            for entry in entries:
                if entry.is_symlink():
                    yield entry.path
                elif entry.is_dir():
                    yield from _links(entry.path)
    except OSError:
        return  # a file, or something that opening the source will report


def _unwrapped(data: Any) -> Any:
    """The array inside the adapters that xarray puts around a stored one."""
    while type(data).__module__.startswith("xarray."):
        inner = getattr(data, "array", getattr(data, "_array", None))
        if inner is None:
            break
        data = inner
    return data


def _behind(source: Any, storage_options: Mapping[str, Any] | None) -> Iterator[Folder]:
    """Where an open object reads from, as far as it tells."""
    library = type(source).__module__.partition(".")[0]
    if library == "zarr":
        store, inner = (source.store, source.path) if hasattr(source, "store") else (source, "")
        if hasattr(store, "root"):
            yield Folder.at(os.path.join(store.root, inner))
        elif hasattr(store, "fs"):
            fs = getattr(store.fs, "sync_fs", store.fs)
            yield Folder(fs, posixpath.normpath(f"{store.path}/{inner}"))
        elif hasattr(store, "path"):
            yield Folder.at(store.path)
        return
    paths: list[Any] = []
    if library == "xarray" and hasattr(source, "encoding"):
        paths = [source.encoding.get("source")]
        variables = source.variables.values() if hasattr(source, "variables") else [source.variable]
        for variable in variables:
            yield from _behind(_unwrapped(variable._data), storage_options)
    elif library == "dask" and hasattr(source, "chunks"):
        # `from_array`, and so `from_zarr`, keep what they read in a layer of its own.
        for name, layer in source.dask.layers.items():
            if str(name).startswith("original-"):
                for original in layer.values():
                    yield from _behind(_unwrapped(original), storage_options)
    elif library == "numpy":
        paths = [getattr(source, "filename", None)]
    elif library == "dask" and hasattr(source, "expr") and hasattr(source, "columns"):
        paths = [node.operand("path") for node in source.expr.walk() if "path" in node._parameters]
    for path in paths:
        if isinstance(path, str | os.PathLike):
            yield from footprint(path, storage_options).places

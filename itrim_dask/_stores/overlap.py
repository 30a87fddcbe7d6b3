"""Refuse to write where the source is, however either path is spelled."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from glob import has_magic
from pathlib import PurePosixPath
from typing import Any

from fsspec.utils import glob_translate

from ..errors import InputError
from .folder import Folder
from .locations import Location, resolve, shown
from .output import part_name, read_metadata
from .whereabouts import Whereabouts

# An array of the cleaned data is two levels down in an output.
_OUTPUT_DEPTH = 2


@dataclass(frozen=True)
class Footprint:
    """Where a source is stored."""

    name: str
    places: tuple[Folder, ...]
    pattern: Folder | None = None
    hints: Whereabouts = field(default_factory=Whereabouts)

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

    def refuse_replacing(
        self, what: str, place: Folder, metadata: Mapping[str, Any], storage_options: Mapping[str, Any] | None
    ) -> None:
        """Raise unless the source is known not to read the output at `place`, whose metadata this is."""
        hints = self.hints
        mentioned = {*hints.mentions, *(file for files in hints.references for file in files())}
        is_read = any(_lies_in(text, place, storage_options) for text in mentioned)
        if is_read or any(_serves(own, metadata) for own in self.places if not _same_store(own, place)):
            raise InputError(
                f"{what} holds the source {self.name}, which must stay untouched. Choose another path."
            )
        # Code is commonly a loader of the user's, so it bars only the loss of a copy of the data.
        holds_data = metadata.get("drop") or metadata.get("mask")
        if unknown := hints.unknown_store or (holds_data and hints.unknown_code):
            raise InputError(
                f"{what} is not replaced: there is no telling where {unknown} reads the source from, so it "
                "could be that output. Choose another path, or if it is not, delete the output first."
            )


def _lies_in(text: str, place: Folder, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether some text is the path or URL of something in `place`."""
    protocol, is_url, _ = text.rpartition("::")[2].partition("://")
    if not is_url or protocol in ("file", "local"):
        if not place.is_local or not (is_url or os.path.exists(re.split(r"[*?\[]", text)[0])):
            return False
    elif protocol not in ([place.fs.protocol] if isinstance(place.fs.protocol, str) else place.fs.protocol):
        return False
    try:
        return relation(innermost(text, storage_options), place) in ("is", "lies inside")
    except (ValueError, OSError):  # no path after all
        return False


def _serves(own: Folder, metadata: Mapping[str, Any]) -> bool:
    """Whether a remote place is that output by another way, such as a web server or a mounted bucket."""
    path = own.path.rstrip("/")
    for _ in range(_OUTPUT_DEPTH + 1):
        if own.is_local or "?" in path or not path.strip("/") or path.endswith(":"):
            break
        with suppress(Exception):  # whatever cannot be read there is not our output
            if read_metadata(Folder(_synchronous(own.fs), path), "") == metadata:
                return True
        path = posixpath.dirname(path)
    return False


def _synchronous(fs: Any) -> Any:
    """A file system that any thread can call. Zarr's serve only its event loop."""
    if not getattr(fs, "asynchronous", False):
        return fs
    return type(fs)(*fs.storage_args, **{**fs.storage_options, "asynchronous": False})


def footprint(source: object, storage_options: Mapping[str, Any] | None) -> Footprint:
    """The files and folders behind a path, a URL, a pattern, or an open array, dataset or frame."""
    found = Whereabouts()
    if not isinstance(source, str | os.PathLike):
        found.add_source(source)
        places = [place for root in dict.fromkeys(found.places) for place in _with_links(root)]
        for location in dict.fromkeys(found.locations):
            with suppress(InputError):  # without the options that opened it, no output can be there either
                places += footprint(location, storage_options).places
        name = shown(places[0].path) if places else f"<{type(source).__name__}>"
        return Footprint(name, tuple(places), hints=found)
    root = innermost(source, storage_options)
    if os.fspath(source).startswith("reference:"):
        found.add_path(*resolve(source, storage_options))
        return Footprint(shown(source), (), hints=found)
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

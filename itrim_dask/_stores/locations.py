"""Paths and fsspec URLs: opening them, writing them whole, and showing them without secrets."""

import io
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from .._credentials import Redactor, without_url_secrets
from ..errors import InputError

Location = str | os.PathLike[str]

MOST_NAME_BYTES = 255
"""The longest name of a file on the usual disks."""
# So much of a name, at four bytes a character, leaves room for the ending of a partial file.
_PARTIAL_CHARACTERS = 50


def shown(location: Location) -> str:
    """The location without the user, password or signed query that a URL may carry."""
    return without_url_secrets(_text(location))


def _text(location: Location) -> str:
    if not isinstance(location, str | os.PathLike):
        raise InputError(
            f"Expected a path or a URL, but got a {type(location).__name__}. Only the source may be an open "
            "object. For a store, give its path or URL, and its settings as storage_options."
        )
    return os.fspath(location)


def extended(url: Location, path: str, longer: str) -> str:
    """The URL of `longer`, a path that starts with the `path` of `url`.

    The URL's own start is kept, since it may name a user, a host or an account that the path does not.
    """
    scheme, _, rest = os.fspath(url).partition("://")
    rest, mark, query = (rest, "", "") if "?" in path else rest.partition("?")
    return f"{scheme}://{posixpath.normpath(rest)}{longer.removeprefix(path)}{mark}{query}"


def resolve(
    location: Location, storage_options: Mapping[str, Any] | None = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the path in it. A local path ignores options, which are meant for URLs."""
    text = _text(location)
    if not text:
        raise InputError("A path is empty. If a shell variable should give it, check that it is set.")
    if "://" not in text:
        return LocalFileSystem(), _absolute(os.path.expanduser(text))
    url = re.sub(r"^file://localhost/", "file:///", text)  # fsspec would take the host for a folder
    try:
        fs, path = fsspec.core.url_to_fs(url, **(storage_options or {}))
    except (ImportError, TypeError, ValueError) as error:
        needs_extra = isinstance(error, ImportError) and "s3://" in text
        hint = ' Install the s3 extra: pip install ".[s3]".' if needs_extra else ""
        cause = Redactor(storage_options, [text])(str(error))
        raise InputError(f"Cannot open {shown(text)}: {cause}.{hint}") from None
    return fs, _absolute(path) if isinstance(fs, LocalFileSystem) else path


def _absolute(path: str) -> str:
    """The absolute path, with `link/..` above the link's target. Later links stay: names tell formats."""
    above, dots, below = f"{Path(path).absolute()}/".rpartition("/../")
    return os.path.abspath(f"{os.path.realpath(above + dots).rstrip('/')}/{below}" if dots else path)


def make_parent(fs: fsspec.AbstractFileSystem, path: str) -> None:
    # The asynchronous file systems are object stores. They have no folders, and would make a bucket.
    if not fs.async_impl:
        fs.makedirs(posixpath.dirname(path), exist_ok=True)


def write_whole(
    fs: fsspec.AbstractFileSystem,
    path: str,
    content: bytes | Callable[[BinaryIO], object],
    scratch: str | None = None,
) -> None:
    """Write `content`, or let it write, so that a reader sees the old file or the new, never a part.

    On a local disk the bytes go first to a file in the folder `scratch`, or else beside `path`.
    A link is followed, and a file that is replaced passes on its permissions.
    """
    if not isinstance(fs, LocalFileSystem):
        if callable(content):
            content(buffer := io.BytesIO())
            content = buffer.getvalue()
        make_parent(fs, path)
        fs.pipe_file(path, content)  # an object store's upload is atomic
        return
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    path = os.path.realpath(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    folder, name = os.path.split(path) if scratch is None else (scratch, "file")
    partial = os.path.join(folder, f"{name[:_PARTIAL_CHARACTERS]}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            with suppress(OSError):
                shutil.copymode(path, partial)
            content(file) if callable(content) else file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)

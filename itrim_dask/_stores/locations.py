"""Paths and fsspec URLs: opening them, writing them whole, and showing them without secrets."""

import os
import re
import uuid
from collections.abc import Mapping
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError

Location = str | os.PathLike[str]


def shown(location: Location) -> str:
    """The location without the user, password or signed query that a URL may carry."""
    text = os.fspath(location)
    if "://" not in text:
        return text
    return re.sub(r"\?[^:]*=.*", "", re.sub(r"://[^/]*@", "://", text))


def resolve(
    location: Location, storage_options: Mapping[str, Any] | None = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the path in it. A local path ignores options, which are meant for URLs."""
    text = os.fspath(location)
    if "://" not in text:
        return LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
    try:
        return fsspec.core.url_to_fs(text, **(storage_options or {}))
    except (ImportError, ValueError) as error:
        hint = ' Install the s3 extra: pip install ".[s3]".' if text.startswith("s3") else ""
        raise InputError(f"Cannot open {shown(text)}: {error}.{hint}") from None


def write_whole(fs: fsspec.AbstractFileSystem, path: str, content: bytes) -> None:
    """Write a file so that a reader sees the old content or the new, never a part."""
    if not isinstance(fs, LocalFileSystem):
        fs.pipe_file(path, content)  # an object store's upload is atomic
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)

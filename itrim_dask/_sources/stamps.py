"""How a listing shows that a file has changed."""

from collections.abc import Mapping
from typing import Any

_STAMPS = ("size", "ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "last_modified", "CRC")


def is_stamped(info: Mapping[str, Any]) -> bool:
    """Whether `stamp` would change if the file were rewritten with as many bytes."""
    return any(info.get(name) is not None for name in _STAMPS[1:])


def stamp(info: Mapping[str, Any]) -> str:
    """The details of an fsspec listing that change with a file's content."""
    names = _STAMPS if any(name in info for name in _STAMPS[1:]) else ("size", "created")
    return " ".join(str(info[name]) for name in names if name in info)

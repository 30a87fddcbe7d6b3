"""Overlap the requests to a remote store, where waiting is the cost."""

import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

T = TypeVar("T")
IN_FLIGHT = 16


def overlapped(fs: AbstractFileSystem, request: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yield `request(item)` for each item, in order. No request is under way when a failure is raised.

    fsspec's batched calls overlap only one kind of request, and only on asynchronous file systems.
    """
    if isinstance(fs, LocalFileSystem) or len(items := list(items)) < 2:
        yield from map(request, items)
    else:
        with ThreadPoolExecutor(IN_FLIGHT, "itrim-request") as pool:
            yield from pool.map(request, items)


def together(fs: AbstractFileSystem, *requests: Callable[[], Any]) -> list[Any]:
    """Return the results of calls whose order does not matter. Only object stores get them at once."""
    return list(overlapped(fs, operator.call, requests) if fs.async_impl else map(operator.call, requests))

"""The bytes and the listing of a Zarr store. A local folder is read directly, any other through Zarr."""

import asyncio
import hashlib
import os
import posixpath
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from ..._internals import find_files, unwrapped, wait_for
from ..stamps import is_stamped, stamp
from .zarr_codecs import Bytes

Request = tuple[str, slice | None]
"""A key, and a range of its bytes or None for all. A negative start counts from the end."""

# Requests to a store overlap, to hide its latency, within these limits.
MOST_REQUESTS = 32
MOST_BYTES_IN_FLIGHT = 32 * 2**20


@dataclass(frozen=True)
class LocalBytes:
    """The bytes of the keys in a local folder."""

    root: str

    def fetch(self, requests: Iterable[Request], size: int) -> Iterator[Bytes | None]:
        """The bytes of each request, or None if the key is absent."""
        for key, span in requests:
            try:
                with open(f"{self.root}/{key}", "rb", buffering=0) as file:
                    data = _read(file, span)
            except (FileNotFoundError, NotADirectoryError):
                data = None
            yield data

    def has(self, keys: Iterable[str]) -> list[bool]:
        """Raises for a key that cannot be looked at, which `os.path.exists` would call absent."""
        return [_exists(f"{self.root}/{key}") for key in keys]


def _exists(path: str) -> bool:
    try:
        os.stat(path)
    except FileNotFoundError:
        while not os.path.lexists(path):
            path = os.path.dirname(path)
        if not os.path.exists(path):
            raise FileNotFoundError(f"{path} is a link to something that is not there") from None
        return False
    return True


def _read(file: Any, span: slice | None) -> Bytes:
    start, stop, _ = (span or slice(None)).indices(os.fstat(file.fileno()).st_size)
    if start:
        file.seek(start)
    data, done = np.empty((max(stop - start, 0),), np.uint8), 0
    while done < len(data) and (count := file.readinto(data[done:])):
        done += count
    return data[:done]


@dataclass(frozen=True, eq=False)
class StoreBytes:
    """The bytes of the keys below a prefix of any Zarr store."""

    store: Store = field(repr=False)
    prefix: str = field(repr=False)

    def fetch(self, requests: Sequence[Request], size: int) -> Iterator[Bytes | None]:
        """The bytes of each request, or None if the key is absent. `size` is about that of one."""
        step = min(max(MOST_BYTES_IN_FLIGHT // max(size, 1), 1), MOST_REQUESTS)
        for at in range(0, len(requests), step):
            yield from wait_for(_gather(self._get(*request) for request in requests[at : at + step]))

    async def _get(self, key: str, span: slice | None) -> Bytes | None:
        part: Any = None
        if span is not None:
            part = (
                SuffixByteRequest(-span.start) if span.start < 0 else RangeByteRequest(span.start, span.stop)
            )
        buffer = await self.store.get(self.prefix + key, default_buffer_prototype(), part)
        return None if buffer is None else buffer.as_numpy_array().view(np.uint8)

    def has(self, keys: Iterable[str]) -> list[bool]:
        wanted, listed = [self.prefix + key for key in keys], wait_for(_keys(self.store, self.prefix))
        if listed & {f"{self.prefix}zarr.json", f"{self.prefix}.zarray"}:
            # A listing skips a folder that it cannot read. Asking for a key in it gives the error.
            probes = {posixpath.dirname(key): key for key in wanted if key not in listed}
            wait_for(_gather(map(self.store.exists, list(probes.values())[:MOST_REQUESTS])))
            return [key in listed for key in wanted]
        # A listing without the array's own metadata is not to be trusted: plain HTTP has none.
        batches = (wanted[at : at + MOST_REQUESTS] for at in range(0, len(wanted), MOST_REQUESTS))
        return [found for batch in batches for found in wait_for(_gather(map(self._exists, batch)))]

    async def _exists(self, key: str) -> bool:
        try:
            return await self.store.exists(key)
        except RuntimeError:  # before 2026.9, fsspec cannot tell the size of a reference to a whole file
            return await self.store.get(key, default_buffer_prototype()) is not None

    def __reduce__(self) -> tuple[Any, ...]:
        store = unwrapped(self.store)
        if isinstance(store, ZipStore) and not store.read_only:
            # A copy would open the file for writing again, which empties it.
            raise TypeError("A ZipStore that is open for writing cannot be sent to workers. Use mode='r'.")
        return StoreBytes, (self.store, self.prefix)


async def _gather(calls: Iterable[Awaitable[Any]]) -> list[Any]:
    return await asyncio.gather(*calls)


async def _keys(store: Store, prefix: str) -> set[str]:
    try:
        return {key async for key in store.list_prefix(prefix)} if store.supports_listing else set()
    except Exception as error:
        if not (isinstance(error, OSError) or is_unlistable(error)):
            raise
        return set()


def bytes_of(store: Store, path: str) -> LocalBytes | StoreBytes:
    """A subclass or a wrapper of `LocalStore` may do anything in `get`, so it is never bypassed."""
    if type(store) is LocalStore:
        return LocalBytes(os.path.abspath(store.root / path))
    return StoreBytes(store, f"{path}/" if path else "")


def is_unlistable(error: Exception) -> bool:
    """Whether an error says that folders cannot be listed. Web servers say so with all kinds of statuses."""
    return isinstance(error, FileNotFoundError | NotImplementedError) or hasattr(error, "status")


def listing(outer: Store, path: str) -> tuple[list[tuple[str, str]], bool]:
    """Each key below `path` with its stamp, and whether any change of content would show in those."""
    store, prefix = unwrapped(outer), f"{path}/" if path else ""
    is_plain = type(outer) in (LocalStore, ZipStore, FsspecStore, MemoryStore)  # others may read anything
    if isinstance(store, LocalStore):
        return sorted(_walk(os.fspath(store.root / path))), is_plain
    if isinstance(store, ZipStore):
        status = os.stat(store.path)
        return [(prefix, f"{status.st_size} {status.st_mtime_ns}")], is_plain
    if isinstance(store, FsspecStore):
        root = f"{store.path}/{path}".rstrip("/")
        try:
            found = find_files(store.fs, root)
        except Exception as error:
            if not (isinstance(error, OSError) or is_unlistable(error)):
                raise
            found = {}
        stamps = sorted((name.removeprefix(root), stamp(info)) for name, info in found.items())
        return stamps, is_plain and bool(found) and all(map(is_stamped, found.values()))
    keys = sorted(wait_for(_keys(store, prefix)))
    if isinstance(store, MemoryStore):
        contents: Iterable[Any] = StoreBytes(store, "").fetch([(key, None) for key in keys], 1)
        return [
            (key, hashlib.sha256(data).hexdigest()) for key, data in zip(keys, contents, strict=True)
        ], is_plain
    return [(key, "") for key in keys], False


def _walk(root: str) -> Iterator[tuple[str, str]]:
    for folder, _, names in os.walk(root, followlinks=True):
        for name in names:
            try:
                status = os.stat(f"{folder}/{name}")
            except FileNotFoundError:  # a writer's temporary file
                continue
            yield f"{folder[len(root) :]}/{name}", f"{status.st_size} {status.st_mtime_ns}"

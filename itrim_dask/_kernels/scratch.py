"""Memory that is used again: each thread's buffers for the temporaries of a tile, and those of chunks.

The allocator hands large blocks straight back to the system, and on Dask's workers small ones too. A fresh
array then faults in page by page, which costs more than the arithmetic on it.
"""

import math
import mmap
import threading
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# No tile is larger. The system maps only the part of a buffer that is used.
MOST_BYTES = 2**23
_buffers = threading.local()
# Freed buffers wait this long at most for the next chunk. Smaller ones than this are not worth it.
SHELF_SECONDS, LEAST_RECYCLED_BYTES = 2.0, 2**20
# Tasks take them as fast as they come, so more than these are of sizes that no chunk needs.
MOST_WAITING = 8


class _Shelf(list[mmap.mmap]):
    """Buffers that wait for a chunk. It needs no lock, which a finaliser could not safely take."""


_shelves: "weakref.WeakValueDictionary[None, _Shelf]" = weakref.WeakValueDictionary()


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An uninitialised array, valid until this thread asks for the same purpose again."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > MOST_BYTES:
        return np.empty(shape, dtype)
    buffer = getattr(_buffers, purpose, None)
    if buffer is None:
        buffer = np.empty(MOST_BYTES, np.uint8)
        setattr(_buffers, purpose, buffer)
    return buffer[:size].view(dtype).reshape(shape)


def recycled(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """`np.empty`, in memory that goes to a later call once the array and all views of it are gone."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LEAST_RECYCLED_BYTES or np.dtype(dtype).kind not in "biuf":
        return np.empty(shape, dtype)
    buffer = _from_shelf(size)
    lent = np.frombuffer(buffer, dtype, math.prod(shape))  # every view will refer to this array
    weakref.finalize(lent, _to_shelf, buffer).atexit = False
    return lent.reshape(shape)


def _from_shelf(size: int) -> mmap.mmap:
    if (shelf := _shelves.get(None)) is None:
        _shelves[None] = shelf = _Shelf()
        keeper = threading.Timer(SHELF_SECONDS, shelf.clear)  # it holds the only lasting reference
        keeper.daemon = True
        keeper.start()
    for buffer in shelf[::-1]:
        if size <= len(buffer) <= size + size // 4:
            with suppress(ValueError):  # another thread took it
                shelf.remove(buffer)
                return buffer
    return _mapped(size + size // 16)  # compressed chunks differ a little in size


def _mapped(size: int) -> mmap.mmap:
    """Memory from the system itself, which gets it back whole. The allocator would cut it up and keep it."""
    try:
        buffer = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    except OSError:
        raise MemoryError(f"Unable to allocate {size:,} bytes for a chunk.") from None
    with suppress(AttributeError, OSError):  # as NumPy does, where the system has them
        buffer.madvise(mmap.MADV_HUGEPAGE)
    return buffer


def _to_shelf(buffer: mmap.mmap) -> None:
    if (shelf := _shelves.get(None)) is not None:
        shelf.append(buffer)
        del shelf[:-MOST_WAITING]

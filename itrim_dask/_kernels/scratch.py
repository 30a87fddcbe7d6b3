"""Memory that is used again: each thread's buffers for the temporaries of a tile, and those of chunks.

The allocator hands large blocks straight back to the system, and on Dask's workers small ones too. A fresh
array then faults in page by page, which costs more than the arithmetic on it.
"""

import math
import threading
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# No tile is larger. The system maps only the part of a buffer that is used.
MOST_BYTES = 2**23
_buffers = threading.local()
# Freed buffers wait this long at most for the next chunk. Smaller ones than this are not worth it.
SHELF_SECONDS, LEAST_RECYCLED_BYTES = 2.0, 2**20
SPARE_BUFFERS = 3
_shelves: "weakref.WeakValueDictionary[None, deque[NDArray[np.uint8]]]" = weakref.WeakValueDictionary()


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
    # A view refers to the first array that is itself no view of an array, which the memoryview makes this.
    lent = np.frombuffer(buffer.data, dtype, math.prod(shape))
    weakref.finalize(lent, _to_shelf, buffer).atexit = False
    return lent.reshape(shape)


def _from_shelf(size: int) -> NDArray[np.uint8]:
    if (shelf := _shelves.get(None)) is None:
        _shelves[None] = shelf = deque()
        keeper = threading.Timer(SHELF_SECONDS, shelf.clear)  # it holds the only lasting reference
        keeper.daemon = True
        keeper.start()
    with suppress(IndexError):  # another thread took the last one
        for _ in range(len(shelf)):
            if size <= len(buffer := shelf.pop()) <= size + size // 4:
                return buffer
            shelf.appendleft(buffer)
        while len(shelf) > SPARE_BUFFERS:  # lest buffers of ever new sizes pile up
            shelf.popleft()
    return np.empty(size + size // 16, np.uint8)  # compressed chunks differ a little in size


def _to_shelf(buffer: NDArray[np.uint8]) -> None:
    if (shelf := _shelves.get(None)) is not None:
        shelf.append(buffer)

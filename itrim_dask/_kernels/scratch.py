"""Each thread's buffers for the temporaries of a tile.

The allocator hands large blocks straight back to the system, and on Dask's workers small ones too. A fresh
array then faults in page by page, which costs more than the arithmetic on it.
"""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# No tile is larger. The system maps only the part of a buffer that is used.
MOST_BYTES = 2**23
_buffers = threading.local()


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return an uninitialised array, which is valid until this thread asks for the same purpose again."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > MOST_BYTES:
        return np.empty(shape, dtype)
    buffer = getattr(_buffers, purpose, None)
    if buffer is None:
        buffer = np.empty(MOST_BYTES, np.uint8)
        setattr(_buffers, purpose, buffer)
    return buffer[:size].view(dtype).reshape(shape)

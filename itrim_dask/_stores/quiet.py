"""Ignore warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. When two threads overlap in it, the
later one restores the other's filters, and the process then ignores every warning for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Zarr's event loop and Dask's threads inherit it from their caller.
_is_quiet = ContextVar("is_quiet", default=False)
_lock = threading.Lock()


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


class _Ignored(Warning, metaclass=_WhileQuiet):
    """Every category inside `quiet`, and none elsewhere: a copy of its filter does no harm."""


@contextmanager
def quiet() -> Iterator[None]:
    filters: Any = warnings.filters
    entry = ("ignore", None, _Ignored, None, 0)
    with _lock:
        filters.insert(0, entry)
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        with _lock:
            current: Any = warnings.filters  # another thread may have put a copy in their place
            for held in (filters, current):
                held[:] = [other for other in held if other is not entry]

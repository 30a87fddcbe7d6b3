"""The one way to compile: Numba's options, and its cache on disk. Importing this loads the compiler."""

import gc
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .._internals import compile_with_callers, numba_caches, set_numba_cache
from .._progress import say

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract"},
    # Nothing here allocates, and counting references would cost more than the fit of a short series.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# The files outside a folder whose constants or functions are compiled into that folder's entry points.
_ALSO_COMPILED = {"kernel": ["../record.py"], "neighbours": ["../../_noise/strays.py"]}
CACHES: list["_Cache"] = []
"""One for each entry point that has been imported."""


def compiled(function: F) -> F:
    """Mark a function that only other compiled functions call."""
    return cast(F, compile_with_callers(function, _OPTIONS))


def inlined(function: F) -> F:
    """Mark a function that becomes part of its caller, and so rounds by the caller's rules."""
    return cast(F, numba.njit(inline="always")(function))


def entry_point(*arguments: Any, reorder: bool = True) -> Callable[[F], F]:
    """Compile a function now for these argument types, or load it from the cache.

    Without `reorder`, its arithmetic is done in the order written, and so rounds as NumPy's does.
    """

    def decorate(function: F) -> F:
        options: dict[str, Any] = _OPTIONS if reorder else {**_OPTIONS, "fastmath": False}
        dispatcher = numba.njit(**options)(function)
        if dispatcher is not function:  # else NUMBA_DISABLE_JIT is set
            CACHES.append(own := _Cache(function))
            set_numba_cache(dispatcher, own)
            with _without_collecting():
                dispatcher.compile(arguments)
            dispatcher.disable_compile()
        return cast(F, dispatcher)

    return decorate


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the time and free little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _say_why_it_waits() -> None:
    say("itrim: compiling with Numba, which takes a while on first use. `itrim compile` does it in advance.")


def array(dimensions: int, kind: Any = numba.float64, *, readonly: bool = False) -> Any:
    """Return Numba's type for a C-contiguous array."""
    return numba.types.Array(kind, dimensions, "C", readonly=readonly)


class _Cache:
    """Numba's cache for one function. A folder that is read-only, full or damaged is never an error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._folders = numba_caches(function, _sources_digest(Path(inspect.getfile(function)).parent))
        self.cache_path: str | None = None
        """The folder that holds the code, if any does."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders:
            with suppress(Exception):  # a damaged pickle can raise any error
                if found := folder.load_overload(signature, context):
                    self.cache_path = folder.cache_path
                    return found
        _say_why_it_waits()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for folder in self._folders:
            with suppress(OSError):
                try:
                    folder.save_overload(signature, result)
                except Exception:
                    folder.flush()  # replaces a damaged index
                    folder.save_overload(signature, result)
                self.cache_path = folder.cache_path
                return


def _sources_digest(folder: Path) -> bytes:
    """Hash all that a function in `folder` may call. Numba would watch only the function's own file."""
    others = [folder / name for name in _ALSO_COMPILED.get(folder.name, [])]
    files = [*sorted(folder.glob("[!.]*.py")), *others, Path(__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()

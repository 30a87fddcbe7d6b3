"""How the kernel is compiled, and cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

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


def compiled(function: F) -> F:
    """A function that only other compiled functions call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def entry_point(*arguments: Any) -> Callable[[F], F]:
    """Compile a function now for these argument types, or load it from Numba's cache."""

    def decorate(function: F) -> F:
        # Numba notices a change to the function's own file, but not to those of the functions that it calls.
        function.__qualname__ += f"_{_sources_digest()}"
        try:
            return cast(F, numba.njit([arguments], cache=True, **_OPTIONS)(function))
        except Exception:  # no folder is writable, the disk is full, or the cache is damaged
            return cast(F, numba.njit([arguments], **_OPTIONS)(function))

    return decorate


def array(dimensions: int, kind: Any = numba.float64, *, readonly: bool = False) -> Any:
    """Numba's type for a C-contiguous array."""
    return numba.types.Array(kind, dimensions, "C", readonly=readonly)


def _sources_digest() -> str:
    here = Path(__file__).parent
    files = sorted([*here.parent.glob("_series/kernel/*.py"), *here.parent.glob("_series/record.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]

"""Machine code for the inner loops of a large job. Each loop has a twin in NumPy, which small jobs run.

Whether a fit uses the loops depends on its size alone, so its result does not depend on what ran before.
No loop computes a loss otherwise than NumPy does, so a row's loss is the same to the bit with and without.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

from ..._warning import warn

# From about this many values on, the loops save more time than it takes to load them. A row counts four
# more than it has, for the work that does not depend on its width.
LEAST_VALUES = 20_000_000

_active: ContextVar[ModuleType | None] = ContextVar("loops", default=None)


def loops() -> ModuleType | None:
    """Return the module `calls` if the running job uses the compiled loops, and else None."""
    return _active.get()


@cache
def loaded() -> ModuleType | None:
    """Load or compile the loops. If that fails, warn and return None."""
    try:
        return import_module(".calls", __name__)
    except Exception as error:  # such as a Numba that does not support this NumPy
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warn(f"Numba could not compile the inner loops ({cause}), so large jobs are slower. Upgrade numba.")
        return None


@contextmanager
def compiled_if(wanted: bool) -> Iterator[None]:
    """Within this, the calling thread uses the compiled loops, if they are `wanted` and can be had."""
    token = _active.set(loaded() if wanted else None)
    try:
        yield
    finally:
        _active.reset(token)


def is_large(n_rows: int, width: int) -> bool:
    """Whether a job of this size wants the loops."""
    return n_rows * (width + 4) >= LEAST_VALUES

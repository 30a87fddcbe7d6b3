"""Machine code for the inner loops of a large job. Each loop has a twin in NumPy, which small jobs run.

Whether a fit uses the loops depends on its size alone, so its result does not depend on what ran before.
No loop computes a loss otherwise than NumPy does, so a row's loss is the same to the bit with and without.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .calls import Loops

# From about this many values on, the loops save more time than it takes to load them. A row counts four
# more than it has, for the work that does not depend on its width.
LEAST_VALUES = 20_000_000

_active: "ContextVar[Loops | None]" = ContextVar("loops", default=None)


def loops() -> "Loops | None":
    """The compiled loops, if the running job uses them."""
    return _active.get()


@contextmanager
def compiled_if(wanted: bool) -> Iterator[None]:
    """Within this, the calling thread uses the compiled loops, if they are `wanted` and can be had."""
    found = None
    if wanted:
        from .calls import loaded

        found = loaded()
    token = _active.set(found)
    try:
        yield
    finally:
        _active.reset(token)


def is_large(n_rows: int, width: int) -> bool:
    """Whether a job of this size wants the loops."""
    return n_rows * (width + 4) >= LEAST_VALUES


def compiled_for(n_rows: int, width: int) -> AbstractContextManager[None]:
    return compiled_if(is_large(n_rows, width))

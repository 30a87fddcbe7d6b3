"""Turn what the system and the cluster raise into our errors, with no credentials in them."""

import errno
import traceback
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from .._credentials import Redactor
from ..errors import ItrimError, RunError

_RERUN = "Then run the same command again; nothing is lost."


@contextmanager
def explained(redact: Redactor) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        told = "".join(line for link in _chain(error) for line in traceback.format_exception_only(link))
        leaks = redact(told) != told
        if isinstance(error, ItrimError):
            if leaks:
                raise type(error)(redact(str(error))) from None
            raise
        message = _explanation(error)
        if message is None and not leaks:
            raise
        message = message or f"{type(error).__name__}: {error}"
        raise RunError(redact(message)) from (None if leaks else error)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _explanation(error: Exception) -> str | None:
    kind = type(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"A write failed: {error}. Free some space. {_RERUN}"
    if kind.__name__ == "KilledWorker":
        return (
            "Workers died again and again on one task, most often for lack of memory. "
            f"Give them more, lower --memory, or store the data in smaller chunks. {_RERUN}"
        )
    if isinstance(error, CancelledError):
        return (
            f"The cluster cancelled the job's tasks, or its scheduler was lost. Check the scheduler. {_RERUN}"
        )
    if kind.__module__.startswith("distributed"):
        return f"The cluster failed ({kind.__name__}: {error}). Check the scheduler. {_RERUN}"
    if isinstance(error, OSError) or kind.__module__.startswith(("botocore", "aiohttp")):
        return f"Storage failed ({kind.__name__}: {error}). Check the path and the storage options. {_RERUN}"
    return None

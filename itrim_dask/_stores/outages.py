"""Tell a store that fails to answer from a file whose content is wrong."""

import errno
import traceback

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from ..errors import RunError

# These say that the request was wrong, and it would be wrong again.
_OUR_FAULT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.ELOOP, errno.ENAMETOOLONG)
_CLIENTS = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "obstore", "requests", "urllib3")
# A web server's statuses for "not now": a timeout, too many requests, and its own failures.
_BUSY = (408, 429, 500, 502, 503, 504)


class DamagedError(RunError):
    """The store answered, but what it holds cannot be decoded."""


def outage(error: BaseException | None) -> str | None:
    """Return how the store failed, if that is what `error` says. A URL, maybe signed, is left out."""
    if error is None or isinstance(error, PermissionError | NotADirectoryError | IsADirectoryError):
        return None
    name, code = type(error).__name__, getattr(error, "errno", None)
    if isinstance(status := getattr(error, "status", None), int):
        return f"HTTP status {status}" if status in _BUSY else None
    if isinstance(error, FileNotFoundError):  # fsspec says so whenever a web server does not send a file
        return outage(error.__cause__) if type(error.__cause__).__module__.startswith("aiohttp") else None
    if isinstance(error, OSError):
        # Decoders raise OSError too, but with no number of the system's, and not from within a file system.
        owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
        failed = (
            code > 0 and code not in _OUR_FAULT
            if isinstance(code, int)
            else isinstance(error, ConnectionError | TimeoutError)
            or any(isinstance(owner, AbstractFileSystem | AbstractBufferedFile) for owner in owners)
        )
    else:
        failed = type(error).__module__.startswith(_CLIENTS) and "Credentials" not in name
    reason = getattr(error, "strerror", None) or str(error)
    return None if not failed else name if "/" in reason or not reason else f"{name}: {reason.rstrip('.')}"


def raise_outage(error: BaseException, what: str) -> None:
    """Raise a `RunError` if the store failed. Call this before blaming the file, or taking it for absent."""
    if reason := outage(error):
        raise RunError(
            f"Cannot read {what}, because the storage failed ({reason}). "
            "Run the same command again when it answers."
        ) from None

"""What all stored arrays need: naming their place in messages without giving away credentials."""

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..._credentials import Redactor
from ..._stores.locations import shown
from ..._stores.outages import DamagedError, outage
from ...errors import InputError, ItrimError, RunError


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def is_missing_package(error: BaseException) -> bool:
    """Whether a read failed for lack of a codec or another library, and not for a fault of the data."""
    unknown = "UnknownCodec" in type(error).__name__ or "Unknown codec" in str(error)
    return unknown or isinstance(error, ImportError)


class Origin:
    """Where data is, as a message may show it."""

    def __init__(self, location: str, storage_options: Mapping[str, Any] | None = None) -> None:
        self._label = shown(location)
        self._redact = Redactor(storage_options, [location]) if "://" in location else None

    def __repr__(self) -> str:
        return self._label

    def beside(self, name: str) -> "Origin":
        """One of the files that this place stands for."""
        file = copy.copy(self)
        file._label = f"{name} of {self}"
        return file

    @contextmanager
    def reading(self, what: str, kind: type[ItrimError] = DamagedError) -> Iterator[None]:
        """Report a file system's failure, of whatever class, as one of ours."""
        try:
            yield
        except (ItrimError, MemoryError):
            raise
        except Exception as error:
            message = f"Cannot read {what} in {self}: {type(error).__name__}: {str(error).rstrip('.')}."
            message += " Check its permissions." if isinstance(error, PermissionError) else ""
            if reason := outage(error):
                message = f"Cannot read {what} in {self}, because the storage failed ({reason}). Run again."
                kind = RunError
            elif is_missing_package(error):
                message += " Install the package that provides it, here and on every worker."
                kind = InputError
            if self._redact is None:
                raise kind(message) from error
            raise kind(self._redact(message)) from None  # a traceback of the cause could show a secret

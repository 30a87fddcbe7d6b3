"""What all stored arrays need: naming their place in messages without giving away credentials."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote

from ..._stores.locations import shown
from ...errors import ItrimError, RunError

_STAMPS = ("size", "ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "last_modified", "CRC")
_SECRET_NAMES = re.compile("key|secret|token|pass|sig|cred|auth|connection_string|user", re.IGNORECASE)
# Blanking out anything shorter would garble the message, and hide nothing.
_SHORTEST_SECRET = 4


def stamp(info: Mapping[str, Any]) -> str:
    """The details of an fsspec listing that change with a file's content."""
    names = _STAMPS if any(name in info for name in _STAMPS[1:]) else ("size", "created")
    return " ".join(str(info[name]) for name in names if name in info)


@dataclass(frozen=True)
class Origin:
    """Where data is, as a message may show it."""

    label: str
    secrets: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, location: str, storage_options: Mapping[str, Any] | None = None) -> "Origin":
        secrets = list(_secrets_in(storage_options or {}))
        for login in re.findall(r"://([^/]*)@", location):
            secrets += [login, *login.split(":"), *unquote(login).split(":")]
        if "://" in location and (query := location.partition("?")[2]):
            secrets += [query, *_secrets_in(dict(parse_qsl(query)))]
        found = {secret for secret in secrets if len(secret) >= _SHORTEST_SECRET}
        return cls(shown(location), tuple(sorted(found, key=len, reverse=True)))

    def __str__(self) -> str:
        return self.label

    def explain(self, error: BaseException) -> str:
        text = f"{type(error).__name__}: {error}"
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text.rstrip(".")

    @contextmanager
    def reading(self, what: str, kind: type[ItrimError] = RunError) -> Iterator[None]:
        """Report a file system's failure, of whatever class, as one of ours."""
        try:
            yield
        except (ItrimError, MemoryError):
            raise
        except Exception as error:
            # The cause is dropped only if a traceback of it could show a secret.
            raise kind(f"Cannot read {what} in {self}: {self.explain(error)}.") from (
                None if self.secrets else error
            )


def _secrets_in(options: Mapping[str, Any], inside_secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        is_secret = inside_secret or bool(_SECRET_NAMES.search(str(name))) or name == "headers"
        if isinstance(value, Mapping):
            yield from _secrets_in(value, is_secret)
        elif isinstance(value, str):
            yield from [value] if is_secret else re.findall(r"://([^/]*)@", value)

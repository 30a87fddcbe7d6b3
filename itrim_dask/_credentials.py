"""Keep credentials out of messages. The command imports this first, so it imports nothing heavy."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import unquote

# A password may hold "/" or "@", but a colon that starts a port number does not start a password.
_PASSWORD = r"[^/\s:@]*:(?!\d*/|:)(?:(?!::)\S)*?@(?=[^@/\s]*(?:[/\s]|$))"
# In Azure's container@account, what comes before the "@" is no user.
_NOT_AZURE = "".join(rf"(?<!\b{scheme}://)" for scheme in ("abfs", "abfss", "az", "wasb", "wasbs"))
_USER = re.compile(rf"(?<=://)(?:{_PASSWORD}|{_NOT_AZURE}[^/\s]*@)")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s/=?]+=(?:(?!::)[^\s'\"])*)")
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sig|connection_string|cookie", re.I)
# Replacing anything shorter would garble ordinary words.
SHORTEST_SECRET = 4
# A secret up to this long, such as "test", is left where it is only a part of a word.
LONGEST_WORD = 7


def without_url_secrets(text: str) -> str:
    """The text without the user, password and signed query of any URL in it."""
    return _USER.sub("", _QUERY.sub(r"\1", text))


class Redactor:
    """Removes from any text the secrets that are in these storage options and URLs."""

    def __init__(self, storage_options: Mapping[str, Any] | None = None, urls: Iterable[object] = ()) -> None:
        found = {*_secret_values(storage_options or {}, secret=False)}
        for url in urls:
            if isinstance(url, str):
                found.update(_url_secrets(url))
        secrets = sorted((text for text in found if len(text) >= SHORTEST_SECRET), key=len, reverse=True)
        self._patterns = [
            re.escape(text) if len(text) > LONGEST_WORD else rf"(?<![^\W_]){re.escape(text)}(?![^\W_])"
            for text in secrets
        ]

    def __call__(self, text: str) -> str:
        text = without_url_secrets(text)
        for pattern in self._patterns:
            text = re.sub(pattern, "***", text)
        return text


def _secret_values(value: object, *, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secret_values(item, secret=secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secret_values(item, secret=secret)
    elif isinstance(value, str):
        yield from [value] if secret else _url_secrets(value)


def _url_secrets(url: str) -> Iterator[str]:
    found = [user.rstrip("@").partition(":")[2] for user in _USER.findall(url)]
    for _, query in _QUERY.findall(url):
        pairs = (pair.partition("=") for pair in query.split("&"))
        found += [value for name, _, value in pairs if _SECRET_NAME.search(name)]
    for text in found:
        yield from (text, unquote(text))

"""A text file, however compressed and encoded, as a stream of UTF-8."""

import bz2
import codecs
import gzip
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from ...._stores.outages import raise_outage
from ....errors import InputError, ItrimError
from ..listing import is_notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's mark
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPED = re.compile("[\udc80-\udcff]")
_WINDOWS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_HEAD_BYTES = 4096
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


class Text:
    """A stream whose `read` gives whole UTF-8 characters, without a byte-order mark."""

    def __init__(self, stream: Any, name: str, encoding: str | None, size: int | None) -> None:
        self.name = name
        self.guessed_code_page = False
        self._stream = stream
        self._left = size
        self._lines = 0
        self._head = self._raw(_HEAD_BYTES)
        self._encoding = _encoding(self._head, encoding)
        self._lenient = encoding is None and self._encoding == "utf-8"
        self._decoder = codecs.getincrementaldecoder(self._encoding)(
            "surrogateescape" if self._lenient else "strict"
        )
        self._begun = False

    def read(self, size: int) -> bytes:
        """About `size` bytes, and none only at the end."""
        while True:
            raw, self._head = self._head + self._raw(size), b""
            data = self._decode(raw)
            if data and not self._begun:
                data, self._begun = data.removeprefix(codecs.BOM_UTF8), True
            if data or not raw:
                return data

    def _raw(self, size: int) -> bytes:
        try:
            raw = self._stream.read(size if self._left is None else min(size, self._left))
        except _READ_ERRORS as error:
            raise _unreadable(self.name, error) from None
        if self._left is not None:
            self._left -= len(raw)
        return raw

    def _decode(self, raw: bytes) -> bytes:
        if self._lenient and raw.isascii() and not self._decoder.getstate()[0]:
            return raw
        try:
            text = self._decoder.decode(raw, final=not raw)
        except UnicodeError as error:
            before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            line = self._lines + before.count(b"\n") + 1
            raise InputError(
                f"Line {line} of {self.name} is not valid {self._encoding}. Pass the right --encoding."
            ) from None
        self._lines += text.count("\n")
        try:
            return text.encode()
        except UnicodeEncodeError:
            self.guessed_code_page = True
            return _ESCAPED.sub(lambda byte: _WINDOWS[byte[0]], text).encode()


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given:
        return given
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


@contextmanager
def open_text(
    fs: fsspec.AbstractFileSystem, path: str, name: str, encoding: str | None, size: int | None
) -> Iterator[Text]:
    """Open a file as text. A plain local one is read only up to `size`, its length when listed."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(fs.open(path, "rb"))
            stream = _decompressed(file, name, stack)
        except ItrimError:
            raise
        except (*_READ_ERRORS, RuntimeError) as error:  # zipfile raises the last for a password
            raise _unreadable(name, error) from None
        yield Text(
            stream, name, encoding, size if stream is file and isinstance(fs, LocalFileSystem) else None
        )


class _Rejoined:
    """A stream that cannot seek, with the bytes that were taken from its start put back."""

    closed = False

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = head, rest

    def read(self, size: int) -> bytes:
        head, self._head = self._head[:size], self._head[size:]
        return head + (self._rest.read(size - len(head)) if size > len(head) else b"")

    def close(self) -> None:
        """The owner of the stream closes it."""


def _decompressed(file: Any, name: str, stack: ExitStack) -> Any:
    """The unpacked stream. It goes by content, since a download is often unpacked but not renamed."""
    magic = file.read(10)
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        return stack.enter_context(archive.open(_only_member(archive, name)))
    stream: Any = _Rejoined(magic, file)
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
    if re.match(rb"BZh\d1AY&SY", magic):
        return stack.enter_context(bz2.BZ2File(stream))
    if magic.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.LZMAFile(stream))
    if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(magic[:4]):
        return stack.enter_context(pa.CompressedInputStream(pa.PythonFile(stream, mode="r"), codec))
    try:
        file.seek(0)
    except (OSError, ValueError):
        return stream
    return file


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not posixpath.basename(member).startswith(".")
    ]
    if "[Content_Types].xml" in members:
        raise InputError(f"{name} is a spreadsheet, not a CSV file. Save it as CSV.")
    members = [member for member in members if not is_notes(member)] or members
    if len(members) != 1:
        raise InputError(
            f"{name} holds {len(members)} files. Unpack it, or choose with a URL like zip://data.csv::{name}."
        )
    return members[0]


def _unreadable(name: str, error: BaseException) -> InputError:
    raise_outage(error, name)
    # A remote client's message may quote a signed URL.
    reason = type(error).__name__ if "://" in name else str(error)
    is_denied = isinstance(error, PermissionError | FileNotFoundError)
    remedy = (
        "Check the path and its permissions" if is_denied else "If it is corrupt or cut short, restore it"
    )
    return InputError(f"Cannot read {name}: {reason}. {remedy}.")

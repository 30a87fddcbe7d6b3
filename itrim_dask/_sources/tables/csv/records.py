"""Cut CSV text into records that know their line numbers, and records into cells."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...._kernels.block import Ints, Mask
from ....errors import InputError

# A longer record is a file of another kind, or a quote that is never closed.
MOST_LINE_BYTES = 2**20
SPACES = " "
"""As a delimiter, any run of spaces and tabs."""

# What a crash leaves where lines were. Shorter runs pad the cells of fixed-width exports.
_HOLE = bytes(256)
_LF, _CR, _QUOTE = b'\n\r"'


@dataclass(frozen=True)
class Records:
    """Whole records. Record `i` is `data[bounds[i]:bounds[i + 1]]`, with its line break."""

    data: bytes
    bounds: Ints
    lines: Ints
    """The line on which each record begins, from 1, and then the line after the last."""
    plain_quotes: bool
    """Whether each quote opens a cell, closes it or is doubled, which is what Arrow's parser expects."""

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def text(self, index: int) -> str:
        return self.data[self.bounds[index] : self.bounds[index + 1]].decode().rstrip("\r\n")

    def head(self, count: int) -> "Records":
        stop = count + 1
        return Records(
            self.data[: self.bounds[count]], self.bounds[:stop], self.lines[:stop], self.plain_quotes
        )

    def filled(self) -> Mask:
        """Which records are more than a line break."""
        first = np.frombuffer(self.data, np.uint8)[self.bounds[:-1]]
        return (first != _LF) & (first != _CR)


def line_ends(data: bytes) -> Ints:
    """The position of each LF, and of each CR that no LF follows."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == _LF)
    if b"\r" not in data:
        return ends
    returns = np.flatnonzero(codes == _CR)
    after, later = codes.take(returns + 1, mode="clip"), codes.take(returns + 2, mode="clip")
    alone = returns[(after != _LF) & ((after != _CR) | (later != _LF))]
    return np.union1d(ends, alone) if len(alone) else ends


def find_records(data: bytes, delimiter: str, line: int, name: str, *, final: bool) -> Records:
    """The complete records at the start of `data`, which begins on `line`."""
    if final and data and not data.endswith(b"\n"):
        data += b"\n"
    ends = line_ends(data)
    if not final and data.endswith(b"\r"):  # its LF may follow
        ends = ends[ends < len(data.rstrip(b"\r"))]
    quotes, plain = _quotes(data, delimiter)
    outside = np.flatnonzero(np.searchsorted(quotes, ends) % 2 == 0)
    bounds = np.concatenate([[0], ends[outside] + 1])
    lines = np.concatenate([[line], line + outside + 1])
    too_long = np.flatnonzero(np.diff(bounds, append=len(data)) > MOST_LINE_BYTES)
    if len(too_long):
        raise line_too_long(name, lines[too_long[0]])
    unclosed = _badly_closed(data, quotes, ends, delimiter)
    if unclosed is None and final and len(quotes) % 2:
        unclosed = quotes[-1]
    if unclosed is not None:
        raise InputError(
            f"A quote on line {line + np.searchsorted(ends, unclosed)} of {name} is never closed. "
            "Close or remove it."
        )
    return Records(data[: bounds[-1]], bounds, lines, plain)


def line_too_long(name: str, line: int) -> InputError:
    return InputError(
        f"Line {line} of {name} is longer than the limit of {MOST_LINE_BYTES // 2**20} MiB. "
        "Look for a quote that is never closed, or store such wide rows as Parquet or Zarr."
    )


def _quotes(data: bytes, delimiter: str) -> tuple[Ints, bool]:
    """The positions of the quotes that open and close cells, in turn."""
    if b'"' not in data:
        return np.empty(0, np.int64), True
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    borders = [ord(delimiter), _LF, _CR, _QUOTE]
    # Clipping makes a quote at either end of the data its own neighbour, which passes.
    neighbours = codes.take(np.concatenate([quotes[0::2] - 1, quotes[1::2] + 1]), mode="clip")
    if np.isin(neighbours, borders).all():
        return quotes, True
    cell = rf'(?<![^{re.escape(delimiter)}\r\n]) *+(")[^"]*+(?:""[^"]*+)*+(")?'
    places = [match.start(group) for match in re.finditer(cell.encode(), data) for group in (1, 2)]
    return np.array([place for place in places if place >= 0], np.int64), False


def _badly_closed(data: bytes, quotes: Ints, ends: Ints, delimiter: str) -> int | None:
    """The position of a stray quote, which swallows lines up to a quote that ends no cell."""
    opening, closing = quotes[: len(quotes) // 2 * 2].reshape(-1, 2).T
    after = np.frombuffer(data, np.uint8).take(closing + 1, mode="clip")
    odd = ~np.isin(after, [ord(delimiter), _LF, _CR, _QUOTE, ord(" ")])
    opening, closing = opening[odd], closing[odd]
    bad = opening[np.searchsorted(ends, opening) != np.searchsorted(ends, closing)]
    return int(bad[0]) if len(bad) else None


def batches(
    read: Callable[[int], bytes], data: bytes, size: int, delimiter: str, line: int, name: str
) -> Iterator[tuple[Records, bool]]:
    """Records in batches of about `size` bytes, each with whether it is the last.

    The last batch is never a small remainder, so that it holds the whole of a footer.
    """
    ahead = read(size)
    while True:
        further = read(size)
        data += ahead
        final = not further or (len(further) < size // 4 and not (beyond := read(size)))
        if final:
            data = (data + further).rstrip(b"\x1a")  # DOS ends a file with this
        elif len(further) < size // 4:
            further += beyond
        records = find_records(data, delimiter, line, name, final=final)
        if b"\0" in records.data and _HOLE in records.data:
            at = np.searchsorted(records.bounds, records.data.index(_HOLE), side="right") - 1
            raise not_text(name, records.lines[at])
        yield records, final
        if final:
            return
        data, line, ahead = data[len(records.data) :], int(records.lines[-1]), further


def not_text(name: str, line: int) -> InputError:
    return InputError(
        f"Line {line} of {name} holds zero bytes, so the file is damaged or is not text. "
        "If it is UTF-16 or UTF-32, say so with --encoding."
    )


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    mark = r" \t" if delimiter == SPACES else re.escape(delimiter)
    repeat = "+" if delimiter == SPACES else ""
    return re.compile(rf'(?: *"([^"]*+(?:""[^"]*+)*+)")?([^{mark}]*)[{mark}]{repeat}')


def split_cells(record: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        record = record.strip(" \t")
    if '"' not in record:
        return re.split("[ \t]+", record) if delimiter == SPACES else record.split(delimiter)
    cells = _cell_pattern(delimiter).findall(record + delimiter)
    return [quoted.replace('""', '"') + rest for quoted, rest in cells]

"""Parse one CSV file into spilled Parquet files, a few batches of records at a time."""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import dask.threaded
import pyarrow as pa
from dask.system import CPU_COUNT

from ...._dask.tasks import reduce_tasks
from ....errors import InputError
from ...options import ReadOptions
from ..row_groups import File
from .cells import OTHER_MARK, Place, Spelling, Summary, number_pattern, parse_column
from .layout import Layout, find_layout
from .records import MOST_LINE_BYTES, Records, batches, line_ends, line_too_long, not_text
from .rows import Remarks, cell_columns
from .spill import Spill
from .text import Text

# Each column of a batch takes dozens of calls, whose cost shows in smaller batches.
BATCH_BYTES = 16 * 2**20
# For that reason a wide table gets larger ones.
BATCH_BYTES_PER_COLUMN = 2**14
MOST_BATCH_BYTES = 64 * 2**20
# Batches parsed at once. One thread at a time reads and cuts them, and cannot feed many more.
MOST_AT_ONCE = 8
# Batches for each thread before their summaries are added up. A thread idles only at the end of these.
BATCHES_IN_TURN = 8
# Holds a header and a row of the greatest length.
HEAD_BYTES = 2 * MOST_LINE_BYTES + 2


def text_key(column: int) -> str:
    return f"text {column}"


def number_key(column: int) -> str:
    return f"number {column}"


@dataclass
class Parsed:
    """The spilled files and the column summaries of consecutive rows of one file."""

    summaries: list[Summary]
    files: list[File] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)
    n_bytes: int = 0

    def add(self, later: "Parsed") -> None:
        for summary, more in zip(self.summaries, later.summaries, strict=True):
            summary.add(more)
        self.files += later.files
        self.remarks.add(later.remarks)
        self.n_bytes += later.n_bytes


class CsvFile:
    """An open file whose beginning has been read. `layout` is None if it is blank."""

    def __init__(self, text: Text, options: ReadOptions) -> None:
        self._text, self._options = text, options
        data, line = self._skip(options.skip_rows or 0)
        data, final = self._fill(data)
        if re.match(rb"[^\r\n\0]*+\0", data):
            raise not_text(text.name, line)
        if declared := re.match(rb'"?sep=([^\w\r\n"])"?[,;\t]*(\r\n?|\n)', data):  # a hint for spreadsheets
            options = replace(options, delimiter=options.delimiter or declared[1].decode())
            data, line = data[declared.end() :], line + 1
        head = data.rstrip(b"\x1a") if final else data
        self.layout = find_layout(head, line, text.name, options, final=final)
        if self.layout is None and not final:
            raise InputError(
                f"{text.name} begins with more than {HEAD_BYTES:,} blank bytes. Pass --skip-rows."
            )
        self._data = data

    def _fill(self, data: bytes) -> tuple[bytes, bool]:
        while len(data) < HEAD_BYTES:
            if not (more := self._text.read(HEAD_BYTES - len(data) + 4)):
                return data, True
            data += more
        return data, False

    def _skip(self, count: int) -> tuple[bytes, int]:
        data, line = b"", 1
        while line <= count:
            data, final = self._fill(data)
            ends = line_ends(data if final else data.rstrip(b"\r"))[: count + 1 - line]
            if not len(ends):
                if final:
                    return b"", line
                raise line_too_long(self._text.name, line)
            data, line = data[ends[-1] + 1 :], line + len(ends)
        return data, line

    @property
    def usual_decimal(self) -> str:
        """The likelier decimal mark. Spreadsheets delimit with semicolons where it is the comma."""
        return "," if self.layout and self.layout.delimiter == ";" else "."

    def first_decimal(self) -> str:
        """The decimal mark, as far as the first rows tell."""
        assert self.layout is not None
        votes = dict.fromkeys(OTHER_MARK, 0)
        for at in self.layout.numeric:
            cells = [row[at] for row in self.layout.sample]
            for mark, other in OTHER_MARK.items():
                fits, also = re.compile(number_pattern(mark)), re.compile(number_pattern(other))
                votes[mark] += any(fits.fullmatch(cell) and not also.fullmatch(cell) for cell in cells)
        return self._elected(votes)

    def final_decimal(self, summaries: Sequence[Summary], used: str) -> str:
        """The mark that more columns prove. A column that proves both holds a mistake, and abstains."""
        numeric = [one.proves for one in summaries if one.mix.mostly_numbers]
        votes = {mark: numeric.count({mark}) for mark in OTHER_MARK}
        return used if votes["."] == votes[","] else self._elected(votes)

    def _elected(self, votes: dict[str, int]) -> str:
        return given_decimal(self._options) or max(votes, key=lambda m: (votes[m], m == self.usual_decimal))

    def doubts(self, summaries: Sequence[Summary], decimal: str) -> list[Place | None]:
        """For each column, a cell such as 1,234 whose meaning nothing settles."""
        proved = any(decimal in one.proves for one in summaries if one.mix.mostly_numbers)
        usual = decimal == self.usual_decimal
        settled = {decimal: proved or (usual and decimal == "."), OTHER_MARK[decimal]: proved and usual}
        return [
            None
            if given_decimal(self._options) or decimal in one.proves
            else next((place for mark, place in one.doubtful.items() if not settled[mark]), None)
            for one in summaries
        ]

    def parse(self, columns: Sequence[int], decimal: str, spill: Spill) -> Parsed:
        """Read to the end. `columns` numbers the file's columns as the table does."""
        assert self.layout is not None
        spelling = Spelling(
            decimal, self._options.thousands, self._options.na_values, self._options.date_format
        )
        work = partial(_parse_batch, self.layout, self._text.name, columns, spelling, spill.write)
        total = Parsed([Summary() for _ in columns])
        feed, threads = _Feed(self._batches(self.layout), work), min(CPU_COUNT, MOST_AT_ONCE)
        # On this machine's threads, whichever scheduler fits: the text is here.
        get = partial(dask.threaded.get, num_workers=threads)
        while not feed.ended:
            outcomes = reduce_tasks(feed.parse_next, [()] * (threads * BATCHES_IN_TURN), _joined, get=get)
            for _, outcome in sorted(outcomes, key=lambda pair: pair[0]):
                if isinstance(outcome, InputError):
                    raise outcome
                total.add(outcome)
        return total

    def _batches(self, layout: Layout) -> Iterator[tuple[Records, bool]]:
        size = min(max(BATCH_BYTES, layout.width * BATCH_BYTES_PER_COLUMN), MOST_BATCH_BYTES)
        data, self._data = self._data[layout.offset :], b""
        return batches(self._text.read, data, size, layout.delimiter, layout.line, self._text.name)


def given_decimal(options: ReadOptions) -> str | None:
    return options.decimal or OTHER_MARK.get(options.thousands or "")


_Outcomes = list[tuple[int, Parsed | InputError]]


class _Feed:
    """Hands the batches of a file to tasks, so that one reads while the others parse."""

    def __init__(
        self, batches: Iterator[tuple[Records, bool]], parse: Callable[[Records, bool], Parsed]
    ) -> None:
        self.ended = False
        self._batches, self._parse = batches, parse
        self._lock, self._count = threading.Lock(), 0

    def parse_next(self) -> _Outcomes:
        """The next batch with its number, if any. Errors are returned, so that the first is reported."""
        try:
            with self._lock:
                number, self._count = self._count, self._count + 1
                if self.ended or not (batch := next(self._batches, None)):
                    self.ended = True
                    return []
            return [(number, self._parse(*batch))]
        except InputError as error:
            self.ended = True
            return [(number, error)]


def _joined(parts: list[_Outcomes]) -> _Outcomes:
    return [outcome for part in parts for outcome in part]


def _parse_batch(
    layout: Layout,
    name: str,
    columns: Sequence[int],
    spelling: Spelling,
    write: Callable[[pa.Table], File],
    records: Records,
    final: bool,
) -> Parsed:
    """Parse and spill a batch, as both text and numbers: only the file's end tells which a column is."""
    texts, lines, remarks = cell_columns(records, layout, name, final=final)
    if not len(lines):
        return Parsed([Summary() for _ in columns], [], remarks)
    arrays, summaries = {}, []
    for column, cells in zip(columns, texts, strict=True):
        values, summary = parse_column(cells, lines, name, spelling)
        arrays[text_key(column)], arrays[number_key(column)] = cells, values
        summaries.append(summary)
    return Parsed(summaries, [write(pa.table(arrays))], remarks, len(records.data))

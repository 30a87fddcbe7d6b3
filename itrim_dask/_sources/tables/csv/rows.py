"""CSV records as a table of text cells, without the records that are not rows of data."""

import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...._kernels.block import Ints
from ....errors import InputError
from ...arrow_values import NOT_A_NUMBER, as_arrow, excerpt
from .cells import is_value, per_cell
from .layout import Layout
from .records import MOST_LINE_BYTES, SPACES, Records, split_cells

MOST_FOOTER_LINES = 50
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


@dataclass
class Remarks:
    """What the user should hear about the records of a file."""

    n_short: int = 0
    first_short: int = 0
    footer: list[tuple[int, str]] = field(default_factory=list)

    def add(self, later: "Remarks") -> None:
        self.n_short += later.n_short
        self.first_short = self.first_short or later.first_short
        self.footer += later.footer

    def messages(self, name: str) -> list[str]:
        found = []
        if self.n_short:
            found.append(
                f"{name} has rows with too few cells ({self.n_short:,} in all, the first on line "
                f"{self.first_short}). Their last columns count as missing."
            )
        if self.footer:
            line, text = self.footer[0]
            found.append(f"Left out the footer of {name}, from line {line}: {excerpt(text)}.")
        return found


def cell_columns(
    records: Records, layout: Layout, name: str, *, final: bool
) -> tuple[list[pa.Array], Ints, Remarks]:
    """The text of each column, and the line on which each row begins."""
    remarks = Remarks()
    if final:
        records = _without_footer(records, layout, remarks)
    columns, lines = _split_regular(records, layout) or _split_any(records, layout, name, remarks)
    keep = ~(_empty_rows(columns) | _header_rows(columns, layout))
    if not keep.all():
        columns, lines = [column.filter(keep).cast(pa.string()) for column in columns], lines[keep]
    return columns, lines, remarks


def _split_regular(records: Records, layout: Layout) -> tuple[list[pa.Array], Ints] | None:
    """The columns and line numbers, by Arrow's parser. None if some record is irregular."""
    data = records.data
    if not data or not records.plain_quotes or (b"#" in data and re.search(rb"(?:^|[\r\n])# ", data)):
        return None
    if layout.delimiter == SPACES and re.search(rb"(?:^|[ \r\n]) | [\r\n]|\t", data):
        return None
    types, quoted = {str(at): pa.string() for at in range(layout.width)}, b'"' in data
    # Small blocks stay in the cache, but among quotes it takes a second parse to cut them.
    block = len(data) + 1 if quoted else 2 * MOST_LINE_BYTES
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, quote_char=quoted and '"', newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    lines = records.lines[:-1][records.filled()]
    if len(lines) != len(table):
        return None
    columns = enumerate(map(as_arrow, table.columns))
    return [cells.dictionary_encode() if at in layout.repetitive else cells for at, cells in columns], lines


def _split_any(records: Records, layout: Layout, name: str, remarks: Remarks) -> tuple[list[pa.Array], Ints]:
    cells: list[str] = []
    lines = []
    width = layout.width
    for index, line in enumerate(records.lines[:-1].tolist()):
        text = records.text(index)
        row = split_cells(text, layout.delimiter)
        if not text.strip() or (text.startswith("#") and _is_comment(row, layout)):
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"Line {line} of {name} has {len(row)} cells, but the table has {width} columns. "
                f"Put quotes around cells that hold {layout.delimiter!r}, or give the right --delimiter."
            )
        if len(row) < _least_width(layout) and "".join(row).strip():
            if layout.delimiter == SPACES:
                raise InputError(
                    f"Line {line} of {name} has {len(row)} cells, but the table has {width} columns, and "
                    "spaces do not show which are empty. Write NA in those, or give the right --delimiter."
                )
            remarks.add(Remarks(1, line))
        cells += row[:width]
        cells += [""] * (width - len(row))
        lines.append(line)
    return [pa.array(cells[at::width], pa.string()) for at in range(width)], np.array(lines, np.int64)


def _least_width(layout: Layout) -> int:
    """The cells that a row must have: a delimiter at the end of the header asks for none."""
    width = layout.width
    while layout.names and width > 1 and not layout.names[width - 1]:
        width -= 1
    return width


def _is_comment(row: list[str], layout: Layout) -> bool:
    """Whether a row that begins with # is a comment, and not a colour or a ticket number."""
    if len(row) == layout.width:
        return row[0].startswith("# ") and 0 in layout.numeric
    return not any(is_value(cell.strip()) for cell in row[1:]) or row[0].split(" ")[0] == "#"


def _empty_rows(columns: list[pa.Array]) -> np.ndarray:
    """Rows of delimiters only. In a table of one column, a quoted empty cell is a missing value."""
    if len(columns) == 1:
        return per_cell(pc.utf8_is_space, columns[0]).to_numpy(zero_copy_only=False)
    return _rows_equal(columns, [""] * len(columns))


def _header_rows(columns: list[pa.Array], layout: Layout) -> np.ndarray:
    """Which rows repeat the header, as in files that were joined end to end."""
    if not layout.names or not layout.numeric or all(map(is_value, filter(None, layout.names))):
        return np.zeros(len(columns[0]), dtype=bool)
    return _rows_equal(columns, list(layout.names))


def _rows_equal(columns: list[pa.Array], cells: list[str]) -> np.ndarray:
    equal = np.ones(len(columns[0]), dtype=bool)
    for column, cell in zip(columns, cells, strict=True):
        equal &= per_cell(partial(_equals, cell), column).to_numpy(zero_copy_only=False)
        if not equal.any():
            break
    return equal


def _equals(cell: str, text: pa.Array) -> pa.Array:
    return pc.equal(pc.utf8_trim(text, " \t\u00a0\ufeff"), cell)


def _without_footer(records: Records, layout: Layout, remarks: Remarks) -> Records:
    """Cut off the notes and totals below the last row of data."""
    end = len(records)
    for index in reversed(range(len(records))):
        text = records.text(index)
        row = [cell.strip() for cell in split_cells(text, layout.delimiter)]
        if not any(row):
            continue
        if len(remarks.footer) == MOST_FOOTER_LINES:
            remarks.footer.clear()  # so many are rows of data, however odd
            return records
        if not (_is_note(row, records, index, layout) or _is_total(row, records, index, layout)):
            break
        end = index
        if not (text.startswith("#") and _is_comment(row, layout)):
            remarks.footer.insert(0, (int(records.lines[index]), text))
    return records.head(end)


def _is_note(row: list[str], records: Records, index: int, layout: Layout) -> bool:
    if layout.width == 1 or not layout.numeric or row[0].lower() in NOT_A_NUMBER or is_value(row[0]):
        return False
    if any(is_value(row[at]) for at in layout.numeric if at < len(row)):
        return False
    if len(row) < _least_width(layout):
        return True
    # A spreadsheet pads a note to full width. In a column of text it could be a row with gaps.
    set_off = index > 0 and not records.text(index - 1).strip(layout.delimiter + ' "')
    return not any(row[1:]) and (set_off or 0 in layout.numeric)


def _is_total(row: list[str], records: Records, index: int, layout: Layout) -> bool:
    """Whether this last row is labelled "Total", and that is no level of its column."""
    at, label = next((at, cell) for at, cell in enumerate(row) if cell)
    if layout.width == 1 or not _TOTAL.fullmatch(label):
        return False
    mark = re.escape(layout.delimiter)
    as_cell = rf'(?:^|[\r\n{mark}])[ "]*{re.escape(label)}[ "]*[{mark}]'.encode()
    return at in layout.numeric or not re.search(as_cell, records.data[: records.bounds[index]])

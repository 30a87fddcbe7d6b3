"""Find a CSV file's delimiter, header and first row of data from its beginning."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ....errors import InputError
from ...arrow_values import NOT_A_NUMBER, excerpt
from ...options import ReadOptions
from .cells import is_value
from .records import SPACES, Records, find_records, split_cells

MOST_COLUMNS = 10_000
# Enough records to see past a long preamble, and enough cells to judge, yet quick for a wide table.
SAMPLE_RECORDS = 500
SAMPLE_CELLS = 50_000
# In order of preference: a comma also occurs inside numbers and text.
DELIMITERS = ("\t", ";", "|", ",")
# Two repeats in a hundred, among 500 cells, point to some ten thousand values: fewer than a batch has rows.
_MOST_DISTINCT = 0.98
_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Layout:
    """A file's delimiter and header, and where its data begins."""

    delimiter: str
    names: Sequence[str] | None
    """As the header spells them, trimmed. None if there is no header."""
    width: int
    numeric: Sequence[int]
    """The columns that begin with numbers or dates."""
    header_line: int
    offset: int
    """Where the data begins, in bytes."""
    line: int
    sample: Sequence[Sequence[str]]
    """The first rows of data."""

    @cached_property
    def repetitive(self) -> set[int]:
        """The columns whose first cells repeat, so that it pays to parse only the distinct ones."""
        columns = enumerate(zip(*self.sample, strict=True))
        return {at for at, cells in columns if len(set(cells)) < _MOST_DISTINCT * len(cells)}


@dataclass(frozen=True)
class _Row:
    index: int
    line: int
    cells: list[str]

    @property
    def n_filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith("#") and first.lower() not in NOT_A_NUMBER and not first[1:].isalnum()


class _Split:
    """The beginning of a file as one delimiter splits it."""

    def __init__(self, records: Records, delimiter: str, options: ReadOptions, name: str) -> None:
        self.records, self.delimiter, self.options, self.name = records, delimiter, options, name
        self.rows = _sample(records, delimiter)
        valued = [row for row in self.rows if not row.is_comment and any(map(is_value, row.cells))]
        self.width = _table_width(self.rows, valued)
        self.regular = [row for row in self.rows if len(row.cells) == self.width]
        body = [row.cells for row in valued or self.rows if len(row.cells) == self.width]
        columns = [[cell for cell in column if not self._is_gap(cell)] for column in zip(*body, strict=True)]
        values = [sum(map(is_value, column)) for column in columns]
        self.numeric = [at for at, count in enumerate(values) if count and 2 * count >= len(columns[at])]
        self.n_used = sum(map(bool, columns))
        self.value_share = sum(values) / max(1, sum(map(len, columns)))

    def _is_gap(self, cell: str) -> bool:
        return cell.lower() in NOT_A_NUMBER or cell in self.options.na_values

    def _census(self, row: _Row) -> tuple[int, int]:
        """How many of the numeric columns hold values in this row, and how many hold words."""
        cells = [
            row.cells[at] for at in self.numeric if at < len(row.cells) and not self._is_gap(row.cells[at])
        ]
        values = sum(map(is_value, cells))
        return values, len(cells) - values

    def _is_data(self, row: _Row) -> bool:
        values, words = self._census(row)
        return values > 0 and not words and not row.is_comment and len(row.cells) >= min(self.width, 2)

    def _is_full(self, row: _Row) -> bool:
        """Whether most cells are filled, unlike a title's. A header may leave out an index's name."""
        if row.n_filled >= self.n_used:
            return True
        unnamed_index = not row.cells[0] and row.n_filled == self.n_used - 1
        return unnamed_index or (row.n_filled >= 2 and 2 * row.n_filled > self.n_used)

    def _fits(self, row: _Row) -> bool:
        return len(row.cells) == self.width or row.n_filled == self.n_used

    def rank(self) -> tuple[bool, bool, bool, float]:
        header = self._named_row(self._preamble())
        fitting = header is not None and self._fits(header)
        return bool(self.numeric), 2 * len(self.regular) >= len(self.rows), fitting, self.value_share

    def is_plain(self) -> bool:
        """Whether it gives numbers below a header, or in even rows that no decimal comma explains."""
        even = self.delimiter != "," and 10 * len(self.regular) >= 9 * len(self.rows)
        return bool(self.numeric) and (even or self.rank()[2])

    def _preamble(self) -> list[_Row]:
        """The rows before the first that is surely data."""
        for at, row in enumerate(self.rows):
            below_names = at > 0 and self._fits(self.rows[at - 1])
            if self._is_data(row) and (len(row.cells) >= self.width or below_names):
                return self.rows[:at]
        return self.rows

    def _named_row(self, preamble: Sequence[_Row]) -> _Row | None:
        """The first row of names. A later one wins only if the first is set off, like a title."""
        named = [row for row in preamble if self._is_full(row) and not self._census(row)[0]]
        named = [row for row in named if not row.is_comment or row is preamble[-1]]
        named = [row for row in named if self._fits(row)] or [
            row for row in named[-1:] if not row.is_comment and len(row.cells) >= self.width - 1
        ]
        if len(named) > 1 and self.numeric:
            for above, row in pairwise(named):
                set_off = row.index > above.index + 1 and (len(self.numeric) > 1 or self._is_title(above))
                if set_off and self._census(row)[1]:
                    return row
        return named[0] if named else None

    def _is_title(self, row: _Row) -> bool:
        double_spaced = all(below.index > above.index + 1 for above, below in pairwise(self.rows))
        return self.width == 1 and " " in row.cells[0] and not double_spaced

    def layout(self) -> Layout:
        header, first = self._start()
        names = None if header is None else self._names(header)
        width = self.width if names is None else len(names)
        if width > MOST_COLUMNS:
            raise _too_wide(self.name)
        offset, line = int(self.records.bounds[first]), int(self.records.lines[first])
        sample = [row.cells for row in self.regular if row.index >= first]
        if names and width == 1 and self.options.delimiter is None:
            self._check_quoted_lines(names[0], sample)
        return Layout(
            self.delimiter, names, width, self.numeric, header.line if header else 0, offset, line, sample
        )

    def _start(self) -> tuple[_Row | None, int]:
        """The header, and the index of the record at which the data begins."""
        told, preamble = self.options.header, self._preamble()
        rows = self.rows
        if self.options.skip_rows is not None:
            first, preamble = rows[0], preamble[:1]
        else:
            fitting = (row for row in rows if not row.is_comment and self._fits(row) and self._is_full(row))
            first = next(fitting, rows[0])
            if len(preamble) < len(rows) and rows[len(preamble)].index < first.index:
                first = rows[len(preamble)]
        if told is False:
            return None, first.index
        header = self._named_row(preamble)
        values, words = self._census(first)  # a few names may spell numbers: inf, 2024
        if header is None and (told or words > values or self._numbers_columns(first)):
            header = first
        if header is None:
            self._check_headerless(first)
        elif told is None and self._has_gaps_for_names(header):
            raise self._header_in_doubt(header)
        elif told is None and self.options.delimiter is None and not self._fits(header):
            self._check_split_numbers(header)
        return header, header.index + 1 if header else first.index

    def _has_gaps_for_names(self, row: _Row) -> bool:
        """Whether it may be a first row whose numbers are all missing. Na is sodium."""
        cells = [row.cells[at] for at in self.numeric if at < len(row.cells)]
        return bool(cells) and self._fits(row) and all(self._is_gap(cell) and cell != "Na" for cell in cells)

    def _numbers_columns(self, row: _Row) -> bool:
        """Whether this is the header 0,1,2 that pandas writes for a frame without names."""
        labels = row.cells[1:] if not row.cells[0] else row.cells
        if labels != [str(at) for at in range(len(labels))]:
            return False
        if not row.cells[0]:
            return True
        below = [other.cells for other in self.regular if other.index > row.index]
        if below and not any(cell.lstrip("-").isdigit() for cells in below for cell in cells):
            return True
        if len(labels) > 1:
            raise self._header_in_doubt(row)
        return False

    def _check_headerless(self, first: _Row) -> None:
        """Raise unless the file surely has no header."""
        above = [row for row in self.rows if row.index < first.index and not row.is_comment]
        if above and self._repeats_levels(above[-1]):
            raise self._header_in_doubt(above[-1])
        if above and self.options.delimiter is None:
            self._check_split_numbers(above[-1])
        if above and above[-1].n_filled > 1 and above[-1].index == first.index - 1:
            raise InputError(
                f"Line {above[-1].line} of {self.name} has {above[-1].n_filled} names, but line "
                f"{first.line} has {len(first.cells)} cells. Give the right --delimiter, or if that line is "
                f"a title, pass --skip-rows {first.line - 1} --no-header."
            )
        if self._census(first)[1] or self._counts_up(first) or self._is_scale(first):
            raise self._header_in_doubt(first)

    def _repeats_levels(self, row: _Row) -> bool:
        """Whether what looks like a title may be a row without numbers: its words recur below it."""
        below = [other.cells for other in self.regular if other.index > row.index]
        return len(row.cells) == self.width and all(
            not cell or any(cells[at] == cell for cells in below) for at, cell in enumerate(row.cells)
        )

    def _counts_up(self, row: _Row) -> bool:
        """Whether the row's numbers look like labels: years, or rising integers above fractions."""
        cells = [row.cells[at] for at in self.numeric if at < len(row.cells)]
        if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return False
        if not all(int(left) < int(right) for left, right in pairwise(cells)):
            return False
        below = [other.cells[at] for other in self.regular if other is not row for at in self.numeric]
        integers = [int(cell) for cell in below if cell.isdecimal() and len(cell) < 10]
        if all(int(cell) in _YEARS for cell in cells):
            return 2 * sum(value in _YEARS for value in integers) < len(below)
        return bool(below) and not integers

    def _is_scale(self, row: _Row) -> bool:
        """Whether, beside a column of text, this row alone holds years or evenly rising numbers."""

        def is_scale(one: _Row) -> bool:
            try:
                values = [float(one.cells[at]) for at in self.numeric]
            except (ValueError, IndexError):
                return False
            steps = {round(right - left, 9) for left, right in pairwise(values)}
            even = len(values) > 2 and len(steps) == 1 and min(steps) > 0
            return even or all(_YEARS.start <= value < _YEARS.stop and value.is_integer() for value in values)

        below = [other for other in self.regular if other.index > row.index]
        labelled = 0 < len(self.numeric) < self.n_used
        return labelled and bool(below) and is_scale(row) and not any(map(is_scale, below))

    def _check_split_numbers(self, above: _Row) -> None:
        """Refuse one name above rows such as 1,5: it may be a title, or the header of one column."""
        below = [row.cells for row in self.regular if row.index > above.index]
        split = all(re.fullmatch(r"[-+]?\d+(,\d{3})*,\d+(\.\d+)?", ",".join(cells)) for cells in below)
        if below and split and above.n_filled == 1 and self.delimiter in (",", SPACES):
            raise InputError(
                f"Rows such as {excerpt(self.delimiter.join(below[0]))} in {self.name} may be one number or "
                f"several. Pass --delimiter ';' for one column, or else --delimiter '{self.delimiter}'."
            )

    def _check_quoted_lines(self, name: str, sample: Sequence[Sequence[str]]) -> None:
        """Refuse lines that are one quoted cell each, as a spreadsheet saves those it did not split."""
        if "," in name and sample and all(cells[0].count(",") == name.count(",") for cells in sample):
            raise InputError(
                f"Each line of {self.name} is one quoted cell, such as {excerpt(sample[0][0])}. "
                "Remove those quotes, or if it is one column, pass --delimiter ';'."
            )

    def _header_in_doubt(self, row: _Row) -> InputError:
        words = [at for at in self.numeric if at < len(row.cells) and not is_value(row.cells[at])]
        words = [at for at in words if not self._is_gap(row.cells[at])]
        detail = f": column {words[0] + 1} has {excerpt(row.cells[words[0]])} above numbers" if words else ""
        return InputError(
            f"Line {row.line} of {self.name} may be a header or a row of data{detail}. "
            "Pass --header or --no-header, and --skip-rows if it is a title."
        )

    def _names(self, header: _Row) -> list[str]:
        names = list(header.cells)
        if header.is_comment and len(names) > 1 and names[0] == "#":
            names = names[1:] if len(names) > self.width else names
        elif re.match("# (?!of )", names[0]):  # as NumPy writes it
            names[0] = names[0][1:].strip()
        below = [row.cells for row in self.regular if row.index > header.index]
        if len(names) == self.width - 1 and below and any(cells[-1] for cells in below):
            self._check_row_names(header, below)
            return ["", *names]
        return names

    def _check_row_names(self, header: _Row, below: Sequence[Sequence[str]]) -> None:
        """Refuse a header that is one short, unless the rows begin with R's distinct row names."""
        labels = [cells[0] for cells in below]
        counting = all(map(str.isdecimal, labels)) and all(int(a) < int(b) for a, b in pairwise(labels))
        if not counting and (0 in self.numeric or len(set(labels)) < len(labels)):
            raise InputError(
                f"The header on line {header.line} of {self.name} has {len(header.cells)} names, but the "
                f"rows have {self.width} cells. Correct it, give the right --delimiter, "
                f"or pass --skip-rows {header.line} --no-header."
            )


def _table_width(rows: Sequence[_Row], valued: Sequence[_Row]) -> int:
    """The number of columns. A preamble may have more lines than the table, but hardly more cells."""
    widths = Counter(len(row.cells) for row in valued or rows)
    headed = {len(row.cells) for row in rows if not any(map(is_value, row.cells))}
    return max(widths, key=lambda width: widths[width] * width * (2 if width in headed else 1), default=0)


def _sample(records: Records, delimiter: str) -> list[_Row]:
    rows: list[_Row] = []
    n_cells = n_comments = 0
    for index in range(len(records)):
        cells = [cell.strip() for cell in split_cells(records.text(index), delimiter)]
        if any(cells):
            rows.append(_Row(index, int(records.lines[index]), cells[: MOST_COLUMNS + 1]))
            n_cells += len(cells)
            n_comments += rows[-1].is_comment
        if len(rows) - n_comments >= SAMPLE_RECORDS or (n_cells > SAMPLE_CELLS and len(rows) > 5):
            break
    return rows


def _too_wide(name: str) -> InputError:
    return InputError(
        f"{name} has more than {MOST_COLUMNS:,} columns, the limit for CSV. Store it as Parquet or Zarr."
    )


def find_layout(data: bytes, line: int, name: str, options: ReadOptions, *, final: bool) -> Layout | None:
    """The layout of a file whose text from `line` on begins with `data`. None if it is blank."""
    given = options.delimiter
    splits, refusals = [], []
    for delimiter in [given] if given else [*DELIMITERS, SPACES]:
        if given or delimiter == "," or delimiter.encode() in data:
            try:
                records = find_records(data, delimiter, line, name, final=final)
            except InputError as error:  # quotes make sense with the right delimiter only
                refusals.append((data.count(delimiter.encode()) * (delimiter != SPACES), error))
            else:
                splits.append(_Split(records, delimiter, options, name))
    split = [one for one in splits if one.width > 1 and one.delimiter != SPACES]
    spaced = [one for one in splits if one.width > 1 and one.delimiter == SPACES and one.value_share >= 0.5]
    if spaced and not any(one.is_plain() for one in split):
        split += [one for one in spaced if not split or one.value_share > max(o.value_share for o in split)]
    if refusals and not any(one.numeric for one in split):
        count, likeliest = max(refusals, key=lambda refusal: refusal[0])
        if count or not splits:
            raise likeliest
    whole = [one for one in splits if one.delimiter == (given or ",")] or splits
    best = max(split, key=_Split.rank) if split else whole[0]
    return best.layout() if best.rows else None

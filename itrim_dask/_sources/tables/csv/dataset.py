"""CSV and TSV files as a table. They are parsed once, and every pass reads the spilled result."""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...._warning import warn
from ....errors import InputError
from ...arrow_values import Kind, as_arrow, as_instants, kind_of
from ...base import CHUNK_BYTES, Schema, Source
from ...names import distinct, find_columns, folded, listed
from ...options import ReadOptions
from ...stamps import is_stamped
from ..dataset import ArrowDataset, Column, Parts, Span, model_columns
from ..encoder import Encoder, Field
from ..listing import Listing
from ..partitions import merge_as_numbers, partition_values
from ..row_groups import RowGroup, partition_starts, row_group_parts, shown_file
from .cells import (
    NOT_A_LEVEL,
    OTHER_MARK,
    Place,
    Summary,
    date_seconds,
    level_text,
    per_cell,
)
from .columns import are_labels, check_numbers, date_reading, describe, spellings, stored_type
from .dates import GIVEN, check_format
from .file import CsvFile, Parsed, number_key, text_key
from .labels import may_be_labels
from .layout import Layout
from .records import SPACES
from .spill import Spill
from .text import open_text

_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": SPACES, "\\s+": SPACES, "comma": ",", "semicolon": ";"}
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?")


def checked(options: ReadOptions) -> ReadOptions:
    """The CSV options in their plain form."""
    delimiter = _DELIMITER_NAMES.get((options.delimiter or "").lower(), options.delimiter)
    if delimiter is not None and not re.fullmatch(r'(?![\w"\r\n])[\x01-\x7f]', delimiter):
        raise InputError(f"--delimiter must be one punctuation mark, 'tab' or 'space', not {delimiter!r}.")
    if options.decimal not in (None, *OTHER_MARK):
        raise InputError(f"--decimal must be '.' or ',', not {options.decimal!r}.")
    if options.thousands not in (None, "", *".,' _’\u00a0\u202f"):
        raise InputError(f"--thousands must be one of . , ' _ or a space, not {options.thousands!r}.")
    if options.decimal and options.decimal == options.thousands:
        raise InputError("--decimal and --thousands must differ.")
    if options.skip_rows is not None and (not isinstance(options.skip_rows, int) or options.skip_rows < 0):
        raise InputError(f"--skip-rows must be a number of lines, 0 or more, not {options.skip_rows!r}.")
    if options.date_format is not None:
        check_format(options.date_format)
    try:
        "".encode(codecs.lookup(options.encoding or "utf-8").name)
    except LookupError:
        raise InputError(
            f"--encoding {options.encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
        ) from None
    return replace(options, delimiter=delimiter, na_values=tuple(word.strip() for word in options.na_values))


class CsvDataset(ArrowDataset):
    """The CSV files of a listing. The first selection of columns parses them all."""

    def __init__(self, listing: Listing, options: ReadOptions) -> None:
        self.name = listing.name
        self._listing, self.options = listing, checked(options)
        self._partitions = partition_values(listing)
        self._level_gaps: dict[str, tuple[str, ...]] = {}  # category -> its spellings of "missing"
        self._spill: Spill | None = None

    def select(
        self, features: Sequence[str] | None, target: str | None, *, chunk_bytes: int = CHUNK_BYTES
    ) -> Source:
        named = [*(features or ()), *self.options.categories, *([] if target is None else [target])]
        self._load(list(dict.fromkeys(named)))
        return super().select(features, target, chunk_bytes=chunk_bytes)

    def select_like(self, schema: Schema, *, chunk_bytes: int = CHUNK_BYTES) -> Source:
        self._load([*(model_columns(schema) if schema.columns else ()), *filter(None, [schema.target])])
        return super().select_like(schema, chunk_bytes=chunk_bytes)

    def identity_proves_rows(self) -> bool:
        return all(map(is_stamped, self._listing.files.values()))

    def partitions(self) -> list[tuple[int, str]]:
        return partition_starts(self._groups, _partition_key(""))

    def identity(self) -> str:
        return self._listing.digest(replace(self.options, spill_dir=None))

    def close(self) -> None:
        if self._spill:
            self._spill.close()
        self._spill = None

    def _load(self, wanted: Sequence[str]) -> None:
        """Parse the files, unless that is done. A wrong name in `wanted` is refused at the header."""
        if self._spill:
            return
        self._spill = Spill(self.options)
        self.repeated: set[str] = set()
        self._numbers: dict[str, int] = {}  # column -> its number in the spilled files
        self._summaries: dict[str, Summary] = {}
        self._doubts: dict[str, Place] = {}
        self._headers: dict[str, Sequence[str]] = {}  # file -> its columns
        self._groups: list[RowGroup] = []
        try:
            parsed = [
                self._load_file(at, path, wanted, self._spill) for at, path in enumerate(self._listing.files)
            ]
            if not self._groups:
                raise InputError(f"There are no rows in {self.name}.")
        except BaseException:
            self.close()
            raise
        self.row_bytes = 16 * len(self._numbers) + sum(parsed) / sum(group.n_rows for group in self._groups)
        self.columns = {
            name: describe(name, summary)
            for name, summary in self._summaries.items()
            if summary.n_cells or not _UNNAMED.fullmatch(name)  # a delimiter at the end of each line
        }
        if self.options.date_format and not any(one.most_are(GIVEN) for one in self._summaries.values()):
            warn(f"No column of {self.name} has the --date-format {self.options.date_format!r}. Check it.")
        for name, values in self._partitions.items():
            kind = Kind.CATEGORY if merge_as_numbers(values) else kind_of(values.type)
            self.columns.setdefault(name, Column(kind, False, str(values.type)))

    def _load_file(self, at: int, path: str, wanted: Sequence[str], spill: Spill) -> int:
        """Parse one file, and return the size of its rows as text."""
        name = shown_file(self._listing.fs, path)
        size = self._listing.files[path].get("size")
        decimal = None
        while True:
            with open_text(self._listing.fs, path, name, self.options.encoding, size) as text:
                file = CsvFile(text, self.options)
                if file.layout is None:
                    return 0
                columns = self._name_columns(file.layout, name, wanted)
                used = decimal or file.first_decimal()
                parsed = file.parse([self._numbers[column] for column in columns], used, spill)
            if decimal or (decimal := file.final_decimal(parsed.summaries, used)) == used:
                break
            spill.discard(parsed.files)  # rare: the first rows had no fractions, and the usual mark was wrong
        messages = parsed.remarks.messages(name)
        if text.guessed_code_page:
            messages.append(f"{name} is not UTF-8, so it was read as Windows-1252. If not, pass --encoding.")
        if self.options.header is None and file.layout.names is None and may_be_labels(file.layout):
            messages.append(
                f"The first row of {name} (line {file.layout.line}) was read as data, but its numbers are "
                "unlike those below and may be names. Pass --header or --no-header."
            )
        for message in messages:
            warn(message)
        if parsed.files:
            self._add(at, name, columns, parsed, file.doubts(parsed.summaries, used))
        return parsed.n_bytes

    def _name_columns(self, layout: Layout, name: str, wanted: Sequence[str]) -> list[str]:
        """The file's columns, spelled as in the files before it."""
        first = next(iter(self._headers.values()), ())
        if layout.names is not None:
            own = [" ".join(cell.splitlines()) or f"Unnamed: {at}" for at, cell in enumerate(layout.names)]
            hint = f" Line {layout.header_line} was read as the header: see --skip-rows and --delimiter."
        elif len(first) == layout.width:  # one file that was split
            own, hint = list(first), self.name_hint
        else:
            own = [f"column_{at + 1}" for at in range(layout.width)]
            hint = " No header was found: see --header, --skip-rows and --delimiter."
        self.name_hint = hint
        self.repeated.update(column for column, count in Counter(own).items() if count > 1)
        own = distinct(own)
        spare = {folded(column): column for column in self._numbers.keys() - set(own)}
        columns = [column if column in self._numbers else spare.pop(folded(column), column) for column in own]
        present = list(dict.fromkeys([*columns, *self._partitions]))
        find_columns(wanted, present, self.repeated, name, hint)
        if len(self._listing.files) == 1:  # else a later file may have it
            find_columns(self.options.exclude, present, (), name, hint)
        for column in columns:
            self._numbers.setdefault(column, len(self._numbers))
        return columns

    def _add(
        self, at: int, name: str, columns: Sequence[str], parsed: Parsed, doubts: Sequence[Place | None]
    ) -> None:
        self._headers[name] = columns
        for column, summary, doubt in zip(columns, parsed.summaries, doubts, strict=True):
            self._summaries.setdefault(column, Summary()).add(summary)
            if doubt:
                self._doubts.setdefault(column, doubt)
        partition = {_partition_key(key): values[at] for key, values in self._partitions.items()}
        self._groups += [
            RowGroup(replace(file, partition=partition), 0, file.shape.n_rows) for file in parsed.files
        ]

    def _key(self, column: str, *, as_number: bool) -> str:
        if column not in self._summaries:
            return _partition_key(column)
        for name, columns in self._headers.items():
            if column not in columns:
                raise InputError(
                    f"Column {column!r} is in some files of {self.name} but not in {name}. "
                    "Leave the column out with --exclude, or the file with a glob."
                )
        if not as_number:
            return text_key(self._numbers[column])
        check_numbers(column, self._summaries[column], self._doubts.get(column))
        return number_key(self._numbers[column])

    def _number(self, column: str) -> Field:
        if column not in self._summaries or self.columns[column].kind is not Kind.DATE:
            return super()._number(column)
        summary, key = self._summaries[column], self._key(column, as_number=False)
        reading = date_reading(column, summary)
        if summary.all_are("date") and not self.options.date_format:
            return Field(column, number_key(self._numbers[column]))
        return Field(
            column, key, None, partial(date_seconds, reading, self.options.date_format, (*summary.gaps,))
        )

    def _na_filter(self, column: str) -> Callable[[pa.Array], pa.Array] | None:
        return None if column in self._summaries else super()._na_filter(column)  # the parse has done it

    def _category(self, column: str, levels: tuple[str, ...] | None) -> Field:
        field = super()._category(column, levels)
        if column not in self._summaries:
            return field
        gaps = self._level_gaps[column] = ("", *self.options.na_values, *self._usual_gaps(column, levels))
        # Booleans are named as in the other formats, unless a model has them as words.
        lower = self._summaries[column].holds("boolean") and {*(levels or ())} <= {"true", "false"}
        return replace(field, clean=partial(level_text, gaps, lower=lower))

    def _group_key(
        self, column: str, dtype: pa.DataType, saved: pa.DataType | None
    ) -> tuple[Field, pa.DataType]:
        if column in self._summaries and self.columns[column].kind is Kind.DATE and saved is not None:
            if kind_of(saved) is Kind.DATE and not self._summaries[column].all_are("date"):
                field = self._number(column)
                return replace(field, clean=partial(_instants, field.clean)), pa.timestamp("us")
        elif column in self._summaries and pa.types.is_floating(dtype):
            is_number = saved is not None and (pa.types.is_floating(saved) or pa.types.is_integer(saved))
            dtype = dtype if is_number or not self._are_labels(column) else pa.string()
        return super()._group_key(column, dtype, saved)

    def _are_labels(self, column: str) -> bool:
        """Return whether a column of fractions holds ids, such as 1.1 and 1.10, which floats would merge."""
        keys = [self._key(column, as_number=False), self._key(column, as_number=True)]
        read, found = self._parts(keys).read, []
        for at, group in enumerate(self._groups):
            cells = read([Span(at, 0, group.n_rows)])()[0].select(keys)
            found.append(spellings(*map(as_arrow, cells.columns)))
        return are_labels(column, pa.concat_tables(found), several_files=len(self._headers) > 1)

    def _usual_gaps(self, column: str, levels: tuple[str, ...] | None) -> list[str]:
        """Which of the spellings that occur in a category mean "missing". NA may be Namibia."""
        summary = self._summaries[column]
        found = sorted(summary.gaps.keys() - {"", *self.options.na_values, *(levels or ())})
        if summary.holds("number"):
            return found
        if levels is not None or column in self.find(self.options.categories):
            return []
        gaps = [gap for gap in found if gap.lower() in NOT_A_LEVEL]
        if count := sum(summary.gaps[gap] for gap in gaps):
            warn(
                f"Column {column!r} has {listed(gaps)} in {count:,} row{'s' * (count != 1)}, which is read "
                "as missing. If it is a level, name the column in --categories. If not, pass it to "
                "--na-values to end this warning."
            )
        return gaps

    def _parts(self, keys: Sequence[str] | None) -> Parts:
        return row_group_parts(self._groups, keys)

    def _copied_keys(self, encoder: Encoder) -> Sequence[str]:
        keys = [*encoder.keys, *map(_partition_key, self._partitions)]
        for name in self.columns.keys() & self._summaries.keys():
            as_text = self._arrow_type(name) == pa.string()
            keys += [text_key(self._numbers[name])] * (as_text or "long" in self._summaries[name].traits)
            keys += [number_key(self._numbers[name])] * (not as_text)
        return sorted(set(keys))

    def _arrow_schema(self) -> pa.Schema:
        return pa.schema((name, self._arrow_type(name)) for name in self.columns)

    def _arrow_type(self, column: str) -> pa.DataType:
        if column not in self._summaries:
            return self._partitions[column].type
        summary = self._summaries[column]
        was_text = summary.n_cells and self._listing.types.get(column) in (pa.string(), pa.large_string())
        as_written = column in self._level_gaps or column in self._doubts or was_text
        return pa.string() if as_written else stored_type(summary)

    def _restorer(self, schema: pa.Schema) -> Callable[[pa.Table], pa.Table]:
        # "NA" may be Namibia. It is null in a text column only if the file's numbers show that it means that.
        seen = {gap for one in self._summaries.values() if one.holds("number") for gap in one.gaps}
        usual = ("", *self.options.na_values, *sorted(gap for gap in seen if gap.lower() in NOT_A_LEVEL))
        numbers = {name: self._numbers[name] for name in self._summaries}
        gaps = dict.fromkeys(numbers, usual)
        for name, own in self._level_gaps.items():
            gaps[name] = own if self._summaries[name].holds("number") else tuple(set(own) & set(usual))
        return partial(_restore, schema, numbers, gaps)


def _instants(to_seconds: Any, cells: pa.Array) -> pa.Array:
    return as_instants(to_seconds(cells))


def _partition_key(column: str) -> str:
    return f"partition {column}"


def _restore(
    schema: pa.Schema, numbers: Mapping[str, int], gaps: Mapping[str, Sequence[str]], table: pa.Table
) -> pa.Table:
    """Spilled rows as the columns of the output."""
    spilled, columns = dict(zip(table.column_names, map(as_arrow, table.columns), strict=True)), []
    for name, dtype in zip(schema.names, schema.types, strict=True):
        if name not in numbers:
            columns.append(spilled[_partition_key(name)])
            continue
        text, values = (spilled.get(key(numbers[name])) for key in (text_key, number_key))
        if text is None and values is None:  # a column of other files
            columns.append(pa.nulls(len(table), dtype))
        elif dtype == pa.string():
            columns.append(per_cell(partial(_as_written, gaps[name]), text))
        else:
            columns.append(_as_numbers(values, text, dtype))
    return pa.Table.from_arrays(columns, schema=schema)


def _as_written(gaps: Sequence[str], text: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(text), pa.array(gaps, text.type)), None, text)


def _as_numbers(values: pa.Array, text: pa.Array, dtype: pa.DataType) -> pa.Array:
    floats = values.to_numpy()
    missing = np.isnan(floats)
    if dtype == pa.int64() and text is not None and (np.abs(floats) >= 2.0**53).any():  # not exact as floats
        digits = pc.replace_substring_regex(
            pc.replace_substring(text.cast(pa.string()), "−", "-"), "[^-0-9]", ""
        )
        return pc.if_else(missing, None, digits).cast(dtype)
    valid = pa.array(~missing).buffers()[1] if missing.any() else None
    return pa.Array.from_buffers(values.type, len(floats), [valid, pa.py_buffer(floats)]).cast(
        dtype, safe=False
    )

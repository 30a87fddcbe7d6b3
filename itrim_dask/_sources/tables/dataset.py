"""What all tables share: choosing columns, finding levels, and cutting parts into chunks."""

import math
import operator
import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from ..._dask.tasks import reduce_tasks
from ..._stores.parquet_format import check_storable
from ...errors import DTypeError, InputError
from ..arrow_values import Kind
from ..base import CHUNK_BYTES, Chunk, Schema, Source, TableDataset
from ..categories import indicator_names
from ..identity import warn_of_letter_case
from ..names import find_columns, listed
from ..options import ReadOptions, check_categories
from .encoder import Encoder, Field, table_and_block
from .na_values import without_na_values
from .schemas import conform
from .text_profile import TextProfile, add_profiles, profile_column

# A part is read whole unless its used columns are larger than this, as each slice decodes it from its start.
MOST_PART_BYTES = 512 * 2**20
# Cleaning reads the unused columns too. With them, grouped parts may be this many times `chunk_bytes`.
UNUSED_ALLOWANCE = 4
EMPTY = "nothing"
"""The `type_name` of a column of CSV that has no value."""


class Span(NamedTuple):
    """Rows of one part. No `stop` means all of them."""

    part: int
    start: int = 0
    stop: int | None = None


@dataclass(frozen=True)
class Parts:
    """Some columns of a table, in the units it is stored in: row groups or partitions."""

    count: int
    lengths: Sequence[int] | None
    read: Callable[[Sequence[Span]], Task]
    """The task evaluates to a list of Arrow tables, which hold the spans' rows in order."""
    graph: Mapping[Key, Any] = field(default_factory=dict)
    cheap_slices: bool = False


@dataclass
class Companion:
    """The parts of a `y` given apart from the table. The table's survey finds unknown lengths."""

    keys: Sequence[Key]
    graph: Mapping[Key, Any]
    lengths: Sequence[int] | None


@dataclass(frozen=True)
class Column:
    """What a table's column holds."""

    kind: Kind
    default: bool
    """Whether it is a default feature."""
    type_name: str


@dataclass(frozen=True, kw_only=True)
class TableSource(Source):
    """A source that remembers how it was cut from its table, so that a copy can follow it."""

    encoder: Encoder
    spans: Sequence[Sequence[Span]]
    """Those of each chunk."""


class ArrowDataset(TableDataset):
    """A table whose parts can be read as Arrow tables."""

    name: str
    columns: Mapping[str, Column]
    options: ReadOptions
    repeated: Collection[str] = ()
    """Names that more than one column had."""
    row_bytes: float = 0
    """Size of a row with all its columns."""
    name_hint = ""
    """Added to the message about a column that does not exist."""
    lazy = True
    companion = Companion((), {}, ())

    @abstractmethod
    def _parts(self, keys: Sequence[str] | None) -> Parts:
        """These columns, or all."""

    @abstractmethod
    def _arrow_schema(self) -> pa.Schema: ...

    def _copied_keys(self, encoder: Encoder) -> Sequence[str] | None:
        """What must be read to copy the columns and to encode the rows. None is everything."""
        return None

    def _restorer(self, schema: pa.Schema) -> Callable[[pa.Table], pa.Table]:
        """Turns a table of `_copied_keys` into the original columns."""
        return partial(conform, schema=schema)

    def _label(self, column: str) -> str:
        """How a message refers to the target."""
        return column

    def _key(self, column: str, *, as_number: bool) -> str:
        """The name under which a column is read. Raises if the column cannot be used."""
        if self.columns[column].kind is Kind.OTHER:
            raise DTypeError(
                f"Column {self._label(column)!r} holds {self.columns[column].type_name}, "
                "which is not numeric. Use columns of numbers, dates or categories."
            )
        return column

    def _number(self, column: str) -> Field:
        """A feature or target that is read as numbers."""
        return Field(self._label(column), self._key(column, as_number=True), None, self._na_filter(column))

    def _category(self, column: str, levels: tuple[str, ...] | None) -> Field:
        """A feature that is not read as numbers. `levels` are those of a model."""
        return Field(column, self._key(column, as_number=False), levels, self._na_filter(column))

    def _group_key(
        self, column: str, dtype: pa.DataType, saved: pa.DataType | None
    ) -> tuple[Field, pa.DataType]:
        """Return how a key of this type is read, and its type then. `saved` is its type in saved fits."""
        return self._number(column) if pa.types.is_floating(dtype) else self._category(column, None), dtype

    def _na_filter(self, column: str) -> Callable[[pa.Array], pa.Array] | None:
        words = [word.strip() for word in self.options.na_values]
        return partial(without_na_values, words) if words else None

    def select(
        self, features: Sequence[str] | None, target: str | None, *, chunk_bytes: int = CHUNK_BYTES
    ) -> Source:
        target = None if target is None else self.find([target])[0]
        declared = self.find(self.options.categories)
        chosen = self._defaults(target, declared) if features is None else self.find(features)
        self._check_choice(chosen, target)
        check_categories(declared, chosen, target)
        return self.read_columns(chosen, target, None, chunk_bytes)

    def select_like(self, schema: Schema, *, chunk_bytes: int = CHUNK_BYTES) -> Source:
        target = None if schema.target is None else self.find([schema.target])[0]
        names = model_columns(schema)
        chosen = self.find(names) if schema.columns else self._defaults(target, ())
        self._check_choice(chosen, target)
        known = [column for name, column in zip(names, chosen, strict=False) if name in schema.levels]
        check_categories(self.find(self.options.categories), known, target, of_model=True)
        return self.read_columns(chosen, target, schema, chunk_bytes)

    def tables(self, source: Source) -> tuple[pa.Schema, Sequence[Task], Mapping[Key, Any]]:
        assert isinstance(source, TableSource)
        schema, parts = self._arrow_schema(), self._parts(self._copied_keys(source.encoder))
        check_storable(schema)
        work = partial(table_and_block, self._restorer(schema), source.encoder)
        pairs = zip(source.chunks, source.spans, strict=True)
        return (
            schema,
            [Task(None, work, parts.read(spans), chunk.start) for chunk, spans in pairs],
            parts.graph,
        )

    def read_numbers(self, source: Source, name: str) -> list[Task]:
        """Return a task for each chunk of `source`. Its block has this column as the target."""
        assert isinstance(source, TableSource)
        encoder = Encoder((), self._number(name))
        return [Task(None, encoder, self._parts(encoder.keys).read(spans), 0) for spans in source.spans]

    def _types(self, names: Sequence[str]) -> list[pa.DataType]:
        """One for each of these columns that holds its values in every part."""
        schema = self._arrow_schema()
        return [schema.field(name).type for name in names]

    def find(self, names: Sequence[str]) -> list[str]:
        return find_columns(names, list(self.columns), self.repeated, self.name, self.name_hint)

    def _defaults(self, target: str | None, declared: Collection[str]) -> list[str]:
        names = [name for name, column in self.columns.items() if column.default or name in declared]
        excluded = self._excluded()
        usable = [name for name in names if name != target]
        names = [name for name in usable if name not in excluded or name in declared]
        if usable and not names:
            raise InputError(f"--exclude leaves no feature in {self.name}. Keep one of {listed(usable)}.")
        if not names:
            raise DTypeError(
                f"There is no numeric column to use as a feature in {self.name}. Its columns are "
                f"{listed(list(self.columns))}. Name text or date columns with --features.{self.name_hint}"
            )
        return self.find(names)

    def _excluded(self) -> set[str]:
        """The columns that --exclude names. A name that several columns had stands for them all."""
        found = find_columns(self.options.exclude, list(self.columns), (), self.name, self.name_hint)
        stems = {name: re.sub(r"\.\d+$", "", name) for name in self.columns}
        return {*found, *(name for name, stem in stems.items() if stem in found and stem in self.repeated)}

    def _check_choice(self, features: Sequence[str], target: str | None) -> None:
        if needed := sorted(self._excluded().intersection(features)):
            raise InputError(
                f"--exclude names {listed(needed)}, which the model, --features or --categories asks for. "
                "Leave it out of one."
            )
        if not features:
            raise InputError("The list of features is empty. Name at least one column.")
        if target in features:
            raise InputError(f"Column {target!r} is both the target and a feature. Leave it out of one.")
        if len(set(features)) < len(features):
            twice = next(name for name in features if features.count(name) > 1)
            raise InputError(f"Column {twice!r} is among the features twice. Name it once.")

    def read_columns(
        self, features: Sequence[str], target: str | None, like: Schema | None, chunk_bytes: int
    ) -> TableSource:
        """The source of existing columns. With `like` they stand for its columns, in order."""
        goal = None if target is None else self._number(target)
        if like is None:
            kinds = {name: self.columns[name].kind for name in features}
            kinds.update(dict.fromkeys(self.find(self.options.categories), Kind.CATEGORY))
            kinds = {name: kind for name, kind in kinds.items() if kind in (Kind.TEXT, Kind.CATEGORY)}
            fields = [
                self._category(name, None) if name in kinds else self._number(name) for name in features
            ]
        else:
            kinds, fields = {}, self._fields_like(features, like)
        encoder = Encoder(tuple(fields), goal)
        parts = self._parts(encoder.keys)
        lengths, passes = parts.lengths, 0
        if kinds or lengths is None or self.companion.lengths is None:
            text = {one: kinds[one.name] for one in fields if one.name in kinds}
            lengths, profiles = self._survey(parts, text, chunk_bytes)
            passes = int(self.lazy or bool(self.companion.keys))
        if not sum(lengths):
            raise InputError(f"There are no rows in {self.name}.")
        if kinds:
            fields = [replace(f, levels=profiles[f.name].levels(f.name)) if f in text else f for f in fields]
            encoder = Encoder(tuple(fields), goal)
            declared = self.find(self.options.categories)
            for one in fields:
                if one.levels and one.name not in declared and self.columns[one.name].type_name != "category":
                    warn_of_letter_case(one.name, pa.array(one.levels))
        spans = self._plan(lengths, encoder, chunk_bytes, parts.cheap_slices)
        chunks = encoded_chunks(encoder, parts, spans)
        schema = like or _schema(encoder)
        return TableSource(chunks, schema, parts.graph, self.lazy, passes, encoder=encoder, spans=spans)

    def _fields_like(self, features: Sequence[str], like: Schema) -> list[Field]:
        names = model_columns(like)
        if len(features) != len(names):
            raise InputError(
                f"X has {len(features)} features, but itrim is expecting {len(names)} features as input. "
                "Without names on both sides, columns are matched by position."
            )
        return [
            replace(self._category(column, tuple(like.levels[name])), name=name)
            if name in like.levels
            else replace(self._number(column), name=name)
            for name, column in zip(names, features, strict=True)
        ]

    def _survey(
        self, parts: Parts, text: Mapping[Field, Kind], chunk_bytes: int
    ) -> tuple[Sequence[int], dict[str, TextProfile]]:
        """The lengths of the parts and the profiles of the text columns, in one read."""
        if parts.lengths is None:
            groups = [[Span(part)] for part in range(parts.count)]
        elif not text:
            groups = []
        else:
            narrow = Encoder(tuple(text), None)
            parts = self._parts(narrow.keys)
            groups = self._plan(parts.lengths or (), narrow, chunk_bytes, parts.cheap_slices)
        entries: list[tuple[Any, Any]] = [(partial(_survey_tables, text), parts.read(one)) for one in groups]
        graph = dict(parts.graph)
        if self.companion.lengths is None:
            entries += [(_survey_length, TaskRef(key)) for key in self.companion.keys]
            graph.update(self.companion.graph)
        if not entries:
            return [], {}
        lengths, profiles = reduce_tasks(operator.call, entries, _merge_surveys, graph=graph)
        if self.companion.lengths is None:
            self.companion.lengths = lengths[len(groups) :]
        return parts.lengths or lengths[: len(groups)], profiles

    def _plan(
        self, lengths: Sequence[int], encoder: Encoder, chunk_bytes: int, cheap_slices: bool
    ) -> list[list[Span]]:
        """The spans of each chunk: small parts grouped, and huge or much widened ones sliced."""
        if not encoder.width:
            names = listed([one.name for one in encoder.features])
            raise InputError(f"The features ({names}) have one level each, so there is nothing to fit.")
        block_row, stored_row = 8 * (encoder.stored_width + bool(encoder.target)), 8 * len(encoder.keys)
        most_rows = max(1, int(chunk_bytes / max(block_row, self.row_bytes / UNUSED_ALLOWANCE)))
        groups: list[list[Span]] = []
        room = 0
        for part, length in enumerate(lengths):
            # A slice may be as large as the part's own columns, and twice that saves most slicing.
            allowed = 0 if cheap_slices else min(2 * length * stored_row, MOST_PART_BYTES) // block_row
            for start, stop in _slices(length, max(most_rows, allowed)):
                if stop - start > room:
                    groups.append([])
                    room = most_rows
                groups[-1].append(Span(part, start, stop))
                room -= stop - start
        return groups


def encoded_chunks(encoder: Encoder, parts: Parts, spans: Sequence[Sequence[Span]]) -> list[Chunk]:
    """A chunk for each group of spans."""
    chunks, start = [], 0
    for group in spans:
        stop = start + sum((span.stop or 0) - span.start for span in group)
        chunks.append(Chunk(start, stop, Task(None, encoder, parts.read(group), start)))
        start = stop
    return chunks


def model_columns(schema: Schema) -> Sequence[str]:
    """The table columns that a model needs. Columns without names go by their positions."""
    width = math.prod(schema.sample_shape)
    count = width - sum(len(levels) - 2 for levels in schema.levels.values())
    if not schema.columns:
        return [str(at) for at in range(count)]
    if len(schema.columns) == count:
        return schema.columns
    # Fitted on 2-D arrays: a table has their columns one by one, as "X[0]", "X[1]".
    owners = {
        indicator: name
        for name, levels in schema.levels.items()
        for indicator in indicator_names(name, levels)
    }
    return list(dict.fromkeys(owners.get(name, name) for name in schema.feature_names))


def _schema(encoder: Encoder) -> Schema:
    names: list[str] = []
    for one in encoder.features:
        names += [one.name] if one.levels is None else indicator_names(one.name, one.levels)
    return Schema(
        columns=tuple(one.name for one in encoder.features),
        feature_names=tuple(names),
        sample_shape=(len(names),),
        target=encoder.target.name if encoder.target else None,
        levels={one.name: one.levels for one in encoder.features if one.levels is not None},
    )


def _slices(length: int, most: int) -> Iterator[tuple[int, int]]:
    count = -(-length // most)
    return ((length * at // count, length * (at + 1) // count) for at in range(count))


_Survey = tuple[list[int], dict[str, TextProfile]]


def _survey_tables(text: Mapping[Field, Kind], tables: Sequence[pa.Table]) -> _Survey:
    profiles = [
        {one.name: profile_column(one.name, one.cells(table), kind) for one, kind in text.items()}
        for table in tables
    ]
    return [sum(map(len, tables))], add_profiles(profiles)


def _survey_length(part: Any) -> _Survey:
    return [len(part)], {}


def _merge_surveys(parts: list[_Survey]) -> _Survey:
    return [length for lengths, _ in parts for length in lengths], add_profiles([part[1] for part in parts])

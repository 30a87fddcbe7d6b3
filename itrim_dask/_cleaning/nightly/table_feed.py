"""A folder or a pattern of Parquet or CSV files, as batches."""

import base64
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..._checks.neighbours.habits import REACH
from ..._dask.tasks import reduce_tasks
from ..._kernels.block import Block
from ..._noise.columns import Columns
from ..._sources.arrow_values import Kind, as_instants, kind_of
from ..._sources.base import Dataset
from ..._sources.names import listed
from ..._sources.opening import open_dataset
from ..._sources.options import ReadOptions
from ..._sources.tables import open_listing
from ..._sources.tables.dataset import EMPTY, ArrowDataset, model_columns
from ..._sources.tables.listing import Listing
from ..._sources.tables.schemas import INDEX_NAME, common_type, conform
from ..._stores.history import History, Regime
from ...errors import InputError
from ..request import Request
from ..scopes.base import RowScope
from .feed import Batch, Feed, Survey, file_batches, is_being_written, numeric_columns
from .figures import Counts, add_counts, count_block, figures_of
from .sampling import OWN_COLUMNS, PLACE, Sampler, marked

_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"PK", b"\x28\xb5", b"\x04\x22")


class TableFeed(Feed):
    counts_rows = True

    def __init__(self, request: Request, history: History, listing: Listing) -> None:
        super().__init__(request, history)
        self.listing = listing

    def batches(self) -> list[Batch]:
        return file_batches(self.listing.root, dict(self.listing.files))

    def open(self, batches: Sequence[Batch]) -> Dataset:
        files = {path: info for batch in batches for path, info in batch.files.items()}
        name = f"the batch {batches[0].name}" if len(batches) == 1 else self.listing.name
        types = {one.name: one.type for regime in self.history.regimes[-1:] for one in schema_of(regime)}
        return open_listing(replace(self.listing, files=files, name=name, types=types), self.request.read)

    def is_unfinished(self, batch: Batch) -> bool:
        is_whole = _is_whole_parquet if self.listing.format == "parquet" else _is_whole_csv
        return is_being_written(self.listing.fs, batch.files, is_whole, self._open_files)

    def partition_columns(self, batch: Batch) -> tuple[str, ...]:
        return tuple(self.listing.partition(next(iter(batch.files))))

    def survey(self, dataset: ArrowDataset, regime: Regime | None, number: int) -> Survey:
        scope, request = self.scope(dataset, regime), self.request
        assert isinstance(scope, RowScope)
        source = scope.source
        own, reads, graph = dataset.tables(source)
        # pandas stores an unnamed index only if it is no plain count, so it comes and goes.
        own = pa.schema(field for field in own if not INDEX_NAME.fullmatch(field.name))
        numeric = numeric_columns(source.schema, regime)
        _check_columns(own, schema := schema_of(regime) if regime else own)

        features, target = list(model_columns(source.schema)), source.schema.target
        by, sigma, time = (
            dataset.find(names) for names in (request.by, *_listed(request.sigma, request.along))
        )
        sampler = Sampler(by, dataset.find(list(source.schema.levels)), REACH * len(time), [*time, PLACE][0])
        columns = [*dataset.find([*features, *_listed(target)[0]]), *by, *sigma, *time]
        count = partial(count_block, Columns.of(source.schema, target is not None), source.n_rows)
        # CSV keeps dates and padded numbers as they are written. In the sample they would pass for levels.
        spelled = {
            name: kind
            for name in columns
            if (kind := dataset.columns[name].kind) in (Kind.DATE, Kind.NUMBER)
            and kind_of(schema.field(name).type) is Kind.TEXT
            and name not in (*by, *sampler.categories)
        }
        work = partial(_survey, count, sampler, schema, list(dict.fromkeys(columns)), spelled, number)
        values = (dataset.read_numbers(source, name) for name in spelled)
        entries = list(zip(reads, (chunk.start for chunk in source.chunks), *values, strict=True))
        counts, rows = reduce_tasks(work, entries, partial(_merge, sampler), graph=graph)
        figures = figures_of(counts, numeric)
        if regime is None:
            # In text, a column of zeros passes for whole numbers, and may hold 0.5 tomorrow.
            flat = [name for name, one in figures.items() if self.listing.format == "csv" and not one.spread]
            types = {one.name: (_as_real(one) if one.name in flat else one).type for one in own}
            empty = [name for name in types.keys() - columns if dataset.columns[name].type_name == EMPTY]
            types |= dict.fromkeys(empty, pa.null())
            regime = Regime(features, target, numeric, _stored(types))
            rows = conform(rows, pa.schema(_as_real(one) if one.name in flat else one for one in rows.schema))
        return Survey(regime, source.n_rows, figures, sampler, rows)

    def common(self, regimes: Sequence[Regime]) -> Regime:
        """Each column gets a type that holds its values in all batches where it is of its usual kind."""
        schemas = list(map(schema_of, regimes))
        forms = [(frozenset(own.names), *one.numeric) for one, own in zip(regimes, schemas, strict=True)]
        usual = Counter(forms).most_common(1)[0][0]
        alike = [own for own in schemas if {*own.names} == usual[0]]
        # An empty column gets the type that a plain job gives it in CSV, and else one that holds anything.
        empty = pa.float64() if (is_csv := self.listing.format == "csv") else pa.large_string()
        types = {name: _usual_type([own.field(name).type for own in alike], empty) for name in alike[0].names}
        # Files of text and folders state no types, so the id 007 is as sound as the id 123.
        named = self.listing.partition(next(iter(self.listing.files)))
        for name in types.keys() if is_csv else types.keys() & named.keys():
            if any(own.field(name).type == pa.string() for own in alike):
                types[name] = pa.string()
        return replace(regimes[forms.index(usual)], types=_stored(types))

    def columns(self, dataset: ArrowDataset, regime: Regime) -> list[str]:
        return [*schema_of(regime).names, *getattr(dataset, "columns", ())]

    def sampled(self, rows: pa.Table, stored: str | None, dataset: Any, number: int) -> Dataset:
        read = self.request.read
        options = ReadOptions(categories=read.categories, na_values=read.na_values)
        return open_dataset(rows.drop_columns(list(OWN_COLUMNS)), options)

    def with_context(self, earlier: pa.Table, stored: str | None, dataset: Any) -> tuple[Dataset, pa.Table]:
        return dataset, earlier.drop_columns(list(OWN_COLUMNS))


def schema_of(regime: Regime) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(regime.types)))


def _stored(types: Mapping[str, pa.DataType]) -> str:
    return base64.b64encode(pa.schema(types.items()).serialize()).decode()


def _as_real(field: pa.Field) -> pa.Field:
    return field.with_type(pa.float64()) if pa.types.is_integer(field.type) else field


def _listed(*names: str | None) -> list[list[str]]:
    return [[name] if name else [] for name in names]


def _usual_type(types: Sequence[pa.DataType], empty: pa.DataType) -> pa.DataType:
    types = [one for one in types if one != pa.null()] or [empty]
    kind = Counter(map(kind_of, types)).most_common(1)[0][0]
    return common_type([one for one in types if kind_of(one) == kind])


def _check_columns(own: pa.Schema, usual: pa.Schema) -> None:
    """Casting shows whether values survive in the usual types. Only floats would round in silence."""
    absent, new = ([name for name in a.names if name not in b.names] for a, b in ((usual, own), (own, usual)))
    if absent or new:
        changes = [f"{what} {listed(names)}" for what, names in (("lacks", absent), ("adds", new)) if names]
        raise InputError(f"Its columns are not those of earlier batches: it {' and '.join(changes)}.")
    for field in usual:
        given = own.field(field.name).type
        if (
            pa.types.is_floating(field.type)
            and pa.types.is_floating(given)
            and given.bit_width > field.type.bit_width
        ):
            raise InputError(f"Column {field.name!r} holds {given}, and in earlier batches {field.type}.")


def _survey(
    count: Callable[[Block, int], Counts],
    sampler: Sampler,
    schema: pa.Schema,
    columns: Sequence[str],
    spelled: Mapping[str, Kind],
    number: int,
    read: tuple[pa.Table, Block],
    start: int,
    *values: Block,
) -> tuple[Counts, pa.Table]:
    """Count and sample one chunk. `values` has a block for each of the `spelled` columns."""
    table, block = read
    for one in schema:  # Arrow would parse text, and so turn the id 007 into 7
        own = table[one.name]
        if (kind_of(own.type), kind_of(one.type)) == (Kind.TEXT, Kind.NUMBER) and own.null_count < len(own):
            raise InputError(f"Column {one.name!r} holds text or codes, and in earlier batches {one.type}.")
    rows = conform(table, schema).select(columns)
    for (name, kind), found in zip(spelled.items(), values, strict=True):
        column = pa.array(found.y, from_pandas=True)
        if kind is Kind.DATE:
            column = as_instants(column)
        rows = rows.set_column(columns.index(name), name, column)
    return count(block, start), sampler.thinned([marked(rows, number, start)])


def _merge(sampler: Sampler, parts: list[tuple[Counts, pa.Table]]) -> tuple[Counts, pa.Table]:
    return add_counts([counts for counts, _ in parts]), sampler.thinned([rows for _, rows in parts])


def _is_whole_parquet(head: bytes, tail: bytes) -> bool:
    """A file that does not even begin as Parquet is not unfinished, but corrupt."""
    return not b"PAR1".startswith(head) or (tail == b"PAR1")


def _is_whole_csv(head: bytes, tail: bytes) -> bool:
    return head.startswith(_COMPRESSED) or tail.rstrip(b"\0").endswith((b"\n", b"\r"))

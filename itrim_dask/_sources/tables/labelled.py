"""A table's rows with the keys of their groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._dask.tasks import reduce_tasks
from ...errors import DTypeError
from ..arrow_values import ISO_DATE, Kind, as_arrow, kind_of, level_names, matches
from ..base import CHUNK_BYTES
from ..identity import as_numerals
from ..labels import LONE_KEY, LabelledBlock, labelled, plain_key
from .dataset import ArrowDataset, TableSource, encoded_chunks
from .encoder import Encoder, Field
from .schemas import conform


@dataclass(frozen=True)
class LabellingEncoder(Encoder):
    by: tuple[Field, ...]
    types: pa.Schema
    """Of the keys, which may differ from part to part."""
    sigma: Field | None
    time: Field | None = None

    @property
    def stored_width(self) -> int:
        """The fits of groups expand any codes."""
        return self.width

    @property
    def keys(self) -> list[str]:
        own = [field.key for field in (*self.by, self.sigma, self.time) if field]
        return list(dict.fromkeys([*super().keys, *own]))

    def of_copy(self, table: pa.Table) -> LabelledBlock:
        """Return the block of rows that have the source's columns under their own names, as a copy has."""
        fields = [field for field in (*self.features, self.target, *self.by, self.sigma, self.time) if field]
        return self([pa.table({field.key: table[field.name] for field in fields})], 0)

    def __call__(self, tables: Sequence[pa.Table], start: int) -> LabelledBlock:
        names = self.types.names
        parts = [
            pa.table([plain_key(field.cells(table)) for field in self.by], names=names) for table in tables
        ]
        keys = pa.concat_tables(conform(part, self.types) for part in parts)
        sigma, time = (Encoder((), one)(tables, start).y if one else None for one in (self.sigma, self.time))
        block, columns = super().__call__(tables, start), list(map(as_arrow, keys.columns))
        if not names:
            names, columns = [LONE_KEY], [pa.array(np.zeros(len(block), np.int8))]
        return replace(labelled(block, names, columns, sigma), time=time)


def with_labels(
    dataset: ArrowDataset,
    source: TableSource,
    by: Sequence[str],
    sigma: str | None,
    as_text: Sequence[str],
    known: pa.Table | None,
    time: str | None,
) -> TableSource:
    """The same source, whose blocks have these keys and sigmas."""
    saved = [None] * len(by) if known is None or not by else map(plain_key, known.columns)
    keys = [
        _key(dataset, name, dtype, name in as_text, own)
        for name, dtype, own in zip(by, dataset._types(by), saved, strict=True)
    ]
    encoder = LabellingEncoder(
        source.encoder.features,
        source.encoder.target,
        tuple(field for field, _ in keys),
        pa.schema((field.name, dtype) for field, dtype in keys),
        None if sigma is None else dataset._number(sigma),
        None if time is None else dataset._number(time),
    )
    parts = dataset._parts(encoder.keys)
    spans = source.spans
    if source.encoder.stored_width < encoder.stored_width:
        stops = {span.part: span.stop or 0 for group in spans for span in group}
        lengths = [stops.get(part, 0) for part in range(parts.count)]
        spans = dataset._plan(lengths, encoder, CHUNK_BYTES, parts.cheap_slices)
    chunks = encoded_chunks(encoder, parts, spans)
    return replace(source, chunks=chunks, graph=parts.graph, encoder=encoder, spans=spans)


def _key(
    dataset: ArrowDataset, name: str, dtype: pa.DataType, as_text: bool, known: pa.Array | None
) -> tuple[Field, pa.DataType]:
    """Return how a key is read, and the type that it gets. `known` are its values in saved fits."""
    if pa.types.is_nested(dtype):
        raise DTypeError(f"Column {name!r} holds {dtype}, which cannot be a key. Use text, numbers or dates.")
    if dataset.columns[name].kind is Kind.OTHER:  # such as a UUID
        field = Field(name, name)
    elif as_text or (known is not None and known.type == pa.large_string()):
        levels = () if known is None else tuple(level_names(known.unique()).to_pylist())
        field = replace(dataset._category(name, levels), levels=None)
        dtype = dataset._types([name])[0]  # CSV now keeps the column as it is written
        if known is not None and pa.types.is_timestamp(dtype):  # each part keeps the spelling of its zone
            dtype = known.type if known.type == pa.large_string() else dtype
    else:
        field, dtype = dataset._group_key(name, dtype, None if known is None else known.type)
    dtype = plain_key(pa.nulls(0, dtype)).type
    if pa.types.is_integer(dtype):
        field = replace(field, clean=partial(_respelled, field.clean, _bare_integers))
    elif known is not None and pa.types.is_floating(known.type) and dtype == pa.large_string():
        field = replace(field, clean=partial(_respelled, field.clean, as_numerals))
    return field, dtype


def _respelled(clean: Any, respell: Callable[[pa.Array], pa.Array], cells: pa.Array) -> pa.Array:
    cells = plain_key(clean(cells) if clean else cells)
    if cells.type != pa.large_string():
        return cells
    coded = cells.dictionary_encode()
    return respell(coded.dictionary).take(coded.indices)


def _bare_integers(cells: pa.Array) -> pa.Array:
    """CSV may have marks between the thousands, and a typographer's minus."""
    cells = pc.replace_substring(cells, "−", "-")
    bare = pc.replace_substring_regex(cells, r"[^\d-]", "")
    return pc.if_else(matches(cells, r"-?\d+(\W\d\d\d?)*\W\d{3}"), bare, cells)


def holds_dates(dataset: ArrowDataset, source: TableSource, name: str) -> bool:
    """Tell whether a column of time holds dates or durations, and not numbers. Text may spell either."""
    (name,) = dataset.find([name])
    if (kind := dataset.columns[name].kind) in (Kind.DATE, Kind.NUMBER):
        return kind is Kind.DATE
    field = dataset._number(name)
    parts = dataset._parts([field.key])
    return reduce_tasks(
        partial(_spells_dates, field), [(parts.read(source.spans[0]),)], any, graph=parts.graph
    )


def _spells_dates(field: Field, tables: Sequence[pa.Table]) -> bool:
    cells = (plain_key(field.cells(table)) for table in tables)
    return any(
        kind_of(one.type) is Kind.DATE or pc.any(matches(one.cast(pa.large_string()), ISO_DATE)).as_py()
        for one in cells
    )

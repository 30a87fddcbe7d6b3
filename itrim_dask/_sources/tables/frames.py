"""pandas and Dask data frames as tables."""

import hashlib
import io
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.config
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.base import is_dask_collection
from dask.task_spec import DataNode, List, Task, TaskRef

from ..._dask.tasks import reduce_tasks
from ..._warning import warn
from ...errors import InputError, SourceChangedError
from ..arrow_values import Kind, as_arrow, kind_of
from ..base import CHUNK_BYTES, Schema, Source
from ..libraries import has_labels, is_frame, is_instance, meta_of
from ..names import distinct
from ..options import ReadOptions
from ..order import require_same_order
from .dataset import ArrowDataset, Column, Parts, Span, model_columns
from .frame_target import Target
from .interchange import as_frame, to_arrow
from .schemas import column_kinds, common_field, common_type, row_labels, with_pandas_types

_TARGET = "\0target"  # no column's name

# Dask's configuration is the process's: of two threads that overlap in changing it, one restores it wrongly.
_configuring = threading.Lock()


def frame_source(
    X: Any,
    y: Any = None,
    *,
    like: Schema | None = None,
    chunk_bytes: int = CHUNK_BYTES,
    decode: Callable[[Any, int], Source] | None = None,
    text: bool = True,
) -> Source:
    """All columns of a frame or series as features. The rows of `y` go with them by position.

    `decode` reads a `y` whose stored values are not its numbers.
    """
    frame = X.to_frame() if X.ndim == 1 else X
    if not len(frame.columns):
        raise InputError("X has no columns. Pass at least one feature.")
    named = _has_names(frame)
    dataset = FrameDataset(frame, ReadOptions(), as_features=True)
    features = list(dataset.columns)
    if named and not text:
        numeric = (Kind.NUMBER, Kind.DATE)
        features = [name for name in features if dataset.columns[name].kind in numeric] or features
    if named and (like is None or like.columns):
        features = dataset.find(features if like is None else model_columns(like))
    source = (
        dataset.read_columns(features, None, like, chunk_bytes)
        if y is None
        else _with_target(
            dataset, features, y, Target(decode(y, chunk_bytes) if decode else y), like, chunk_bytes
        )
    )
    if like is not None:
        return source
    label = y.name if has_labels(y) else None
    schema = replace(source.schema, target=label if isinstance(label, str) else None)
    return replace(source, schema=schema if named else replace(schema, columns=(), feature_names=()))


def _with_target(
    dataset: "FrameDataset",
    features: Sequence[str],
    y: Any,
    target: Target,
    like: Schema | None,
    chunk_bytes: int,
) -> Source:
    if target.shares_partitions(dataset.frame):
        # One graph reads both, which also keeps them together where a shuffle leaves the order open.
        dataset.add_target(features, target.values)
        return dataset.read_columns(features, _TARGET, like, chunk_bytes)
    require_same_order(dataset.frame[list(features)], y)
    dataset.companion = target.companion()
    return target.attach(dataset.read_columns(features, None, like, chunk_bytes), dataset.companion)


def open_frame(data: Any, options: ReadOptions) -> "FrameDataset":
    """A frame or series of any library, as a source of `clean`."""
    if is_instance(data, "geopandas", "GeoDataFrame"):  # its public way to GeoParquet's metadata
        data.to_parquet(stored := io.BytesIO(), compression=None)
        data = pq.ParquetFile(stored).read()
    if is_frame(data):
        return FrameDataset(data, options)
    rows = to_arrow(data)
    if not isinstance(rows, pa.Table):
        rows = pa.table({getattr(data, "name", None) or "0": rows})
    return _ArrowFrameDataset(rows, options)


class FrameDataset(ArrowDataset):
    """A pandas or Dask frame as a table. With `as_features` it is an estimator's `X`, maybe unnamed."""

    def __init__(self, frame: Any, options: ReadOptions, *, as_features: bool = False) -> None:
        self.options = options
        self._all_columns_follow = not as_features
        frame = frame.to_frame() if frame.ndim == 1 else frame
        by_position = as_features and not _has_names(frame)
        labels = [str(label) for label in (range(len(frame.columns)) if by_position else frame.columns)]
        self.name = "X" if as_features else "the data frame"
        self.lazy = is_dask_collection(frame)
        self.repeated = {label for label, count in Counter(labels).items() if count > 1}
        self.frame = _relabelled(frame, distinct(labels))
        self.columns = {label: _describe(self._meta[label], self.lazy) for label in self.frame.columns}
        self.row_bytes = 8 * len(labels)

    @property
    def _meta(self) -> pd.DataFrame:
        """The frame itself, or an empty one with its types."""
        return meta_of(self.frame) if self.lazy else self.frame

    def add_target(self, features: Sequence[str], y: Any) -> None:
        """Keep these columns, and add a Dask series that has the same partitions."""
        frame = self.frame[list(features)]
        self.frame = frame.map_partitions(
            _beside, y, meta=_beside(meta_of(frame), meta_of(y)), enforce_metadata=False
        )
        self.columns = {**self.columns, _TARGET: _describe(self._meta[_TARGET], self.lazy)}

    def _label(self, column: str) -> str:
        return "y" if column == _TARGET else column

    def identity_proves_rows(self) -> bool:
        return not self.lazy

    def identity(self) -> str:
        if self.lazy:
            from dask.tokenize import tokenize

            return tokenize(self.frame)
        digest = hashlib.sha256(repr(list(self.columns)).encode())
        for name in self.columns:
            column = self.frame[name]
            if isinstance(column.dtype, pd.ArrowDtype):  # pandas cannot hash all of these
                digest.update(pa.record_batch([as_arrow(column)], [name]).serialize())
                continue
            # Not `astype(str)`, which decodes bytes.
            hashable = column.map(repr) if column.dtype == object or self._is_other(name) else column
            digest.update(pd.util.hash_pandas_object(hashable, index=False).to_numpy())
        return digest.hexdigest()

    def _is_other(self, name: str) -> bool:
        return self.columns[name].kind is Kind.OTHER

    def _parts(self, keys: Sequence[str] | None) -> Parts:
        frame = self.frame if keys is None else self.frame[list(keys)]
        convert = partial(_tables, keys)
        if not self.lazy:

            def read_rows(spans: Sequence[Span]) -> Task:
                pieces = [frame.iloc[span.start : span.stop] for span in spans]
                return Task(None, convert, DataNode(None, pieces))

            return Parts(1, [len(frame)], read_rows, cheap_slices=True)

        frame = self._optimized(frame)
        partitions = frame.__dask_keys__()

        def read_partitions(spans: Sequence[Span]) -> Task:
            pieces = (Task(None, _rows, TaskRef(partitions[part]), *ends) for part, *ends in spans)
            return Task(None, convert, List(*pieces))

        return Parts(len(partitions), None, read_partitions, dict(frame.__dask_graph__()))

    def _optimized(self, frame: Any) -> Any:
        """Some columns of the Dask frame, in partitions that `tables` will find again."""
        if not self._all_columns_follow:
            return frame.optimize()
        # Tuning merges more files into a partition when fewer columns are read.
        with _configuring, dask.config.set({"optimization.tune.active": False}):
            frame, whole = frame.optimize(), self.frame.optimize()
        return frame if frame.npartitions == whole.npartitions else whole

    def _types(self, names: Sequence[str]) -> list[pa.DataType]:
        return ArrowDataset._types(FrameDataset(self.frame[list(names)], self.options), names)

    def _arrow_schema(self) -> pa.Schema:
        meta = _with_index(self._meta)
        types = {name: as_arrow(meta[name]).type for name in meta.columns}
        # An empty frame does not tell what objects and categories will be.
        unknown = [n for n, dtype in meta.dtypes.items() if dtype == object or dtype == "category"]  # noqa: E721
        if self.lazy and unknown:
            parts = self._parts(None)
            reads = [(parts.read([Span(part)]),) for part in range(parts.count)]
            found = reduce_tasks(_schemas, reads, _merge_schemas, graph=parts.graph)
            types.update({name: common_type([one.field(name).type for one in found]) for name in unknown})
        noted = {dtype: _is_noted(dtype) for dtype in set(meta.dtypes)}
        original = pa.Schema.from_pandas(meta.loc[:, [noted[t] for t in meta.dtypes]], preserve_index=False)
        for name, dtype in meta.dtypes.items():
            if _is_foreign(dtype):
                warn(f"Column {name!r} holds {dtype}, which Arrow cannot store, so it is written as text.")
        return with_pandas_types(pa.schema(types.items()), original)


class _ArrowFrameDataset(FrameDataset):
    """An Arrow table, whose schema says more than the types of a frame do."""

    def __init__(self, table: pa.Table, options: ReadOptions) -> None:
        super().__init__(as_frame(table), options)
        fields = [
            common_field([one.with_name(name)]) for one, name in zip(table.schema, self.columns, strict=True)
        ]
        schema = pa.schema(fields, table.schema.metadata)
        self._schema, labels = with_pandas_types(schema, table.schema), row_labels(table.schema)
        self.columns = {
            name: replace(
                column, kind=kind, default=column.default and kind is Kind.NUMBER and name not in labels
            )
            for (name, column), kind in zip(self.columns.items(), column_kinds(schema).values(), strict=True)
        }

    def _arrow_schema(self) -> pa.Schema:
        return self._schema


def _is_noted(dtype: Any) -> bool:
    """Whether pandas needs a note in a file to restore this type, and can read that note."""
    try:
        pa.Schema.from_pandas(pd.DataFrame({"column": pd.array([], dtype)}))
        return not isinstance(pd.api.types.pandas_dtype(str(dtype)), np.dtype)
    except (TypeError, ValueError, NotImplementedError):
        return False


def _is_foreign(dtype: Any) -> bool:
    """Whether this is another library's extension type (a quantity with a unit, say) with no Arrow form."""
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.SparseDtype | pd.DatetimeTZDtype):
        return False
    return not hasattr(dtype.construct_array_type(), "__arrow_array__")


def _beside(frame: pd.DataFrame, y: pd.Series) -> pd.DataFrame:
    if len(frame) != len(y):
        raise InputError(
            f"A partition of X has {len(frame):,} rows but that of y has {len(y):,}. "
            "The lengths must agree: filter both alike."
        )
    return frame.assign(**{_TARGET: y.array})


def _has_names(frame: Any) -> bool:
    return all(isinstance(label, str) for label in frame.columns)


def _relabelled(frame: Any, names: list[str]) -> Any:
    if list(frame.columns) == names:
        return frame
    if is_dask_collection(frame):
        return frame.map_partitions(_relabelled, names, meta=_relabelled(meta_of(frame), names))
    return frame.set_axis(names, axis=1)


def _describe(column: pd.Series, lazy: bool) -> Column:
    if column.dtype.kind == "c":
        return Column(Kind.OTHER, False, f"{column.dtype} (Complex data not supported)")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Column(Kind.CATEGORY, False, "category")
    if _is_foreign(column.dtype):
        return Column(Kind.OTHER, False, str(column.dtype))
    if column.dtype != object:
        dtype, name = as_arrow(column.iloc[:0]).type, column.dtype
    else:
        dtype = name = pa.string() if lazy else as_arrow(column).type
    return Column(kind_of(dtype), kind_of(dtype) is Kind.NUMBER and dtype != pa.null(), str(name))


def _rows(frame: pd.DataFrame, start: int, stop: int | None) -> pd.DataFrame:
    if stop is not None and stop > len(frame):
        raise SourceChangedError("A partition of the data frame lost rows between two passes. Persist it.")
    return frame.iloc[start:stop]


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its named index as columns: that is data, which cleaning must keep."""
    names = [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]
    names = [name for name in names if name != "__null_dask_index__"]
    return frame.reset_index(names) if names else frame


def _tables(keys: Sequence[str] | None, frames: Sequence[pd.DataFrame]) -> list[pa.Table]:
    frames = [_with_index(frame) for frame in frames] if keys is None else frames
    return [pa.table({name: as_arrow(frame[name]) for name in keys or frame.columns}) for frame in frames]


def _schemas(tables: Sequence[pa.Table]) -> list[pa.Schema]:
    return [table.schema for table in tables]


def _merge_schemas(parts: list[list[pa.Schema]]) -> list[pa.Schema]:
    return list(dict.fromkeys(schema for part in parts for schema in part))

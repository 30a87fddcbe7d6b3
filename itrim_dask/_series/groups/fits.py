"""The fits of all groups of a table: how they are made, and shown as a data frame."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import WORD, Floats
from ..._sources.base import Dataset, Schema, Source, TableDataset
from ..._sources.labels import LONE_KEY
from ..._sources.opening import with_labels
from ..._sources.options import ReadOptions
from ...errors import InputError
from .. import record
from ..cubes.terms import Terms
from ..fitter import Fitter
from ..spilling import Shelf
from .buckets import Bucket, Dealt, deal, split_records
from .keys import as_pandas, hashes, warn_of_lookalikes
from .portions import Portion, correlated, portions_of
from .rows import GroupFitter
from .short import SHORT_ROWS, borrowed
from .timed import TimedFitter

# The kernel holds about this many floats for each row of a group, and three for each of its values.
SCRATCH_FLOATS = 10
# A group that fits `memory` only without that scratch still goes to the kernel, if all takes at most this.
SMALL_BYTES = 64 * 2**20
LEAST_ROWS = 2000
# A record grows with the square of the features.
MOST_FEATURES = 256
# A bucket is planned at this share of what a task may hold, which leaves room for groups of uneven size.
BUCKET_SHARE = 1 / 3
# A table gets this many buckets for the threads' sake, if each still has that many rows.
LEAST_BUCKETS, BUCKET_ROWS = 8, 20_000
Timing = tuple[Terms, bool]
"""The terms of time, and whether the times are dates."""


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


@dataclass(frozen=True)
class Grouping:
    """Which columns say a row's group, its sigma and its time."""

    by: tuple[str, ...]
    sigma: str | None
    as_text: tuple[str, ...] = ()
    """Keys that were declared categories."""
    along: str | None = None
    """The column of time. With one, `by` may be empty."""

    @classmethod
    def checked(
        cls,
        by: Any,
        sigma: Any,
        features: Sequence[str] | None,
        target: str | None,
        read: ReadOptions,
        along: Any = None,
    ) -> "Grouping":
        names = tuple(split_names(by) if isinstance(by, str) else by if isinstance(by, list | tuple) else ())
        if (
            (not names and (along is None or by is not None))
            or not all(isinstance(name, str) and name for name in names)
            or len(set(names)) < len(names)
        ):
            raise InputError(f"by must be the name of a column, or a list of different names, not {by!r}.")
        if not isinstance(sigma, str | None):
            raise InputError(
                f"sigma must be the name of a column, not a {type(sigma).__name__}. Add it to the source."
            )
        if along is not None and (not isinstance(along, str) or along in ("", *names, sigma)):
            raise InputError(f"along must name the column of time, which has no other role, not {along!r}.")
        for role, name in [*(("a key", name) for name in names), ("sigma", sigma), ("the time", along)]:
            if name is not None and (name == target or name in (features or ())):
                raise InputError(
                    f"Column {name!r} is {role}, so it cannot be fitted too. Leave it out of one."
                )
        return cls(names, sigma, tuple(name for name in names if name in read.categories), along)

    def select(
        self, dataset: Dataset, features: Sequence[str] | None, target: str | None, chunk_bytes: int
    ) -> Source:
        """The rows to fit, with their labels, from a dataset that was opened with `reading`."""
        self.check(dataset)
        if self.along and target and not features:  # as on a cube, the target alone names the series
            features, target = [target], None
        try:
            source = dataset.select(features, target, chunk_bytes=chunk_bytes)
            # Without keys, a job learns only from the open source that these are columns of a table.
            own = {name.casefold() for name in (self.along, self.sigma) if name and self.along}
            others = [name for name in source.schema.columns if name.casefold() not in own]
            if features is None and len(others) < len(source.schema.columns):
                source = dataset.select(others, target, chunk_bytes=chunk_bytes)
        except InputError as error:
            if features is not None or not re.search("--exclude leaves no|those of --exclude", str(error)):
                raise
            remedy = "Name the features" + (
                ", or for the target's mean give it as the feature." if target else "."
            )
            raise InputError(f"No numeric column is left to use as a feature. {remedy}") from None
        return self.labelled(dataset, source)

    def check(self, dataset: Dataset) -> None:
        if self.along and not isinstance(dataset, TableDataset):
            raise InputError(
                "This source holds arrays, whose pixels --along fits, and whose groups of rows --by fits. "
                "Give one, or store the rows as a table, which takes both."
            )

    def labelled(self, dataset: Dataset, source: Source, known: pa.Table | None = None) -> Source:
        return with_labels(dataset, source, self.by, self.sigma, self.as_text, known, self.along)

    def fitter(
        self, settings: Fitter, schema: Schema, keep_missing: bool, time: Timing | None
    ) -> GroupFitter:
        shape = len(schema.feature_names), schema.target is not None, self.sigma is not None
        return (
            TimedFitter(settings, *shape, True, *time)
            if time
            else GroupFitter(settings, *shape, keep_missing)
        )

    def timing(self, dataset: Any, source: Any, degree: Any, periods: Any) -> Timing | None:
        if not self.along:
            return None
        from ..._sources.tables.labelled import holds_dates

        features = source.schema.feature_names if source.schema.target else ()
        terms = replace(Terms.checked(degree, periods, features), features=())
        return terms, holds_dates(dataset, source, self.along)

    def reading(self, read: ReadOptions) -> ReadOptions:
        """The options with which the default features leave these columns out."""
        own = (*self.by, *filter(None, [self.sigma, self.along]))
        categories = [name for name in read.categories if name not in self.by]
        return replace(read, categories=categories, exclude=tuple(dict.fromkeys([*read.exclude, *own])))


@dataclass(frozen=True, eq=False)
class GroupFits:
    grouping: Grouping
    schema: Schema
    fitter: GroupFitter
    keys: pa.Table
    """Sorted."""
    records: Floats

    def frame(self) -> pd.DataFrame:
        levels = list(map(as_pandas, self.keys.columns))
        names = self.keys.column_names
        index = (
            pd.MultiIndex.from_arrays(levels, names=names)
            if len(names) > 1
            else pd.Index(levels[0], name=names[0])
        )
        frame = pa.table(fit_columns(self.records, self.schema, self.fitter)).to_pandas().set_axis(index)
        frame.attrs.update(self.fitter.time.attrs if isinstance(self.fitter, TimedFitter) else {})
        return frame


def fit_columns(records: Floats, schema: Schema, fitter: GroupFitter) -> dict[str, Any]:
    """What `fit_groups` gives for each group."""
    first, names = records[:, 0], schema.feature_names
    scales, statuses = records[..., record.SCALE], records[..., record.STATUS].astype(int)
    # Of several means, one that is fitted as usual makes the group's status.
    columns: dict[str, Any] = {
        "status": pa.array(record.STATUSES).take(statuses.min(axis=1)),
        "n_samples": first[:, record.N_SAMPLES].astype(np.int64),
        "n_outliers": first[:, record.N_OUTLIERS].astype(np.int64),
        "scale": np.hypot.reduce(scales, axis=1) / np.sqrt(scales.shape[1]),
    }
    coef, errors, p_values = (
        values.reshape(len(first), scales.shape[1] * fitter.terms).T
        for values in (*record.estimates(records, fitter.terms), record.p_values(records, fitter.terms))
    )
    terms = fitter.term_names(names)
    if fitter.terms == 1 and not fitter.has_target:
        columns.update(zip((f"location_{name}" for name in names), coef, strict=True))
    else:
        # Where each of several columns has a regression on time, a term's name ends in its column's.
        ends = [f"_{name}" for name in names] if scales.shape[1] > 1 else [""]
        names = tuple(term + end for end in ends for term in terms)
        labels = (name if at % len(terms) == 0 else f"coef_{name}" for at, name in enumerate(names))
        columns.update(zip(labels, coef, strict=True))
    columns.update(zip((f"stderr_{name}" for name in names), errors, strict=True))
    if scales.shape[1] > 1:
        columns.update(zip((f"scale_{name}" for name in schema.feature_names), scales.T, strict=True))
    columns.update(zip((f"p_value_{name}" for name in names), p_values, strict=True))
    return columns


class GroupResult(NamedTuple):
    fits: GroupFits
    sample: Bucket
    checksum: int
    smallest_bucket: Bucket
    portions: Callable[[], list[Portion]]
    """Cuts rows that have times into portions."""


def fit_source(
    source: Source,
    grouping: Grouping,
    settings: Fitter,
    memory: int,
    shelf: Shelf,
    sample_rows: int = 0,
    keep_missing: bool = False,
    time: Timing | None = None,
) -> GroupResult:
    """The fits of a source with labels. `sample_rows` asks for a sample of that size, and a checksum."""
    schema = source.schema
    if schema.target is None and schema.levels:
        raise InputError(
            f"A mean needs numbers, but {next(iter(schema.levels))!r} is a category. "
            "Leave it out, or group by it."
        )
    if len(schema.feature_names) > MOST_FEATURES:
        raise InputError(
            f"A group takes up to {MOST_FEATURES} features, and these make {len(schema.feature_names):,}. "
            "Name fewer, or make a category with many levels one of the keys."
        )
    if not source.chunks:
        raise InputError("There are no rows to fit. Check the source.")
    fitter = grouping.fitter(settings, schema, keep_missing, time)
    buckets, sample, most_rows, dealt = regroup(source, fitter, memory, shelf, sample_rows)
    if not buckets:
        raise InputError(
            f"There are no groups: no row has a value for {' and '.join(map(repr, grouping.by))}. "
            "Check the keys."
        )
    if isinstance(fitter, TimedFitter):
        fitter = fitter.anchored([one.span for one in dealt])
        *buckets, sample = (replace(bucket, fitter=fitter) for bucket in (*buckets, sample))
    results = shelf.run("fit", Bucket.fit, [(bucket, most_rows) for bucket in buckets], {})
    portions = cache(partial(portions_of, buckets, most_rows, shelf))
    parts = [_completed(bucket, result, memory) for bucket, result in zip(buckets, results, strict=True)]

    keys = pa.concat_tables(keys for keys, _ in parts)
    keys, lists = keys.drop_columns(SHORT_ROWS), keys[SHORT_ROWS]
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    records = np.concatenate([records for _, records in parts])[order]
    records = borrowed(fitter, records, lists.take(order), LEAST_ROWS)
    is_long = records[..., record.N_SAMPLES].max(axis=1) > LEAST_ROWS
    if time and (large := is_long & np.isnan(records[..., record.CORRELATION]).all(axis=1)).any():
        records[large] = correlated(portions(), hashes(keys.take(order[large])), records[large], shelf)
    fits = GroupFits(
        grouping, schema, fitter, keys.take(order).rename_columns(list(grouping.by or [LONE_KEY])), records
    )
    warn_of_lookalikes(fits.keys, grouping.as_text)
    smallest = min(buckets, key=lambda bucket: bucket.n_rows)
    return GroupResult(fits, sample, sum(one.checksum for one in dealt) % WORD, smallest, portions)


class Regrouped(NamedTuple):
    buckets: list[Bucket]
    sample: Bucket
    most_rows: int
    dealt: list[Dealt]


def regroup(
    source: Any,
    fitter: GroupFitter,
    memory: int,
    shelf: Shelf,
    sample_rows: int = 0,
    context: pa.Table | None = None,
) -> Regrouped:
    """Deal the rows into buckets. Those of `context` get numbers below 0."""
    of_time = fitter.terms - 1 - fitter.n_features * fitter.has_target
    most_rows = _most_rows(memory, fitter.n_columns + of_time)
    count = max(
        int(source.n_rows / (most_rows * BUCKET_SHARE)) + 1, min(LEAST_BUCKETS, source.n_rows // BUCKET_ROWS)
    )
    stride = sample_rows and max(1, source.n_rows // sample_rows)
    entries = [(index, chunk.start, chunk.read) for index, chunk in enumerate(source.chunks)]
    if context is not None and len(context):
        entries.append((len(entries), -len(context), source.encoder.of_copy(context)))
    receipts = shelf.run("regroup", partial(deal, shelf, fitter, count, stride), entries, source.graph)
    dealt = [Dealt(*json.loads(receipt)) for receipt in receipts]
    *buckets, sample = Bucket.all(shelf.folder, fitter, dealt)
    return Regrouped([bucket for bucket in buckets if bucket.n_rows], sample, most_rows, dealt)


def _most_rows(memory: int, columns: int) -> int:
    """Of a group that the kernel fits."""
    row_bytes = 8 * (3 * columns + SCRATCH_FLOATS)
    return max(memory // row_bytes, min(memory // (8 * columns), SMALL_BYTES // row_bytes), LEAST_ROWS)


def _completed(bucket: Bucket, result: bytes, memory: int) -> tuple[pa.Table, Floats]:
    """A bucket's keys and records, with those of its large groups."""
    keys, records = split_records(pa.ipc.open_stream(result).read_all(), bucket.fitter)
    for group in np.flatnonzero(np.isnan(records[:, 0, record.STATUS])):
        from .large import fit_large

        records[group] = fit_large(bucket, hashes(keys.drop_columns(SHORT_ROWS).slice(group, 1)), memory)
    return keys, records

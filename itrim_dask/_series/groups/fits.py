"""The fits of all groups of a table: how they are made, and shown as a data frame."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import WORD, Floats
from ..._sources.base import Dataset, Schema, Source
from ..._sources.opening import with_labels
from ..._sources.options import ReadOptions
from ...errors import InputError
from .. import record
from ..fitter import Fitter
from ..spilling import Shelf
from .buckets import Bucket, Dealt, deal, split_records
from .keys import as_pandas, hashes, warn_of_lookalikes
from .rows import GroupFitter
from .short import SHORT_ROWS, borrowed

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


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


@dataclass(frozen=True)
class Grouping:
    """Which columns say a row's group and its sigma."""

    by: tuple[str, ...]
    sigma: str | None
    as_text: tuple[str, ...] = ()
    """Keys that were declared categories."""

    @classmethod
    def checked(
        cls, by: Any, sigma: Any, features: Sequence[str] | None, target: str | None, read: ReadOptions
    ) -> "Grouping":
        names = tuple(split_names(by) if isinstance(by, str) else by if isinstance(by, list | tuple) else ())
        if (
            not names
            or not all(isinstance(name, str) and name for name in names)
            or len(set(names)) < len(names)
        ):
            raise InputError(f"by must be the name of a column, or a list of different names, not {by!r}.")
        if not isinstance(sigma, str | None):
            raise InputError(
                f"sigma must be the name of a column, not a {type(sigma).__name__}. Add it to the source."
            )
        for role, name in [*(("a key", name) for name in names), ("sigma", sigma)]:
            if name is not None and (name == target or name in (features or ())):
                raise InputError(
                    f"Column {name!r} is {role}, so it cannot be fitted too. Leave it out of one."
                )
        return cls(names, sigma, tuple(name for name in names if name in read.categories))

    def select(
        self, dataset: Dataset, features: Sequence[str] | None, target: str | None, chunk_bytes: int
    ) -> Source:
        """The rows to fit, with their labels, from a dataset that was opened with `reading`."""
        try:
            source = dataset.select(features, target, chunk_bytes=chunk_bytes)
        except InputError as error:
            if features is not None or not re.search("--exclude leaves no|those of --exclude", str(error)):
                raise
            remedy = "Name the features" + (
                ", or for the target's mean give it as the feature." if target else "."
            )
            raise InputError(f"No numeric column is left to use as a feature. {remedy}") from None
        return self.labelled(dataset, source)

    def labelled(self, dataset: Dataset, source: Source, known: pa.Table | None = None) -> Source:
        return with_labels(dataset, source, self.by, self.sigma, self.as_text, known)

    def reading(self, read: ReadOptions) -> ReadOptions:
        """The options with which the default features leave these columns out."""
        own = (*self.by, *filter(None, [self.sigma]))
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
        return pa.table(fit_columns(self.records, self.schema, self.fitter)).to_pandas().set_axis(index)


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
    if fitter.has_target:
        columns.update(zip(["intercept", *(f"coef_{name}" for name in names)], coef, strict=True))
        names = ("intercept", *names)
    else:
        columns.update(zip((f"location_{name}" for name in names), coef, strict=True))
    columns.update(zip((f"stderr_{name}" for name in names), errors, strict=True))
    if scales.shape[1] > 1:
        columns.update(zip((f"scale_{name}" for name in names), scales.T, strict=True))
    columns.update(zip((f"p_value_{name}" for name in names), p_values, strict=True))
    return columns


class GroupResult(NamedTuple):
    fits: GroupFits
    sample: Bucket
    checksum: int
    smallest_bucket: Bucket


def fit_source(
    source: Source,
    grouping: Grouping,
    settings: Fitter,
    memory: int,
    shelf: Shelf,
    sample_rows: int = 0,
    keep_missing: bool = False,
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
    fitter = GroupFitter(
        settings,
        len(schema.feature_names),
        schema.target is not None,
        grouping.sigma is not None,
        keep_missing,
    )
    most_rows = _most_rows(memory, fitter.n_columns)
    count = max(
        int(source.n_rows / (most_rows * BUCKET_SHARE)) + 1, min(LEAST_BUCKETS, source.n_rows // BUCKET_ROWS)
    )

    stride = sample_rows and max(1, source.n_rows // sample_rows)
    entries = [(index, chunk.start, chunk.read) for index, chunk in enumerate(source.chunks)]
    receipts = shelf.run("regroup", partial(deal, shelf, fitter, count, stride), entries, source.graph)
    dealt = [Dealt(*json.loads(receipt)) for receipt in receipts]
    *buckets, sample = Bucket.all(shelf.folder, fitter, dealt)
    buckets = [bucket for bucket in buckets if len(bucket.batches)]
    if not buckets:
        raise InputError(
            f"There are no groups: no row has a value for {' and '.join(map(repr, grouping.by))}. "
            "Check the keys."
        )
    results = shelf.run("fit", Bucket.fit, [(bucket, most_rows) for bucket in buckets], {})
    parts = [_completed(bucket, result, memory) for bucket, result in zip(buckets, results, strict=True)]

    keys = pa.concat_tables(keys for keys, _ in parts)
    keys, lists = keys.drop_columns(SHORT_ROWS), keys[SHORT_ROWS]
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    records = np.concatenate([records for _, records in parts])[order]
    records = borrowed(fitter, records, lists.take(order), LEAST_ROWS)
    fits = GroupFits(grouping, schema, fitter, keys.take(order).rename_columns(list(grouping.by)), records)
    warn_of_lookalikes(fits.keys, grouping.as_text)
    smallest = min(buckets, key=lambda bucket: bucket.batches[:, 3].sum())
    return GroupResult(fits, sample, sum(one.checksum for one in dealt) % WORD, smallest)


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

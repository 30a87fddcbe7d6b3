"""The fits of a stored table's groups: making them or taking saved ones, and writing them as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..._estimators.loading import schema_from_dict
from ..._kernels.block import Floats
from ..._noise.columns import Columns
from ..._series import record
from ..._series.fitter import Fitter
from ..._series.groups.fits import GroupResult, fit_columns, fit_source
from ..._series.groups.keys import find, names_of
from ..._series.groups.rows import GroupFitter
from ..._series.pooled import LEARNING_RATE, SAMPLE_VALUES, Scoring
from ..._series.shared_laws import cell_laws, count_far, far_fraction, relation_laws, second_opinion
from ..._series.spilling import Shelf
from ..._sources.arrow_values import as_arrow
from ..._sources.base import Dataset, Schema, Source
from ..._stores.folder import Folder
from ..._stores.locations import Location, write_whole
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..request import Request, warn_of_idle_options
from .description import Description, count_records
from .saved import RECORD, Saved, is_parquet, parquet_content, save_zarr
from .zarr_table import read_table, stage_table

NAME = "group_name"
"""The keys as text, by which new rows find their group."""
# Up to this many groups, the sample has rows enough of each to fit it again.
FEW_GROUPS = 2000


def select(dataset: Dataset, request: Request) -> Source:
    """The source with its labels: the columns to fit, or those of the saved fits."""
    assert request.grouping
    warn_of_idle_options(request.read, dataset)
    if not request.saved:
        return request.grouping.select(dataset, request.features, request.target, request.chunk_bytes)
    source = dataset.select_like(schema_of(request.saved.description), chunk_bytes=request.chunk_bytes)
    return request.grouping.labelled(dataset, source, GroupTable.load(request.saved).keys)


def schema_of(description: Description) -> Schema:
    return schema_from_dict(description["layout"]["schema"])


@dataclass(frozen=True)
class GroupTable:
    """A row for each group."""

    description: Description
    keys: pa.Table
    names: pa.Array
    records: Floats

    @classmethod
    def fit(cls, source: Source, request: Request, shelf: Shelf) -> tuple["GroupTable", int, float | None]:
        """Return the fits, the rows' checksum, and the share of bad rows if they are too many to flag."""
        assert request.grouping
        result = fit_source(
            source,
            request.grouping,
            request.fitter,
            request.memory,
            shelf,
            SAMPLE_VALUES,
            request.keep_missing,
        )
        fits, schema, names = result.fits, source.schema, names_of(result.fits.keys)
        values, deviates = _sampled_deviates(result, names)
        scoring = Scoring.learned(list(deviates), request.noise, request.fitter.false_alarm_rate)
        screen = None
        if request.noise != "gaussian" or request.keep_missing:
            numeric, cutoff = Columns.of(schema, fits.fitter.has_target).numeric, Fitter().cutoff
            screen = (
                cell_laws(values[numeric])
                if schema.target
                else relation_laws(deviates, cutoff, request.noise)
            )
        columns = fit_columns(fits.records, schema, fits.fitter)
        estimates = {
            name: columns[name] for name in columns if name.startswith(("intercept", "coef_", "location_"))
        }
        facts = {
            "target": schema.target,
            "features": schema.columns,
            "terms": ["intercept", *schema.feature_names] if schema.target else ["intercept"],
            "layout": {"schema": asdict(schema), "as_text": request.grouping.as_text},
        }
        counts = count_records(fits.records[:, 0])
        description = request.model.fitted(facts, counts, {**estimates, "scale": columns["scale"]}, scoring)
        table = cls(description.with_screen(screen), fits.keys, names, fits.records)
        return table, result.checksum, _far_fraction(result, names)

    @classmethod
    def load(cls, saved: Saved) -> "GroupTable":
        description = saved.description
        fitter, stored = fitter_of(description, Fitter()), _key_columns(description)
        table = stored_columns(saved, [*stored, NAME, RECORD])
        records = as_arrow(table[RECORD]).flatten().to_numpy(zero_copy_only=False)
        records = record.widened(records.reshape(len(table), len(fitter.targets), -1), fitter.terms)
        return cls(description, table.select(stored), as_arrow(table[NAME]).cast(pa.large_string()), records)

    def table(self, **counts: Any) -> pa.Table:
        """As it is stored. `counts` replace the columns of those names."""
        columns = fit_columns(
            self.records, schema_of(self.description), fitter_of(self.description, Fitter())
        )
        flat = self.records.reshape(len(self.records), -1)
        records = pa.FixedSizeListArray.from_arrays(flat.ravel(), flat.shape[1])
        keys = dict(zip(_key_columns(self.description), self.keys.columns, strict=True))
        return pa.table({**keys, **columns, **counts, NAME: self.names, RECORD: records})


def stored_columns(saved: Saved, names: Sequence[str]) -> pa.Table:
    """Return these columns of saved fits, from Parquet or from Zarr."""
    table = saved.contents if isinstance(saved.contents, pa.Table) else read_table(saved, names)
    if absent := {*names} - {*table.column_names}:
        raise InputError(f"{saved.name} is damaged: it has no column {absent.pop()!r}. Fit again.")
    return table.select(names)


def save_table(
    table: pa.Table,
    description: Description,
    save: Location,
    options: Mapping[str, Any] | None,
    source: Footprint,
) -> None:
    if is_parquet(place := Folder.at(save, options)):
        write_whole(place.fs, place.path, parquet_content(table, description))
    else:
        save_zarr(save, options, source, partial(stage_table, table, description))


def fitter_of(description: Description, settings: Fitter, keep_missing: bool = False) -> GroupFitter:
    schema = schema_of(description)
    return GroupFitter(
        settings,
        len(schema.feature_names),
        schema.target is not None,
        description["sigma"] is not None,
        keep_missing,
    )


def _key_columns(description: Description) -> list[str]:
    """A key that is named like a column of the fits gets a prefix."""
    own: tuple[str, ...] = ("status", "n_samples", "n_outliers", "scale", "intercept", NAME, RECORD, "field")
    own += tuple(f"p_value_{name}" for name in (*description["terms"], *description["features"]))
    prefixes = ("coef_", "location_", "stderr_", "scale_")
    return [f"key_{name}" if name in own or name.startswith(prefixes) else name for name in description["by"]]


def _sampled_deviates(result: GroupResult, names: pa.Array) -> tuple[Floats, Floats]:
    """Return the values of the sample, and their deviates."""
    fitter, sample = replace(result.fits.fitter, fitter=Fitter(false_alarm_rate=LEARNING_RATE)), result.sample
    rows = sample.read()
    values = sample.values(rows)
    return values, fitter.judge_rows(values, find(sample.keys(rows), names)[0], result.fits.records)[1]


def _far_fraction(result: GroupResult, names: pa.Array) -> float | None:
    """Fit some rows again with alpha="auto": the sample, or whole groups where that has too few of each."""
    fitter = result.fits.fitter
    if not (other := second_opinion(fitter.fitter)):
        return None
    bucket = result.sample if len(names) <= FEW_GROUPS else result.smallest_bucket
    rows = bucket.read()
    groups = find(bucket.keys(rows), names)[0]
    order = np.argsort(groups)[:SAMPLE_VALUES]
    groups, values = groups[order], np.ascontiguousarray(bucket.values(rows)[:, order])
    borders = np.append(np.flatnonzero(np.diff(groups, prepend=-1)), len(groups))
    second = replace(fitter, fitter=other)
    own = fitter.judge_rows(values, groups, result.fits.records)[1]
    deviates = second.judge(values, borders, second.fit(values, borders))[1]
    counts = [count_far(*pair, groups, fitter.fitter) for pair in zip(own, deviates, strict=True)]
    return far_fraction(max(counts, key=lambda one: one[2]), fitter.fitter)

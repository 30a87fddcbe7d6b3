"""The fits of a stored table's groups: making them or taking saved ones, and writing them as a table."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..._estimators.loading import schema_from_dict
from ..._kernels.block import Floats
from ..._series.fitter import Fitter
from ..._series.groups.fits import GroupResult, fit_columns, fit_source
from ..._series.groups.keys import find, names_of
from ..._series.groups.rows import GroupFitter
from ..._series.pooled import LEARNING_RATE, SAMPLE_VALUES, Scoring
from ..._series.spilling import Shelf
from ..._sources.arrow_values import as_arrow
from ..._sources.base import Dataset, Schema, Source
from ..._stores.folder import Folder
from ..._stores.locations import Location, write_whole
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..many.request import ManyRequest
from ..request import warn_of_idle_options
from .description import Description, count_records
from .saved import RECORD, Saved, is_parquet, parquet_content, save_zarr
from .zarr_table import read_table, stage_table

NAME = "group_name"
"""The keys as text, by which new rows find their group."""


def select(dataset: Dataset, request: ManyRequest) -> Source:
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
    def fit(cls, source: Source, request: ManyRequest, shelf: Shelf) -> tuple["GroupTable", int]:
        """Also gives the checksum of the rows."""
        assert request.grouping
        result = fit_source(source, request.grouping, request.fitter, request.memory, shelf, SAMPLE_VALUES)
        fits, schema, names = result.fits, source.schema, names_of(result.fits.keys)
        scoring = Scoring.learned(
            list(_sampled_deviates(result, names)), request.noise, request.fitter.false_alarm_rate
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
        description = request.estimator.fitted(
            facts, counts, {**estimates, "scale": columns["scale"]}, scoring
        )
        return cls(description, fits.keys, names, fits.records), result.checksum

    @classmethod
    def load(cls, saved: Saved) -> "GroupTable":
        description, table = saved.description, saved.contents
        shape = fitter_of(description, Fitter()).record_shape
        stored = _key_columns(description)
        if not isinstance(table, pa.Table):
            table = read_table(saved, [*stored, NAME, RECORD])
        if absent := {*stored, NAME, RECORD} - {*table.column_names}:
            raise InputError(f"{saved.name} is damaged: it has no column {absent.pop()!r}. Fit again.")
        records = as_arrow(table[RECORD]).flatten().to_numpy(zero_copy_only=False).reshape(len(table), *shape)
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


def fitter_of(description: Description, settings: Fitter) -> GroupFitter:
    schema = schema_of(description)
    return GroupFitter(
        settings, len(schema.feature_names), schema.target is not None, description["sigma"] is not None
    )


def _key_columns(description: Description) -> list[str]:
    """A key that is named like a column of the fits gets a prefix."""
    own = ("status", "n_samples", "n_outliers", "scale", "intercept", NAME, RECORD, "field")
    prefixes = ("coef_", "location_", "stderr_", "scale_")
    return [f"key_{name}" if name in own or name.startswith(prefixes) else name for name in description["by"]]


def _sampled_deviates(result: GroupResult, names: pa.Array) -> Floats:
    fitter, sample = replace(result.fits.fitter, fitter=Fitter(false_alarm_rate=LEARNING_RATE)), result.sample
    rows = sample.read()
    return fitter.judge_rows(sample.values(rows), find(sample.keys(rows), names)[0], result.fits.records)[1]

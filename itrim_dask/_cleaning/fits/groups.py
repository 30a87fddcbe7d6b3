"""The fits of a stored table's groups: making them or taking saved ones, and writing them as a table."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from dask.task_spec import Task, TaskRef

from ..._checks.neighbours.habits import HAS_FIT, WIDTH
from ..._estimators.loading import schema_from_dict
from ..._kernels.block import Floats, Ints
from ..._noise.columns import Columns
from ..._series import record
from ..._series.cubes.terms import Terms
from ..._series.fitter import Fitter
from ..._series.groups.buckets import serialized
from ..._series.groups.fits import Grouping, GroupResult, Timing, fit_columns, fit_source
from ..._series.groups.keys import find, names_of
from ..._series.groups.portions import Portion
from ..._series.groups.rows import GroupFitter
from ..._series.groups.timed import TimedFitter
from ..._series.pooled import LEARNING_RATE, SAMPLE_VALUES, Scoring, of_fitted
from ..._series.shared_laws import cell_laws, count_far, far_fraction, relation_laws, second_opinion
from ..._series.spilling import Graph, Shelf
from ..._sources.arrow_values import as_arrow
from ..._sources.base import Dataset, Schema, Source
from ..._stores.folder import Folder
from ..._stores.locations import Location, write_whole
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..request import Request, warn_of_idle_options
from .description import Description, count_records
from .saved import FIELDS, HABITS, RECORD, Saved, is_parquet, parquet_content, save_zarr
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
    request.grouping.check(dataset)
    source = dataset.select_like(schema_of(request.saved.description), chunk_bytes=request.chunk_bytes)
    keys = stored_columns(request.saved, _key_columns(request.saved.description))
    return request.grouping.labelled(dataset, source, keys)


def schema_of(description: Description) -> Schema:
    return schema_from_dict(description["layout"]["schema"])


class Lookup(NamedTuple):
    """What a task needs of the fits."""

    names: pa.Array
    records: Floats
    habits: Floats | None = None


@dataclass(frozen=True)
class GroupTable:
    """A row for each group."""

    description: Description
    keys: pa.Table
    names: pa.Array
    records: Floats
    habits: Floats | None = None
    portions: Sequence[Portion] | None = None
    """The rows in order of time, if the fit has left them on the shelf."""

    @classmethod
    def fit(
        cls, source: Source, request: Request, shelf: Shelf, time: Timing | None
    ) -> tuple["GroupTable", int, float | None]:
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
            time,
        )
        fits, schema, names = result.fits, source.schema, names_of(result.fits.keys)
        portions = result.portions() if time else None
        habits = (
            _learn_habits(portions, names, fits.records, shelf) if portions and request.has_habits else None
        )
        is_fitted = np.ones(fits.records.shape[:2], bool) if habits is None else habits[..., HAS_FIT] == 1
        values, groups, deviates = _sampled_deviates(result, names)
        samples = list(map(of_fitted, deviates, is_fitted[groups].T))
        scoring = Scoring.learned(samples, request.noise, request.fitter.false_alarm_rate)
        screen = None
        if request.uses_laws and (schema.target or not time):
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
        facts: dict[str, Any] = {
            "target": schema.target or request.target,
            "features": [name for name in schema.columns if name != request.target],
            "terms": fits.fitter.term_names(schema.feature_names),
            "layout": {"schema": asdict(schema), "as_text": request.grouping.as_text},
        }
        if isinstance(fits.fitter, TimedFitter):
            facts["time"] = fits.fitter.time.document()
            facts["layout"]["has_dates"] = fits.fitter.has_dates
        counts = count_records(fits.records, is_fitted)
        description = request.model.fitted(facts, counts, {**estimates, "scale": columns["scale"]}, scoring)
        table = cls(description.with_screen(screen), fits.keys, names, fits.records, habits, portions)
        return table, result.checksum, _far_fraction(result, names)

    @classmethod
    def load(cls, saved: Saved) -> "GroupTable":
        description = saved.description
        fitter, stored = fitter_of(description, Fitter()), _key_columns(description)
        fields = [RECORD, HABITS][: 1 + description.has_habits]
        table = stored_columns(saved, [*stored, NAME, *fields])
        records, *habits = (_unlisted(table[name], len(fitter.targets)) for name in fields)
        names, records = as_arrow(table[NAME]).cast(pa.large_string()), record.widened(records, fitter.terms)
        return cls(description, table.select(stored), names, records, habits[0] if habits else None)

    def table(self, **counts: Any) -> pa.Table:
        """As it is stored. `counts` replace the columns of those names."""
        columns = fit_columns(
            self.records, schema_of(self.description), fitter_of(self.description, Fitter())
        )
        fields = {
            RECORD: _lists(self.records),
            **({} if self.habits is None else {HABITS: _lists(self.habits)}),
        }
        keys = dict(zip(_key_columns(self.description), self.keys.columns, strict=True))
        return pa.table({**keys, **columns, **counts, NAME: self.names, **fields})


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
    timing = None
    if time := description["time"]:
        timing = Terms.from_document(time), description["layout"]["has_dates"]
    return Grouping((), description["sigma"]).fitter(settings, schema_of(description), keep_missing, timing)


def _learn_habits(portions: Sequence[Portion], names: pa.Array, records: Floats, shelf: Shelf) -> Floats:
    key, graph = shared(shelf, "records", Lookup(names, records))
    habits = np.full((*records.shape[:2], WIDTH), np.nan)
    for result in shelf.run("learn", _learn, [(portion, TaskRef(key)) for portion in portions], graph):
        found = np.frombuffer(result).reshape(-1, 1 + habits[0].size)
        habits[found[:, 0].astype(int)] = found[:, 1:].reshape(-1, *habits.shape[1:])
    return habits


def _learn(portion: Portion, fits: Lookup) -> bytes:
    """Return a line for each group of the portion: its number, and its habits."""
    if not (sample := portion.sample()):
        return b""
    fitter = replace(portion.fitter, fitter=Fitter(false_alarm_rate=LEARNING_RATE))
    groups = find(sample.keys, fits.names)[0]
    habits = fitter.habits(sample.values, sample.borders, fits.records[groups])
    return np.column_stack([groups, habits.reshape(len(groups), -1)]).tobytes()


def shared(shelf: Shelf, name: str, fits: Lookup) -> tuple[str, Graph]:
    """Return a key for the fits, and its task. Through that and a file, they travel to each worker once."""
    key, file = f"itrim-fits-{uuid.uuid4().hex}", f"{name}.spill"
    columns = [fits.names, *(_lists(one) for one in fits[1:] if one is not None)]
    shelf.write(file, serialized(pa.table(columns, names=list(Lookup._fields[: len(columns)]))))
    return key, {key: Task(key, _load, shelf.folder, file, fits.records.shape[1])}


def _load(folder: Folder, file: str, targets: int) -> Lookup:
    names, *lists = pa.ipc.open_stream(folder.read(file)).read_all().columns
    return Lookup(as_arrow(names), *(_unlisted(one, targets) for one in lists))


def _lists(fields: Floats) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(fields.ravel(), fields[0].size)


def _unlisted(lists: pa.ChunkedArray, targets: int) -> Floats:
    flat: Floats = as_arrow(lists).flatten().to_numpy(zero_copy_only=False)
    return flat.reshape(len(lists), targets, -1)


def _key_columns(description: Description) -> list[str]:
    """A key that is named like a column of the fits gets a prefix."""
    own: tuple[str, ...] = ("status", "n_samples", "n_outliers", "scale", "intercept", NAME, RECORD, "field")
    own += tuple(f"p_value_{name}" for name in (*description["terms"], *description["features"]))
    own += (HABITS, FIELDS[HABITS]) * description.has_habits
    prefixes = ("coef_", "location_", "stderr_", "scale_")
    return [f"key_{name}" if name in own or name.startswith(prefixes) else name for name in description.keys]


def _sampled_deviates(result: GroupResult, names: pa.Array) -> tuple[Floats, Ints, Floats]:
    """Return the values of the sample, their groups, and their deviates."""
    fitter, sample = replace(result.fits.fitter, fitter=Fitter(false_alarm_rate=LEARNING_RATE)), result.sample
    rows = sample.read()
    values, groups = sample.values(rows), find(sample.keys(rows), names)[0]
    return values, groups, fitter.judge_rows(values, groups, result.fits.records)[1]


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

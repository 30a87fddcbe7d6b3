"""Fits on their own, as `--save` writes them and `--model` reads them: a Zarr group or a Parquet file.

Beside what a user reads, both hold each fit's `record` and a series' `habits`, which judging needs.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..._series.spilling import run_all
from ..._sources.arrays.dataset import Arrays
from ..._sources.arrays.stored import open_location
from ..._sources.arrays.variables import Variable
from ..._sources.arrays.zarr_grid import report_absent_chunks
from ..._sources.options import ReadOptions
from ..._stores import commit
from ..._stores.folder import Folder
from ..._stores.locations import Location, extended, shown
from ..._stores.outages import raise_outage
from ..._stores.output import FORMAT_VERSION, read_metadata
from ..._stores.overlap import Footprint
from ..._stores.zarr_format import METADATA, spec_from_metadata
from ...errors import InputError, NotFoundError
from ..ledger import Ledger
from ..outputs.base import Staged
from ..outputs.zarr_group import finish_group
from ..workspace import Run, open_workspace, work_folder
from .description import Description
from .finding import DESCRIPTION, find_fits

RECORD, HABITS = "record", "habits"
FIELDS = {RECORD: "field", HABITS: "habit"}
"""The arrays that judging needs, and the last dimension of each."""
Stage = Callable[[Run, str], Staged]
"""Writes the chunks of fits under a prefix of the staged output, and tells what they are."""


@dataclass(frozen=True)
class Saved:
    name: str
    description: Description
    identity: str
    contents: Arrays | pa.Table = field(repr=False)

    def variable(self, name: str) -> Variable:
        """An array of a Zarr group, with all its chunks."""
        assert isinstance(self.contents, Arrays)
        variable = self.contents.find(name).variable
        try:
            report_absent_chunks([variable.grid])
        except InputError:
            raise InputError(f"{self.name} is damaged: chunks of {name!r} are absent. Fit again.") from None
        return variable


def open_saved(location: Location, storage_options: Mapping[str, Any] | None) -> Saved:
    """From saved fits, or from an output that has them."""
    place, name = Folder.at(location, storage_options), f"The model {shown(location)}"
    if (member := find_fits(place)) is None:
        if not place.has():
            raise NotFoundError(f"{name} does not exist. Check the path.")
        raise InputError(f"{name} holds no fits of pixels or groups. Leave out --along and --by.")
    inner = place / member
    if not place.fs.isfile(place.path) and (read_metadata(place, name) or {}).get("complete") is False:
        raise InputError(f"{name} is incomplete. Run the job that writes it again.")
    if inner.fs.isfile(inner.path):
        content = inner.read("")
        description = Description.verified(_parquet_description(pa.BufferReader(content)), name)
        return Saved(name, description, hashlib.sha256(content).hexdigest(), _table(content, name))
    description = Description.verified((inner.read_json(METADATA) or {})["attributes"][DESCRIPTION], name)
    url = inner.path if inner.is_local else extended(location, place.path, inner.path)
    arrays = open_location(os.fspath(url), ReadOptions(storage_options, absent_chunks="error"))
    return Saved(name, description, arrays.identity(), arrays)


def _parquet_description(file: Any) -> Any:
    try:
        return json.loads((pq.read_schema(file).metadata or {})[DESCRIPTION.encode()])
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise_outage(error, "the saved fits")
        return None


def _table(content: bytes, name: str) -> pa.Table:
    try:
        return pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is damaged ({error}). Restore it from a copy, or fit again.") from None


def parquet_content(table: pa.Table, description: Description) -> bytes:
    sink = pa.BufferOutputStream()
    described = table.replace_schema_metadata(
        {DESCRIPTION: json.dumps(description.itrim_fit, allow_nan=False)}
    )
    pq.write_table(described, sink, compression="zstd", write_page_checksum=True)
    return bytes(sink.getvalue())


def is_parquet(place: Folder) -> bool:
    return place.path.lower().endswith((".parquet", ".pq", ".parq"))


def check_replaceable(what: str, place: Folder, *, is_cube: bool | None) -> None:
    """Raise unless `place` is free, or holds nothing but saved fits. `is_cube` is None if not yet known."""
    if place.path.lower().endswith((".json", ".csv", ".nc")) or (is_cube and is_parquet(place)):
        formats = "Parquet or Zarr, such as fits.parquet" if is_cube is False else "Zarr, such as fits.zarr"
        raise InputError(f"{what}: these fits are stored as {formats}. Give such a name.")
    place.check_creatable(what)
    refusal = InputError(
        f"{what} exists and is not saved fits alone, so it is not replaced. Choose another name."
    )
    if not is_parquet(place):
        work_folder(place, what)
        try:
            earlier = commit.earlier_output(place, what)
        except InputError:
            raise refusal from None
        if earlier and earlier.get("complete") and not earlier.get("only_fits"):
            raise refusal
    elif place.has():
        if not place.fs.isfile(place.path) or (place.is_local and not os.path.isfile(place.path)):
            raise refusal
        with place.fs.open(place.path, "rb") as file:
            if _parquet_description(file) is None and place.fs.size(place.path):
                raise refusal


def save_zarr(
    location: Location, storage_options: Mapping[str, Any] | None, source: Footprint, stage: Stage
) -> None:
    """As an output is written: whole in a work folder, and then in the place of earlier fits."""
    place, name = Folder.at(location, storage_options), shown(location)
    with open_workspace(place, name, source, overwrite=True, storage_options=storage_options) as workspace:
        key = {"format": "zarr"}
        workspace.finish_commit(key)
        workspace.discard()
        run = workspace.begin(key)
        marks = {"format_version": FORMAT_VERSION, "only_fits": True}
        workspace.commit(run, finish_group(Ledger(run), stage(run, ""), (), marks))


def copy_fits(group: Folder, run: Run, prefix: str) -> Staged:
    """The `Stage` for fits that are a group of an output already."""
    node = group.read_json(METADATA) or {}
    members = node["consolidated_metadata"]["metadata"]
    specs = [spec_from_metadata(name, member) for name, member in members.items()]
    moved = [replace(spec, path=prefix + spec.path, separator=run.separator) for spec in specs]
    copies = [
        (_copy, group, old.key(index), run, new.key(index))
        for old, new in zip(specs, moved, strict=True)
        for index in range(old.n_chunks)
    ]
    run_all(copies)
    return Staged({prefix.rstrip("/"): node["attributes"]}, moved)


def _copy(group: Folder, old: str, run: Run, new: str) -> None:
    run.stage(new, group.read(old))

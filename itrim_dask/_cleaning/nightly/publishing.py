"""Add one entry to a growing output: its rows or steps, the renewed sample, and the history."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._sources.arrays.dataset import Arrays
from ..._sources.arrays.stored import open_location
from ..._sources.names import natural
from ..._sources.options import ReadOptions
from ..._stores.folder import Folder
from ..._stores.history import HISTORY, Entry, History
from ..._stores.output import DATA, GROWING_VERSION, PARQUET_METADATA
from ..._stores.zarr_format import METADATA, metadata_files
from ...errors import InputError
from ..job import Job
from ..outputs.zarr import ROW
from .array_feed import StepArrays
from .changes import Changes, Stage
from .judging import Flagged
from .parquet_growth import stage_parquet
from .zarr_growth import Layout, Splice, emptied, judged_steps, missing_steps, stage_steps

TOTALS = ("n_rows", "n_missing", "n_kept", "n_outliers", "n_unjudged")


def totals(entries: Sequence[Entry]) -> dict[str, Any]:
    found = {name: sum(entry.counts.get(name, 0) for entry in entries) for name in TOTALS}
    n_samples = found["n_rows"] - found["n_missing"]
    return {**found, "n_samples": n_samples, "outlier_fraction": found["n_outliers"] / max(n_samples, 1)}


@dataclass(frozen=True)
class Publisher:
    job: Job
    history: History
    out: Folder

    def metadata(self) -> dict[str, Any]:
        """Return the output's own metadata. Its counts are those of the published batches."""
        contents = self.job.request.contents
        header = {"format_version": GROWING_VERSION, "incremental": True, "source": self.job.stored.name}
        found = totals(list(self.history.published.values()))
        return {**header, **found, "drop": contents.drop, "mask": contents.mask, "complete": True}

    def stage(self, changes: Changes, entry: Entry, flagged: Flagged | None, dataset: Any) -> Layout | None:
        """Stage the batch, and note in its entry where it lies. Return a Zarr output's new layout."""
        history, layout = self.history, None
        if flagged and "parquet" in flagged.metadata:
            entry.files = stage_parquet(changes, flagged, entry.name, is_held=not entry.passed)
        elif entry.passed or (isinstance(dataset, StepArrays) and entry.name not in history.published):
            layout = self._stage_zarr(changes, entry, flagged, dataset)
        earlier = (history.held.get(entry.name), history.published.get(entry.name) if entry.passed else None)
        changes.remove(file for one in earlier if one for file in one.files if file not in entry.files)
        return layout

    def _stage_zarr(
        self, changes: Changes, entry: Entry, flagged: Flagged | None, dataset: Any
    ) -> Layout | None:
        dim, layout = dataset.dim if isinstance(dataset, StepArrays) else ROW, Layout.at(self.out)
        splice, old = self._splice(dim, entry.name), self._open(self.out) if layout else None
        if entry.passed:
            assert flagged
            own = Layout.at(flagged.folder)
            assert own
            layout = layout or emptied(own, dim, self.history.separator, is_cube=bool(self.job.request.along))
            if added := [path for path in own.specs.keys() - layout.specs if path.startswith(f"{DATA}/")]:
                raise InputError(f"The output has no array {min(added)!r}. Begin a new output.")
            new = judged_steps(self._open(flagged.folder), own, dim, splice.before[0], flagged.n_context)
        elif layout:
            new = missing_steps(dataset.variables, dataset.n_steps)
        else:
            return None  # nothing has passed yet, so there are no arrays to be missing from
        entry.extent = new.extent
        return stage_steps(changes, layout, old, splice, new)

    def _open(self, folder: Folder) -> Arrays:
        return open_location(self.job.location(folder), ReadOptions(self.job.request.read.storage_options))

    def _splice(self, dim: str, name: str) -> Splice:
        """The batches lie in the output in the natural order of their names."""
        sums, own = np.zeros((3, 2), int), natural(name)
        for other, extent in self.history.extents().items():
            sums[1 if other == name else 0 if natural(other) < own else 2] += extent
        return Splice(dim, *(tuple(line) for line in sums.tolist()))

    def commit(self, changes: Changes, layout: Layout | None) -> None:
        """Publish the staged changes, together with the history as it is now."""
        metadata, is_parquet = self.metadata(), self.job.request.parquet
        if not self.out.has(HISTORY):  # a folder without metadata would be taken for someone else's
            for name, content in _bare({**metadata, "complete": False}, is_parquet).items():
                changes.write(Stage.OPENING, name, content)
        layout = layout or (None if is_parquet else Layout.at(self.out))
        for name, content in (layout.files(metadata) if layout else _bare(metadata, is_parquet)).items():
            changes.write(Stage.PUBLISHING if "/" in name else Stage.RECORDING, name, content)
        changes.write(Stage.RECORDING, HISTORY, self.history.to_bytes())
        changes.commit(self.out)


def _bare(metadata: Mapping[str, Any], is_parquet: bool) -> dict[str, bytes]:
    """Return the file of metadata for an output that has no arrays."""
    if is_parquet:
        return {PARQUET_METADATA: json.dumps(metadata).encode()}
    return {METADATA: metadata_files({"": {"itrim": metadata}}, [])[METADATA]}

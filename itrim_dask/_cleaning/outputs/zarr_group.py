"""What every Zarr output needs: the specs of flags and of copied arrays, and the last writes."""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._dask.tasks import reduce_tasks
from ..._sources.base import StoredArray
from ..._stores.output import FLAG_TYPES, REASON_TYPES
from ..._stores.zarr_format import METADATA, ArraySpec, metadata_files
from ..flagging import Ticker
from ..workspace import Run
from .pieces import NO_REASON
from .renaming import free_names

# 8 MB of scores.
MOST_CHUNK_ROWS = 2**20
# Copied data is cut into chunks of this size, or of the source's if that is larger, up to the second limit.
COPY_BYTES = 32 * 2**20
MOST_COPY_BYTES = 256 * 2**20
# A guess at the size of one value of variable length.
TEXT_BYTES = 64

Whole = tuple[ArraySpec, Callable[[int, int], NDArray[Any]]]
"""An array that is copied as it is, and its reader."""


class Staged(NamedTuple):
    """Groups of an output, by path with their attributes, and their arrays, whose chunks are written."""

    groups: Mapping[str, Mapping[str, Any]]
    arrays: Sequence[ArraySpec]


def finish_group(
    run: Run,
    groups: Mapping[str, Mapping[str, Any]],
    specs: Sequence[ArraySpec],
    whole: Sequence[Whole],
    tasks: Sequence[Callable[[], None]],
    metadata: Mapping[str, Any],
    tick: Ticker,
) -> dict[str, Any]:
    """Run `tasks`, which write the chunks of `specs`, copy the `whole` arrays, and write all metadata.

    `groups` has the root as "". Returns the output's metadata as stored.
    """
    staged, tasks, specs = run.staged.files(), list(tasks), [*specs, *(spec for spec, _ in whole)]
    for spec, read in whole:
        todo = (index for index in range(spec.n_chunks) if spec.key(index) not in staged)
        tasks += [partial(_write_whole, run, spec, read, index) for index in todo]
    if tasks:
        entries = [(task,) for task in tasks]
        reduce_tasks(operator.call, entries, _nothing, on_done=lambda done: tick(done, len(tasks)))

    contents = sorted({*groups, *(spec.path for spec in specs)} - {""})
    metadata = {**metadata, "contents": contents, "complete": True}
    files = metadata_files({**groups, "": {**groups[""], "itrim": metadata}}, specs)
    for name in sorted(files, key=lambda name: name == METADATA):
        run.stage(name, files[name])
    return metadata


def stored_spec(array: StoredArray, path: str, separator: str) -> ArraySpec:
    """As one chunk."""
    chunks = tuple(max(1, size) for size in array.shape)
    return ArraySpec(
        path, array.dims, array.shape, chunks, array.dtype, array.fill_value, array.attrs, separator
    )


def whole_spec(array: StoredArray, path: str, separator: str) -> ArraySpec:
    """Cut along its first axis."""
    return in_chunks(stored_spec(array, path, separator))


def in_chunks(spec: ArraySpec) -> ArraySpec:
    return _cut_rows(spec, min(MOST_CHUNK_ROWS, COPY_BYTES // row_bytes(spec))) if spec.shape else spec


def coordinates_attribute(coords: Sequence[ArraySpec]) -> dict[str, str]:
    """xarray takes an array for a coordinate if it is named after its dimension, or listed like this."""
    names = [(coord.path.rpartition("/")[2], coord.dims) for coord in coords]
    listed = " ".join(name for name, dims in names if dims != (name,))
    return {"coordinates": listed} if listed else {}


def flag_specs(
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    coords: Sequence[ArraySpec],
    meanings: Mapping[str, Any],
    separator: str,
) -> dict[str, ArraySpec]:
    """By flag. `meanings` are the attributes that explain the codes of `reason`."""
    attrs = coordinates_attribute(coords)
    paths = free_names(
        REASON_TYPES,
        {*dims, *(coord.path for coord in coords)}.__contains__,
        prefix="itrim_",
        warning="The source has a coordinate or dimension {name!r}, so that flag is written as {new!r}.",
    )
    fills = {"score": np.nan, **NO_REASON}
    return {
        flag: ArraySpec(
            paths.get(flag, flag),
            dims,
            shape,
            chunks,
            np.dtype(kind),
            fills.get(flag, False),
            {**attrs, **meanings} if flag == "reason" else attrs,
            separator,
        )
        for flag, kind in {**FLAG_TYPES, **REASON_TYPES}.items()
    }


def own_names(names: Sequence[str], reserved: Collection[str]) -> dict[str, str]:
    """A name for each of the source's arrays that is none of the output's own."""
    return free_names(
        names,
        lambda name: name.partition("/")[0] in reserved,
        prefix="source_",
        warning="The output has an array {name!r} of its own, so the source's is written as {new!r}.",
    )


def row_bytes(spec: ArraySpec) -> int:
    return max(
        1, math.prod(spec.shape[1:]) * (TEXT_BYTES if spec.dtype.kind in "OT" else spec.dtype.itemsize)
    )


def _cut_rows(spec: ArraySpec, rows: int) -> ArraySpec:
    return replace(spec, chunks=(max(1, min(rows, spec.shape[0])), *spec.chunks[1:]))


def _nothing(_: object) -> None:
    """Writing has no result to merge."""


def _write_whole(run: Run, spec: ArraySpec, read: Callable[[int, int], NDArray[Any]], index: int) -> None:
    start, stop = (
        (index * spec.chunks[0], min((index + 1) * spec.chunks[0], spec.shape[0])) if spec.shape else (0, 1)
    )
    run.stage(spec.key(index), spec.encode(read(start, stop)))

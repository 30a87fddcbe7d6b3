"""What every Zarr output needs: the specs of flags and of copied arrays, and the last writes."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._sources.base import RowLayout, StoredArray
from ..._stores.output import DATA, FLAG_TYPES, REASON_TYPES
from ..._stores.zarr_format import METADATA, ArraySpec, metadata_files
from ..ledger import Ledger
from ..workspace import Run
from .base import Staged, Whole
from .pieces import NO_REASON
from .renaming import free_names

# 8 MB of scores.
MOST_CHUNK_ROWS = 2**20
# Copied data is cut into chunks of this size, or of the source's if that is larger, up to the second limit.
COPY_BYTES = 32 * 2**20
MOST_COPY_BYTES = 256 * 2**20
# A guess at the size of one value of variable length.
TEXT_BYTES = 64


def finish_group(
    ledger: Ledger, staged: Staged, tasks: Sequence[Callable[[], None]], metadata: Mapping[str, Any]
) -> dict[str, Any]:
    """Run `tasks`, which write the chunks that are left, copy the whole arrays, and write all metadata.

    Return the output's metadata as stored.
    """
    run, groups = ledger.own, {"": {}, **staged.groups}
    specs = [*staged.arrays, *(spec for spec, _ in staged.whole)]
    copies = [partial(_write_whole, run, *one, at) for one in staged.whole for at in range(one[0].n_chunks)]
    ledger.run("assemble", _done, [(task,) for task in (*tasks, *copies)], {})

    contents = sorted({*groups, *(spec.path for spec in specs)} - {""})
    metadata = {**metadata, "contents": contents, "complete": True}
    files = metadata_files({**groups, "": {**groups[""], "itrim": metadata}}, specs)
    run.stage_all({name: content for name, content in files.items() if name != METADATA})
    run.stage(METADATA, files[METADATA])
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
    layout: RowLayout,
    chunks: tuple[int, ...],
    reasons: Mapping[int, str],
    checks: Sequence[str],
    reserved: Collection[str],
    separator: str,
) -> tuple[dict[str, ArraySpec], list[Whole]]:
    """Return the array of each flag, and the coordinates that go with them.

    `reasons` are the columns that may be blamed, by number. `reserved` are the output's further members.
    """
    meanings = {"reason": reasons, "check": dict(enumerate(checks))}
    names = own_names([coord.name for coord in layout.coords], {*FLAG_TYPES, DATA, *reserved})
    coords = [(whole_spec(coord, names[coord.name], separator), coord.read) for coord in layout.coords]
    paths = free_names(
        REASON_TYPES,
        {*layout.dims, *names.values()}.__contains__,
        prefix="itrim_",
        warning="The source has a coordinate or dimension {name!r}, so that flag is written as {new!r}.",
    )
    attrs, fills = coordinates_attribute([spec for spec, _ in coords]), {"score": np.nan, **NO_REASON}
    specs = {
        flag: ArraySpec(
            paths.get(flag, flag),
            layout.dims,
            layout.shape,
            chunks,
            np.dtype(kind),
            fills.get(flag, False),
            {**attrs, **layout.flag_attrs, **(_meanings(meanings[flag]) if flag in meanings else {})},
            separator,
        )
        for flag, kind in {**FLAG_TYPES, **REASON_TYPES}.items()
    }
    return specs, coords


def _meanings(names: Mapping[int, str]) -> dict[str, Any]:
    """Return CF's attributes for codes that count these names from 1."""
    words = ["_".join(name.split()) or "_" for name in names.values()]
    return {"flag_values": [0, *(at + 1 for at in names)], "flag_meanings": " ".join(["none", *words])}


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


def _done(task: Callable[[], None]) -> bytes:
    task()
    return b""


def _write_whole(run: Run, spec: ArraySpec, read: Callable[[int, int], NDArray[Any]], index: int) -> None:
    start, stop = (
        (index * spec.chunks[0], min((index + 1) * spec.chunks[0], spec.shape[0])) if spec.shape else (0, 1)
    )
    run.stage(spec.key(index), spec.encode(read(start, stop)))

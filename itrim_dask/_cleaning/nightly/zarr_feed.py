"""A Zarr store that grows, as batches: each is what was appended since the run before.

Appending rewrites a chunk that is not yet full. So a changed stamp is only a suspicion, and a checksum of
the batch's values settles it. For each array, an entry keeps both for its last chunk and for those before.
"""

import itertools
import os
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._dask.tasks import reduce_tasks
from ..._kernels.block import Ints
from ..._kernels.rows import scramble
from ..._sources.arrays.grid import Box, ReadBox
from ..._sources.arrays.stored import open_location
from ..._sources.arrays.variables import Variable
from ..._sources.arrays.zarr_grid import ZarrGrid, report_absent_chunks
from ..._sources.stamps import stamp
from ..._stores.folder import Folder
from ..._stores.history import History
from ..._stores.locations import shown
from ..._stores.outages import DamagedError
from ..._stores.zarr_format import METADATA, flat_positions
from ...errors import InputError
from ..request import Request
from ..workspace import digest
from .array_feed import ArrayFeed, StepArrays
from .feed import Batch

Piece = list
"""Its first step, the step after its last, the digest of its chunks' stamps, and its checksum."""


class ZarrFeed(ArrayFeed):
    def __init__(self, request: Request, history: History, location: str) -> None:
        super().__init__(request, history)
        label, store = shown(location), open_location(location, request.read)
        variables, folder = self._arrays(store), Folder.at(location, request.read.storage_options)
        if not (folder.has(METADATA) or folder.has(".zgroup") or folder.has(".zarray")):
            raise InputError(f"{label} is one file, which cannot grow. --incremental needs a Zarr folder.")
        self._folder = folder
        self._listed = {} if folder.is_local else folder.fs.find(folder.path, detail=True)
        dim = self._dimension(variables)
        longest = max(one.sizes.get(dim, 0) for one in variables.values() if not one.is_coordinate)
        # Without names for its dimensions, an array of a quite different length is about something else.
        variables = {
            n: v for n, v in variables.items() if v.has_dim_names or 2 * v.sizes.get(dim, longest) >= longest
        }
        self._store = StepArrays(
            label, variables, store.group_of("").attrs, dim, request.read, is_lone=store.is_lone
        )

    def batches(self) -> list[Batch]:
        """While arrays are being appended to, the steps that only some of them have wait."""
        store, history = self._store, self.history
        length = min(one.sizes[store.dim] for one in store.growing.values())
        known, sources, end = {entry.name: entry.source for entry in history.entries()}, {}, 0
        for name, source in known.items():
            start, stop = map(int, name.rpartition("=")[2].split(":"))
            # A store may be written anew, and shorter.
            steps, end = [start, min(stop, length)], max(end, stop)
            if start < length:
                sources[name] = source if source["steps"] == steps else {"steps": steps, "pieces": {}}
        if end < length:
            sources[f"{store.dim}={end}:{length}"] = {"steps": [end, length], "pieces": {}}
        if not known:
            report_absent_chunks([one.grid for one in store.growing.values()])
        pieces = {name: self._pieces(one, list(sources.values())) for name, one in store.growing.items()}
        batches = []
        for at, (name, source) in enumerate(sources.items()):
            own = {array: found[at] for array, found in pieces.items()}
            checksums = digest({array: [piece[3] for piece in found] for array, found in own.items()})[:16]
            batches.append(Batch(name, checksums, source={**source, "pieces": own}))
            if (entry := history.latest(name)) and entry.stamp == checksums:
                entry.source = batches[-1].source  # so that the new stamps are stored with the next batch
        return sorted(batches, key=lambda batch: batch.source["steps"])

    def _pieces(self, one: Variable, sources: Sequence[Mapping]) -> list[list[Piece]]:
        """Return each batch's pieces of an array as they are now. Only those with new stamps are read."""
        grid, axis = one.grid, one.dims.index(self._store.dim)
        assert isinstance(grid, ZarrGrid) and grid.edges
        edges, stripes = grid.edges[axis].tolist(), self._stripes(one.name, grid, axis)
        found, changed = list[list[Piece]](), list[Piece]()
        for source in sources:
            start, stop = source["steps"]
            last = edges[bisect_left(edges, stop) - 1]
            spans = [(start, last), (last, stop)] if start < last else [(start, stop)]
            found.append([])
            unread = [[*span, "", ""] for span in spans]
            for *span, before, checksum in source["pieces"].get(one.name) or unread:
                now = digest(stripes[bisect_right(edges, span[0]) - 1 : bisect_left(edges, span[1])])[:12]
                found[-1].append([*span, now, checksum])
                changed += [found[-1][-1]] * (now != before)
        changed.sort()
        for piece, checksum in zip(
            changed, _checksums(grid, axis, [piece[:2] for piece in changed]), strict=True
        ):
            piece[3] = f"{checksum >> 16:012x}"
        return found

    def _stripes(self, name: str, grid: ZarrGrid, axis: int) -> list[list[str]]:
        """Return the stamps of an array's keys, for each of its chunks along the axis."""
        counts = [len(edges) - 1 for edges in grid.edges or ()]
        prefix, stripes = (
            "" if self._store.is_lone else f"{name}/",
            [list[str]() for _ in range(counts[axis])],
        )
        for at in itertools.product(*map(range, counts)):
            stripes[at[axis]].append(self._stamp(f"{self._folder.path}/{prefix}{grid.chunks.key(at)}"))
        return stripes

    def _stamp(self, path: str) -> str:
        """Return a chunk's stamp, or "" if it is absent. Listing a disk would be slow, and miss links."""
        if not self._folder.is_local:
            return stamp(self._listed.get(path, {}))
        try:
            found = os.stat(path)
        except OSError:
            return ""
        return f"{found.st_size} {found.st_mtime}"

    def is_unfinished(self, batch: Batch) -> bool:
        """Steps that are written later get new stamps, and are then handled again."""
        return False

    def _steps(self, batch: Batch, stack: ExitStack) -> tuple[StepArrays, range]:
        return self._store, range(*batch.source["steps"])

    def _first_step(self, batch: Batch) -> int:
        return int(batch.source["steps"][0])


def _checksums(grid: ZarrGrid, axis: int, spans: Sequence[Sequence[int]]) -> Sequence[int]:
    """Return a checksum for each span of steps. The spans are in order, and each chunk is read once."""
    if not spans:
        return []
    starts, stops = np.array(spans).T
    sides = [list(itertools.starmap(slice, itertools.pairwise(edges.tolist()))) for edges in grid.edges or ()]
    sides[axis] = [side for side in sides[axis] if np.any((starts < side.stop) & (stops > side.start))]
    work = partial(_checksum, grid.reader(), grid.shape, axis, starts, stops)
    return reduce_tasks(work, [(box,) for box in itertools.product(*sides)], partial(np.sum, axis=0)).tolist()


def _checksum(
    read: ReadBox, shape: Sequence[int], axis: int, starts: Ints, stops: Ints, box: Box
) -> NDArray[np.uint64]:
    side = box[axis]
    try:
        values = np.moveaxis(read(box), axis, 0).reshape(side.stop - side.start, -1)
    except DamagedError:  # it holds the batches that lie in it, when they are read
        values = np.zeros((side.stop - side.start, 1), object)
    flat = values.ravel() if values.dtype.kind in "biufmM" else values.astype(object).ravel()
    hashes = pd.util.hash_array(flat, categorize=False).reshape(values.shape)
    places = flat_positions([*box[:axis], *box[axis + 1 :]], [*shape[:axis], *shape[axis + 1 :]])
    steps = (hashes * (scramble(places) | np.uint64(1))).sum(axis=1)
    sums = np.append(np.uint64(0), np.cumsum(scramble(steps + scramble(np.arange(side.start, side.stop)))))
    first, last = (np.clip(ends - side.start, 0, len(steps)) for ends in (starts, stops))
    return sums[last] - sums[first]

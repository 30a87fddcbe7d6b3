"""Cut a cube into tiles, and regroup its stored chunks into those through files.

A tile needs every step of its pixels, and a stored chunk often has one step of all pixels. So each chunk
is read once and written to a file in which the part for each tile is one range of bytes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Ints
from ..._sources.arrays.grid import Box, Edges, box_shape
from ..._stores.folder import Folder
from ..._stores.zarr_format import contiguous_chunks
from ..spilling import read_ranges

# Of `memory`, a value of a tile may take this many bytes: with its results and their copies.
VALUE_BYTES = 64
# And a slab, which is held twice, may take this share.
SLAB_SHARE = 1 / 8
# Tiles are read straight from the source if that decodes each chunk at most this often.
MOST_READS = 1.5
# A cube that would fit a few tiles is cut into this many, for the threads, if each still has enough values.
LEAST_TILES, LEAST_TILE_VALUES = 8, 2**17


@dataclass(frozen=True)
class Tiling:
    """A regular grid of tiles, each of which spans the whole of `axis`."""

    shape: tuple[int, ...]
    axis: int
    tile: tuple[int, ...]

    @classmethod
    def plan(cls, shape: tuple[int, ...], axis: int, edges: Edges | None, most_pixels: int) -> Self:
        """Tiles of several whole chunks if those fit, and otherwise of a part of one. `edges` border them."""
        space = np.delete(shape, axis).tolist()
        chunk = [1] * len(space) if edges is None else np.delete(_largest(edges), axis).tolist()
        if math.prod(chunk) > most_pixels:
            tile = _even(chunk, contiguous_chunks(chunk, most_pixels))
        else:
            counts = [-(-size // step) for size, step in zip(space, chunk, strict=True)]
            together = _even(counts, contiguous_chunks(counts, most_pixels // math.prod(chunk)))
            tile = [min(a * b, max(size, 1)) for a, b, size in zip(together, chunk, space, strict=True)]
        return cls(shape, axis, (*tile[:axis], max(shape[axis], 1), *tile[axis:]))

    def sides(self, shape: Sequence[int]) -> list[list[slice]]:
        """Along each axis, the tiles' ranges in an array that broadcasts against the cube."""
        return [
            [slice(at, min(at + step, size)) for at in range(0, max(size, 1), step)]
            for size, step in zip(shape, self.tile, strict=True)
        ]

    def chunks(self, shape: Sequence[int]) -> tuple[tuple[int, ...], ...]:
        """The same, as Dask writes them."""
        return tuple(box_shape(tuple(sides)) for sides in self.sides(shape))

    def boxes(self) -> list[Box]:
        """In C order."""
        return list(itertools.product(*self.sides(self.shape)))

    def rereads(self, edges: Edges | None) -> bool:
        """Whether too many tiles would decode each chunk of an array with these edges."""
        sizes = zip(_largest(edges), self.tile, strict=True) if edges else ()
        return math.prod(max(1, chunk / tile) for chunk, tile in sizes) > MOST_READS


def plan_tiles(
    shapes: Sequence[tuple[int, ...]], axis: int, edges: Edges | None, width: int, memory: int
) -> Tiling:
    """For a cube with these `edges` and what broadcasts against it, and for records of that `width`."""
    steps, size = max(shapes[0][axis], 1), math.prod(shapes[0])
    others = sum(math.prod(shape) == size for shape in shapes[1:])
    fitting = memory // (steps * (VALUE_BYTES + 16 * others) + VALUE_BYTES * width)
    return Tiling.plan(
        shapes[0], axis, edges, max(1, min(fitting, max(size // LEAST_TILES, LEAST_TILE_VALUES) // steps))
    )


def within(box: Box, shape: Sequence[int]) -> Box:
    """A box of the cube, in an array that broadcasts against it."""
    return tuple(slice(0, 1) if size == 1 else side for side, size in zip(box, shape, strict=True))


@dataclass(frozen=True, eq=False)
class Regrouping:
    """How one array goes from slabs, which are boxes of whole stored chunks, to tiles."""

    name: str
    dtype: np.dtype[Any]
    tile: tuple[int, ...]
    edges: Edges
    """The slabs' borders."""

    @classmethod
    def plan(cls, name: str, dtype: np.dtype[Any], edges: Edges, tiling: Tiling, memory: int) -> Self:
        """Slabs grow along time first, which makes the ranges that a tile reads longest."""
        room = max(1, int(memory * SLAB_SHARE) // (dtype.itemsize * math.prod(_largest(edges))))
        merged = list(edges)
        for axis in (tiling.axis, *(axis for axis in reversed(range(len(edges))) if axis != tiling.axis)):
            count = max(1, min(room, len(edges[axis]) - 1))
            merged[axis], room = np.append(edges[axis][:-1:count], edges[axis][-1]), room // count
        return cls(name, dtype, tiling.tile, tuple(merged))

    def slabs(self, box: Box | None = None) -> Iterator[tuple[str, Box]]:
        """The file name and the box of each slab, or of those that overlap `box`."""
        whole = tuple(slice(0, int(axis[-1])) for axis in self.edges)
        for slab in itertools.product(*map(_overlapping, self.edges, box or whole)):
            yield f"{self.name}-{'-'.join(str(side.start) for side in slab)}.spill", slab

    def pack(self, slab: Box, values: NDArray[Any]) -> NDArray[np.uint8]:
        """The content of a slab's file: its part of each tile in turn, both in C order."""
        content, at = np.empty(values.size, self.dtype), 0
        for part in itertools.product(*map(_cut, slab, self.tile)):
            piece = values[part]
            content[at : at + piece.size].reshape(piece.shape)[...] = piece
            at += piece.size
        return content.view(np.uint8)

    def read(self, folder: Folder, box: Box) -> NDArray[Any]:
        """One tile, from the slabs' files."""
        names, starts, stops, places = [], [], [], []
        for name, slab in self.slabs(box):
            part = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, slab, strict=True)]
            before, size = 0, 1  # values in the file's earlier parts, and in this one
            for side, whole in zip(part, slab, strict=True):
                before = before * (whole.stop - whole.start) + size * (side.start - whole.start)
                size *= side.stop - side.start
            names.append(name)
            starts.append(before * self.dtype.itemsize)
            stops.append((before + size) * self.dtype.itemsize)
            places.append(
                tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, box, strict=True))
            )
        tile = np.empty(box_shape(box), self.dtype)
        for place, content in zip(places, read_ranges(folder, names, starts, stops), strict=True):
            tile[place] = np.frombuffer(content, self.dtype).reshape(box_shape(place))
        return tile


def _largest(edges: Edges) -> list[int]:
    return [int(np.diff(axis).max(initial=1)) for axis in edges]


def _even(sizes: Sequence[int], steps: Sequence[int]) -> list[int]:
    """The least steps that cut each size into as many parts."""
    return [-(-max(size, 1) // -(-max(size, 1) // step)) for size, step in zip(sizes, steps, strict=True)]


def _overlapping(edges: Ints, side: slice) -> list[slice]:
    first, last = np.searchsorted(edges, side.start, side="right") - 1, np.searchsorted(edges, side.stop)
    return [slice(a, b) for a, b in itertools.pairwise(edges[first : last + 1].tolist()) if a < b]


def _cut(side: slice, step: int) -> list[slice]:
    """A slab's range, cut at the multiples of `step`, and counted from its own start."""
    inner = range(side.start - side.start % step + step, side.stop, step)
    return [
        slice(a - side.start, b - side.start) for a, b in itertools.pairwise([side.start, *inner, side.stop])
    ]
